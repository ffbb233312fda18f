"""Step 1 of the two-step scheme, and the policy that takes it again whenever it acts."""

import abc
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from mfl_games._control.mixed_actions import MixedActions, Pair
from mfl_games._control.proposals import Proposals, Proposer
from mfl_games._control.q_function import QFunction
from mfl_games._randomness import make_generator


@dataclass(frozen=True)
class Solved:
    """A batch of stage games. Only the seats that are solved for have ``weights``."""

    mixtures: Pair
    value: Tensor  # [n]
    weights: Mapping[int, Tensor]  # [n, k], of the proposals
    entries: float  # of Q that were computed, for each state
    pure: bool = False  # hardly any needs mixing, so the networks can learn to play alone


@dataclass(frozen=True)
class Stage(abc.ABC):
    q: QFunction
    temperature: tuple[float, float]
    proposers: Mapping[int, Proposer]

    @abc.abstractmethod
    def solved(
        self, states: Tensor, proposals: Mapping[int, Proposals], generator: Generator, slack: float
    ) -> Solved:
        """For training: its errors average out, and a gain under ``slack`` may be left."""

    @abc.abstractmethod
    def played(self, states: Tensor, generator: Generator) -> Pair:
        """For acting."""

    def regularized(self, payoff: Tensor, x: MixedActions, y: MixedActions) -> Tensor:
        return payoff + self.temperature[0] * x.divergence - self.temperature[1] * y.divergence


@dataclass(frozen=True)
class Lookahead:
    stage: Stage
    seat: int

    @property
    def proposer(self) -> Proposer:
        return self.stage.proposers[self.seat]

    def mixture(self, states: Tensor, generator: Generator) -> MixedActions:
        return self.stage.played(states, generator)[self.seat]

    def atoms(self, states: Tensor) -> tuple[Tensor, Tensor]:
        mixture = self.mixture(states, make_generator(0, device=states.device))
        return mixture.actions, mixture.weights


def one_hot(index: Tensor, like: Tensor) -> Tensor:
    """Weights of the shape of ``like [n, k]``, all on ``index [n]``."""
    return torch.zeros_like(like).scatter_(1, index[:, None], 1.0)
