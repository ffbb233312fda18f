"""A payoff restricted to two sets of particles. Stage solvers see nothing else of a game."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Generator, Tensor

from mfl_games._games.discrete import Legal
from mfl_games._games.priors import Prior
from mfl_games._payoffs.field import Field

Pair = tuple[Tensor, Tensor]


class Table(abc.ABC):
    """The finite game between ``n`` particles a side. Weights and costs are ``[states, 2, n]``."""

    @abc.abstractmethod
    def costs(self, weights: Tensor) -> Tensor:
        """Each particle's cost: the first variation of the payoff, negated for the maximizer."""

    @abc.abstractmethod
    def fields(self, weights: Tensor) -> tuple[Field, Field]:
        """The same costs as functions of any action."""

    def derivative(self, weights: Tensor, costs: Tensor, change: Tensor) -> Tensor:
        """The derivative of ``costs`` along a ``change`` of the weights, up to a constant."""
        return self.costs(change)

    def value(self, weights: Tensor) -> Tensor:
        """The payoff ``[states]`` without KL terms."""
        return (weights * self.costs(weights))[:, 0].sum(-1)

    @property
    def error(self) -> Tensor | float:
        """How far compression may have moved a cost."""
        return 0.0


class Payoff(abc.ABC):
    """The stage games of all states."""

    priors: tuple[Prior, Prior]
    legal: Legal = (None, None)
    bilinear: ClassVar[bool] = True

    @property
    def jumps(self) -> bool:
        """It is not continuous in the actions."""
        return False

    @abc.abstractmethod
    def table(self, states: Tensor, actions: Pair, accuracy: float, generator: Generator) -> Table:
        """Restrict to ``actions``, each ``[states, n, d]``; entries may be off by ``accuracy``."""

    @abc.abstractmethod
    def fields(self, states: Tensor, actions: Pair, weights: Tensor) -> tuple[Field, Field]:
        """Both players' costs against these mixtures, uncompressed."""

    def field(self, states: Tensor, seat: int, atoms: Tensor, weights: Tensor) -> Field:
        """The seat's costs against the opponent's ``atoms [states, m, d]``, whatever it plays."""
        raise TypeError("Only in a bilinear payoff do a seat's costs depend on the other alone.")

    def matrix(self, states: Tensor, actions: Pair) -> Tensor:
        """The payoff ``[states, n, m]`` of every pair of actions."""
        raise TypeError("Only a bilinear payoff has a matrix.")


def signed(value: Tensor) -> Tensor:
    """A payoff ``[states]`` as the two seats' costs, ``[states, 2, 1]``."""
    return torch.stack([value, -value], 1)[..., None]


@dataclass(frozen=True)
class FactoredTable(Table):
    """``Q = centre + factors[:, 0].T @ factors[:, 1]``: cost is linear in the particles."""

    factors: Tensor  # [states, 2, rank, n]
    centre: Tensor  # [states]
    extend: Callable[[Tensor], tuple[Field, Field]]  # from the factors' means [states, 2, rank]
    residual: Tensor | float = 0.0

    def _means(self, weights: Tensor) -> Tensor:
        return (weights.to(self.factors)[..., None, :] @ self.factors.mT)[..., 0, :]

    def costs(self, weights: Tensor) -> Tensor:
        payoffs = (self._means(weights).flip(1)[..., None, :] @ self.factors)[..., 0, :].double()
        payoffs += self.centre[:, None, None]
        payoffs[:, 1].neg_()
        return payoffs

    def fields(self, weights: Tensor) -> tuple[Field, Field]:
        return self.extend(self._means(weights).double())

    @property
    def error(self) -> Tensor | float:
        return self.residual
