"""One way to step both kinds of PettingZoo environment."""

import abc
import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from mfl_games._arrays import Array
from mfl_games._envs.simulators.masks import MaskFinder
from mfl_games._envs.simulators.simulator import Simulator

Rewards = dict[Any, float]

_ROUNDING = 1e-5  # of the rewards' sizes: float32 sums are no closer to 0


class AgentView(NamedTuple):
    """What an agent is shown before it moves."""

    observation: Any
    mask: Any  # of its legal actions, as the environment gives it; or None


def _reward(agent: Any, given: Any) -> float:
    reward = float(given) if isinstance(given, int | float) else np.asarray(given, float).item()
    if not math.isfinite(reward):
        raise ValueError(f"Rewards must be finite, but env gave {agent!r} {reward}.")
    return reward


def _numbers(state: Any) -> Array:
    if isinstance(state, Mapping):
        state = tuple(state[name] for name in sorted(state, key=str))
    if isinstance(state, tuple | list):
        return np.concatenate([_numbers(part).ravel() for part in state])
    return np.array(state, dtype=np.float64)


class Turns(abc.ABC):
    """A running episode. It is over when nobody is ``acting``."""

    def __init__(self, simulator: Simulator) -> None:
        self.simulator, self.env = simulator, simulator.env
        self.acting: dict[Any, AgentView] = {}  # those who must move now
        self.shown: dict[Any, AgentView] = {}  # all who saw something after the last step
        self.cycle = 0  # how many are complete: the power of the discount
        self.terminated = False  # for some agent at the last step, and not by a time limit
        self.ended: set[Any] = set()  # all who have terminated in this episode
        self.movers: set[Any] = set()  # all who have moved in any
        self.repays = False  # rewards were seen to come to a sum of zero only later
        self.masks = MaskFinder(self.env)
        self.totals: Rewards = {}
        self.size = 0.0  # of all rewards so far

    def reset(self, seed: int | None, options: Any = None) -> Rewards:
        """Returns what is paid before anyone moves."""
        self.cycle, self.terminated, self.totals, self.size = 0, False, {}, 0.0
        try:
            answer = self.env.reset(seed=seed, **({} if options is None else {"options": options}))
        except TypeError as error:
            if "unexpected keyword argument 'seed'" not in str(error):
                raise
            raise TypeError(
                "env.reset takes no seed. Define it as reset(self, seed=None, options=None)."
            ) from error
        self.ended = set()
        self.masks.begin()
        return self._counted(self._begin(answer))

    def step(self, actions: dict[Any, Any]) -> Rewards:
        self.movers.update(actions)
        rewards, horizon = self._counted(self._advance(actions)), self.simulator.horizon
        if horizon and self.cycle >= horizon:
            self.acting, self.terminated, self.ended = {}, True, set(self.env.possible_agents)
        elif horizon and self.timed_out:
            raise ValueError(
                f"horizon is {horizon}, but env truncates an episode after {self.cycle} cycles. "
                "Raise env's time limit, or lower horizon."
            )
        return rewards

    @property
    def timed_out(self) -> bool:
        return not (self.acting or self.terminated)

    def state(self) -> Array | None:
        """``env.state()`` as numbers. None if there is no such method, or an attribute hides it."""
        owners = self.env, getattr(self.env, "unwrapped", self.env)
        if not callable(getattr(self.env, "state", None)):
            return None
        try:
            state = self.env.state()
        except (AttributeError, NotImplementedError):
            return None
        except TypeError:
            if callable(getattr(owners[1], "state", None)):
                raise
            return None
        space = next((each.state_space for each in owners if hasattr(each, "state_space")), None)
        if isinstance(space, spaces.Dict | spaces.Tuple):
            state = spaces.flatten(space, state)
        return None if state is None else _numbers(state)

    def _view(self, agent: Any, observation: Any, info: Any, acts: bool) -> AgentView:
        return AgentView(observation, self.masks.mask(agent, observation, info, acts))

    def observation_of(self, agent: Any) -> Any:
        """Also of an agent whose turn it is not."""
        return self.shown[agent].observation if agent in self.shown else self.env.observe(agent)

    @abc.abstractmethod
    def _begin(self, answer: Any) -> Rewards: ...

    @abc.abstractmethod
    def _advance(self, actions: dict[Any, Any]) -> Rewards: ...

    def _counted(self, rewards: Rewards) -> Rewards:
        for agent, reward in rewards.items():
            self.totals[agent] = self.totals.get(agent, 0.0) + reward
            self.size += abs(reward)
        return rewards

    def is_zero_sum(self, more: Rewards | None = None) -> bool:
        """Over the episode so far: all rewards together, or the two teams' means."""
        totals, slack = self.totals, _ROUNDING * self.size
        if more:
            totals = {a: totals.get(a, 0.0) + more.get(a, 0.0) for a in (*totals, *more)}
            slack += _ROUNDING * sum(map(abs, more.values()))
        if abs(sum(totals.values())) <= slack:
            return True
        return abs(sum(self.simulator.side_reward(totals, seat) for seat in (0, 1))) <= slack

    def require_zero_sum(self) -> None:
        simulator, totals = self.simulator, self.totals
        if simulator.score is None and not self.is_zero_sum():
            agents = [*simulator.teams[0], *simulator.teams[1]]
            paid = " and ".join(f"{agent!r} {totals.get(agent, 0.0):g}" for agent in agents)
            raise ValueError(
                f"Rewards are not zero-sum: an episode gave {paid}. Say whose reward is the "
                "game's, with score='maximizer' or score='minimizer'."
            )


class _Simultaneous(Turns):
    def _begin(self, answer: Any) -> Rewards:
        observations, infos = answer if isinstance(answer, tuple) else (answer, {})
        if not isinstance(observations, Mapping):
            raise TypeError(
                "env.reset must return (observations, infos), each a dict by agent; got "
                f"{type(observations).__name__}."
            )
        self._show(observations, infos, set())
        return {}

    def _advance(self, actions: dict[Any, Any]) -> Rewards:
        if len(answer := self.env.step(actions)) != 5:
            raise TypeError(
                f"env.step must return five dicts, got {len(answer)} values. Return terminations "
                "and truncations apart, or a time limit cannot be told from a true end."
            )
        observations, rewards, terminations, truncations, infos = answer
        self.cycle += 1
        self.terminated = any(terminations.values())
        if self.terminated:
            everyone = terminations.get("__all__")
            self.ended |= {a for a in self.env.possible_agents if everyone or terminations.get(a)}
        left = {a for flags in (terminations, truncations) for a, flag in flags.items() if flag}
        self._show(observations or {}, infos, left)
        return {agent: _reward(agent, reward) for agent, reward in rewards.items()}

    def _show(self, observations: Mapping[Any, Any], infos: Any, left: set[Any]) -> None:
        infos = infos or {}
        present = getattr(self.env, "agents", self.env.possible_agents)
        live = [] if "__all__" in left else [agent for agent in present if agent not in left]
        self.shown = {
            agent: self._view(agent, seen, infos.get(agent), agent in live)
            for agent, seen in observations.items()
        }
        self.acting = {agent: self.shown[agent] for agent in live if agent in self.shown}
        if live and not self.acting:
            raise ValueError(
                f"env gave no observation to {live}, who are neither terminated nor truncated."
            )


class _InTurn(Turns):
    """``env.rewards`` tells when a reward is paid, and ``last()`` has the final word on it."""

    def _begin(self, answer: Any) -> Rewards:
        self.moved: set[Any] = set()  # in this cycle
        self.credited: Rewards = {}  # to each agent since it last moved
        return self._select({})

    def _advance(self, actions: dict[Any, Any]) -> Rewards:
        ((agent, action),) = actions.items()
        self.env.step(action)
        self.moved.add(agent)
        self.credited[agent] = 0.0
        rewards = {a: _reward(a, reward) for a, reward in self.env.rewards.items() if reward}
        for other, reward in rewards.items():
            self.credited[other] = self.credited.get(other, 0.0) + reward
        return self._select(rewards)

    def _select(self, rewards: Rewards) -> Rewards:
        """See off the agents that have left, up to the next one that moves."""
        env, self.shown, self.acting, self.terminated = self.env, {}, {}, False
        while env.agents:
            agent = env.agent_selection
            observation, gathered, terminated, truncated, info = env.last()
            if agent in self.shown:  # it has left
                if terminated or truncated:  # and env does not remove it
                    break
                self.terminated, self.ended = False, set()  # and env has begun another round
            missing = _reward(agent, gathered) - self.credited.get(agent, 0.0)
            # Some pay the last rewards again when they see an agent off.
            repeated = bool(self.shown) and self.credited.get(agent) and self.is_zero_sum(rewards)
            self.shown[agent] = self._view(agent, observation, info, not (terminated or truncated))
            if missing and not repeated:
                self._check_agreement(agent, gathered, missing)
                rewards[agent] = rewards.get(agent, 0.0) + missing
            if not (terminated or truncated):
                self.acting = {agent: self.shown[agent]}
                break
            if terminated:
                self.terminated = True
                self.ended.add(agent)
            self.credited[agent] = 0.0
            env.step(None)
        if not self.acting or not self.moved.isdisjoint(self.acting):
            self.cycle, self.moved = self.cycle + 1, set()
        return rewards

    def _check_agreement(self, agent: Any, gathered: float, missing: float) -> None:
        credited = self.credited.get(agent, 0.0)
        if credited and abs(missing) > _ROUNDING * (self.size + abs(gathered) + abs(credited)):
            warnings.warn(
                f"env.last() gives {agent!r} another reward than env.rewards has paid since it "
                "moved; last() is used. Check env with pettingzoo.test.api_test.",
                stacklevel=2,
            )


def turns_of(simulator: Simulator) -> Turns:
    kind = _InTurn if hasattr(simulator.env, "agent_iter") else _Simultaneous
    return kind(simulator)
