"""The bounds of all stage games together, new ones beside those that still hold."""

import copy
from dataclasses import replace

import numpy as np

from mfl_games._arrays import Array, Flags
from mfl_games._games.markov_chain import Chain
from mfl_games._payoffs.stage_games import StageGames
from mfl_games._solve.markov.bounds import AllStageBounds
from mfl_games._solve.markov.deviations import Deviations
from mfl_games._solve.markov.shard import MeasuredBatch


def gathered(
    reports: list[MeasuredBatch], stages: StageGames, values: Array, earlier: AllStageBounds | None
) -> AllStageBounds:
    """States without a report keep what is known of them from ``earlier``."""
    whole = _nothing(len(values), reports[0]) if earlier is None else copy.deepcopy(earlier)
    for report in reports:
        states = report.states
        whole.residual[states] = report.value - (1 - stages.discount) * values[states]
        # Without a discount, a deviator could gather the rounding for ever.
        whole.regret[states] = report.regret + 2 * stages.rounding * (not stages.undiscounted)
        whole.noise[states] = report.noise + 2 * stages.rounding
        for options, found in zip(whole.deviations, report.deviations, strict=True):
            options.losses[states], options.flows[states] = found.losses, found.flows
    return whole


def _nothing(states: int, like: MeasuredBatch) -> AllStageBounds:
    x, y = (
        Deviations(np.zeros((states, *d.losses.shape[1:])), np.zeros((states, *d.flows.shape[1:])))
        for d in like.deviations
    )
    return AllStageBounds(np.zeros(states), np.zeros((states, 2)), np.zeros(states), (x, y))


def shifted(measured: AllStageBounds, change: Array, chain: Chain, live: Flags) -> AllStageBounds:
    """What still holds of the same policies after V has moved by ``change``.

    A backup against either policy moves by no more than the successors' extremes do.
    """
    ahead, mean = chain.discount * change[chain.successors], chain.ahead(change)
    more = np.stack([ahead.max(1) - mean, mean - ahead.min(1)], 1)
    residual = measured.residual + (mean - change) * live
    return replace(measured, residual=residual, regret=measured.regret + more * live[:, None])
