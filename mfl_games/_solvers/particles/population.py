"""What the default stage solver remembers of its particles from one sweep to the next."""

from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from mfl_games._payoffs.bilinear import DenseTable
from mfl_games._payoffs.payoff import Payoff, Table
from mfl_games._solvers import gibbs
from mfl_games._solvers.particles.cloud import LOW_DIM, Cloud, effective_share
from mfl_games._solvers.stage_solver import Goal, Iterate

PATIENCE = 3  # sweeps without progress before the particles are doubled
_SAME_RATIO = 1.1  # saved weights that imply less are taken to be at this very temperature
_RETRY = 2  # times the particles, or the coldness, at which compression is tried again
_SAVED_STEP = 0.2  # a cautious length of a Langevin move, which then tunes itself
_SAVED_VARIANCE = 0.002  # of log Z: above a few dimensions, saved masses may have been carried


@dataclass(frozen=True)
class Population:
    clouds: tuple[Cloud, ...]
    averaged_cost: Tensor  # [states, 2, n]
    ratio: Tensor  # [states], the temperature over the goal's; infinite before the first sweep
    share: Tensor  # [states, 2], the effective sample share when the particles were new
    idle: Tensor  # [states], sweeps since the last progress
    dense_at: float = 0.0  # the particles over the ratio, when the payoff last defied compression
    unresolved: float = torch.inf  # of the plain gap, by the particles of the last, warmer stage

    @property
    def carried(self) -> Tensor:
        """``[states, 2]``: the cloud has no known density, so its log Z is carried along."""
        return torch.stack([cloud.carried_variance > 0 for cloud in self.clouds], 1)


def from_clouds(
    payoff: Payoff,
    states: Tensor,
    goal: Goal,
    pair: tuple[Cloud, ...],
    averaged_cost: Tensor,
    ratio: Tensor,
) -> Iterate:
    log_mass = torch.stack([cloud.log_mass for cloud in pair], 1)
    weights = gibbs.proximal_gibbs(
        log_mass, averaged_cost, goal.temperatures(states) * ratio[:, None]
    )
    x, y = (prior.decode(cloud.latent) for prior, cloud in zip(payoff.priors, pair, strict=True))
    memory = Population(
        pair, averaged_cost, ratio, effective_share(weights), torch.zeros_like(states)
    )
    return Iterate.unsolved(states, (x, y), weights, log_mass, memory)


def idle_for(iterate: Iterate, sweeps: Tensor) -> Iterate:
    return replace(iterate, memory=replace(iterate.memory, idle=sweeps))


def asking_for_more(iterate: Iterate, states: Tensor) -> Iterate:
    """The next sweep doubles the particles, if any of the flags ``states`` is set."""
    return idle_for(iterate, PATIENCE * states)


def tabulated(
    payoff: Payoff, last: Iterate, accuracy: float, generator: Generator
) -> tuple[Table, Population]:
    """The payoff at the particles. A compression that fails costs as much as the dense table."""
    memory: Population = last.memory
    level = last.size / memory.ratio.max().item()
    if level < _RETRY * memory.dense_at:
        return payoff.table(last.states, last.actions, 0.0, generator), memory
    table = payoff.table(last.states, last.actions, accuracy, generator)
    return table, replace(memory, dense_at=level * isinstance(table, DenseTable))


def from_saved(payoff: Payoff, saved: Iterate, goal: Goal, generator: Generator) -> Iterate:
    """Rebuild the memory of weighted particles, at the temperature that their weights imply."""
    table = payoff.table(saved.states, saved.actions, goal.accuracy, generator)
    target, weights = goal.temperatures(saved.states), saved.weights
    tilt = saved.log_mass - weights.clamp(min=1e-300).log()
    tilt = torch.where(saved.log_mass.isfinite(), tilt, 0.0)
    wanted = gibbs.variance(weights, table.costs(weights) / target[..., None])
    ratio = (wanted.sum(1) / (gibbs.variance(weights, tilt).sum(1) + 1e-3)).sqrt()
    ratio = torch.where(ratio < _SAME_RATIO, 1.0, ratio)
    step, pair = torch.full_like(ratio, _SAVED_STEP), []
    for seat, prior in enumerate(payoff.priors):
        carried_variance = torch.full_like(
            ratio, _SAVED_VARIANCE if prior.freedom > LOW_DIM else 0.0
        )
        latent = prior.encode(saved.actions[seat])
        pair.append(Cloud(latent, saved.log_mass[:, seat], step, carried_variance, moved=True))
    averaged_cost = tilt * (target * ratio[:, None])[..., None]
    return from_clouds(payoff, saved.states, goal, tuple(pair), averaged_cost, ratio)
