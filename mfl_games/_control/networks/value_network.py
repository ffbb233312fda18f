"""V as a network."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Generator, Tensor
from torch.nn.functional import huber_loss

from mfl_games._control.networks.encoding import Encoding
from mfl_games._mlp import linear_of_parts, new_layers, two_hidden_layers

_FIRST_GAIN = 0.05  # of the last layer, so that V starts nearly level
_FORM_GAIN = 5.0  # makes the quadratic form learn about as fast as the layers
_OUTLIER = 3.0  # units of error, beyond which the loss is linear (Huber)
_RARE = 10.0  # times the errors' size is added to that, or a rare reward would be cut short
_FINEST = 1e-5  # of V's level: a finer unit would only chase the noise of a constant


@dataclass
class ValueNetwork:
    """``V = level + unit * (perceptron + quadratic form)``.

    The form and a layer of products let V grow outside the data, so running away is not free.
    """

    encoding: Encoding
    layers: list[Tensor]
    form: Tensor  # [linear axes, linear axes]
    form_gain: Tensor
    level: Tensor
    unit: Tensor

    @classmethod
    def new(
        cls, encoding: Encoding, width: int, level: float, unit: float, generator: Generator
    ) -> Self:
        products, axes = max(1, width // 2), len(encoding.linear)
        layers = new_layers([encoding.size, width, width], generator)
        layers += new_layers([width + encoding.size, 2 * products], generator)
        layers += new_layers([products + width, 1], generator)
        layers[-1] *= _FIRST_GAIN
        constants = encoding.middle.new_tensor([[_FORM_GAIN / max(1, axes)], [level], [unit]])
        return cls(encoding, layers, layers[0].new_zeros(axes, axes), *constants)

    @property
    def parameters(self) -> list[Tensor]:
        return [*self.layers, self.form]

    def __call__(self, states: Tensor) -> Tensor:
        rows = states.flatten(0, -2)
        scores = self.encoding.scores(rows)
        inputs = self.encoding(rows, scores)
        hidden = two_hidden_layers(inputs, self.layers)
        left, right = linear_of_parts([hidden, inputs], self.layers[2]).chunk(2, 1)
        output = linear_of_parts([left * right, hidden], self.layers[3])[:, 0]
        output = output + self.form_gain * ((scores @ self.form) * scores).sum(1)
        return self.level + self.unit * output.reshape(states.shape[:-1])

    def loss(self, errors: Tensor) -> Tensor:
        """Its gradient stays of order 1 while the unit is still far too small. The optimizer would
        remember a huge one, and stand still for hundreds of steps."""
        errors = errors / self.unit
        size = float(errors.detach().square().mean().sqrt())
        loss = huber_loss(errors, torch.zeros_like(errors), delta=_OUTLIER + _RARE * size)
        return loss / max(1, size)

    def approach(self, returns: Tensor, relevance: Tensor, share: float) -> None:
        """Move the level and the unit towards those of ``returns``, and keep V as it is.

        This is PopArt (van Hasselt et al., 2016).
        """
        middle = returns.median()
        width = (2 * (relevance * (returns - middle)).abs().mean() / relevance.mean()).maximum(
            _FINEST * middle.abs()
        )
        level = self.level.lerp(middle, share)
        unit = self.unit * (width / self.unit).where(width > 0, 1.0) ** share
        last, ratio = self.layers[-1].detach(), (self.unit / unit).float()
        last *= ratio
        last[-1] += ((self.level - level) / unit).float()
        self.form.detach().mul_(ratio)
        self.level, self.unit = level, unit
