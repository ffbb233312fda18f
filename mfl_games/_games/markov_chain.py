"""The Markov chain that a fixed pair of policies induces."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg
from numpy.typing import NDArray

from mfl_games._arrays import Array, Flags, Indices

# Policies for discount 1 are sought at this. Play that never ends is then worth its rewards' sum
# if that is 0, and shows by its size if not; and a player who is ahead prefers ending to waiting.
UNDISCOUNTED = 1 - 1e-10
ENDLESS = 1e7  # expected steps, past which play is taken never to end
_DIRECT = 300  # states up to which a dense factorization beats an iterative solver
_LONG = 1e9  # expected steps, past which a linear solve keeps too few digits
_MOST_ELIMINATED = 2000  # states, which can take seconds
_FEW_STEPS = 64  # of play that always ends, up to which summing them is quicker still
_ACCURACY = 1e-13  # of that solver, near what double precision allows
_ITERATIONS = 500  # of it, before a sparse factorization takes over


@dataclass(frozen=True)
class Chain:
    successors: Indices  # [states, k]
    probabilities: Array  # [states, k]; a row of zeros ends the game
    discount: float

    def ahead(self, values: Array) -> Array:
        """``discount * P @ values``."""
        expected: Array = (self.probabilities * values[self.successors]).sum(1)
        return self.discount * expected

    @property
    def matrix(self) -> scipy.sparse.csr_array:
        """``P``, with an entry only where it is above 0."""
        (states, branches), kept = self.successors.shape, np.flatnonzero(self.probabilities != 0)
        starts = np.searchsorted(kept, branches * np.arange(states + 1))
        entries = self.probabilities.take(kept), self.successors.take(kept), starts
        return scipy.sparse.csr_array(entries, (states, states))

    def total(self, rewards: Array) -> Array:
        """The discounted sum ``(I - discount * P)^-1 @ rewards``."""
        if self.discount < 1:
            return self.solved(rewards)
        # At discount 1, only the classes of states that play never leaves are discounted.
        matrix = self.matrix
        matrix.sum_duplicates()  # on which SciPy's search for components never ends
        classes = scipy.sparse.csgraph.connected_components(matrix, connection="strong")[1]
        sources, targets = (classes[end] for end in matrix.nonzero())
        closed = ~np.isin(classes, sources[sources != targets])
        patient, transient = replace(self, discount=UNDISCOUNTED), (~closed).astype(float)
        if len(rewards) <= _DIRECT or patient.total(transient).max() > _LONG:
            return _eliminated(matrix, closed, rewards)
        discounts = np.where(closed, UNDISCOUNTED, 1.0)[:, None]
        return Chain(self.successors, discounts * self.probabilities, 1.0).solved(rewards)

    def solved(self, rewards: Array) -> Array:
        """The same by a linear solve, which needs play to end or be discounted."""
        states, size = len(rewards), np.abs(rewards).max()
        if self.discount == 0 or size == 0:
            return rewards.copy()
        if states <= _DIRECT:
            system = np.eye(states)
            entries = np.arange(states)[:, None], self.successors
            np.subtract.at(system, entries, self.discount * self.probabilities)
            return np.linalg.solve(system, rewards).astype(np.float64)
        matrix = self.matrix
        if (finite := _finite_series(matrix, self.discount, rewards)) is not None:
            return finite
        system = scipy.sparse.eye_array(states, format="csr") - self.discount * matrix
        with np.errstate(all="ignore"):  # a breakdown shows in the check below
            total = (
                size
                * scipy.sparse.linalg.bicgstab(
                    system, rewards / size, rtol=_ACCURACY, maxiter=_ITERATIONS
                )[0]
            )
            missed = np.abs(system @ total - rewards).max()
        if not missed <= 1e-9 * size:
            total = scipy.sparse.linalg.spsolve(system, rewards)
        return np.asarray(total)

    def durations(self) -> Array:
        """The expected discounted number of steps from each state."""
        return self.total(self.probabilities.sum(1))

    def levels(self) -> list[NDArray[np.intp]] | None:
        """The states in groups, each leading only to earlier ones; None if play can come back."""
        into = (self.matrix > 0).T.tocsr()
        open_ends = np.bincount(into.indices, minlength=len(self.successors))
        levels = [np.flatnonzero(open_ends == 0)]
        while len(levels[-1]):
            edges = [into.indices[into.indptr[s] : into.indptr[s + 1]] for s in levels[-1]]
            sources, counts = np.unique(np.concatenate(edges), return_counts=True)
            open_ends[sources] -= counts
            levels.append(sources[open_ends[sources] == 0])
        return None if open_ends.any() else levels[:-1]


def _eliminated(matrix: scipy.sparse.csr_array, closed: Flags, rewards: Array) -> Array:
    """The total by Grassmann, Taksar and Heyman's elimination, which never subtracts.

    So a chance of ending counts however far it lies below the rounding of 1.
    """
    if len(rewards) > _MOST_ELIMINATED:
        raise ValueError(
            f"Play can last over {_LONG:.0e} steps, which is too long to judge at discount 1 in "
            f"over {_MOST_ELIMINATED:,} states. Use a discount below 1."
        )
    ending = np.where(matrix.sum(1) > 0, closed * (1 - UNDISCOUNTED), 1.0)
    table = np.column_stack([matrix.toarray(), ending, rewards])
    for state, row in enumerate(table):
        row[state] = 0
        row /= row[:-1].sum()
        into = np.flatnonzero(table[:, state])
        table[into] += table[into, state, None] * row
        table[into, state] = 0
    return table[:, -1]


def _finite_series(matrix: scipy.sparse.csr_array, discount: float, rewards: Array) -> Array | None:
    """``sum_t (discount * P)^t @ rewards`` if all play ends after a few steps, and else None."""
    total, term, lasting = rewards.copy(), rewards, np.ones(len(rewards), dtype=bool)
    for _ in range(_FEW_STEPS):
        before, lasting = lasting, matrix @ lasting > 0
        if not lasting.any():
            return total
        if lasting.sum() == before.sum():  # from those states it can go on for ever
            break
        term = discount * (matrix @ term)
        total += term
    return None


def best_total(gains: Array, flows: Array, successors: Indices, discount: float) -> Array:
    """The most that one player can gather, by policy iteration.

    In each state it picks an option, which has ``gains [states, j]`` and ``flows [states, j, k]``.
    Those lead to the state's ``successors [states, k]``, or to its own, ``[states, j, k]``.
    """
    shared = successors.ndim == 2
    states, chosen = np.arange(len(gains)), gains.argmax(1)
    slack = 1e-3 * (1 - discount) * np.abs(gains[states, chosen]).max()  # 0.1% of the result
    tried = set[int]()  # near discount 1, rounding can make policies take turns
    while (key := hash(chosen.tobytes())) not in tried and len(tried) < len(gains) + 10:
        tried.add(key)
        onward = successors if shared else successors[states, chosen]
        total = Chain(onward, flows[states, chosen], discount).total(gains[states, chosen])
        ahead = np.einsum("sjk,sk->sj" if shared else "sjk,sjk->sj", flows, total[successors])
        q_values = gains + discount * ahead
        better = q_values.max(1) > q_values[states, chosen] + slack + 1e-14 * np.abs(total).max()
        chosen = np.where(better, q_values.argmax(1), chosen)
    return total


def endless_error(state: int, written: bool, who: str = "a player can keep play") -> ValueError:
    """``written``: it is a ``Game``, and not known from data alone."""
    more = (
        " Or use game.with_horizon(steps); or if the game is over there, list that state in "
        "terminal."
    )
    return ValueError(
        f"From state {state}, {who} going for ever while rewards keep coming, so the value at "
        f"discount 1 is undefined. Use a discount below 1.{more * written}"
    )
