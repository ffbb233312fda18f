"""Small networks, and a nearly second-order way to train them."""

import itertools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Generator, Tensor
from torch.nn.functional import silu

from mfl_games._clock import schedule
from mfl_games._randomness import normal

_MOMENTUM = 0.9  # of the gradient's mean, as in Adam
_MEMORY = 0.97  # of its second moments; short, since a training has only hundreds of steps
_REFRESH = 10  # steps between updates of the axes, which cost as much as several steps
_WARM_UP = 20  # steps over which the rate rises, while the axes are still poor


def new_layers(sizes: Sequence[int], generator: Generator, *copies: int) -> list[Tensor]:
    """Matrices ``[*copies, inputs + 1, outputs]``; the last row is the bias."""
    return [
        (normal(generator, *copies, inputs + 1, outputs) / inputs**0.5).float()
        for inputs, outputs in itertools.pairwise(sizes)
    ]


def linear(inputs: Tensor, layer: Tensor) -> Tensor:
    if inputs.ndim == layer.ndim == 2:  # one pass over the outputs in place of two
        return torch.addmm(layer[-1], inputs, layer[:-1])
    return inputs @ layer[..., :-1, :] + layer[..., -1:, :]


def linear_of_parts(parts: Sequence[Tensor], layer: Tensor) -> Tensor:
    """Of the ``parts [n, ...]`` side by side. Joining them would cost a third of the product."""
    *weights, bias = layer.split([*(part.shape[1] for part in parts), 1])
    outputs = torch.addmm(bias, parts[0], weights[0])
    for part, weight in zip(parts[1:], weights[1:], strict=True):
        outputs = outputs.addmm_(part, weight)
    return outputs


def two_hidden_layers(inputs: Tensor, layers: Sequence[Tensor]) -> Tensor:
    """Half of the first are sines, which fit waves in a few steps. SiLUs go on outside the data."""
    waves, ramps = (linear_of_parts([inputs], half) for half in layers[0].tensor_split(2, 1))
    return silu(linear_of_parts([waves.sin(), silu(ramps)], layers[1]))


def forward(layers: Sequence[Tensor], inputs: Tensor) -> Tensor:
    for layer in layers[:-1]:
        inputs = silu(linear(inputs, layer))
    return linear(inputs, layers[-1])


class _Moments:
    def __init__(self, matrix: Tensor) -> None:
        self.mean, self.squares = torch.zeros_like(matrix), torch.zeros_like(matrix)
        self.scatters = [0 * (matrix @ matrix.mT), 0 * (matrix.mT @ matrix)]
        self.axes = [torch.diag_embed(torch.ones_like(s[..., 0])) for s in self.scatters]

    def turn(self) -> None:
        """One power iteration, so that each axis keeps its second moment."""
        for side, scatter in enumerate(self.scatters):
            axes = self.axes[side]
            size = scatter.abs().amax((-1, -2), keepdim=True) + 1e-30
            self.axes[side] = torch.linalg.qr(scatter / size @ axes + 1e-6 * axes).Q


class Soap:
    """Adam along the principal axes of each matrix's gradients (Vyas et al., 2024).

    On these regressions it ends with a tenth of Adam's error. PyTorch has no such optimizer.
    """

    def __init__(
        self, matrices: Sequence[Tensor], momentum: float = _MOMENTUM, paces: Sequence[float] = ()
    ) -> None:
        """``paces`` multiply the rate, one for each matrix."""
        self.momentum, self.paces = momentum, paces or [1.0] * len(matrices)
        self.matrices = [matrix.requires_grad_() for matrix in matrices]
        self.moments, self.steps = [_Moments(matrix.detach()) for matrix in matrices], 0

    @torch.no_grad()
    def descend(self, loss: Tensor, rate: float) -> None:
        gradients = torch.autograd.grad(loss, self.matrices, materialize_grads=True)
        self.steps += 1
        rate *= min(1, self.steps / _WARM_UP) * (1 - _MEMORY**self.steps) ** 0.5
        parts = zip(self.matrices, gradients, self.moments, self.paces, strict=True)
        for matrix, gradient, moments, pace in parts:
            moments.scatters[0].lerp_(gradient @ gradient.mT, 1 - _MEMORY)
            moments.scatters[1].lerp_(gradient.mT @ gradient, 1 - _MEMORY)
            if self.steps < _REFRESH or self.steps % _REFRESH == 0:
                moments.turn()
            left, right = moments.axes
            moments.mean.lerp_(gradient, 1 - self.momentum)
            moments.squares.lerp_((left.mT @ gradient @ right).square(), 1 - _MEMORY)
            step = (left.mT @ moments.mean @ right) / (moments.squares.sqrt() + 1e-20)
            matrix.sub_(left @ step.clamp_(-1, 1) @ right.mT, alpha=rate * pace)


def train(
    layers: Sequence[Tensor],
    loss: Callable[[], Tensor],
    steps: float,
    rate: float,
    deadline: float = math.inf,
    before_step: Callable[[float], None] | None = None,
) -> None:
    """Descend ``loss``, which draws its own batch, at a rate that falls from ``rate`` to 0."""
    optimizer = Soap(layers)
    for progress in schedule(steps, deadline):
        if before_step is not None:
            before_step(progress)
        with torch.enable_grad():
            optimizer.descend(loss(), rate * (1 - progress))
