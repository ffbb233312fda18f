"""Visit all states of an OpenSpiel game, and check the result against OpenSpiel's own play.

Chance moves are folded into the transitions, and a player whose turn it is not has the single
legal action 0.
"""

import array
import collections
import itertools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np

from mfl_games._games.discrete import MAX_ACTIONS
from mfl_games._games.finite.game_arrays import MAX_ENTRIES, require_room

JUDGE = "To judge agents in it, wrap it for PettingZoo and use mg.evaluate on an mg.Simulator."
_MOST_PAIRS = 10**7  # of legal actions, over all states; visiting them takes a minute or two
_RECHECKED = 500  # states whose moves are all compared when a second path reaches them
_SUSPECT = 4000  # states, at which random play is asked whether there are far too many
_PLAYOUTS = 1000  # half a million pairs, of which some meet if the states are few
_DEPTH = 24  # moves of each, at most
_CHECKED_MOVES = 3000  # of random play, that the result must foresee
_ROUNDING = 1e-9  # of a return

Detail = Callable[[Any, int], Hashable]  # of a state and its moves so far, beyond its name


class MergedStatesError(Exception):
    """Two states that were taken for one differ in what follows. It holds their name."""


class TooManyStatesError(ValueError):
    """Past the limit that the walk was given."""


def resolved(state: Any, share: float = 1.0) -> Iterator[tuple[Any, float]]:
    """The states that chance leads to, with their probabilities."""
    if not state.is_chance_node():
        yield state, share
        return
    for action, chance in state.chance_outcomes():
        yield from resolved(state.child(action), share * chance)


def moves(state: Any) -> tuple[tuple[int, ...], ...]:
    """Player 1's legal actions and player 0's; none at the end."""
    if state.is_terminal():
        return (), ()
    x, y = (tuple(sorted(state.legal_actions(player))) or (0,) for player in (1, 0))
    return x, y


def after(state: Any, x: int, y: int) -> Any:
    if not state.is_simultaneous_node():
        return state.child(x if state.current_player() else y)
    child = state.clone()
    child.apply_actions([y, x])
    return child


class Walk:
    """States are one if their ``str``, their mover, their legal actions and their detail are."""

    def __init__(self, game: Any, detail: Detail, most_states: int) -> None:
        self.game, self.detail, self.most_states = game, detail, most_states
        self.numbers: dict[Hashable, int] = {}
        self.names, self.legal, self.depths = list[str](), list[Any](), list[int]()
        self.sums = list[float]()  # of both players' returns, in each state
        self.queue: collections.deque[Any] = collections.deque()
        self.twins: dict[int, tuple[Any, int]] = {}  # states that a second path has reached
        self.live = self.pairs = 0
        self.widest = 0  # of the states so far: their legal moves times their successors
        self.ending: int | None = None  # the first
        self.general = game.get_type().utility.name not in ("ZERO_SUM", "CONSTANT_SUM")
        # The outcomes of all pairs of actions, in the order of state, x and y.
        self.firsts, self.offsets = dict[int, int](), array.array("q", [0])  # of states, of pairs
        self.following = array.array("q")
        self.shares, self.rewards = array.array("d"), array.array("d")
        self.opening = [(self._number(s, 0), p) for s, p in resolved(game.new_initial_state())]
        while self.queue:
            number, state = self.queue.popleft()
            self.firsts[number] = len(self.offsets) - 1
            self._expand(state, self.depths[number])

    def _key(self, state: Any, depth: int) -> tuple[Any, ...]:
        if state.is_terminal():
            return str(state), ((), ())
        return str(state), moves(state), state.current_player(), self.detail(state, depth)

    def _number(self, state: Any, depth: int) -> int:
        key, total = self._key(state, depth), sum(state.returns())
        (x, y), number = key[1], self.numbers.get(key)
        if not x and self.ending is not None:
            self._require_sum(state, total, self.ending)
            if number is None and len(self.names) - self.live >= self.most_states:
                return self.ending  # too many to keep apart, and nothing follows any of them
        if number is None:
            number = self.numbers[key] = len(self.names)
            self.names.append(key[0])
            self.legal.append(key[1])
            self.depths.append(depth)
            self.sums.append(total)
            if x:
                self.queue.append((number, state))
                self._require_few(x, y)
            elif self.ending is None:
                self.ending = number
        elif x:
            if self.general:
                self._require_sum(state, total, number)
            if len(self.twins) < _RECHECKED or number in self.twins:
                self.twins[number] = state, depth  # the last is the least like the first
        return number

    def _expand(self, state: Any, depth: int) -> None:
        before, first = state.returns()[0], len(self.following)
        for x, y in itertools.product(*moves(state)):
            for child, share in resolved(after(state, x, y)):
                self.following.append(self._number(child, depth + 1))
                self.shares.append(share)
                self.rewards.append(child.returns()[0] - before)
            self.offsets.append(len(self.following))
        onward = sum(bool(self.legal[number][0]) for number in set(self.following[first:]))
        self.widest = max(self.widest, onward * max(map(len, moves(state))))
        require_room(self.live * self.widest, str(self.game))

    def check(self, longest: float) -> None:
        """Against states that other paths reach, and random play of at most ``longest`` moves."""
        for number, (twin, depth) in self.twins.items():
            for pair, (x, y) in enumerate(itertools.product(*self.legal[number])):
                if depth < longest:
                    self._foreseen(twin, depth, after(twin, x, y), self.firsts[number] + pair)
        rng, depth, live = np.random.default_rng(0), 0, False
        for _ in range(min(_CHECKED_MOVES, 10 * self.pairs)):
            if not live or depth >= longest:
                state, depth = _drawn(list(resolved(self.game.new_initial_state())), rng), 0
            if live := not state.is_terminal():
                number = self.numbers[self._key(state, depth)]
                x, y = self.legal[number]
                pair = int(rng.integers(len(x) * len(y)))
                moved = after(state, x[pair // len(y)], y[pair % len(y)])
                children = self._foreseen(state, depth, moved, self.firsts[number] + pair)
                state, depth = _drawn(children, rng), depth + 1

    def _foreseen(self, state: Any, depth: int, moved: Any, pair: int) -> list[tuple[Any, float]]:
        children, entries = list(resolved(moved)), range(*self.offsets[pair : pair + 2])
        if len(children) != len(entries):
            raise MergedStatesError(str(state))
        for (child, share), entry in zip(children, entries, strict=True):
            expected, reward = self.following[entry], child.returns()[0] - state.returns()[0]
            same = self.numbers.get(self._key(child, depth + 1)) == expected
            ends = child.is_terminal() and not self.legal[expected][0]
            missed = abs(reward - self.rewards[entry]) / (1 + abs(child.returns()[0]))
            if not (same or ends) or max(missed, abs(share - self.shares[entry])) > _ROUNDING:
                raise MergedStatesError(str(state))
        return children

    def _require_sum(self, state: Any, total: float, like: int) -> None:
        if abs(total - self.sums[like]) > _ROUNDING * max(map(abs, state.returns())):
            raise not_constant_sum(self.game, self.sums[like], total)

    def _require_few(self, x: tuple[int, ...], y: tuple[int, ...]) -> None:
        self.live, self.pairs = self.live + 1, self.pairs + len(x) * len(y)
        actions = 1 + max(*x, *y)
        hopeless = self.live == _SUSPECT and _never_meets(self.game)
        for count, limit, what in (
            (self.live + 1 + hopeless * self.most_states, self.most_states, "states"),
            (self.pairs, _MOST_PAIRS, "pairs of legal actions"),
            (actions, MAX_ACTIONS, "actions"),
            (actions * self.live, MAX_ENTRIES, "probabilities in a policy"),
        ):
            if count > limit:
                raise TooManyStatesError(
                    f"{self.game} is too large: it has over {limit:,} {what}. Choose smaller "
                    f"parameters. {JUDGE}"
                )


def not_constant_sum(game: Any, first: float, second: float) -> ValueError:
    return ValueError(
        f"{game} is not constant-sum: play can make the returns sum to {first:g} and to "
        f"{second:g}. Choose parameters that make it zero-sum, if it has such."
    )


def _drawn(children: list[tuple[Any, float]], rng: np.random.Generator) -> Any:
    """Uniformly, so that rare states are met too."""
    return children[rng.integers(len(children))][0]


def _never_meets(game: Any) -> bool:
    """Whether random play spreads so widely that almost no two episodes are in one state."""
    rng, states = np.random.default_rng(0), [game.new_initial_state()] * _PLAYOUTS
    for _ in range(_DEPTH):
        states = [_at_random(state, rng) for state in states if not state.is_terminal()]
        if len(states) > 0.9 * _PLAYOUTS and len(set(map(str, states))) == len(states):
            return True
    return False


def _at_random(state: Any, rng: np.random.Generator) -> Any:
    if state.is_chance_node():
        outcomes = state.chance_outcomes()
        return state.child(outcomes[rng.integers(len(outcomes))][0])
    x, y = (legal[rng.integers(len(legal))] for legal in moves(state))
    return after(state, x, y)
