"""The stage game with one seat held fixed: a search of the other seat's whole action set."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from mfl_games._control.charts import Chart
from mfl_games._control.mixed_actions import MixedActions, Pair, Strategy, seated
from mfl_games._control.proposals import Proposals
from mfl_games._control.stage import Solved, Stage, one_hot
from mfl_games._games.priors import REACH
from mfl_games._randomness import sobol, take, uniform

_ATOMS = 8  # of the opponent that are met in a state; more are resampled
# Actions from anywhere that are tried, in training and when acting; in a plane twice as many.
_FAR = 4, 12
_STRIDES = 0.15, 0.04  # of the way to a quarter of them, by which the best action then steps
# Action dimensions up to which such steps suffice. In 8 they found a tenth of a small gain.
_FEW_AXES = 2
_SPACING = 0.04  # of the central differences for a Newton step, where the actions span [-1, 1]
_TRUSTED = 5.0  # times that spacing: the longest such step along an axis
_LENGTHS = 0.5, 1.0, 1.5  # of that step, which are tried since it ignores how the axes interact
_REMEMBERED = 0.9  # of the proposer's log weights, so that a neglected particle can come back
# Times as many draws of an opponent are taken when acting; more where they repeat a few atoms.
_ASKED = 4, 16
_WIDER = 1.5  # than the action space, which puts a third of the actions on each axis's ends


@dataclass(frozen=True)
class ResponseStage(Stage):
    opponent: Strategy
    reach: float = REACH

    @property
    def seat(self) -> int:
        return next(iter(self.proposers))

    @property
    def _searches(self) -> bool:
        """Above temperature 0 an atom has no finite KL, and finite actions are all proposed."""
        return not self.temperature[self.seat] and not self.q.model.priors[self.seat].finite

    def solved(
        self, states: Tensor, proposals: Mapping[int, Proposals], generator: Generator, slack: float
    ) -> Solved:
        seat, own = self.seat, proposals[self.seat]
        other = self._met(self.opponent.mixture(states, generator), generator)
        count, actions = own.actions.shape[1], own.actions
        if self._searches and not other.drawn:
            actions = torch.cat([actions, self._anywhere(len(states), _FAR[0], generator)], 1)
        w = self.q.model.noise_draws(states, generator)
        costs, weights = self._reweighted(states, own, actions, other, w)
        if not other.drawn and not self.temperature[seat]:
            heaviest = own.log_weights.argmax(1)
            stays = costs.gather(1, heaviest[:, None]) <= costs[:, :count].amin(1, True) + slack
            weights = one_hot(heaviest, weights).where(stays, weights)
        # Weights that have seen the draws would look better against them than they are.
        mixture = own.atoms(own.log_weights.exp() if other.drawn else weights)
        if actions.shape[1] > count:
            mixture = MixedActions(actions, one_hot(costs.argmin(1), costs))
        pair, payoff = seated(seat, mixture, other), (1 - 2 * seat) * mixture.weights * costs
        entries = actions.shape[1] * w.shape[1] * float(other.weights.count_nonzero()) / len(states)
        entries += getattr(self.opponent, "entries", 0)  # what it takes to ask it
        return Solved(pair, self.regularized(payoff.sum(1), *pair), {seat: weights}, entries)

    def played(self, states: Tensor, generator: Generator) -> Pair:
        seat, whole = self.seat, self.opponent.mixture(states, generator)
        other = self._met(whole, generator)
        if other.drawn:  # the response must not see the very draws that are played against it
            other = self._asked(states, generator)
        own, w = (
            self.proposers[seat].proposals(states, None),
            self.q.model.noise_draws(states, None),
        )
        if self._searches and not other.drawn:
            mixture = self._searched(states, own.actions, other, w, generator)
        else:
            weights = self._reweighted(states, own, own.actions, other, w)[1]
            if not self.temperature[seat]:
                weights = one_hot(weights.argmax(1), weights)
            mixture = own.mixture(weights, generator)
        return seated(seat, mixture, whole)

    def _asked(self, states: Tensor, generator: Generator) -> MixedActions:
        """New draws of the opponent. If they repeat, they are counted, and stand for its atoms."""
        if self.temperature[self.seat]:
            return self.opponent.mixture(states, generator)
        draws: list[Tensor] = []
        for count in _ASKED:
            while len(draws) < count:
                draws.append(self.opponent.mixture(states, generator).actions)
            actions = torch.cat(draws, 1)
            even = torch.full_like(actions[..., 0], 1 / actions.shape[1])
            atoms = MixedActions(actions, even).merged()
            if atoms.weights.count_nonzero() > _ATOMS * len(states):
                return MixedActions(actions, even, drawn=True)
        return atoms

    def _met(self, other: MixedActions, generator: Generator) -> MixedActions:
        return other if other.drawn else other.thinned(_ATOMS, generator)

    def _chart(self, generator: Generator) -> Chart:
        return Chart.of(self.q.model.priors[self.seat], True, self.reach, generator.device)

    def _anywhere(self, states: int, count: int, generator: Generator) -> Tensor:
        chart = self._chart(generator)
        cube = sobol(generator, states, count * min(2, chart.dim), chart.dim)
        return chart.actions(_WIDER * (2 * cube - 1))

    def _reweighted(
        self, states: Tensor, own: Proposals, actions: Tensor, other: MixedActions, w: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The costs of ``actions``, and the weights of the proposals, which are the first of them.

        Against draws the costs are noisy, so the weights leave the proposer's own only by as many
        nats as the costs differ in standard errors. Training then averages the noise away.
        """
        row, shares, terms = self.q.cost_terms(self.seat, states, actions, other, w)
        costs = torch.zeros_like(actions[..., 0]).index_add_(0, row, shares * terms)
        temperature, proposed = self.temperature[self.seat], costs[:, : own.actions.shape[1]]
        if not temperature and not other.drawn:
            return costs, one_hot(proposed.argmin(1), proposed)
        noise = torch.zeros_like(costs[:, :1])
        if other.drawn:
            squares = shares * (terms - costs[row]).var(1, keepdim=True, correction=0)
            noise = (noise.index_add(0, row, squares) / other.weights.shape[1]).sqrt() + 1e-300
        logits = temperature * own.log_mass + noise * own.log_weights * (
            1 if temperature else _REMEMBERED
        )
        logits = logits - (proposed - proposed.amin(1, keepdim=True))
        return costs, (logits / (temperature + noise)).softmax(1)

    def _searched(
        self, states: Tensor, actions: Tensor, other: MixedActions, w: Tensor, generator: Generator
    ) -> MixedActions:
        def costs(actions: Tensor) -> Tensor:
            return self.q.costs(self.seat, states, actions, other, w)

        def improved(best: Tensor, least: Tensor, near: Tensor) -> tuple[Tensor, Tensor]:
            least, index = torch.cat([least, costs(near)], 1).min(1, keepdim=True)
            return take(torch.cat([best, near], 1), index), least

        far = self._anywhere(len(states), _FAR[1], generator)
        actions = torch.cat([actions, far], 1)
        least, index = costs(actions).min(1, keepdim=True)
        best = take(actions, index)
        for stride, targets in zip(_STRIDES, far.chunk(4, 1), strict=False):
            near = best.lerp(targets, stride * (0.5 + uniform(generator, *targets.shape[:2], 1)))
            best, least = improved(best, least, near)
        if (chart := self._chart(generator)).dim > _FEW_AXES:
            best, least = improved(best, least, _newton_steps(chart, best, least, costs))
        return MixedActions(best, torch.ones_like(least))


def _newton_steps(
    chart: Chart, action: Tensor, cost: Tensor, costs: Callable[[Tensor], Tensor]
) -> Tensor:
    """From ``action [n, 1, d]``, towards the lowest point of a parabola along each axis."""
    point = 2 * (action - chart.low) / (chart.high - chart.low) - 1
    offsets = torch.full_like(chart.low, _SPACING).diag()
    up, down = costs(chart.actions(point + torch.cat([offsets, -offsets]))).chunk(2, 1)
    slope, curvature = (up - down) / 2, up + down - 2 * cost
    step = -slope / curvature.maximum(slope.abs() / _TRUSTED).clamp(min=1e-300)
    return chart.actions(point + _SPACING * step.new_tensor(_LENGTHS)[:, None] * step[:, None])
