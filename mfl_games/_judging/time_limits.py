"""What a game is worth after a time limit has cut its episode, estimated from the same episodes.

A cut episode goes on as play did from the most similar observations. That is model-free Monte
Carlo (Fonteneau et al., 2013), and where observations repeat it is the every-visit estimate.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.signal
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial
from gymnasium import spaces

from mfl_games._arrays import Array
from mfl_games._clock import check_time
from mfl_games._envs.batched_play import horizon
from mfl_games._envs.simulators.episodes import Players, episode
from mfl_games._envs.simulators.turns import Turns

_FEATURES = 16  # numbers to which a larger observation is projected
_NEIGHBOURS = 8  # visits over which a cut episode's value is averaged, at least


@dataclass(frozen=True)
class PlayedEpisode:
    ahead: Array  # [cycles], the discounted rewards from each cycle on
    seen: Array  # [cycles + 1, features], if the game can go on past a time limit
    cut: bool  # by one

    def left(self, discount: float) -> float:
        """The share of the discounted weight that lies past its end."""
        return self.cut * discount ** len(self.ahead)


def played_episode(turns: Turns, players: Players, rng: np.random.Generator) -> PlayedEpisode:
    simulator, rewards, seen = turns.simulator, list[float](), list[Array]()
    check_time()
    for cycle, reward in episode(turns, players, rng, horizon(simulator.discount)):
        rewards += [0.0] * (cycle + 1 - len(rewards))
        rewards[cycle] += reward
        if simulator.outlasts_time_limits and len(seen) == turns.cycle:
            if not seen:
                agent = next(iter(turns.shown), None)
            view = turns.shown.get(agent)
            shown = view and [_features(simulator.observation_space(agent), view.observation)]
            seen += shown or seen[-1:]
        check_time()
    ahead = scipy.signal.lfilter([1], [1, -simulator.discount], rewards[::-1])[::-1]
    return PlayedEpisode(ahead, np.array(seen), turns.timed_out and len(seen) > len(ahead))


def whole_returns(episodes: list[PlayedEpisode], discount: float) -> Array:
    """Each episode's luck also counts in the others' tails, so their scatter is widened by that."""
    returns = np.array([each.ahead[0] for each in episodes])
    left = np.array([each.left(discount) for each in episodes])
    if not left.any():
        return returns
    returns += left * _tails(episodes, discount)
    return returns.mean() + (returns - returns.mean()) / (1 - left.mean())


def _tails(episodes: list[PlayedEpisode], discount: float) -> Array:
    """The value at the end of each episode."""
    shown = {n: each for n, each in enumerate(episodes) if len(each.seen) > len(each.ahead)}
    owner = np.concatenate([np.full(len(each.ahead), n) for n, each in shown.items()])
    ahead = np.concatenate([each.ahead for each in shown.values()])
    carry = np.concatenate(
        [each.cut * discount ** np.arange(len(each.ahead), 0, -1.0) for each in shown.values()]
    )
    seen = np.concatenate([each.seen[:-1] for each in shown.values()])
    places, place, visits = np.unique(seen, axis=0, return_inverse=True, return_counts=True)
    unit = np.where(np.ptp(seen, axis=0) > 0, seen.std(0), 1.0)
    ends = np.array([each.seen[-1] for each in shown.values()])
    ranks = list(range(1, min(_NEIGHBOURS, len(places)) + 1))
    near = scipy.spatial.KDTree(places / unit).query(ends / unit, ranks)[1]
    shares = visits[near] * (visits[near].cumsum(1) - visits[near] < _NEIGHBOURS)
    shares = shares / shares.sum(1, keepdims=True)

    # The unknowns are the episodes' tails, and then the mean value of each place.
    count, size = len(episodes), len(episodes) + len(places)
    rows = np.append(np.repeat(list(shown), len(ranks)), count + place)
    entries = np.append(shares, carry / visits[place]), (rows, np.append(count + near, owner))
    system = scipy.sparse.eye_array(size) - scipy.sparse.coo_array(entries, (size, size))
    known = np.bincount(count + place, ahead / visits[place], size)
    return scipy.sparse.linalg.spsolve(system.tocsc(), known)[:count]


def _features(space: spaces.Space, observation: Any) -> Array:
    if isinstance(space, spaces.Discrete) or not space.is_np_flattenable:
        return np.array([observation if isinstance(space, spaces.Discrete) else 0], float).ravel()
    numbers = np.array(spaces.flatten(space, observation), float)
    return numbers if len(numbers) <= _FEATURES else numbers @ _projection(len(numbers))


@functools.lru_cache(maxsize=4)
def _projection(size: int) -> Array:
    return np.random.default_rng(0).standard_normal((size, _FEATURES))
