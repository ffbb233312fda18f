"""Mean returns of players in a ``Simulator``, with their standard errors."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.stats

from mfl_games._clock import until
from mfl_games._envs.simulators.episodes import Players
from mfl_games._envs.simulators.simulator import Simulator
from mfl_games._envs.simulators.turns import turns_of
from mfl_games._judging.time_limits import PlayedEpisode, played_episode, whole_returns

FEWEST = 16  # episodes from which a standard error means something
_TWO_SIGMAS = 0.977  # the normal law's mass below them


@dataclass(frozen=True)
class Score:
    returns: tuple[float, ...] = ()  # the maximizer's
    cycles: int = 0
    movers: frozenset[Any] = frozenset()  # the agents that moved in them
    paid: bool = False  # some reward was not 0
    left: float = 0.0  # the largest share of a return's weight that lay past a time limit

    def __add__(self, other: "Score") -> "Score":
        return Score(
            self.returns + other.returns,
            self.cycles + other.cycles,
            self.movers | other.movers,
            self.paid or other.paid,
            max(self.left, other.left),
        )

    @property
    def mean(self) -> float:
        return float(np.mean(self.returns)) if self.returns else math.nan

    @property
    def variance(self) -> float:
        return float(np.var(self.returns, ddof=1)) if len(self.returns) > 1 else math.inf

    @property
    def error(self) -> float:
        return math.sqrt(self.variance / max(1, len(self.returns)))

    @property
    def noise(self) -> float:
        """The standard error to report. From few episodes it is widened, as Student's t is.

        A few equal returns may be luck, so their size stands in for their spread.
        """
        count = len(self.returns)
        if count >= FEWEST:
            return self.error
        if not 0 < self.error < math.inf:
            return abs(self.mean) / math.sqrt(count) if count and self.mean else math.inf
        return self.error * float(scipy.stats.t.ppf(_TWO_SIGMAS, count - 1)) / 2


def score(
    players: Players,
    episodes: float,
    cycles: float,
    simulator: Simulator,
    rng: np.random.Generator,
    deadline: float,
    fewest: int = FEWEST,
    grace: float = 0.0,
) -> Score:
    """Play whole episodes until a budget is spent. The first two may take ``grace`` seconds more.

    The episode in which the cycles or the time run out is more often a long one than not. It is
    left out, which keeps the mean unbiased (Glynn and Heidelberger, 1990).
    """
    turns, returns, spent = turns_of(simulator), list[PlayedEpisode](), 0
    paid = False
    for player in players.values():
        player.forget()
    while len(returns) < max(fewest, episodes):
        played = None
        with until(deadline + grace * (len(returns) < 2)):
            played = played_episode(turns, players, rng)
        length = max(1, turns.cycle)
        if played is None or (len(returns) >= fewest and spent + length > cycles):
            break
        returns.append(played)
        spent, paid = spent + length, paid or turns.size > 0
    return Score(
        tuple(whole_returns(returns, simulator.discount).tolist()),
        spent,
        frozenset(turns.movers),
        paid,
        max((each.left(simulator.discount) for each in returns), default=0.0),
    )
