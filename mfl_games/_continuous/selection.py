"""Choose each seat's policy, between two, by what an attack gains in the learned model.

The last iterates are the more precise. But where a defence is never pressed, they drift, and can
open a hole that the opponent of the moment does not find. The long average from the time when hands
trembled keeps a margin.
"""

from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from mfl_games._attackers.responses import Attack, by_a_network, new_seed
from mfl_games._continuous.findings import range_in_play
from mfl_games._continuous.learned import LearnedModel
from mfl_games._continuous.training import Candidate
from mfl_games._control.critic import ROLLOUTS
from mfl_games._control.episodes import play
from mfl_games._control.model import Strategy
from mfl_games._control.particles import ParticleNetwork

_EPISODES = 1024
_CLEARLY = 0.03  # of the range of the returns: a smaller difference may be the model's error


def safer_players(
    model: LearnedModel,
    last: Candidate,
    cautious: Sequence[ParticleNetwork],
    temperature: Sequence[float],
    generator: Generator,
    deadline: float,
) -> list[ParticleNetwork]:
    starts, seed = model.starts(generator, _EPISODES), new_seed(generator)
    steps = last.attack_steps

    def returns(players: Sequence[Strategy]) -> Tensor:
        return play(model, players, temperature, last.value, starts, seed).returns

    def conceded(seat: int, policy: ParticleNetwork) -> float:
        attack = Attack(model.twin(), 1 - seat, policy, temperature, generator, deadline)
        attacker = by_a_network(attack, steps, (last.value, last.players[1 - seat]), ROLLOUTS // 2)
        return (1 - 2 * seat) * float(torch.mean(returns(attack.pairing(attacker)) - together))

    together, chosen = returns(last.players), list(last.players)
    margin = _CLEARLY * range_in_play(together, together)
    for seat in (0, 1):
        loss = conceded(seat, last.players[seat])
        if loss > margin and conceded(seat, cautious[seat]) < loss - margin:
            chosen[seat] = cautious[seat]
    return chosen
