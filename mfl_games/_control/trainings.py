"""The two methods of a solve: the two-step scheme on networks, and value iteration on a grid."""

import abc
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Generator, Tensor

from mfl_games._control.attacked_states import attacked_states
from mfl_games._control.candidate import Candidate
from mfl_games._control.grid.grid_iteration import GridIteration
from mfl_games._control.grid.node_play import NodePlay
from mfl_games._control.mixed_actions import Strategy
from mfl_games._control.model_source import Source
from mfl_games._control.networks.initialization import new_proposer, new_value
from mfl_games._control.networks.learner import Learner
from mfl_games._control.networks.particle_network import ParticleNetwork
from mfl_games._control.networks.value_network import ValueNetwork
from mfl_games._control.packing import snapshot
from mfl_games._control.proposals import Proposals
from mfl_games._control.q_function import QFunction
from mfl_games._control.response import ResponseStage
from mfl_games._control.stage_game import StageGame
from mfl_games._control.vector_model import KnownModel, Value
from mfl_games._control.weights import action_nodes, entropic_weights, plain_weights
from mfl_games._mlp import train
from mfl_games._solvers.averaging import AveragingRule

GRID = "value iteration on a grid of states"
FIRST_ROUND = 250  # steps; each later one is twice as long, up to the longest
_LONGEST_ROUND = 1000
_SWEEP = 50  # steps between callbacks, and between looks at new data
_FEWEST_SWEEPS = 12  # of a short training
# The gap over the one-step regret along play, as an attacker seeks where that is large.
_STEERING = 2.5
_AS_GOOD = 1.5  # times the estimate with the stage game solved again: the network alone then plays
_PLAINER = 2.0  # times the least regret, up to which a plainer form plays: V's errors favour mixing
_MARGIN = 0.8  # of the default tol: above it the judge is too likely to fail to be worth its time
ENOUGH = 0.3  # of tol: a gap under which it plays in any case
_PRECISE = 0.02  # of the default tol: an estimate from which no halving is worth another round
_IMITATION = 300, 512, 1e-2  # steps in which V copies another V, their states, and the first rate
_ATTACKED_STATES = 500_000  # that are kept: those of about ten rounds at a discount near 1
_NATS = 0.003  # the gap that is left at a grid's node, over the temperature


@dataclass(frozen=True)
class Settings:
    temperature: tuple[float, float]
    rule: AveragingRule
    steps: int  # of the networks, at most
    width: int
    particles: int | None
    tol_is_given: bool


class Training(abc.ABC):
    estimate = math.inf  # of the gap, without any attack

    @abc.abstractmethod
    def steps(self, tol: Callable[[Tensor, Tensor], float]) -> Iterator[bool | None]:
        """After each one None, or at the end of a sweep whether the result is worth measuring.

        ``tol`` gets the values at the starts, and along play.
        """

    @abc.abstractmethod
    def candidate(self) -> Candidate: ...


class GridTraining(Training):
    def __init__(
        self, model: KnownModel, settings: Settings, start: Value | None, generator: Generator
    ) -> None:
        self.settings, plain = settings, not any(settings.temperature)
        nodes = [action_nodes(prior, len(model.periods), plain) for prior in model.priors]
        parts = model, settings.temperature, self._solve, dict(enumerate(nodes)), generator
        self.grid = GridIteration(*parts, start=start)

    def steps(self, tol: Callable[[Tensor, Tensor], float]) -> Iterator[bool | None]:
        for solved in self.grid.sweeps():
            self.estimate = self.grid.regret * self.grid.model.horizon
            yield solved and self.settings.tol_is_given

    def _solve(self, payoffs: Tensor, seats: Sequence[NodePlay]) -> None:
        temperature, rule = self.settings.temperature, AveragingRule(self.settings.rule.anchored)
        if any(temperature):
            own = [
                Proposals(s.actions, s.weights.log(), s.log_mass.expand_as(s.weights))
                for s in seats
            ]
            seats[0].weights, seats[1].weights = entropic_weights(
                payoffs, own, temperature, rule, _NATS
            )
        else:
            seats[0].weights, seats[1].weights = plain_weights(payoffs)

    def candidate(self) -> Candidate:
        game = self.grid.game
        return Candidate((game.policy(0), game.policy(1)), QFunction(game.model, game.value), GRID)


class NetworkTraining(Training):
    """It runs in rounds, in each of which the learning rate falls to 0."""

    def __init__(
        self, source: Source, settings: Settings, start: Candidate | None, generator: Generator
    ) -> None:
        self.source, self.settings, self.generator = source, settings, generator
        model, plain = source.model, not any(settings.temperature)
        value = new_value(model, settings.width, generator)
        own = [new_proposer(model, value, s, plain, generator, settings.particles) for s in (0, 1)]
        self.warm = start is not None and all(map(_alike, own, start.proposers))
        if start is not None and self.warm:
            value = cast(ValueNetwork, snapshot(start.q.value, generator.device))
            own = [
                replace(snapshot(n, generator.device), encoding=value.encoding)
                for n in start.proposers
            ]
        elif start is not None:
            self._imitate(value, start.q.value)
        q = QFunction(model, value)
        self.stage = StageGame(q, settings.temperature, dict(enumerate(own)), settings.rule)
        self.learner = Learner(self.stage, generator)
        self.latest: Candidate | None = None

    def _imitate(self, value: ValueNetwork, earlier: Value) -> None:
        steps, count, rate = _IMITATION
        states = self.source.model.starts(self.generator, steps * count).view(steps, count, -1)
        errors = (value(batch) - earlier(batch.cpu()).detach().to(batch) for batch in states)
        value.level = earlier(states[0].cpu()).mean()[None].to(states)
        train(value.parameters, lambda: value.loss(next(errors)), steps, rate)

    def steps(self, tol: Callable[[Tensor, Tensor], float]) -> Iterator[bool | None]:
        learner, settings, length = self.learner, self.settings, FIRST_ROUND
        sweep = min(_SWEEP, math.ceil(settings.steps / _FEWEST_SWEEPS))
        while left := settings.steps - learner.steps:
            for _ in learner.train(
                length if left >= 2 * length else left, self.warm or learner.steps > 0
            ):
                if learner.steps % sweep == 0:
                    self.source.gather(
                        self.stage.played, learner.steps / settings.steps, self.generator
                    )
                yield None if learner.steps % sweep else False
            last, states = self.estimate, learner.walkers.occupancy()
            wanted = tol(learner.value(learner.starts), learner.value(states))
            wanted *= 1 if settings.tol_is_given else _MARGIN
            self.latest, self.estimate = self._best(states, wanted)
            halving = _PRECISE * wanted < self.estimate < last / 2 and not settings.tol_is_given
            if learner.steps < settings.steps:
                yield self.estimate <= wanted and not halving and not self.source.rows
            if FIRST_ROUND < learner.steps < settings.steps and self._needs_attacks(wanted):
                length = 2 * FIRST_ROUND  # since each attack shows only the widest opening
                yield from self._attacked(self.latest, length / settings.steps)
            else:
                length = min(2 * length, _LONGEST_ROUND)

    def _needs_attacks(self, wanted: float) -> bool:
        """Not where V keeps a margin from terminal states: training on falls makes it rough."""
        simulator = bool(self.source.rows) and self.source.playable
        margin = self.learner.pure and self.source.model.stops
        return simulator and self.estimate > wanted and not margin

    def _attacked(self, candidate: Candidate, share: float) -> Iterator[None]:
        walkers, shared = self.learner.walkers, (self.stage.temperature, share, self.generator)
        for seat in (0, 1):
            states = yield from attacked_states(self.source, candidate, seat, *shared)
            walkers.attacked = torch.cat([walkers.attacked, states])[-_ATTACKED_STATES:]

    def _best(self, states: Tensor, wanted: float) -> tuple[Candidate, float]:
        """The network alone unless that falls short, and an estimate of the gap.

        That comes from the regret of one step at ``states``, and from V's own error.
        """
        alone, horizon = self._snapshot(), self.source.model.horizon

        def conceded(seat: int, policy: Strategy, states: Tensor) -> Tensor:
            q, other = alone.q, {1 - seat: alone.proposers[1 - seat]}
            x, y = ResponseStage(q, self.stage.temperature, other, policy).played(
                states, self.generator
            )
            return self.stage.regularized(
                q.mean(states, x, y, q.model.noise_draws(states, None)), x, y
            )

        def estimated(candidate: Candidate) -> float:
            upper, lower = (conceded(i, own, states) for i, own in enumerate(candidate.players))
            errors = ((lower + upper) / 2 - alone.q.value(states)).abs().mean()
            return float(_STEERING * horizon * (upper - lower).mean().abs() + horizon**0.5 * errors)

        def least_exposed(seat: int, network: ParticleNetwork) -> ParticleNetwork:
            if len(forms := network.forms()) == 1:
                return network
            # Where play settles, V's ripples can make any mixture look safer than a pure action.
            tried = torch.cat([states, self.learner.starts])
            x, y = self.stage.played(tried, self.generator)
            value = alone.q.mean(tried, x, y, alone.q.model.noise_draws(tried, None))
            regrets = [float((conceded(seat, own, tried) - value).mean().abs()) for own in forms]
            return next(
                f for f, r in zip(forms, regrets, strict=True) if r <= _PLAINER * min(regrets)
            )

        networks = tuple(map(least_exposed, (0, 1), alone.proposers))
        alone = replace(alone, proposers=(networks[0], networks[1]))
        if (estimate := estimated(alone)) <= ENOUGH * wanted:
            return alone, estimate
        again = replace(
            alone, stage=replace(self.stage, q=alone.q, proposers=dict(enumerate(networks)))
        )
        better = estimated(again)
        return (again, better) if _AS_GOOD * better < estimate else (alone, estimate)

    def _snapshot(self) -> Candidate:
        x, y = (snapshot(own) for own in self.stage.proposers.values())
        q = QFunction(self.source.model.kept(), snapshot(self.learner.value))
        step_1 = self.settings.rule.name if any(self.stage.temperature) else "the simplex method"
        return Candidate(
            (x, y), q, f"two-step scheme on networks, with {step_1}", None, self.learner.steps
        )

    def candidate(self) -> Candidate:
        """That of the last whole round, since within one the networks are noisy."""
        return self.latest or self._snapshot()


def _alike(new: ParticleNetwork, old: object) -> bool:
    """It is a network of this size, for this kind of temperature and these angles."""
    return (
        isinstance(old, ParticleNetwork)
        and [layer.shape for layer in old.layers] == [layer.shape for layer in new.layers]
        and (old.chart.kind, bool(old.least_weight)) == (new.chart.kind, bool(new.least_weight))
        and torch.equal(old.encoding.periodic.cpu(), new.encoding.periodic.cpu())
    )
