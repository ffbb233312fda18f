"""Value iteration: the two-step scheme of Kim et al., section 5.2.

Step 1 solves each state's stage game, and step 2 updates V. Our changes: the stage games are only
improved in a sweep, from where they stood; step 2 solves the linear system of the current
policies, which is Newton's method on Shapley's equation; and a game in which play cannot come
back to a state is solved by one backward pass.
"""

import functools
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Generator, Tensor

from mfl_games._arrays import Array, Flags
from mfl_games._clock import is_past
from mfl_games._games.markov_chain import ENDLESS, endless_error
from mfl_games._games.newton import Newton
from mfl_games._judging.policy_iteration import responses
from mfl_games._learning.backup import Backup, Uncertainty
from mfl_games._payoffs.best_response.search import COARSE
from mfl_games._randomness import make_generator
from mfl_games._solve.iteration import Bounds, Iteration
from mfl_games._solve.markov.bounds import (
    AllStageBounds,
    beyond_noise,
    game_bounds,
    markov_gap,
)
from mfl_games._solve.markov.gathering import gathered, shifted
from mfl_games._solve.markov.policies import as_policies
from mfl_games._solve.markov.shard import ImprovedBatch, Shard, SweepRequest
from mfl_games._solve.markov.survey import Survey
from mfl_games._solvers.stage_solver import SEAT_SHARE, Goal, Iterate, StageSolver
from mfl_games._workers import StatefulWorkers, Workers

_RESIDUAL_SHARE = (1 - 2 * SEAT_SHARE) / 2  # of a stage's tol, each way
_AT_REST = 0.02  # of a stage's tol: a residual that is not worth another sweep
_STALL = 15  # sweeps without progress that call for a measurement
_SLOW = 0.9  # the share of the gap that they must get under, to count as progress
_STILL_VALID = 0.05  # of a stage's tol: a change of payoff that is added to the regret, unmeasured
_UNFINISHED = 2  # times tol: the least gap that a measurement which was cut short reports
_TIGHTER = 0.7  # the margin on a stage's tol, when the sum over play has missed the game's


def _stalled(gaps: list[float]) -> bool:
    """The latest sweeps have not bettered those before them."""
    return len(gaps) > _STALL and min(gaps[-_STALL:]) > _SLOW * min(gaps[:-_STALL])


class ValueIteration(Iteration):
    def __init__(
        self, backup: Backup, survey: Survey, solver: StageSolver, goal: Goal, tol: float, seed: int
    ) -> None:
        self.backup, self.stages, self.survey = backup, backup.stages, survey
        self.solver, self.goal, self.tol = solver, goal, tol
        self.seeds, stages = np.random.default_rng(seed), self.stages
        self.newton = Newton(
            stages.spread, not stages.live.all(), stages.undiscounted, not backup.estimated
        )
        self.values, self.due = survey.values.copy(), self.stages.live.copy()
        self.chain = self.stages.chain(survey.chain.probabilities.copy())
        # TV = income + chain.ahead(V), to first order.
        self.income = self.values - self.chain.ahead(self.values)
        self.gaps = np.where(self.stages.live, np.inf, 0.0)
        self.seen = self.values[self.stages.successors]  # the values that each state was solved for
        self.sweeps, self._estimate = 0, np.inf
        self.stale = self.stages.live.copy()  # not measured since they were last improved
        self.has_interim = solver.has_interim
        self.attempts, self.estimates = solver.attempts, list[float]()  # since measuring or cooling

    def begin(
        self, workers: Workers, device: torch.device, values: Array | None, saved: Iterate | None
    ) -> None:
        """Start from the priors, or from the values and particles of an earlier solution."""
        live, shards, self.device = self.stages.live, workers.count, device
        if values is not None:
            known = np.flatnonzero(live[: len(values)] & np.isfinite(values))
            self.values[known] = values[known]
        batches: list[Tensor | Iterate] = []
        for level in self.survey.levels or [np.flatnonzero(live)]:
            count = shards * -(-len(level) // (shards * self.solver.batch))
            for states in torch.from_numpy(level).to(device).tensor_split(min(len(level), count)):
                batches.append(states if saved is None else saved.select(states))
        places = range(min(shards, len(batches)))
        self.shards = StatefulWorkers(
            [Shard(self.stages, self.solver, batches[i::shards]) for i in places], workers
        )

    def _request(self, goal: Goal, deadline: float) -> SweepRequest:
        return SweepRequest(self.values, goal, int(self.seeds.integers(2**62)), deadline)

    def _generator(self) -> Generator:
        return make_generator(int(self.seeds.integers(2**62)), device=self.device)

    def iterates(self, among: Flags | None = None) -> list[Iterate]:
        """The latest; with ``among``, the batches that meet it."""
        fetched = [iterate for part in self.shards.call("fetch", False) for iterate in part]
        return [it for it in fetched if among is None or among[it.states.cpu().numpy()].any()]

    def method(self) -> str:
        """What produced those iterates. If that differs between states, each with its count."""
        counts = sum(self.shards.call("methods", self.goal), Counter[str]()).most_common()
        if len(counts) > 1:
            return "; ".join(f"{name} ({count:,} of the states)" for name, count in counts)
        return counts[0][0] if counts else "none: no state was begun"

    def ineffective(self) -> set[str]:
        """Warnings of settings that changed nothing in any shard."""
        return set.intersection(*map(set, self.shards.call("ineffective")))

    def sweep(self, deadline: float, budget: int) -> Iterator[float]:
        """``budget`` is the most sweeps that one level of a backward pass may take.

        It yields its idea of the gap between the parts of a solver's sweep, and between the
        sweeps of a pass that has only one level, as a one-shot game's has.
        """
        self.sweeps += 1
        # Sweep j stands for step 2^(j - 1) of a schedule, unless the solver takes all steps in it.
        step = 2 ** min(self.sweeps - 1, 60) if self.solver.sweeps is None else None
        goal = (
            self.goal if step is None else replace(self.goal, temperature=self.goal.at_step(step))
        )
        if self.survey.levels is not None and goal == self.goal:
            yield from self._backward_pass(deadline, budget)
        else:
            yield from self._improve(self.due.copy(), goal, deadline)
        self._update_values()
        if goal != self.goal:
            self.due |= self.stages.live

    def _backward_pass(self, deadline: float, budget: int) -> Iterator[float]:
        levels = self.survey.levels or ()
        for level in levels:
            self._mark_moved(level)
            gaps: list[float] = []
            for repeat in range(budget):
                if self.goal.plain and _stalled(gaps):  # a measurement says how to go on
                    self.due[level] = False
                due = np.zeros_like(self.due)
                due[level] = self.due[level]
                if not due.any() or is_past(deadline):
                    break
                if repeat and len(levels) == 1:
                    yield self._stage_gap() * self.survey.horizon
                yield from self._improve(due, self.goal, deadline)
                gaps.append(self.gaps[level].max())
            self.values[level] += self._residual()[level]

    def _improve(self, due: Flags, goal: Goal, deadline: float) -> Iterator[float]:
        """Step 1."""
        busy = functools.partial(self.iterates, among=due)
        approximation = self.backup.approximation(self.values, busy, goal, self._generator())
        for part in range(self.solver.parts):
            if part and is_past(deadline):
                return
            if part:
                yield self._stage_gap() * self.survey.horizon
            for reports in self.shards.call(
                "improve", self._request(goal, deadline), due, approximation
            ):
                for report in reports:
                    self._take(report)

    def _take(self, report: ImprovedBatch) -> None:
        states = report.states
        self.chain.probabilities[states], self.stale[states] = report.flow, True
        self.seen[states] = self.values[self.stages.successors[states]]
        change = self.values[states] - (report.flow * self.seen[states]).sum(1)
        self.income[states] = report.value + self.stages.discount * change
        self.gaps[states], self.due[states] = report.gap, ~report.settled
        if report.cooling:
            self.estimates = []

    def _stage_gap(self) -> float:
        return float(np.nan_to_num(self.gaps, posinf=self.stages.spread).max())

    def _residual(self) -> Array:
        return (self.income + self.chain.ahead(self.values) - self.values) * self.stages.live

    def _update_values(self) -> None:
        """Step 2."""
        residual, gap = self._residual(), self._stage_gap()
        self._estimate = float(gap + np.ptp(residual)) * self.survey.horizon
        self.estimates.append(self.estimate)
        noticeable = max(self.goal.tol, 2 * gap)
        self.values = self.values + self.newton.step(residual, self.chain, noticeable)
        self._mark_moved(np.flatnonzero(self.stages.live))

    def _mark_moved(self, states: np.ndarray) -> None:
        # A small change of the values moves a regularized policy's regret at second order.
        tol, ahead = self.goal.tol, self.values[self.stages.successors[states]]
        slack = np.clip(np.sqrt(tol * min(self.goal.temperature)) / 5, tol / 8, 3 * tol)
        if self.goal.plain:  # where the solver has come to rest far above tol, so may the values
            slack = np.maximum(slack, self.gaps[states] / 8)
        change = ahead - self.seen[states]
        reached = self.survey.chain.probabilities[states] + self.chain.probabilities[states] > 0
        moved = change.max(1, where=reached, initial=-np.inf) - change.min(
            1, where=reached, initial=np.inf
        )
        self.due[states] |= self.stages.discount * moved > slack

    @property
    def estimate(self) -> float:
        return self._estimate

    @property
    def at_rest(self) -> bool:
        """Sweeps have nothing left to do until a measurement says otherwise."""
        return not self.due.any() and np.abs(self._residual()).max() < _AT_REST * self.goal.tol

    @property
    def should_measure(self) -> bool:
        return self.at_rest or _stalled(self.estimates)

    def budget(self, steps: int) -> int:
        return self.solver.sweeps or steps

    def interim(self, deadline: float) -> Bounds:
        """A quick bound. The next ``measure`` keeps it for the states that it has no time for."""
        return self._measured(self._request(self.goal, deadline), interim=True)

    def measure(self, deadline: float) -> Bounds:
        """Judge the iterates as they stand."""
        self.estimates = []
        return self._measured(self._request(self.goal, deadline), interim=False)

    def _measured(self, request: SweepRequest, interim: bool) -> Bounds:
        earlier, stale = self._still_valid()
        parts = self.shards.call("measure", request, stale, interim)
        reports = [report for part in parts for report in part]
        self.in_time = all(report.in_time for report in reports)
        self.measured = measured = gathered(reports, self.stages, self.values, earlier)
        self.measured_at, self.stale = self.values.copy(), self.stages.live & (not self.in_time)
        unknown = self.backup.uncertainty_of(
            self.values, self.iterates, self.goal, self._generator()
        )
        if unknown is None:
            bounds = game_bounds(self.values, measured, self.chain)
            self.own_gap = bounds.gap
        else:
            bounds = self._with_uncertainty(measured, unknown)
        if not self.in_time:  # an unfinished measurement never passes, however short the game
            least = _UNFINISHED * self.tol * self.stages.live
            bounds = replace(bounds, gap=np.maximum(bounds.gap, least))
        return self._at_discount_1(bounds) if self.stages.undiscounted else bounds

    def _at_discount_1(self, bounds: Bounds) -> Bounds:
        """Where play can return, a deviator may outlast the discount that stands in for 1."""
        error = bounds.error + (1 - self.stages.discount) * self.chain.total(np.abs(self.values))
        if self.survey.levels is not None or not (self.goal.plain and self.in_time):
            return replace(bounds, error=error)
        pair = as_policies(self.iterates(), self.stages, self.backup.states, plain=True)[0]
        lower, upper = responses(self.stages, pair, COARSE)
        farther = np.maximum(upper - bounds.value, bounds.value - lower)
        error = np.where(farther > error, farther + error, error)
        return replace(bounds, error=error, gap=np.maximum(bounds.gap, upper - lower))

    def _with_uncertainty(self, measured: AllStageBounds, unknown: Uncertainty) -> Bounds:
        self.own_gap = markov_gap(measured, self.chain)
        noisy = replace(measured, regret=measured.regret + unknown.regret)
        whole = replace(noisy, regret=noisy.regret + unknown.uncovered)
        bounds = game_bounds(
            self.values, replace(whole, noise=whole.noise + unknown.noise), self.chain
        )
        uncertainty = np.maximum(markov_gap(noisy, self.chain) - self.own_gap, 0)
        return replace(bounds, gap=markov_gap(whole, self.chain), uncertainty=uncertainty)

    def _still_valid(self) -> tuple[AllStageBounds | None, Flags]:
        """The last measurement, carried over to today's values, and the states to measure anew."""
        live = self.stages.live
        # Without a discount, a deviator could gather the least added regret for ever.
        if 2 * self.stale.sum() <= live.sum() and not self.stages.undiscounted:
            earlier = shifted(self.measured, self.values - self.measured_at, self.chain, live)
            added = (earlier.regret - self.measured.regret).sum(1)
            short = earlier.regret.max(1) > SEAT_SHARE * self.goal.tol
            stale = self.stale | (short & (added > _STILL_VALID * self.goal.tol))
            if stale.any() and 2 * stale.sum() <= live.sum():
                return earlier, stale
        return None, live

    def keep(self) -> None:
        """Here and not in the workers: one that is lost cannot repeat its work past a deadline."""
        measured = [iterate for part in self.shards.call("fetch", True) for iterate in part]
        self.best = measured, self.method()

    def close(self) -> None:
        self.shards.close()

    def go_on(self) -> bool:
        short = self._short()
        if self.backup.estimated and self.own_gap.max() <= self.tol / 2:
            return False  # the rest of the gap is the data's
        if not short.any() and self.own_gap.max() > self.tol:  # play lasts longer than was thought
            tighter = _TIGHTER * max(0.1, self.tol / self.own_gap.max())
            tol, regret = tighter * self.goal.tol, self.measured.regret.max()
            if self.stages.undiscounted and regret > 0:  # there it can last any time
                tol = min(tol, regret)
            self.goal = replace(self.goal, tol=tol)
            short = self._short()
        for part in self.shards.call("go_on", short):
            for states in part:
                self.due[states] = True
        if short.any() and self.backup.refine():
            self.due |= short
        return not self.at_rest

    def _short(self) -> Flags:
        measured, tol = self.measured, self.goal.tol
        off = np.abs(beyond_noise(measured.residual, measured.noise)) > _RESIDUAL_SHARE * tol
        short: Flags = measured.regret.max(1) > SEAT_SHARE * tol
        return short | off if self.stages.discount else short

    def endless_state(self) -> int | None:
        """One from which the policies never end the game. Raises if rewards go on there."""
        if not self.stages.undiscounted or (durations := self.chain.durations()).max() < ENDLESS:
            return None
        paid = self.chain.total(np.abs(self.income) * self.stages.live) / self.stages.spread
        if paid.max() > ENDLESS:
            raise endless_error(int(paid.argmax()), not self.backup.estimated)
        return int(durations.argmax())
