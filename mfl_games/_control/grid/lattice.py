"""A grid over the states, and a value and a policy that are stored at its nodes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Generator, Tensor
from torch.nn.functional import grid_sample, pad

from mfl_games._control.mixed_actions import MixedActions
from mfl_games._control.proposals import Proposals

_TABLE = 4097  # points at which an axis's density is summed


@dataclass(frozen=True)
class Lattice:
    """A periodic axis lists its first node again at the end, one period on."""

    axes: list[Tensor]
    periods: Tensor  # [ds], 0 for an axis that does not wrap
    sizes: Tensor  # [ds], the distinct nodes of each axis

    @classmethod
    def covering(
        cls,
        boxes: Tensor,
        shares: tuple[float, ...],
        periods: Tensor,
        side: int,
        given: Mapping[int, Tensor],
    ) -> Self:
        """Each of the nested ``boxes [j, 2, ds]`` gets its share of the ``side`` points an axis.

        They lie evenly in the inner boxes, and ever further apart in the last. Some axes' nodes may
        be ``given``.
        """
        axes = []
        for axis, (period, ends) in enumerate(
            zip(periods, boxes.permute(2, 0, 1).numpy(), strict=True)
        ):
            if axis in given:
                axes.append(given[axis])
                continue
            inner, (low, high) = ends[:-1], ends[-1]
            middle, width = inner[-1].mean(), np.ptp(inner[-1])
            even = np.linspace(
                np.arcsinh((low - middle) / width), np.arcsinh((high - middle) / width), _TABLE
            )
            table = np.unique(np.append(middle + width * np.sinh(even[1:-1]), ends))
            ranks = [np.interp(table, box, (0, 1)) for box in inner]
            ranks.append(np.interp(np.arcsinh((table - middle) / width), even[[0, -1]], (0, 1)))
            nodes = np.interp(np.linspace(0, 1, side), np.dot(shares, ranks), table)
            axes.append(torch.from_numpy(np.linspace(low, high, side) if period else nodes))
        return cls(
            axes, periods, torch.tensor([*map(len, axes)], device="cpu") - (periods > 0).long()
        )

    @property
    def dim(self) -> int:
        return len(self.axes)

    @property
    def nodes(self) -> Tensor:
        distinct = [axis[:size] for axis, size in zip(self.axes, self.sizes.tolist(), strict=True)]
        return torch.cartesian_prod(*distinct).reshape(-1, self.dim)

    def cells(self, states: Tensor, i: int) -> tuple[Tensor, Tensor]:
        """Along axis ``i``, each state's cell ``[..., 1]`` and how far into it the state lies."""
        axis, place, period = self.axes[i], states[..., i : i + 1], self.periods[i]
        place = place - period * ((place - axis[0]) / (period + (period == 0))).floor()
        cell = torch.searchsorted(axis[1:-1], place)
        return cell, ((place - axis.take(cell)) / axis.diff().take(cell)).clamp(0, 1)

    def corners(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """The nodes ``[..., 2^ds]`` around each state and their weights. Outside, the nearest."""
        numbers = torch.zeros_like(states[..., :1], dtype=torch.long)
        weights = torch.ones_like(states[..., :1])
        for i in range(self.dim):
            (cell, share), size = self.cells(states, i), self.sizes[i]
            numbers = torch.cat([numbers * size + cell, numbers * size + (cell + 1) % size], -1)
            weights = torch.cat([weights * (1 - share), weights * share], -1)
        return numbers, weights

    def nearest(self, states: Tensor) -> Tensor:
        numbers, weights = self.corners(states)
        return numbers.gather(1, weights.argmax(1, True))[:, 0]


@dataclass(frozen=True)
class GridValue:
    lattice: Lattice
    values: Tensor  # [nodes]

    def __call__(self, states: Tensor) -> Tensor:
        lattice, columns = self.lattice, list[Tensor]()
        image = self.values.view(lattice.sizes.tolist())
        for i, axis in enumerate(lattice.axes):
            columns.insert(
                0, torch.add(*lattice.cells(states, i)[::-1]) * (2 / (len(axis) - 1)) - 1
            )
            image = torch.cat([image, image.narrow(i, 0, 1)], i) if lattice.periods[i] else image
        dim = max(2, lattice.dim)  # the fewest that grid_sample takes
        places = pad(torch.cat(columns, -1), (0, dim - lattice.dim)).view(*[1] * dim, -1, dim)
        image = image.view(*[1] * (2 + dim - lattice.dim), *image.shape)
        return grid_sample(image, places, align_corners=True).view(states.shape[:-1])


@dataclass(frozen=True)
class GridPolicy:
    """It draws a corner of the state's cell by its weight, and plays that node's mixture."""

    lattice: Lattice
    actions: Tensor  # [nodes, k, d]
    weights: Tensor  # [nodes, k]
    log_mass: Tensor  # [k], the prior mass that each action stands for

    def atoms(self, states: Tensor) -> tuple[Tensor, Tensor]:
        numbers, shares = self.lattice.corners(states)
        weights = shares[..., None] * self.weights[numbers]
        return self.actions[numbers].flatten(1, 2), weights.flatten(1)

    def mixture(self, states: Tensor, generator: Generator) -> MixedActions:
        numbers, shares = self.lattice.corners(states)
        weights = self.weights[numbers]
        divergence = (torch.xlogy(weights, weights) - weights * self.log_mass).sum(2)
        actions, weights = self.actions[numbers], shares[..., None] * weights
        return MixedActions(
            actions.flatten(1, 2), weights.flatten(1), (shares * divergence).sum(1)
        ).merged()

    def proposals(self, states: Tensor, generator: Generator | None) -> Proposals:
        """The nearest node's actions."""
        nodes = self.lattice.nearest(states)
        weights = self.weights[nodes] + 1e-3  # so that each can be chosen
        return Proposals(self.actions[nodes], weights.log(), self.log_mass.expand_as(weights))
