import dataclasses
import math

import pytest
import torch

import mfl_games as mg
from mfl_games._clock import finished_by
from mfl_games._control import stage_game, trainings
from mfl_games._control.attacked_states import attacked_states
from mfl_games._control.candidate import Candidate
from mfl_games._control.mixed_actions import Constant
from mfl_games._control.model_source import FormulaSource
from mfl_games._control.networks.initialization import new_value
from mfl_games._control.q_function import QFunction
from mfl_games._randomness import make_generator
from tests.marks import IN_CI

pytestmark = IN_CI
BOX = mg.Box(-1, 1)
TUG = mg.ContinuousGame(
    lambda s, x, y: s[..., 0], lambda s, x, y: s / 2 + x + y, mg.Box(-0.1, 0.1), 0.8, BOX, BOX
)


@pytest.mark.parametrize(("seat", "end"), [(0, -2), (1, 2)])
def test_they_lie_where_the_best_response_pulls_an_idle_player(seat, end, monkeypatch):
    monkeypatch.setattr("mfl_games._control.attacked_states._EFFORT", 1)  # from untrained networks
    source, generator = FormulaSource(TUG), make_generator(0)
    q = QFunction(source.model, new_value(source.model, 16, generator))
    idle = Constant(torch.zeros(1, 1, dtype=torch.float64))
    steps = attacked_states(source, Candidate((idle, idle), q, ""), seat, (0, 0), 1, generator)
    with torch.no_grad():
        states = finished_by(steps, math.inf)
    assert float(states.median()) == pytest.approx(end, abs=0.05)


@pytest.fixture
def seats(brief_attacks, monkeypatch):
    """Those of the attacks between rounds, so far."""
    seen = []
    monkeypatch.setattr(trainings, "FIRST_ROUND", 2)
    monkeypatch.setattr(
        trainings,
        "attacked_states",
        lambda *given: seen.append(given[2]) or attacked_states(*given),
    )
    return seen


def test_attacks_between_rounds_keep_to_the_simulators_steps(hasty, seats, monkeypatch):
    env, steps = mg.parallel_env(TUG, 10), []
    step = type(env).step
    monkeypatch.setattr(type(env), "step", lambda *given: steps.append(1) or step(*given))
    hasty(mg.Simulator(env, 0.8, 3000), q=mg.NeuralQ(steps=72), tol=1e-9)
    assert seats == [0, 1] * 3
    assert 2000 < len(steps) <= 3000


@pytest.mark.parametrize("pure", [False, True])
def test_with_terminal_states_only_a_game_that_mixes_is_attacked(pure, hasty, seats, monkeypatch):
    monkeypatch.setattr(stage_game, "_NEARLY_PURE", 1 if pure else -1)
    game = dataclasses.replace(TUG, terminal=lambda s: s[..., 0].abs() > 1.5)
    hasty(mg.Simulator(mg.parallel_env(game, 10), 0.8, 1000), q=mg.NeuralQ(steps=48), tol=1e-9)
    assert bool(seats) != pure
