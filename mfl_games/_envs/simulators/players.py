"""A policy seated as one agent of a ``Simulator``, and the checks of its moves."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from mfl_games._envs.simulators.simulator import Simulator
from mfl_games._envs.simulators.turns import Turns
from mfl_games._games.discrete import option_count
from mfl_games._games.game import SEATS
from mfl_games._games.priors import Prior
from mfl_games._policies.adapter import adapted, opened
from mfl_games._policies.legal_moves import BoxMoves, moves_of
from mfl_games._policies.particle_policy import OwnPolicy, ParticlePolicy
from mfl_games._policies.seat import SeatSpaces


class Player:
    """Without a policy it is uniform over the legal moves."""

    def __init__(self, simulator: Simulator, agent: Any, policy: Any = None) -> None:
        self.agent, self.who = agent, f"The policy of {agent!r}"
        seat = int(agent in simulator.teams[1])
        prior = None if simulator.priors is None else simulator.priors[seat]
        self.moves = moves_of(simulator.env.action_space(agent), prior, agent)
        policy = opened(policy, seat)[0]
        if isinstance(policy, ParticlePolicy):
            self._check_particles(simulator, policy)
        if isinstance(policy, Prior) and policy.finite:
            if getattr(self.moves, "sizes", None) != [option_count(policy)]:
                raise ValueError(f"{agent!r} acts in {self.moves.space}, not {policy}.")
            policy = None
        self.own: Any = policy if isinstance(policy, OwnPolicy) else None
        self.adapter = None
        if policy is not None and self.own is None:
            seen = simulator.observation_space(agent)
            self.adapter = adapted(policy, SeatSpaces(self.who, seen, self.moves.space))

    def begin(self) -> None:
        if self.adapter is not None:
            self.adapter.begin()

    def forget(self) -> None:
        if self.adapter is not None:
            self.adapter.forget()

    def act(self, turns: Turns, rng: np.random.Generator) -> Any:
        observation, given = turns.acting[self.agent]
        mask = self.moves.mask(given)
        if self.adapter is not None:
            action = self.adapter.act(observation, mask, rng)
        elif self.own is not None:
            action = self.own.draw(self._state(turns, observation), rng)[0]
            if self.own.finite and not isinstance(self.moves, BoxMoves):
                action = self.moves.action(action.astype(int))
        else:
            return self.moves.action(self.moves.uniform(mask, rng))
        return self.moves.checked(action, mask, self.who)

    def _state(self, turns: Turns, observation: Any) -> Any:
        """What one of our policies acts on, as a batch of one."""
        simulator = turns.simulator
        if isinstance(self.own, ParticlePolicy):
            if simulator.state is not None:  # it reads the minimizer's observation
                observation = turns.observation_of(simulator.teams[0][0])
            state, timed = simulator.state_of(observation), len(self.own.actions) > simulator.states
            return np.array([simulator.timed_state(state, turns.cycle) if timed else state])
        if self.own.reads_state:
            observation = turns.state()
        elif isinstance(observation, Mapping | tuple):
            observation = spaces.flatten(simulator.observation_space(self.agent), observation)
        timed = bool(simulator.horizon) and self.own.states.dim == np.size(observation) + 1
        return np.append(observation, turns.cycle) if timed else np.ravel(observation)

    def _check_particles(self, simulator: Simulator, policy: ParticlePolicy) -> None:
        if len(policy.actions) not in (simulator.states, simulator.timed_states):
            raise ValueError(
                f"{self.who} has {len(policy.actions)} state(s), but the observations "
                f"{simulator.observation_space(self.agent)} do not. Is it another game's? If not, "
                "give the Simulator state= and states=."
            )
        if isinstance(self.moves, BoxMoves) and simulator.priors is None:
            played = policy.actions[policy.weights > 0]
            fits = played.shape[1] == self.moves.dim
            if not fits or (abs(played - self.moves.middle) > 2 * self.moves.half_width).all():
                raise ValueError(
                    f"{self.who} does not act in {self.moves.space}. Is it another game's, or "
                    "the other seat's?"
                )


def begin_episode(players: Iterable[Player]) -> None:
    """Reset the policies. One object cannot keep a memory for two agents."""
    seated: dict[int, Any] = {}
    for player in players:
        player.begin()
        if (owner := getattr(player.adapter, "resettable", None)) is None:
            continue
        if (first := seated.setdefault(id(owner), player.agent)) != player.agent:
            warnings.warn(
                f"One object with a reset method plays both {first!r} and {player.agent!r}, who "
                "then share any memory that it has. Give each an object of its own.",
                stacklevel=2,
            )


def team_of(simulator: Simulator, seat: int, policy: Any) -> dict[Any, Player]:
    """A player for each agent of one side, from one policy or a dict of them by name."""
    team = simulator.teams[seat]
    if not isinstance(policy, Mapping):
        policy = dict.fromkeys(team, policy)
    strangers = [name for name in policy if name not in (*team, *simulator.teams[1 - seat])]
    if strangers or any(agent not in policy for agent in team):
        raise ValueError(
            f"The {SEATS[seat]}'s side is {list(team)}, but its policies are for {list(policy)}. "
            "Give one for each agent; None plays uniformly."
        )
    return {agent: Player(simulator, agent, policy[agent]) for agent in team}
