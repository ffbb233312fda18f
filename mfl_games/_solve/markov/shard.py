"""The iterates of some of the states. They stay in one process, and only figures leave it."""

import contextlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Generator, Tensor

from mfl_games._arrays import Array, Flags, Indices
from mfl_games._clock import check_time, until
from mfl_games._payoffs.payoff import Payoff
from mfl_games._payoffs.stage_games import StageGames
from mfl_games._randomness import make_generator
from mfl_games._solve.markov.deviations import Deviations, deviations
from mfl_games._solvers.particles.direct_bounds import FEW, by_range
from mfl_games._solvers.stage_solver import Goal, Iterate, StageBounds, StageSolver

_ENTRIES = 2**25  # in one batch's payoff matrices, should they have to be dense
_PAIRS = 512  # joint actions that give a flow; it only steers the update of V


@dataclass(frozen=True)
class SweepRequest:
    values: Array
    goal: Goal
    seed: int
    deadline: float


@dataclass(frozen=True)
class ImprovedBatch:
    states: Indices
    value: Array
    gap: Array
    settled: Flags
    flow: Array  # [states, k], the probabilities of the successors
    cooling: bool


@dataclass(frozen=True)
class MeasuredBatch:
    states: Indices
    value: Array
    regret: Array
    noise: Array
    deviations: tuple[Deviations, Deviations]
    in_time: bool = False  # or the figures are only interim or crude ones


@dataclass
class Shard:
    stages: StageGames
    solver: StageSolver
    waiting: list[Tensor | Iterate]  # batches that have not begun: states, or saved particles
    iterates: list[Iterate] = field(default_factory=list)
    # Each with the successor that its measurement named.
    measured: list[tuple[Iterate, Iterate | None]] = field(default_factory=list)
    interim: list[tuple[MeasuredBatch, Iterate | None]] = field(default_factory=list)

    def improve(
        self, request: SweepRequest, due: Flags, approximation: Payoff | None
    ) -> list[ImprovedBatch]:
        """One sweep of the states that are ``due``, or of as many as there is time for."""
        payoff, reports = approximation or self.stages.payoff(request.values), []
        self.begin(request, due)
        with _working(request.deadline):
            for whole in [iterate for iterate in self.iterates if due[_index(iterate)].any()]:
                chosen = due[_index(whole)]
                most = 2 * chosen.sum() > len(chosen)
                chosen |= most  # a split costs more than a few idle states
                parts = []
                for part in self._fitting(_part(whole, chosen)):
                    generator = _generator(request, part.states)
                    parts.append(self.solver.improve(payoff, part, request.goal, generator))
                    cooling = self.solver.cooling(part, parts[-1])
                    reports.append(self._report(parts[-1], cooling, generator))
                others = [iterate for iterate in self.iterates if iterate is not whole]
                self.iterates = [*others, *parts, *_part(whole, ~chosen)]
        return reports

    def begin(self, request: SweepRequest, due: Flags) -> None:
        payoff, goal = self.stages.payoff(request.values), request.goal
        with _working(request.deadline):
            for batch in [batch for batch in self.waiting if due[_index(batch)].any()]:
                if isinstance(batch, Tensor):
                    begun = [self.solver.start(payoff, batch, goal, _generator(request, batch, 1))]
                else:
                    begun = [
                        self.solver.resume(payoff, part, goal, _generator(request, part.states, 1))
                        for part in self._fitting([batch])
                    ]
                self.iterates += begun
                self.waiting = [other for other in self.waiting if other is not batch]

    def _report(self, iterate: Iterate, cooling: bool, generator: Generator) -> ImprovedBatch:
        states, stages = iterate.states, self.stages
        if iterate.support**2 <= _PAIRS or stages.priors[0].finite or not stages.steerable:
            used = iterate if iterate.size**2 <= _PAIRS else iterate.heaviest(iterate.support)
            flows = stages.flows(states, 0, used.actions[0], used.actions[1], used.weights[:, 1])
            flow = (used.weights[:, :1] @ flows)[:, 0]
        else:
            pairs = iterate.draw_pairs(_PAIRS, generator)
            flow = stages.probabilities(states[:, None], *pairs).double().mean(1)
        parts = iterate.value, iterate.gap, iterate.settled, flow / flow.sum(1, keepdim=True)
        value, gap, settled, shares = (part.cpu().numpy() for part in parts)
        return ImprovedBatch(_index(iterate), value, gap, settled, shares, cooling)

    def measure(self, request: SweepRequest, stale: Flags, interim: bool) -> list[MeasuredBatch]:
        """Measure the states that are ``stale``, and any that have not begun.

        Where time runs out, a batch keeps its ``interim`` bound, or else gets a crude one.
        """
        payoff, goal = self.stages.payoff(request.values), request.goal
        method = self.solver.interim if interim else self.solver.measure
        due = [p for it in self._fitting(self.iterates) for p in _part(it, stale[_index(it)])]
        rest = [p for it in self.iterates for p in _part(it, ~stale[_index(it)])]
        batches, found = [*due, *self._unbegun()], list[tuple[MeasuredBatch, Iterate | None]]()
        for position, iterate in enumerate(batches):
            generator = _generator(request, iterate.states)
            if position < len(due):
                with _working(request.deadline):
                    bounds = method(payoff, iterate, goal, generator)
                    report = self._measured_batch(payoff, iterate, bounds, goal, generator)
                    found.append((replace(report, in_time=not interim), bounds.successor))
            if len(found) == position:  # there was no time for it
                earlier = self.interim[position] if self.interim else None
                found.append(earlier or (self._crude(payoff, iterate, goal, generator), None))
        successors = [successor for _, successor in found]
        self.measured = [*zip(rest, rest, strict=True), *zip(batches, successors, strict=True)]
        self.interim = found if interim else []
        return [report for report, _ in found]

    def _crude(
        self, payoff: Payoff, iterate: Iterate, goal: Goal, generator: Generator
    ) -> MeasuredBatch:
        with _working(np.inf):
            bounds = by_range(payoff, iterate, goal, generator)
            few = iterate.thinned(FEW, generator)
            return self._measured_batch(payoff, few, bounds, goal, generator)

    def _measured_batch(
        self,
        payoff: Payoff,
        iterate: Iterate,
        bounds: StageBounds,
        goal: Goal,
        generator: Generator,
    ) -> MeasuredBatch:
        x, y = (
            deviations(self.stages, payoff, iterate, bounds, goal, seat, generator)
            for seat in (0, 1)
        )
        parts = bounds.value, bounds.regret.clamp(min=0), bounds.noise
        value, regret, noise = (part.cpu().numpy() for part in parts)
        return MeasuredBatch(_index(iterate), value, regret, noise, (x, y))

    def go_on(self, short: Flags) -> list[Indices]:
        """Take the measured batches' successors where they fell ``short``; returns those states."""
        onward, again = [], []
        for iterate, successor in self.measured[: len(self.measured) - len(self.waiting)]:
            chosen = short[_index(iterate)] & (successor is not None)
            onward += _part(iterate, ~chosen) + _part(successor or iterate, chosen)
            again.append(_index(iterate)[chosen])
        self.iterates = onward
        return again

    def methods(self, goal: Goal) -> Counter[str]:
        """How many states each method has solved."""
        counts = Counter[str]()
        for iterate in self.iterates:
            counts[self.solver.method(iterate, goal)] += len(iterate.states)
        return counts

    def ineffective(self) -> list[str]:
        return self.solver.ineffective()

    def fetch(self, measured: bool) -> list[Iterate]:
        if measured:
            return [iterate.bare() for iterate, _ in self.measured]
        return [iterate.bare() for iterate in (*self.iterates, *self._unbegun())]

    def _unbegun(self) -> Iterator[Iterate]:
        for batch in self.waiting:
            yield (
                Iterate.from_priors(self.stages.priors, batch)
                if isinstance(batch, Tensor)
                else batch
            )

    def _fitting(self, iterates: list[Iterate]) -> Iterator[Iterate]:
        dim = max(prior.dim for prior in self.stages.priors)
        for iterate in iterates:
            room = max(1, _ENTRIES // (iterate.size * max(iterate.size, 2 * dim**2)))
            if room >= len(iterate.states):
                yield iterate
            else:
                positions = torch.arange(len(iterate.states), device=iterate.states.device)
                yield from map(iterate.select, positions.split(room))


@contextlib.contextmanager
def _working(deadline: float) -> Iterator[None]:
    with torch.inference_mode(False), torch.no_grad(), until(deadline):
        yield


def _generator(request: SweepRequest, states: Tensor, *path: int) -> Generator:
    check_time()
    return make_generator(request.seed, int(states[0]), *path, device=states.device)


def _index(batch: Tensor | Iterate) -> Indices:
    return (batch if isinstance(batch, Tensor) else batch.states).cpu().numpy()


def _part(iterate: Iterate, mask: Flags) -> list[Iterate]:
    if mask.all():
        return [iterate]
    return [iterate.select(torch.from_numpy(mask).to(iterate.states.device))] if mask.any() else []
