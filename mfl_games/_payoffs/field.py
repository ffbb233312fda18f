"""Mean fields: what one player's actions cost against the other's mixture.

Costs are signed so that lower is better for whoever pays them. Seat 0 is the minimizer, whose
cost is ``Q nu``; seat 1 is the maximizer, whose cost is ``-mu Q``.
"""

import abc
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from mfl_games._clock import check_time
from mfl_games._randomness import resample, take

TILE = 2**19  # numbers in one temporary; larger tiles leave the cache
_LEAST_HEIGHT = 64  # rows of a tile, which is then about square in 100 dimensions
_SKETCH = 16  # atoms, which give a cost to a quarter of its spread


class Field(abc.ABC):
    """A cost for each action, in a batch of states."""

    @abc.abstractmethod
    def __call__(self, actions: Tensor) -> Tensor:
        """Costs ``[states, n]`` of ``actions [states, n, d]``."""

    def with_gradient(self, actions: Tensor) -> tuple[Tensor, Tensor]:
        return differentiate(self, actions)

    @property
    def jumps(self) -> bool:
        """The cost is not continuous."""
        return False

    def sketch(self, generator: Generator, count: int = _SKETCH) -> "Field":
        """A cheap likeness, good enough to guess with."""
        return self

    def through(self, chart: Callable[[Tensor], Tensor], points: Tensor) -> tuple[Tensor, Tensor]:
        """Costs at the actions ``chart(points)``, and their gradients in ``points``."""
        check_time()
        with torch.enable_grad():
            points = points.detach().requires_grad_()
            actions = chart(points)
            costs, pull = self.with_gradient(actions.detach())
            return costs, torch.autograd.grad((actions * pull).sum(), points)[0]


def differentiate(function: Callable[[Tensor], Tensor], points: Tensor) -> tuple[Tensor, Tensor]:
    """Values and gradients of a function that treats each point on its own.

    Gradients only ever steer proposals that are then judged by value, so where there is none
    (a kink, a constant, NumPy code) it counts as 0. Values are checked where they are made.
    """
    with torch.enable_grad():
        points = points.detach().requires_grad_()
        values = function(points)
        if not values.requires_grad:
            return values, torch.zeros_like(points)
        (gradient,) = torch.autograd.grad(values.sum(), points, materialize_grads=True)
    return values.detach(), gradient.nan_to_num(0.0, 0.0, 0.0)


def tiles(states: int, rows: int, columns: int, width: int) -> Iterator[tuple[slice, slice, slice]]:
    """Slices of states, rows and columns whose pairs, of ``width`` numbers each, fit in the cache.

    What a payoff computes from one action alone is done anew in each tile. So a tile that would
    be flat takes fewer columns instead.
    """
    least_height = min(rows, _LEAST_HEIGHT)
    length = math.ceil(columns / math.ceil(least_height * columns * width / TILE))
    height = max(least_height, TILE // (length * width))
    depth = max(1, height // rows)
    corners = range(0, states, depth), range(0, rows, height), range(0, columns, length)
    for first, top, left in itertools.product(*corners):
        check_time()
        yield slice(first, first + depth), slice(top, top + height), slice(left, left + length)


@dataclass(frozen=True)
class Kernel:
    """A payoff ``Q(s, x, y)`` whose leading axes broadcast, and the precision to call it in."""

    function: Callable[[Tensor, Tensor, Tensor], Tensor]
    dtype: torch.dtype
    width: int  # roughly how many numbers one pair of actions takes on the way
    jumps: bool = False

    def pairs(self, states: Tensor, seat: int, own: Tensor, other: Tensor) -> Tensor:
        """``Q [states, n, m]`` for the seat's ``own [states, n, d]`` against ``other``."""
        own, other = own.to(self.dtype)[:, :, None], other.to(self.dtype)[:, None]
        x, y = (other, own) if seat else (own, other)
        return self.function(states[:, None, None], x, y)

    def matrix(self, states: Tensor, seat: int, own: Tensor, other: Tensor) -> Tensor:
        """The same as ``pairs``, a tile at a time."""
        shape = (len(states), own.shape[1], other.shape[1])
        result = own.new_empty(shape, dtype=self.dtype)
        own, other = own.to(self.dtype), other.to(self.dtype)
        for part, rows, columns in tiles(*shape, self.width):
            tile = own[part, rows], other[part, columns]
            result[part, rows, columns] = self.pairs(states[part], seat, *tile)
        return result


@dataclass(frozen=True)
class MixtureField(Field):
    """``sign * (centre + sum_j weights_j (Q(a, atoms_j) - centre))``; weights may be signed."""

    kernel: Kernel
    states: Tensor
    seat: int
    atoms: Tensor  # [states, m, d], the opponent's
    weights: Tensor  # [states, m]
    centre: Tensor  # [states]; taken out before summing, to spare single precision

    def _tile(self, part: slice, columns: slice, actions: Tensor) -> Tensor:
        """Some atoms' terms of the sum."""
        atoms, weights = self.atoms[part, columns], self.weights[part, columns, None]
        payoffs = self.kernel.pairs(self.states[part], self.seat, actions, atoms)
        centred = payoffs - self.centre[part, None, None].to(payoffs)
        return (centred @ weights.to(payoffs))[..., 0]

    @property
    def jumps(self) -> bool:
        return self.kernel.jumps

    def terms(self, atoms: Tensor, actions: Tensor) -> Tensor:
        """Q between each of ``atoms [states, m, d]`` and its own ``actions [states, m, n, d]``."""
        pair = actions.to(self.kernel.dtype), atoms[:, :, None].to(self.kernel.dtype)
        return self.kernel.function(
            self.states[:, None, None], pair[self.seat], pair[1 - self.seat]
        )

    def sketch(self, generator: Generator, count: int = _SKETCH) -> Field:
        if self.atoms.shape[1] <= count:
            return self
        atoms = take(self.atoms, resample(self.weights.abs(), count, generator))
        return replace(self, atoms=atoms, weights=torch.full_like(atoms[..., 0], 1 / count))

    def _tiles(self, actions: Tensor) -> Iterator[tuple[slice, slice, slice]]:
        return tiles(len(actions), actions.shape[1], self.atoms.shape[1], self.kernel.width)

    def __call__(self, actions: Tensor) -> Tensor:
        costs = actions.new_zeros(actions.shape[:2]) + self.centre[:, None]
        for part, rows, columns in self._tiles(actions):
            costs[part, rows] += self._tile(part, columns, actions[part, rows])
        return -costs if self.seat else costs

    def with_gradient(self, actions: Tensor) -> tuple[Tensor, Tensor]:
        costs = actions.new_zeros(actions.shape[:2]) + self.centre[:, None]
        gradient = torch.zeros_like(actions)
        for part, rows, columns in self._tiles(actions):
            terms = functools.partial(self._tile, part, columns)
            cost, slope = differentiate(terms, actions[part, rows])
            costs[part, rows] += cost
            gradient[part, rows] += slope
        return (-costs, -gradient) if self.seat else (costs, gradient)
