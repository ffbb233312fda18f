"""Step a two-agent ``ParallelEnv`` for ``solve``: its priors, and one copy's transitions."""

import abc
import warnings
from typing import Any

import numpy as np
from gymnasium import spaces

from mfl_games._arrays import Array
from mfl_games._envs.simulators.simulator import Simulator
from mfl_games._envs.simulators.turns import AgentView, turns_of
from mfl_games._games.discrete import Discrete
from mfl_games._games.game import SEATS
from mfl_games._games.priors import Box, Prior

_CLIPPED_REACH = 2.6  # standard deviations, outside which a normal law has 1% of its mass
EVALUATE = "mg.evaluate can still judge agents in it."


class EnvCopy(abc.ABC):
    """One running copy of the environment. It begins a new episode whenever one is over."""

    def __init__(self, simulator: Simulator, rng: np.random.Generator) -> None:
        self.simulator, self.turns, self.rng = simulator, turns_of(simulator), rng
        self.agents = [team[0] for team in simulator.teams]
        self.spaces = [simulator.env.action_space(agent) for agent in self.agents]
        self.reset()

    @abc.abstractmethod
    def read(self) -> Any:
        """The state that the agents have just been shown."""

    def views(self) -> list[AgentView]:
        if unseen := [agent for agent in self.agents if agent not in self.turns.shown]:
            raise ValueError(f"solve needs both agents at every step, but {unseen} saw nothing.")
        return [self.turns.shown[agent] for agent in self.agents]

    def read_last(self) -> Any:
        """The same once the game is over, when what they see does not matter."""
        return self.state

    def reset(self, seed: int | None = None) -> None:
        self.turns.reset(int(self.rng.integers(2**31)) if seed is None else seed)
        self.state, self.age = self.read(), 0  # the steps of this episode so far

    def step(self, x: Array, y: Array) -> list[tuple[Any, ...]]:
        """The transition; none at a time limit that shows no next state to bootstrap from."""
        turns, state = self.turns, self.state
        (x, first), (y, second) = map(_playable, self.spaces, (x, y))
        rewards = turns.step(dict(zip(self.agents, (first, second), strict=True)))
        turns.require_zero_sum()
        ended, over, rows = turns.terminated, len(turns.acting) < 2, []
        if ended or len(turns.shown) >= 2:
            self.state = self.read_last() if ended else self.read()
            rows.append((state, x, y, self.simulator.game_reward(rewards), self.state, ended))
        self.age += 1
        if over:
            if turns.acting and self.simulator.score == SEATS[self.agents[1] in turns.acting]:
                warnings.warn(
                    f"{[*turns.acting]} plays on alone, and solve counts nothing that it is paid "
                    "then. Keep both agents in the game until it is over.",
                    stacklevel=2,
                )
            self.reset()
        return rows


def _playable(space: Any, action: Array) -> tuple[Array, Any]:
    """The nearest action of ``space``: as it is logged, and as the environment takes it."""
    if isinstance(space, spaces.Discrete):
        return action, space.start + int(action[0])
    action = np.clip(action.astype(space.dtype), space.low.ravel(), space.high.ravel())
    return action.astype(float), action.reshape(space.shape).copy()


def require_solvable(env: Any) -> None:
    if hasattr(env, "agent_iter"):
        if getattr(env, "metadata", {}).get("is_parallelizable"):
            raise TypeError(
                "solve needs a ParallelEnv. Convert env with pettingzoo.utils.aec_to_parallel."
            )
        raise TypeError(f"solve needs a ParallelEnv, and in env the agents take turns. {EVALUATE}")
    if len(env.possible_agents) != 2:
        raise ValueError(f"solve needs two agents, but env has {env.possible_agents}. {EVALUATE}")


def action_priors(simulator: Simulator) -> tuple[Prior, Prior]:
    """Both players' priors, after the checks that only ``solve`` needs."""
    require_solvable(simulator.env)
    return _prior(simulator, 0), _prior(simulator, 1)


def marks_of(simulator: Simulator) -> dict[str, Any]:
    """For a fingerprint: any horizon, and where ``Discrete`` actions start if that is not 0."""
    starts = [
        int(getattr(simulator.env.action_space(team[0]), "start", 0)) for team in simulator.teams
    ]
    marks = {"horizon": simulator.horizon} if simulator.horizon else {}
    return marks | ({"action_starts": starts} if any(starts) else {})


def _prior(simulator: Simulator, seat: int) -> Prior:
    (agent,) = simulator.teams[seat]
    space = simulator.env.action_space(agent)
    if isinstance(space, spaces.Discrete):
        return Discrete(space.n)
    if not isinstance(space, spaces.Box) or space.dtype is None or space.dtype.kind != "f":
        raise ValueError(
            f"Actions must be Discrete or a Box of floats, but {agent!r} has {space}. {EVALUATE}"
        )
    if simulator.priors is None:
        if not space.is_bounded():
            raise ValueError(
                f"{agent!r} acts in the unbounded {space}. Pass priors=(minimizer's, maximizer's), "
                "such as mg.Gaussian."
            )
        return Box(space.low.ravel(), space.high.ravel())
    prior = simulator.priors[seat]
    if prior.dim != space.low.size:
        raise ValueError(f"{agent!r} acts in {space}, which does not fit the prior {prior}.")
    _warn_of_misfit(prior, space, agent)
    return prior


def _warn_of_misfit(prior: Prior, space: spaces.Box, agent: Any) -> None:
    low, high = prior.bounds(_CLIPPED_REACH)
    beyond = np.append(space.low.ravel() - low, high - space.high.ravel()) / np.tile(high - low, 2)
    if (beyond > 1e-4).any():
        outcome = "reaches outside it, so its actions are clipped"
    elif prior.bounded and space.is_bounded() and (beyond < -1e-4).any():
        outcome = "covers only part of it, and no other action is ever sent"
    else:
        return
    warnings.warn(
        f"{agent!r} acts in {space}, but the prior {prior} {outcome}. If that is not meant, "
        "change priors=, or rescale the actions in env.",
        stacklevel=2,
    )
