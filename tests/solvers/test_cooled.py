"""MFL-AG and MFL-ABR reach the plain game by cooling."""

import numpy as np
import pytest

import mfl_games as mg
from scripts import calibration, default_games, families, games
from tests.marks import IN_CI

SEEK = default_games.hide_and_seek(3, 0.18)


@pytest.mark.parametrize("q", [mg.ExactQ(), mg.NeuralQ()], ids=["exact", "neural"])
@pytest.mark.parametrize("solver", [mg.AG(), mg.ABR()], ids=["AG", "ABR"])
def test_a_markov_game_gets_its_plain_value(solver, q):
    game, value = games.polynomial()
    solution = mg.solve(game, solver=solver, q=q)
    assert (abs(solution.value - value) <= solution.error).all()
    assert (solution.exploitability <= solution.gap + 1e-6).all()
    assert solution.temperature == (0, 0)
    assert 0 < solution.settings["temperature"] < games.usual_temperature(game) / 10


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 6, 12])
def test_an_independent_judge_agrees(seed):
    trial = calibration.trial(seed, families.cooled)
    assert trial["converged"]
    assert trial["covered"]
    assert trial["true gap"] <= 1


def test_a_lower_tol_goes_on_from_the_particles():
    game, value = games.PLAIN["townsend"]
    first = mg.solve(game, solver=mg.AG())
    warm, cold = (mg.solve(game, solver=mg.AG(), tol=1e-3, start=s) for s in (first, None))
    assert abs(warm.value[0] - value) <= warm.error[0] + 1e-6
    assert warm.settings["temperature"] < first.settings["temperature"]
    assert warm.history[-1].sweep < cold.history[-1].sweep


def test_too_few_particles_end_with_the_best_stage_and_its_true_gap():
    with pytest.warns(mg.ConvergenceWarning, match="more particles"):
        solution = mg.solve(SEEK, solver=mg.AG(particles=128))
    assert solution.gap[0] == min(entry.gap for entry in solution.history if entry.measured)
    assert solution.tol < solution.exploitability[0] <= 1.001 * solution.gap[0]


@pytest.mark.parametrize("seed", [pytest.param(0, marks=IN_CI)])
def test_by_default_particles_take_over_where_the_equilibrium_has_a_density(seed):
    with pytest.warns(mg.ConvergenceWarning):
        solution = mg.solve(SEEK, seed=seed)
    assert solution.method == "MFL-AG, weighted particles, cooled"
    assert solution.exploitability[0] <= min(0.008, 1.001 * solution.gap[0])
    # The game is the same in every mirror image of the cube, so the hider has no favourite side.
    hider = solution.maximizer
    assert np.abs(hider.weights[0] @ hider.actions[0]).max() < 0.1
