"""Where a grid needs its nodes: at the starts, where V varies along play, and a few beyond."""

import math

import numpy as np
import torch
from torch import Generator, Tensor

from mfl_games._control.grid.lattice import Lattice
from mfl_games._control.mixed_actions import random_actions
from mfl_games._control.play import Pairing, length
from mfl_games._control.vector_model import KnownModel, Value
from mfl_games._randomness import uniform

_CHAINS = 512  # that are followed, enough to place a grid's nodes by their quantiles
_LONGEST = 150  # steps at most, for a discount near 1
_FURTHEST = 1000  # widths of the states after one step, where a chain is given up
_RARE = 0.005  # the share of V's variation on either side that gets no nodes of its own
_SHARES = 0.35, 0.45, 0.2  # of an axis's nodes: for the starts, for play, and for all the reach
_MOST_TICKS = 64  # values of an axis that count as a clock, and get a node each


class ReachableStates:
    def __init__(self, model: KnownModel, generator: Generator) -> None:
        self.model, self.generator = model, generator
        prior = model.game.states
        ends = prior.bounds() if prior.bounded else model.starts(generator, _CHAINS).aminmax(dim=0)
        self.starts = torch.stack([torch.as_tensor(end, device="cpu") for end in ends])
        first, _, visited = self._steps(None)
        self.anywhere, self.clocks = _box(visited, self.starts), {}
        self.play = _box(visited.quantile(visited.new_tensor([0.25, 0.75]), 0), self.starts)
        for axis, (low, high) in enumerate(self.starts.T):
            ticks = torch.cat([0 * low[None], (visited - first)[:, axis]]).float().unique().double()
            apart = len(ticks) <= _MOST_TICKS and (ticks.diff() > high - low).all()
            if apart and not model.periods[axis] and (len(ticks) > 1 or low == high):
                ticks = ticks if len(ticks) > 1 else ticks.new_tensor([0, 1])
                self.clocks[axis] = torch.cat([low + ticks, high + ticks]).unique()

    def follow(self, pair: Pairing, value: Value) -> None:
        _, states, following = self._steps(pair)
        change = (value(following) - value(states)).abs().numpy()
        if change.any():
            ends = np.quantile(
                following.numpy(), [_RARE, 1 - _RARE], 0, method="inverted_cdf", weights=change
            )
            self.play = _box(torch.from_numpy(ends), self.starts)
            self.anywhere = _box(self.anywhere, self.play)

    def lattice(self, side: int) -> Lattice:
        boxes, periods = torch.stack([self.starts, self.play, self.anywhere]), self.model.periods
        boxes = boxes.where(periods == 0, self.starts)
        return Lattice.covering(boxes, _SHARES, periods, side, self.clocks)

    def _steps(self, pair: Pairing | None) -> list[Tensor]:
        """The start, the state and the next state of each step.

        Without a ``pair``, random actions are held for a while, which outruns a random walk.
        """
        model, generator, rows = self.model, self.generator, []
        states = first = model.starts(generator, _CHAINS)
        held = [random_actions(prior, generator, _CHAINS) for prior in model.priors]
        changing = uniform(generator, _CHAINS, 1) ** 4  # some change at every step, some never
        limit = torch.full_like(first[0], math.inf)
        for _ in range(min(_LONGEST, max(2, model.game.moves or length(model)))):
            if pair is None:
                change, order = (
                    uniform(generator, _CHAINS, 1) < changing,
                    uniform(generator, _CHAINS).argsort(),
                )
                held = [a[order].where(change, a) for a in held]
            x, y = (
                held if pair is None else (own.draw(generator) for own in pair(states, generator))
            )
            _, following, not_done = model.sampled_step(states, x, y, generator)
            width = _box(following, self.starts).diff(dim=0)[0]
            limit = limit.minimum(_FURTHEST * width.where(width > 0, math.inf))
            near = ((following - first).abs() < limit).all(1)
            rows.append((first[near], states[near], following[near]))
            states = following.where((near & (not_done > 0))[:, None], first)
        return [torch.cat(column) for column in zip(*rows, strict=True)]


def _box(*parts: Tensor) -> Tensor:
    return torch.stack(torch.cat(parts).aminmax(dim=0))
