"""A game with continuous states as a finite one (the Markov chain approximation; Kushner, Dupuis).

Its states are the nodes of a lattice. A step leads to the corners of the cell in which the true
step ends, with the weights of linear interpolation as probabilities.
"""

from collections.abc import Collection, Sequence

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

from mfl_games._arrays import Array
from mfl_games._control.grid.lattice import GridPolicy, GridValue, Lattice
from mfl_games._control.grid.node_play import NodePlay
from mfl_games._control.q_function import QFunction
from mfl_games._control.vector_model import KnownModel, noise_nodes
from mfl_games._games.markov_chain import UNDISCOUNTED, Chain
from mfl_games._randomness import take

_MARGIN = 0.007  # of an axis: the blur of an ending, so that V has no step between two nodes
_MARGIN_CELLS = (0.5, 1.1)  # the least and the most of that blur, in cells
# Where no step reaches an ending, play may have to stay beside it for good, which the whole blur
# would make a loss. So much of it counts there, or play would drift over the edge.
_UNREACHED = 0.01
_REACHED = 0.25  # the share of steps that must reach it for all to count, if the grid is coarse
_ROWS = 2**17  # steps of the model at a time, which keeps them in the processor's cache


def live_nodes(model: KnownModel, lattice: Lattice) -> Tensor:
    """A terminal node stands for the nearest live one: the formulas need not hold where it is."""
    return _filled(lattice.nodes, model.game.is_over(lattice.nodes), lattice)


def _filled(values: Tensor, missing: Tensor, lattice: Lattice) -> Tensor:
    """A node whose value is ``missing`` takes that of the nearest other one."""
    if missing.all() or not missing.any():
        return values
    shape = lattice.sizes.tolist()
    nearest = scipy.ndimage.distance_transform_edt(
        missing.numpy().reshape(shape), return_distances=False, return_indices=True
    )
    return values[np.ravel_multi_index(tuple(nearest), shape).ravel()]


class GridGame:
    def __init__(
        self,
        model: KnownModel,
        value: GridValue,
        states: Tensor,
        seats: Sequence[NodePlay],
        clocks: Collection[int],
    ) -> None:
        """The axes ``clocks`` have a node for each of their values."""
        self.model, self.lattice, self.values = model, value.lattice, value.values
        self.states, self.seats, self.noise = states, seats, noise_nodes(model.noise)
        moving = [axis not in clocks for axis in range(self.lattice.dim)]
        widths = np.clip(_MARGIN * self.lattice.sizes.numpy(), *_MARGIN_CELLS)
        self.coarse = (widths > _MARGIN * self.lattice.sizes.numpy())[moving].any()
        self.widths = widths * moving
        # A node's actions are played all around it, so they must not rely on grazing an ending.
        # Beside one, play goes on only with the chance ``live``, or is paid as that ending pays.
        live = (~model.game.is_over(self.lattice.nodes)).double()
        self.clear, self.ending = live * self._blurred(live), 0 * live
        self.live = self.margin = self.clear

    def _blurred(self, values: Tensor) -> Tensor:
        modes = ["wrap" if period else "nearest" for period in self.lattice.periods]
        image = values.numpy().reshape(self.lattice.sizes.tolist())
        blurred = scipy.ndimage.gaussian_filter(image, self.widths, mode=modes, truncate=2)
        return torch.from_numpy(blurred.ravel())

    @property
    def q(self) -> QFunction:
        return QFunction(
            self.model, GridValue(self.lattice, self.ending.lerp(self.values, self.live))
        )

    @property
    def value(self) -> GridValue:
        return GridValue(self.lattice, self.values)

    def policy(self, seat: int) -> GridPolicy:
        own = self.seats[seat]
        return GridPolicy(self.lattice, own.actions.clone(), own.weights.clone(), own.log_mass)

    def tabulate(self) -> None:
        """Step the model from every node, with every pair of atoms."""
        x, y = (seat.actions for seat in self.seats)
        size, parts = max(1, _ROWS // (x.shape[1] * y.shape[1] * len(self.noise))), []
        endings = self.values.new_zeros(len(self.values), 2)  # their rewards, and their number
        # A terminal node moves as its live one does. Landing where that one lands would be a gift.
        columns = self.states, self.lattice.nodes - self.states, x, y
        for s, shift, xs, ys in zip(*(column.split(size) for column in columns), strict=True):
            rewards, following, not_done = self.model.step(
                s[:, None, None, None], xs[:, :, None, None], ys[:, None, :, None], self.noise
            )
            numbers, weights = self.lattice.corners(following + shift[:, None, None, None])
            if (ended := not_done == 0).any():
                sums = torch.stack([rewards[ended], 1 + 0 * rewards[ended]], 1)[:, None]
                endings.index_add_(
                    0, numbers[ended].flatten(), (weights[ended][..., None] * sums).flatten(0, 1)
                )
            flows = weights * (not_done / len(self.noise))[..., None]
            parts.append((rewards.mean(3), numbers.flatten(3), flows.flatten(3)))
        self.rewards, self.successors, self.flows = map(torch.cat, zip(*parts, strict=True))
        paid, count = (self._blurred(self._blurred(part)) for part in endings.unbind(1))
        self.ending = _filled(paid / count.clamp(min=1e-300), count == 0, self.lattice)
        reached = count / (_REACHED * x.shape[1] * y.shape[1] * len(self.noise))
        reached = reached if self.coarse else reached.sign()
        self.live = self.margin = 1 - reached.clamp(_UNREACHED, 1) * (1 - self.clear)

    def payoffs(self) -> Tensor:
        """The stage games ``[nodes, k, m]``."""
        later = self.ending.lerp(self.values, self.live).take(self.successors)
        ahead = torch.einsum("...c,...c", later, self.flows)
        return self.rewards + self.model.discount * ahead

    def residual(self, payoffs: Tensor, temperature: Sequence[float]) -> Array:
        """``TV - V`` under the seats' mixtures."""
        x, y = self.seats
        backed = torch.einsum("nk,nkm,nm->n", x.weights, payoffs, y.weights)
        backed += temperature[0] * x.divergence() - temperature[1] * y.divergence()
        return (backed - self.values).numpy()

    def chain(self) -> Chain:
        """Under the seats' mixtures."""
        x, y = (seat.weights for seat in self.seats)
        pairs = (x[:, :, None] * y[:, None]).flatten(1)
        chances, used = pairs.topk(int((pairs > 0).sum(1).max()))
        successors, flows = (
            take(part.flatten(1, 2), used) for part in (self.successors, self.flows)
        )
        probabilities = (chances[..., None] * flows * self.live[successors]).flatten(1)
        discount = min(self.model.discount, UNDISCOUNTED)
        return Chain(successors.flatten(1).numpy(), probabilities.numpy(), discount)
