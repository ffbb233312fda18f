"""The payoff ``mu Q nu`` of a kernel Q: factored where its rank is low, dense where not."""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from mfl_games._games.discrete import Legal
from mfl_games._games.priors import Prior
from mfl_games._payoffs.cross_approximation import approximate
from mfl_games._payoffs.field import Field, Kernel, MixtureField
from mfl_games._payoffs.payoff import FactoredTable, Pair, Payoff, Table, signed
from mfl_games._payoffs.products import from_left, from_right

MAX_DENSE_BYTES = 2**30  # of one state's matrix, past which it is refused
_OFF_CENTRE = 0.137  # a typical latent point that is not 0, where a payoff may be singular


@dataclass(frozen=True)
class DenseTable(Table):
    payoff: "BilinearPayoff"
    states: Tensor
    actions: Pair
    matrix: Tensor  # [states, n, n], less the centre
    centre: Tensor

    def costs(self, weights: Tensor) -> Tensor:
        p, q = weights.to(self.matrix)[:, :, None].unbind(1)
        costs = torch.cat([from_right(self.matrix, q), -from_left(p, self.matrix)], 1)
        return costs.double() + signed(self.centre)

    def fields(self, weights: Tensor) -> tuple[Field, Field]:
        return self.payoff.fields(self.states, self.actions, weights)


@dataclass(frozen=True)
class BilinearPayoff(Payoff):
    kernel: Kernel
    priors: tuple[Prior, Prior]
    legal: Legal = (None, None)

    @property
    def jumps(self) -> bool:
        return self.kernel.jumps

    def table(self, states: Tensor, actions: Pair, accuracy: float, generator: Generator) -> Table:
        cross = approximate(self.kernel, states, actions, accuracy, generator) if accuracy else None
        if cross is None:
            return self._dense(states, actions)

        def extend(means: Tensor) -> tuple[Field, Field]:
            weights = [(means[:, seat, None] @ cross.blends[1 - seat])[:, 0] for seat in (0, 1)]
            return self._against(states, cross.pivots, torch.stack(weights, 1), cross.centre)

        return FactoredTable(cross.factors, cross.centre, extend, cross.error)

    def fields(self, states: Tensor, actions: Pair, weights: Tensor) -> tuple[Field, Field]:
        corner = self.kernel.pairs(states, 0, actions[0][:, :4], actions[1][:, :4])
        return self._against(states, actions, weights, corner.mean((1, 2)).double())

    def field(self, states: Tensor, seat: int, atoms: Tensor, weights: Tensor) -> Field:
        prior = self.priors[seat]
        middle = prior.decode(atoms.new_full((len(states), 1, prior.freedom), _OFF_CENTRE))
        centre = self.kernel.pairs(states, seat, middle, atoms[:, :1])[:, 0, 0].double()
        return MixtureField(self.kernel, states, seat, atoms, weights, centre)

    def matrix(self, states: Tensor, actions: Pair) -> Tensor:
        return self.kernel.matrix(states, 0, *actions)

    def _against(
        self, states: Tensor, atoms: Pair, weights: Tensor, centre: Tensor
    ) -> tuple[Field, Field]:
        return (
            MixtureField(self.kernel, states, 0, atoms[1], weights[:, 1], centre),
            MixtureField(self.kernel, states, 1, atoms[0], weights[:, 0], centre),
        )

    def _dense(self, states: Tensor, actions: Pair) -> Table:
        count = actions[0].shape[1]
        needed = count**2 * self.kernel.dtype.itemsize
        if needed > MAX_DENSE_BYTES:
            raise ValueError(
                f"This payoff has high rank, so {count:,} particles need a full matrix of "
                f"{needed / 1e9:.1f} GB, past the limit of 1.1 GB. Use fewer particles."
            )
        matrix = self.matrix(states, actions)
        centre = matrix[:, :8].mean((1, 2))
        return DenseTable(
            self, states, actions, matrix.sub_(centre[:, None, None]), centre.double()
        )
