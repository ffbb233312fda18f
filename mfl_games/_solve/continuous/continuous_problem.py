"""A problem with continuous states: from its source to an iteration, and on to a result."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mfl_games._control.networks.actor_critic import Averaging
from mfl_games._control.networks.initialization import PARTICLES
from mfl_games._control.state_policy import StateFormat
from mfl_games._errors import CoverageWarning, NumericalError
from mfl_games._games.model import reward_range
from mfl_games._games.potential import Potential
from mfl_games._learning.backup import ExactQ
from mfl_games._learning.logs.return_range import too_little
from mfl_games._learning.regression.neural_q import STEPS, NeuralQ
from mfl_games._randomness import make_generator
from mfl_games._solve.continuous.continuous_iteration import ContinuousIteration, TrainingPlan
from mfl_games._solve.continuous.equilibria import Equilibria
from mfl_games._solve.continuous.findings import AttackBounds
from mfl_games._solve.continuous.grid_training import GRID
from mfl_games._solve.continuous.network_training import NetworkSettings
from mfl_games._solve.continuous.source import Source
from mfl_games._solve.continuous.training import Candidate
from mfl_games._solve.deferred import Deferred
from mfl_games._solve.iteration import Bounds
from mfl_games._solve.problem import Problem, Request
from mfl_games._solve.solution import MORE_ROWS, ContinuousSolution, Solution
from mfl_games._solvers.choices import ABR, AG, Auto

_FIRST_TOL = 1e-3  # of the scale: what the history shows until play has been measured
_UPDATES = 4  # of NeuralQ's steps make one of the learner's: three of V and one of the policies
_USUAL_DIM = 8  # of a state; by default, more dimensions get more steps
_MOST_EFFORT = 3.0  # times the usual steps, at most
_MOST_PARTICLES = 16  # of a network; a step costs their square


class ContinuousProblem(Problem):
    learning_share = 0.15  # the model goes on learning while the policies train

    def __init__(self, source: Source) -> None:
        self.source, self.shape, self.fingerprint = source, source.shape, source.fingerprint

    def unheeded(self, request: Request) -> list[str]:
        self._refuse_what_has_no_meaning(request)
        solver: Any = request.plan.solver
        finite = self.shape.finite
        given = {
            f"particles is cut to {_MOST_PARTICLES}": solver.particles and not finite,
            "particles has no effect on finite actions": solver.particles and finite,
            "Nothing is ever redrawn, so redraw has no effect": not getattr(solver, "redraw", True),
            "NeuralQ's rank has no effect": getattr(request.q, "rank", None),
            "n_jobs has no effect": request.workers.count > 1,
        }
        return [f"{text} with continuous states." for text in given if given[text]]

    def _refuse_what_has_no_meaning(self, request: Request) -> None:
        if isinstance(request.q, ExactQ):
            raise ValueError("ExactQ needs finitely many states. Use NeuralQ, or leave q out.")
        if not isinstance(request.plan.solver, Auto | AG | ABR) or callable(
            request.plan.temperature
        ):
            raise ValueError(
                "Continuous states take mg.Auto(), mg.AG() or mg.ABR(), and no schedule."
            )
        if getattr(request.plan.solver, "moves", 1) == 0:
            raise ValueError(
                "With continuous states only moves train the policies. Give 1 or more."
            )
        if any(isinstance(prior, Potential) for prior in self.shape.priors):
            raise ValueError(
                "Policies over continuous states cannot hold a Potential. Use a Gaussian."
            )
        if request.generator.device.type != "cpu":
            raise ValueError("Continuous states are solved on the CPU. Leave device out.")

    def iteration(self, request: Request, latest: Solution | None) -> ContinuousIteration:
        solver: Any = request.plan.solver
        effort, budgeted = self._effort(request.q, solver), request.q is not None
        extremes = self.source.prepare(effort.steps, request.generator, request.deadline)
        spread = reward_range(*extremes)
        goal = replace(request.plan.stage(spread, _FIRST_TOL * spread)[0], schedule=None)
        named = budgeted or not isinstance(solver, Auto) or solver.particles is not None
        plan = TrainingPlan(effort, request.plan.tol, named, budgeted, _start(request.earlier))
        return ContinuousIteration(self.source, goal, plan, request.generator)

    def _effort(self, q: ExactQ | NeuralQ | None, solver: Any) -> NetworkSettings:
        network = q if isinstance(q, NeuralQ) else NeuralQ()
        steps = (network.steps or STEPS) / _UPDATES
        if q is None:
            dim = self.fingerprint["states"]["dim"]
            steps *= min(_MOST_EFFORT, self.source.effort * (dim + _USUAL_DIM) / (1.5 * _USUAL_DIM))
        particles = min(solver.particles or PARTICLES, _MOST_PARTICLES)
        dynamics = Averaging()
        if isinstance(solver, AG):
            dynamics = Averaging(solver.exponent, solver.moves)
        elif isinstance(solver, ABR):
            dynamics = Averaging(None, solver.moves, solver.speed or dynamics.speed)
        return NetworkSettings(math.ceil(steps), network.width, particles, dynamics)

    def result(
        self, request: Request, iteration: ContinuousIteration, bounds: Bounds | None
    ) -> dict[str, Any]:
        source, dim = self.source, self.fingerprint["states"]["dim"]
        if bounds is None or iteration.best is None:
            candidate, tol = iteration.training.candidate(), iteration.tol
            states = source.model.starts(make_generator(0), 1)
            value = candidate.value(states).numpy()
            found = AttackBounds(states.numpy(), value, value + math.inf, math.inf, math.nan, 0.0)
        else:
            candidate, found, tol = iteration.best
        x, y = (prior.finite for prior in source.shape.priors)
        equilibria = Equilibria(
            candidate.players, candidate.value, StateFormat(dim, source.reads_state), (x, y)
        )

        def everywhere(figure: float | None) -> Any:
            return None if figure is None else np.full(len(found.states), figure)

        network = request.q or NeuralQ(steps=max(1, _UPDATES * candidate.steps))
        return {
            "value": found.value,
            "error": found.error,
            "gap": everywhere(found.gap),
            "minimizer": equilibria.policy(0),
            "maximizer": equilibria.policy(1),
            "tol": tol,
            "regression_error": everywhere(found.regression_error),
            "estimated": True,
            "unvisited": (),
            "settings": {
                "scale": iteration.goal.spread * (1 / (1 - source.discount)),
                "method": candidate.method,
                "q": "values on a grid" if candidate.method == GRID else repr(network),
                "progress": candidate.progress,
                "evidence": source.evidence,
            },
            "log_mass": np.zeros(0),
            "deferred": Deferred(len(found.states), everywhere(found.exploitability)),
            "uncertainty": everywhere(found.uncertainty),
            "rows_to_halve": MORE_ROWS * source.rows,
            "states": found.states,
            "equilibria": equilibria,
        }

    def cautions(self, solution: Solution, iteration: Any, finished: bool) -> list[Warning]:
        if finished and np.isinf(solution.gap).all():
            raise NumericalError(
                "The values diverge: along play the state runs away, and the rewards grow faster "
                "than the discount shrinks them. Bound the state, or lower the discount."
            )
        return [*map(CoverageWarning, self.source.coverage())]

    def remedy(self, solution: Solution, iteration: Any, steps: int | None) -> str:
        if cause := too_little(solution.gap.max(), self.source.returns_seen):
            return f"{cause} More training may help too: q=mg.NeuralQ(steps=...)."
        remedy = "Pass q=mg.NeuralQ(steps=..., width=...) with more of both, or raise tol."
        if self.source.known is None:
            remedy += " More transitions help too."
        if not all(prior.bounded for prior in self.shape.priors):
            remedy += " If play goes far into a Gaussian's tail, widen it or use a Box."
        return remedy


def _start(earlier: Solution | None) -> Candidate | None:
    if not isinstance(earlier, ContinuousSolution):
        return None
    players = earlier.minimizer.strategy, earlier.maximizer.strategy
    return Candidate(players, earlier.equilibria.value, "", progress=earlier.settings["progress"])
