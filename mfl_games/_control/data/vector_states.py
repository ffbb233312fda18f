"""A simulator whose state is a vector: where that is read, and stepping it for ``solve``."""

import copy
import warnings
from collections.abc import Mapping

import numpy as np
from gymnasium import spaces

from mfl_games._arrays import Array
from mfl_games._envs.simulators.simulator import Simulator
from mfl_games._envs.simulators.turns import AgentView
from mfl_games._global_state import global_generators
from mfl_games._learning.stepping import EVALUATE, EnvCopy, action_priors
from mfl_games._policies.legal_moves import moves_of
from mfl_games._policies.observations import key_of

_MAX_DIM = 256  # numbers in a state that a small network can still learn from
LOOKS = 200  # steps from which the kind of state is told
_RECHECK = 17  # steps between later looks; a prime, so as not to fall in with the episodes
_MORE_THAN_SEEN = (
    "env.state() holds more than the observation, which solve takes for the state. If the rest "
    "matters, put it in the observation."
)

_Look = tuple[list[AgentView], Array | None]


class _LookingCopy(EnvCopy):
    """It keeps what both agents see, and the state, wherever ``solve`` would read them."""

    def __init__(self, simulator: Simulator) -> None:
        self.looks: list[_Look] = []
        super().__init__(simulator, np.random.default_rng(0))

    def read(self) -> None:
        self.looks.append((copy.deepcopy(self.views()), self.turns.state()))


def _looks(simulator: Simulator) -> list[_Look]:
    """From play at random. A single reset is no guide: it often shows a special state."""
    priors = action_priors(simulator)
    with global_generators(0):
        env_copy = _LookingCopy(simulator)
        moves = list(map(moves_of, env_copy.spaces, priors, env_copy.agents))
        for pair in zip(*(p.sample(LOOKS, seat) for seat, p in enumerate(priors)), strict=True):
            x, y = (
                np.array(own.uniform(own.mask(view.mask), env_copy.rng)) if prior.finite else drawn
                for own, view, prior, drawn in zip(
                    moves, env_copy.views(), priors, pair, strict=True
                )
            )
            env_copy.step(x, y)
    return env_copy.looks


def has_vector_states(simulator: Simulator) -> bool:
    """Whether the observations are neither ``Discrete`` nor one-hot, and no ``state`` is given."""
    if simulator.state is not None:
        return False
    space = simulator.observation_space(simulator.teams[0][0])
    if not simulator.states:
        return bool(space.is_np_flattenable) and not isinstance(space, spaces.Text)
    if isinstance(space, spaces.Box) and space.shape == (1,) and np.dtype(space.dtype).kind == "f":
        return True
    looks = _looks(simulator)
    try:
        states = [simulator.state_of(views[0].observation) for views, _ in looks]
    except ValueError:
        return not isinstance(space, spaces.Discrete)
    pairs = {(state, key_of(whole)) for state, (_, whole) in zip(states, looks, strict=True)}
    if len(pairs) > len(set(states)):
        warnings.warn(f"{_MORE_THAN_SEEN} If not, say so with state= and states=.", stacklevel=2)
    return False


def _observed(simulator: Simulator, views: list[AgentView]) -> list[Array]:
    vectors = []
    for (agent,), (observation, mask) in zip(simulator.teams, views, strict=True):
        if mask is not None and not np.all(mask):
            raise ValueError(f"With continuous states, solve takes no action masks. {EVALUATE}")
        if isinstance(observation, Mapping | tuple):
            observation = spaces.flatten(simulator.observation_space(agent), observation)
        vectors.append(np.array(observation, dtype=np.float64))
    return vectors


def _repeats(state: Array, observation: Array) -> bool:
    """The state is the observation, once or for each agent, and so adds nothing to it."""
    forms = observation.ravel(), np.tile(observation.ravel(), 2)
    return any(np.array_equal(state.ravel().astype("f"), form.astype("f")) for form in forms)


def reads_state(simulator: Simulator) -> bool:
    """Whether the state is ``env.state()``, and not an observation that both agents share."""
    shared, repeated = True, True
    for views, state in _looks(simulator):
        first, second = _observed(simulator, views)
        shared &= np.array_equal(first, second, equal_nan=True)
        repeated &= state is None or _repeats(state, first)
    if state is None and not shared:
        raise ValueError(
            "The agents have private information: they observe different things, and env has no "
            f"state(). Add that method to solve the game in which both see everything. {EVALUATE}"
        )
    own = not (shared and repeated)
    vector = state if own and state is not None else first
    if vector.ndim > 2 or vector.size > _MAX_DIM:
        raise ValueError(
            f"The state has shape {list(vector.shape)}, like an image. solve takes a vector of at "
            f"most {_MAX_DIM} numbers. {EVALUATE}"
        )
    return own


class VectorCopy(EnvCopy):
    """With ``own``, the state is ``env.state()``. With a horizon, the cycles made follow it."""

    def __init__(self, simulator: Simulator, own: bool, seed: int) -> None:
        self.own, self.reads = own, 0
        super().__init__(simulator, np.random.default_rng(seed))

    def read(self) -> Array:
        state, other = _observed(self.simulator, self.views())
        if self.own:
            state = np.asarray(self.turns.state())
        elif not np.array_equal(state, other, equal_nan=True):
            raise ValueError(
                f"The agents have private information: {state} and {other}. {EVALUATE}"
            )
        elif not self.reads % _RECHECK:
            whole = self.turns.state()
            if whole is not None and not _repeats(whole, state):
                warnings.warn(_MORE_THAN_SEEN, stacklevel=2)
        self.reads += 1
        if not np.isfinite(state).all():
            raise ValueError(f"env gave the state {state}, which is not finite.")
        return np.append(state, self.turns.cycle) if self.simulator.horizon else state.ravel()
