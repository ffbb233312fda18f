"""The stage game among both seats' proposals."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import cast

from torch import Generator, Tensor

from mfl_games._control.mixed_actions import Pair
from mfl_games._control.networks.particle_network import ParticleNetwork
from mfl_games._control.proposals import Proposals
from mfl_games._control.stage import Lookahead, Solved, Stage, one_hot
from mfl_games._control.weights import entropic_weights, payoff_of, plain_weights
from mfl_games._randomness import take
from mfl_games._solvers.averaging import AveragingRule

_Answer = tuple[Mapping[int, Proposals], Mapping[int, Tensor]]  # and their weights

_NEARLY_PURE = 0.15  # the share of states that may need mixing, in a game that counts as pure
# Times the slack, within which V's errors decide between particles. The first is then preferred.
_TIED = 5.0
# The share of what the heaviest particles concede that V counts in such a game, if it has terminal
# states. V is flat where those can be averted, and so slopes away from where a network goes wrong.
# In other games it only slows V down, by far where the action spaces are wide.
_EXPOSURE = 0.5
_NATS = 0.03  # the gap that is left above temperature 0, over the temperature


@dataclass(frozen=True)
class StageGame(Stage):
    rule: AveragingRule
    last: list[tuple[Tensor, _Answer]] = field(default_factory=list, init=False, repr=False)

    def solved(
        self,
        states: Tensor,
        proposals: Mapping[int, Proposals],
        generator: Generator | None,
        slack: float,
    ) -> Solved:
        x, y, w = proposals[0], proposals[1], self.q.model.noise_draws(states, generator)
        if any(self.temperature):
            table = self.q.table(states, x.actions, y.actions, w)
            first, second = entropic_weights(table, (x, y), self.temperature, self.rule, _NATS)
            payoff, entries, pure = payoff_of(table, first, second), float(table[0].numel()), False
        else:
            first, second, payoff, entries, pure = self._plain(states, x, y, w, slack)
        pair = x.atoms(first), y.atoms(second)
        value = self.regularized(payoff, *pair)
        return Solved(pair, value, {0: first, 1: second}, entries * w.shape[1], pure)

    def acting(self, states: Tensor) -> _Answer:
        """Both seats ask about one batch, and an attacker asks many times, so the last is kept."""
        for asked, answer in self.last[:]:
            if asked is states:
                return answer
        proposals = {seat: own.proposals(states, None) for seat, own in self.proposers.items()}
        answer = proposals, self.solved(states, proposals, None, 0.0).weights
        self.last[:] = [(states, answer)]
        return answer

    def played(self, states: Tensor, generator: Generator) -> Pair:
        proposals, weights = self.acting(states)
        x, y = (proposals[seat].mixture(weights[seat], generator) for seat in (0, 1))
        return x, y

    def _plain(
        self, states: Tensor, x: Proposals, y: Proposals, w: Tensor, slack: float
    ) -> tuple[Tensor, Tensor, Tensor, float, bool]:
        """One row and one column show if the two heaviest proposals are a saddle point.

        Only where they are not is the whole table computed; but for one state, a call of Q costs
        more than its entries.
        """
        i, j = x.log_weights.argmax(1, True), y.log_weights.argmax(1, True)
        if single := len(states) == 1:
            table = self.q.table(states, x.actions, y.actions, w)
            column, row = table[:, :, j[0, 0]], table[:, i[0, 0]]
        else:
            column = self.q.table(states, x.actions, take(y.actions, j), w)[..., 0]
            row = self.q.table(states, take(x.actions, i), y.actions, w)[:, 0]
        first, second = one_hot(i[:, 0], column), one_hot(j[:, 0], row)
        payoff = column.gather(1, i)[:, 0]
        gains = payoff - column.amin(1) + row.amax(1) - row.gather(1, j)[:, 0]
        rest = (gains > slack).nonzero()[:, 0]
        entries, mixing = float(column.shape[1] + row.shape[1]), 0.0
        if len(rest):
            if not single:
                table = self.q.table(states[rest], x.actions[rest], y.actions[rest], w[rest])
            first[rest], second[rest] = plain_weights(table)
            payoff[rest] = payoff_of(table, first[rest], second[rest])
            entries += table.numel() / len(states)
            worth = table.amax(2).amin(1) - table.amin(1).amax(1)  # of mixing
            mixing = float((worth > _TIED * slack).sum()) / len(states)
        if pure := bool(slack) and mixing <= _NEARLY_PURE:
            payoff = self._played_alone(first, second, column, row, payoff, slack)
        return first, second, payoff, entries, pure

    def _played_alone(
        self,
        first: Tensor,
        second: Tensor,
        column: Tensor,
        row: Tensor,
        payoff: Tensor,
        slack: float,
    ) -> Tensor:
        """Move tied weights to the first particles, and add the networks' exposure to the payoff.

        ``column`` and ``row`` are the payoffs against the heaviest particles.
        """
        pure = (first.amax(1) == 1) & (second.amax(1) == 1)
        for prior, weights, costs in zip(
            self.q.model.priors, (first, second), (column, -row), strict=True
        ):
            tied = pure & (costs[:, 0] - costs.amin(1) < _TIED * slack * (not prior.finite))
            weights[tied] = 0.0
            weights[tied, 0] = 1.0
        exposure = (row.amax(1) + column.amin(1) - 2 * payoff) * pure * self.q.model.stops
        return payoff + _EXPOSURE * exposure


class Resolved(Lookahead):
    @property
    def entries(self) -> int:
        """Of Q, that it computes in a state."""
        return math.prod(cast(ParticleNetwork, own).count for own in self.stage.proposers.values())

    def atoms(self, states: Tensor) -> tuple[Tensor, Tensor]:
        network = cast(ParticleNetwork, self.proposer)
        proposals, weights = cast(StageGame, self.stage).acting(states)
        if network.chart.latent:
            return network.atoms(states, weights[self.seat])
        return proposals[self.seat].actions, weights[self.seat]
