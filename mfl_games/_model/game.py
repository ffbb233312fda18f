"""A two-player zero-sum Markov game: its checked, batched, stateless model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from mfl_games._model.calling import UserFunction, adopt, check_function, locate, require_finite
from mfl_games._model.errors import check_count, check_discount
from mfl_games._model.priors import Prior, check_prior
from mfl_games._model.randomness import make_generator, pick

MAX_STATES = 100_000
MAX_DENSE_STATES = 2_000
SEATS = ("minimizer", "maximizer")

Model = Callable[[Tensor, Tensor, Tensor], Tensor]


@dataclass(frozen=True, init=False, eq=False)
class Game:
    """The minimizer plays ``x`` and pays the reward; the maximizer plays ``y`` and receives it.

    Both functions get integer states ``s [...]`` and actions ``x [..., dx]``, ``y [..., dy]``
    whose leading axes broadcast against each other. They are tried out here, so a mistake in
    them is reported at once.

    Args:
        reward: ``(s, x, y) -> [...]``.
        transition: ``(s, x, y) -> [..., states]``, the probabilities of the next state.
        states: The number of states.
        discount: In [0, 1).
        minimizer: The prior of ``x``.
        maximizer: The prior of ``y``.
        terminal: States that end the game. They pay nothing and are worth 0.
        successors: Integers ``[states, k]``, the states that each state can lead to.
            ``transition`` then returns ``[..., k]``, and cost is linear in the states.
        start: The state in which episodes begin; by default any that is not terminal.
    """

    reward: Model = field(repr=False)
    transition: Model = field(repr=False)
    states: int
    discount: float
    minimizer: Prior
    maximizer: Prior
    terminal: tuple[int, ...]
    successors: NDArray[np.int64] | None = field(repr=False)
    start: int | None
    _reward: UserFunction = field(repr=False)
    _transition: UserFunction = field(repr=False)
    _live: NDArray[np.bool_] = field(repr=False)
    _extremes: tuple[float, float] = field(repr=False)

    def __init__(
        self,
        reward: Model,
        transition: Model,
        states: int,
        discount: float,
        minimizer: Prior,
        maximizer: Prior,
        *,
        terminal: Sequence[int] | None = None,
        successors: ArrayLike | None = None,
        start: int | None = None,
    ) -> None:
        check_function("reward", reward, "s", "x", "y")
        check_function("transition", transition, "s", "x", "y")
        states = check_count("states", states)
        check_size(states, dense=successors is None)
        live = _live_states(terminal, states)
        if start is not None and not live[check_count("start", start, 0, states - 1)]:
            raise ValueError(f"start is {start}, a terminal state. Choose another.")
        vars(self).update(
            reward=reward,
            transition=transition,
            states=states,
            discount=check_discount(discount),
            minimizer=check_prior("minimizer", minimizer),
            maximizer=check_prior("maximizer", maximizer),
            terminal=tuple(np.flatnonzero(~live).tolist()),
            successors=None if successors is None else _successor_table(successors, states),
            start=start,
            _live=live,
        )
        with torch.inference_mode(False), torch.no_grad():
            self._try_out()

    @classmethod
    def one_shot(
        cls, payoff: Callable[[Tensor, Tensor], Tensor], minimizer: Prior, maximizer: Prior
    ) -> "Game":
        """The game of one move with ``payoff(x, y) -> [...]``: one state, discount 0."""
        check_function("payoff", payoff, "x", "y")
        return cls(lambda s, x, y: payoff(x, y), _stay, 1, 0.0, minimizer, maximizer)

    @property
    def scale(self) -> float:
        """The range of the reward over sampled actions, divided by ``1 - discount``."""
        return reward_range(*self._extremes) / (1 - self.discount)

    @property
    def _priors(self) -> tuple[Prior, Prior]:
        return self.minimizer, self.maximizer

    @property
    def _is_one_shot(self) -> bool:
        return self.states == 1 and self.discount == 0

    @property
    def _branches(self) -> int:
        return self.states if self.successors is None else self.successors.shape[1]

    def _try_out(self) -> None:
        generator = make_generator(0)
        live = torch.from_numpy(np.flatnonzero(self._live))
        # Axes of different prime lengths, so that a wrong broadcast cannot pass by accident.
        s = live[np.linspace(0, len(live) - 1, 7).astype(int)].reshape(7, 1, 1)
        x, y = (
            self.minimizer._sample(generator, 7, 11, 1),
            self.maximizer._sample(generator, 7, 1, 13),
        )
        vars(self).update(
            _reward=adopt("reward", self.reward, (), s, x, y),
            _transition=adopt("transition", self.transition, (self._branches,), s, x, y),
        )
        count, low, high = max(16, 8192 // len(live)), np.inf, -np.inf
        for part in live.split(256):
            x, y = (prior._sample(generator, len(part), count) for prior in self._priors)
            rewards = self._rewards(part[:, None], x, y)
            low, high = min(low, rewards.min().item()), max(high, rewards.max().item())
            self._probabilities(part[:, None], x, y)
        vars(self).update(_extremes=(low, high))

    def _rewards(self, s: Tensor, x: Tensor, y: Tensor) -> Tensor:
        rewards = self._reward(s, x, y)
        require_finite("reward", rewards, s, x, y)
        return rewards

    def _probabilities(self, s: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """The checked probabilities ``[..., k]`` of the states in ``_next_states(s)``."""
        probabilities = self._transition(s, x, y)
        require_finite("transition", probabilities, s, x, y)
        total, least = probabilities.sum(-1), probabilities.amin(-1)
        bad = ((total - 1).abs() > 1e-4) | (least < -1e-6)
        if bad.any():
            raise ValueError(
                "transition must return probabilities that are not negative and sum to 1, but "
                f"they sum to {total[bad][0]:.6g}, the least being {least[bad][0]:.6g}, "
                f"{locate(bad, s, x, y)}. Normalize the last axis, with softmax(-1) for example."
            )
        return probabilities.clamp(min=0) / total[..., None]

    def _next_states(self, s: Tensor) -> Tensor:
        if self.successors is None:
            return torch.arange(self.states, device=s.device).expand(*s.shape, -1)
        return torch.from_numpy(self.successors[s.cpu().numpy()]).to(s.device)

    @torch.no_grad()
    def _step(self, s: Tensor, x: Tensor, y: Tensor, luck: Tensor) -> tuple[Tensor, Tensor]:
        """Rewards and next states ``[batch]``; ``luck [batch]`` is uniform on [0, 1)."""
        branch = pick(self._probabilities(s, x, y), luck[:, None])
        return self._rewards(s, x, y), self._next_states(s).gather(1, branch)[:, 0]


def reward_range(low: float, high: float) -> float:
    """``high - low``, or the size of a constant reward, so that defaults stay positive."""
    size = max(abs(low), abs(high))
    return high - low if high - low > 1e-12 * size else size or 1.0


def check_size(states: int, dense: bool) -> None:
    if states > MAX_STATES:
        raise ValueError(
            f"{states:,} states are past the limit of {MAX_STATES:,}: their particles alone "
            f"would need about {states * 1.5e-4:,.0f} GB. Merge states."
        )
    if dense and states > MAX_DENSE_STATES:
        raise ValueError(
            f"{states:,} states with dense transitions are past the limit of "
            f"{MAX_DENSE_STATES:,}: each sweep would compute about {states**2 * 1e5:.0e} "
            "probabilities. Pass successors= to list the few states that each one leads to."
        )


def check_game(game: Any) -> Game:
    if not isinstance(game, Game):
        raise TypeError(
            f"Expected an mg.Game, got {type(game).__name__}. Build one with mg.Game, "
            "mg.Game.one_shot or mg.make_game(name)."
        )
    return game


def _stay(s: Tensor, x: Tensor, y: Tensor) -> Tensor:
    return x.new_ones(1)


def _live_states(terminal: Any, states: int) -> NDArray[np.bool_]:
    live = np.ones(states, dtype=bool)
    if isinstance(terminal, set | frozenset):
        terminal = sorted(terminal)
    listed = np.atleast_1d(np.asarray([] if terminal is None else terminal))
    if listed.dtype == bool and listed.shape == (states,):
        live = ~listed
    else:
        for state in listed.tolist():
            if check_count("A terminal state", state, least=0) >= states:
                raise ValueError(
                    f"terminal names state {state}; states run from 0 to {states - 1}."
                )
            live[state] = False
    if not live.any():
        raise ValueError("Every state is terminal, so there is no game. Leave one out of terminal.")
    return live


def _successor_table(successors: ArrayLike, states: int) -> NDArray[np.int64]:
    table = np.asarray(successors)
    if table.ndim != 2 or len(table) != states or not table.size or table.dtype.kind not in "iu":
        raise ValueError(
            f"successors must be integers of shape [{states}, k], got {table.dtype} of shape "
            f"{list(table.shape)}. Pad a short row with any state, and give that probability 0."
        )
    if table.min() < 0 or table.max() >= states:
        raise ValueError(f"successors must name states from 0 to {states - 1}.")
    return table.astype(np.int64)
