"""Stage games on a quadrature grid, in one or two action dimensions, measured on a finer one."""

import contextlib
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from mfl_games._errors import NonFiniteInputError
from mfl_games._games.priors import REACH, Prior
from mfl_games._payoffs.payoff import Payoff
from mfl_games._solvers import gibbs, tails
from mfl_games._solvers.averaging import AveragingRule
from mfl_games._solvers.nodes.layout import Nodes, laid, quadrature
from mfl_games._solvers.plain.atom_responses import plain_bounds
from mfl_games._solvers.plain.double_oracle import solve_atoms
from mfl_games._solvers.plain.matrix_games import SIMPLEX
from mfl_games._solvers.reweighting import ON_FIXED_POINTS, reweighted
from mfl_games._solvers.stage_solver import (
    SEAT_SHARE,
    Goal,
    Iterate,
    Shape,
    StageBounds,
    StageSolver,
)

_FINER = 1.3  # the measuring grid over the solving one, per axis
_UNSHOWN = 1 / (1 - 1 / _FINER)  # an error that falls as 1 / points, over what finer ones show
_RIM = 1e-9  # weight on an unbounded prior's outermost nodes that widens the grid
_WIDER = 1.3  # by so much
_MAX_REACH = 100  # up to so many standard deviations
_GRID_ACCURACY = 1e-7  # of the reward's range, for a reference

MANY_STATES = 48  # below which particles are quick enough, and give smoother policies
_FIRST_SIDES = {1: 48, 2: 12}  # by dimension: enough for a smooth game at the default temperature
_MOST_NODES = 500  # past which particles, which go where the weight is, are the cheaper ones
_ONE_NODE = 0.9  # a weight that shows a policy to be narrower than refined nodes would be
_INSIDE = 0.05  # of tol: the gap left among the nodes
_PROBED_SIDES = {1: 1025, 2: 49}  # by dimension: a fine grid, on which wells are looked for
_WELL = 3  # temperatures below the best node that make one


@dataclass(frozen=True)
class FixedGrid(StageSolver):
    sides: tuple[int, int]
    exact = True
    remedy = "The grid is too coarse: give Grid more points, use mg.Auto(), or raise tol."

    def start(self, payoff: Payoff, states: Tensor, goal: Goal, generator: Generator) -> Iterate:
        return laid(payoff, states, goal, self.sides, REACH + 1)

    def method(self, iterate: Iterate, goal: Goal) -> str:
        return f"{SIMPLEX if goal.plain else ON_FIXED_POINTS}, grid"

    def improve(self, payoff: Payoff, last: Iterate, goal: Goal, generator: Generator) -> Iterate:
        if goal.plain:
            return solve_atoms(payoff, last.states, last.actions)
        accuracy = min(goal.accuracy, _GRID_ACCURACY * goal.spread)
        table = payoff.table(last.states, last.actions, accuracy, generator)
        last = reweighted(table, last, goal, AveragingRule(), accuracy / 10)[0]
        if last.memory.reach < _MAX_REACH and _touches_rim(payoff.priors, last):
            wider = laid(payoff, last.states, goal, self.sides, _WIDER * last.memory.reach)
            return replace(wider, value=last.value)
        return last

    def measure(
        self, payoff: Payoff, last: Iterate, goal: Goal, generator: Generator
    ) -> StageBounds:
        if goal.plain:
            return plain_bounds(payoff, last, generator)
        bounds = _against_finer(payoff, last, goal, generator)
        regret = bounds.regret + _beyond_rim(payoff, last, goal).flip(1)
        return replace(bounds, regret=regret, successor=None)


@dataclass(frozen=True)
class NodesFirst(StageSolver):
    """Start from a few nodes, refine them, and only then move particles where they fall short."""

    rule: AveragingRule
    particles: StageSolver
    attempts = 5

    @staticmethod
    def suits(shape: Shape) -> bool:
        simple = all(prior.bounded and not prior.finite for prior in shape.priors)
        return simple and shape.freedom <= 2 and shape.states >= MANY_STATES

    def start(self, payoff: Payoff, states: Tensor, goal: Goal, generator: Generator) -> Iterate:
        if payoff.jumps:
            return self.particles.start(payoff, states, goal, generator)
        x, y = (_FIRST_SIDES[prior.freedom] for prior in payoff.priors)
        return laid(payoff, states, goal, (x, y), REACH)

    def method(self, iterate: Iterate, goal: Goal) -> str:
        if isinstance(iterate.memory, Nodes):
            return f"{ON_FIXED_POINTS}, Gauss-Legendre quadrature grid"
        return self.particles.method(iterate, goal)

    def improve(self, payoff: Payoff, last: Iterate, goal: Goal, generator: Generator) -> Iterate:
        if isinstance(last.memory, Nodes) and not last.memory.resolved.all():
            last = self.particles.start(payoff, last.states, goal, generator)
        if not isinstance(last.memory, Nodes):
            return self.particles.improve(payoff, last, goal, generator)
        table = payoff.table(last.states, last.actions, 0.0, generator)
        iterate = reweighted(table, last, goal, self.rule, _INSIDE * goal.tol)[0]
        resolved = iterate.weights.amax((1, 2)) < _ONE_NODE
        settled = iterate.settled & resolved.all()
        return replace(iterate, settled=settled, memory=replace(iterate.memory, resolved=resolved))

    def measure(
        self, payoff: Payoff, last: Iterate, goal: Goal, generator: Generator
    ) -> StageBounds:
        if not isinstance(last.memory, Nodes):
            return self.particles.measure(payoff, last, goal, generator)
        bounds = _against_finer(payoff, last, goal, generator)
        wells = _wells(payoff, last, goal, generator)
        finer = bounds.successor
        assert finer is not None
        resolved = (wells.amax(1) < SEAT_SHARE * goal.tol) & (finer.size <= _MOST_NODES)
        successor = replace(finer, memory=replace(finer.memory, resolved=resolved))
        return replace(bounds, regret=bounds.regret + wells.flip(1), successor=successor)


def _against_finer(payoff: Payoff, last: Iterate, goal: Goal, generator: Generator) -> StageBounds:
    """Best responses on a finer grid, which is also the successor."""
    fields = payoff.fields(last.states, last.actions, last.weights)
    memory, target = last.memory, goal.temperatures(last.states)
    x, y = (round(_FINER * side) for side in memory.sides)
    fine = laid(payoff, last.states, goal, (x, y), 1.1 * memory.reach)
    costs, answers = (
        torch.stack([fields[seat](nodes.actions[seat]) for seat in (0, 1)], 1)
        for nodes in (last, fine)
    )
    found = gibbs.logits(fine.log_mass, answers, target).logsumexp(-1)
    found -= gibbs.logits(last.log_mass, costs, target).logsumexp(-1)
    inside = gibbs.gains(last.weights, last.log_mass, costs, target)
    paid = (last.weights * costs)[:, 0].sum(-1)
    if not payoff.bilinear:
        paid = payoff.table(last.states, last.actions, 0.0, generator).value(last.weights)
    penalty = target * gibbs.divergence(last.weights, last.log_mass)
    value = paid + penalty[:, 0] - penalty[:, 1]
    successor = replace(
        fine, memory=replace(fine.memory, averaged_cost=answers, ratio=memory.ratio)
    )
    regret = (inside + _UNSHOWN * target * found.abs()).flip(1)
    return StageBounds(value, regret, torch.zeros_like(value), successor)


def _wells(payoff: Payoff, last: Iterate, goal: Goal, generator: Generator) -> Tensor:
    """How much deeper than the nodes show each seat's cost goes, against a few of the other's."""
    few, depths = last.thinned(8, generator), []
    for seat, field in enumerate(payoff.fields(last.states, few.actions, few.weights)):
        prior = payoff.priors[seat]
        probes = quadrature(prior, _PROBED_SIDES[prior.freedom], REACH, plain=False)[0]
        lowest = field(probes.to(last.states.device).expand(len(last.states), -1, -1)).amin(1)
        depths.append(field(last.actions[seat]).amin(1) - lowest - _WELL * goal.temperature[seat])
    return torch.stack(depths, 1).clamp(min=0)


def _beyond_rim(payoff: Payoff, last: Iterate, goal: Goal) -> Tensor:
    """What each seat gains ``[states, 2]`` in the tails of its prior, outside the grid."""
    gains, temperature = torch.zeros_like(last.weights[..., 0]), goal.temperatures(last.states)
    for seat, field in enumerate(payoff.fields(last.states, last.actions, last.weights)):
        prior, own = payoff.priors[seat], temperature[:, seat, None]
        if prior.bounded:
            continue
        reach = last.memory.reach + tails.reach(prior, own, goal.spread).max().item()
        probes, log_mass = quadrature(prior, _PROBED_SIDES[prior.freedom], reach, plain=False)
        outside = prior.encode(probes).abs().amax(-1) > last.memory.reach
        probes, log_mass = probes[outside].to(own.device), log_mass[outside].to(own.device)
        inner = (last.log_mass[:, seat] - field(last.actions[seat]) / own).logsumexp(1)
        with contextlib.suppress(NonFiniteInputError):  # the game is not defined so far out
            outer = (log_mass - field(probes.expand(len(own), -1, -1)) / own).logsumexp(1)
            gains[:, seat] = own[:, 0] * torch.nn.functional.softplus(outer - inner)
    return gains


def _touches_rim(priors: tuple[Prior, Prior], last: Iterate) -> bool:
    for seat, prior in enumerate(priors):
        if not prior.bounded:
            distance = prior.encode(last.actions[seat]).abs().amax(-1)
            if (last.weights[:, seat] * (distance > 0.999 * distance.max())).sum(-1).max() > _RIM:
                return True
    return False
