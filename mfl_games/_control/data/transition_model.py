"""A model of the transitions, as a file holds it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfl_games._control.networks.encoding import Encoding
from mfl_games._control.vector_model import ModelStep
from mfl_games._games.action_inputs import network_input
from mfl_games._games.priors import Prior
from mfl_games._mlp import linear_of_parts, two_hidden_layers

_ODDS_GAIN = 3.0  # log odds have many nats to go, where a standard score has one


@dataclass
class FittedNetwork:
    layers: list[Tensor]
    mean: Tensor  # of the targets
    unit: Tensor
    trust: Tensor  # shrinks an output to its mean, as far as held-out rows show it to be noise

    def scores(self, inputs: Tensor) -> Tensor:
        return linear_of_parts([two_hidden_layers(inputs, self.layers), inputs], self.layers[2])

    def __call__(self, scores: Tensor) -> Tensor:
        return self.mean + self.unit * self.trust * scores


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
    moves: Tensor  # [1], after which the game ends; 0 for no such limit

    def inputs(self, priors: tuple[Prior, Prior], s: Tensor, x: Tensor, y: Tensor) -> Tensor:
        actions = [network_input(p, a).float() for p, a in zip(priors, (x, y), strict=True)]
        return torch.cat([self.encoding(s), *actions], 1)

    def predicted(self, s: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The mean next states, and the inputs of ``outcome``."""
        following = self.kept * s + self.dynamics(self.dynamics.scores(inputs))
        return following, torch.cat([inputs, self.encoding(following)], 1)

    def log_odds(self, scores: Tensor) -> Tensor:
        """Of going on, from ``outcome``'s scores. A chance that is 0.1% too low would cost a tenth
        of the value at discount 0.99, and a fit of the chance itself is no closer."""
        return self.outcome.mean[1].logit(1e-12) + _ODDS_GAIN * scores[:, 1]

    def step(self, priors: tuple[Prior, Prior], *parts: Tensor) -> ModelStep:
        """It goes to no state, and pays no reward, beyond those that were seen."""
        batch = torch.broadcast_shapes(*(part.shape[:-1] for part in parts[:3]))
        s, x, y = (part.expand(*batch, -1).flatten(0, -2) for part in parts[:3])
        following, inputs = self.predicted(s, self.inputs(priors, s, x, y))
        scores = self.outcome.scores(inputs)
        rewards = self.outcome(scores)[:, 0].clamp(*self.extremes)
        not_done = self.log_odds(self.outcome.trust * scores).sigmoid()
        not_done = not_done * ~is_last_move(s, self.moves)
        following = (following.view(*batch, -1) + parts[3] @ self.noise).clamp(*self.box)
        rewards, not_done = (
            a.view(batch).expand(following.shape[:-1]) for a in (rewards, not_done)
        )
        return ModelStep(rewards, following, not_done)


def is_last_move(states: Tensor, moves: Tensor) -> Tensor:
    return (moves > 0) & (states[:, -1] > moves - 1.5)
