"""The weights of given particles: by the simplex method, or above temperature 0 by averaging."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from mfl_games._control.proposals import Proposals
from mfl_games._games.priors import Prior
from mfl_games._payoffs.field import Field
from mfl_games._payoffs.payoff import Table
from mfl_games._solvers import gibbs
from mfl_games._solvers.averaging import AveragingRule
from mfl_games._solvers.nodes.layout import quadrature
from mfl_games._solvers.plain.matrix_games import solve_matrices
from mfl_games._solvers.reweighting import reweight

_SIDES = {1: (49, 13, 7), 2: (9, 5, 4), 3: (5, 3, 3)}  # by the action's and the state's dimension
_REACH = 4.5  # of an unbounded prior's nodes, in standard deviations
_RESPONSES = 3  # plain best responses that are tried before any averaging


def action_nodes(
    prior: Prior, state_dim: int, plain: bool, finer: int = 1
) -> tuple[Tensor, Tensor] | None:
    """A grid's actions and their log mass, for a density. ``finer`` ones reach further too."""
    if plain or prior.finite:
        return None
    side = _SIDES[prior.freedom][state_dim - 1] * finer ** (1 / prior.freedom)
    widening = 1 if prior.bounded else finer ** (1 / prior.freedom)
    return quadrature(prior, round(side * widening), _REACH * widening, plain=False)


@dataclass(frozen=True)
class _Matrices(Table):
    payoffs: Tensor  # [states, n, n]

    def costs(self, weights: Tensor) -> Tensor:
        x, y = weights.unbind(1)
        return torch.cat([y[:, None] @ self.payoffs.mT, -x[:, None] @ self.payoffs], 1)

    def fields(self, weights: Tensor) -> tuple[Field, Field]:
        raise TypeError("A matrix knows only its own actions.")


def plain_weights(payoffs: Tensor) -> list[Tensor]:
    return [torch.from_numpy(part).to(payoffs) for part in solve_matrices(payoffs.cpu().numpy())]


def payoff_of(payoffs: Tensor, first: Tensor, second: Tensor) -> Tensor:
    return (first[:, None] @ payoffs @ second[..., None]).flatten()


def entropic_weights(
    payoffs: Tensor,
    seats: Sequence[Proposals],
    temperature: tuple[float, float],
    rule: AveragingRule,
    nats: float,
) -> list[Tensor]:
    """From the proposers' own, until the gap is ``nats`` times the temperature."""
    states, *counts = payoffs.shape
    missing = [max(counts) - count for count in counts]

    def both(parts: list[Tensor]) -> Tensor:
        padded = [pad(p, (0, m), value=-math.inf) for p, m in zip(parts, missing, strict=True)]
        return torch.stack(padded, 1)

    table = _Matrices(pad(payoffs, (0, missing[1], 0, missing[0])))
    weights = both([seat.log_weights for seat in seats]).softmax(-1)
    log_mass, tol = both([seat.log_mass for seat in seats]), nats * min(temperature)
    target = payoffs.new_tensor(temperature).expand(states, -1)
    unsolved, trial = torch.arange(states, device=payoffs.device), weights
    for _ in range(_RESPONSES):  # which solve most games
        trial = gibbs.proximal_gibbs(log_mass, table.costs(trial), target)
        still = gibbs.ni_error(table, trial, log_mass, target) > tol
        weights[unsolved[~still]] = trial[~still]
        unsolved, trial, log_mass, target = (a[still] for a in (unsolved, trial, log_mass, target))
        table = _Matrices(table.payoffs[still])
    if len(unsolved):
        last = weights[unsolved]
        ratio = (gibbs.ni_error(table, last, log_mass, target) / target.amin(1)).clamp(min=1)
        found = reweight(table, log_mass, table.costs(last), target, ratio, rule, tol)
        weights[unsolved] = found.weights
    return [weights[:, seat, :count] for seat, count in enumerate(counts)]
