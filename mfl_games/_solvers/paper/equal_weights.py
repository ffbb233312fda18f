"""Equally weighted particles as a stage solver: the published algorithms, and MFL-DA."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from mfl_games._errors import NumericalError
from mfl_games._payoffs.payoff import Payoff
from mfl_games._solvers import gibbs
from mfl_games._solvers.paper.published import LangevinDynamics, Particles, even_weights
from mfl_games._solvers.particles import direct_bounds, mixture
from mfl_games._solvers.particles.cloud import PARTICLES
from mfl_games._solvers.particles.langevin import move
from mfl_games._solvers.stage_solver import Goal, Iterate, StageBounds, StageSolver

Algorithm = Callable[[LangevinDynamics, Particles], Particles]  # one step

_PARTS = 100  # of the steps, after each of which a callback sees the particles
_COOLING_SHARE = 0.3  # of MFL-DA's steps, in which it cools from a quarter of the reward's range
_FIRST_LENGTH = 0.3  # of a move, in units of the cloud's spread; it then tunes itself
_LONGEST = 0.2  # times sqrt(T / range). Longer moves reach best responses, which chase each other
_EM_ROUNDS = 30  # the fit stands for the density here, so it must be close


@dataclass(frozen=True)
class EqualWeights(StageSolver):
    """Each sweep takes all the steps of ``algorithm``, from the output of the sweep before."""

    algorithm: Algorithm
    particles: int
    steps: int
    name: str  # of the method
    attempts, sweeps = 0, 6
    remedy = "This solver is for comparison only: use mg.AG() or mg.ABR(), or more steps."

    @property
    def stride(self) -> int:
        return math.ceil(self.steps / _PARTS)

    @property
    def parts(self) -> int:
        return math.ceil(self.steps / self.stride)

    def start(self, payoff: Payoff, states: Tensor, goal: Goal, generator: Generator) -> Iterate:
        x, y = (p.encode(p.draw(generator, len(states), self.particles)) for p in payoff.priors)
        return _weighed(
            LangevinDynamics(payoff, states, goal, generator), Particles((x, y), (x, y)), False
        )

    def resumes(self, saved: Iterate) -> bool:
        """The atoms of a plain solution may lie on an edge, which latent space lacks."""
        return bool(saved.log_mass.flatten(1).any(1).all())

    def resume(self, payoff: Payoff, last: Iterate, goal: Goal, generator: Generator) -> Iterate:
        if not self.resumes(last):
            return self.start(payoff, last.states, goal, generator)
        drawn = last.thinned(self.particles, generator).actions
        x, y = (prior.encode(own) for prior, own in zip(payoff.priors, drawn, strict=True))
        dynamics = LangevinDynamics(payoff, last.states, goal, generator)
        return _weighed(dynamics, Particles((x, y), (x, y)), False)

    def method(self, iterate: Iterate, goal: Goal) -> str:
        return self.name

    def improve(self, payoff: Payoff, last: Iterate, goal: Goal, generator: Generator) -> Iterate:
        dynamics = LangevinDynamics(payoff, last.states, goal, generator)
        particles: Particles = last.memory
        if particles.k == self.steps:
            particles = Particles(particles.output, particles.output)
        try:
            for _ in range(min(self.stride, self.steps - particles.k)):
                particles = self.algorithm(dynamics, particles)
            return _weighed(dynamics, particles, finished=particles.k == self.steps)
        except (NumericalError, torch.linalg.LinAlgError) as error:
            raise NumericalError(
                f"{self.name}, diverged, or the reward is not finite. Lower its rate, or use "
                f"mg.AG(). The cause: {error}"
            ) from error

    def measure(
        self, payoff: Payoff, last: Iterate, goal: Goal, generator: Generator
    ) -> StageBounds:
        if last.memory.k < self.steps:
            last = _weighed(
                LangevinDynamics(payoff, last.states, goal, generator), last.memory, True
            )
        table = payoff.table(last.states, last.actions, goal.accuracy, generator)
        return direct_bounds.ni_bounds(
            payoff, table, last, goal, PARTICLES[payoff.bilinear], generator
        )


def _weighed(dynamics: LangevinDynamics, particles: Particles, finished: bool) -> Iterate:
    """A fitted mixture stands in for the particles' density; a rough one until the end."""
    payoff, states, goal = dynamics.payoff, dynamics.states, dynamics.goal
    latents = particles.output
    weights, actions = even_weights(latents), dynamics.decode(latents)
    masses, rounds = [], _EM_ROUNDS if finished else 1
    for prior, latent in zip(payoff.priors, latents, strict=True):
        fitted = mixture.fit(latent, dynamics.generator, rounds)
        masses.append(-prior.energy(latent) - fitted.log_density(latent))
    log_mass, target = torch.stack(masses, 1) + weights.log(), goal.temperatures(states)
    table = payoff.table(states, actions, goal.accuracy, dynamics.generator)
    value = gibbs.regularized_value(table, weights, log_mass, target)
    gap = gibbs.ni_error(table, weights, log_mass, target)
    return Iterate(
        states, actions, weights, log_mass, value, gap, value.isfinite() & finished, particles
    )


def adjusted_descent_ascent(dynamics: LangevinDynamics, last: Particles, steps: int) -> Particles:
    """MFL-DA with Metropolis-adjusted moves that tune themselves, and with cooling."""
    payoff, goal, generator = dynamics.payoff, dynamics.goal, dynamics.generator
    k, latents = last.k + 1, list(last.latents)
    first = latents[0].new_full((len(dynamics.states),), _FIRST_LENGTH)
    lengths = list(last.memory or (first, first))
    hottest = 1.0 if goal.schedule else max(1.0, goal.spread / min(goal.temperature) / 4)
    ratio = hottest ** max(0.0, 1 - k / (_COOLING_SHARE * steps))
    accuracy = ratio * min(goal.temperature) / 100
    table = payoff.table(dynamics.states, dynamics.decode(last.latents), accuracy, generator)
    for seat, field in enumerate(table.fields(even_weights(last.latents))):
        level = ratio * goal.at_step(k)[seat]
        length = lengths[seat].clamp(max=_LONGEST * (level / goal.spread) ** 0.5)
        law = (field, payoff.priors[seat], torch.full_like(length, level))
        latents[seat], _, lengths[seat] = move(*law, latents[seat], length, 1, 1, generator)
    moved = latents[0], latents[1]
    return Particles(moved, moved, k, tuple(lengths))
