import math
from dataclasses import replace

import pytest
import torch

import mfl_games as mg
from mfl_games._clock import finished_by
from mfl_games._control.candidate import Candidate
from mfl_games._control.continuous_solve import ContinuousSolve
from mfl_games._control.data.data_sources import SimulatorSource
from mfl_games._control.judge import Judge
from mfl_games._control.mixed_actions import Constant
from mfl_games._control.model_source import FormulaSource
from mfl_games._control.q_function import QFunction
from mfl_games._control.trainings import Settings
from mfl_games._randomness import make_generator
from mfl_games._solvers.averaging import AveragingRule
from tests.marks import IN_CI

pytestmark = IN_CI
BOX = mg.Box(-1, 1)


def prepared(reward, starts, moves):
    """Whatever is played, the state halves."""
    game = mg.ContinuousGame(reward, lambda s, x, y: s / 2 + 0 * (x + y), starts, 0.8, BOX, BOX)
    source = SimulatorSource(mg.Simulator(mg.parallel_env(game, moves), 0.8, 10_000))
    with torch.no_grad():
        list(source.prepare(make_generator(0)))
    return source


@pytest.mark.parametrize("moves", [10, 1000])
def test_training_begins_at_the_starts_however_long_the_episodes(moves):
    source = prepared(lambda s, x, y: s[..., 0], mg.Box(1, 2), moves)
    states = source.model.starts(make_generator(1), 4000)
    assert 0.75 < (states >= 1).double().mean() < 0.9


@pytest.mark.parametrize("slope", [0, 1])
def test_misses_of_v_count_though_they_cancel_over_the_starts(slope, monkeypatch):
    monkeypatch.setattr("mfl_games._control.attack._ROUNDS", (3,))
    source = prepared(lambda s, x, y: 0.6 * s[..., 0], BOX, 10)  # so V(s) = s
    idle = Constant(torch.zeros(1, 1, dtype=torch.float64))
    q = QFunction(source.model, lambda s: (1 + slope) * s[..., 0])
    judge = Judge(source, (0, 0), 1, make_generator(1))
    with torch.no_grad():
        found = finished_by(judge.findings(Candidate((idle, idle), q, "")), math.inf)
    # Half of the mean miss, which is |s| at the starts that are four fifths of the draws.
    assert dict(found.parts)["value"] == pytest.approx(slope / 5, abs=0.05)


@pytest.mark.parametrize(("slope", "loses"), [(1, False), (-1, True)])
def test_a_policy_that_solves_again_by_a_wrong_v_loses_to_its_networks(slope, loses):
    """Both seats should pull as hard as they can, and untrained networks stay near the middle."""
    game = mg.ContinuousGame(
        lambda s, x, y: s[..., 0], lambda s, x, y: s / 2 + x + y, BOX, 0.8, BOX, BOX
    )
    settings = Settings((0, 0), AveragingRule(False), 1, 8, None, True)
    solve = ContinuousSolve(FormulaSource(game), settings, 1.0, True, None, make_generator(0))
    stage = solve.training.stage
    stage = replace(stage, q=QFunction(stage.q.model, lambda s: slope * s[..., 0]))
    networks = tuple(own.forms()[0] for own in stage.proposers.values())
    with torch.no_grad():
        steps = solve._loses_to_its_networks(Candidate(networks, stage.q, "", stage))
        assert finished_by(steps, math.inf) == loses
