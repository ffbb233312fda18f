"""Global search for the cheapest action against a field, over a prior's chart of the unit cube."""

from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from mfl_games._games.discrete import option_count
from mfl_games._games.priors import REACH, Prior, Simplex
from mfl_games._payoffs.best_response import basin_hopping
from mfl_games._payoffs.best_response.jump_places import jump_places
from mfl_games._payoffs.best_response.random_walk import walk
from mfl_games._payoffs.cross_approximation import compressed
from mfl_games._payoffs.field import Field, MixtureField
from mfl_games._randomness import normal, sobol, take

GRID_DIM = 2  # up to here the search starts from a grid
_COMPRESSED = range(200, 4097)  # atoms for which a search in the compressed field pays
_PACE = 0.02  # of a descent at first, in widths of the action space
_FASTEST = 0.1  # pace, or it would leap over valleys
_SLOWER = 0.5  # the usual factor of resilient descent after a turn (Riedmiller and Braun, 1993)
_FASTER = 1.2  # and its usual one otherwise
_BESIDE = 1e-12  # of the action space: the least step that double precision keeps with a margin
_LINES = 8  # the most axes along which jumps are located
_FULL_DIM = 6  # from which a search takes its whole effort
_FITTED = 8192  # screened points that give the trend: 40 or more for each of its terms
_SLIDING = 6  # steps that every screened point descends
_SKETCH = 4  # atoms of the opponent, which are enough to show a well
_DONORS = 16  # minima that lend their coordinates
_VERTEX_STEPS = 0.05, 0.3, 1.0  # shares of the way to each vertex of a simplex
_POLISHING = 30  # steps of such a descent from a point that is nearly a minimum
_ANNEALING = 60  # steps of the Metropolis particles
_COOLING = 0.9  # in each, so that they end at 0.2% of the costs' spread
_CHAINS = 4  # independent runs of basin hopping
_APART = 0.01  # the least distance between their starts
_ACCEPTANCE = 0.3  # of random-walk moves, near the best rate in many dimensions

Minima = tuple[Tensor, Tensor, Tensor]


@dataclass(frozen=True)
class Effort:
    line: int  # grid points in one dimension
    plane: int  # grid points per axis in two
    screened: int  # points looked at, above that
    starts: int  # of which so many start a descent
    kept: int  # local minima that are refined and returned
    zooms: int  # rounds of that on a grid, each of which is three or more times as fine
    chains: int = 2  # random walks among jumps, for each of two to four dimensions
    strides: int = 30  # of each
    hops: int = 0  # the most rounds of basin hopping, above two dimensions
    bisected: int = 0  # of the opponent's heaviest atoms, whose jumps on a line are located

    def points(self, prior: Prior) -> int:
        grids = {1: self.line, 2: self.plane**2}
        return option_count(prior) or grids.get(prior.freedom, self.screened)


COARSE = Effort(line=257, plane=25, screened=512, starts=32, kept=2, zooms=4)
QUICK = Effort(
    line=513, plane=41, screened=2048, starts=128, kept=8, zooms=6, chains=6, strides=40, hops=2
)
THOROUGH = Effort(
    line=8193,
    plane=129,
    screened=2**16,
    starts=2048,
    kept=8,
    zooms=10,
    chains=32,
    strides=160,
    hops=16,
    bisected=2048,
)


@dataclass(frozen=True)
class Search:
    field: Field
    prior: Prior
    reach: float = REACH  # of an unbounded prior, in standard deviations
    accuracy: float = 0.0  # of a compressed field, if more than rounding is allowed

    def cheapest(self, known: Tensor, effort: Effort, generator: Generator) -> Minima:
        """Local minima ``[states, k, d]`` and their costs, the best first, and a doubt.

        ``known [states, n, d]`` are actions worth trying, so the result is no worse than they.
        The doubt is how far the worst of independent runs ended from the best; 0 on a grid.
        """
        if n := option_count(self.prior):
            actions = (
                torch.arange(n, device=known.device).to(known).expand(len(known), -1)[..., None]
            )
            actions, costs = _lowest(actions, self.field(actions), effort.kept)
            return actions, costs, 0 * costs[:, 0]
        field = self.field
        if isinstance(field, MixtureField) and (count := field.atoms.shape[1]) in _COMPRESSED:
            probes = self._actions(sobol(generator, len(known), count, self.prior.freedom))
            probes[:, : min(count // 2, known.shape[1])] = known[:, : count // 2]
            if not field.jumps and (few := compressed(field, probes, self.accuracy, generator)):
                return self._via(few, known, effort, generator)
        if isinstance(self.prior, Simplex) and self.prior.freedom > GRID_DIM:
            known = torch.cat([known, self._towards_vertices(known)], 1)
        cube = self.prior.to_cube(known, self.reach).clamp(0, 1)
        if self.field.jumps:
            cube, costs = self._among_jumps(cube, effort, generator)
            if effort.bisected:
                cube, costs = self._between_jumps(cube, costs, effort, generator)
        elif self.prior.freedom <= GRID_DIM:
            cube, costs = self._on_grid(self._best(cube, effort.kept // 2), effort)
        else:
            cube, costs = self._from_many_starts(self._best(cube, effort.kept), effort, generator)
        worst = costs.amin(1)
        if effort.hops and self.prior.freedom > GRID_DIM and not self.field.jumps:
            ends, reached = self._hopped(cube, costs, effort, generator)
            cube, costs = torch.cat([cube, ends], 1), torch.cat([costs, reached], 1)
            worst = reached.amax(1)
        cube, costs = _lowest(cube, costs, cube.shape[1])
        return self._actions(cube), costs, worst - costs[:, 0]

    def _hopped(
        self, minima: Tensor, costs: Tensor, effort: Effort, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """From the best minima that differ. Past its size limit, those stand for its ends."""
        minima, costs = _lowest(minima, costs, minima.shape[1])
        repeats = (torch.cdist(minima, minima) < _APART).tril(-1).any(-1)
        chosen = repeats.byte().argsort(dim=1, stable=True)[:, :_CHAINS]
        if self.prior.freedom > basin_hopping.MAX_DIM:
            return take(minima, chosen), costs.gather(1, chosen)
        return basin_hopping.hop(
            self.cost, self.sloped, take(minima, chosen), effort.hops, generator
        )

    def _towards_vertices(self, known: Tensor) -> Tensor:
        """Steps from the best known action. In the chart, a descent seldom reaches late entries."""
        best = _lowest(known, self.field(known), 1)[0]
        vertices = torch.eye(self.prior.dim).to(known)
        return torch.cat([best.lerp(vertices, share) for share in _VERTEX_STEPS], 1)

    def _via(self, few: Field, known: Tensor, effort: Effort, generator: Generator) -> Minima:
        """Search a compressed field, and a sketch for wells between its probes; then polish."""
        (found, _, doubt), (wells, _, _) = (
            replace(self, field=likeness).cheapest(known, effort, generator)
            for likeness in (few, self.field.sketch(generator))
        )
        cube = self.prior.to_cube(torch.cat([found, wells], 1), self.reach).clamp(0, 1)
        cube, costs = _lowest(cube, self.cost(cube), cube.shape[1])
        if effort is not COARSE:
            pace = torch.full_like(cube[:, :2], _PACE / 4)
            cube[:, :2], costs[:, :2], _ = self.descend(cube[:, :2], pace, _POLISHING)
        cube, costs = _lowest(cube, costs, cube.shape[1])
        return self._actions(cube), costs, doubt

    def nearby(self, known: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """The same from one short descent, which starts at each known action and a few others.

        It is far cheaper than ``cheapest`` and its minima differ more, but it is not global.
        """
        if self.prior.finite:
            return self.cheapest(known, QUICK, generator)[:2]
        cube = sobol(generator, len(known), 1024, self.prior.freedom)
        cube = self._best(cube, 24)
        cube = torch.cat([self.prior.to_cube(known, self.reach).clamp(0, 1), cube], 1)
        cube, costs, _ = self.descend(cube, torch.full_like(cube, _PACE), 16)
        cube, costs = _lowest(cube, costs, cube.shape[1])
        crossed = self._crossed(cube[:, :2], cube)
        cube, costs = torch.cat([cube, crossed], 1), torch.cat([costs, self.cost(crossed)], 1)
        cube, costs = _lowest(cube, costs, cube.shape[1])
        return self._actions(cube), costs

    def _actions(self, cube: Tensor) -> Tensor:
        return self.prior.from_cube(cube, self.reach)

    def cost(self, cube: Tensor) -> Tensor:
        return self.field(self._actions(cube))

    def sloped(self, cube: Tensor) -> tuple[Tensor, Tensor]:
        return self.field.through(self._actions, cube)

    def _best(self, cube: Tensor, count: int) -> Tensor:
        return _lowest(cube, self.cost(cube), count)[0]

    def _among_jumps(
        self, known: Tensor, effort: Effort, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """The cost is a staircase, whose lowest step often lies just beside an opponent's atom."""
        assert isinstance(self.field, MixtureField)
        states, _, dim = known.shape
        if self.field.atoms.shape[2] == self.prior.dim:
            marks = self.prior.to_cube(self.field.atoms, self.reach)
            beside = [marks - _BESIDE, marks + _BESIDE] if dim == 1 else []
            known = torch.cat([known, marks, *beside], 1).clamp(0, 1)
        if dim == 1:
            return self._on_grid(self._best(known, effort.kept), effort)
        cube = (1.1 * sobol(generator, states, effort.screened // 16, dim) - 0.05).clamp(0, 1)
        cube = torch.cat([known, cube], 1)
        cube, costs = _lowest(cube, self.cost(cube), effort.chains * min(dim, 4))
        ends, costs = walk(
            self.field,
            self.prior,
            self.reach,
            self._actions(cube),
            costs,
            effort.strides,
            generator,
        )
        return self.prior.to_cube(ends, self.reach), costs

    def _between_jumps(
        self, cube: Tensor, costs: Tensor, effort: Effort, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """Try each step of the staircase, however narrow, along the axes through the best point."""
        field, (_, kept, dim) = self.field, cube.shape
        assert isinstance(field, MixtureField)
        count = effort.bisected // min(dim, _LINES) ** 2
        atoms = _lowest(field.atoms, -field.weights, count)[0]
        for axis in torch.randperm(dim, generator=generator, device=cube.device)[:_LINES].tolist():
            best = _lowest(cube, costs, 1)[0]
            jumps = jump_places(
                lambda own: field.terms(atoms, self._actions(own)), atoms.shape[1], best[:, 0], axis
            )
            places = [jumps - _BESIDE, jumps + _BESIDE, (jumps[:, 1:] + jumps[:, :-1]) / 2]
            trials = best.repeat(1, 3 * jumps.shape[1] - 1, 1)
            trials[..., axis] = torch.cat(places, 1).clamp(0, 1)
            costs = torch.cat([costs, self.cost(trials)], 1)
            cube, costs = _lowest(torch.cat([cube, trials], 1), costs, kept)
        return cube, costs

    def _on_grid(self, known: Tensor, effort: Effort) -> tuple[Tensor, Tensor]:
        states, _, dim = known.shape
        side = effort.line if dim == 1 else effort.plane
        grid = _lattice(known, side).expand(states, -1, -1)
        costs = self.cost(grid)
        image = -costs.reshape(states, 1, side, -1)
        peaks = torch.nn.functional.max_pool2d(image, 3, 1, 1) == image
        minima = _lowest(grid, costs.masked_fill(~peaks.flatten(1), torch.inf), effort.kept)[0]
        return self._zoom(torch.cat([minima, known], 1), 1 / (side - 1), effort.zooms)

    def _zoom(self, centres: Tensor, spacing: float, rounds: int) -> tuple[Tensor, Tensor]:
        """Refine with ever finer grids around each centre. No gradient can mislead this."""
        side = 17 if centres.shape[2] == 1 else 7
        pattern = 2 * _lattice(centres, side) - 1
        pattern = pattern[pattern.abs().amax(1).argsort(stable=True)]  # a tie keeps the centre
        radius = torch.full_like(centres[..., :1], spacing)
        for _ in range(rounds):
            trials = (centres[:, :, None] + radius[..., None] * pattern).clamp(0, 1)
            costs, best = self.cost(trials.flatten(1, 2)).unflatten(1, trials.shape[1:3]).min(2)
            step = pattern[best]
            centres = (centres + radius * step).clamp(0, 1)
            on_rim = step.abs().amax(-1, keepdim=True) == 1
            radius = radius * torch.where(on_rim, 1.5, 2 / (side - 1))
        return centres, costs

    def _from_many_starts(
        self, known: Tensor, effort: Effort, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        states, _, dim = known.shape
        cube = sobol(generator, states, effort.screened, dim)
        if not self.prior.bounded:  # half of the points follow the prior, not its wide box
            cube[:, ::2] = (0.5 + torch.special.ndtri(cube[:, ::2]) / self.reach).clamp(0, 1)
        fewer = 2 ** max(0, _FULL_DIM - dim)  # each axis less halves the places for a well to hide
        starts = max(min(effort.starts, 64), effort.starts // fewer)
        sketch, share = replace(self, field=self.field.sketch(generator, _SKETCH)), starts // 4
        costs = sketch.cost(cube)
        # A narrow well shows first as a dip below the trend, long before its points are cheap.
        picked = [_lowest(cube, score, share)[0] for score in (costs, _off_trend(cube, costs))]
        # Its slope shows from farther still, so the points slide down the sketch.
        slid = cube[:, : max(512, effort.screened // max(2, fewer**2))]
        slid = sketch.descend(slid, torch.full_like(slid, 1.25 * _PACE), _SLIDING)[0]
        picked.append(_lowest(slid, sketch.cost(slid), share)[0])
        annealed = self._anneal(cube[:, : share // 2], costs.std(1), generator)
        cube = torch.cat([known, *picked, annealed], 1)
        pace = torch.full_like(cube, _PACE)
        for steps, kept in ((6, starts // 4), (14, starts // 16), (3 * effort.zooms, 0)):
            cube, costs, pace = self.descend(cube, pace, steps)
            best = costs.topk(max(kept, effort.kept), largest=False).indices
            cube, costs, pace = take(cube, best), costs.gather(1, best), take(pace, best)
        cube = torch.cat([cube, self._crossed(cube[:, :1], torch.cat([cube, known], 1))], 1)
        return self.descend(cube, torch.full_like(cube, _PACE / 4), 4 * effort.zooms)[:2]

    def _crossed(self, points: Tensor, donors: Tensor) -> Tensor:
        """Give each point every coordinate of a donor that would lower its cost by itself.

        In many dimensions a descent ends in the right valley along only some of the axes.
        """
        (states, _, dim), donors = points.shape, donors[:, :_DONORS]
        axes = torch.eye(dim, dtype=torch.bool, device=points.device)[:, None]
        trials = torch.where(axes, donors[:, None, None], points[:, :, None, None])
        costs, donor = self.cost(trials.reshape(states, -1, dim)).view(trials.shape[:-1]).min(3)
        return torch.where(costs < self.cost(points)[..., None], donors.gather(1, donor), points)

    def _anneal(self, cube: Tensor, spread: Tensor, generator: Generator) -> Tensor:
        """Metropolis particles, cooled from the cost's own spread; they need no gradient."""
        costs, length = self.cost(cube), torch.full_like(spread, 0.1)
        for step in range(_ANNEALING):
            trial = cube + length[:, None, None] * normal(generator, *cube.shape)
            trial = 1 - (trial.remainder(2) - 1).abs()
            trial_costs = self.cost(trial)
            exponential = torch.empty_like(costs).exponential_(generator=generator)
            accept = trial_costs - costs <= spread[:, None] * _COOLING**step * exponential
            cube = torch.where(accept[..., None], trial, cube)
            costs = torch.where(accept, trial_costs, costs)
            length = (length * (accept.double().mean(1) - _ACCEPTANCE).exp()).clamp(max=0.5)
        return cube

    def descend(self, cube: Tensor, pace: Tensor, steps: int) -> tuple[Tensor, Tensor, Tensor]:
        """Resilient descent: it reads only the gradient's signs, so a faint slope will do."""
        best, heading = cube, torch.zeros_like(cube)
        least = torch.full_like(cube[..., 0], torch.inf)
        for _ in range(steps):
            costs, slope = self.sloped(cube)
            best = torch.where((costs <= least)[..., None], cube, best)
            least = torch.minimum(costs, least)
            turned = slope.sign() * heading < 0
            pace = (pace * torch.where(turned, _SLOWER, _FASTER)).clamp(max=_FASTEST)
            heading = slope.sign() * ~turned
            cube = (cube - pace * heading).clamp(0, 1)
        return best, least, pace


def _lattice(like: Tensor, side: int) -> Tensor:
    dim = like.shape[-1]
    axis = torch.linspace(0, 1, side, dtype=like.dtype, device=like.device)
    return torch.cartesian_prod(*[axis] * dim).reshape(-1, dim)


def _lowest(cube: Tensor, scores: Tensor, count: int) -> tuple[Tensor, Tensor]:
    least, index = scores.topk(min(count, scores.shape[1]), largest=False)
    return take(cube, index), least


def _off_trend(cube: Tensor, costs: Tensor) -> Tensor:
    """What is left of the costs after a low-order polynomial fit."""
    centred = (2 * cube - 1).mT.contiguous()
    terms = [torch.ones_like(centred[:, :1]), centred, centred**2]
    if cube.shape[2] <= 16:
        terms += [centred[:, :axis] * centred[:, axis, None] for axis in range(cube.shape[2])]
        terms += [centred**3, terms[2] ** 2]
    design = torch.cat(terms, 1)
    part, fitted = design[..., :_FITTED], costs[:, None, :_FITTED]
    fit = fitted @ part.mT @ torch.linalg.pinv(part @ part.mT, hermitian=True)
    return costs - (fit @ design)[:, 0]
