"""A solution's exploitability, which often costs more than the solve, so it waits until needed."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mfl_games._arrays import Array, frozen


class Deferred:
    """Figures for each state: known ones, or a function that measures them. Unknown is NaN."""

    def __init__(self, states: int, source: Array | Callable[[], Array] | None = None) -> None:
        self.measure = source if callable(source) else None
        known = np.full(states, np.nan) if source is None or callable(source) else source
        self.figures = frozen("exploitability", known)

    def get(self) -> Array:
        if self.measure is not None:
            self.figures, self.measure = frozen("exploitability", self.measure()), None
        return self.figures

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy holds the figures that are known, since the game may not pickle."""
        return Deferred, (len(self.figures), self.figures)
