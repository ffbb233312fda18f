"""A solve with continuous states: train, and judge when that is worth it."""

import math
from collections.abc import Generator as Steps
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from torch import Generator, Tensor

from mfl_games._control.candidate import Candidate
from mfl_games._control.grid.grid_iteration import suits_a_grid
from mfl_games._control.judge import Findings, Judge, beyond_chance
from mfl_games._control.model_source import HELD_STATES, Source
from mfl_games._control.play import ModelEpisodes, pairing, play
from mfl_games._control.tolerance import least_tol, range_tol
from mfl_games._control.trainings import ENOUGH, GridTraining, NetworkTraining, Settings, Training
from mfl_games._control.vector_model import KnownModel
from mfl_games._errors import NonFiniteInputError
from mfl_games._games.model import reward_range
from mfl_games._learning.logs.return_range import capped
from mfl_games._randomness import make_generator

_FINE_GRID = 2  # state dimensions up to which a grid is fine enough for smooth values too
# Of a simulator's remaining steps: to score a network that should fall short, and otherwise.
_SHARES = 0.3, 0.9
_MATCHES = 128  # episodes in either seat, between the policy that solves again and its networks


@dataclass(frozen=True)
class Measured:
    candidate: Candidate
    findings: Findings
    alone: Findings | None = None  # of the network alone, if that is not what plays


class ContinuousSolve:
    def __init__(
        self,
        source: Source,
        settings: Settings,
        tol: float | None,
        networks_only: bool,
        start: Candidate | None,
        generator: Generator,
    ) -> None:
        self.source, self.settings, self.start, self.generator = source, settings, start, generator
        self.tol = tol or capped(least_tol(source.model, generator), source.returns_seen)
        model, self.methods = source.model, [self._networks]
        if isinstance(model, KnownModel) and suits_a_grid(model) and not networks_only:
            # Networks are weak where V jumps, and a coarse grid where it is smooth.
            first = len(model.periods) <= _FINE_GRID or model.ends
            self.methods.insert(int(not first), self._grid)
        self.training = self.methods.pop(0)()
        self.finished = False

    def _networks(self) -> Training:
        return NetworkTraining(self.source, self.settings, self.start, self.generator)

    def _grid(self) -> Training:
        assert isinstance(self.source.model, KnownModel)
        value = None if self.start is None else self.start.q.value
        return GridTraining(self.source.model, self.settings, value, self.generator)

    def steps(self) -> Iterator[bool | None]:
        """As those of a ``Training``. The other method, if any, follows one that did not pass."""
        while True:
            try:
                yield from self.training.steps(self._likely_tol)
            except NonFiniteInputError:  # a grid has nodes that no play reaches
                if not isinstance(self.training, GridTraining) or not self.methods:
                    raise
            else:
                self.finished = not self.methods
                yield True
            if self.finished:
                return
            self.training = self.methods.pop(0)()

    def _likely_tol(self, first: Tensor, visited: Tensor) -> float:
        if self.settings.tol_is_given:
            return self.tol
        return max(self.tol, range_tol(self.source.model, first, visited))

    def measurement(self, candidate: Candidate) -> Steps[Any, None, Measured]:
        """Of the network alone. If that falls short, also with the stage game solved again."""
        network = replace(candidate, stage=None)
        favoured = candidate.stage is None or (yield from self._loses_to_its_networks(candidate))
        alone = yield from self._findings(network, _SHARES[favoured])
        enough = self.tol * (1 if self.settings.tol_is_given or favoured else ENOUGH)
        if candidate.stage is None or alone.gap <= enough:
            return Measured(network, alone)
        again = yield from self._findings(candidate, _SHARES[1])
        return (
            Measured(candidate, again, alone)
            if again.gap <= alone.gap
            else Measured(network, alone)
        )

    def _loses_to_its_networks(self, candidate: Candidate) -> Steps[None, None, bool]:
        """In the model. Where a step is short, V's ripples can outweigh the actions' effects."""
        model, q, again = self.source.model, candidate.q, candidate.players
        episodes, returns = ModelEpisodes(model, model.starts(self.generator, _MATCHES)), []
        for pair in (again[0], candidate.proposers[1]), (candidate.proposers[0], again[1]):
            shared = self.settings.temperature, self.generator
            returns.append((yield from play(episodes, q, pairing(*pair), *shared)))
        tol = self._likely_tol(returns[0].expected, returns[0].visited)
        return beyond_chance(returns[0].played - returns[1].played) > ENOUGH * tol

    def _findings(self, candidate: Candidate, share: float) -> Steps[Any, None, Findings]:
        """They may raise the default ``tol``, by showing that the values span more."""
        values = candidate.q.value(self.source.held_out(self.generator, HELD_STATES))
        tol = self._likely_tol(values, values)
        judge = Judge(self.source, self.settings.temperature, tol, self.generator, share)
        found = yield from judge.findings(candidate)
        if not self.settings.tol_is_given:
            tol = found.tol + dict(found.parts).get("data", 0.0)
            self.tol = max(self.tol, capped(tol, self.source.returns_seen))
        return found

    def unmeasured(self, candidate: Candidate, crude: bool) -> Measured:
        """Nothing was shown, so all that the rewards can add up to may be at stake."""
        # A generator of its own, or a checkpoint would change the training.
        model, generator = self.source.model, make_generator(0, device=self.generator.device)
        states = self.source.held_out(generator, HELD_STATES)
        gap = reward_range(*model.extremes) * model.horizon if crude else math.inf
        values = candidate.q.value(states)
        gap = max(gap + float(values.max() - values.min()), 2 * self.tol)
        return Measured(candidate, Findings.unknown(candidate, states, gap))
