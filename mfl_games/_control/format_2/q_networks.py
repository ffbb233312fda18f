"""The two networks in a file of format 2: V, and ``Q = level(s) + <phi(s, x), psi(s, y)>``."""

import functools
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad, silu

from mfl_games._arrays import Array
from mfl_games._games.action_inputs import network_input
from mfl_games._games.priors import Prior
from mfl_games._learning.regression.towers import TowerPayoff
from mfl_games._mlp import forward, linear

_PARTS = ("value", "trunk", "minimizer", "maximizer")
_ROWS = 2**14  # of one pass through V


@dataclass
class QNetworks:
    priors: tuple[Prior, Prior]
    middle: Tensor
    spread: Tensor
    box: Tensor  # [2, ds], outside which the networks are held level
    layers: dict[str, list[Tensor]]
    unit: float  # of the networks' outputs
    level: float  # which is added to both

    def _inputs(self, states: Tensor) -> Tensor:
        return ((states.clamp(self.box[0], self.box[1]) - self.middle) / self.spread).float()

    def value(self, states: Tensor) -> Tensor:
        parts = states.flatten(0, -2).split(_ROWS)
        outputs = torch.cat([forward(self.layers["value"], self._inputs(part)) for part in parts])
        return self.level + self.unit * outputs.reshape(states.shape[:-1]).double()

    def _trunk(self, states: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        outputs = forward(self.layers["trunk"], self._inputs(states))
        return outputs[:, 0], outputs[:, 1:].chunk(2, 1)

    def _tower(self, seat: int, shifts: Tensor, actions: Tensor) -> Tensor:
        first, *rest = self.layers[_PARTS[2 + seat]]
        inputs = 2 * network_input(self.priors[seat], actions).float()
        return forward(rest, silu(linear(inputs, first) + shifts))

    def payoff(self, states: Tensor) -> TowerPayoff:
        """The stage games of ``states [n, ds]``, which it numbers from 0."""
        level, shifts = self._trunk(states)

        def features(seat: int, index: Tensor, actions: Tensor) -> Tensor:
            return pad(self._tower(seat, shifts[seat][index], actions), (1, 0), value=1.0).double()

        diagonal = states.new_full(
            (len(states), 1 + self.layers["minimizer"][-1].shape[1]), self.unit
        )
        diagonal[:, 0] = self.level + self.unit * level.double()
        towers = functools.partial(features, 0), functools.partial(features, 1)
        return TowerPayoff(self.priors, towers, torch.diag_embed(diagonal), None)

    @classmethod
    def restored(cls, priors: tuple[Prior, Prior], arrays: dict[str, Array]) -> Self:
        named = {name: torch.tensor(array, device="cpu") for name, array in arrays.items()}
        layers = {
            part: [named[name].float() for name in sorted(named) if name.startswith(f"{part}.")]
            for part in _PARTS
        }
        scaling = named["middle"], named["spread"], named["box"]
        unit, level = arrays["outputs"]
        return cls(priors, *scaling, layers, float(unit), float(level))
