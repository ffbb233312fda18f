"""The dynamics of a game: checked, batched and stateless."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Generator, Tensor

from mfl_games._arrays import Array, Flags, Indices
from mfl_games._games.discrete import Legal, substitutes
from mfl_games._games.finite.outcomes import Outcomes
from mfl_games._games.jumps import has_jumps
from mfl_games._games.markov_chain import ENDLESS, UNDISCOUNTED, Chain
from mfl_games._games.played_range import played_range
from mfl_games._games.priors import Prior
from mfl_games._games.user_function import UserFunction, adopt, locate, require_finite
from mfl_games._randomness import make_generator

Formula = Callable[[Tensor, Tensor, Tensor], Tensor]

STATES_AT_ONCE = 256  # in a pass over all states; more would leave the cache
_RANGE_SAMPLES = 8192  # joint actions, over all states, that give the reward's range
_SUM_SLACK = 1e-4  # what float32 rounding may do to a sum of probabilities
_SIGN_SLACK = 1e-6  # how far below 0 it may take one


@dataclass(frozen=True, eq=False)
class Model:
    reward: UserFunction  # as the user wrote them; ``rewards`` and ``probabilities`` check too
    transition: UserFunction
    live: Flags  # [states]: not terminal
    successors: Indices | None
    legal: Legal
    extremes: tuple[float, float] = (0.0, 0.0)  # of the reward, over sampled actions
    played_range: float = 0.0  # of the reward
    jumps: bool = False  # the reward or the transitions are not continuous in the actions
    duration: float = 1.0  # the longest expected play at random; only known at discount 1
    outcomes: Outcomes | None = None  # of tables in which a pair of actions has few successors

    @classmethod
    def tried_out(
        cls,
        reward: Formula,
        transition: Formula,
        priors: tuple[Prior, Prior],
        live: Flags,
        successors: Indices | None,
        legal: Legal,
    ) -> Self:
        generator, states = make_generator(0), torch.from_numpy(np.flatnonzero(live))
        # Axes of different prime lengths, so that a wrong broadcast cannot pass by accident.
        s = states[np.linspace(0, len(states) - 1, 7).astype(int)].reshape(7, 1, 1)
        x, y = priors[0].draw(generator, 7, 11, 1), priors[1].draw(generator, 7, 1, 13)
        branches = len(live) if successors is None else successors.shape[1]
        first, second = (None if m is None else torch.from_numpy(substitutes(m)) for m in legal)
        finite = priors[0].finite, priors[1].finite
        given = UserFunction("reward", reward, (), finite=finite, substitutes=(first, second))
        moves = replace(given, name="transition", function=transition, tail=(branches,))
        model = cls(adopt(given, s, x, y), adopt(moves, s, x, y), live, successors, legal)
        return model.sampled(priors, generator)

    def sampled(self, priors: tuple[Prior, Prior], generator: Generator) -> Self:
        """With its ``extremes``, ``played_range`` and ``jumps``."""
        extremes = self._sampled_extremes(priors, generator)
        spread, states = reward_range(*extremes), torch.from_numpy(np.flatnonzero(self.live))
        played = played_range(
            lambda s, pair: self.rewards(s[:, None, None], pair[0][:, :, None], pair[1][:, None]),
            priors,
            states,
        )
        marks = torch.arange(self.branches, dtype=torch.float64, device="cpu").sin()

        def signal(s: Tensor, x: Tensor, y: Tensor) -> Tensor:
            rewards = self.reward(s, x, y) / min(played or spread, spread)
            return rewards + self.transition(s, x, y) @ marks

        jumps = has_jumps(signal, priors, states, generator)
        return replace(self, extremes=extremes, played_range=played, jumps=jumps)

    def _sampled_extremes(
        self, priors: tuple[Prior, Prior], generator: Generator
    ) -> tuple[float, float]:
        states = torch.from_numpy(np.flatnonzero(self.live))
        count, low, high = max(16, _RANGE_SAMPLES // len(states)), np.inf, -np.inf
        for part in states.split(STATES_AT_ONCE):
            x, y = (prior.draw(generator, len(part), count) for prior in priors)
            rewards = self.rewards(part[:, None], x, y)
            low, high = min(low, rewards.min().item()), max(high, rewards.max().item())
            self.probabilities(part[:, None], x, y)
        return low, high

    @property
    def spread(self) -> float:
        return reward_range(*self.extremes)

    def timed(self, priors: tuple[Prior, Prior]) -> Self:
        """With its ``duration``, from the states in which play at random ends."""
        generator, count = make_generator(1), max(16, _RANGE_SAMPLES // int(self.live.sum()))
        flow = np.zeros((len(self.live), self.branches))
        for part in torch.from_numpy(np.flatnonzero(self.live)).split(STATES_AT_ONCE):
            x, y = (prior.draw(generator, len(part), count) for prior in priors)
            flow[part.numpy()] = self.probabilities(part[:, None], x, y).mean(1).numpy()
        successors = self.next_states(torch.arange(len(flow), device="cpu")).numpy()
        durations = Chain(successors, flow, UNDISCOUNTED).durations()
        return replace(self, duration=max(1.0, float(durations[durations < ENDLESS].max())))

    @property
    def branches(self) -> int:
        """How many successors each state has."""
        return self.transition.tail[0]

    def rewards(self, s: Tensor, x: Tensor, y: Tensor) -> Tensor:
        rewards = self.reward(s, x, y)
        require_finite("reward", rewards, s, x, y)
        return rewards

    def probabilities(self, s: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """The probabilities ``[..., branches]`` of the states in ``next_states(s)``."""
        probabilities = self.transition(s, x, y)
        require_finite("transition", probabilities, s, x, y)
        total, least = probabilities.sum(-1), probabilities.amin(-1)
        bad = ((total - 1).abs() > _SUM_SLACK) | (least < -_SIGN_SLACK)
        if bad.any():
            raise ValueError(
                "transition must return probabilities that are not negative and sum to 1, but "
                f"they sum to {total[bad][0]:.6g}, the least being {least[bad][0]:.6g}, "
                f"{locate(bad, s, x, y)}. Normalize the last axis, with softmax(-1) for example."
            )
        return probabilities.clamp(min=0) / total[..., None]

    def next_states(self, s: Tensor) -> Tensor:
        if self.successors is None:
            return torch.arange(len(self.live), device=s.device).expand(*s.shape, -1)
        return torch.from_numpy(self.successors[s.cpu().numpy()]).to(s.device)

    @torch.no_grad()
    def step(self, s: Indices, x: Array, y: Array, levels: Array) -> tuple[Array, Indices]:
        """Rewards and next states ``[batch]``; ``levels [batch]`` are uniform on [0, 1).

        It checks in NumPy, which is several times as quick as torch for one environment.
        """
        inputs = torch.from_numpy(s), torch.from_numpy(x), torch.from_numpy(y)
        rewards, shares = self.reward(*inputs).numpy(), self.transition(*inputs).numpy()
        cumulative = np.maximum(shares, 0).cumsum(1)
        sound = abs(cumulative[:, -1] - 1).max() <= _SUM_SLACK and shares.min() >= -_SIGN_SLACK
        if not (sound and np.isfinite(rewards.sum())):  # these say what is wrong
            self.rewards(*inputs)
            self.probabilities(*inputs)
        branch = (cumulative[:, :-1] <= levels[:, None] * cumulative[:, -1:]).sum(1)
        return rewards.copy(), branch if self.successors is None else self.successors[s, branch]


def reward_range(low: float, high: float) -> float:
    """``high - low``, or the size of a constant reward, so that defaults stay positive."""
    size = max(abs(low), abs(high))
    return high - low if high - low > 1e-12 * size else size or 1.0
