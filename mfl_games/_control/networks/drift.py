"""The mean-field dynamics of a network's particles, as a loss.

A seat's first variation is ``f(z) = cost(z) + T log(mu(z) / prior(z))``, against the other seat's
solution of the stage game. Particles move along ``-grad f``: the Langevin flow, written as a
transport. The cost's gradient is a central difference, so the game need have none.
"""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from mfl_games._control.mixed_actions import MixedActions
from mfl_games._control.networks.corners import exchanged
from mfl_games._control.networks.particle_network import FIRST_WIDTH, ParticleNetwork, free_count
from mfl_games._control.q_function import QFunction
from mfl_games._randomness import normal, uniform

_MOVED = 5  # particles that move in a state, drawn by their weights
_OPPONENTS = 4  # atoms of the other seat that each of them meets
_AXES = 8  # of an action, along which differences are taken in one step
_LOOSE = 0.1  # of that pull, for a particle that seeks best responses
_IDLE = 0.3  # of the weight, with which those move where a game mixes
_FIRST = 4.0  # times as fast the first particle moves, in every state: it is the best pure policy
_SPRING = 0.005  # pulls a particle that is not played back to its anchor
_PLAYED = 0.25  # the weight from which there is no such pull
_MEMORY = 0.95  # of the drift's running size
_LIMIT = 2.0  # times that size, where a drift levels off
# The same for the first particle. It must feel a rare cliff, which mild slopes would outvote.
_FIRST_LIMIT = 20.0
_MOVE = 1.0  # the particles' part of the loss, beside that of their weights


@dataclass
class Drift:
    network: ParticleNetwork
    seat: int
    temperature: float
    sizes: Tensor | None = None  # of all particles' drift, and of the first one's
    corners: Tensor | None = None  # of the covering particles, if those have no lattice

    def loss(
        self,
        q: QFunction,
        states: Tensor,
        weights: Tensor,
        other: MixedActions,
        relevance: Tensor,
        spacing: float,
        generator: Generator,
    ) -> Tensor:
        """Its gradient moves the particles, and fits their weights to the solved ``weights``."""
        chart, weights = self.network.chart, weights.float()
        with torch.enable_grad():
            kernels = self.network.kernels(states)
            loss = -(weights * kernels.log_weights).sum(1).mean()
            if chart.finite:
                return loss
            noise = chart.latent * normal(generator, *kernels.centres.shape).float()
            points = kernels.points(noise)
        free = torch.arange(self.network.count, device=states.device) < free_count(
            self.network.count
        )
        mixes = weights.amax(1, keepdim=True) < 1
        shares = weights.double().lerp(free.double() / free.sum(), _IDLE * mixes.double())
        moved = MixedActions(points, shares).thinned(_MOVED, generator).weights.float()
        if not chart.latent:
            moved[:, 0] += 1
        row, particle = moved.nonzero().unbind(1)
        at, shares = points.detach()[row, particle], moved[row, particle, None]
        widths = kernels.log_widths.detach()[row, particle].exp()
        steps = (
            widths.clamp(max=spacing) if chart.latent else spacing * self.network.zoom.expand_as(at)
        )
        other = other.thinned(_OPPONENTS, generator)[row]
        drift = self._slopes(q, states[row], chart.confined(at), steps, other, generator)
        if chart.latent:
            with torch.enable_grad():
                leaf = points.detach().requires_grad_()
                (push,) = torch.autograd.grad(kernels.detached().log_ratio(leaf).sum(), leaf)
            drift = drift + self.temperature * push[row, particle]
        else:
            drift = drift * ~((at.abs() > 1) & (drift * at < 0))
        drift = self._normalized(
            drift * relevance[row, None].sqrt(), shares, particle[:, None] == 0
        )
        anchors = self._anchors(kernels.centres.detach(), shares * drift)
        with torch.enable_grad():
            offsets = (kernels.centres - anchors).square()
            if chart.latent:
                offsets = offsets + (kernels.log_widths - FIRST_WIDTH).square()
            idle = (1 - weights / _PLAYED).relu() * torch.where(free, _LOOSE, 1.0)
            spring = _SPRING * (idle * offsets.sum(-1))[:, 1:].sum()
            outside = (points - chart.confined(points.detach())).square().sum() * _SPRING
            moves = (shares * drift * points[row, particle]).sum()
            return loss + _MOVE * (moves + spring + outside) / len(states)

    def _anchors(self, centres: Tensor, drift: Tensor) -> Tensor:
        anchors, free = self.network.anchors, free_count(self.network.count)
        if self.network.chart.latent or self.network.chart.dim <= 2 or len(anchors) - free < 2:
            return anchors
        if self.corners is None:  # a network that is trained already has moved them
            self.corners = centres[:, free:].mean(0).sign()
        self.corners = exchanged(self.corners, drift)
        return torch.cat([anchors[:free], self.corners])

    def _slopes(
        self,
        q: QFunction,
        states: Tensor,
        points: Tensor,
        steps: Tensor,
        other: MixedActions,
        generator: Generator,
    ) -> Tensor:
        chart, dim = self.network.chart, points.shape[1]
        axes = uniform(generator, len(points), dim).argsort(1)[:, :_AXES]
        offsets = torch.nn.functional.one_hot(axes, dim) * steps[:, None]
        ends = chart.confined(points[:, None] + torch.cat([offsets, -offsets], 1))
        w = q.model.noise_draws(states, generator)
        ahead, behind = q.costs(self.seat, states, chart.actions(ends), other, w).chunk(2, 1)
        slopes = (ahead - behind) / torch.sub(*ends.chunk(2, 1)).sum(-1) * dim / axes.shape[1]
        return torch.zeros_like(points).scatter_(1, axes, slopes.float())

    def _normalized(self, drift: Tensor, shares: Tensor, first: Tensor) -> Tensor:
        length = drift.norm(dim=1, keepdim=True)
        weights = torch.cat([shares, first], 1)
        sizes = (weights * length).sum(0) / (weights.sum(0) + 1e-30) + self.temperature + 1e-30
        self.sizes = sizes if self.sizes is None else sizes.lerp(self.sizes, _MEMORY)
        if self.network.chart.latent:  # a density needs the drift's true mean
            return drift / (length / _LIMIT**2).maximum(self.sizes[0])
        usual, own = self.sizes[0] + length / _LIMIT, self.sizes[1] + length / _FIRST_LIMIT
        return drift / torch.where(first, own / _FIRST, usual)
