"""The Markov chain that a fixed pair of policies induces."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy.typing import NDArray

Array = NDArray[np.float64]
_DIRECT = 2000  # states up to which a factorization beats an iterative solver


@dataclass(frozen=True)
class Chain:
    successors: NDArray[np.int64]  # [states, k]
    probabilities: Array  # [states, k]; a row of zeros ends the game
    discount: float

    def ahead(self, values: Array) -> Array:
        """``discount * P @ values``."""
        expected: Array = (self.probabilities * values[self.successors]).sum(1)
        return self.discount * expected

    def total(self, rewards: Array) -> Array:
        """The discounted sum ``(I - discount * P)^-1 @ rewards``."""
        states, k = self.successors.shape
        if self.discount == 0:
            return rewards.copy()
        rows = np.repeat(np.arange(states), k)
        entries = (self.discount * self.probabilities.ravel(), (rows, self.successors.ravel()))
        system = scipy.sparse.eye_array(states) - scipy.sparse.csr_array(entries, (states, states))
        if states > _DIRECT:
            total, failed = scipy.sparse.linalg.lgmres(system, rewards, rtol=1e-12, maxiter=200)
            return np.asarray(scipy.sparse.linalg.spsolve(system, rewards) if failed else total)
        return np.linalg.solve(system.toarray(), rewards).astype(np.float64)
