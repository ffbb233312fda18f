"""What episodes need of a game, with finitely many states and with continuous ones."""

from typing import Any

import numpy as np
import torch

from mfl_games._arrays import Array
from mfl_games._games.continuous_game import ContinuousGame
from mfl_games._games.discrete import Legal
from mfl_games._games.game import Game, check_game
from mfl_games._randomness import make_generator


class FiniteRules:
    def __init__(self, game: Game) -> None:
        self.game, self.legal, self.starts = game, game.model.legal, np.flatnonzero(game.opening)

    def observed(self, states: Any) -> Any:
        return states.copy()

    def first(self, count: int, rng: np.random.Generator) -> Any:
        chances = self.game.opening[self.starts]
        return rng.choice(self.starts, count, p=chances if np.ptp(chances) else None)

    def advance(self, states: Any, x: Array, y: Array, rng: np.random.Generator) -> tuple[Any, ...]:
        """Rewards, next states, and whether the game is over."""
        rewards, following = self.game.model.step(states, x, y, rng.random(len(x)))
        one_shot = self.game.states == 1 and self.game.discount == 0
        return rewards, following, ~self.game.model.live[following] | one_shot


class VectorRules:
    legal: Legal = None, None

    def __init__(self, game: ContinuousGame) -> None:
        self.game = game

    def observed(self, states: Any) -> Any:
        return states.astype(np.float32)

    def first(self, count: int, rng: np.random.Generator) -> Any:
        if not count:
            return np.zeros((0, self.game.states.dim))
        return self.game.first_states(make_generator(int(rng.integers(2**62))), count).numpy()

    @torch.no_grad()
    def advance(self, states: Any, x: Array, y: Array, rng: np.random.Generator) -> tuple[Any, ...]:
        noise = np.zeros((len(x), 0))
        if self.game.noise is not None:
            noise = self.game.noise.draw(make_generator(int(rng.integers(2**62))), len(x)).numpy()
        outcome = self.game.step(
            *(torch.tensor(part, device="cpu") for part in (states, x, y, noise))
        )
        return tuple(part.numpy().copy() for part in outcome)


def rules_of(game: Any) -> FiniteRules | VectorRules:
    checked = check_game(game)
    return FiniteRules(checked) if isinstance(checked, Game) else VectorRules(checked)
