import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mfl_games as mg
from mfl_games._stage.matrix import solve_large_matrix, solve_matrix
from scripts import games, townsend

KNOWN = {**games.PLAIN, "polynomial": games.polynomial()}


@pytest.mark.parametrize("solver", [mg.AG(), mg.ABR(), mg.Grid()], ids=["AG", "ABR", "Grid"])
@pytest.mark.parametrize("name", KNOWN)
def test_known_games(name, solver):
    game, value = KNOWN[name]
    solution = mg.solve(game, temperature=0, solver=solver)
    assert (
        abs(solution.value - value) <= np.minimum(solution.error + 1e-6, 1e-3 * game.scale)
    ).all()
    exploitability = mg.evaluate(game, solution, solution).exploitability
    assert (exploitability <= np.minimum(solution.gap + 1e-5 * game.scale, 1e-3 * game.scale)).all()


def test_a_tight_tolerance():
    game, value = games.PLAIN["townsend"]
    assert abs(mg.solve(game, temperature=0, tol=1e-5).value[0] - value) < 1e-5


@pytest.mark.parametrize("solver", [mg.AG(steps=30), mg.Grid()])
def test_the_silent_duel_is_never_passed_as_solved(solver):
    with pytest.warns(mg.ConvergenceWarning):
        solution = mg.solve(games.SILENT_DUEL, temperature=0, solver=solver)
    assert abs(solution.value[0]) <= solution.error[0]


def test_unbounded_priors_are_refused():
    with pytest.raises(ValueError, match="need not exist"):
        mg.solve(mg.make_game("sigmoid"), temperature=0)


@given(st.integers(1, 40), st.integers(1, 40), st.integers(0, 99), st.sampled_from([1e-8, 1, 1e8]))
def test_matrix_games_have_no_profitable_deviation(rows, columns, seed, size):
    matrix = size * np.random.default_rng(seed).normal(size=(rows, columns))
    for p, q in (solve_matrix(matrix), solve_large_matrix(matrix)):
        assert (p @ matrix).max() - (matrix @ q).min() < 1e-7 * size


@pytest.mark.parametrize("dim", [3, 5])
def test_a_sum_of_known_games_in_many_dimensions(dim):
    solution = mg.solve(townsend.game_of(dim), temperature=0, solver=mg.AG(steps=20))
    assert solution.converged
    assert abs(solution.value[0] - dim * games.PLAIN["townsend"][1]) <= solution.error[0] + 1e-5
    assert dim * townsend.exploitability(*townsend.atoms(solution)) <= 1.5 * solution.tol
