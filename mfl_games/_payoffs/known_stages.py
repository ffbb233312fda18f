"""The stage games of a known model."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from mfl_games._arrays import Array
from mfl_games._games.game import Game
from mfl_games._games.markov_chain import UNDISCOUNTED
from mfl_games._games.model import Model
from mfl_games._games.user_function import require_finite
from mfl_games._payoffs.bilinear import BilinearPayoff
from mfl_games._payoffs.field import Kernel
from mfl_games._payoffs.stage_games import StageGames

_FAR = 20  # widths from the origin at which an action space needs double precision
_SINGLE = 3e-6  # the error of a payoff in single precision, beside its size
_FEW = 6  # successors up to which a loop beats a matrix product


@dataclass(frozen=True)
class _Advantage:
    model: Model
    discount: float
    values: Tensor

    def __call__(self, s: Tensor, x: Tensor, y: Tensor) -> Tensor:
        model, values = self.model, self.values.to(s.device)
        gains = (self.discount * (values[model.next_states(s)] - values[s][..., None])).to(x)
        total, probabilities = model.reward(s, x, y), model.transition(s, x, y)
        if model.branches <= _FEW:
            for probability, gain in zip(probabilities.unbind(-1), gains.unbind(-1), strict=True):
                total = torch.addcmul(total, probability, gain)
        else:
            total = total + (probabilities.flatten(1, 2) @ gains.flatten(1, 2).mT).view(total.shape)
        if not total.sum().isfinite():
            model.rewards(s, x, y)
            require_finite("transition", total, s, x, y)
        return total


class KnownStages(StageGames):
    """Taking V(s) out of the payoff keeps large values from costing digits."""

    def __init__(self, game: Game, accuracy: float = 0.0) -> None:
        self.game, self.priors, self.discount = game, game.priors, min(game.discount, UNDISCOUNTED)
        self.live = game.model.live
        self.extremes, self.sampled_range = game.model.extremes, game.model.played_range
        self.legal = game.model.legal
        self.successors = game.model.next_states(torch.arange(game.states, device="cpu")).numpy()
        self.dtype = _precision(game, accuracy)
        self.rounding = torch.finfo(self.dtype).eps * max(map(abs, self.extremes))

    def at_accuracy(self, accuracy: float) -> Self:
        return type(self)(self.game, accuracy)

    def payoff(self, values: Array) -> BilinearPayoff:
        model, width = self.game.model, max(prior.dim for prior in self.priors)
        if self.discount == 0 or np.ptp(values) == 0:
            return BilinearPayoff(
                Kernel(model.rewards, self.dtype, width, model.jumps), self.priors, self.legal
            )
        advantage = _Advantage(model, self.discount, torch.from_numpy(values.copy()))
        kernel = Kernel(advantage, self.dtype, max(width, model.branches), model.jumps)
        return BilinearPayoff(kernel, self.priors, self.legal)

    def probabilities(self, s: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return self.game.model.probabilities(s, x.to(self.dtype), y.to(self.dtype))


def _precision(game: Game, accuracy: float) -> torch.dtype:
    """Single precision, unless its rounding would show, as it does beside a jump."""
    coarse = _SINGLE * max(map(abs, game.model.extremes)) >= accuracy
    coarse |= game.discount == 1 or game.model.jumps or all(p.finite for p in game.priors)
    for prior in game.priors:
        low, high = prior.bounds()
        coarse |= bool((abs(low + high) > _FAR * (high - low)).any())
    usable = game.model.reward.dtypes
    return usable[-1] if coarse else usable[0]
