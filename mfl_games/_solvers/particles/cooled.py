"""The plain game by MFL-AG or MFL-ABR: regularized games at falling temperatures.

A Gibbs policy concedes about the temperature for each degree of freedom, so one gap predicts the
temperature that is needed. The particles get there as they get to any, by their ``ratio``.
"""

from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from mfl_games._payoffs.best_response.search import COARSE
from mfl_games._payoffs.payoff import Payoff
from mfl_games._solvers import gibbs
from mfl_games._solvers.particles.population import asking_for_more
from mfl_games._solvers.particles.weighted_particles import WeightedParticles
from mfl_games._solvers.plain.atom_responses import plain_bounds, respond
from mfl_games._solvers.stage_solver import DEFAULT_SHARE, Goal, Iterate, StageBounds

_STAGE_TOL = 0.2  # of the temperature: the tol of a regularized game on the way
_AIM = 0.5  # of tol, which leaves room for what the thorough search adds, and for V
_LEAST_COOLING = 2.0  # factor that is worth a stage: it takes a fifth or more off the gap
_MOST_COOLING = 10.0  # in one stage; more could pass the best temperature by
_FALLING = 0.8  # of the last stage's: less is a fall, and not chance
_MOST_LEFT = 0.4  # of it: with less left the temperature, and not noise, still makes the gap
_RESOLVED = 1.2  # the gap over that among the particles, up to which they miss next to nothing


@dataclass(frozen=True)
class Cooled(WeightedParticles):
    most_cooling: float = torch.inf  # the first temperature over the last
    attempts, has_interim = 4, False
    growth = 4  # since a cold game is slow to solve among many particles
    remedy = "Raise tol, or give the solver more particles: mg.AG(particles=4096)."

    def start(self, payoff: Payoff, states: Tensor, goal: Goal, generator: Generator) -> Iterate:
        first = DEFAULT_SHARE * goal.spread
        iterate = super().start(payoff, states, _at(goal, first), generator)
        return replace(iterate, temperature=first)

    def resume(self, payoff: Payoff, last: Iterate, goal: Goal, generator: Generator) -> Iterate:
        """At the temperature that the weights imply, which is found as a ratio to a lower one."""
        if not self.resumes(last):
            return self.start(payoff, last.states, goal, generator)
        low = last.temperature or goal.accuracy
        saved = super().resume(payoff, last, _at(goal, low), generator)
        return _cooler(replace(saved, temperature=low), 1 / saved.memory.ratio.min().item())

    def method(self, iterate: Iterate, goal: Goal) -> str:
        return f"{super().method(iterate, goal)}, cooled"

    def cooling(self, last: Iterate, latest: Iterate) -> bool:
        return latest.temperature < last.temperature or super().cooling(last, latest)

    def improve(self, payoff: Payoff, last: Iterate, goal: Goal, generator: Generator) -> Iterate:
        iterate = super().improve(payoff, last, _at(goal, last.temperature), generator)
        divergence = gibbs.divergence(iterate.weights, iterate.log_mass)
        penalty = last.temperature * iterate.memory.ratio * (divergence[:, 0] - divergence[:, 1])
        iterate = replace(iterate, value=iterate.value - penalty, temperature=last.temperature)
        gap = _gap_among_particles(iterate)
        memory = replace(iterate.memory, unresolved=last.memory.unresolved)
        iterate = replace(iterate, gap=gap, memory=memory)
        if not iterate.settled.all():
            # Particles stay put only if the game among them was too stiff to solve.
            return replace(iterate, settled=iterate.settled | (iterate.actions is last.actions))
        if gap.max() <= 1.5 * _AIM * goal.tol:
            return iterate
        found = respond(payoff, iterate, COARSE, generator)[2].sum(1).max().item()
        falling = found - gap.max() < _MOST_LEFT * memory.unresolved < torch.inf
        if found > _RESOLVED * gap.max() and not falling:
            return iterate
        return self._next_stage(iterate, found, goal) or iterate  # which should beat this one

    def measure(
        self, payoff: Payoff, last: Iterate, goal: Goal, generator: Generator
    ) -> StageBounds:
        bounds = plain_bounds(payoff, last, generator)
        if (last.memory.ratio > 1).any():
            return bounds
        gap = bounds.regret.sum(1).max().item()
        return replace(bounds, successor=self._next_stage(last, gap, goal))

    def _next_stage(self, last: Iterate, gap: float, goal: Goal) -> Iterate | None:
        """Colder, or with more particles; None if neither would help.

        Cooling lowers the gap among the particles. The rest of the gap falls with it while the
        policies contract, but rises once it is the noise of too few particles for a density.
        """
        inside = _gap_among_particles(last).max().clamp(min=0).item()
        rest = max(gap - inside, inside / _MOST_COOLING**2) or goal.tol
        falling = rest < _FALLING * last.memory.unresolved
        factor = max((inside / rest) ** 0.5, _MOST_COOLING / 2 * falling)
        # A stage takes about the square of the particles, over the temperature.
        room = self.most_cooling * (self.count / last.size) ** 2
        room *= last.temperature / (DEFAULT_SHARE * goal.spread)
        if min(factor, room) >= _LEAST_COOLING:
            needed = max(gap / (_AIM * goal.tol), _LEAST_COOLING)
            return _cooler(last, min(factor, needed, room), rest)
        # More particles may overdraw the room once, which at its end is 1.
        if last.size < 2 * self.count and not falling and room > 1 / _LEAST_COOLING:
            return asking_for_more(_cooler(last, 1.0, 0.0), torch.ones_like(last.settled))
        return None


def _at(goal: Goal, temperature: float) -> Goal:
    return replace(goal, temperature=(temperature, temperature), tol=_STAGE_TOL * temperature)


def _cooler(iterate: Iterate, factor: float, unresolved: float = torch.inf) -> Iterate:
    """The same particles, bound for a temperature that is lower by ``factor``."""
    ratio = iterate.memory.ratio * factor
    ratio = ratio.where(ratio > 1.001, 1.0)  # against rounding
    memory = replace(iterate.memory, ratio=ratio, unresolved=unresolved)
    temperature, settled = iterate.temperature / factor, torch.zeros_like(iterate.settled)
    return replace(iterate, memory=memory, temperature=temperature, settled=settled)


def _gap_among_particles(iterate: Iterate) -> Tensor:
    """That of the plain game, ``[states]``."""
    costs = iterate.memory.averaged_cost
    cheapest = costs.masked_fill(iterate.log_mass.isinf(), torch.inf).amin(-1)
    return ((iterate.weights * costs).sum(-1) - cheapest).sum(1)
