"""A two-player zero-sum Markov game whose state is a vector."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from mfl_games._errors import NonFiniteInputError, check_count, check_discount, settle
from mfl_games._games.model import reward_range
from mfl_games._games.priors import Box, Prior, check_prior
from mfl_games._games.timed_rules import Clock, with_clock
from mfl_games._games.user_function import check_function
from mfl_games._randomness import make_generator

_SAMPLES = 8192  # states and actions that give the reward's range
LONGEST = 3000  # steps for which an episode is followed
_EPISODES = 256  # that give the length of play
_BATCHES = "It gets batches, with the state or action on the last axis: use s[..., 0] or .sum(-1)."


@dataclass(frozen=True)
class _RowFunction:
    """One of a user's functions, with the form of its arguments that was found to work."""

    name: str
    function: Callable[..., Any]
    tail: tuple[int, ...]
    dtype: torch.dtype = torch.float64
    arrays: bool = False  # it is written in NumPy

    def __call__(self, *inputs: Tensor) -> Tensor:
        """Of rows ``[n, d]``. Integers stay integers, and the function gets its own copy."""
        given = [a.to(self.dtype if a.is_floating_point() else a.dtype, copy=True) for a in inputs]
        raw = self.function(*(a.cpu().numpy() for a in given) if self.arrays else given)
        result = torch.as_tensor(raw, dtype=torch.float64, device=given[0].device)
        shape = len(given[0]), *self.tail
        if result.shape != shape and result.ndim:
            raise ValueError(f"it returned shape {list(result.shape)}, not {list(shape)}")
        return result.expand(shape)

    @classmethod
    def tried_out(
        cls, name: str, function: Any, tail: tuple[int, ...], *inputs: Tensor
    ) -> "_RowFunction":
        failures = []
        for arrays, dtype in (
            (False, torch.float64),
            (False, torch.float32),
            (True, torch.float64),
        ):
            rule = cls(name, function, tail, dtype, arrays)
            try:
                whole, part = rule(*inputs), rule(*(a[-37:] for a in inputs))
            except Exception as error:
                failures.append(error)
                continue
            if torch.allclose(
                whole[-37:], part, 1e-4, 1e-4 * whole.nan_to_num().abs().max().item(), True
            ):
                return rule
            raise ValueError(
                f"{name} gives one sample different results in different batches, so it sums over "
                f"the batch or draws random numbers; for those, pass noise=. {_BATCHES}"
            )
        cause = f"{type(failures[0]).__name__}: {failures[0]}"
        raise ValueError(f"{name} failed on a test batch ({cause}). {_BATCHES}") from failures[0]


@dataclass(frozen=True, eq=False)
class ContinuousGame:
    """The minimizer plays ``x`` and pays the reward; the maximizer plays ``y`` and receives it.

    Args:
        reward: ``(s [..., ds], x [..., dx], y [..., dy]) -> [...]``, on torch tensors.
        dynamics: ``(s, x, y) -> [..., ds]``, the next state; with ``noise``, ``(s, x, y, w)``.
        states: A prior: where episodes start, and where the answer must be good. An axis of a
            ``Box`` may have no width.
        discount: In [0, 1]. To be solved at 1, a game needs ``terminal`` or ``with_horizon``.
        minimizer: The prior of ``x``.
        maximizer: The prior of ``y``.
        noise: The prior of ``w``, which is drawn anew at each step.
        terminal: ``s -> [...]``, true where the game is over. Such a state is worth 0.
        periodic: Axes of a ``Box`` of states that wrap around, as angles do. The box's width is
            the period, and next states are brought back into it.
    """

    reward: Callable[..., Any] = field(repr=False)
    dynamics: Callable[..., Any] = field(repr=False)
    states: Prior
    discount: float
    minimizer: Prior
    maximizer: Prior
    noise: Prior | None = None
    _: KW_ONLY
    terminal: Callable[..., Any] | None = field(default=None, repr=False)
    periodic: Sequence[int] = ()
    rules: dict[str, _RowFunction] = field(init=False, repr=False)
    extremes: tuple[float, float] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        for name in ("states", "minimizer", "maximizer", *(["noise"] if self.noise else [])):
            check_prior(name, getattr(self, name), may_be_flat=name == "states")
        if self.states.finite:
            raise ValueError("states must be continuous. For finitely many, use mg.Game.")
        settle(self, periodic=_periodic_axes(self.periodic, self.states))
        check_function("reward", self.reward, "s", "x", "y")
        check_function("dynamics", self.dynamics, *"sxyw"[: 4 if self.noise else 3])
        generator = make_generator(0)
        with torch.inference_mode(False), torch.no_grad():
            s, x, y = (prior.draw(generator, _SAMPLES) for prior in (self.states, *self.priors))
            inputs = self._inputs(s, x, y, self.draw_noise(generator, _SAMPLES))
            rules = [
                _RowFunction.tried_out("reward", self.reward, (), *inputs[:3]),
                _RowFunction.tried_out("dynamics", self.dynamics, (self.states.dim,), *inputs),
            ]
            if self.terminal is not None:
                rules.append(_RowFunction.tried_out("terminal", self.terminal, (), s))
            settle(self, rules={rule.name: rule for rule in rules})
            if not (live := ~self.is_over(s)).any():
                raise ValueError("Every state of the prior is terminal, so there is no game.")
            s, x, y = s[live], x[live], y[live]
            if self.moves:  # the last one pays ``final``
                s[::2, -1] = self.moves - 1
            rewards = self.step(s, x, y, self.draw_noise(generator, len(s)))[0]
        extremes = reward_extremes(rewards, self.terminal is not None)
        settle(self, discount=check_discount(self.discount, ends=True), extremes=extremes)

    def with_horizon(
        self, steps: int, discount: float | None = None, *, final: Callable[..., Any] | None = None
    ) -> "ContinuousGame":
        """The game that ends after ``steps`` moves.

        Its state has one more entry, the moves made, which this game's functions do not see.

        Args:
            steps: The number of moves.
            discount: By default this game's.
            final: ``s -> [...]``, which is added to the reward of the last move. It gets the
                state after that move, unless that is terminal.
        """
        if self.moves:
            raise ValueError("This game has a horizon already. Call with_horizon on the first one.")
        steps, last = check_count("steps", steps, most=LONGEST), None
        if final is not None:
            check_function("final", final, "s")
            states = self.first_states(make_generator(0), _SAMPLES)
            last = _RowFunction.tried_out("final", final, (), states)
        clock = Clock(self.rules, steps, last, self.wrapped)
        return replace(
            self,
            reward=clock.reward,
            dynamics=clock.dynamics if self.noise is None else clock.noisy_dynamics,
            states=with_clock(self.states),
            discount=self.discount if discount is None else discount,
            terminal=clock,
        )

    @property
    def moves(self) -> int:
        """Those of ``with_horizon``; 0 without it."""
        return self.terminal.steps if isinstance(self.terminal, Clock) else 0

    @property
    def stops(self) -> bool:
        """It has terminal states, apart from those of ``with_horizon``."""
        rules = self.terminal.rules if isinstance(self.terminal, Clock) else self.rules
        return "terminal" in rules

    @functools.cached_property
    def horizon(self) -> float:
        """The steps that count: ``1 / (1 - discount)``, or fewer if the game ends by then.

        At discount 1 without ``with_horizon``, it is the mean length of play at random.
        """
        return counted_steps(self.discount, self.moves) or self._duration()

    @torch.no_grad()
    def _duration(self) -> float:
        generator, steps = make_generator(0), 0
        s = self.first_states(generator, _EPISODES)
        for _ in range(LONGEST if self.terminal else 0):
            x, y = (prior.draw(generator, len(s)) for prior in self.priors)
            _, following, ended = self.step(s, x, y, self.draw_noise(generator, len(s)))
            steps, s = steps + len(s), following[~ended]
            if not len(s):
                return steps / _EPISODES
        raise ValueError(
            f"At discount 1 the game must end, but play at random can last over {LONGEST:,} "
            "steps. Use game.with_horizon(steps), or a discount below 1."
        )

    @property
    def priors(self) -> tuple[Prior, Prior]:
        return self.minimizer, self.maximizer

    @property
    def scale(self) -> float:
        """The range of the reward over sampled states and actions, times the ``horizon``.

        If the game can end, the range includes 0.
        """
        return reward_range(*self.extremes) * self.horizon

    @property
    def periods(self) -> Tensor:
        """``[ds]``, 0 for an axis that does not wrap."""
        low, high = self.states.bounds()
        return torch.from_numpy((high - low) * np.isin(range(len(low)), self.periodic))

    def wrapped(self, s: Tensor) -> Tensor:
        return _wrapped(s, s.new_tensor(self.states.bounds()[0]), self.periods.to(s))

    def draw_noise(self, generator: Generator, *shape: int) -> Tensor:
        if self.noise is None:
            return torch.zeros(*shape, 0, dtype=torch.float64, device=generator.device)
        return self.noise.draw(generator, *shape)

    def first_states(self, generator: Generator, count: int) -> Tensor:
        states = self.states.draw(generator, count)
        while (over := self.is_over(states)).any():
            states[over] = self.states.draw(generator, int(over.sum()))
        return states

    def is_over(self, s: Tensor) -> Tensor:
        if self.terminal is None:
            return torch.zeros_like(s[..., 0], dtype=torch.bool)
        return self.rules["terminal"](s.reshape(-1, s.shape[-1])).reshape(s.shape[:-1]) != 0

    def _inputs(self, *parts: Tensor) -> list[Tensor]:
        priors = self.states, *self.priors, self.noise
        return [a.long() if p.finite else a for a, p in zip(parts, priors, strict=True) if p]

    def step(self, s: Tensor, x: Tensor, y: Tensor, w: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Rewards, next states, and whether those are terminal. The leading axes broadcast."""
        batch = np.broadcast_shapes(*(part.shape[:-1] for part in (s, x, y, w)))
        rows = [part.expand(*batch, -1).flatten(0, -2) for part in (s, x, y, w)]
        inputs = self._inputs(*rows)
        rewards, following = self.rules["reward"](*inputs[:3]), self.rules["dynamics"](*inputs)
        if isinstance(self.terminal, Clock):
            rewards = rewards + self.terminal.paid_on(following)
        for name, result in (("reward", rewards[:, None]), ("dynamics", following)):
            if (bad := ~result.isfinite().all(1)).any():
                state, first, second = (part[bad][0].tolist() for part in rows[:3])
                raise NonFiniteInputError(
                    f"{name} is not finite in the state {state}, at x = {first} and y = {second}. "
                    "Guard the log, root or division that causes it, or keep the state bounded."
                )
        following = (self.wrapped(following) if self.periodic else following).reshape(*batch, -1)
        return rewards.reshape(batch), following, self.is_over(following)


def counted_steps(discount: float, moves: int) -> float:
    """The sum of the discounts over so many ``moves``, or for 0 over all time. 0 if it has none."""
    return moves if discount == 1 else (1 - (discount**moves if moves else 0)) / (1 - discount)


def reward_extremes(rewards: Tensor, ends: bool) -> tuple[float, float]:
    """A game that is over pays 0 for ever, so if it can end, that is one of its rewards."""
    low, high = rewards.min().item(), rewards.max().item()
    return (min(low, 0.0), max(high, 0.0)) if ends else (low, high)


def _wrapped(s: Tensor, low: Tensor, periods: Tensor) -> Tensor:
    turns = ((s.detach() - low) / periods.where(periods > 0, 1.0)).floor()
    return s - periods * turns


def _periodic_axes(given: Any, states: Prior) -> tuple[int, ...]:
    if given is None:
        return ()
    if np.ndim(given) != 1:
        raise TypeError(f"periodic must be a list of state axes, such as [0]; got {given!r}.")
    if len(given) and not isinstance(states, Box):
        raise ValueError(
            f"periodic needs a Box of states, whose width is the period; got {states!r}."
        )
    axes = [check_count("A periodic axis", axis, least=0) for axis in given]
    if len(set(axes)) < len(axes) or max(axes, default=0) >= states.dim:
        raise ValueError(
            f"periodic is {axes}, but must name state axes from 0 to {states.dim - 1}, each once."
        )
    if np.equal(*states.bounds())[axes].any():
        raise ValueError(f"A periodic axis needs a width, its period; got {states!r}.")
    return tuple(sorted(axes))
