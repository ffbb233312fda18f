"""A solution names what ran, and a solver that was named runs or warns."""

import numpy as np
import pytest

import mfl_games as mg
from scripts import games
from tests.solve.test_saving import FORMAT_1

PAPER, GUESSING = mg.make_game("sigmoid"), games.PLAIN["guessing"][0]
MANY = mg.make_game("random", states=48)
PENNIES = mg.Game.from_tables(np.array([[1.0, -1], [-2, 1]]))
NORMAL = mg.Game.one_shot(lambda x, y: (x * y).sum(-1) + x[..., 0], mg.Gaussian(4), mg.Gaussian(4))
LOOSE = {"tol": 10.0}
FEW = {"particles": 64, "steps": 3}


@pytest.mark.parametrize(
    ("game", "settings", "method"),
    [
        (PAPER, {}, "MFL-AG, weighted particles"),
        (PAPER, {"solver": mg.ABR()}, "MFL-ABR, weighted particles"),
        (PAPER, {"solver": mg.AG(moves=0)}, "MFL-AG, weighted particles, no Langevin moves"),
        (PAPER, {"solver": mg.AG(redraw=False)}, "MFL-AG, weighted particles, not redrawn"),
        (NORMAL, {"temperature": 1}, "MFL-AG, weighted particles, no Langevin moves"),
        (NORMAL, {"temperature": 1, "solver": mg.AG()}, "MFL-AG, weighted particles"),
        (MANY, {"temperature": 0.1}, "optimistic mirror descent, Gauss-Legendre quadrature grid"),
        (MANY, {"temperature": 0.1, "solver": mg.AG()} | LOOSE, "MFL-AG, weighted particles"),
        (GUESSING, {}, "double oracle"),
        (GUESSING, {"solver": mg.AG()}, "MFL-AG, weighted particles, cooled"),
        (GUESSING, {"solver": mg.ABR(), "temperature": 0}, "MFL-ABR, weighted particles, cooled"),
        (
            games.SILENT_DUEL,
            {"temperature": 0} | LOOSE,
            "double oracle, predictive regret matching+",
        ),
        (GUESSING, {"solver": mg.Grid(), "temperature": 0.1}, "optimistic mirror descent, grid"),
        (GUESSING, {"solver": mg.Grid()}, "simplex method, grid"),
        (PENNIES, {}, "simplex method"),
        (PENNIES, {"temperature": 0.1}, "optimistic mirror descent"),
        (PAPER, {"solver": mg.AG.published(**FEW)} | LOOSE, "MFL-AG, as published"),
        (PAPER, {"solver": mg.DA(**FEW)} | LOOSE, "MFL-DA, Metropolis-adjusted"),
    ],
)
def test_the_method_is_named(game, settings, method):
    assert mg.solve(game, **settings).method == method


def test_it_is_printed_and_saved(pursuit_solution, tmp_path):
    pursuit_solution.save(tmp_path / "saved")
    assert mg.load(tmp_path / "saved").method == "MFL-AG, weighted particles"
    assert "MFL-AG, weighted particles" in str(pursuit_solution)
    assert pursuit_solution.settings["solver"] == repr(mg.Auto())
    assert mg.load(FORMAT_1).method == "unknown"


@pytest.mark.parametrize("solver", [mg.AG(), mg.ABR()], ids=["AG", "ABR"])
@pytest.mark.parametrize(
    ("game", "temperature", "instead"),
    [(PENNIES, 0, "simplex"), (PENNIES, 0.1, "mirror descent")],
)
def test_a_solver_that_cannot_apply_warns_before_the_work(solver, game, temperature, instead):
    warned = []
    with pytest.warns(UserWarning, match=f"In its place runs .*{instead}") as caught:
        solution = mg.solve(
            game,
            temperature=temperature,
            solver=solver,
            callback=lambda _: warned.append(len(caught)),
        )
    assert warned[0] == 1
    assert instead in solution.method
    assert solution.value == pytest.approx(mg.solve(game, temperature=temperature).value)


def test_the_recorded_q_is_the_one_that_was_used():
    rng = np.random.default_rng(0)
    (x, y), state = rng.integers(2, size=(2, 400)), np.zeros(400, dtype=int)
    priors = {"minimizer": mg.Discrete(2), "maximizer": mg.Discrete(2)}
    log = mg.Dataset(state, x, y, 1.0 * (x == y), state, discount=0.5, **priors)
    assert mg.solve(log).settings["q"] == "counted outcomes"
    assert mg.solve(PENNIES).settings["q"] == "ExactQ()"
