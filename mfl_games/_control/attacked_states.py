"""The states to which an attacker takes a policy, so that training can go on there.

A learned model's small errors draw an indifferent player away from where it could press the other.
V then stays untrained there, and an attacker wins. The judge cannot show that in time, since a
simulator has steps for only one call of it.
"""

import math
from collections.abc import Generator as Steps

import torch
from torch import Generator, Tensor

from mfl_games._control.attack import Attack
from mfl_games._control.candidate import Candidate
from mfl_games._control.model_source import Source
from mfl_games._randomness import uniform

_EFFORT = 0.4  # of the steps of the judge's attacker
_CHAINS = 256  # that follow the attack in the model
_HORIZONS = 4  # that they last, since an attacker's moves may add up slowly
_MOST_STEPS = 100  # of a chain, for a discount near 1


def attacked_states(
    source: Source,
    candidate: Candidate,
    seat: int,
    temperature: tuple[float, float],
    share: float,
    generator: Generator,
) -> Steps[None, None, Tensor]:
    """Of an attacker in ``seat``, before a round that is this ``share`` of the training."""
    model, opponent = source.model, candidate.players[1 - seat]
    start = candidate.q.value, candidate.proposers[seat]
    attack = Attack(model, seat, opponent, temperature, generator, start, effort=_EFFORT)
    for exploiter in attack.by_networks():
        pair = exploiter.pair
        yield
    source.gather_before_round(pair, share, generator)
    path = [model.starts(generator, _CHAINS)]
    for _ in range(min(_MOST_STEPS, math.ceil(_HORIZONS * model.horizon))):
        x, y = (mixture.draw(generator) for mixture in pair(path[-1], generator))
        _, following, not_done = model.sampled_step(path[-1], x, y, generator)
        goes_on = uniform(generator, _CHAINS) < not_done
        path.append(following.where(goes_on[:, None], model.starts(generator, _CHAINS)))
        yield
    return torch.cat(path)
