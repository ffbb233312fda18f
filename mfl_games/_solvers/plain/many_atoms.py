"""Temperature 0 where the equilibrium needs many atoms: payoffs with jumps, and densities.

A double oracle adds them too slowly. Here a sweep replaces every unused atom, by a best response
or by a neighbour of a used one, and regret matching reweights them all.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Generator, Tensor

from mfl_games._payoffs.best_response.search import GRID_DIM, QUICK
from mfl_games._payoffs.payoff import Pair, Payoff
from mfl_games._randomness import normal, pick, resample, take, uniform
from mfl_games._solvers.plain.atom_responses import plain_bounds, respond
from mfl_games._solvers.plain.regret_matching import REGRET_MATCHING, match_regrets
from mfl_games._solvers.stage_solver import Goal, Iterate, StageBounds, StageSolver

FEWEST = 256  # atoms a side, at the start
MOST = 4096  # atoms a side by default; the matrix of more takes seconds to fill
_KEPT = 0.75  # of the atoms, at most, so that there is always room for new ones
_UNUSED = 0.03  # of an even share: a weight that is only the trace of early iterations
_NEAREST = 0.003  # neighbour's distance, in widths of the action space
_FARTHEST = 0.2  # likewise; those between are spread evenly in the logarithm
_LATTICE = 2**22  # places an axis for atoms: any closer, and a best reply between two could hide
_BINS = 32  # of the policy's histogram, on a line
_ANYWHERE = 0.3  # the even share that is added to it
_POINT_MASSES = 16  # the most that stay where they are
_INSIDE = 0.2  # of the gap: a closer solution among the atoms would only overfit them
_WORK = 180  # times that a sweep reads the largest matrix: about two seconds for MOST atoms
_ITERATIONS = (300, 3000)  # the fewest and the most that a sweep takes for that
_ENOUGH = 0.8  # of tol, since the thorough search will find a little more
_SLOW = 0.8  # of the gap: a sweep that leaves more calls for twice the atoms
_PATIENCE = 3  # such sweeps, after which it ends


@dataclass(frozen=True)
class Growth:
    responses: Pair
    best: Tensor  # [states], the least gap so far
    idle: Tensor  # [states], sweeps since it fell


@dataclass(frozen=True)
class ManyAtoms(StageSolver):
    most: int = MOST

    def start(self, payoff: Payoff, states: Tensor, goal: Goal, generator: Generator) -> Iterate:
        x, y = (prior.spread_out(generator, len(states), FEWEST) for prior in payoff.priors)
        weights = x.new_full((len(states), 2, FEWEST), 1 / FEWEST)
        first = Iterate.unsolved(states, (x, y), weights, 0 * weights)
        return self.resume(payoff, first, goal, generator)

    def resume(self, payoff: Payoff, last: Iterate, goal: Goal, generator: Generator) -> Iterate:
        best, used = torch.full_like(last.value, goal.spread), last.heaviest(last.support)
        memory = Growth(last.heaviest(1).actions, best, torch.zeros_like(last.states))
        return replace(used, log_mass=0 * used.weights, memory=memory)

    def method(self, iterate: Iterate, goal: Goal) -> str:
        return f"double oracle, {REGRET_MATCHING}"

    def improve(self, payoff: Payoff, last: Iterate, goal: Goal, generator: Generator) -> Iterate:
        memory: Growth = last.memory
        count = max(FEWEST, last.size)
        if memory.idle[~last.settled].any():
            # Particles cover a smooth density in many dimensions better than more atoms would.
            spacious = not payoff.jumps and max(p.freedom for p in payoff.priors) > GRID_DIM
            count = max(count, min(2 * count, self.most // 8 if spacious else self.most))
        iterate = _renewed(payoff, last, count, generator)
        matrices = payoff.matrix(iterate.states, iterate.actions)
        level = matrices[:, :8].mean((1, 2), keepdim=True)
        matrices, (p, q) = matrices.sub_(level).float(), iterate.weights.float().unbind(1)
        inside = _INSIDE * memory.best.clamp(min=goal.tol / 2, max=max(goal.tol, goal.spread / 20))
        iterations = int(np.clip(_WORK * (self.most / count) ** 2, *_ITERATIONS))
        weights = torch.stack(match_regrets(matrices, p, q, inside, iterations), 1).double()
        weights = weights * (weights > _UNUSED / count)
        iterate = replace(iterate, weights=weights / weights.sum(-1, keepdim=True))
        responses, value, regret = respond(payoff, iterate, QUICK, generator)
        gap = regret.sum(1)
        idle = torch.where((gap < _SLOW * memory.best) | (count > last.size), 0, memory.idle + 1)
        settled = (gap <= _ENOUGH * goal.tol) | (idle >= _PATIENCE)
        memory = Growth(responses, torch.minimum(gap, memory.best), idle)
        return replace(iterate, value=value, gap=gap, settled=settled, memory=memory)

    def measure(
        self, payoff: Payoff, last: Iterate, goal: Goal, generator: Generator
    ) -> StageBounds:
        bounds = plain_bounds(payoff, last, generator)
        if (last.memory.idle >= _PATIENCE).all():
            return bounds
        memory = replace(last.memory, responses=bounds.responses, idle=last.memory.idle + 1)
        unsettled = torch.zeros_like(last.settled)
        return replace(bounds, successor=replace(last, settled=unsettled, memory=memory))


def _renewed(payoff: Payoff, last: Iterate, count: int, generator: Generator) -> Iterate:
    """``count`` atoms a side, among them the responses, with weights to start from."""
    actions, weights = [], []
    for seat, prior in enumerate(payoff.priors):
        # A response lies just beside a jump, so it is rounded both ways.
        responses = _LATTICE * prior.to_cube(last.memory.responses[seat][:, : count // 8])
        responses = torch.cat([responses.floor(), responses.ceil()], 1)
        renew = _evenly if prior.freedom == 1 else _with_neighbours
        cube, room = prior.to_cube(last.actions[seat]), count - responses.shape[1]
        cube, shares = renew(cube, last.weights[:, seat], room, generator)
        places = torch.cat([(_LATTICE * cube).round(), responses], 1).clamp(0, _LATTICE)
        actions.append(prior.from_cube(places / _LATTICE))
        weights.append(torch.nn.functional.pad(shares / shares.sum(1, True), (0, count - room)))
    stacked = torch.stack(weights, 1)
    return Iterate.unsolved(last.states, (actions[0], actions[1]), stacked, 0 * stacked)


def _with_neighbours(cube: Tensor, weights: Tensor, count: int, generator: Generator) -> Pair:
    parents = take(cube, resample(weights, count, generator))
    parents = parents[:, torch.randperm(count, generator=generator, device=cube.device)]
    distance = _NEAREST * (_FARTHEST / _NEAREST) ** uniform(generator, len(cube), count, 1)
    fresh = (parents + distance * normal(generator, *parents.shape)).clamp(0, 1)
    kept, index = weights.topk(min(weights.shape[1], int(_KEPT * count)))
    room = kept.shape[1]
    fresh[:, :room] = torch.where(kept[..., None] > 0, take(cube, index), fresh[:, :room])
    return fresh, torch.nn.functional.pad(kept, (0, count - room))


def _evenly(cube: Tensor, weights: Tensor, count: int, generator: Generator) -> Pair:
    """On a line, quantiles of the smoothed policy leave no hole for a reply; point masses stay."""
    heavy, index = weights.topk(min(weights.shape[1], _POINT_MASSES))
    heavy = heavy * (heavy > 1 / _BINS)
    bins = (cube[..., 0] * _BINS).long().clamp(0, _BINS - 1)
    light = weights.scatter_add(1, index, -heavy)
    histogram = weights.new_zeros(len(cube), _BINS).scatter_add_(1, bins, light)
    shares = histogram.scatter_add(1, bins.gather(1, index), heavy / 2) + _ANYWHERE / _BINS
    shares, count = shares / shares.sum(1, True), count - heavy.shape[1]
    levels = (torch.arange(count, device=cube.device) + uniform(generator, len(cube), 1)) / count
    chosen = pick(shares, levels)
    width = shares.gather(1, chosen)
    places = (chosen + 1 - (shares.cumsum(1).gather(1, chosen) - levels) / width) / _BINS
    atoms = torch.cat([take(cube, index), places[..., None].clamp(0, 1)], 1)
    return atoms, torch.cat([heavy, histogram.gather(1, chosen) / width / count], 1)
