"""A two-player zero-sum Markov game, as its user states it."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from mfl_games._arrays import Array, Flags, Indices
from mfl_games._errors import check_count, check_discount, settle
from mfl_games._games.continuous_game import ContinuousGame
from mfl_games._games.discrete import Discrete, check_legal
from mfl_games._games.finite import gambit, openspiel, table_forms
from mfl_games._games.finite.game_arrays import GameArrays, Masks, numbers
from mfl_games._games.finite.outcomes import Outcomes
from mfl_games._games.model import Formula, Model
from mfl_games._games.priors import Prior, check_prior
from mfl_games._games.timed_model import TimedModel, final_rewards
from mfl_games._games.user_function import check_function
from mfl_games._paths import Path, existing

MAX_STATES = 100_000  # the most that the benchmark solves
MAX_DENSE_STATES = 2_000  # without a list of successors, where a sweep costs their square
SEATS = ("minimizer", "maximizer")


@dataclass(frozen=True, eq=False)
class Game:
    """The minimizer plays ``x`` and pays the reward; the maximizer plays ``y`` and receives it.

    Both functions get integer states ``s [...]`` and actions ``x [..., dx]``, ``y [..., dy]``
    whose leading axes broadcast against each other. They are tried out here, so a mistake in
    them is reported at once.

    Args:
        reward: ``(s, x, y) -> [...]``.
        transition: ``(s, x, y) -> [..., states]``, the probabilities of the next state.
        states: The number of states.
        discount: In [0, 1]. A discount of 1 needs ``terminal``.
        minimizer: The prior of ``x``.
        maximizer: The prior of ``y``.
        terminal: States that end the game. They pay nothing and are worth 0.
        successors: Integers ``[states, k]``, the states that each state can lead to.
            ``transition`` then returns ``[..., k]``, and cost is linear in the states.
        start: The state in which episodes begin; by default any that is not terminal.
        legal: For ``Discrete`` actions, the minimizer's mask ``[states, n]`` and the maximizer's;
            either may be None. The functions are never called with an illegal action.
        state_names: One for each state, for your own use.
    """

    reward: Formula = field(repr=False)
    transition: Formula = field(repr=False)
    states: int
    discount: float
    minimizer: Prior
    maximizer: Prior
    _: KW_ONLY
    terminal: Sequence[int] | None = None
    successors: ArrayLike | None = field(default=None, repr=False)
    start: int | None = None
    legal: Any = field(default=None, repr=False)
    state_names: Sequence[str] | None = field(default=None, repr=False)
    model: Model = field(init=False, repr=False)
    opening: Array = field(init=False, repr=False)  # [states], the chances of the first state

    def __post_init__(self) -> None:
        check_function("reward", self.reward, "s", "x", "y")
        check_function("transition", self.transition, "s", "x", "y")
        states = check_count("states", self.states)
        check_size(states, dense=self.successors is None)
        live = _live_states(self.terminal, states)
        start = None if self.start is None else check_count("start", self.start, 0, states - 1)
        if start is not None and not live[start]:
            raise ValueError(f"start is {start}, a terminal state. Choose another.")
        discount = check_discount(self.discount, ends=not live.all())
        priors = check_prior("minimizer", self.minimizer), check_prior("maximizer", self.maximizer)
        successors = None if self.successors is None else _successor_table(self.successors, states)
        legal = check_legal(self.legal, priors, live)
        if self.state_names is not None and len(self.state_names) != states:
            raise ValueError(f"state_names has {len(self.state_names)} names for {states} states.")
        first = live if start is None else np.arange(states) == start
        with torch.inference_mode(False), torch.no_grad():
            model = Model.tried_out(self.reward, self.transition, priors, live, successors, legal)
            model = model.timed(priors) if discount == 1 else model
        settle(
            self,
            states=states,
            discount=discount,
            terminal=tuple(np.flatnonzero(~live).tolist()),
            successors=successors,
            start=start,
            legal=None if self.legal is None else legal,
            model=model,
            opening=first / first.sum(),
        )

    @classmethod
    def one_shot(
        cls, payoff: Callable[[Tensor, Tensor], Tensor], minimizer: Prior, maximizer: Prior
    ) -> "Game":
        """The game of one move with ``payoff(x, y) -> [...]``: one state, discount 0."""
        check_function("payoff", payoff, "x", "y")
        return cls(_Stateless(payoff), _stay, 1, 0.0, minimizer, maximizer)

    @classmethod
    def from_tables(
        cls,
        reward: ArrayLike,
        transition: Any = None,
        discount: float = 0.0,
        terminal: Sequence[int] | None = None,
        legal: Any = None,
        rows: str = "minimizer",
        *,
        successors: ArrayLike | None = None,
        start: int | None = None,
    ) -> "Game":
        """A game with finitely many actions.

        Args:
            reward: ``[n, m]`` or ``[states, n, m]``, always the maximizer's.
            transition: ``[states, n, m, states]``. For many states, ``[states, n, m, k]`` with
                ``successors [states, k]``, or a SciPy sparse matrix ``[states * n * m, states]``.
            legal: Masks ``[states, n]`` and ``[states, m]``, in the order of the reward's axes.
            rows: Whose actions the n rows are. ``"maximizer"`` is the textbook layout.
        """
        if rows not in SEATS:
            raise ValueError(f"rows must be 'minimizer' or 'maximizer', got {rows!r}.")
        if hasattr(reward, "payoff_matrices"):
            raise TypeError(
                "reward is a Nashpy game. If it is zero-sum, pass its payoff_matrices[0], with "
                "rows='maximizer'."
            )
        rewards = numbers("reward", reward)
        if rewards.ndim not in (2, 3) or not rewards.size:
            raise ValueError(f"reward must be [n, m] or [states, n, m], got {list(rewards.shape)}.")
        if hasattr(reward, "columns") and hasattr(reward, "index"):
            table_forms.warn_of_a_frame(reward, rewards, rows)
        rewards = rewards.reshape(-1, *rewards.shape[-2:])
        if transition is None and len(rewards) > 1:
            if discount:
                raise ValueError(f"{len(rewards)} states with a discount need a transition.")
            if all(given is None for given in (terminal, legal, start)):
                table_forms.warn_of_both_payoffs(reward, rewards)
        swapped, (states, n, m) = rows == "maximizer", rewards.shape
        legal = legal[::-1] if swapped and isinstance(legal, tuple | list) else legal
        masks = _masks(legal, (m, n) if swapped else (n, m), _live_states(terminal, states))
        rules: GameArrays | Outcomes
        if not scipy.sparse.issparse(transition):
            tables = GameArrays.of(rewards, transition, successors)
            rules, outcomes = table_forms.from_dense(
                tables.transposed() if swapped else tables, masks
            )
        elif successors is None:
            rules = outcomes = table_forms.from_sparse(rewards, transition, swapped, masks)
        else:
            raise ValueError(
                "A sparse transition names the next states itself. Leave successors out."
            )
        return cls._tabular(rules, outcomes, masks, discount, legal=legal, start=start)

    @classmethod
    def from_openspiel(cls, game: Any, discount: float = 1.0) -> "Game":
        """A simultaneous or perfect-information game, by name or as a ``pyspiel.Game``.

        Player 0 maximizes, and the value is its payoff. ``state_names`` holds each ``str(state)``,
        and a last line where that names several. Each move is one step of the discount; chance is
        none.
        """
        spiel = openspiel.read(game, check_discount(discount, ends=True), MAX_STATES)
        first = np.flatnonzero(spiel.opening)
        start = int(first[0]) if len(first) == 1 else None
        details = {"legal": spiel.legal, "start": start, "state_names": spiel.names}
        built = cls._tabular(spiel.outcomes, spiel.outcomes, spiel.legal, discount, **details)
        settle(built, opening=spiel.opening)
        return built

    @classmethod
    def load(cls, path: Path) -> "Game":
        """Gambit's ``.nfg`` file of a constant-sum game. The value is the first player's payoff."""
        name = existing(path)
        with open(name, "rb") as file:
            return cls.from_tables(gambit.read(file.read(), name), rows="maximizer")

    @classmethod
    def _tabular(
        cls,
        rules: GameArrays | Outcomes,
        outcomes: Outcomes | None,
        masks: Masks,
        discount: float,
        **details: Any,
    ) -> "Game":
        """In ``masks``, a terminal state has no legal action."""
        x, y = masks
        shape = len(x), discount, Discrete(x.shape[1]), Discrete(y.shape[1])
        details |= {"terminal": np.flatnonzero(~x.any(1)).tolist(), "successors": rules.successors}
        game = cls(rules.reward, rules.transition, *shape, **details)
        paid = outcomes.rewards[:-1] if outcomes else rules.rewards[x[:, :, None] & y[:, None]]
        extremes = float(paid.min()), float(paid.max())
        settle(game, model=replace(game.model, extremes=extremes, outcomes=outcomes))
        return game

    def with_horizon(
        self, steps: int, discount: float = 1.0, *, final: Callable[[Tensor], Any] | None = None
    ) -> "Game":
        """The game that ends after ``steps`` moves; ``solve`` needs one backward pass for it.

        Its state ``t * states + s`` is state ``s`` after ``t`` moves, and its last is the end.
        ``final`` maps integer states ``[n]`` to what is added to the reward of the last move, if
        that leads to such a state and it is not terminal.
        """
        states, model = self.states, self.model
        check_size(check_count("steps", steps) * states + 1, dense=False)
        rules, end = TimedModel(model, steps, final_rewards(final, model.live)), steps * states
        onward = model.next_states(torch.arange(states, device="cpu")).numpy()
        layers = [np.minimum(onward + t * states, end) for t in range(1, steps + 1)]
        timed = replace(
            self,
            reward=rules.reward,
            transition=rules.transition,
            states=end + 1,
            discount=discount,
            terminal=[*np.flatnonzero(np.tile(~model.live, steps)).tolist(), end],
            successors=np.vstack([*layers, layers[-1][:1]]),
            legal=[None if m is None else np.vstack([*[m] * steps, m[:1]]) for m in model.legal],
            state_names=None,
        )
        settle(timed, opening=np.pad(self.opening, (0, end + 1 - states)))
        return timed

    @property
    def scale(self) -> float:
        """The range of the reward over sampled actions, divided by ``1 - discount``.

        At discount 1 it is multiplied by the longest expected duration of play at random.
        """
        if self.discount == 1:
            return self.model.spread * self.model.duration
        return self.model.spread / (1 - self.discount)

    @property
    def priors(self) -> tuple[Prior, Prior]:
        return self.minimizer, self.maximizer


@dataclass(frozen=True)
class _Stateless:
    """A one-shot payoff as a reward. Unlike a lambda, it pickles."""

    payoff: Callable[[Tensor, Tensor], Tensor]

    def __call__(self, s: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return self.payoff(x, y)


def seat_index(seat: Any) -> int:
    if seat not in SEATS:
        raise ValueError(f"seat must be 'minimizer' or 'maximizer', got {seat!r}.")
    return SEATS.index(seat)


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


def check_game(game: Any) -> "Game | ContinuousGame":
    if not isinstance(game, Game | ContinuousGame):
        raise TypeError(
            f"Expected an mg.Game, got {type(game).__name__}. Build one with mg.Game, "
            "mg.Game.one_shot or mg.make_game(name)."
        )
    return game


def _stay(s: Tensor, x: Tensor, y: Tensor) -> Tensor:
    return x.new_ones(1)


def _masks(legal: Any, sizes: tuple[int, int], live: Flags) -> Masks:
    """Both seats' legal actions, of which a terminal state has none."""
    checked = check_legal(legal, (Discrete(sizes[0]), Discrete(sizes[1])), live)
    x, y = (
        live[:, None] & (np.ones(n, dtype=bool) if mask is None else mask)
        for mask, n in zip(checked, sizes, strict=True)
    )
    return x, y


def _live_states(terminal: Any, states: int) -> Flags:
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


def _successor_table(successors: ArrayLike, states: int) -> Indices:
    table = np.asarray(successors)
    if table.ndim != 2 or len(table) != states or not table.size or table.dtype.kind not in "iu":
        raise ValueError(
            f"successors must be integers of shape [{states}, k], got {table.dtype} of shape "
            f"{list(table.shape)}. Pad a short row with any state, and give that probability 0."
        )
    if table.min() < 0 or table.max() >= states:
        raise ValueError(f"successors must name states from 0 to {states - 1}.")
    return table.astype(np.int64)
