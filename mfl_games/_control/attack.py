"""The one attacker of ``solve``, ``evaluate`` and ``exploit``.

It learns V against the fixed policy, and plays the action that a search finds best for that V.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from collections.abc import Generator as Steps
from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Generator

from mfl_games._arrays import standard_error
from mfl_games._control.grid.grid_iteration import GridIteration, Quadrature, respond, suits_a_grid
from mfl_games._control.grid.lattice import GridValue
from mfl_games._control.mixed_actions import Constant, Strategy, seated
from mfl_games._control.networks.initialization import WIDTH, new_proposer, new_value
from mfl_games._control.networks.learner import Learner
from mfl_games._control.networks.particle_network import ParticleNetwork
from mfl_games._control.networks.value_network import ValueNetwork
from mfl_games._control.packing import snapshot
from mfl_games._control.play import LOST, ModelEpisodes, Pairing, length, pairing, play
from mfl_games._control.proposals import Proposer
from mfl_games._control.q_function import QFunction
from mfl_games._control.response import ResponseStage
from mfl_games._control.stage import Lookahead
from mfl_games._control.vector_model import KnownModel, Value, VectorModel, zero_value
from mfl_games._errors import NonFiniteInputError
from mfl_games._games.priors import REACH

SURE = 2.0  # standard errors, beyond which a difference is not luck
_WARM_ROUNDS = 100, 200  # steps of training from a solve's networks
_ROUNDS = 200, 300, 500  # from new ones
_SETTLED = 0.15  # of what there is to gain: a round that moves V by less is the last
_STARTS = 256  # at which that is measured
_CHOOSING = 64  # episodes of each candidate
_HELD = 16, 4  # actions that are each held for whole episodes, and the starts for each
_NODES = 40_000  # of a grid, at most


@dataclass(frozen=True)
class Exploiter:
    strategy: Strategy
    pair: Pairing  # with its opponent
    q: QFunction


@dataclass(frozen=True)
class Attack:
    """On ``opponent``, from ``seat``. Its methods yield after each short step."""

    model: VectorModel
    seat: int
    opponent: Strategy
    temperature: tuple[float, float]
    generator: Generator
    start: tuple[Value, Strategy] | None = None  # a solve's V, and its policy in this seat
    negligible: float = 0.0  # a gain that need not be resolved
    quadrature: Quadrature | None = None  # the actions of a grid, above temperature 0
    reach: float = REACH
    effort: float = 1.0  # times the usual steps
    between: Callable[[Pairing, Generator], None] | None = None  # is called after each round

    def best(self) -> Steps[Exploiter | None, None, Exploiter]:
        """Of several, on episodes that have no part in its score. It yields the latest one too."""
        found: list[Exploiter] = []
        if suits_a_grid(self.model):
            with contextlib.suppress(NonFiniteInputError):  # at a node that no play may reach
                found += yield from self._on_a_grid()
        if not (found and self.start is not None and isinstance(self.start[0], GridValue)):
            found += yield from self.by_networks()
        if not any(self.temperature) and isinstance(self.model, KnownModel):
            found.append((yield from self._by_holding(found[0].q)))
        episodes = ModelEpisodes(self.model, self.model.starts(self.generator, _CHOOSING))
        gains = []
        for each in found:
            returns = yield from play(episodes, each.q, each.pair, self.temperature, self.generator)
            gains.append((2 * self.seat - 1) * returns.played.cpu())
        sure = [float((g - gains[0]).mean()) - SURE * standard_error(g - gains[0]) for g in gains]
        return found[sure.index(max(sure))]

    def myopic(self) -> Exploiter:
        """One that needs no training: it searches for the best reward of one step."""
        value = new_value(self.model, 1, self.generator)
        own = new_proposer(self.model, value, self.seat, True, self.generator, reach=self.reach)
        return self._both(QFunction(self.model, zero_value), own)[0]

    def _alone(self, strategy: Strategy, q: QFunction) -> Exploiter:
        return Exploiter(strategy, pairing(*seated(self.seat, strategy, self.opponent)), q)

    def _both(self, q: QFunction, proposer: Proposer) -> list[Exploiter]:
        stage = ResponseStage(q, self.temperature, {self.seat: proposer}, self.opponent, self.reach)
        return [Exploiter(Lookahead(stage, self.seat), stage.played, q), self._alone(proposer, q)]

    def _on_a_grid(self) -> Steps[Exploiter | None, None, list[Exploiter]]:
        solve = functools.partial(respond, self.seat, self.temperature[self.seat])
        grid = GridIteration(
            cast(KnownModel, self.model),
            self.temperature,
            solve,
            {self.seat: self.quadrature},
            self.generator,
            self.opponent,
            self.start and self.start[0],
            self.reach,
            _NODES * self.effort,
        )
        for _ in grid.sweeps():
            found = self._both(grid.game.q, grid.game.policy(self.seat))
            yield found[0]
        return found

    def by_networks(self) -> Steps[Exploiter, None, list[Exploiter]]:
        model, seat, generator = self.model, self.seat, self.generator
        value, own = self.start or (None, None)
        warm, plain = isinstance(value, ValueNetwork), not any(self.temperature)
        value = cast(ValueNetwork, snapshot(value) if warm else new_value(model, WIDTH, generator))
        if isinstance(own, ParticleNetwork) and bool(own.least_weight) == plain:
            own = replace(snapshot(own), encoding=value.encoding)
        else:
            own = new_proposer(model, value, seat, plain, generator, reach=self.reach)
        found = self._both(QFunction(model, value), own)
        learner = Learner(cast(Lookahead, found[0].strategy).stage, generator)
        starts = model.starts(generator, _STARTS)
        first = last = value(starts)
        for number, steps in enumerate(_WARM_ROUNDS if warm else _ROUNDS):
            for _ in learner.train(math.ceil(self.effort * steps), warm or number > 0):
                yield found[0]
            if self.between is not None:
                self.between(found[0].pair, generator)
            before, last = last, value(starts)
            moved = (last - before).mean().abs()
            at_stake = (last - first).mean().abs() if warm else last.std()
            if moved <= max(_SETTLED * float(at_stake), self.negligible) and (warm or number):
                break
        return found

    def _by_holding(self, q: QFunction) -> Steps[None, None, Exploiter]:
        """It finds a prize that lies many costly steps away, which V has never seen."""
        model, generator, (count, repeats) = self.model, self.generator, _HELD
        actions = model.priors[self.seat].spread_out(generator, 1, count)[0]
        states = starts = model.starts(generator, repeats).repeat(count, 1)
        held, weights = actions.repeat_interleave(repeats, 0), torch.ones_like(starts[:, 0])
        total = 0 * weights
        for _ in range(length(model)):
            x, y = seated(self.seat, held, self.opponent.mixture(states, generator).draw(generator))
            rewards, following, not_done = model.sampled_step(states, x, y, generator)
            total, weights = total + weights * rewards, weights * model.discount * not_done
            weights = weights * (following.abs().amax(1) < LOST * (1 + starts.abs().max()))
            states = following.where(weights[:, None] > 0, starts)
            yield None
            if not weights.any():
                break
        gains = (2 * self.seat - 1) * total.view(count, repeats).mean(1)
        return self._alone(Constant(actions[gains.argmax(), None]), q)
