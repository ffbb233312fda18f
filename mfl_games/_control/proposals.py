"""The particles that a network or a grid proposes in a batch of states."""

from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Generator, Tensor

from mfl_games._control.charts import Chart
from mfl_games._control.mixed_actions import MixedActions, Strategy
from mfl_games._randomness import normal, resample, take

_DRAWN_KERNELS = 4  # that stand for a density, each with two opposite draws


@dataclass(frozen=True)
class Kernels:
    """A mixture in each state: component k is ``centre + shear @ (width * noise)``."""

    centres: Tensor  # [n, k, d]
    log_widths: Tensor  # [n, k, d]
    log_weights: Tensor  # [n, k]
    shear: Tensor | None  # [n, d, d], with a unit diagonal and nothing above it

    def points(self, noise: Tensor, chosen: Tensor | None = None) -> Tensor:
        """One from each kernel, or from each of the ``chosen [n, j]``."""
        centres, log_widths = (
            part if chosen is None else take(part, chosen)
            for part in (self.centres, self.log_widths)
        )
        offsets = log_widths.exp() * noise
        return centres + (offsets if self.shear is None else offsets @ self.shear.mT)

    def log_ratio(self, points: Tensor) -> Tensor:
        """The log density at ``points [n, j, d]``, over that of the standard normal."""
        offsets = points[:, :, None] - self.centres[:, None]
        if self.shear is not None:
            rows = offsets.flatten(1, 2)
            offsets = torch.linalg.solve_triangular(
                self.shear.mT, rows, upper=True, left=False, unitriangular=True
            ).reshape(offsets.shape)
        scores = offsets * (-self.log_widths[:, None]).exp()
        peaks = self.log_weights - self.log_widths.sum(-1)
        log_density = (peaks[:, None] - scores.square().sum(-1) / 2).logsumexp(-1)
        return log_density + points.square().sum(-1) / 2

    def detached(self) -> "Kernels":
        parts = self.centres, self.log_widths, self.log_weights
        centres, log_widths, log_weights = (part.detach() for part in parts)
        shear = None if self.shear is None else self.shear.detach()
        return Kernels(centres, log_widths, log_weights, shear)


@dataclass(frozen=True)
class Proposals:
    actions: Tensor  # [n, k, d]
    log_weights: Tensor  # [n, k], the proposer's own
    log_mass: Tensor  # [n, k], the prior mass that each stands for
    density: tuple[Kernels, Chart] | None = None  # of which the actions are one point a kernel

    def atoms(self, weights: Tensor) -> MixedActions:
        divergence = (torch.xlogy(weights, weights) - weights * self.log_mass).sum(1)
        return MixedActions(self.actions, weights, divergence)

    def mixture(self, weights: Tensor, generator: Generator) -> MixedActions:
        """What is played with these ``weights``."""
        if self.density is None:
            return self.atoms(weights)
        kernels, chart = (
            replace(self.density[0], log_weights=weights.log().float()),
            self.density[1],
        )
        chosen = resample(weights, _DRAWN_KERNELS, generator)
        noise = normal(generator, *chosen.shape, chart.dim).float()
        points = kernels.points(torch.cat([noise, -noise], 1), chosen.repeat(1, 2))
        even = torch.full_like(points[..., 0], 1 / points.shape[1], dtype=torch.float64)
        return MixedActions(
            chart.actions(points), even, kernels.log_ratio(points).mean(1), drawn=True
        )


class Proposer(Strategy, Protocol):
    def proposals(self, states: Tensor, generator: Generator | None) -> Proposals:
        """Without a ``generator``, they depend on the state alone."""

    def atoms(self, states: Tensor) -> tuple[Tensor, Tensor]: ...
