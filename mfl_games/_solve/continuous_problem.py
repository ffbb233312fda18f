"""A problem with continuous states, as ``Run`` takes it. The clock is read only here."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Generator

from mfl_games._clock import finished_by, is_past
from mfl_games._control.candidate import Candidate
from mfl_games._control.continuous_solve import ContinuousSolve, Measured
from mfl_games._control.data.data_sources import DataSource
from mfl_games._control.equilibria import Equilibria
from mfl_games._control.grid.grid_iteration import suits_a_grid
from mfl_games._control.judge import Findings
from mfl_games._control.model_source import FormulaSource, Source
from mfl_games._control.q_function import QFunction
from mfl_games._control.state_policy import StateFormat
from mfl_games._control.trainings import GRID, Settings
from mfl_games._errors import CoverageWarning, NumericalError
from mfl_games._games.discrete import option_count
from mfl_games._games.model import reward_range
from mfl_games._games.potential import Potential
from mfl_games._learning.backup import ExactQ
from mfl_games._learning.logs.return_range import NO_REWARD, too_little
from mfl_games._learning.regression.neural_q import NeuralQ
from mfl_games._randomness import make_generator
from mfl_games._solve.deferred import Deferred
from mfl_games._solve.iteration import Bounds, Iteration
from mfl_games._solve.problem import Problem, Request
from mfl_games._solve.solution import (
    MORE_ROWS,
    NETWORK_ALONE,
    SOLVED_AGAIN,
    ContinuousSolution,
    Solution,
)
from mfl_games._solvers.averaging import AveragingRule
from mfl_games._solvers.choices import ABR, AG, EXPONENT, Auto
from mfl_games._solvers.stage_solver import Goal, Shape

_UPDATES = 4  # of NeuralQ's steps make one of the learner's, which updates V about so often
_STEPS = 3750, 2750  # of the learner by default, at most: with formulas, and without
_MOST_PARTICLES = 128  # of a network; a step costs their square
_MOST_PAIRS = _MOST_PARTICLES**2  # of finite actions, which are all proposed
_PARTS = {
    "attack": "what attackers gained",
    "chance": "the luck of the episodes",
    "shortfall": "what attackers fell short of the policies",
    "value": "the error of V",
    "data": "the noise in the log",
    "coverage": "states and actions that the log never tried",
}


class _ContinuousIteration(Iteration):
    attempts = 100  # the training says itself when it is over
    should_measure, estimate, tol = False, math.inf, math.inf

    def __init__(self, solve: ContinuousSolve, goal: Goal) -> None:
        self.solve, self.goal, self.steps, self.tol = solve, goal, solve.steps(), solve.tol
        self.best: Measured | None = None

    def sweep(self, deadline: float, budget: int) -> Iterator[float]:
        for worth_measuring in self.steps:
            self.should_measure, self.estimate = bool(worth_measuring), self.solve.training.estimate
            if worth_measuring is not None or is_past(deadline):
                break
        yield from ()

    def measure(self, deadline: float) -> Bounds:
        candidate = self.solve.training.candidate()
        measured = finished_by(self.solve.measurement(candidate), deadline)
        self.latest, self.in_time = (
            measured or self.solve.unmeasured(candidate, True),
            bool(measured),
        )
        found, self.tol = self.latest.findings, self.solve.tol
        return Bounds(found.value, found.error, np.full(len(found.value), found.gap))

    def keep(self) -> None:
        self.best = self.latest

    def go_on(self) -> bool:
        return not self.solve.finished


class ContinuousProblem(Problem):
    fewest_particles = 2  # of a network: one that seeks best responses, and one that does not
    learning_share = 0.15  # the model goes on learning while the policies train

    def __init__(self, source: Source) -> None:
        self.source, self.shape, self.fingerprint = source, Shape(source.priors), source.fingerprint

    def unheeded(self, request: Request) -> list[str]:
        self._refuse_what_has_no_meaning(request)
        solver: Any = request.plan.solver
        usual, plain = type(solver)(), request.plan.stage(1.0, 1.0)[0].plain
        changed = {name for name, given in vars(solver).items() if given != getattr(usual, name)}
        given = {
            "particles has no effect on finite actions": solver.particles and self.shape.finite,
            "Nothing is ever redrawn, so redraw has no effect": "redraw" in changed,
            "Particles move once a step, so moves has no effect": "moves" in changed,
            "exponent and speed have no effect at temperature 0": plain
            and changed & {"exponent", "speed"},
            "NeuralQ's rank has no effect": getattr(request.q, "rank", None),
            "n_jobs has no effect": request.workers.count > 1,
            "A game that suits a grid runs on the CPU, so device has no effect": (
                self._generator(request).device != request.generator.device
            ),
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
        if (getattr(request.plan.solver, "particles", 0) or 0) > _MOST_PARTICLES:
            raise ValueError(
                f"With continuous states, particles is at most {_MOST_PARTICLES}. Use fewer."
            )
        if any(isinstance(prior, Potential) for prior in self.shape.priors):
            raise ValueError(
                "Policies over continuous states cannot hold a Potential. Use a Gaussian."
            )
        if math.prod(option_count(prior) or 1 for prior in self.shape.priors) > _MOST_PAIRS:
            raise ValueError(
                f"With continuous states, the finite actions may form {_MOST_PAIRS:,} pairs at "
                "most. If they stand for numbers, use a Box."
            )

    def _generator(self, request: Request) -> Generator:
        """Grids run on the CPU, and a game that suits one is also attacked on one."""
        source = self.source
        if isinstance(source, FormulaSource) and suits_a_grid(source.model):
            return make_generator(request.generator.initial_seed())
        return request.generator

    def iteration(self, request: Request, latest: Solution | None) -> _ContinuousIteration:
        solver: Any = request.plan.solver
        source, tol = self.source, request.plan.tol
        finished_by(source.prepare(request.generator), request.deadline)
        spread = reward_range(*source.model.extremes)
        goal = replace(request.plan.stage(spread, spread)[0], schedule=None)
        network = request.q if isinstance(request.q, NeuralQ) else NeuralQ()
        steps = math.ceil(network.steps / _UPDATES) if network.steps else _STEPS[bool(source.rows)]
        rule = AveragingRule(exponent=getattr(solver, "exponent", EXPONENT))
        rule = AveragingRule(anchored=True, speed=solver.speed) if isinstance(solver, ABR) else rule
        settings = Settings(
            goal.temperature, rule, steps, network.width, solver.particles, bool(tol)
        )
        named = request.q is not None or not isinstance(solver, Auto) or bool(solver.particles)
        start = None
        if isinstance(request.earlier, ContinuousSolution):
            both = request.earlier.equilibria
            start = Candidate(both.proposers, QFunction(source.model, both.value), "")
        solve = ContinuousSolve(source, settings, tol, named, start, self._generator(request))
        return _ContinuousIteration(solve, goal)

    def result(
        self, request: Request, iteration: _ContinuousIteration, bounds: Bounds | None
    ) -> dict[str, Any]:
        source, solve, best = self.source, iteration.solve, iteration.best
        if bounds is None or best is None:
            best = solve.unmeasured(solve.training.candidate(), crude=False)
        candidate, found, count = best.candidate.on_cpu(), best.findings, len(best.findings.states)
        x, y = (prior.finite for prior in source.priors)
        states = StateFormat(self.fingerprint["states"]["dim"], source.reads_state)
        both = Equilibria(candidate.proposers, candidate.q.value, states, (x, y), candidate.stage)
        network = request.q or NeuralQ(steps=max(1, _UPDATES * candidate.steps))
        settings = {
            "scale": iteration.goal.spread * source.model.horizon,
            "q": "values on a grid" if candidate.method == GRID else repr(network),
            "evidence": source.evidence,
        } | _figures(found, candidate.method)
        if candidate.stage is not None:
            alone = best.alone or solve.unmeasured(candidate, crude=True).findings
            again = _figures(found, f"{candidate.method}, solved again when acting")
            settings |= again | {SOLVED_AGAIN: again | _gaps(found)}
            settings[NETWORK_ALONE] = _figures(alone, candidate.method) | _gaps(alone)
        fitted: dict[str, Any] = {"regression_error": None}
        if isinstance(source, DataSource):
            error, parts = source.misses(best.candidate).square().mean().sqrt(), dict(found.parts)
            fitted["regression_error"] = np.full(count, float(error))
            fitted["uncertainty"] = np.full(count, parts.get("data", 0) + parts.get("chance", 0))
        return fitted | {
            "value": found.value,
            "error": found.error,
            "gap": np.full(count, found.gap),
            "minimizer": both.policy(0),
            "maximizer": both.policy(1),
            "tol": iteration.tol,
            "estimated": True,
            "unvisited": (),
            "settings": settings,
            "log_mass": np.zeros(0),
            "deferred": Deferred(count, np.full(count, found.exploitability)),
            "rows_to_halve": MORE_ROWS * source.rows,
            "states": found.states,
            "equilibria": both,
        }

    def cautions(self, solution: Solution, iteration: Any, finished: bool) -> list[Warning]:
        if finished and np.isinf(solution.gap).all() and not iteration.best.findings.parts:
            raise NumericalError(
                "The values diverge: along play the state runs away, or the game never ends, and "
                "the rewards outgrow the discount. Bound the state, or lower the discount."
            )
        return [CoverageWarning(NO_REWARD)] * (
            bool(self.source.rows) and not any(self.source.model.extremes)
        )

    def remedy(self, solution: Solution, iteration: Any, steps: int | None) -> str:
        if not (parts := dict(iteration.best.findings.parts) if iteration.best else {}):
            return ""
        if "failed" in parts:
            return (
                "Under attack the values diverge, or the game never ends. Bound the state, or "
                "lower the discount."
            )
        split = ", ".join(f"{size:.2g} is {_PARTS[name]}" for name, size in parts.items() if size)
        largest, settings = max(parts, key=parts.__getitem__), iteration.solve.settings
        remedy = f"Train longer: q=mg.NeuralQ(steps={2 * _UPDATES * settings.steps}"
        remedy += f", width={2 * settings.width})." if largest == "value" else ")."
        if self.source.rows:
            more = too_little(solution.gap.max(), self.source.returns_seen)
            more = (
                more
                or f"{MORE_ROWS * self.source.rows:,} more transitions would halve their noise."
            )
            remedy = more if largest in ("chance", "data") else f"{remedy} {more}"
        if largest == "coverage":
            remedy = "Log actions from all over both priors, in all states that play reaches."
        if not all(prior.bounded for prior in self.shape.priors):
            remedy += " If play goes far into a Gaussian's tail, widen it or use a Box."
        return f"Of the gap, {split}. {remedy} Or raise tol."


def _figures(found: Findings, method: str) -> dict[str, Any]:
    return {"method": method, "played": list(found.played)}


def _gaps(found: Findings) -> dict[str, float]:
    return {"gap": found.gap, "exploitability": found.exploitability}
