"""What a policy plays in a batch of states."""

from dataclasses import dataclass, replace
from typing import Protocol, Self, TypeVar

import torch
from torch import Generator, Tensor

from mfl_games._games.priors import Prior
from mfl_games._randomness import pick, resample, take, uniform


@dataclass(frozen=True)
class MixedActions:
    """The policy's own atoms, or if it is ``drawn``, samples from it."""

    actions: Tensor  # [n, k, d]
    weights: Tensor  # [n, k]
    divergence: Tensor | float = 0.0  # [n], KL(policy || prior), or an unbiased estimate of it
    drawn: bool = False

    def __getitem__(self, rows: Tensor) -> Self:
        """Without the divergence."""
        return type(self)(self.actions[rows], self.weights[rows], drawn=self.drawn)

    def draw(self, generator: Generator) -> Tensor:
        return take(self.actions, pick(self.weights, uniform(generator, len(self.weights), 1)))[
            :, 0
        ]

    def merged(self) -> Self:
        """Without the atoms that no state uses, and with equal ones as one."""
        weights, used = self.weights.topk(int((self.weights > 0).sum(1).max()))
        actions = take(self.actions, used)
        # Sorting by one key spares comparing all pairs. No rational sum of these cosines is 0.
        keys = (actions * torch.arange(actions.shape[2]).to(weights).cos()).sum(-1)
        ranked, order = keys.sort(stable=True)
        first = order.gather(1, torch.searchsorted(ranked, keys))
        equal = (take(actions, first) == actions).all(-1)
        first = first.where(equal, torch.arange(first.shape[1], device=first.device))
        return replace(
            self, actions=actions, weights=torch.zeros_like(weights).scatter_add_(1, first, weights)
        )

    def thinned(self, count: int, generator: Generator) -> Self:
        """The same on average, with at most ``count`` atoms in use in a state."""
        many = (self.weights > 0).sum(1, keepdim=True) > count
        chosen = resample(self.weights, count, generator)
        shares = torch.zeros_like(self.weights).scatter_(1, chosen, 1 / count, reduce="add")
        return replace(self, weights=shares.where(many, self.weights))


Pair = tuple[MixedActions, MixedActions]
Part = TypeVar("Part")


class Strategy(Protocol):
    def mixture(self, states: Tensor, generator: Generator) -> MixedActions: ...


@dataclass(frozen=True)
class Constant:
    """One action, which is held throughout."""

    actions: Tensor  # [1, d]

    def atoms(self, states: Tensor) -> tuple[Tensor, Tensor]:
        return self.actions.expand(len(states), -1)[:, None], torch.ones_like(states[:, :1])

    def mixture(self, states: Tensor, generator: Generator) -> MixedActions:
        return MixedActions(*self.atoms(states))


def seated(seat: int, own: Part, other: Part) -> tuple[Part, Part]:
    """The minimizer's, then the maximizer's."""
    return (other, own) if seat else (own, other)


def random_actions(prior: Prior, generator: Generator, count: int) -> Tensor:
    """From anywhere in the action space, its edges too, in random order."""
    return prior.spread_out(generator, 1, count)[0, uniform(generator, count).argsort()]


def explored(prior: Prior, actions: Tensor, generator: Generator) -> Tensor:
    """Some of the way towards a random action: often a little, and sometimes all of it."""
    others = random_actions(prior, generator, len(actions))
    return others if prior.finite else actions.lerp(others, uniform(generator, len(others), 1) ** 2)
