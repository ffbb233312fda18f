"""Solve a batch of stage games from nothing, quickly and without randomness.

A policy of format 2 does this whenever it acts: the exact or reweighted equilibrium on fixed
nodes, then on nodes drawn in around it.
"""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mfl_games._games.discrete import option_count
from mfl_games._games.priors import Prior
from mfl_games._payoffs.payoff import Pair, Payoff
from mfl_games._randomness import make_generator, pick, sobol, take
from mfl_games._solvers import gibbs
from mfl_games._solvers.averaging import AveragingRule
from mfl_games._solvers.nodes.layout import quadrature
from mfl_games._solvers.plain.double_oracle import solve_atoms
from mfl_games._solvers.reweighting import reweight
from mfl_games._solvers.stage_solver import Goal, Iterate

_SIDES = {1: 65, 2: 9}  # by dimension; above those, the corners and Sobol points
_NODES = 64  # at first; half of them are corners
_CORNER_DIM = 5  # up to which those are all of the corners
_REACH = 4.5  # of an unbounded prior, in standard deviations
_PARENTS = 8  # nodes that a refinement draws around
_CHILDREN = 8  # that it draws around each
_KEPT = 24  # of the old nodes, the heaviest
_SHRINK = 0.4  # of the distance at each refinement
_INSIDE = 0.1  # of tol: the gap left among the nodes


@functools.lru_cache(maxsize=16)
@torch.inference_mode(False)
def _first_nodes(prior: Prior, count: int, plain: bool) -> Pair:
    """Actions ``[count, d]`` and their log mass; repeats have none."""
    if n := option_count(prior):
        nodes = torch.arange(n, dtype=torch.float64, device="cpu")[:, None]
        log_mass = torch.full_like(nodes[:, 0], -math.log(n))
    elif prior.freedom in _SIDES:
        nodes, log_mass = quadrature(prior, _SIDES[prior.freedom], _REACH, plain)
    else:
        cube = sobol(make_generator(0), 1, _NODES, prior.freedom)[0]
        if plain:
            bits = torch.arange(_NODES // 2, device="cpu")[:, None] >> torch.arange(
                _CORNER_DIM, device="cpu"
            )
            cube[: _NODES // 2] = cube[: _NODES // 2].round()
            cube[: _NODES // 2, :_CORNER_DIM] = bits[:, : prior.freedom] % 2
        nodes = prior.from_cube(cube) if plain else prior.decode(torch.special.ndtri(cube))
        log_mass = torch.full_like(cube[:, 0], -math.log(_NODES))
    index = torch.arange(count, device="cpu")
    return nodes[index % len(nodes)], log_mass[index % len(nodes)].masked_fill(
        index >= len(nodes), -torch.inf
    )


def _node_count(prior: Prior) -> int:
    if prior.freedom in _SIDES:
        return option_count(prior) or _SIDES[prior.freedom] ** prior.freedom
    return _NODES


@functools.lru_cache(maxsize=16)
@torch.inference_mode(False)
def _pattern(count: int, dim: int) -> Tensor:
    return torch.special.ndtri(sobol(make_generator(1), 1, count, dim))


@dataclass(frozen=True)
class RefinedGrid:
    goal: Goal
    refinements: int

    def __call__(self, payoff: Payoff, count: int) -> Iterate:
        states, size = torch.arange(count, device="cpu"), max(map(_node_count, payoff.priors))
        nodes = [_first_nodes(prior, size, self.goal.plain) for prior in payoff.priors]
        iterate = self._solved(
            payoff, states, [(a.expand(count, -1, -1), m.expand(count, -1)) for a, m in nodes]
        )
        for depth in range(self.refinements):
            size = max(_KEPT + _PARENTS * _CHILDREN, *map(option_count, payoff.priors))
            nodes = [self._refined(payoff, iterate, seat, size, depth) for seat in (0, 1)]
            iterate = self._solved(payoff, states, nodes)
        return iterate

    def _solved(self, payoff: Payoff, states: Tensor, nodes: list[Pair]) -> Iterate:
        actions, goal = (nodes[0][0], nodes[1][0]), self.goal
        if goal.plain:
            return solve_atoms(payoff, states, actions)
        log_mass, target = torch.stack([nodes[0][1], nodes[1][1]], 1), goal.temperatures(states)
        table, weights = payoff.table(states, actions, 0.0, make_generator(0)), log_mass.softmax(-1)
        ratio = (gibbs.variance(weights, table.costs(weights)).sqrt() / target).amax(1).clamp(min=1)
        start = torch.zeros_like(log_mass)
        weights = reweight(
            table, log_mass, start, target, ratio, AveragingRule(), _INSIDE * goal.tol
        ).weights
        value = gibbs.regularized_value(table, weights, log_mass, target)
        return Iterate(states, actions, weights, log_mass, value, 0 * value, value.isfinite())

    def _refined(self, payoff: Payoff, last: Iterate, seat: int, count: int, depth: int) -> Pair:
        prior, weights, states = payoff.priors[seat], last.weights[:, seat], len(last.states)
        if prior.finite:
            nodes, log_mass = _first_nodes(prior, count, self.goal.plain)
            return nodes.expand(states, -1, -1), log_mass.expand(states, -1)
        levels = (torch.arange(_PARENTS, device="cpu").double().expand(states, -1) + 0.5) / _PARENTS
        parents = pick(weights, levels)
        # Consecutive Sobol points are evenly spread, so each parent gets a run of them.
        family = torch.arange(count - _KEPT, device="cpu") // _CHILDREN % _PARENTS
        spacing = _SHRINK**depth / _node_count(prior) ** (1 / prior.freedom) / 2
        pattern = _pattern(count, prior.freedom)
        if self.goal.plain:
            other = last.actions[1 - seat], last.weights[:, 1 - seat]
            costs = payoff.field(last.states, seat, *other)(last.actions[seat])
            order = (costs - weights * self.goal.spread).argsort(1)  # the used, then the cheapest
            parents[:, ::2] = order[:, : _PARENTS // 2]
            cube = (
                take(prior.to_cube(last.actions[seat]), parents[:, family])
                + spacing * pattern[:, _KEPT:]
            )
            kept = take(last.actions[seat], order[:, :_KEPT])
            return torch.cat([kept, prior.from_cube(cube.clamp(0, 1))], 1), weights.new_zeros(0)
        # Importance sampling from normals around the parents, and from the prior.
        latent = prior.encode(last.actions[seat])
        variance = gibbs.variance(weights[:, None], latent.mT)[:, None]
        centres, width = take(latent, parents), (variance / 2 + (3 * spacing) ** 2).sqrt()
        drawn = torch.cat(
            [
                pattern[:, :_KEPT].expand(states, -1, -1),
                centres[:, family] + width * pattern[:, _KEPT:],
            ],
            1,
        )
        near = -torch.cdist(drawn / width, centres / width).square() / 2 - width.log().sum(-1, True)
        near = (near + family.bincount().log()).logsumexp(-1)
        density = torch.logaddexp(near, math.log(_KEPT) - drawn.square().sum(-1) / 2)
        return prior.decode(drawn), -prior.energy(drawn) - density
