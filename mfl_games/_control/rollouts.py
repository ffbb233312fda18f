"""Short rollouts, and the TD(lambda) returns that V is fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Generator, Tensor

from mfl_games._control.encoding import Encoding
from mfl_games._control.model import Strategy, VectorModel, entropy_terms
from mfl_games._control.value import ValueNetwork

_FAR = 300.0  # spreads from the middle, where nothing is followed any further
_STEPS = 8
KEPT = 4  # the first steps, which have enough of the rollout ahead of them to be trained on
_MOST_PAIRS = 64  # of atoms, over which a step is averaged
_THINNING, _SAMPLED = 3, 96  # one rollout in so many is averaged; states that decide on it


@dataclass(frozen=True)
class Rollouts:
    """Each is ``[KEPT, count, ...]``. A rollout that is over stays in its last state."""

    states: Tensor
    actions: tuple[Tensor, Tensor]
    rewards: Tensor
    returns: Tensor
    alive: Tensor  # the probability that the rollout has come so far
    preferred: Tensor  # [count], the rollouts to train on


def within_reach(encoding: Encoding, states: Tensor) -> Tensor:
    return (encoding.scores(states).abs() < _FAR).all(-1)


def roll_out(
    model: VectorModel,
    value: ValueNetwork,
    players: Sequence[Strategy],
    temperature: Sequence[float],
    states: Tensor,
    discount: float,
    trace: float,
    generator: Generator,
) -> Rollouts:
    """``trace`` is lambda. Where mixing is most of the noise, steps are averaged over the atoms."""
    rows, alive = [], torch.ones_like(states[:, 0])
    for _ in range(_STEPS):
        (x, y), log_ratios = zip(*(p.act(states, generator) for p in players), strict=True)
        noise = model.noise(generator, len(states))
        rewards, following, going = model.step(states, x, y, noise)
        followed = (going > 0) & within_reach(value.encoding, following)
        entropy = entropy_terms(temperature, log_ratios)
        rows.append((states, x, y, noise, rewards, entropy, following, going, followed, alive))
        states, alive = following.where(followed[:, None], states), alive * going * followed
    columns = map(torch.stack, zip(*rows, strict=True))
    states, x, y, noise, rewards, entropy, following, going, followed, alive = columns
    values = value(following)
    q, preferred = rewards + discount * going * values, torch.ones_like(followed[0])

    def averaged(index: Any) -> Any:
        return _over_atoms(model, value, discount, players, states[index], noise[index])

    some = 0, slice(None, None, max(1, len(preferred) // _SAMPLED))
    if (mean := averaged(some)) is not None:
        luck, misfit = q[some] - mean, mean + entropy[some] - value(states[some])
        if luck.var() > _THINNING * misfit.var():
            preferred = torch.arange(len(preferred), device="cpu") % _THINNING == 0
            q[:, preferred] = averaged((slice(None), preferred))
    returns = q + entropy
    for t in reversed(range(_STEPS - 1)):
        surprise = (returns[t + 1] - values[t]).where(followed[t], 0.0)
        returns[t] += trace * discount * going[t] * surprise
    actions = x[:KEPT], y[:KEPT]
    return Rollouts(states[:KEPT], actions, rewards[:KEPT], returns[:KEPT], alive[:KEPT], preferred)


def _over_atoms(
    model: VectorModel,
    value: ValueNetwork,
    discount: float,
    players: Sequence[Any],
    states: Tensor,
    noise: Tensor,
) -> Any:
    """The mean of Q over both seats' atoms, or None if they are hidden or too many."""
    if not all(hasattr(player, "atoms") for player in players):
        return None
    rows, noise = states.flatten(0, -2), noise.flatten(0, -2)
    (x, first), (y, second) = (player.atoms(rows) for player in players)
    if x.shape[1] * y.shape[1] > _MOST_PAIRS:
        return None
    chances = first.double()[:, :, None] * second[:, None]
    row, i, j = chances.nonzero().unbind(1)
    q = model.q(value, discount, rows[row], x[row, i], y[row, j], noise[row])
    total = torch.zeros_like(rows[:, 0]).index_add_(0, row, chances[row, i, j] * q)
    return (total / chances.sum((1, 2))).view(states.shape[:-1])
