import pytest

import mfl_games as mg
from scripts import games


def test_the_papers_value_to_eight_digits():
    solution = mg.solve(mg.make_game("sigmoid"), temperature=0.01, solver=mg.Grid())
    assert solution.value[0] == pytest.approx(games.PAPER_VALUE, abs=1e-8)


def test_the_polynomial_game(polynomial):
    solution = mg.solve(polynomial, temperature=0.01, solver=mg.Grid())
    assert solution.value == pytest.approx([0.26990, -0.14615], abs=5e-5)


@pytest.mark.parametrize(
    "game",
    [
        games.PLAIN["nie-yang-zhou"][0],
        mg.make_game("sigmoid", dim=2),
        mg.Game.one_shot(
            lambda x, y: (3 * x[..., 0] * y[..., 0] + y[..., 1]).sin(), mg.Box(0, 1), mg.Simplex(3)
        ),
    ],
)
def test_grid_and_particles_agree_in_two_dimensions(game):
    grid, particles = (
        mg.solve(game, temperature=games.usual_temperature(game), solver=solver)
        for solver in (mg.Grid(), mg.Auto())
    )
    assert abs(grid.value - particles.value) <= grid.error + particles.error


def test_a_coarse_grid_says_so():
    with pytest.warns(mg.ConvergenceWarning, match="coarse"):
        solution = mg.solve(mg.make_game("sigmoid"), temperature=0.01, solver=mg.Grid(points=9))
    assert abs(solution.value[0] - games.PAPER_VALUE) <= solution.error[0]


@pytest.mark.parametrize(("dim", "points"), [(3, None), (2, 1000), (1, 10**6), (500, None)])
def test_a_grid_that_would_not_fit_is_refused(dim, points):
    with pytest.raises(ValueError, match="GB"):
        mg.solve(mg.make_game("sigmoid", dim=dim), solver=mg.Grid(points))
