"""What to tell a user whose solve did not converge."""

import numpy as np

from mfl_games._run.solution import Solution
from mfl_games._stage.base import Solver


def advice(solution: Solution, solver: Solver, stopped: str | None, spent: bool) -> str:
    """``stopped`` is why the run was ended from outside; ``spent``, that its sweeps ran out."""
    gaps = np.delete(solution.gap, solution.unvisited)
    if gaps.max() <= solution.tol:
        return (
            f"Not converged: nothing is known about {len(solution.unvisited)} unvisited state(s). "
            "All others met tol. Collect data there, or leave them out of the observation space."
        )
    state = int(np.flatnonzero(solution.gap == gaps.max())[0])
    if stopped is not None:
        remedy = f"The solve ended early: {stopped}. Go on with start=solution."
    elif solution.estimated:
        remedy = (
            "This estimate includes the regression error: collect more transitions, or raise tol."
        )
    elif solver._remedy is not None:
        remedy = solver._remedy
    elif solution.regression_error is not None:
        remedy = (
            f"The network's error is {solution.regression_error.max():.2g}: use mg.ExactQ(), or "
            "give NeuralQ a higher rank or more steps; or raise tol."
        )
    elif spent:
        remedy = f"The budget of {solver.steps} steps ran out: raise steps, tol or the temperature."
    else:
        remedy = "Use more particles, as in mg.AG(particles=8192), or raise tol or the temperature."
    return (
        f"Not converged: the gap is {gaps.max():.3g} in state {state}, above tol = "
        f"{solution.tol:.3g}. {remedy}"
    )
