"""One seat's mixtures at the nodes of a grid, and the double oracle that finds their atoms."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from mfl_games._control.charts import Chart
from mfl_games._control.mixed_actions import MixedActions
from mfl_games._control.q_function import QFunction
from mfl_games._randomness import resample, sobol, take, uniform

ATOMS = 6  # that a node holds for a seat; two of them are exchanged at a time
_PURE, _PURE_ATOMS = 0.9, 4  # the share of nodes that must be pure, for so few to do
_FAR = 8  # candidates from anywhere, for each action dimension
_NEAR = 6  # and around an atom
_RADII = 0.003, 0.4  # of the latter, in the chart


@dataclass
class NodePlay:
    """One seat's play at every node. With ``points`` in a ``chart``, its atoms can be exchanged."""

    actions: Tensor  # [nodes, k, d]
    weights: Tensor  # [nodes, k]
    log_mass: Tensor  # [k]
    chart: Chart | None = None
    points: Tensor | None = None
    use: Tensor | None = None  # [nodes, k], how lately each atom was played
    known_divergence: Tensor | float | None = None  # of a policy that the atoms were drawn from

    @classmethod
    def on(cls, actions: Tensor, log_mass: Tensor, nodes: int) -> Self:
        """The same ``actions [k, d]`` everywhere."""
        return cls(actions.expand(nodes, -1, -1), log_mass.softmax(0).expand(nodes, -1), log_mass)

    @classmethod
    def anywhere(cls, chart: Chart, nodes: int, generator: Generator) -> Self:
        if chart.finite:
            return cls.on(chart.low[:, None], torch.zeros_like(chart.low).log_softmax(0), nodes)
        points = _spread_out(nodes, ATOMS, chart, generator)
        log_mass = points.new_zeros(ATOMS).log_softmax(0)
        return cls(
            chart.actions(points),
            log_mass.exp().expand(nodes, -1),
            log_mass,
            chart,
            points,
            0 * points[..., 0],
        )

    def at(self, nodes: Tensor) -> Self:
        points, use = (None if part is None else part[nodes] for part in (self.points, self.use))
        return replace(
            self, actions=self.actions[nodes], weights=self.weights[nodes], points=points, use=use
        )

    @property
    def needed(self) -> int:
        """Atoms for the next grid: fewer if few nodes mix, which leaves room for more nodes."""
        if self.points is None:
            return self.weights.shape[1]
        return _PURE_ATOMS if (self.weights.amax(1) == 1).double().mean() > _PURE else ATOMS

    def divergence(self) -> Tensor | float:
        if self.known_divergence is not None:
            return self.known_divergence
        return (torch.xlogy(self.weights, self.weights) - self.weights * self.log_mass).sum(1)

    def put(self, nodes: Tensor, part: Self) -> None:
        for name in ("actions", "weights", "points", "use") if self.chart else ("weights",):
            setattr(self, name, getattr(self, name).index_put((nodes,), getattr(part, name)))

    def with_responses(
        self, q: QFunction, seat: int, states: Tensor, other: Self, atoms: int, generator: Generator
    ) -> tuple[Self, Tensor]:
        """Its least useful atoms make way for two best responses. Also the better one's gain."""
        chart, nodes = self.chart, len(states)
        if chart is None or self.points is None or self.use is None:
            return self, torch.zeros_like(states[:, 0])
        count = _NEAR * chart.dim // 2
        radii = _RADII[0] * (_RADII[1] / _RADII[0]) ** uniform(generator, nodes, count, 1)
        steps = radii * (2 * uniform(generator, nodes, count, chart.dim) - 1)
        parents = take(self.points, resample(self.weights, count, generator))
        near = chart.confined(torch.cat([parents + steps, parents - steps], 1))
        far = _spread_out(nodes, _FAR * chart.dim, chart, generator)
        tried = chart.actions(torch.cat([parents[:, :1], near, far], 1))
        against, w = MixedActions(other.actions, other.weights), q.model.noise_draws(states, None)
        now, *costs = q.costs(seat, states, tried, against, w).split(
            [1, 2 * count, far.shape[1]], 1
        )
        least, best = zip(*(part.min(1, True) for part in costs), strict=True)
        new, gains = torch.cat([*map(take, (near, far), best)], 1), now - torch.cat(least, 1)
        # An atom that is not played may be what deters the opponent. So the last ones used stay,
        # and none goes for a response that gains nothing.
        use, order = (self.use / 2 + (self.weights > 0) + self.weights).topk(atoms)
        points, weights = take(self.points, order), self.weights.gather(1, order)
        replaced = pad(gains > 0, (atoms - 2, 0))
        points = pad(new, (0, 0, atoms - 2, 0)).where(replaced[..., None], points)
        weights, even = weights * ~replaced, points.new_zeros(atoms).log_softmax(0)
        weights, use = weights / weights.sum(1, keepdim=True), use.where(~replaced, 1.0)
        return type(self)(chart.actions(points), weights, even, chart, points, use), gains.amax(1)


def _spread_out(nodes: int, count: int, chart: Chart, generator: Generator) -> Tensor:
    """A quarter of the points lie on the faces of each axis."""
    return chart.confined((2 * sobol(generator, nodes, count, chart.dim) - 1) * 4 / 3)
