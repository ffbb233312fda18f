"""The rules of a game with finitely many states, under ``with_horizon``."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfl_games._arrays import Flags, frozen
from mfl_games._games.model import Model
from mfl_games._games.user_function import check_function


@dataclass(frozen=True)
class TimedModel:
    """A model's rules, in states that also count the moves."""

    model: Model
    steps: int
    final: Tensor | None  # [states]

    def reward(self, s: Tensor, x: Tensor, y: Tensor) -> Tensor:
        states = len(self.model.live)
        rewards = self.model.reward(s % states, *_real(x, y))
        if self.final is None:
            return rewards
        paid = self.final.to(rewards)[self.model.next_states(s % states)]
        return rewards + (s // states == self.steps - 1) * (self.transition(s, x, y) * paid).sum(-1)

    def transition(self, s: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return self.model.transition(s % len(self.model.live), *_real(x, y))


def final_rewards(final: Any, live: Flags) -> Tensor | None:
    if final is None:
        return None
    check_function("final", final, "s")
    paid, states = np.zeros(len(live)), np.flatnonzero(live)
    given = frozen("final's result", final(torch.from_numpy(states)))
    if given.shape not in ((), states.shape) or not np.isfinite(given).all():
        raise ValueError(f"final must give one finite number for each of {states}; got {given}.")
    paid[states] = given
    return torch.from_numpy(paid)


def _real(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """A model takes finite actions as floats, and makes them integers again."""
    return x if x.is_floating_point() else x.double(), y if y.is_floating_point() else y.double()
