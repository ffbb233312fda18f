"""A game with continuous states whose last entry counts the moves."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mfl_games._arrays import Array
from mfl_games._games.priors import REACH, Box, Prior

Rule = Callable[..., Tensor]


@dataclass(frozen=True)
class Clock:
    """The ``rules`` of a game, on rows of such states. Called itself, it is ``terminal``."""

    rules: Mapping[str, Rule]
    steps: int
    final: Rule | None
    wrapped: Rule

    def __call__(self, s: Tensor) -> Tensor:
        return (s[:, -1] >= self.steps) | self._ends_early(s)

    def _ends_early(self, s: Tensor) -> Tensor:
        if "terminal" in self.rules:
            return self.rules["terminal"](self.wrapped(s[:, :-1])) != 0
        return torch.zeros_like(s[:, 0], dtype=torch.bool)

    def reward(self, s: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return self.rules["reward"](s[:, :-1], x, y)

    def dynamics(self, s: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return torch.cat([self.rules["dynamics"](s[:, :-1], x, y), s[:, -1:] + 1], 1)

    def noisy_dynamics(self, s: Tensor, x: Tensor, y: Tensor, w: Tensor) -> Tensor:
        return torch.cat([self.rules["dynamics"](s[:, :-1], x, y, w), s[:, -1:] + 1], 1)

    def paid_on(self, following: Tensor) -> Tensor:
        paid = torch.zeros_like(following[:, 0])
        if self.final is not None:
            due = (following[:, -1] >= self.steps) & ~self._ends_early(following)
            if due.any():
                paid[due] = self.final(self.wrapped(following[due, :-1]))
        return paid


@dataclass(frozen=True)
class _AtTimeZero(Prior):
    starts: Prior
    dim: int
    bounded = False

    @property
    def freedom(self) -> int:
        return self.starts.freedom

    def decode(self, latent: Tensor) -> Tensor:
        return pad(self.starts.decode(latent), (0, 1))

    def encode(self, actions: Tensor) -> Tensor:
        return self.starts.encode(actions[..., :-1])

    def bounds(self, reach: float = REACH) -> tuple[Array, Array]:
        low, high = self.starts.bounds(reach)
        return np.append(low, 0), np.append(high, 0)

    def describe(self) -> dict[str, Any]:
        return self.starts.describe() | {"dim": self.dim}


def with_clock(starts: Prior) -> Prior:
    if isinstance(starts, Box):
        return Box([*starts.low, 0], [*starts.high, 0])
    return _AtTimeZero(starts, starts.dim + 1)
