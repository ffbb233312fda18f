"""The forms that ``temperature`` takes: one number, one for each player, or a schedule."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfl_games._errors import check_number
from mfl_games._games.game import SEATS
from mfl_games._games.priors import Prior

Level = float | Sequence[float]
Temperature = Level | Callable[[int], Level]


def pair(temperature: Any) -> tuple[float, float]:
    listed = isinstance(temperature, tuple | list) or np.ndim(temperature) > 0
    if listed and len(temperature) != 2:
        raise ValueError(
            f"temperature must be a number, a pair (minimizer, maximizer) or a function of the "
            f"step; got {len(temperature)} numbers."
        )
    first, second = (
        check_number("temperature", t) for t in (temperature if listed else [temperature] * 2)
    )
    if min(first, second) < 0:
        raise ValueError(f"temperature must be 0 or more, got {temperature!r}.")
    if (first == 0) != (second == 0):
        raise ValueError(
            f"temperature must be 0 for both players or for neither, got {temperature!r}. Give "
            "the sharper player a small positive one."
        )
    return first, second


@dataclass(frozen=True)
class Schedule:
    """The temperatures of steps 1 to ``len(levels)``."""

    levels: tuple[tuple[float, float], ...]

    @classmethod
    def of(cls, function: Callable[[int], Level], steps: int) -> "Schedule":
        levels = tuple(pair(function(k)) for k in range(1, steps + 1))
        if not all(map(all, levels)):
            raise ValueError("A schedule must stay above 0. For the plain game pass temperature=0.")
        return cls(levels)

    def __call__(self, k: int) -> tuple[float, float]:
        return self.levels[min(k, len(self.levels)) - 1]


def at(temperature: tuple[float, float]) -> str:
    """What stands beside a printed value: nothing for the plain game."""
    levels = " and ".join(f"{level:.3g}" for level in dict.fromkeys(temperature))
    return f" at temperature {levels}" if any(temperature) else ""


def require_bounded(priors: tuple[Prior, Prior]) -> None:
    for seat, prior in zip(SEATS, priors, strict=True):
        if not prior.bounded:
            raise ValueError(
                f"temperature=0 needs bounded priors, but the {seat}'s is unbounded. Without the "
                "KL term nothing holds its actions in, and an equilibrium need not exist. Use "
                "mg.Box or mg.Simplex, or a temperature above 0."
            )
