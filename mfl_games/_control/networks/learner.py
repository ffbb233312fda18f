"""The paper's two-step scheme on sampled states, for both seats or for an attacker.

Step 1 solves the stage games among the particles that the networks propose. Step 2 regresses V on
their values. The networks learn the solutions' weights, and move their particles.
"""

from collections.abc import Iterator, Mapping
from typing import cast

import torch
from torch import Generator, Tensor

from mfl_games._control.networks.drift import Drift
from mfl_games._control.networks.error_size import ErrorSize
from mfl_games._control.networks.particle_network import ParticleNetwork
from mfl_games._control.networks.value_network import ValueNetwork
from mfl_games._control.networks.walkers import Walkers
from mfl_games._control.stage import Stage
from mfl_games._errors import NumericalError
from mfl_games._mlp import Soap
from mfl_games._randomness import uniform

_ENTRIES = 24_000  # of Q in a step, which sets the number of walkers
_WALKERS = 64, 512  # the fewest and the most
_RESIZING = 10  # steps between changes of that number
_MOVING = 256  # states in which the particles move in a step
_UPDATES = 4  # of V in a step
_BATCH = 512  # states in each
_RATE = 1e-2  # of all networks at first
_MOMENTUM = 0.7  # of the policies: less than V's, since the opponent keeps moving
_SPACING = 0.02, 0.1  # of the central differences, at the end and at first
_ADAPTING = 0.15  # the share by which V's unit and inputs follow play in a step
_SLACK = 1.0  # of the median TD error: a gain so small shows nothing
_WARM = 0.5, 0.1  # of the rate and of that share, for networks that are trained already
_NEAR = 1.0  # the mean squared standard score up to which all errors count about alike


class Learner:
    def __init__(self, stage: Stage, generator: Generator) -> None:
        """It trains the stage's own V and proposers."""
        self.stage, self.generator = stage, generator
        self.value = cast(ValueNetwork, stage.q.value)
        networks = cast(Mapping[int, ParticleNetwork], stage.proposers)
        self.drifts = [Drift(own, seat, stage.temperature[seat]) for seat, own in networks.items()]
        self.walkers = Walkers(stage.q.model, 2 * _WALKERS[0], generator)
        self.critic = Soap(self.value.parameters)
        self.error_size = ErrorSize(self.value.encoding.size, generator)
        self.actors = Soap([layer for own in networks.values() for layer in own.layers], _MOMENTUM)
        self.starts, self.slack = stage.q.model.starts(generator, _BATCH), 0.0
        self.pure = False  # hardly any state needed mixing in the last step

    @property
    def steps(self) -> int:
        return self.walkers.steps

    def train(self, steps: int, warm: bool) -> Iterator[None]:
        """The learning rate falls to 0, and is lower for networks that are ``warm``."""
        rate, adapting = _WARM if warm else (1, 1)
        for step in range(steps):
            left = 1 - step / steps
            self._step(_RATE * rate * left, adapting * _ADAPTING * max(0, 2 * left - 1))
            yield

    def _step(self, rate: float, adapting: float) -> None:
        stage, generator, states = self.stage, self.generator, self.walkers.states
        proposals = {s: own.proposals(states, generator) for s, own in stage.proposers.items()}
        solved = stage.solved(states, proposals, generator, self.slack)
        if not solved.value.isfinite().all():
            raise NumericalError(
                "The values diverge: they have outgrown what a network can hold. Bound the state "
                "or the reward, or lower the discount."
            )
        rows = torch.arange(min(_MOVING, len(states)), device=states.device)
        spacing = _SPACING[0] + (_SPACING[1] - _SPACING[0]) * rate / _RATE
        shared = self._relevance(states[rows]), spacing, generator
        losses = [
            d.loss(
                stage.q,
                states[rows],
                solved.weights[d.seat][rows],
                solved.mixtures[1 - d.seat][rows],
                *shared,
            )
            for d in self.drifts
        ]
        with torch.enable_grad():
            self.actors.descend(torch.stack(losses).sum(), rate)
        entropy = stage.regularized(0 * solved.value, *solved.mixtures)
        if not all(layer.isfinite().all() for layer in self.actors.matrices):
            raise NumericalError(
                "The policies diverge: their networks have overflowed. Bound the state or the "
                "reward, or lower the discount."
            )
        values = self.value(states)
        self.slack, self.pure = _SLACK * float((solved.value - values).abs().median()), solved.pure
        self.walkers.step(solved, values, entropy, proposals, self.value.encoding)
        self._regress(rate, adapting)
        if self.steps % _RESIZING == 0:
            affordable = _ENTRIES / (solved.entries * stage.q.model.cost)
            self.walkers.resize(4 * round(min(max(affordable, _WALKERS[0]), _WALKERS[1]) / 4))

    def _regress(self, rate: float, adapting: float) -> None:
        states, returns = self.walkers.returns()
        if adapting:
            self.value.approach(
                returns[:, ::2].flatten(), self._relevance(states[:, ::2]).flatten(), adapting
            )
            self.value.encoding.approach(states[-1, ::2], self.starts, adapting)
        states, returns = states.flatten(0, 1), returns.flatten()
        for rows in (len(states) * uniform(self.generator, _UPDATES, _BATCH)).long():
            relevance, inputs = self._relevance(states[rows]), self.value.encoding(states[rows])
            factors = self.error_size.factors(inputs)
            with torch.enable_grad():
                errors = relevance * (self.value(states[rows]) - returns[rows])
                self.critic.descend(self.value.loss(factors * errors), rate)
        self.error_size.learn(inputs, errors.detach())

    def _relevance(self, states: Tensor) -> Tensor:
        """Far out, errors count in proportion to a V that grows as the square."""
        scores = self.value.encoding.scores(states)
        return 1 / (1 + scores.square().sum(-1) / (_NEAR * max(1, scores.shape[-1])))
