"""The range of the reward over actions that someone might play.

The range over all actions is set by the worst ones, such as those that a penalty rules out.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from mfl_games._games.priors import Prior
from mfl_games._randomness import make_generator, sobol

_PAIRS = 2**20  # of sampled actions, over all states
_AT_ONCE = 2**14  # of those, so that a payoff of many dimensions fits in memory
_GOOD = 8  # one action in so many counts as good, and spans about a quarter of a smooth payoff
_ROUNDING = 1e-6  # of its terms: an interaction that a payoff in single precision could fake


def played_range(
    matrix: Callable[[Tensor, tuple[Tensor, Tensor]], Tensor],
    priors: tuple[Prior, Prior],
    states: Tensor,
) -> float:
    """Within a state and between them; 0 if the sample of ``matrix(states, (x, y))`` is flat."""
    count = min(64, max(4, math.isqrt(_PAIRS // len(states))))
    generator = make_generator(0, device=states.device)
    x, y = (p.decode(torch.special.ndtri(sobol(generator, 1, count, p.freedom))) for p in priors)
    parts = [
        _range_and_level(matrix(s, (x.expand(len(s), -1, -1), y.expand(len(s), -1, -1))).double())
        for s in states.split(_AT_ONCE // count**2)
    ]
    ranges, levels = torch.cat(parts, 1)
    return float(ranges.max() + levels.max() - levels.min())


def _range_and_level(payoffs: Tensor) -> Tensor:
    """Of two ranges the smaller, and the payoff of the best actions; ``[2, states]``.

    One is among the best responses and the good actions. The other is that of the interaction
    ``Q(x, y) - Q(x, y0) - Q(x0, y) + Q(x0, y0)``, which a penalty on one player's action does not
    move even if the whole sample incurs it.
    """
    rows, columns = _playable(payoffs), _playable(-payoffs.mT)
    good = payoffs.take_along_dim(rows[..., None], 1).take_along_dim(columns[:, None], 2)
    first_row = payoffs.take_along_dim(rows[:, :1, None], 1)
    first_column = payoffs.take_along_dim(columns[:, None, :1], 2)
    interaction = payoffs - first_row - first_column + good[:, :1, :1]
    size = payoffs.abs() + first_row.abs() + first_column.abs()
    interaction = interaction * (interaction.abs() > _ROUNDING * size)
    both = torch.stack([m.amax((1, 2)) - m.amin((1, 2)) for m in (_GOOD / 2 * good, interaction)])
    return torch.stack([torch.where(both.amin(0) > 0, both.amin(0), both.amax(0)), good[:, 0, 0]])


def _playable(costs: Tensor) -> Tensor:
    """The rows that are cheapest on average, and the best response to each column."""
    cheapest = costs.mean(2).argsort(stable=True)[:, : max(2, costs.shape[1] // _GOOD)]
    return torch.cat([cheapest, costs.argmin(1)], 1)
