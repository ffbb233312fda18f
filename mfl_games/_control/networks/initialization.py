"""Untrained networks that suit a model's scales."""

import torch
from torch import Generator

from mfl_games._control.charts import Chart
from mfl_games._control.networks.encoding import Encoding
from mfl_games._control.networks.particle_network import ParticleNetwork
from mfl_games._control.networks.value_network import ValueNetwork
from mfl_games._control.vector_model import VectorModel
from mfl_games._games.priors import REACH

WIDTH = 64  # of the hidden layers, by default
_PARTICLES = 10, 17  # by default, for one action dimension and for more: a lattice, and one more
_STATES = 2048  # that give the first scales


def new_value(model: VectorModel, width: int, generator: Generator) -> ValueNetwork:
    """It starts level, as near 0 as the rewards allow."""
    states = model.starts(generator, _STATES)
    x, y = (prior.draw(generator, _STATES) for prior in model.priors)
    following = model.sampled_step(states, x, y, generator).following
    flat = states.amax(0) == states.amin(0)
    encoding = Encoding.of(torch.cat([states, following.where(flat, states)]), model.periods)
    x, y = (prior.decode(states.new_zeros(_STATES, prior.freedom)) for prior in model.priors)
    rewards = model.sampled_step(states, x, y, generator).rewards
    low, high = model.extremes
    unit = (float(rewards.std()) or high - low or abs(high) or 1.0) * model.horizon**0.5
    level = max(low, min(high, 0.0)) * model.horizon
    return ValueNetwork.new(encoding, width, level, unit, generator)


def new_proposer(
    model: VectorModel,
    value: ValueNetwork,
    seat: int,
    plain: bool,
    generator: Generator,
    particles: int | None = None,
    reach: float = REACH,
) -> ParticleNetwork:
    """It shares V's inputs and width."""
    chart = Chart.of(model.priors[seat], plain, reach, generator.device)
    count, width = particles or _PARTICLES[chart.dim > 1], value.layers[0].shape[1]
    return ParticleNetwork.new(value.encoding, chart, count, width, plain, generator)
