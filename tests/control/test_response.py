from types import SimpleNamespace

import pytest
import torch

import mfl_games as mg
from mfl_games._control import response
from mfl_games._control.mixed_actions import Constant
from mfl_games._control.proposals import Proposals
from mfl_games._control.q_function import QFunction
from mfl_games._control.vector_model import KnownModel, zero_value
from mfl_games._randomness import make_generator, normal
from tests.marks import IN_CI

pytestmark = IN_CI
DIM, STATES = 8, 64
PRIORS = {
    "box": (mg.Box([-1] * DIM, 1), 1),
    "badly scaled": (mg.Box(0, 10.0 ** torch.arange(DIM).numpy()), 10.0 ** torch.arange(DIM)),
    "Gaussian": (mg.Gaussian(DIM), 1),
    "simplex": (mg.Simplex(DIM), 1),
}


def share_found(prior, units, seat=0):
    """Of what a nearly best proposal loses in a tilted bowl, whose lowest point costs 0."""
    generator, best = make_generator(0), torch.full((DIM,), 1 / DIM).double()

    def cost(actions):
        off = actions / units - best
        return off.square().sum(-1) + (off * off.roll(1, -1)).sum(-1) / 2

    def reward(s, x, y):
        return -cost(y) if seat else cost(x)

    game = mg.ContinuousGame(reward, lambda s, x, y: s, mg.Box(0, 1), 0.5, prior, prior)
    errors = 0.01 * normal(generator, STATES, 1, DIM)
    actions = (best + errors - errors.mean(-1, keepdim=True)) * units
    level = torch.zeros_like(actions[..., 0])
    proposer = SimpleNamespace(proposals=lambda *_: Proposals(actions, level, level))
    q = QFunction(KnownModel(game), zero_value)
    stage = response.ResponseStage(q, (0, 0), {seat: proposer}, Constant(actions[0]))
    found = stage.played(level, generator)[seat].actions
    return float(1 - cost(found).mean() / cost(actions).mean())


@pytest.mark.parametrize("seat", [0, 1])
@pytest.mark.parametrize("name", PRIORS)
def test_the_search_finds_a_small_gain_in_many_dimensions(name, seat):
    assert share_found(*PRIORS[name], seat) > 0.8


def test_random_steps_alone_do_not(monkeypatch):
    monkeypatch.setattr(response, "_FEW_AXES", DIM)
    assert share_found(*PRIORS["box"]) < 0.2
