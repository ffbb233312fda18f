"""The default stage solver: average on the weights, then let the particles follow.

A sweep restricts the payoff to the particles and runs MFL-AG or MFL-ABR on their weights,
cooling until those grow uneven. Langevin moves then bring new particles to where the weight is,
and the next sweep starts from the averaged cost that they were drawn for.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from torch import Generator, Tensor

from mfl_games._games.discrete import option_count
from mfl_games._payoffs.coreset import ROUGH, Surrogate
from mfl_games._payoffs.payoff import Payoff, Table
from mfl_games._solvers import gibbs
from mfl_games._solvers.averaging import AveragingRule
from mfl_games._solvers.particles import cloud as clouds
from mfl_games._solvers.particles.annealing import FEWEST
from mfl_games._solvers.particles.cloud import Sampler, effective_share, fixed_cloud
from mfl_games._solvers.particles.direct_bounds import ni_bounds
from mfl_games._solvers.particles.following import moved, surrogates
from mfl_games._solvers.particles.population import (
    PATIENCE,
    Population,
    from_clouds,
    from_saved,
    idle_for,
    tabulated,
)
from mfl_games._solvers.particles.replication import Replication
from mfl_games._solvers.reweighting import Reweighted, reweighted
from mfl_games._solvers.stage_solver import (
    Goal,
    Iterate,
    Shape,
    StageBounds,
    StageSolver,
)

_PRECISION = 0.003  # the gap left among the particles, as a share of the tolerance
_EVEN = 0.35  # the part of its effective sample size that a cloud must keep to stay in use
# The part that it must keep while cooling. The better a redraw can repair it, the less will do.
_KEPT_LOW_DIM = 0.12  # where a mixture can follow any law
_KEPT_FITTED = 0.25  # where one fits, in more dimensions
_KEPT_CARRIED = 0.45  # where none does
_FIRST_NATS = 0.25  # the spread of the first log weights, which are then nearly even
_ROUGH = 8  # times the accuracy will do for particles that are not the last
_NOISE = 0.7  # nats of sampling noise, both seats together, up to which sweeps are stable
_HEADROOM = 1.15  # the margin with which more particles come
_ROUNDED = 128  # to a multiple of which they are rounded
_NOT_REDRAWN = 4  # times the particles, where they lack the even spread of quasi-random ones
_PER_AXIS = 16  # particles at least, where no mixture fits: the costs that pin down a coreset
_FEW_STATES = 8  # in a batch, above one dimension: the factors of more would leave the cache
_NEAR_NATS = 1  # of gap among the particles, past which a second solution would not start near
_MOST = 2**14  # particles, past which a dense table would take minutes


@dataclass(frozen=True)
class WeightedParticles(StageSolver):
    rule: AveragingRule
    sampler: Sampler
    count: int  # particles, or half as many while cooling
    most: int  # particles if noise calls for more
    freedom: int  # of the wider action space
    growth: ClassVar[int] = 8  # times the first particles, at most

    @classmethod
    def suited(cls, rule: AveragingRule, sampler: Sampler, count: int | None, shape: Shape) -> Self:
        uneven = not sampler.redraw and shape.bilinear and shape.freedom <= clouds.LOW_DIM
        count = count or clouds.PARTICLES[shape.bilinear] * (_NOT_REDRAWN if uneven else 1)
        count = max(count, *(2 * option_count(prior) for prior in shape.priors))
        most = max(count, min(cls.growth * count, _MOST))
        return cls(rule, sampler, count, most, shape.freedom)

    @property
    def batch(self) -> int:
        return super().batch if self.freedom == 1 else _FEW_STATES

    @property
    def has_interim(self) -> bool:
        return self.freedom > clouds.LOW_DIM

    def start(self, payoff: Payoff, states: Tensor, goal: Goal, generator: Generator) -> Iterate:
        count = self.count // 2
        pair = tuple(
            fixed_cloud(payoff, states, seat, count)
            if prior.finite
            else clouds.from_prior(prior, len(states), count, generator)
            for seat, prior in enumerate(payoff.priors)
        )
        averaged_cost = pair[0].log_mass.new_zeros(len(states), 2, count)
        return from_clouds(
            payoff, states, goal, pair, averaged_cost, averaged_cost[:, 0, 0] + torch.inf
        )

    def resumes(self, saved: Iterate) -> bool:
        """The atoms of a plain solution are no sample of a density."""
        return bool(saved.log_mass.flatten(1).any(1).all())

    def resume(self, payoff: Payoff, last: Iterate, goal: Goal, generator: Generator) -> Iterate:
        if not self.resumes(last):
            return self.start(payoff, last.states, goal, generator)
        saved = from_saved(payoff, last, goal, generator)
        if self.sampler.redraw:
            return saved
        table = payoff.table(saved.states, saved.actions, goal.accuracy, generator)
        return moved(self.sampler, payoff, table, saved, goal, saved.size, generator)

    def method(self, iterate: Iterate, goal: Goal) -> str:
        name = f"{self.rule.name}, weighted particles"
        if not self.sampler.redraw and iterate.memory.carried.any():
            name += ", not redrawn"
        if not (self.sampler.moves and any(cloud.moved for cloud in iterate.memory.clouds)):
            name += ", no Langevin moves"
        return name

    def cooling(self, last: Iterate, latest: Iterate) -> bool:
        return bool((latest.memory.ratio < last.memory.ratio).any())

    def ineffective(self) -> list[str]:
        return self.rule.ineffective()

    def improve(self, payoff: Payoff, last: Iterate, goal: Goal, generator: Generator) -> Iterate:
        before: Population = last.memory
        iterate, table, result = self._reweighted(payoff, last, goal, generator)
        if not result.solved.all():  # particles would follow a field that means nothing yet
            return replace(iterate, settled=torch.zeros_like(iterate.settled))
        cold, cooled = result.ratio == 1, result.ratio < before.ratio
        even = (effective_share(iterate.weights) > _EVEN * before.share).all(1)
        # Without a known density, particles need a sweep of their own at the final temperature.
        mixed = ~(before.carried.any(1) & cooled)
        stalled = (before.idle >= PATIENCE).any()
        count = self._count(iterate, goal, before, result)
        # Particles that a measurement handed on are redrawn ones.
        allowed = self.sampler.redraw or before.carried[:, _continuous(payoff)].all()
        if count == iterate.size and allowed and (cold & (stalled | (even & mixed))).all():
            return iterate
        onward = moved(self.sampler, payoff, table, iterate, goal, count, generator)
        idle = torch.where(cooled | even | (count > iterate.size), 0, before.idle + 1)
        return replace(idle_for(onward, idle), value=iterate.value, gap=iterate.gap)

    def _count(self, iterate: Iterate, goal: Goal, before: Population, result: Reweighted) -> int:
        """How many particles the next sweep needs."""
        growth = 2.0 if (before.idle >= PATIENCE).any() else 1.0
        # What new particles lose at an unchanged temperature is sampling noise. Too much of it
        # feeds on itself, since the next particles follow a noisy field.
        noise = (before.share / result.first_share).log().sum(1) / 2 * before.carried.any(1)
        allowed = torch.full_like(noise, _NOISE)
        # The last particles face the measurement, which sees the noise of two solutions.
        final = 1 / (1 / _NOISE + max(goal.temperature) / goal.tol)
        allowed[result.ratio == 1] = final
        allowed[before.ratio == 1] = 3 * final  # this still shows the noise of the last cooling
        excess = (noise / allowed).max().item()
        if excess > 1:
            growth = max(growth, min(2.0, _HEADROOM * excess))
        least, size = self.count if (result.ratio == 1).any() else self.count // 2, iterate.size
        if before.carried.any():
            axes = max(cloud.latent.shape[2] for cloud in before.clouds)
            least = max(least, _PER_AXIS * axes // _ROUNDED * _ROUNDED)
        wanted = size if growth == 1 else _ROUNDED * math.ceil(growth * size / _ROUNDED)
        return max(size, min(self.most, max(least, wanted)))

    def _reweighted(
        self, payoff: Payoff, last: Iterate, goal: Goal, generator: Generator
    ) -> tuple[Iterate, Table, Reweighted]:
        accuracy = goal.accuracy * (_ROUGH if last.size < self.count else 1)
        table, memory = tabulated(payoff, last, accuracy, generator)
        if memory.ratio.isinf().any():
            sizes = gibbs.variance(last.weights, table.costs(last.weights)).sqrt()
            ratios = sizes / _FIRST_NATS / goal.temperatures(last.states)
            memory = replace(memory, ratio=ratios.amax(1).clamp(min=1))
        low = max(prior.freedom for prior in payoff.priors) <= clouds.LOW_DIM
        kept = torch.where(memory.carried, _KEPT_CARRIED, _KEPT_LOW_DIM if low else _KEPT_FITTED)
        least_share = memory.share * kept * (memory.idle < PATIENCE)[:, None]
        last, tol = replace(last, memory=memory), _PRECISION * goal.tol
        iterate, result = reweighted(table, last, goal, self.rule, tol, least_share)
        return iterate, table, result

    def interim(
        self, payoff: Payoff, last: Iterate, goal: Goal, generator: Generator
    ) -> StageBounds:
        """Best responses that go on from the particles at hand, and so share their modes.

        The whole noise is added for that, and ``tol`` for each seat.
        """
        memory: Population = last.memory
        table = tabulated(payoff, last, goal.accuracy, generator)[0]
        rough = _rough_surrogates(payoff, table, last, goal, generator)
        warm = [(cloud, memory.ratio) for cloud in memory.clouds]
        count = max(FEWEST, *(option_count(prior) for prior in payoff.priors))
        bounds = ni_bounds(payoff, table, last, goal, count, generator, rough, warm)
        regret = bounds.regret + bounds.noise[:, None] / 2 + goal.tol
        return replace(bounds, regret=regret, successor=last)

    def measure(
        self, payoff: Payoff, last: Iterate, goal: Goal, generator: Generator
    ) -> StageBounds:
        """By a second solution if ``last`` is near an equilibrium, and else by direct bounds."""
        target = goal.temperatures(last.states)
        table = tabulated(payoff, last, goal.accuracy, generator)[0]
        inside = gibbs.gains(last.weights, last.log_mass, table.costs(last.weights), target)
        if (last.memory.ratio > 1).any() or ((inside / target).sum(1) > _NEAR_NATS).any():
            rough = _rough_surrogates(payoff, table, last, goal, generator)
            bounds = ni_bounds(payoff, table, last, goal, last.size, generator, rough)
            return replace(bounds, successor=last)
        # Under a learned Q, ``last`` is no equilibrium of this payoff, but its particles hold one.
        first = reweighted(table, last, goal, self.rule, _PRECISION * goal.tol)[0]
        first = replace(first, memory=last.memory)
        solve = functools.partial(self._reweighted, payoff, goal=goal, generator=generator)
        sampler = self.sampler.measuring
        replication = Replication(payoff, table, first, goal, sampler, solve, generator)
        return replication.bounds(inside, self.most)


def _rough_surrogates(
    payoff: Payoff, table: Table, last: Iterate, goal: Goal, generator: Generator
) -> list[Surrogate]:
    """Good enough for the bounds themselves, whose best responses are weighed exactly."""
    fields = payoff.fields(last.states, last.actions, last.weights)
    temperature = goal.temperatures(last.states) * last.memory.ratio[:, None]
    return [
        surrogate.fitted(temperature[:, seat], generator) if surrogate.coreset else surrogate
        for seat, surrogate in enumerate(
            surrogates(payoff, fields, last, table.costs(last.weights), ROUGH)
        )
    ]


def _continuous(payoff: Payoff) -> list[int]:
    return [seat for seat, prior in enumerate(payoff.priors) if not prior.finite]
