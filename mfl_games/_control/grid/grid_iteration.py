"""Value iteration on a grid, from coarse to fine, for both seats or against a fixed policy."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Generator, Tensor

from mfl_games._control.charts import Chart
from mfl_games._control.grid.grid_game import GridGame, live_nodes
from mfl_games._control.grid.lattice import GridValue
from mfl_games._control.grid.node_play import ATOMS, NodePlay
from mfl_games._control.grid.reachable import ReachableStates
from mfl_games._control.mixed_actions import Strategy
from mfl_games._control.play import pairing
from mfl_games._control.vector_model import KnownModel, Value, VectorModel, noise_nodes
from mfl_games._games.discrete import option_count
from mfl_games._games.model import reward_range
from mfl_games._games.newton import Newton
from mfl_games._games.priors import REACH

Quadrature = tuple[Tensor, Tensor]  # actions and their log mass

_SIDES = {1: 2049, 2: 201, 3: 45}  # nodes along an axis, at most, by the state's dimension
_ENTRIES = 9e6  # successors of all nodes and pairs of actions, at most
_MOST_FREEDOM = 3  # of a seat's actions, past which a node's few atoms cannot search them
_MOST_OPTIONS = 16  # of a finite seat, since each node tabulates all pairs
_LEVELS = (4, 10), (2, 5), (1, 3)  # how much coarser than the finest a grid is, and its sweeps
_ATTACK_LEVELS = (2.1, 6), (1.1, 2)  # whose nodes fall between those, and test their gaps
_NEWTON_STEPS = 6  # in a sweep, at most
_SETTLED = 1e-4  # of V's range: a residual that ends them
_ROUNDS, _WORST = 8, 0.04  # more rounds of the double oracle in a sweep, and their share of nodes
_FEWEST = 5  # nodes along an axis


def suits_a_grid(model: VectorModel) -> bool:
    return (
        isinstance(model, KnownModel)
        and len(model.periods) in _SIDES
        and all(
            p.freedom <= _MOST_FREEDOM and option_count(p) <= _MOST_OPTIONS for p in model.priors
        )
    )


@dataclass
class GridIteration:
    """``solve`` sets the seats' weights, given the nodes' payoffs."""

    model: KnownModel
    temperature: tuple[float, float]
    solve: Callable[[Tensor, Sequence[NodePlay]], None]
    quadratures: Mapping[int, Quadrature | None]  # of the seats that are solved for
    generator: Generator
    opponent: Strategy | None = None  # in the other seat, if there is only one
    start: Value | None = None
    reach: float = REACH
    most_nodes: float = math.inf
    regret: float = math.inf  # the mean over the nodes, at the last exchange
    game: GridGame = field(init=False)

    def sweeps(self) -> Iterator[bool]:
        """After each one, whether it was the last on its grid."""
        states, last = ReachableStates(self.model, self.generator), None
        for coarseness, sweeps in _LEVELS if self.opponent is None else _ATTACK_LEVELS:
            atoms = [ATOMS] * 2 if last is None else [seat.needed for seat in last.seats]
            game = self._on_a_grid(states, last, atoms, coarseness)
            newton = Newton(
                reward_range(*self.model.extremes), self.model.game.terminal is not None
            )
            moving = any(seat.points is not None for seat in game.seats)
            for sweep in range(sweeps):
                if moving or not sweep:
                    self._exchange(
                        game, atoms, _ROUNDS * (moving and sweep > 0 and not self.opponent)
                    )
                    game.tabulate()
                    newton.last_size = np.inf
                solved = (self._iterate(game, newton) and not moving) or sweep == sweeps - 1
                self.game = last = game
                yield solved
                if solved:
                    break

    def _exchange(self, game: GridGame, atoms: Sequence[int], rounds: int) -> None:
        """One round of the double oracle at all nodes, and ``rounds`` where it gains the most."""
        q, generator = game.q, self.generator

        def responses(states: Tensor, seats: Sequence[NodePlay]) -> tuple[list[NodePlay], Tensor]:
            (x, first), (y, second) = (
                seats[s].with_responses(q, s, states, seats[1 - s], atoms[s], generator)
                for s in (0, 1)
            )
            return [x, y], first.relu() + second.relu()

        game.seats, regret = responses(game.states, game.seats)
        self.regret = float(regret.mean())
        for _ in range(rounds):
            nodes = regret.topk(math.ceil(_WORST * len(regret))).indices
            states, seats = game.states[nodes], [seat.at(nodes) for seat in game.seats]
            w = self.model.noise_draws(states, None)
            self.solve(q.table(states, seats[0].actions, seats[1].actions, w), seats)
            seats, regret[nodes] = responses(states, seats)
            for whole, part in zip(game.seats, seats, strict=True):
                whole.put(nodes, part)

    def _iterate(self, game: GridGame, newton: Newton) -> bool:
        """Whether V has settled among the actions that the nodes hold."""
        if self.opponent is not None:  # a margin around an ending would delude one who seeks it
            sign = 2 * next(iter(self.quadratures)) - 1
            game.live = game.margin.where(
                sign * (game.values - game.ending) >= 0, game.margin.ceil()
            )
        for _ in range(max(_NEWTON_STEPS, min(self.model.game.moves, 2 * _NEWTON_STEPS))):
            payoffs = game.payoffs()
            self.solve(payoffs, game.seats)
            residual = game.residual(payoffs, self.temperature)
            noticeable = _SETTLED * np.ptp(game.values.numpy())
            if abs(residual).max() <= noticeable:
                return True
            step = newton.step(residual, game.chain(), noticeable)
            game.values = game.values + torch.from_numpy(step)
        return False

    def _side(self, clocks: Mapping[int, Tensor], atoms: Sequence[int]) -> float:
        """The nodes along an axis of the finest grid."""
        model, counts = self.model, list(atoms)
        for seat, given in self.quadratures.items():
            counts[seat] = (
                len(given[0]) if given else option_count(model.priors[seat]) or atoms[seat]
            )
        dim = len(model.periods)
        nodes = _ENTRIES / (math.prod(counts) * len(noise_nodes(model.noise)) * 2**dim)
        nodes, axes = (
            min(nodes, self.most_nodes) / math.prod(map(len, clocks.values())),
            dim - len(clocks),
        )
        return min(_SIDES[axes], nodes ** (1 / axes)) if axes else _FEWEST

    def _on_a_grid(
        self, reach: ReachableStates, last: GridGame | None, atoms: Sequence[int], coarseness: float
    ) -> GridGame:
        if last is not None:
            players = [
                (s not in self.quadratures and self.opponent) or last.policy(s) for s in (0, 1)
            ]
            reach.follow(pairing(*players), last.value)
        side = 1 + int((self._side(reach.clocks, atoms) - 1) / coarseness)
        lattice = reach.lattice(max(_FEWEST, side))
        states = live_nodes(self.model, lattice)
        seats = [self._seat(seat, states, last) for seat in (0, 1)]
        earlier = self.start if last is None else last.value
        value = GridValue(lattice, 0 * states[:, 0] if earlier is None else earlier(states))
        return GridGame(self.model, value, states, seats, reach.clocks)

    def _seat(self, seat: int, states: Tensor, last: GridGame | None) -> NodePlay:
        if seat not in self.quadratures and self.opponent is not None:
            other = (
                self.opponent.mixture(states, self.generator)
                .thinned(ATOMS, self.generator)
                .merged()
            )
            return NodePlay(
                other.actions,
                other.weights,
                0 * other.weights[0],
                known_divergence=other.divergence,
            )
        if last is not None:
            return last.seats[seat].at(last.lattice.nearest(states))
        if nodes := self.quadratures[seat]:
            return NodePlay.on(*nodes, len(states))
        chart = Chart.of(self.model.priors[seat], True, self.reach)
        return NodePlay.anywhere(chart, len(states), self.generator)


def respond(seat: int, temperature: float, payoffs: Tensor, seats: Sequence[NodePlay]) -> None:
    own, other = seats[seat], seats[1 - seat].weights[..., None]
    costs = (-payoffs.mT @ other if seat else payoffs @ other)[..., 0]
    if temperature:
        own.weights = (own.log_mass - costs / temperature).softmax(1)
    else:
        own.weights = torch.zeros_like(costs).scatter(1, costs.argmin(1, True), 1.0)
