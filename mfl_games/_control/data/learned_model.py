"""Fitting a model to transitions."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from torch import Generator, Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from mfl_games._control.data.transition_model import FittedNetwork, TransitionModel, is_last_move
from mfl_games._control.networks.encoding import Encoding
from mfl_games._control.packing import snapshot
from mfl_games._control.vector_model import ModelStep, VectorModel
from mfl_games._games.action_inputs import input_size
from mfl_games._games.continuous_game import counted_steps, reward_extremes
from mfl_games._games.priors import Gaussian, Prior
from mfl_games._mlp import Soap, new_layers
from mfl_games._randomness import uniform

_WIDTH = 64  # of the hidden layers
_BATCH = 512  # rows in an update
_RATE = 2.5e-2  # at most; a lower one leaves a reward's rare jumps blurred, and its slopes wrong
_HELD_OUT = 20  # one row in so many is never fitted
_GOLDEN = 0.6180339887  # picks those evenly, in step with no period of the rows
_MOST_HELD = 8192  # of those that are looked at, the latest
_PRECISION = 0.01  # of a target's variance: an exact column weighs at most so much more
_SURE = 2.5  # standard errors, by which held-out rows must show that an output is signal, or noise
_NOISY = 0.05  # of an axis's variance: a typical error that is noise, and not the fit's
_OUTGROWN = 1.5  # times the inputs' spread: data that need new networks
# Of the draws of a simulator's starts. Long episodes leave few rows where most of a return is won.
_TRUE_STARTS = 0.8


@dataclass(frozen=True)
class TransitionBatch:
    states: Tensor  # [n, ds]
    x: Tensor
    y: Tensor
    rewards: Tensor
    following: Tensor  # [n, ds]
    ended: Tensor

    def __len__(self) -> int:
        return len(self.rewards)

    def __getitem__(self, index: Any) -> Self:
        return type(self)(*(getattr(self, column.name)[index] for column in fields(self)))

    def __add__(self, other: Self) -> Self:
        names = [column.name for column in fields(self)]
        return type(self)(*(torch.cat([getattr(self, n), getattr(other, n)]) for n in names))

    def some(self, count: int, generator: Generator) -> Self:
        return self[(len(self) * uniform(generator, count)).long()]

    @property
    def seen(self) -> Tensor:
        return torch.cat([self.states, self.following[~self.ended]])

    def outcomes(self, moves: Tensor) -> Tensor:
        """The rewards, and whether play went on. An ending by the clock need not be learned."""
        going = ~self.ended | is_last_move(self.states, moves)
        return torch.stack([self.rewards, going.double()], 1)


@dataclass
class LearnedModel(VectorModel):
    priors: tuple[Prior, Prior]
    discount: float
    transitions: TransitionModel
    rows: TransitionBatch | None = None  # without them it can only step
    true_starts: Tensor | None = None  # of a simulator's episodes
    cost = 2.5  # it has two networks of nearly V's size

    def __post_init__(self) -> None:
        self.periods, self.moves = 0 * self.transitions.kept, int(self.transitions.moves)
        self.horizon = counted_steps(self.discount, self.moves)
        self.stops = bool(self.transitions.outcome.mean[1] < 1)
        self.extremes = tuple(self.transitions.extremes.tolist())
        self.noise = Gaussian(dim) if (dim := len(self.transitions.noise)) else None

    def starts(self, generator: Generator, count: int) -> Tensor:
        """Also the rows' states and next states, since V is needed wherever play has been."""
        assert self.rows is not None
        rows, draws = self.rows.some(count, generator), uniform(generator, 3, count, 1)
        seen = rows.states.where(rows.ended[:, None] | (draws[0] < 0.5), rows.following)
        if self.true_starts is None:
            return seen
        numbers = (len(self.true_starts) * draws[1, :, 0]).long()
        return self.true_starts[numbers].where(draws[2] < _TRUE_STARTS, seen)

    def kept(self, device: str | None = None) -> Self:
        return replace(self, transitions=snapshot(self.transitions, device))

    def step(self, s: Tensor, x: Tensor, y: Tensor, w: Tensor) -> ModelStep:
        return self.transitions.step(self.priors, s, x, y, w)


class ModelFit:
    def __init__(
        self,
        priors: tuple[Prior, Prior],
        discount: float,
        moves: int,
        data: TransitionBatch,
        generator: Generator,
    ) -> None:
        self.generator, self.data = generator, data
        self.moves = data.rewards.new_tensor([moves])
        self.model = LearnedModel(priors, discount, self._new(priors))
        self.add(None)

    def _new(self, priors: tuple[Prior, Prior]) -> TransitionModel:
        data, encoding = self.data, Encoding.of(self.data.seen, 0 * self.data.states[0])
        going = data if (~data.ended).sum() < 2 else data[~data.ended]
        kept = ((going.following - going.states).std(0) < going.following.std(0)).double()
        size = encoding.size + sum(map(input_size, priors))
        dynamics = self._network(size, going.following - kept * going.states)
        outcome = self._network(size + encoding.size, data.outcomes(self.moves))
        self.optimizer = Soap([*dynamics.layers, *outcome.layers])
        set_later = data.states[:0], data.states[:2], data.rewards[:2]
        return TransitionModel(encoding, kept, dynamics, outcome, *set_later, self.moves)

    def _network(self, inputs: int, targets: Tensor) -> FittedNetwork:
        layers = new_layers([inputs, _WIDTH, _WIDTH], self.generator)
        layers.append(0.1 * new_layers([_WIDTH + inputs, targets.shape[1]], self.generator)[0])
        return FittedNetwork(layers, targets.mean(0), targets.std(0), torch.ones_like(targets[0]))

    def add(self, more: TransitionBatch | None) -> bool:
        """Whether the networks start anew, since the data have outgrown their scales."""
        data = self.data = self.data if more is None else self.data + more
        numbers, old = torch.arange(len(data)).to(data.rewards), self.model.transitions
        held = numbers * _GOLDEN % 1 < 1 / _HELD_OUT
        self.model.rows, self.held = data[~held], data[held][-_MOST_HELD:]
        outgrown = bool(
            (Encoding.of(data.seen, 0 * old.kept).spread > _OUTGROWN * old.encoding.spread).any()
            or (data.outcomes(self.moves).std(0) > _OUTGROWN**2 * old.outcome.unit).any()
        )
        own = self.model.transitions = self._new(self.model.priors) if outgrown else old
        own.box = torch.stack(data.seen.aminmax(dim=0))
        own.extremes = data.rewards.new_tensor(
            reward_extremes(data.rewards, bool(data.ended.any()))
        )
        self.model.__post_init__()
        return outgrown

    def updates(self, count: int, rate: float = 1.0) -> Iterator[None]:
        """The learning rate falls to 0, from ``rate`` times the usual one."""
        for step in range(count):
            assert self.model.rows is not None
            with torch.enable_grad():
                loss = self._loss(self.model.rows.some(_BATCH, self.generator))
            self.optimizer.descend(loss, _RATE * rate * (1 - step / count))
            yield
        self._check()

    def _loss(self, rows: TransitionBatch) -> Tensor:
        """Each output's misfit counts in proportion, so that one that is noise drowns no other."""
        own, pairs = self.model.transitions, self._scores(rows)
        misfits = torch.cat([(scores - wanted).square().mean(0) for scores, wanted in pairs])[:-1]
        going, odds = rows.outcomes(self.moves)[:, 1], own.log_odds(pairs[1][0])
        entropy = torch.special.entr(torch.stack([own.outcome.mean[1], 1 - own.outcome.mean[1]]))
        ending = binary_cross_entropy_with_logits(odds, going) / (entropy.sum() + 1e-6)
        return (torch.cat([misfits, ending[None]]) + _PRECISION).log().sum()

    def _scores(self, rows: TransitionBatch) -> list[tuple[Tensor, Tensor]]:
        """For both networks, their standard scores and those of their targets."""
        own = self.model.transitions
        inputs, going = own.inputs(self.model.priors, rows.states, rows.x, rows.y), ~rows.ended
        going |= not going.any()  # where the game has ended, the next state means nothing
        with torch.no_grad():
            more = own.predicted(rows.states, inputs)[1]
        changes, outcomes = rows.following - own.kept * rows.states, rows.outcomes(self.moves)
        cases = (own.dynamics, inputs[going], changes[going]), (own.outcome, more, outcomes)
        return [
            (net.scores(given), (targets - net.mean) / net.unit.where(net.unit > 0, 1.0))
            for net, given, targets in cases
        ]

    def _check(self) -> None:
        """On held-out rows: how far to trust each output, and the noise of the next state."""
        own, pairs = self.model.transitions, self._scores(self.held)
        going = own.log_odds(pairs[1][0]).sigmoid() - own.outcome.mean[1]
        pairs[1][0][:, 1] = going / (own.outcome.unit[1] + 1e-30)
        for network, (scores, wanted) in zip((own.dynamics, own.outcome), pairs, strict=True):
            power = scores.square().sum(0) + 1e-30
            slope = (scores * wanted).sum(0) / power
            chance = (scores * (wanted - slope * scores)).square().sum(0).sqrt() / power
            network.trust = slope.clamp(0, 1).where(slope + _SURE * chance < 1, 1.0) * (
                slope > _SURE * chance
            )
        errors = pairs[0][1] - own.dynamics.trust * pairs[0][0]
        errors = errors * (errors.square().median(0).values > _NOISY / 2)
        _, sizes, axes = torch.linalg.svd(errors / len(errors) ** 0.5, full_matrices=False)
        own.noise = (sizes[:, None] * axes)[sizes.square() > _NOISY / 2] * own.dynamics.unit
        self.model.__post_init__()
