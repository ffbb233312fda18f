"""Best responses to atoms, which measure a solution at temperature 0."""

import torch
from torch import Generator, Tensor

from mfl_games._payoffs.best_response.search import GRID_DIM, THOROUGH, Effort, Search
from mfl_games._payoffs.payoff import Pair, Payoff, signed
from mfl_games._solvers.stage_solver import Iterate, StageBounds

# Among the many small steps of a payoff with jumps, a search in several dimensions finds about
# nine tenths of the best response's gain; scripts/factors.py.
_UNFOUND = 1.1
_UNFOUND_OFF_GRID = 1.03  # against a density, two searches end in wells that differ by 1% or less


def respond(
    payoff: Payoff, last: Iterate, effort: Effort | None, generator: Generator
) -> tuple[Pair, Tensor, Tensor]:
    """Both seats' best responses, the value, and each seat's regret ``[states, 2]``.

    Without an ``effort`` the search is only local.
    """
    searches, known, paid = _searches(payoff, last)
    (x, lowest), (y, highest) = (
        search.cheapest(own, effort, generator)[:2] if effort else search.nearby(own, generator)
        for search, own in zip(searches, known, strict=True)
    )
    gains = paid - torch.stack([lowest[:, 0], highest[:, 0]], 1)
    return (x, y), paid[:, 0], gains.flip(1)


def plain_bounds(payoff: Payoff, last: Iterate, generator: Generator) -> StageBounds:
    """The value lies between the two best responses' payoffs.

    Independent runs of the search that end apart show that it may have missed a better response.
    The best run is taken to fall short of that by as much as the worst falls short of the best.
    """
    searches, known, paid = _searches(payoff, last)
    responses, costs, doubts = zip(
        *(s.cheapest(own, THOROUGH, generator) for s, own in zip(searches, known, strict=True)),
        strict=True,
    )
    gains = (paid - torch.stack([each[:, 0] for each in costs], 1)).clamp(min=0)
    gains = gains + gains.minimum(torch.stack(doubts, 1))
    if max(prior.freedom for prior in payoff.priors) > (1 if payoff.jumps else GRID_DIM):
        gains = (_UNFOUND if payoff.jumps else _UNFOUND_OFF_GRID) * gains
    return StageBounds(paid[:, 0], gains.flip(1), torch.zeros_like(paid[:, 0]), None, responses)


def _searches(payoff: Payoff, last: Iterate) -> tuple[list[Search], Pair, Tensor]:
    """Each seat's search, the atoms that it plays, and what they cost it ``[states, 2]``."""
    used = last.heaviest(last.support)
    fields = payoff.fields(last.states, used.actions, used.weights)
    value = (used.weights[:, 0] * fields[0](used.actions[0])).sum(-1)
    return list(map(Search, fields, payoff.priors)), used.actions, signed(value)[..., 0]
