import pytest
import torch

import mfl_games as mg
from mfl_games._control.mixed_actions import Constant
from mfl_games._control.networks.initialization import new_value
from mfl_games._control.networks.walkers import Walkers
from mfl_games._control.stage import Solved
from mfl_games._control.vector_model import KnownModel
from mfl_games._randomness import make_generator

BOX, COUNT = mg.Box(-1, 1), 4096


def counting(moves, own_clock):
    """Its state's last entry is the number of moves made."""
    game = mg.ContinuousGame(
        lambda s, x, y: (x * y)[..., 0],
        lambda s, x, y: s + own_clock + 0 * (x + y),
        mg.Box(0, 0),
        1,
        BOX,
        BOX,
        terminal=(lambda s: s[..., 0] > moves - 0.5) if own_clock else None,
    )
    return game if own_clock else game.with_horizon(moves)


@pytest.mark.parametrize("own_clock", [False, True])
@pytest.mark.parametrize("moves", [2, 4, 11])
def test_walkers_spread_evenly_over_the_moves_of_a_game_that_ends(moves, own_clock):
    model, generator = KnownModel(counting(moves, own_clock)), make_generator(0)
    walkers, encoding = Walkers(model, COUNT, generator), new_value(model, 8, generator).encoding
    zeros = torch.zeros(COUNT, dtype=torch.float64)
    idle = Constant(zeros[:1, None]).mixture(walkers.states, generator)
    for _ in range(200):
        walkers.step(Solved((idle, idle), zeros, {}, 1), zeros, zeros, {}, encoding)
    shares = walkers.states[:, -1].long().bincount(minlength=moves) / COUNT
    assert shares.tolist() == pytest.approx([1 / moves] * moves, abs=4 * (moves * COUNT) ** -0.5)
