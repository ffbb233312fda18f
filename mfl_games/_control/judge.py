"""Measure a solve's policies: attack each one, and check V against the played returns."""

import math
from collections.abc import Generator as Steps
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from mfl_games._arrays import Array, standard_error
from mfl_games._control.attack import SURE, Attack, Exploiter
from mfl_games._control.candidate import Candidate
from mfl_games._control.grid.grid_iteration import suits_a_grid
from mfl_games._control.grid.lattice import GridValue
from mfl_games._control.model_source import HELD_STATES, Source
from mfl_games._control.play import ModelEpisodes, Returns, play
from mfl_games._control.tolerance import range_tol
from mfl_games._control.weights import action_nodes
from mfl_games._errors import NumericalError
from mfl_games._games.model import reward_range

WEAKNESS = 1.3  # times an attacker's gain, since none is a perfect best response
# The share of V's error that a better attacker might turn into a gain. An attacking network starts
# from that V, while an attacking grid has nodes of its own.
_STEERED = 0.5, 0.25
_BEYOND_CHANCE = 3.0  # standard errors of one state's return, which its error includes
_RUNAWAY = 1e4  # times the largest reward at a start: a discounted one that shows infinite returns
_NEGLIGIBLE = 0.05  # of tol: a gain that an attacker need not resolve
# Further starts in a model, where V jumps or while luck may decide. Few of them matter, so of the
# quiet episodes only as many go on as there were at first.
_FURTHER = 768, 3072
_CLOSE = 0.7  # of tol: a gap from which luck may decide, since the final tol is a little smaller
_UNLUCKY = 2.5  # times its part for chance, by which more episodes could lower a gap
_FAILED = (("failed", math.inf),)  # the parts of the gap after an attack that did


@dataclass(frozen=True)
class Findings:
    states: Array  # [HELD_STATES, ds]
    value: Array
    error: Array
    gap: float  # the mean over the starts; infinite if play runs away
    exploitability: float = math.nan
    played: tuple[float, float] = math.nan, math.nan  # the mean return, and its standard error
    tol: float = 0.0  # the default, by the range that the true values in play span at least
    parts: tuple[tuple[str, float], ...] = ()  # of the gap

    @classmethod
    def unknown(
        cls, candidate: Candidate, states: Tensor, gap: float, parts: Any = ()
    ) -> "Findings":
        value = candidate.q.value(states).cpu().numpy()
        return cls(states.cpu().numpy(), value, np.full(len(value), gap), gap, parts=parts)


@dataclass(frozen=True)
class Judge:
    source: Source
    temperature: tuple[float, float]
    tol: float
    generator: Generator
    share: float = 1.0  # of the steps that a simulator has left

    def findings(self, candidate: Candidate) -> Steps[Any, None, Findings]:
        model, games = self.source.model, [self.temperature]
        games += [(0.0, 0.0)] * any(self.temperature)
        share = self.share / (1 + 2 * len(games))
        states, alone, twice = self.source.episodes(share, self.generator)
        together = yield from play(twice, candidate.q, candidate.pair, games[0], self.generator)
        rewards = reward_range(*model.extremes) + max(map(abs, model.extremes))
        if together.largest > _RUNAWAY * rewards:
            return Findings.unknown(candidate, states, math.inf)
        count, attackers, returns = len(alone), [], []
        repeats = together.played.view(-1, count)
        for temperature in games:
            for seat in (0, 1):
                try:
                    attacker = yield from self._attack(candidate, seat, temperature).best()
                except NumericalError:  # it may have been the strongest attack
                    return Findings.unknown(candidate, states, math.inf, _FAILED)
                scores = yield from play(
                    alone, attacker.q, attacker.pair, temperature, self.generator
                )
                if model.discount == 1 and scores.largest == math.inf:  # it never lets the game end
                    return Findings.unknown(candidate, states, math.inf, _FAILED)
                attackers.append(attacker)
                returns.append(scores.played)
        scored = torch.stack([repeats.mean(0), *returns[:2]])
        gains = first_gains = self._gains(scored)
        miss = _miss(together, count)
        if not alone.simulated:
            miss = max(miss, (yield from self._miss_in_the_model(candidate)))
        on_a_grid = isinstance(candidate.q.value, GridValue)
        for number, more in enumerate(_FURTHER * alone.simulated):
            parts = _parts(gains, miss, on_a_grid)
            gap = sum(parts.values())
            close = gap > _CLOSE * self.tol and gap - _UNLUCKY * parts["chance"] < self.tol
            if (close and parts["chance"] > _NEGLIGIBLE * self.tol) or (on_a_grid and not number):
                further = yield from self._further([candidate, *attackers[:2]], more, count)
                scored = torch.cat([scored, further], 1)
                gains = self._gains(scored)
        parts = _parts(gains, miss, on_a_grid)
        parts |= self.source.uncertainty(candidate, together.visited, self.generator)
        gap, value = sum(parts.values()), candidate.q.value(states)
        if len(repeats) > 1:
            chance = _BEYOND_CHANCE * (repeats.var(0).mean() / len(repeats)).sqrt()
            misses = together.misses.view(-1, count).mean(0).abs()
            error = gap + misses + chance + WEAKNESS * _shown(first_gains).relu()
        else:
            error = gap + together.misses.abs().quantile(0.95).expand(len(states))
        plain = returns[-1] - returns[-2] if any(self.temperature) else _shown(gains)
        played = scored[0].cpu()
        return Findings(
            states.cpu().numpy(),
            value.cpu().numpy(),
            error.cpu().numpy(),
            gap,
            max(0.0, float(plain.mean())) if self.source.playable else math.nan,
            (float(played.mean()), standard_error(played)),
            range_tol(model, together.expected, candidate.q.value(together.visited), gap + miss),
            tuple(parts.items()),
        )

    def _miss_in_the_model(self, candidate: Candidate) -> Steps[None, None, float]:
        """Real episodes are played once, so they show only the mean of V's misses."""
        model, shared = self.source.model, (self.temperature, self.generator)
        twice = ModelEpisodes(model, model.starts(self.generator, HELD_STATES).repeat(2, 1))
        return _miss((yield from play(twice, candidate.q, candidate.pair, *shared)), HELD_STATES)

    def _further(
        self, players: Sequence[Candidate | Exploiter], count: int, first: int
    ) -> Steps[None, None, Tensor]:
        """Their returns ``[players, count]``, from the same new starts."""
        episodes = ModelEpisodes(self.source.model, self.source.held_out(self.generator, count))
        returns, shared = [], (self.temperature, self.generator, first / (first + count))
        for each in players:
            returns.append((yield from play(episodes, each.q, each.pair, *shared)).played)
        return torch.stack(returns)

    def _gains(self, scored: Tensor) -> Tensor:
        """Of each seat's attacker, given the returns of the pair and of both attacks."""
        model, (pair, lower, upper) = self.source.model, scored
        gains = torch.stack([pair - lower, upper - pair])
        for seat, gain in enumerate(gains):
            # Where a seat already gets all that the rewards allow, a weak attacker hides nothing.
            room = (model.extremes[seat] * model.longest - pair.mean()).abs()
            if room < -gain.mean() and not any(self.temperature):
                gains[seat] = -room
        return gains

    def _attack(self, candidate: Candidate, seat: int, temperature: tuple[float, float]) -> Attack:
        model, start = self.source.model, (candidate.q.value, candidate.proposers[seat])
        attack = Attack(
            model, seat, candidate.players[1 - seat], temperature, self.generator, start
        )
        if suits_a_grid(model):
            nodes = action_nodes(model.priors[seat], len(model.periods), not any(temperature), 2)
            attack = replace(attack, quadrature=nodes)
        gather = self.source.gather_for_attack
        return replace(attack, negligible=_NEGLIGIBLE * self.tol, between=gather)


def _shown(gains: Tensor) -> Tensor:
    """In each episode, the gains of those attackers that gained on the whole."""
    return (gains * (gains.mean(1, keepdim=True) > 0)).sum(0)


def _parts(gains: Tensor, miss: float, on_a_grid: bool) -> dict[str, float]:
    shown = _shown(gains)
    # An attacker that ends below the very policy that it was to better shows no less.
    shortfall = sum(beyond_chance(-gain) for gain in gains)
    if on_a_grid:  # it has no training to fail, so that is one more measure of the grids' error
        miss, shortfall = max(miss, shortfall), 0.0
    return {
        "attack": WEAKNESS * float(shown.mean()),
        # Also of an attacker that gained nothing, which may have been bad luck.
        "chance": max(map(_upper_bound, [*gains, gains.sum(0), shown])) - float(shown.mean()),
        "shortfall": shortfall,
        # Both estimate what V's errors hid from the attacker, so the larger one counts.
        "value": max(0.0, _STEERED[on_a_grid] * miss - shortfall),
    }


def _upper_bound(samples: Tensor) -> float:
    return max(0.0, float(samples.mean())) + SURE * standard_error(samples.cpu())


def beyond_chance(samples: Tensor) -> float:
    return max(0.0, float(samples.mean()) - SURE * standard_error(samples.cpu()))


def _miss(together: Returns, count: int) -> float:
    """How far V is from the returns, without their luck. A better attacker would steer there."""
    misses = together.misses.view(-1, count)
    if len(misses) == 1:
        return beyond_chance(misses[0]) + beyond_chance(-misses[0])
    # Two episodes from one start miss to the same side as far as that is V's doing.
    return max(0.0, float((misses[0].sign() * misses[1] + misses[1].sign() * misses[0]).mean()) / 2)
