"""The states at which the networks train, and their TD(lambda) returns.

Walkers follow the stage games' solutions, and now and then begin again at a start. Every other one
also deviates, since a policy must hold where an opponent can take it. In a pure game one seat of
those plays its network alone, which so learns to undo its own errors (DAgger; Ross et al., 2011).
"""

from collections import deque
from collections.abc import Mapping

import torch
from torch import Generator, Tensor

from mfl_games._control.mixed_actions import explored
from mfl_games._control.networks.encoding import Encoding
from mfl_games._control.proposals import Proposals
from mfl_games._control.stage import Solved
from mfl_games._control.vector_model import VectorModel
from mfl_games._randomness import uniform

_WINDOW = 9  # steps of each walker that are kept
_APART = 10  # steps between the states that stand for play, since successive ones are alike
_TRACE = 0.7  # lambda
_DEVIATING = 0.1  # the chance that a seat of such a walker deviates at a step
_RESTARTS = 8  # times 1 - discount: the chance that half of the walkers begin again at a step
_FAR = 30.0  # spreads from the middle of play, where a walker is given up
_ATTACKED = 0.5  # of the walkers that begin again do so where attackers went, if any did


class Walkers:
    def __init__(self, model: VectorModel, count: int, generator: Generator) -> None:
        self.model, self.generator, self.extremes = model, generator, model.extremes
        self.states, self.steps = model.starts(generator, count), 0
        self.attacked = self.states[:0]
        self.path: deque[tuple[Tensor, ...]] = deque(maxlen=_WINDOW)
        self.visited: deque[Tensor] = deque(maxlen=_WINDOW)

    def resize(self, count: int) -> None:
        numbers = torch.arange(count, device=self.states.device) % len(self.states)
        self.states = self.states[numbers]
        self.path = deque((tuple(a[numbers] for a in row) for row in self.path), _WINDOW)

    def step(
        self,
        solved: Solved,
        values: Tensor,
        entropy: Tensor,
        proposals: Mapping[int, Proposals],
        encoding: Encoding,
    ) -> None:
        """``values`` are V's own at the present states. Only seats with ``proposals`` deviate."""
        model, generator, count = self.model, self.generator, len(self.states)
        numbers = torch.arange(count, device=values.device)
        actions, followed = [each.draw(generator) for each in solved.mixtures], numbers >= 0
        odd = numbers % 2 == 1
        for seat, own in proposals.items():
            first_or_heaviest = own.log_weights.argmax(1) * (numbers % 4 == 3)
            alone = odd & (numbers // 4 % 2 == seat) & solved.pure
            meant = own.actions[numbers, first_or_heaviest].where(alone[:, None], actions[seat])
            deviates = odd & (uniform(generator, count) < _DEVIATING)
            taken = explored(model.priors[seat], meant, generator).where(deviates[:, None], meant)
            actions[seat], followed = taken, followed & (taken == actions[seat]).all(1)
        rewards, following, not_done = model.sampled_step(
            self.states, actions[0], actions[1], generator
        )
        low, high = (rewards + entropy).aminmax()
        self.extremes = min(self.extremes[0], float(low)), max(self.extremes[1], float(high))
        if self.steps % _APART == 0:
            self.visited.append(self.states[::4])  # which neither deviate nor restart early
        self.steps += 1
        restarts = (1 - model.discount) * (1 + (_RESTARTS - 1) * (numbers % 4 > 1))
        restarts = restarts.clamp(max=(1 - model.discount) ** 0.5).clamp(min=self._staggering())
        goes_on = uniform(generator, count) < not_done * (1 - restarts)
        goes_on &= (encoding.scores(following).abs() < _FAR).all(1)
        self.path.append((self.states, solved.value, solved.value - values, followed & goes_on))
        self.states = following.where(goes_on[:, None], self._beginnings(count))

    def _staggering(self) -> float:
        """The chance to begin again that spreads the walkers' ages evenly. Where episodes are
        equally long, all would otherwise be at the same move, and learn that move alone."""
        return 1 / (self.steps + 1)

    def _beginnings(self, count: int) -> Tensor:
        starts = self.model.starts(self.generator, count)
        if not len(self.attacked):
            return starts
        place, chance = uniform(self.generator, 2, count)
        return self.attacked[(place * len(self.attacked)).long()].where(
            chance[:, None] < _ATTACKED, starts
        )

    def occupancy(self) -> Tensor:
        """States along play, in proportion to their discount."""
        return torch.cat([*self.visited])

    def returns(self) -> tuple[Tensor, Tensor]:
        """States and their returns, ``[steps, walkers, ...]``."""
        states, returns, errors, followed = map(torch.stack, zip(*self.path, strict=True))
        later = torch.zeros_like(returns[0])
        for t in reversed(range(len(states) - 1)):
            later = _TRACE * self.model.discount * followed[t] * (errors[t + 1] + later)
            returns[t] += later
        # No return lies beyond the rewards' extremes, so V must not feed on such a guess.
        low, high = (self.model.longest * reward for reward in self.extremes)
        return states, returns.clamp(low, high)
