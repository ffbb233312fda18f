"""Temperature 0: solve the matrix game over the particles, add best responses, and repeat."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Generator, Tensor

from mfl_games._games.priors import Simplex
from mfl_games._payoffs.best_response.search import GRID_DIM, QUICK
from mfl_games._payoffs.payoff import Pair, Payoff
from mfl_games._solvers.plain.atom_responses import plain_bounds, respond
from mfl_games._solvers.plain.many_atoms import ManyAtoms
from mfl_games._solvers.plain.matrix_games import solve_matrices
from mfl_games._solvers.stage_solver import Goal, Iterate, StageBounds, StageSolver

_FIRST_AN_AXIS = 24  # atoms to start from, for each dimension
_FIRST_MOST = 128  # of those in all, since later ones are better placed
_ENOUGH = 0.4  # of tol, which leaves room for what the thorough search adds, and for V
_SUPPORT = 80  # used atoms, past which regret matching is the quicker way
_SUPPORT_AN_AXIS = 6  # more of them for each dimension, which smooth games need
_FAR = 0.005, 0.05  # of the reward's range: a gap that particles may beat; the same with jumps
_SPARE = 128  # unused atoms that are kept, or dropped ones would come back
_SPARE_AN_ATOM = 3  # more of them for each used one


@dataclass(frozen=True)
class DoubleOracle(StageSolver):
    """A double oracle that adds many responses a sweep. Its own iterates have no memory."""

    many: ManyAtoms  # takes over for jumps, and from a large support
    cooled: StageSolver  # particles, which take over where either stalls far from an equilibrium
    attempts = 8
    remedy = "Raise tol, or allow widely spread policies more atoms: mg.Auto(particles=8192)."

    def _taken_over_by(self, iterate: Iterate) -> StageSolver:
        return self.cooled if iterate.temperature else self.many

    def start(self, payoff: Payoff, states: Tensor, goal: Goal, generator: Generator) -> Iterate:
        if payoff.jumps:
            return self.many.start(payoff, states, goal, generator)
        count = min(_FIRST_MOST, _FIRST_AN_AXIS * max(prior.freedom for prior in payoff.priors))
        count = max(count, *(prior.dim * isinstance(prior, Simplex) for prior in payoff.priors))
        x, y = (prior.spread_out(generator, len(states), count) for prior in payoff.priors)
        for prior, atoms in zip(payoff.priors, (x, y), strict=True):
            if isinstance(prior, Simplex):  # its vertices, which a search is slow to come upon
                atoms[:, : prior.dim] = torch.eye(prior.dim, device=atoms.device)
        return _candidates(states, (x, y))

    def resumes(self, saved: Iterate) -> bool:
        return True

    def resume(self, payoff: Payoff, last: Iterate, goal: Goal, generator: Generator) -> Iterate:
        if last.temperature and self.cooled.resumes(last):
            return self.cooled.resume(payoff, last, goal, generator)
        last = replace(last, temperature=0.0)
        if payoff.jumps or (_crowded(payoff, last) and not last.log_mass.any()):
            return self.many.resume(payoff, last, goal, generator)
        return _candidates(last.states, last.heaviest(_SPARE + _SUPPORT).actions)

    def method(self, iterate: Iterate, goal: Goal) -> str:
        if iterate.memory is None:
            return "double oracle"
        return self._taken_over_by(iterate).method(iterate, goal)

    def cooling(self, last: Iterate, latest: Iterate) -> bool:
        return bool(last.temperature) and self.cooled.cooling(last, latest)

    def improve(self, payoff: Payoff, last: Iterate, goal: Goal, generator: Generator) -> Iterate:
        if last.memory is not None:
            return self._taken_over_by(last).improve(payoff, last, goal, generator)
        solved = solve_atoms(payoff, last.states, last.actions)
        gridded = max(prior.freedom for prior in payoff.priors) <= GRID_DIM
        for effort in (QUICK,) if gridded else (None, QUICK):
            responses, _, regret = respond(payoff, solved, effort, generator)
            settled = regret.sum(1) <= _ENOUGH * goal.tol
            if not settled.all():
                break
        solved = replace(solved, gap=regret.sum(1), settled=settled)
        if settled.all():
            return solved
        if _crowded(payoff, solved):
            return self.many.resume(payoff, solved, goal, generator)
        return _extend(solved, responses)

    def measure(
        self, payoff: Payoff, last: Iterate, goal: Goal, generator: Generator
    ) -> StageBounds:
        if last.memory is not None:
            bounds = self._taken_over_by(last).measure(payoff, last, goal, generator)
            stalled = bounds.successor is None and not last.temperature
        else:
            bounds, stalled = plain_bounds(payoff, last, generator), not last.settled.all()
            assert bounds.responses is not None
            bounds = replace(bounds, successor=_extend(last, bounds.responses))
        if stalled and bounds.regret.sum(1).max() > _FAR[payoff.jumps] * goal.spread:
            particles = self.cooled.start(payoff, last.states, goal, generator)
            return replace(bounds, successor=particles)
        return bounds


def solve_atoms(payoff: Payoff, states: Tensor, actions: Pair) -> Iterate:
    """The exact equilibrium of the game in which only ``actions`` may be played."""
    matrices = payoff.matrix(states, actions).double()
    mixtures = np.stack(solve_matrices(matrices.cpu().numpy()), 1)
    weights = torch.from_numpy(mixtures).to(matrices.device)
    value = (weights[:, :1] @ matrices @ weights[:, 1, :, None])[:, 0, 0]
    return Iterate(
        states, actions, weights, torch.zeros_like(weights), value, 0 * value, value.isfinite()
    )


def _crowded(payoff: Payoff, last: Iterate) -> bool:
    """It has more atoms than a smooth game of its dimension needs, so it stands for a density."""
    return last.support > _SUPPORT + _SUPPORT_AN_AXIS * max(p.freedom for p in payoff.priors)


def _candidates(states: Tensor, actions: Pair) -> Iterate:
    weights = actions[0].new_ones(len(states), 2, actions[0].shape[1])
    return Iterate.unsolved(states, actions, weights / weights.shape[2], 0 * weights)


def _extend(last: Iterate, responses: Pair) -> Iterate:
    """The same mixtures, with the responses at weight 0 and the stalest unused atoms gone."""
    count = min(response.shape[1] for response in responses)
    kept = last.heaviest(_SPARE + _SPARE_AN_ATOM * last.support - count)
    atoms, weights = kept.actions, kept.weights
    x, y = (torch.cat([a, new[:, :count]], 1) for a, new in zip(atoms, responses, strict=True))
    weights = torch.nn.functional.pad(weights / weights.sum(-1, keepdim=True), (0, count))
    unsettled = torch.zeros_like(last.settled)
    return replace(last, actions=(x, y), weights=weights, log_mass=0 * weights, settled=unsettled)
