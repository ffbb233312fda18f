"""Episodes of a ``Simulator`` between seated players."""

import copy
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mfl_games._envs.batched_play import ENDLESS_CYCLES
from mfl_games._envs.simulators.players import Player, begin_episode, team_of
from mfl_games._envs.simulators.simulator import Simulator
from mfl_games._envs.simulators.turns import Turns

Players = Mapping[Any, Player]

_PATIENCE = 5000  # cycles after a cut, within which rewards must come to a sum of zero


def episode(
    turns: Turns, players: Players, rng: np.random.Generator, cycles: float = math.inf
) -> Iterator[tuple[int, float]]:
    """The cycle and the game's reward at the reset and at each step, for at most ``cycles``."""
    simulator = turns.simulator
    begin_episode(players.values())
    yield 0, simulator.game_reward(turns.reset(int(rng.integers(2**31))))
    while turns.acting and turns.cycle < cycles:
        if (cycle := turns.cycle) >= ENDLESS_CYCLES and cycles == math.inf:
            raise ValueError(
                f"An episode has not ended after {ENDLESS_CYCLES:,} cycles, so its undiscounted "
                "return is undefined. Give env a time limit, or the Simulator a discount below 1."
            )
        rewards = turns.step({agent: players[agent].act(turns, rng) for agent in turns.acting})
        yield cycle, simulator.game_reward(rewards)
    if not turns.acting:
        turns.require_zero_sum()
    elif not (turns.repays or simulator.score or turns.is_zero_sum()):
        _require_repayment(turns, rng)


def _require_repayment(turns: Turns, rng: np.random.Generator) -> None:
    """An episode was cut short before its rewards summed to zero. They may yet, as an ante does.

    Uniform players go on with it, and ``turns`` still shows where it was cut.
    """
    players = uniform_players(turns.simulator)
    rest = copy.copy(turns)
    while rest.acting and rest.cycle < turns.cycle + _PATIENCE and not rest.is_zero_sum():
        rest.step({agent: players[agent].act(rest, rng) for agent in rest.acting})
    rest.require_zero_sum()
    turns.repays = True


def uniform_players(simulator: Simulator) -> Players:
    return team_of(simulator, 0, None) | team_of(simulator, 1, None)
