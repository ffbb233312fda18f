"""What to tell a user whose solve did not converge."""

import numpy as np

from mfl_games._games.game import SEATS
from mfl_games._games.priors import Prior
from mfl_games._learning.logs.return_range import too_little
from mfl_games._solve.markov.value_iteration import ValueIteration
from mfl_games._solve.solution import Solution

_FAR = 30  # standard deviations of a prior


def _runaway(solution: Solution, priors: tuple[Prior, Prior]) -> str | None:
    """The seat, if any, whose actions have left its prior far behind."""
    for seat, prior in zip(SEATS, priors, strict=True):
        policy, (low, high) = getattr(solution, seat), prior.bounds(_FAR)
        outside = ((policy.actions < low) | (policy.actions > high)).any(-1)
        if not prior.bounded and (policy.weights * outside).sum(1).max() > 0.5:
            return seat
    return None


def remedy(solution: Solution, iteration: ValueIteration, steps: int | None) -> str:
    """``steps`` is the budget, if it ran out."""
    gap = np.delete(solution.gap, solution.unvisited).max()
    if cause := too_little(gap, iteration.backup.returns_seen):
        return cause
    if solution.estimated:
        return "This estimate includes the regression error: collect more transitions, " + (
            "in the unvisited states too." if solution.unvisited else "or raise tol."
        )
    if seat := _runaway(solution, iteration.stages.priors):
        return (
            f"The {seat}'s actions ran over {_FAR} standard deviations from its prior, so the "
            "payoff may outgrow the KL term and the value be infinite. Bound the actions with "
            "mg.Box, or raise the temperature."
        )
    if solution.regression_error is not None:
        return (
            f"The network's error is {solution.regression_error.max():.2g}: use mg.ExactQ(), or "
            "give NeuralQ a higher rank or more steps; or raise tol."
        )
    if iteration.stages.undiscounted and iteration.survey.levels is None and iteration.goal.plain:
        return (
            "Play can go on for ever, and at discount 1 such a game may have no best policy. Use a "
            "lower one, such as discount=0.97."
        )
    if iteration.solver.remedy is not None and (steps is None or iteration.solver.sweeps):
        return iteration.solver.remedy
    if steps is not None:
        return f"The budget of {steps} steps ran out: raise steps=, tol or the temperature."
    return "Give the solver more particles, such as 8,192, or raise tol or the temperature."
