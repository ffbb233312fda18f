"""A game's Q function as a payoff kernel."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfl_games._model.calling import require_finite
from mfl_games._model.game import Game
from mfl_games._model.priors import Array
from mfl_games._particles.bilinear import BilinearPayoff
from mfl_games._particles.field import Kernel


@dataclass(frozen=True)
class _Advantage:
    game: Game
    values: Tensor

    def __call__(self, s: Tensor, x: Tensor, y: Tensor) -> Tensor:
        game = self.game
        rewards = game._rewards(s, x, y)
        if game.discount == 0 or game.states == 1:
            return rewards
        values = self.values.to(s.device)
        gains = (game.discount * (values[game._next_states(s)] - values[s][..., None])).to(rewards)
        probabilities = game._transition(s, x, y)
        ahead = (probabilities.flatten(1, 2) @ gains.flatten(1, 2).mT).reshape(rewards.shape)
        require_finite("transition", ahead, s, x, y)
        return rewards + ahead


def precision(game: Game, accuracy: float) -> torch.dtype:
    """Single precision, unless its rounding of the reward would show at ``accuracy``."""
    rough = 3e-6 * max(map(abs, game._extremes)) > accuracy
    usable = game._reward.dtypes
    return usable[-1] if rough else usable[0]


def q_payoff(game: Game, values: Array, dtype: torch.dtype) -> BilinearPayoff:
    """``r + discount * (P V - V(s))``. Taking V(s) out keeps large values from costing digits."""
    width = max(game.minimizer.dim, game.maximizer.dim, game._branches if game.discount else 1)
    kernel = Kernel(_Advantage(game, torch.from_numpy(values.copy())), dtype, width)
    return BilinearPayoff(kernel, game._priors)
