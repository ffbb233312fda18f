"""A problem with finitely many states: from its backup to value iteration, and on to a result."""

import abc
import functools
import warnings
from typing import Any

import numpy as np

from mfl_games._arrays import Array
from mfl_games._errors import CoverageWarning
from mfl_games._judging.policy_iteration import Policies, exploitability
from mfl_games._learning.backup import Backup
from mfl_games._learning.logs.return_range import capped
from mfl_games._payoffs.stage_games import StageGames
from mfl_games._solve.deferred import Deferred
from mfl_games._solve.iteration import Bounds
from mfl_games._solve.markov import advice
from mfl_games._solve.markov.policies import as_iterate, as_policies
from mfl_games._solve.markov.survey import survey
from mfl_games._solve.markov.value_iteration import ValueIteration
from mfl_games._solve.problem import Problem, Request
from mfl_games._solve.solution import MORE_ROWS, Solution


class MarkovProblem(Problem):
    learning_share = 0.6

    @abc.abstractmethod
    def backup(self, request: Request, latest: Policies | None) -> Backup:
        """The stage games of the next round. ``latest`` are the policies of the one before."""

    def exploitability(self, stages: StageGames, pair: Policies) -> Array:
        """In the plain game, ``[states]``."""
        return exploitability(stages, pair)[: self.shape.states]

    def unheeded(self, request: Request) -> list[str]:
        idle = request.workers.count > 1 and self.shape.states == 1 and self.rounds == 1
        text = "n_jobs has no effect: workers share the states, and there is only one."
        goal = request.plan.stage(1.0, 1.0)[0]
        return request.plan.solver.unheeded(self.shape, goal) + [text] * idle

    def iteration(self, request: Request, latest: Solution | None) -> ValueIteration:
        policies = None if latest is None else (latest.minimizer, latest.maximizer)
        backup = self.backup(request, policies)
        looked = survey(backup.stages, backup.initial_values(), request.generator)
        plan, stages, device = request.plan, backup.stages, request.generator.device
        goal, played = plan.stage(stages.spread, 1.0)[0], stages.played_range
        tol = plan.tolerance(goal, played, looked, stages.payoff(looked.values).jumps)
        goal, solver = plan.stage(played if goal.plain else stages.spread, tol / looked.horizon)
        backup.stages = stages.at_accuracy(0.0 if solver.exact else goal.accuracy)
        iteration = ValueIteration(backup, looked, solver, goal, tol, request.seed)
        earlier = request.earlier
        saved = None if earlier is None else as_iterate(earlier, device)
        usable = backup.stages.discount or (saved and solver.resumes(saved))
        if earlier and not usable and not request.resumed:
            warnings.warn(
                "start has no effect: this solver cannot go on from those policies, and a "
                "one-shot game has no use for their values.",
                stacklevel=5,
            )
        iteration.begin(request.workers, device, None if earlier is None else earlier.value, saved)
        return iteration

    def result(
        self, request: Request, iteration: ValueIteration, bounds: Bounds | None
    ) -> dict[str, Any]:
        backup, stages, states = iteration.backup, iteration.stages, iteration.backup.states
        iterates, method = iteration.best if bounds else (iteration.iterates(), iteration.method())
        pair, log_mass = as_policies(iterates, stages, states, iteration.goal.plain)
        measure = None if bounds is None else functools.partial(self.exploitability, stages, pair)
        horizon = iteration.survey.horizon if stages.undiscounted else 1 / (1 - stages.discount)
        unknown = np.where(stages.live, np.inf, 0.0)
        bounds = bounds or Bounds(iteration.values, unknown, unknown)
        uncertainty = None if bounds.uncertainty is None else bounds.uncertainty[:states]
        # No sweep can lower the uncertainty, so by default it is not held against them.
        usual = iteration.tol + (0.0 if uncertainty is None else float(uncertainty.max()))
        unvisited = np.isin(np.arange(states), backup.unvisited)
        regression = backup.regression_error
        settings = {"q": backup.q, "scale": stages.spread * horizon, "method": method}
        if cooled := [iterate.temperature for iterate in iterates if iterate.temperature]:
            settings["temperature"] = min(cooled)
        return {
            "value": np.where(unvisited, np.nan, bounds.value[:states]),
            "error": np.where(unvisited, np.inf, bounds.error[:states]),
            "gap": np.where(unvisited, np.inf, bounds.gap[:states]),
            "minimizer": pair[0],
            "maximizer": pair[1],
            "tol": request.plan.tol or capped(usual, backup.returns_seen),
            "regression_error": None if regression is None else regression[:states],
            "estimated": backup.estimated,
            "unvisited": backup.unvisited,
            "settings": settings,
            "log_mass": log_mass,
            "deferred": Deferred(states, measure),
            "uncertainty": uncertainty,
            "rows_to_halve": MORE_ROWS * backup.transitions,
        }

    def cautions(
        self, solution: Solution, iteration: ValueIteration, finished: bool
    ) -> list[Warning]:
        messages: list[Warning] = [*map(UserWarning, iteration.ineffective())] if finished else []
        messages += map(CoverageWarning, iteration.backup.coverage())
        if finished and (state := iteration.endless_state()) is not None:
            messages.append(
                UserWarning(
                    f"From state {state} the policies may play for ever. Nothing more is paid "
                    "then, so the value counts that as 0. If a draw is worth something else, or "
                    "the game is over there, give it a terminal state."
                )
            )
        return messages

    def remedy(self, solution: Solution, iteration: ValueIteration, steps: int | None) -> str:
        return advice.remedy(solution, iteration, steps)
