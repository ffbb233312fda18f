"""A Markov game as value iteration and best responses see it: a stage game for any values."""

import abc
import copy
import functools
from typing import Self

import torch
from torch import Tensor

from mfl_games._arrays import Array, Flags, Indices
from mfl_games._games.discrete import Legal, option_count
from mfl_games._games.markov_chain import UNDISCOUNTED, Chain
from mfl_games._games.model import reward_range
from mfl_games._games.priors import Prior
from mfl_games._payoffs.field import tiles
from mfl_games._payoffs.payoff import Payoff


class StageGames(abc.ABC):
    priors: tuple[Prior, Prior]
    discount: float  # at most ``UNDISCOUNTED``, but for ``as_written``
    live: Flags  # [states]; the others keep the values they start with
    successors: Indices  # [states, k]
    extremes: tuple[float, float]  # of the reward
    sampled_range: float = 0.0  # what ``_games/played_range.py`` finds, where that is known
    legal: Legal = (None, None)
    rounding: float = 0.0  # of one payoff

    @abc.abstractmethod
    def payoff(self, values: Array) -> Payoff:
        """``Q(s, x, y) - discount * V(s)``, where ``Q = r + discount * P V``."""

    def probabilities(self, s: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """``[..., k]``, of the successors. The leading axes of the arguments broadcast."""
        return x.new_ones(*torch.broadcast_shapes(x.shape[:-1], y.shape[:-1]), 1)

    def outcomes(self, s: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor | None]:
        """The same, or only those above 0 and their places among the successors."""
        return self.probabilities(s, x, y), None

    def at_accuracy(self, accuracy: float) -> Self:
        """The same games, computed no more exactly than is needed."""
        return self

    def discounted(self, discount: float) -> Self:
        twin = copy.copy(self)
        twin.discount = discount
        return twin

    def as_written(self) -> Self:
        """With discount 1 itself, where ``UNDISCOUNTED`` stands for it."""
        return self.discounted(1.0) if self.undiscounted else self

    @property
    def spread(self) -> float:
        return reward_range(*self.extremes)

    @property
    def played_range(self) -> float:
        """The reward's range over the actions that someone might play."""
        return min(self.sampled_range or self.spread, self.spread)

    @functools.cached_property
    def most_legal(self) -> list[int]:
        """Each seat's most legal actions in one state; 0 for a continuous seat."""
        return [
            option_count(prior) if mask is None else int(mask[self.live].sum(1).max())
            for prior, mask in zip(self.priors, self.legal, strict=True)
        ]

    @property
    def undiscounted(self) -> bool:
        return self.discount >= UNDISCOUNTED

    @property
    def steerable(self) -> bool:
        """The actions can change what comes next, and that matters."""
        return self.discount > 0 and self.successors.shape[1] > 1

    def chain(self, flow: Array) -> Chain:
        return Chain(self.successors, flow, self.discount)

    def flows(
        self, states: Tensor, seat: int, own: Tensor, atoms: Tensor, weights: Tensor
    ) -> Tensor:
        """The successors' probabilities ``[states, n, k]`` for each of the seat's ``own`` actions.

        The opponent plays ``atoms [states, m, d]`` with ``weights [states, m]``.
        """
        branches = self.successors.shape[1]
        if not self.steerable:
            return own.new_full((*own.shape[:2], branches), 1 / branches)
        flows = own.new_zeros(*own.shape[:2], branches)
        width = max(branches, own.shape[2], atoms.shape[2])
        for part, rows, columns in tiles(len(states), own.shape[1], atoms.shape[1], width):
            pair = own[part, rows, None], atoms[part, None, columns]
            shares = self.probabilities(states[part, None, None], pair[seat], pair[1 - seat])
            flows[part, rows] += (weights[part, None, None, columns].to(shares) @ shares)[:, :, 0]
        return flows / flows.sum(-1, keepdim=True)  # or the horizon would multiply the rounding
