"""A network's policy at temperature 0 in NumPy, which for one state is ten times as quick."""

import numpy as np
from scipy.special import expit
from torch import Tensor

from mfl_games._arrays import Array
from mfl_games._control.networks.particle_network import ParticleNetwork


def _array(tensor: Tensor) -> Array:
    return tensor.detach().double().numpy()


class SingleStatePolicy:
    def __init__(self, network: ParticleNetwork) -> None:
        encoding, self.kind, self.count = network.encoding, network.chart.kind, network.count
        self.linear, self.periodic = encoding.linear.numpy(), encoding.periodic.numpy()
        scales = encoding.middle, encoding.spread, encoding.frequency, network.zoom
        self.middle, self.spread, self.frequency, self.zoom = map(_array, scales)
        constants = encoding.knee, encoding.radius, network.gain, network.least_weight
        self.knee, self.radius, self.gain, self.least_weight = map(float, constants)
        self.low, self.high = _array(network.chart.low), _array(network.chart.high)
        self.layers = [(_array(layer[:-1]), _array(layer[-1])) for layer in network.layers]

    def action(self, state: Array, level: float) -> Array:
        """The one at which the cumulative probability reaches ``level``."""
        scores = (state[self.linear] - self.middle) / self.spread
        inputs = scores / np.sqrt(np.hypot(1, scores / self.knee))
        if len(self.periodic):
            angles = state[self.periodic] * self.frequency
            circle = self.radius * np.cos(angles), self.radius * np.sin(angles)
            inputs = np.concatenate([inputs, *circle])
        first, second, last = self.layers
        hidden = inputs @ first[0] + first[1]
        waves, ramps = hidden[: (half := (len(hidden) + 1) // 2)], hidden[half:]
        hidden = np.concatenate([np.sin(waves), ramps * expit(ramps)]) @ second[0] + second[1]
        outputs = np.concatenate([hidden * expit(hidden), inputs]) @ last[0] + last[1]
        outputs = outputs.reshape(self.count, -1)
        weights = np.exp(self.gain * (outputs[:, -1] - outputs[:, -1].max()))
        cumulative = (weights * (weights >= self.least_weight)).cumsum()
        chosen = cumulative[:-1].searchsorted(level * cumulative[-1], "right")
        if self.kind == "finite":
            return self.low[chosen, None]
        shares = (1 + self.zoom * outputs[chosen, : len(self.zoom)]) / 2
        action = np.minimum(
            np.maximum(self.low + shares * (self.high - self.low), self.low), self.high
        )
        if self.kind == "simplex":
            action = action + (not action.any())
            return action / action.sum()
        return action
