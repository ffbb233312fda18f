"""The default ``tol``, which no policy can raise by playing badly."""

import torch
from torch import Generator, Tensor

from mfl_games._control.q_function import QFunction
from mfl_games._control.vector_model import VectorModel, zero_value
from mfl_games._control.weights import payoff_of, plain_weights
from mfl_games._games.discrete import option_count
from mfl_games._games.model import reward_range

# Of the range that the true values are shown to span; more with terminal states, where V jumps.
_RANGE_SHARES = 0.03, 0.04
_MEAN_SHARE = 0.09  # of their mean distance from its nearer end, at most: a tail is not the game
_RARE = 0.005  # of the values on either side, which that range leaves out
_STAKE_SHARE = 0.0145  # of what mixing puts at stake over the horizon
_LEVEL_SHARE = 1e-3  # of the reward's range, where one step shows nothing else
_STATES, _ACTIONS = 256, 32  # of the games of one step


def range_tol(model: VectorModel, first: Tensor, visited: Tensor, error: float = 0.0) -> float:
    """From V at the starts and along play, which is within ``error`` of the true values."""
    low, high = visited.quantile(visited.new_tensor([_RARE, 1 - _RARE])).tolist()
    if model.ends:  # a game that has ended is worth 0
        low, high = min(low, 0), max(high, 0)
    tol = _RANGE_SHARES[model.stops] * (high - low - 2 * error)
    means = float(first.mean()), float(visited.mean())
    usual = max(min(mean - low, high - mean) for mean in means)
    return tol if model.stops else min(tol, _MEAN_SHARE * (usual - error))


def least_tol(model: VectorModel, generator: Generator) -> float:
    """From games of one step at the starts, so it rests on no training.

    Where those must mix, weights that are a little off concede a share of the stake at every step,
    however level the values are.
    """
    states = model.starts(generator, _STATES)
    x, y = (
        prior.spread_out(generator, 1, min(option_count(prior) or _ACTIONS, _ACTIONS)).expand(
            _STATES, -1, -1
        )
        for prior in model.priors
    )
    table = QFunction(model, zero_value).table(states, x, y, model.noise_draws(states, generator))
    first, second = plain_weights(table)
    played = first[:, :, None] * second[:, None] > 0
    high, low = (
        sign * (sign * table).masked_fill(~played, -torch.inf).amax((1, 2)) for sign in (1, -1)
    )
    stake = float((high - low).quantile(0.98)) * model.horizon
    values = payoff_of(table, first, second)
    spread = max(stake, float(values.quantile(0.9) - values.quantile(0.1)))
    level = _LEVEL_SHARE * reward_range(*model.extremes)
    return _STAKE_SHARE * spread if spread > 1e-6 * level else level
