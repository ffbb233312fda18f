"""The update of V: Newton's method on Shapley's equation, held back where it does not pay."""

from dataclasses import replace

import numpy as np

from mfl_games._arrays import Array
from mfl_games._games.markov_chain import ENDLESS, Chain, endless_error

_SLOW = 0.9  # a step that leaves this much of the residual has failed,
_DOUBT = 0.6  # which shortens the next step by this factor
_RECOVERY = 1.3  # by which success lengthens it
_FIRST_HORIZON = 25.0  # of a step, under policies that never end the game
_LONGER = 4.0  # times that at each further step


class Newton:
    def __init__(
        self, spread: float, ends: bool, undiscounted: bool = False, written: bool = True
    ) -> None:
        """``spread`` is the reward's range; the game ``ends`` if it has terminal states."""
        self.spread, self.ends, self.undiscounted = spread, ends, undiscounted
        self.written = written  # by its user, who can then be told to change it
        self.trust, self.last_size, self.horizon = 1.0, np.inf, _FIRST_HORIZON

    def step(self, residual: Array, chain: Chain, noticeable: float) -> Array:
        """A residual below ``noticeable`` may be the stage solver's own, so it proves nothing."""
        size, discount = float(np.ptp(residual)), chain.discount
        if size > max(noticeable, _SLOW * self.last_size):
            self.trust *= _DOUBT
        else:
            self.trust = min(1.0, _RECOVERY * self.trust)
        self.last_size = size
        full = chain.total(residual)
        if self.undiscounted and np.abs(full).max() > ENDLESS * self.spread / 100:
            return self._towards_infinity(residual, chain, int(np.abs(full).argmax()))
        self.horizon = _FIRST_HORIZON
        one_backup = residual  # if nothing ends, a shift of all values is safe too
        if not self.ends:
            one_backup = residual + discount * float(residual.mean()) / (1 - discount)
        return one_backup + self.trust * (full - one_backup)

    def _towards_infinity(self, residual: Array, chain: Chain, state: int) -> Array:
        """Count ever more of the endless play, until whoever loses by it ends the game."""
        self.horizon *= _LONGER
        if self.horizon > ENDLESS:
            raise endless_error(state, self.written)
        return replace(chain, discount=1 - 1 / self.horizon).total(residual)
