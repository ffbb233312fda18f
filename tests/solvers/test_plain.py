import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mfl_games as mg
from mfl_games._solvers.plain.matrix_games import solve_large_matrix, solve_matrices, solve_matrix
from scripts import calibration, families, games, staircases, townsend

KNOWN = {**games.PLAIN, "polynomial": games.polynomial()}


@pytest.mark.parametrize("solver", [mg.Auto(), mg.Grid()], ids=["Auto", "Grid"])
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


@pytest.mark.parametrize("solver", [mg.Auto(steps=3), mg.Grid()])
def test_too_few_atoms_for_the_silent_duel_are_never_passed(solver):
    with pytest.warns(mg.ConvergenceWarning):
        solution = mg.solve(games.SILENT_DUEL, tol=0.002, solver=solver)
    assert abs(solution.value[0]) <= solution.error[0]
    assert solution.gap[0] >= 0.99 * staircases.exploitability(staircases.duel_gain, solution)


def test_the_silent_duel_gets_its_density():
    solution = mg.solve(games.SILENT_DUEL, temperature=0, tol=0.005)
    exact = staircases.exploitability(staircases.duel_gain, solution)
    assert solution.gap[0] == pytest.approx(exact, rel=0.01)
    assert solution.exploitability[0] == pytest.approx(exact, rel=0.01)
    times, weights = solution.minimizer.actions[0, :, 0], solution.minimizer.weights[0]
    assert weights @ (times < 0.5) == pytest.approx(9 / 8 - 1 / (8 * 0.5**2), abs=0.02)


@pytest.mark.parametrize(("fields", "tol"), [(3, 0.05), (5, 0.06)])
def test_blotto_with_outright_wins(fields, tol):
    solution = mg.solve(games.sign_blotto(fields), temperature=0, tol=tol)
    exact = staircases.exploitability(staircases.blotto_gain, solution)
    assert 0.9 * exact <= solution.gap[0] <= tol


def test_a_jump_with_a_pure_equilibrium():
    """The maximizer just clears a threshold that the minimizer sets as high as it pays to."""
    game = games.on_a_line(
        lambda x, y: (y >= 0.4 + x / 4).double() - y + x**2 - x / 4, mg.Box(0, 1), mg.Box(0, 1)
    )
    solution = mg.solve(game, temperature=0, tol=0.01)
    assert solution.exploitability[0] <= solution.gap[0] + 1e-6
    assert solution.value[0] <= 0.6 - 1 / 16 + solution.error[0]


def test_jumps_are_told_from_kinks_and_steep_slopes():
    box = mg.Box([0, 0], 1)
    payoffs = {
        True: [
            lambda x, y: (x > y).all(-1) * 1.0,
            lambda x, y: x[..., 0] + 0.05 * y[..., 1].round(),
        ],
        False: [lambda x, y: (x - y).abs().sum(-1), lambda x, y: (200 * (x - y)).tanh().sum(-1)],
    }
    for jumps, functions in payoffs.items():
        assert [mg.Game.one_shot(f, box, box).model.jumps for f in functions] == [jumps] * 2


def test_unbounded_priors_are_refused():
    with pytest.raises(ValueError, match="need not exist"):
        mg.solve(mg.make_game("sigmoid"), temperature=0)


@given(st.integers(1, 40), st.integers(1, 40), st.integers(0, 99), st.sampled_from([1e-8, 1, 1e8]))
def test_matrix_games_have_no_profitable_deviation(rows, columns, seed, size):
    matrix = size * np.random.default_rng(seed).normal(size=(rows, columns))
    for p, q in (solve_matrix(matrix), solve_large_matrix(matrix)):
        assert (p @ matrix).max() - (matrix @ q).min() < 1e-7 * size


@given(st.integers(1, 12), st.integers(1, 12), st.integers(0, 99), st.integers(1, 4))
def test_a_batch_of_degenerate_games(rows, columns, seed, levels):
    matrices = np.random.default_rng(seed).integers(levels, size=(200, rows, columns)) * 1.0
    p, q = solve_matrices(matrices)
    gaps = np.einsum("gi,gij->gj", p, matrices).max(1) - np.einsum("gij,gj->gi", matrices, q).min(1)
    assert gaps.max() < 1e-9
    assert min(p.min(), q.min()) >= 0
    assert np.allclose([p.sum(1), q.sum(1)], 1)


@pytest.mark.parametrize("dim", [3, 5])
def test_a_sum_of_known_games_in_many_dimensions(dim):
    solution = mg.solve(townsend.game_of(dim), temperature=0, solver=mg.Auto(steps=20))
    assert solution.converged
    assert abs(solution.value[0] - dim * games.PLAIN["townsend"][1]) <= solution.error[0] + 1e-5
    assert dim * townsend.exploitability(*townsend.atoms(solution)) <= 1.5 * solution.tol


def test_a_matrix_game_on_large_simplices():
    payoffs, prior = games.rotation(30), mg.Simplex(30)
    solution = mg.solve(
        mg.Game.one_shot(lambda x, y: (x @ payoffs.to(x) * y).sum(-1), prior, prior)
    )
    p, q = solve_matrix(payoffs.numpy())
    assert abs(solution.value[0] - p @ payoffs.numpy() @ q) <= solution.error[0] + 1e-9 < 1e-4


@pytest.mark.parametrize("seed", [36, 52])
def test_the_late_vertices_of_a_large_simplex_are_found(seed):
    trial = calibration.trial(seed, families.matrix)
    assert trial["covered"]
    assert trial["true gap"] <= 1
