"""The settings of the default solver, and of MFL-AG, MFL-ABR and MFL-DA, also as published."""

import functools
from dataclasses import dataclass, replace

from mfl_games._errors import check_count, check_number, check_positive, settle_scalars
from mfl_games._solvers.averaging import AveragingRule
from mfl_games._solvers.nodes.finite_actions import FiniteActions, in_place_of
from mfl_games._solvers.nodes.quadrature import NodesFirst
from mfl_games._solvers.paper import published
from mfl_games._solvers.paper.equal_weights import Algorithm, EqualWeights, adjusted_descent_ascent
from mfl_games._solvers.particles import mixture
from mfl_games._solvers.particles.cloud import Sampler
from mfl_games._solvers.particles.cooled import Cooled
from mfl_games._solvers.particles.weighted_particles import WeightedParticles
from mfl_games._solvers.plain.double_oracle import DoubleOracle
from mfl_games._solvers.plain.many_atoms import FEWEST, MOST, ManyAtoms
from mfl_games._solvers.stage_solver import Goal, Shape, Solver, StageSolver

EXPONENT = 3.0  # the paper's r; a higher one forgets the first iterates sooner
MAX_PARTICLES = 2**18  # which take about a gigabyte for each state
_MAX_ATOMS = 2**14  # whose matrix takes 3 GB to fill
_MOST_COOLING = 150  # of a lone state by default, past which a stage takes tens of seconds
_MAX_HISTORY = 200  # steps of Algorithm 1 on a Functional, whose cost grows as their square


@dataclass(frozen=True, kw_only=True)
class _ParticleSolver(Solver):
    particles: int | None
    steps: int

    def __post_init__(self) -> None:
        settle_scalars(self)
        check_count("steps", self.steps)
        count = self.particles
        if count is not None and check_count("particles", count) > MAX_PARTICLES:
            raise ValueError(
                f"{count:,} particles are past the limit of {MAX_PARTICLES:,}: they would need "
                f"about {count * 4e-6:,.0f} GB for each state. Use fewer."
            )


def _check_exponent(exponent: float) -> None:
    if check_number("exponent", exponent) < 0:
        raise ValueError(f"exponent must be 0 or more, got {exponent}.")


def _check_speed(speed: float) -> None:
    if check_positive("speed", speed) > 1:
        raise ValueError(f"speed is a share of the particles, so at most 1; got {speed}.")


@dataclass(frozen=True, kw_only=True)
class Auto(_ParticleSolver):
    """The default: the best method for the problem. ``solution.method`` says which one ran.

    In the plain game that is a double oracle, and cooled MFL-AG where that stalls. Above
    temperature 0 it is MFL-AG, or a quadrature grid for many states in one or two dimensions.
    Finite actions go to matrix solvers.

    Args:
        particles: As for ``AG``; giving them rules out the grid. In the plain game, the most
            atoms of a policy, up to 16,384. By default 4,096, and fewer for many states.
        steps: The budget of sweeps.
    """

    particles: int | None = None
    steps: int = 200

    def stage_solver(self, shape: Shape, goal: Goal) -> StageSolver:
        rule = AveragingRule(exponent=EXPONENT)
        if shape.finite:
            return FiniteActions(rule, shape)
        if goal.plain:
            return self._plain(rule, shape)
        particles = WeightedParticles.suited(rule, Sampler(sparing=True), self.particles, shape)
        on_nodes = self.particles is None and NodesFirst.suits(shape)
        return NodesFirst(rule, particles) if on_nodes else particles

    def _plain(self, rule: AveragingRule, shape: Shape) -> StageSolver:
        atoms = min(max(self.particles or MOST, FEWEST), _MAX_ATOMS)
        cooled = Cooled.suited(rule, Sampler(), atoms // Cooled.growth, shape)
        if self.particles is None:  # the states share the effort that one alone would get
            atoms = max(2 * FEWEST, int(MOST / shape.states**0.5))
            cooled = replace(cooled, most_cooling=_MOST_COOLING / shape.states)
        return DoubleOracle(ManyAtoms(atoms), cooled)

    def unheeded(self, shape: Shape, goal: Goal) -> list[str]:
        if self.particles and shape.finite:
            return ["particles has no effect: all actions are finite, and each has a weight."]
        if self.particles and goal.plain and not FEWEST <= self.particles <= _MAX_ATOMS:
            limits = f"from {FEWEST:,} to {_MAX_ATOMS:,}, so the nearer of those is used"
            return [f"At temperature 0, particles is the most atoms of a policy: {limits}."]
        return []


@dataclass(frozen=True, kw_only=True)
class _Weighted(_ParticleSolver):
    particles: int | None = None
    steps: int = 200
    moves: int = 1
    redraw: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("moves", self.moves, least=0)
        if not isinstance(self.redraw, bool):
            raise TypeError(f"redraw must be True or False, got {self.redraw!r}.")

    def _following(self, rule: AveragingRule, shape: Shape, goal: Goal) -> StageSolver:
        if shape.finite:
            return FiniteActions(rule, shape)
        kind = Cooled if goal.plain else WeightedParticles
        return kind.suited(rule, Sampler(self.moves, self.redraw), self.particles, shape)

    def unheeded(self, shape: Shape, goal: Goal) -> list[str]:
        if not shape.finite:
            return []
        return [in_place_of(self, goal), *Auto(particles=self.particles).unheeded(shape, goal)]


@dataclass(frozen=True, kw_only=True)
class AG(_Weighted):
    """Mean-field Langevin averaged gradient: respond to the average of past first variations.

    It reaches the plain game by cooling, as does ``ABR``.

    Args:
        particles: For each player and state; 1,024 by default, 256 for a ``Functional``, and
            4,096 without ``redraw`` in up to three dimensions. The solver takes up to eight
            times as many if the gap calls for it, and in the plain game up to four times.
        steps: The budget of sweeps. In each, the particles are reweighted and moved once.
        moves: Langevin moves in a sweep; 0 switches them off.
        redraw: After the moves, draw the particles anew from a Gaussian mixture that is fitted
            to them, where one fits. With False, the moved particles themselves are the policy.
        exponent: Iterate k has weight ``k^exponent`` in the average, up to a stable cap.
    """

    exponent: float = EXPONENT

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_exponent(self.exponent)

    def stage_solver(self, shape: Shape, goal: Goal) -> StageSolver:
        asked = None if self.exponent == EXPONENT else f"exponent={self.exponent:g}"
        return self._following(AveragingRule(exponent=self.exponent, asked=asked), shape, goal)

    @staticmethod
    def published(
        *, particles: int = 1000, steps: int = 1000, rate: float = 0.3, exponent: float = 1.0
    ) -> Solver:
        """The paper's Algorithm 1, with the settings of its section 6."""
        _check_exponent(exponent)
        return _published("AG", particles, steps, rate=rate, exponent=exponent)


@dataclass(frozen=True, kw_only=True)
class ABR(_Weighted):
    """Mean-field Langevin anchored best response: move an anchor towards its best response.

    Args:
        particles: As for ``AG``.
        steps: As for ``AG``.
        moves: The inner loop: Langevin moves against the anchor in a sweep.
        redraw: As for ``AG``.
        speed: The paper's beta, the share by which the anchor moves, up to a stable cap. By
            default it is that cap.
    """

    moves: int = 2
    speed: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.speed is not None:
            _check_speed(self.speed)

    def stage_solver(self, shape: Shape, goal: Goal) -> StageSolver:
        asked = None if self.speed is None else f"speed={self.speed:g}"
        return self._following(
            AveragingRule(anchored=True, speed=self.speed, asked=asked), shape, goal
        )

    @staticmethod
    def published(
        *,
        particles: int = 1000,
        steps: int = 1000,
        rate: float = 0.3,
        inner: int = 20,
        speed: float = 0.15,
    ) -> Solver:
        """The paper's Algorithm 2, as set in its section 6; ``steps`` counts inner ones."""
        _check_speed(speed)
        check_count("inner", inner)
        return _published("ABR", particles, steps, rate=rate, inner=inner, speed=speed)


@dataclass(frozen=True, kw_only=True)
class _Unweighted(_ParticleSolver):
    particles: int = 1000
    steps: int = 1000
    needs_temperature = True

    def _running(self, algorithm: Algorithm, method: str, shape: Shape, goal: Goal) -> StageSolver:
        if any(prior.finite for prior in shape.priors):
            raise ValueError(f"{method}, moves particles, so it takes no Discrete. Use mg.Auto().")
        if goal.plain:
            raise ValueError(f"{method}, needs a temperature above 0. For 0, use mg.AG().")
        if shape.freedom > mixture.MAX_DIM:
            limit = f"which it cannot above {mixture.MAX_DIM} dimensions"
            raise ValueError(f"{method}, estimates densities, {limit}. Use mg.AG().")
        return EqualWeights(algorithm, self.particles, self.steps, method)


@dataclass(frozen=True, kw_only=True)
class DA(_Unweighted):
    """Mean-field Langevin descent-ascent, for comparison: follow the opponent's latest particles.

    Its moves are adjusted, tune themselves and cool, but nothing is averaged, so it may cycle.

    Args:
        particles: For each player and state.
        steps: Langevin steps in a sweep.
    """

    def stage_solver(self, shape: Shape, goal: Goal) -> StageSolver:
        algorithm = functools.partial(adjusted_descent_ascent, steps=self.steps)
        return self._running(algorithm, "MFL-DA, Metropolis-adjusted", shape, goal)

    @staticmethod
    def published(*, particles: int = 1000, steps: int = 1000, rate: float = 0.3) -> Solver:
        """Unadjusted descent-ascent, with the settings of the paper's section 6."""
        return _published("DA", particles, steps, rate=rate)


@dataclass(frozen=True, kw_only=True)
class Published(_Unweighted):
    name: str
    parameters: tuple[tuple[str, float], ...]  # of the function of that name in ``published.py``

    def stage_solver(self, shape: Shape, goal: Goal) -> StageSolver:
        if self.name == "AG" and not shape.bilinear and self.steps > _MAX_HISTORY:
            raise ValueError(
                f"On a Functional, Algorithm 1 revisits its whole history: {self.steps**2:,} "
                f"first variations. Use at most {_MAX_HISTORY} steps, or mg.AG()."
            )
        step = getattr(published, f"mfl_{self.name.lower()}")
        algorithm = functools.partial(step, **dict(self.parameters))
        return self._running(algorithm, f"MFL-{self.name}, as published", shape, goal)


def _published(name: str, particles: int, steps: int, **parameters: float) -> Solver:
    check_positive("rate", parameters["rate"])
    return Published(particles=particles, steps=steps, name=name, parameters=(*parameters.items(),))
