"""Score a pair of policies by whole episodes, with V as a control variate.

A return is ``V(s_0) + sum_t discount^t (E[r + discount V(s_t+1)] - V(s_t))``, with the mean over
both seats' atoms and the noise. It is unbiased for any V, and the better V, the less it scatters.
"""

import functools
import math
from collections.abc import Callable, Iterator
from collections.abc import Generator as Steps
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Generator, Tensor

from mfl_games._control.mixed_actions import Pair, Strategy
from mfl_games._control.q_function import QFunction
from mfl_games._control.vector_model import ModelStep, Value, VectorModel
from mfl_games._envs.batched_play import horizon
from mfl_games._games.continuous_game import LONGEST
from mfl_games._randomness import uniform

Pairing = Callable[[Tensor, Generator], Pair]

_TAIL = 0.02  # the discount from which the rest of an episode is taken to go on as it began
_ATOMS = 6  # of a seat, over which a step is averaged; more are resampled
_HALVING = 0.35  # the fall of the discount from one halving of the episodes to the next
_FEWEST = 16  # episodes that are never halved
_FIRST_THINNING = 4  # steps before quiet episodes are thinned; again whenever the steps double
LOST = 1e12  # times the largest state after one step: one that has run away, and is left


def pairing(minimizer: Strategy, maximizer: Strategy) -> Pairing:
    return lambda s, generator: (minimizer.mixture(s, generator), maximizer.mixture(s, generator))


class Episodes(Protocol):
    """Where a batch of episodes is played."""

    @property
    def simulated(self) -> bool:
        """By the model itself."""

    def __len__(self) -> int: ...

    def batches(self) -> Iterator[Tensor]:
        """Begin each batch of episodes, and give its states. They are the same each time."""

    def step(
        self, running: Tensor, s: Tensor, x: Tensor, y: Tensor, generator: Generator
    ) -> tuple[ModelStep, Tensor]:
        """Of the episodes with the numbers ``running``. Also which of them a time limit cuts.

        The reward is NaN for a step of which that limit leaves no record.
        """


@dataclass(frozen=True)
class ModelEpisodes:
    model: VectorModel
    starts: Tensor
    simulated = True

    def __len__(self) -> int:
        return len(self.starts)

    def batches(self) -> Iterator[Tensor]:
        yield self.starts

    def step(
        self, running: Tensor, s: Tensor, x: Tensor, y: Tensor, generator: Generator
    ) -> tuple[ModelStep, Tensor]:
        return self.model.sampled_step(s, x, y, generator), running < 0


@dataclass(frozen=True)
class Returns:
    """The first two are ``[episodes]``."""

    expected: Tensor  # V at the start
    played: Tensor
    visited: Tensor  # states along play, in proportion to their discount
    largest: float  # of the discounted rewards' median sizes, if those do not die down; else 0

    @property
    def misses(self) -> Tensor:
        return self.played - self.expected


def length(model: VectorModel) -> int:
    return int(min(model.moves or LONGEST, horizon(model.discount, _TAIL)))


def play(
    episodes: Episodes,
    q: QFunction,
    pair: Pairing,
    temperature: tuple[float, float],
    generator: Generator,
    least_kept: float = 1.0,
) -> Steps[None, None, Returns]:
    """Of the episodes whose TD errors are near 0, the share ``least_kept`` goes on."""
    parts = []
    for starts in episodes.batches():
        batch = _batch(episodes, starts, q, pair, temperature, generator, least_kept)
        parts.append((yield from batch))
    *columns, largest = zip(*parts, strict=True)
    expected, misses, left, visited = map(torch.cat, columns)
    played = expected + misses / max(1 - float(left.mean()), 1 / q.model.longest)
    return Returns(expected, played, visited, max(largest))


def _clamped(value: Value, low: float, high: float, states: Tensor) -> Tensor:
    """Far from where it was fitted V is arbitrary. Any V is unbiased, and that one is noisy."""
    return value(states).nan_to_num().clamp(low, high)


@dataclass
class _Roulette:
    """It ends episodes at random where the rest of them is unlikely to matter."""

    kept: Tensor  # each one's chance so far, but for the halvings
    activity: Tensor  # its TD errors' sizes since the last thinning
    least_kept: float
    usual: float = 0.0  # the mean of those before the first
    halvings: int = 0

    def chances(self, steps: int, running: Tensor, errors: Tensor, discount: float) -> Tensor:
        chances = torch.ones_like(errors)
        self.activity[running] += errors.abs()
        if self.least_kept < 1 and steps >= _FIRST_THINNING and steps.bit_count() == 1:
            self.usual = self.usual or float(self.activity.mean())
            wanted = (self.activity[running] / (self.usual or 1)).clamp(min=self.least_kept)
            chances = (wanted / self.kept[running]).clamp(max=1)
            self.kept[running] *= chances
            self.activity.zero_()
        if discount**steps < _HALVING ** (self.halvings + 1):
            self.halvings += 1
            chances /= 1 + (len(running) > _FEWEST)
        return chances


def _batch(
    episodes: Episodes,
    starts: Tensor,
    q: QFunction,
    pair: Pairing,
    temperature: tuple[float, float],
    generator: Generator,
    least_kept: float,
) -> Steps[None, None, tuple[Tensor, Tensor, Tensor, Tensor, float]]:
    model = q.model
    states, running = starts, torch.arange(len(starts), device=starts.device)
    expected = values = q.value(starts)
    weights, misses, visited = torch.ones_like(values), torch.zeros_like(values), []
    (least, most), sizes, bound, lost = model.extremes, [], math.inf, False
    roulette = _Roulette(torch.ones_like(values), torch.zeros_like(values), least_kept)
    for step in range(length(model)):
        low = min(least * model.horizon, float(expected.min()))
        high = max(most * model.horizon, float(expected.max()))
        held = QFunction(model, functools.partial(_clamped, q.value, low, high))
        x, y = (mixture.thinned(_ATOMS, generator) for mixture in pair(states, generator))
        actions, w = (x.draw(generator), y.draw(generator)), model.noise_draws(states, generator)
        (rewards, following, not_done), cut = episodes.step(running, states, *actions, generator)
        errors, values = held.mean(states, x, y, w) - values, held.value(following)
        errors += temperature[0] * x.divergence - temperature[1] * y.divergence
        if not episodes.simulated:
            modelled = held.table(states, actions[0][:, None], actions[1][:, None], w).flatten()
            errors += (rewards + model.discount * not_done * values - modelled).nan_to_num(0)
            rewards = rewards.nan_to_num(least)
        misses[running] += weights[running] * errors
        visited.append(states[uniform(generator, len(states)) < weights[running]])
        sizes.append(float((weights[running] * rewards).abs().median()))
        least, most = min(least, float(rewards.min())), max(most, float(rewards.max()))
        weights[running] *= model.discount * not_done
        bound = bound if step else LOST * float(torch.cat([starts, following]).abs().max())
        near = following.abs().amax(1) <= bound
        going, lost = (weights[running] > 1e-6) & near & ~cut, lost or not near.all()
        chances = roulette.chances(step + 1, running, errors, model.discount).where(going, 1.0)
        if (chances < 1).any():  # Russian roulette: those that go on count for the others too
            stays = uniform(generator, len(running)) < chances
            weights[running] *= stays / chances
            going &= stays
        states, values, running = following[going], values[going], running[going]
        yield
        if not len(running):
            break
    growing = lost or (not model.moves and sizes.index(max(sizes)) > length(model) / 2)
    largest = max(sizes) if growing else 0.0
    endless = model.discount == 1 and len(running)
    return expected, misses, weights, torch.cat(visited), math.inf if endless else largest
