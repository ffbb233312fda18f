"""Untrained networks that suit a model's scales."""

import torch
from torch import Generator, Tensor

from mfl_games._control.charts import Chart
from mfl_games._control.networks.encoding import Encoding
from mfl_games._control.networks.particle_network import ParticleNetwork
from mfl_games._control.networks.value_network import ValueNetwork
from mfl_games._control.vector_model import VectorModel
from mfl_games._games.model import reward_range
from mfl_games._games.priors import REACH

WIDTH = 64  # of the hidden layers, by default
_PARTICLES = 10, 17  # by default, for one action dimension and for more: a lattice, and one more
_STATES = 2048  # that give the first scales
_AHEAD = 3  # steps, by when a push has moved a velocity and a place
_NARROW = 8.0  # widths of the starts: a walker that moves so far would be given up
_LEVEL = 1e-6  # of the rewards' range: a smaller spread at the starts, as at a single one, is none


def new_value(model: VectorModel, width: int, generator: Generator) -> ValueNetwork:
    """It starts level, as near 0 as the rewards allow."""
    states = model.starts(generator, _STATES)
    encoding = _first_encoding(model, states, generator)
    x, y = (prior.decode(states.new_zeros(_STATES, prior.freedom)) for prior in model.priors)
    rewards = model.sampled_step(states, x, y, generator).rewards
    low, high = model.extremes
    reach, spread = reward_range(low, high), float(rewards.std())
    unit = (spread if spread > _LEVEL * reach else reach) * model.horizon**0.5
    level = max(low, min(high, 0.0)) * model.horizon
    return ValueNetwork.new(encoding, width, level, unit, generator)


def _first_encoding(model: VectorModel, starts: Tensor, generator: Generator) -> Encoding:
    """By the starts; but on an axis where those are far narrower than play, by random play."""
    path = [starts]
    for _ in range(_AHEAD):
        x, y = (prior.draw(generator, len(starts)) for prior in model.priors)
        _, following, not_done = model.sampled_step(path[-1], x, y, generator)
        path.append(following.where(not_done[:, None] > 0, starts))
    states = torch.stack(path)
    moved = (states - starts).abs().amax(0).quantile(0.9, 0)
    narrow = moved >= _NARROW * (starts.amax(0) - starts.amin(0))
    return Encoding.of(states.where(narrow, starts).flatten(0, 1), model.periods)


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
