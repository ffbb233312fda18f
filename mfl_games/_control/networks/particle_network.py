"""A policy as a network from a state to weighted particles, each with a Gaussian kernel."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Generator, Tensor

from mfl_games._control.charts import Chart
from mfl_games._control.mixed_actions import MixedActions
from mfl_games._control.networks.encoding import Encoding
from mfl_games._control.proposals import Kernels, Proposals
from mfl_games._mlp import linear_of_parts, new_layers, two_hidden_layers
from mfl_games._randomness import make_generator, normal, pick, sobol, uniform

_FIRST_GAIN = 0.02  # of the last layer, so that all states start with the same particles
FIRST_WIDTH = math.log(0.5)  # of a kernel
_LOG_GAIN = 3.0  # log weights and widths have several nats to go, where a centre has one
_LATENT_REACH = 1.5  # of the anchors in a latent chart, in standard deviations
_MOST_SHEARED = 16  # dimensions up to which kernels are correlated; that takes d^2 / 2 outputs
_LOG_WIDTHS = -12.0, 1.5  # narrower is lost in float32, and wider than the prior serves nothing
_STAND_INS = 16  # points that stand for a kernel, where a density is handed over as points
_LEAST_WEIGHT = 0.02  # over the heaviest: at temperature 0, lighter particles are not played


@dataclass
class ParticleNetwork:
    """In a latent chart the policy is the mixture of the kernels, otherwise of their centres."""

    encoding: Encoding
    chart: Chart
    layers: list[Tensor]
    zoom: Tensor  # [d], the unit of the centres
    gain: Tensor  # [1], the unit of the log widths and log weights
    sheared: Tensor  # [outputs, d * d], which entry of the shear each of its outputs is
    log_width_range: Tensor
    stand_ins: Tensor  # [points, d]
    least_weight: Tensor

    @classmethod
    def new(
        cls,
        encoding: Encoding,
        chart: Chart,
        count: int,
        width: int,
        plain: bool,
        generator: Generator,
    ) -> Self:
        dim, count = chart.dim, len(chart.low) if chart.finite else count
        below = chart.low.new_ones(dim, dim).tril(-1).flatten().float()
        below *= chart.latent and dim <= _MOST_SHEARED
        sheared = torch.nn.functional.one_hot(below.nonzero()[:, 0], max(1, dim * dim)).float()
        outputs = count * (2 * dim + 1) + len(sheared)
        layers = new_layers([encoding.size, width, width], generator)
        layers.append(_FIRST_GAIN * new_layers([width + encoding.size, outputs], generator)[0])
        stand_ins = below.new_zeros(1, dim)
        if chart.latent:
            half = torch.special.ndtri(sobol(generator, 1, _STAND_INS // 2, dim)[0]).float()
            stand_ins = torch.cat([half, -half]) / half.square().mean(0).sqrt()
        widths, least = below.new_tensor(_LOG_WIDTHS), below.new_tensor([_LEAST_WEIGHT * plain])
        network = cls(
            encoding,
            chart,
            layers,
            below.new_ones(dim),
            below.new_tensor([_LOG_GAIN]),
            sheared,
            widths,
            stand_ins,
            least,
        )
        if dim:
            network.outputs[-1, :, :dim] = network.anchors
            network.outputs[-1, :, dim:-1] = FIRST_WIDTH / _LOG_GAIN
        return network

    @property
    def count(self) -> int:
        return (self.layers[-1].shape[1] - len(self.sheared)) // (2 * self.chart.dim + 1)

    @property
    def anchors(self) -> Tensor:
        """``[k, d]``, where the particles begin, and return to while they are not played."""
        anchors = _anchors(self.count, self.chart.dim).to(self.zoom.device)
        return _LATENT_REACH * anchors if self.chart.latent else anchors

    @property
    def outputs(self) -> Tensor:
        """A view of the last layer, ``[inputs + 1, particles, centre + log width + logit]``."""
        columns = self.count * (2 * self.chart.dim + 1)
        return self.layers[-1].detach()[:, :columns].unflatten(1, (self.count, -1))

    def forms(self) -> list[Self]:
        """The ways in which it can play alone, the plainest first.

        Where the equilibrium is pure, its first or its heaviest particle beats a mixture.
        """
        if not self.least_weight:
            return [self]
        heaviest = replace(self, least_weight=torch.ones_like(self.least_weight))
        first = replace(heaviest, layers=[layer.detach().clone() for layer in self.layers])
        first.outputs[..., -1].zero_()[-1, 0] = 1
        mixed = replace(self, least_weight=_LEAST_WEIGHT * heaviest.least_weight)
        return [first, heaviest, mixed][self.chart.finite :]

    def kernels(self, states: Tensor) -> Kernels:
        dim, inputs = self.chart.dim, self.encoding(states)
        outputs = linear_of_parts([two_hidden_layers(inputs, self.layers), inputs], self.layers[2])
        split = self.count * (2 * dim + 1)
        own, shear = outputs[:, :split].unflatten(1, (self.count, -1)), None
        if len(self.sheared):
            identity = torch.diag(torch.ones_like(self.zoom))
            shear = identity + (outputs[:, split:] @ self.sheared).unflatten(1, (dim, dim))
        logarithms = self.gain * own[..., dim:]
        log_widths = logarithms[..., :-1].clamp(self.log_width_range[:1], self.log_width_range[1:])
        logits = logarithms[..., -1]
        log_weights = logits - logits.logsumexp(-1, keepdim=True)
        return Kernels(self.zoom * own[..., :dim], log_widths, log_weights, shear)

    def _weights(self, log_weights: Tensor) -> Tensor:
        weights = log_weights.exp()
        weights = weights * (weights >= self.least_weight * weights.amax(1, keepdim=True))
        return weights / weights.sum(1, keepdim=True)

    def atoms(self, states: Tensor, weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Actions ``[n, k, d]`` and their probabilities; for a density, points in its stead."""
        kernels = self.kernels(states)
        points = torch.cat([kernels.points(noise) for noise in self.stand_ins], 1)
        weights = self._weights(kernels.log_weights) if weights is None else weights
        return self.chart.actions(points), weights.repeat(1, len(self.stand_ins)) / len(
            self.stand_ins
        )

    def proposals(self, states: Tensor, generator: Generator | None) -> Proposals:
        """In a latent chart, one draw from each kernel, or its centre."""
        kernels = self.kernels(states)
        points, log_weights = kernels.centres, kernels.log_weights.double()
        if not self.chart.latent:
            log_mass = torch.full_like(log_weights, -math.log(self.count))
            return Proposals(self.chart.actions(points), log_weights, log_mass)
        if generator is not None:
            points = kernels.points(normal(generator, *points.shape).float())
        log_mass = log_weights - kernels.log_ratio(points)
        return Proposals(self.chart.actions(points), log_weights, log_mass, (kernels, self.chart))

    def mixture(self, states: Tensor, generator: Generator) -> MixedActions:
        own = self.proposals(states, None)
        return own.mixture(self._weights(own.log_weights), generator)

    def sampled(self, states: Tensor, generator: Generator) -> Tensor:
        """One action for each state, from the density."""
        kernels = self.kernels(states)
        chosen = pick(
            self._weights(kernels.log_weights), uniform(generator, len(states), 1).float()
        )
        noise = normal(generator, len(states), 1, self.chart.dim).float()
        return self.chart.actions(kernels.points(noise, chosen))[:, 0]


@functools.lru_cache(maxsize=8)
@torch.inference_mode(False)
def _anchors(count: int, dim: int) -> Tensor:
    """The middle of the cube and points inside it; then a lattice, or else corners."""
    free = free_count(count)
    points = 2 * sobol(make_generator(0), 1, count, dim)[0].float() - 1
    points[0], points[free:] = 0, points[free:].sign()
    if (side := round((count - free) ** (1 / dim))) > 1 and side**dim == count - free:
        line = torch.linspace(-1, 1, side, dtype=torch.float32, device="cpu")
        points[free:] = torch.cartesian_prod(*[line] * dim).view(-1, dim)
    return points


def free_count(count: int) -> int:
    """So many of the first particles seek best responses. The rest cover the action space."""
    return count // 2
