"""Stage games in which both seats have finitely many actions."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from mfl_games._games.discrete import option_count
from mfl_games._payoffs.payoff import Payoff
from mfl_games._solvers import gibbs
from mfl_games._solvers.averaging import AveragingRule
from mfl_games._solvers.nodes.layout import all_actions, laid, legal_actions
from mfl_games._solvers.plain.matrix_games import SIMPLEX, solve_matrices
from mfl_games._solvers.plain.regret_matching import REGRET_MATCHING, match_regrets, matrix_gap
from mfl_games._solvers.reweighting import ON_FIXED_POINTS, reweighted
from mfl_games._solvers.stage_solver import Goal, Iterate, Shape, Solver, StageBounds, StageSolver

_ENTRIES = 2**18  # of one batch's matrices
_EXACT = 300  # rows and columns up to which the simplex method is the quicker one
_ITERATIONS = 20_000  # of regret matching, after which the exact method takes over
_SINGLE = 2e-6  # of a matrix's range: the least gap that single precision can show
_PRECISION = 1e-9  # of the reward's range: the gap left above temperature 0, if tol is no less


def in_place_of(solver: Solver, goal: Goal) -> str:
    """The warning for a solver that was named, though it has nothing to move or to lay out."""
    exact = f"the {SIMPLEX}, or above {_EXACT} actions {REGRET_MATCHING}"
    return (
        f"{type(solver).__name__} is for continuous actions, and all are finite. In its place runs "
        f"{exact if goal.plain else ON_FIXED_POINTS}. Leave solver out, or pass mg.Auto()."
    )


@dataclass(frozen=True)
class FiniteActions(StageSolver):
    """Both seats are finite, so the gap among the particles is the gap."""

    rule: AveragingRule
    shape: Shape
    exact, attempts = True, 4
    remedy = "Raise tol: it is near the rounding error of this game."

    @property
    def sizes(self) -> tuple[int, int]:
        return option_count(self.shape.priors[0]), option_count(self.shape.priors[1])

    @property
    def batch(self) -> int:
        return max(1, _ENTRIES // math.prod(self.sizes))

    def start(self, payoff: Payoff, states: Tensor, goal: Goal, generator: Generator) -> Iterate:
        iterate = laid(payoff, states, goal, self.sizes)
        if goal.plain:
            return replace(iterate, log_mass=torch.zeros_like(iterate.log_mass), memory=None)
        return iterate

    def method(self, iterate: Iterate, goal: Goal) -> str:
        return (iterate.memory or SIMPLEX) if goal.plain else ON_FIXED_POINTS

    def improve(self, payoff: Payoff, last: Iterate, goal: Goal, generator: Generator) -> Iterate:
        if goal.plain:
            return self._plain(payoff, last, goal)
        table = payoff.table(last.states, last.actions, 0.0, generator)
        tol = min(goal.tol / 100, _PRECISION * goal.spread)
        return reweighted(table, last, goal, self.rule, tol)[0]

    def _legal_part(
        self, payoff: Payoff, last: Iterate
    ) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        """The matrices, with both seats' actions in them and the weights of those.

        Where an illegal action fills a matrix up, it repeats a legal one and changes nothing.
        """
        x, y = (legal_actions(payoff, last.states, seat) for seat in (0, 1))
        actions = [x[..., 0].long(), y[..., 0].long()]
        weights = [last.weights[:, seat].gather(1, actions[seat]) for seat in (0, 1)]
        return payoff.matrix(last.states, (x, y)).double(), actions, weights

    def _plain(self, payoff: Payoff, last: Iterate, goal: Goal) -> Iterate:
        matrices, actions, (p, q) = self._legal_part(payoff, last)
        large, method = min(matrices.shape[1:]) > _EXACT, REGRET_MATCHING
        if large:
            centred, tol = matrices - matrices.mean((1, 2), keepdim=True), 0.6 * goal.tol
            centred = centred.float() if tol > _SINGLE * centred.abs().max() else centred
            p, q = match_regrets(centred, p.to(centred), q.to(centred), tol, _ITERATIONS)
            p, q = p.double() / p.double().sum(1, True), q.double() / q.double().sum(1, True)
        if not large or matrix_gap(matrices, p, q).max() > goal.tol:
            p, q = map(matrices.new_tensor, solve_matrices(matrices.cpu().numpy()))
            method = SIMPLEX
        weights = torch.zeros_like(last.weights)
        for seat, shares in enumerate((p, q)):
            legal = all_actions(payoff, last.states, seat, self.sizes[seat])[1].isfinite()
            played = actions[seat].where(legal.gather(1, actions[seat]), actions[seat][:, :1])
            weights[:, seat].scatter_add_(1, played, shares)
        value = (p[:, None] @ matrices @ q[..., None])[:, 0, 0]
        gap = matrix_gap(matrices, p, q)
        settled = value.isfinite()
        return replace(last, weights=weights, value=value, gap=gap, settled=settled, memory=method)

    def measure(
        self, payoff: Payoff, last: Iterate, goal: Goal, generator: Generator
    ) -> StageBounds:
        zeros = torch.zeros_like(last.value)
        if goal.plain:
            matrices, _, (p, q) = self._legal_part(payoff, last)
            above, below = (p[:, None] @ matrices)[:, 0], (matrices @ q[..., None]).amin((1, 2))
            value = (above * q).sum(1)
            return StageBounds(
                value, torch.stack([above.amax(1) - value, value - below], 1), zeros, last
            )
        target = goal.temperatures(last.states)
        table = payoff.table(last.states, last.actions, 0.0, generator)
        gains = gibbs.gains(last.weights, last.log_mass, table.costs(last.weights), target)
        value = gibbs.regularized_value(table, last.weights, last.log_mass, target)
        return StageBounds(value, gains.flip(1), zeros + table.error, last)
