"""The unit of a network's particles, which is small where an action space is far too wide."""

import torch
from torch import Generator, Tensor

from mfl_games._control.model import VectorModel
from mfl_games._control.particles import Kernels, ParticleNetwork

_STATES = 128  # at which the first zoom is measured
_FIRST_MOVE = 1.5  # spreads of the state, by which the first particles may move it
_DEVIATIONS, _CLOSEST = 4.0, 0.02  # later the zoom is so many deviations of play, or at least that
_SPEED = 0.05  # the share of the way there that a step goes


def first_zoom(
    model: VectorModel, player: ParticleNetwork, seat: int, generator: Generator
) -> Tensor:
    """For each axis of the chart, the part that moves a state about as far as the starts spread."""
    chart, encoding = player.chart, player.encoding
    if chart.finite:
        return player.zoom
    states, noise = model.starts(generator, _STATES), model.noise(generator, _STATES)
    steps = torch.diag(torch.ones_like(chart.low))[:, None] / 2
    pair = (
        chart.actions(torch.stack([steps, -steps])),
        model.priors[1 - seat].draw(generator, _STATES),
    )
    ahead, behind = encoding.scores(model.step(states, pair[seat], pair[1 - seat], noise).following)
    moved = (ahead - behind).square().sum(-1).mean(-1) * chart.dim / max(1, len(encoding.linear))
    return (_FIRST_MOVE / moved.sqrt()).clamp(_CLOSEST, 1)


def next_zoom(player: ParticleNetwork, kernels: Kernels, drift: Tensor) -> Tensor:
    """Steps must be small beside the part of an axis in use, unless all particles travel."""
    if player.chart.finite:
        return player.zoom
    weights = kernels.log_weights.exp()[..., None]

    def mean(values: Tensor) -> Tensor:
        return (weights * values).sum(1).mean(0)

    squares = (kernels.centres - mean(kernels.centres)).square()
    if player.chart.latent:
        squares = squares + (2 * kernels.log_widths).exp()
    wanted = (_DEVIATIONS * mean(squares).sqrt() + mean(drift).square()).clamp(_CLOSEST, 1)
    return player.zoom * (wanted / player.zoom) ** _SPEED
