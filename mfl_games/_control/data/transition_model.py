"""A model of the transitions, as a file holds it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfl_games._control.networks.encoding import Encoding
from mfl_games._control.vector_model import ModelStep
from mfl_games._games.action_inputs import network_input
from mfl_games._games.priors import Prior
from mfl_games._mlp import linear_of_parts, two_hidden_layers


@dataclass
class FittedNetwork:
    layers: list[Tensor]
    mean: Tensor  # of the targets
    unit: Tensor
    trust: Tensor  # shrinks an output to its mean, as far as held-out rows show it to be noise

    def scores(self, inputs: Tensor) -> Tensor:
        return linear_of_parts([two_hidden_layers(inputs, self.layers), inputs], self.layers[2])

    def __call__(self, inputs: Tensor) -> Tensor:
        return self.mean + self.unit * self.trust * self.scores(inputs)


@dataclass
class TransitionModel:
    """One network gives the mean next state. Another sees that too, and gives the reward and the
    chance of going on. What the first leaves unexplained is taken for normal noise."""

    encoding: Encoding
    kept: Tensor  # [ds], 1 for an axis that changes slowly, and is predicted by its change
    dynamics: FittedNetwork
    outcome: FittedNetwork
    noise: Tensor  # [dw, ds], a root of its covariance
    box: Tensor  # [2, ds], of the states that were seen
    extremes: Tensor  # of the rewards that were

    def inputs(self, priors: tuple[Prior, Prior], s: Tensor, x: Tensor, y: Tensor) -> Tensor:
        actions = [network_input(p, a).float() for p, a in zip(priors, (x, y), strict=True)]
        return torch.cat([self.encoding(s), *actions], 1)

    def predicted(self, s: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The mean next states, and the inputs of ``outcome``."""
        following = self.kept * s + self.dynamics(inputs)
        return following, torch.cat([inputs, self.encoding(following)], 1)

    def step(self, priors: tuple[Prior, Prior], *parts: Tensor) -> ModelStep:
        """It goes to no state, and pays no reward, beyond those that were seen."""
        batch = torch.broadcast_shapes(*(part.shape[:-1] for part in parts[:3]))
        s, x, y = (part.expand(*batch, -1).flatten(0, -2) for part in parts[:3])
        following, inputs = self.predicted(s, self.inputs(priors, s, x, y))
        rewards, not_done = self.outcome(inputs).view(*batch, 2).unbind(-1)
        following = (following.view(*batch, -1) + parts[3] @ self.noise).clamp(*self.box)
        rewards, not_done = rewards.clamp(*self.extremes), not_done.clamp(0, 1)
        return ModelStep(
            rewards.expand(following.shape[:-1]), following, not_done.expand(following.shape[:-1])
        )
