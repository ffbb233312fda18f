"""A state as a network's input."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

_KNEE = 3.0  # spreads from the middle, beyond which an input grows like a square root
_RADIUS = 2.0  # of an angle's circle, so that it spans about as much as a linear axis
_OUTLIER = 4.0  # spreads from the middle: a state that has run away sets no scale
_LEAST_SPREAD = 1 / 16  # of an axis's extent, so that a rare outlier is no huge input


@dataclass
class Encoding:
    """A linear axis gives its standard score, softened far out. An angle gives cos and sin."""

    linear: Tensor  # the numbers of the axes that do not wrap
    middle: Tensor
    spread: Tensor
    knee: Tensor
    periodic: Tensor  # the numbers of the others
    frequency: Tensor  # radians for each unit of such an axis
    radius: Tensor

    @classmethod
    def of(cls, states: Tensor, periods: Tensor) -> Self:
        """``periods [ds]`` is 0 for an axis that does not wrap."""
        periods = periods.to(states)
        linear, periodic = (periods == 0).nonzero()[:, 0], periods.nonzero()[:, 0]
        middle, spread = _moments(states[:, linear])
        knee, radius = states.new_tensor([[_KNEE], [_RADIUS]]).float()
        frequency = 2 * math.pi / periods[periodic]
        return cls(linear, middle, spread.where(spread > 0, 1.0), knee, periodic, frequency, radius)

    @property
    def size(self) -> int:
        return len(self.linear) + 2 * len(self.periodic)

    @property
    def dim(self) -> int:
        return len(self.linear) + len(self.periodic)

    def scores(self, states: Tensor) -> Tensor:
        chosen = states[..., self.linear] if len(self.periodic) else states
        return ((chosen - self.middle) / self.spread).float()

    def __call__(self, states: Tensor, scores: Tensor | None = None) -> Tensor:
        scores = self.scores(states) if scores is None else scores
        inputs = scores * (1 + (scores / self.knee).square()).sqrt().rsqrt()
        if not len(self.periodic):
            return inputs
        angles = (states[..., self.periodic] * self.frequency).float()
        return torch.cat([inputs, self.radius * angles.cos(), self.radius * angles.sin()], -1)

    def approach(self, states: Tensor, starts: Tensor, share: float) -> None:
        """Move the middle and the spread towards those of ``states``, but cover the ``starts``."""
        reach = _OUTLIER * self.spread
        middle, spread = _moments(
            states[:, self.linear].clamp(self.middle - reach, self.middle + reach)
        )
        spread = spread.maximum(
            (starts[:, self.linear] - middle).square().mean(0).sqrt() * (spread > 0)
        )
        self.middle = self.middle.lerp(middle, share)
        self.spread = self.spread * (spread.where(spread > 0, self.spread) / self.spread) ** share


def _moments(states: Tensor) -> tuple[Tensor, Tensor]:
    extent = states.amax(0) - states.amin(0)
    middle = states.mean(0)
    deviation = (states - middle).square().mean(0).sqrt()
    return middle, torch.maximum(deviation, _LEAST_SPREAD * extent) * (extent > 0)
