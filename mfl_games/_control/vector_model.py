"""What dynamic programming asks of a game with continuous states, known or learned."""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle
import torch
from torch import Generator, Tensor

from mfl_games._games.continuous_game import LONGEST, ContinuousGame
from mfl_games._games.discrete import option_count
from mfl_games._games.priors import Prior
from mfl_games._randomness import make_generator, normal, sobol

Value = Callable[[Tensor], Tensor]

_NODES = 8, 16  # points that stand for noise of one dimension, and of more
_PAIRS = 2  # of opposite draws of the noise, where its mean may be random


class ModelStep(NamedTuple):
    rewards: Tensor
    following: Tensor  # the next states
    not_done: Tensor  # the probability that the game goes on


class VectorModel(abc.ABC):
    priors: tuple[Prior, Prior]
    noise: Prior | None
    discount: float
    horizon: float  # the steps that count
    periods: Tensor  # [ds], 0 for an axis that does not wrap
    extremes: tuple[float, float]  # of the reward
    stops: bool  # play can end in some states
    moves: int  # after which it ends in all, counted by the state's last entry; 0 for no such limit
    cost = 1.0  # of an entry of Q, over that of V alone

    @property
    def ends(self) -> bool:
        return self.stops or bool(self.moves)

    @property
    def longest(self) -> float:
        """The most that the discounts of an episode's steps can add up to."""
        return self.horizon if self.discount < 1 or self.moves else LONGEST

    @abc.abstractmethod
    def starts(self, generator: Generator, count: int) -> Tensor:
        """States at which the answer must be good."""

    @abc.abstractmethod
    def step(self, s: Tensor, x: Tensor, y: Tensor, w: Tensor) -> ModelStep:
        """The leading axes broadcast."""

    def kept(self, device: str | None = None) -> "VectorModel":
        """One that further data leave as it is."""
        return self

    def sampled_step(self, s: Tensor, x: Tensor, y: Tensor, generator: Generator) -> ModelStep:
        return self.step(s, x, y, self.noise_draws(s, generator)[:, 0])

    def noise_draws(self, states: Tensor, generator: Generator | None) -> Tensor:
        """Equally likely values ``[n, j, dw]``; without a ``generator``, always the same."""
        if generator is None or self.noise is None:
            return noise_nodes(self.noise).to(states).expand(len(states), -1, -1)
        half = normal(generator, len(states), _PAIRS, self.noise.freedom)
        return self.noise.decode(torch.cat([half, -half], 1))


class KnownModel(VectorModel):
    def __init__(self, game: ContinuousGame) -> None:
        self.game, self.priors, self.noise = game, game.priors, game.noise
        self.discount, self.horizon = game.discount, game.horizon
        self.periods, self.extremes = game.periods, game.extremes
        self.stops, self.moves = game.stops, game.moves

    def __reduce__(self) -> tuple[Any, ...]:
        """A policy that holds its game must pickle, though the game is made of lambdas."""
        return _known, (cloudpickle.dumps(self.game),)

    def starts(self, generator: Generator, count: int) -> Tensor:
        return self.game.first_states(generator, count)

    def step(self, s: Tensor, x: Tensor, y: Tensor, w: Tensor) -> ModelStep:
        rewards, following, ended = self.game.step(s, x, y, w)
        return ModelStep(rewards, following, (~ended).double())


def zero_value(states: Tensor) -> Tensor:
    return torch.zeros_like(states[..., 0])


def _known(game: bytes) -> KnownModel:
    return KnownModel(cloudpickle.loads(game))


@functools.lru_cache(maxsize=4)
@torch.inference_mode(False)
def noise_nodes(prior: Prior | None) -> Tensor:
    """Equally likely draws ``[j, dw]``, whose latent mean and covariance are exact."""
    if prior is None:
        return torch.zeros(1, 0, dtype=torch.float64, device="cpu")
    if 0 < (options := option_count(prior)) <= _NODES[1]:
        return torch.arange(options, dtype=torch.float64, device="cpu")[:, None]
    count = max(_NODES[prior.freedom > 1] // 2, prior.freedom)
    half = torch.special.ndtri(sobol(make_generator(0), 1, count, prior.freedom)[0])
    if prior.freedom == 1:
        half = torch.special.ndtri((torch.arange(count).to(half)[:, None] + 0.5) / (2 * count))
    if not prior.bounded:
        left, _, right = torch.linalg.svd(half, full_matrices=False)
        half = count**0.5 * left @ right
    return prior.decode(torch.cat([half, -half]))
