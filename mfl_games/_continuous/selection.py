"""Choose each seat's policy by what attacks gain against it in the learned model.

The last iterates are the more precise. But where a defence is never pressed, they drift, and can
open a hole that the opponent of the moment does not find. The long average from the time when hands
trembled keeps a margin. If that has a hole too, training goes on from the attacker that found it.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Generator

from mfl_games._attackers.responses import Attack, by_a_network, new_seed
from mfl_games._continuous.findings import range_in_play
from mfl_games._continuous.learned import LearnedModel
from mfl_games._continuous.training import Candidate
from mfl_games._control.critic import ROLLOUTS, Critic
from mfl_games._control.episodes import Episodes, play
from mfl_games._control.learner import CAUTIOUS_END, Dynamics, Learner
from mfl_games._control.model import Strategy
from mfl_games._control.packing import snapshot
from mfl_games._control.particles import ParticleNetwork

_EPISODES = 1024
_CLEARLY = 0.03  # of the range of the returns: a smaller gain may be the model's error
_STEPS_AN_ATTACK = 1000  # of the training, for each attack on a policy; one misses half the holes
_MENDINGS = 2  # of a long average that has a hole
_FITTING = 0.2  # of a mending's steps: V first learns what the attacker gains


@dataclass
class Selection:
    model: LearnedModel
    last: Candidate
    cautious: Sequence[ParticleNetwork]
    temperature: Sequence[float]
    generator: Generator
    deadline: float

    def __post_init__(self) -> None:
        self.starts = self.model.starts(self.generator, _EPISODES)
        self.seed = new_seed(self.generator)
        self.together = self._play(self.last.players).returns
        self.margin = _CLEARLY * range_in_play(self.together, self.together)

    def safest(self, seat: int) -> ParticleNetwork:
        """The first policy without a hole, or else the one that concedes least."""
        policy: ParticleNetwork = self.last.players[seat]
        best, least = policy, math.inf
        for mendings in range(-1, _MENDINGS + 1):
            attacker, loss = self._hole(seat, policy)
            if time.time() > self.deadline:  # a hurried attack shows nothing
                break
            if loss < least - self.margin:
                best, least = policy, loss
            if loss <= self.margin or mendings == _MENDINGS:
                break
            policy = self.cautious[seat] if mendings < 0 else self._mended(seat, policy, attacker)
        return best

    def _play(self, players: Sequence[Strategy]) -> Episodes:
        return play(self.model, players, self.temperature, self.last.value, self.starts, self.seed)

    def _hole(self, seat: int, policy: ParticleNetwork) -> tuple[ParticleNetwork, float]:
        """The best attacker, and its gain. The search ends at the first clear one."""
        found = []
        for attempt in range(math.ceil(self.last.steps / _STEPS_AN_ATTACK)):
            start = (self.last.players, self.cautious)[attempt % 2][1 - seat]
            attack = Attack(
                self.model.twin(), 1 - seat, policy, self.temperature, self.generator, self.deadline
            )
            steps = self.last.attack_steps
            for attacker in (
                start,
                by_a_network(attack, steps, (self.last.value, start), ROLLOUTS // 2),
            ):
                gains = self._play(attack.pairing(attacker)).returns - self.together
                found.append((attacker, (1 - 2 * seat) * float(gains.mean())))
            if max(gain for _, gain in found) > self.margin:
                break
        return max(found, key=lambda pair: pair[1])

    def _mended(
        self, seat: int, policy: ParticleNetwork, attacker: ParticleNetwork
    ) -> ParticleNetwork:
        """Both seats train on. A response to the attacker alone would open far larger holes."""
        players = {seat: snapshot(policy), 1 - seat: snapshot(attacker)}
        model, value = self.model.twin(), snapshot(self.last.value)
        critic = Critic(model, value, self.temperature, True, ROLLOUTS, self.generator)
        learner = Learner(critic, players, {}, Dynamics())
        (first, last), steps = CAUTIOUS_END, self.last.attack_steps
        for _ in range(round(_FITTING * steps)):
            critic.step(learner.players, first)
        for step in range(steps):
            learner.step(first + (last - first) * step / steps)
            if time.time() > self.deadline:
                break
        return snapshot(learner.cautious[seat])
