"""What ``evaluate``, ``exploit`` and ``cross_play`` return."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mfl_games._arrays import Array

SHOWN = 2  # standard errors, by which a gain must exceed 0 to show anything
SHOWS_NOTHING = (
    "Inconclusive: the attackers learned nothing that gains beyond the noise. A lower bound of 0 "
    "shows nothing, and the policies may be far from equilibrium. Try more steps or more time."
)
NO_BETTER_THAN_UNIFORM = (
    "Inconclusive: the attacker learned nothing that beats uniform play beyond the noise, so this "
    "shows nothing about the opponent. Try more steps or more time."
)

_ROWS = 20  # states in a printed report


@dataclass(frozen=True, eq=False)
class Report:
    """A pair of policies in the plain game. Arrays are the maximizer's returns.

    They are ``[states]`` for a ``Game``, and ``[1]``, from its own start, for a ``Simulator``.

    Attributes:
        value: When the two play each other.
        lower: When the minimizer best-responds: what the maximizer's policy guarantees.
        upper: When the maximizer best-responds: what the minimizer's policy concedes at most.
        noise: The standard error of these where something had to be sampled, else 0.
        minimizer_response: The policy that earns ``lower``; for a team, a dict of them.
        maximizer_response: The policy that earns ``upper``.
        method: How the responses were found, and what that cannot show.
        curves: In a ``Simulator``, the two attackers' learning curves; see ``Exploit.curve``.
        improving: Whether each attacker was still improving when its training ended.
        inconclusive: Trained attackers gained nothing beyond the noise, which shows nothing.
        value_noise: In a ``ContinuousGame``, the standard error of ``value``. ``noise`` is then
            that of ``exploitability``.
    """

    value: Array
    lower: Array
    upper: Array
    noise: Array
    minimizer_response: Any
    maximizer_response: Any
    method: str
    curves: tuple[Array, ...] = ()
    improving: tuple[bool, ...] = (False, False)
    inconclusive: bool = False
    value_noise: Array | None = None

    @property
    def exploitability(self) -> Array:
        """Both players' gains from deviating, summed: ``upper - lower``."""
        return self.upper - self.lower

    def __str__(self) -> str:
        columns = ["value", "lower", "upper", "exploitability"]
        if self.noise.any():
            columns.append("noise")
        table = np.stack([getattr(self, name) for name in columns], 1)
        lines = ["state" + "".join(f"{name:>16}" for name in columns)]
        for state, row in enumerate(table[:_ROWS]):
            label = "start" if self.curves else state
            lines.append(f"{label:5}" + "".join(f"{entry:16.6g}" for entry in row))
        if len(table) > _ROWS:
            lines.append("  ...")
        return "\n".join([*lines, self.method])


@dataclass(frozen=True)
class Exploit:
    """The maximizer's discounted returns from the game's start, in the plain game.

    Attributes:
        value: Of the trained agent against the opponent, by playing fresh episodes.
        standard_error: Of ``value``.
        best_response: Of the response that ``evaluate`` searches for; NaN in a ``Simulator``.
        policy: The trained agent, with ``predict``; for a team, a dict of them.
        method: How it was trained, and what that cannot show.
        curve: In a ``Simulator``, rows of steps trained, the return then, and its standard error.
        improving: In a ``Simulator``, the second half of the training still gained something.
        inconclusive: Outside a ``Game``, the agent does not beat uniform play, which shows nothing.
    """

    value: float
    standard_error: float
    best_response: float
    policy: Any
    method: str = ""
    curve: Array | None = None
    improving: bool = False
    inconclusive: bool = False


@dataclass(frozen=True, eq=False)
class CrossPlay:
    """Every entry's minimizer against every entry's maximizer, in the plain game.

    Attributes:
        names: The entries, in order.
        value: ``[minimizers, maximizers, states]``.
        noise: In a ``Simulator``, the standard errors of ``value``.
    """

    names: tuple[str, ...]
    value: Array
    noise: Array | None = None

    @property
    def ni_error(self) -> Array:
        """The n-point Nikaido-Isoda error ``[entries, states]``: deviations to entries only."""
        error: Array = self.value.max(1) - self.value.min(0)
        return error
