"""A third-party PettingZoo environment, and who plays on which side of it."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from mfl_games._errors import check_count, check_discount, settle
from mfl_games._games.discrete import option_count
from mfl_games._games.game import SEATS
from mfl_games._games.priors import Prior, check_prior

_MAX_STEPS = 20_000_000  # whose transitions take gigabytes
_STATE_REMEDY = "Pass state=, a function from an observation to a state, and states=, their number."

Team = tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Simulator:
    """A PettingZoo environment with two sides, used through ``reset`` and ``step`` only.

    Args:
        env: A ``ParallelEnv`` or an ``AECEnv``.
        discount: In [0, 1]. It applies once a cycle, in which each agent moves at most once.
        steps: The budget of cycles: for ``solve``, or for the training of each attacker.
        horizon: The cycles after which the game ends. A solution's states then count the cycles
            made, as those of ``with_horizon`` do. Without it, a time limit only cuts an episode
            of a game that goes on.
        maximizer: That agent's name, or a team's names. The rest minimize. Of two agents, the
            second of ``possible_agents`` by default.
        score: For rewards that do not sum to zero. ``"maximizer"`` takes that side's mean reward
            as the game's, and ``"minimizer"`` the negative of the other side's.
        state: For ``solve``: maps the minimizer's observation to a state. Not needed for a
            ``Discrete`` or a one-hot observation.
        states: The number of states; needed with ``state``.
        priors: The minimizer's and the maximizer's; by default uniform on the action spaces.
    """

    env: Any
    discount: float = 1.0
    steps: int = 200_000
    _: KW_ONLY
    horizon: int | None = None
    maximizer: Any = None
    score: str | None = None
    state: Callable[[Any], int] | None = None
    states: int = 0
    priors: tuple[Prior, Prior] | None = None
    teams: tuple[Team, Team] = field(init=False, repr=False)  # the minimizer's, the maximizer's

    def __post_init__(self) -> None:
        teams = _teams(_agents(self.env), self.maximizer)
        if self.score is not None and self.score not in SEATS:
            raise ValueError(f"score must be 'maximizer' or 'minimizer', got {self.score!r}.")
        if self.state is not None and not (callable(self.state) and self.states):
            raise ValueError(
                "Give state as a function of the observation, and states as their number."
            )
        if self.priors is not None:
            if not isinstance(self.priors, tuple | list) or len(self.priors) != 2:
                raise TypeError(f"priors must be (minimizer's, maximizer's), got {self.priors!r}.")
            settle(self, priors=tuple(check_prior("Each of priors", p) for p in self.priors))
        settle(
            self,
            discount=check_discount(self.discount, ends=True),
            steps=check_count("steps", self.steps, least=50, most=_MAX_STEPS),
            teams=teams,
        )
        if self.horizon is not None:
            settle(self, horizon=check_count("horizon", self.horizon))
        if self.state is None:
            counted = _count_states(self.observation_space(teams[0][0]))
            if self.states and self.states != counted:
                warnings.warn(
                    f"states={self.states} has no effect without state=, a function that numbers "
                    "them. They are read from the observation space.",
                    stacklevel=3,
                )
            settle(self, states=counted)
        else:
            settle(self, states=check_count("states", self.states))
        self._warn_of_unused_priors()

    def _warn_of_unused_priors(self) -> None:
        for prior, team in zip(self.priors or (), self.teams, strict=False):
            kinds = [self.env.action_space(agent) for agent in team]
            if not any(isinstance(space, spaces.Box) for space in kinds) and (
                not np.array_equal(option_count(prior), getattr(kinds[0], "n", -1))
            ):
                warnings.warn(
                    f"The prior {prior} has no effect: {team[0]!r} acts in {kinds[0]}, and finite "
                    "actions have a uniform prior.",
                    stacklevel=4,
                )

    def observation_space(self, agent: Any) -> gymnasium.Space:
        space: gymnasium.Space = self.env.observation_space(agent)
        return space

    def side_reward(self, rewards: Mapping[Any, float], seat: int) -> float:
        """The mean over the whole team, to which those who have left add nothing."""
        return sum(rewards.get(agent, 0.0) for agent in self.teams[seat]) / len(self.teams[seat])

    def game_reward(self, rewards: Mapping[Any, float]) -> float:
        """What the maximizer receives and the minimizer pays."""
        if self.score == "minimizer":
            return -self.side_reward(rewards, 0)
        return self.side_reward(rewards, 1)

    @property
    def outlasts_time_limits(self) -> bool:
        """The game goes on where ``env`` truncates. At discount 1 that would have no value."""
        return self.discount < 1 and self.horizon is None

    @property
    def timed_states(self) -> int:
        """``states``; with a horizon, those after each number of cycles, and the end."""
        return self.states * self.horizon + 1 if self.horizon else self.states

    def timed_state(self, state: int, cycle: int) -> int:
        return min(cycle * self.states + state, self.timed_states - 1) if self.horizon else state

    def state_of(self, observation: Any) -> int:
        """The number of the state that an observation shows."""
        state: Any
        if self.state is None and isinstance(observation, Mapping) and self.states:
            observation = observation["observation"]
        if self.state is not None:
            state = self.state(observation)
        elif not self.states:
            raise ValueError(
                "Observations must be Discrete or one-hot, but they are "
                f"{self.observation_space(self.teams[0][0])}. {_STATE_REMEDY}"
            )
        elif np.ndim(observation) == 0:
            state = observation - self.first_state
        elif np.count_nonzero(observation) == 1 and np.max(observation) == 1:
            state = np.argmax(observation)
        else:
            raise ValueError(f"The observation {observation!r} is not one-hot. {_STATE_REMEDY}")
        if state != int(state) or not 0 <= state < self.states:
            raise ValueError(
                f"The observation {observation!r} gave state {state!r}, not an integer from 0 to "
                f"{self.states - 1}."
            )
        return int(state)

    @property
    def first_state(self) -> int:
        """The observation of state 0, where observations are ``Discrete``."""
        return int(getattr(self.observation_space(self.teams[0][0]), "start", 0))


def _agents(env: Any) -> list[Any]:
    if hasattr(env, "possible_agents") and not isinstance(env, type):
        return list(env.possible_agents)
    if isinstance(env, gymnasium.Env | gymnasium.vector.VectorEnv):
        raise TypeError(
            "env is a single-agent Gymnasium environment, and a game needs two sides. Write a "
            "PettingZoo ParallelEnv around it in which a second agent acts, such as a disturbance."
        )
    call = " Call it to make one." if callable(env) else ""
    raise TypeError(
        "env must be a PettingZoo ParallelEnv or AECEnv, with possible_agents; got "
        f"{type(env).__name__}.{call}"
    )


def _teams(agents: list[Any], maximizer: Any) -> tuple[Team, Team]:
    if len(agents) < 2:
        raise ValueError(f"A zero-sum game has two agents or more, but env has {agents}.")
    if maximizer is None and len(agents) > 2:
        raise ValueError(
            f"env has {len(agents)} agents: {agents}. Name one side with maximizer=, an agent or a "
            "list of them; the rest minimize."
        )
    named = agents[1] if maximizer is None else maximizer
    listed = isinstance(named, list | tuple | set | frozenset) and named not in agents
    team = list(named) if listed else [named]
    if any(name not in agents for name in team):
        raise ValueError(f"maximizer is {maximizer!r}, but the agents are {agents}.")
    others = tuple(agent for agent in agents if agent not in team)
    if not team or not others:
        raise ValueError(f"maximizer is {maximizer!r}, which leaves one side without an agent.")
    return others, tuple(agent for agent in agents if agent in team)


def _count_states(space: Any) -> int:
    """0 if the observations cannot be states as they are."""
    if isinstance(space, spaces.Dict) and set(space) == {"observation", "action_mask"}:
        return _count_states(space["observation"])
    if isinstance(space, spaces.Discrete):
        return int(space.n)
    if isinstance(space, spaces.Box | spaces.MultiBinary) and len(space.shape) == 1:
        return int(space.shape[0])
    return 0
