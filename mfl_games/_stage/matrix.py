"""Matrix games, solved exactly by linear programming."""

import numpy as np
import scipy.optimize
from numpy.typing import NDArray

from mfl_games._model.errors import NumericalError

Array = NDArray[np.float64]


def solve_matrix(matrix: Array) -> tuple[Array, Array]:
    """Optimal mixtures of the rows, which minimize, and of the columns, which maximize."""
    rows, columns = matrix.shape
    # HiGHS's tolerances are absolute, so it gets entries of a fixed size.
    scaled = 100 * (matrix - matrix.mean()) / (np.ptp(matrix) or 1.0)
    for method in ("highs-ds", "highs-ipm"):
        result = scipy.optimize.linprog(
            np.append(np.zeros(rows), 1.0),
            A_ub=np.hstack([scaled.T, -np.ones((columns, 1))]),
            b_ub=np.zeros(columns),
            A_eq=np.append(np.ones(rows), 0.0)[None],
            b_eq=[1.0],
            bounds=[(0, None)] * rows + [(None, None)],
            method=method,
            options={"presolve": False},
        )
        if result.success:
            p, q = np.maximum(result.x[:-1], 0), np.maximum(-result.ineqlin.marginals, 0)
            return p / p.sum(), q / q.sum()
    raise NumericalError(f"HiGHS could not solve a matrix game: {result.message} Try another seed.")


def solve_large_matrix(matrix: Array) -> tuple[Array, Array]:
    """The same, from a few rows and columns to which best responses are added until none gains."""
    rows, columns = (np.unique(np.linspace(0, n - 1, 16).astype(int)) for n in matrix.shape)
    slack = 1e-9 * np.ptp(matrix)
    while True:
        p, q = np.zeros(len(matrix)), np.zeros(matrix.shape[1])
        p[rows], q[columns] = solve_matrix(matrix[np.ix_(rows, columns)])
        value, size = p @ matrix @ q, len(rows) + len(columns)
        rows = np.union1d(rows, _gaining(value - matrix @ q, slack, len(rows)))
        columns = np.union1d(columns, _gaining(p @ matrix - value, slack, len(columns)))
        if len(rows) + len(columns) == size:
            return p, q


def _gaining(gains: Array, slack: float, held: int) -> NDArray[np.intp]:
    """The best strategy and a spread of the others that gain."""
    order = np.argsort(-gains)[: np.count_nonzero(gains > slack)]
    return order[:: max(1, len(order) // max(4, held // 4))]
