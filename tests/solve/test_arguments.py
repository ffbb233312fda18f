"""Every argument changes the result, warns or raises, in each kind of problem."""

import functools
import inspect
import warnings

import numpy as np
import pytest

import mfl_games as mg
from mfl_games._mlp import Soap
from scripts import games

RNG = np.random.default_rng(0)
BOX, TWO = mg.Box(-1, 1), mg.Discrete(2)
WAVES = games.on_a_line(lambda x, y: (3 * x - 2 * y + 1).sin() + x * y, BOX, BOX)
TABLES = mg.Game.from_tables(RNG.normal(size=(2, 2, 2)), RNG.dirichlet([1, 1], (2, 2, 2)), 0.5)
MARKOV = mg.make_game("random", states=2, discount=0.5)
VECTORS = games.planted(4)[0]
SHORT = {"q": mg.NeuralQ(steps=8), "temperature": 0}

# Each with the arguments that make it quick.
QUICK = {
    "one-shot": (WAVES, {}),
    "one-shot, temperature 0": (WAVES, {"temperature": 0}),
    "tables": (TABLES, {}),
    "finite log": (games.logged(TABLES, 400), {}),
}
SLOW = {
    "Markov": (MARKOV, {}),
    "48 states": (mg.make_game("random", states=48, discount=0.5), {"tol": 0.5}),
    "4 dimensions": (games.rotated_sum(4), {"temperature": 0.1}),
    "functional": (mg.Functional(lambda x, p, y, q: p @ (x - y.T).square() @ q, BOX, BOX), {}),
    "regularized tables": (TABLES, {"temperature": 0.1}),
    "log": (games.logged(MARKOV, 600), {}),
    "simulator": (mg.Simulator(mg.parallel_env(MARKOV), 0.5, 600), {"q": mg.NeuralQ(steps=8)}),
    "finite simulator": (mg.Simulator(mg.parallel_env(TABLES), 0.5, 400), {}),
    "continuous states": (VECTORS, SHORT),
    "continuous simulator": (mg.Simulator(mg.parallel_env(VECTORS, 9), 0.5, 600), SHORT),
}
KINDS = QUICK | SLOW

# An argument, and what it is compared with.
ARGUMENTS = {
    "temperature": ({"temperature": 0.3}, {}),
    "tol": ({"tol": 0.123}, {}),
    "AG": ({"solver": mg.AG(particles=128)}, {}),
    "ABR": ({"solver": mg.ABR()}, {"solver": mg.AG()}),
    "DA": ({"solver": mg.DA(particles=32, steps=2)}, {}),
    "Grid": ({"solver": mg.Grid(31)}, {}),
    "points": ({"solver": mg.Grid(21)}, {"solver": mg.Grid(31)}),
    "particles": ({"solver": mg.Auto(particles=64)}, {}),
    "moves": ({"solver": mg.AG(moves=0)}, {"solver": mg.AG()}),
    "more moves": ({"solver": mg.AG(moves=2)}, {"solver": mg.AG()}),
    "redraw": ({"solver": mg.AG(redraw=False)}, {"solver": mg.AG()}),
    "low exponent": ({"solver": mg.AG(exponent=1)}, {"solver": mg.AG()}),
    "high exponent": ({"solver": mg.AG(exponent=1000)}, {"solver": mg.AG()}),
    "low speed": ({"solver": mg.ABR(speed=0.05)}, {"solver": mg.ABR()}),
    "high speed": ({"solver": mg.ABR(speed=1)}, {"solver": mg.ABR()}),
    "q": ({"q": mg.NeuralQ(steps=100)}, {}),
    "width": ({"q": mg.NeuralQ(steps=4, width=8)}, {"q": mg.NeuralQ(steps=4)}),
    "rank": ({"q": mg.NeuralQ(steps=4, rank=3)}, {"q": mg.NeuralQ(steps=4)}),
    "device": ({"device": "abacus"}, {}),
    "checkpoint_every": ({"checkpoint_every": 1}, {}),
}
# Limits act only when they are reached, and these others have tests of their own.
ELSEWHERE = {
    "problem",
    "solver",
    "seed",
    "n_jobs",
    "start",
    "max_seconds",
    "callback",
    "checkpoint",
}


def outcome(problem, **arguments):
    """The figures of a solve, and the warnings that are not about its quality."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = mg.solve(problem, **arguments)
    told = [str(w.message) for w in caught if w.category is UserWarning]
    path = [entry.gap for entry in solution.history]
    figures = solution.value.tolist(), solution.tol, path, solution.regression_error is None
    return repr(figures), told


@functools.cache
def usual(kind, arguments):
    return outcome(KINDS[kind][0], **KINDS[kind][1] | dict(arguments))[0]


def kinds():
    return [*QUICK, *(pytest.param(kind, marks=pytest.mark.slow) for kind in SLOW)]


def test_no_argument_of_solve_is_left_out():
    given = {name for changed, _ in ARGUMENTS.values() for name in changed}
    assert given | ELSEWHERE == set(inspect.signature(mg.solve).parameters)


@pytest.mark.parametrize("kind", kinds())
def test_every_argument_of_solve(kind):
    problem, quick = KINDS[kind]
    assert outcome(problem, **quick) == (usual(kind, ()), []), "the control"
    for name, (changed, other) in ARGUMENTS.items():
        try:
            figures, told = outcome(problem, **quick | changed)
        except (ValueError, TypeError):
            continue
        assert told or figures != usual(kind, tuple(other.items())), name


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", kinds())
def test_start(kind):
    problem, quick = KINDS[kind]
    figures, told = outcome(problem, start=mg.solve(problem, seed=1, **quick), **quick)
    assert told or figures != usual(kind, ())


@pytest.mark.parametrize("solver", [mg.Grid(31), mg.DA.published(particles=32, steps=2)])
def test_start_with_other_solvers(solver):
    figures, told = outcome(WAVES, solver=solver, start=mg.solve(WAVES))
    assert told or figures != outcome(WAVES, solver=solver)[0]


def test_start_beside_a_checkpoint_that_exists(tmp_path):
    solution = mg.solve(TABLES, checkpoint=tmp_path / "saved")
    with pytest.warns(UserWarning, match="start is not used"):
        mg.solve(TABLES, checkpoint=tmp_path / "saved", start=solution)


def test_steps_set_the_effort_on_a_log(monkeypatch):
    taken, descend = [], Soap.descend
    monkeypatch.setattr(Soap, "descend", lambda *given: taken.append(1) or descend(*given))
    log = games.logged(WAVES, 100)
    outcome(log, q=mg.NeuralQ(steps=400, width=4))
    assert len(taken) == pytest.approx(1.5 * 400, abs=4)  # a rival network has half as many
    taken.clear()
    outcome(log, q=mg.NeuralQ(width=4))
    assert len(taken) < 100


ENV = mg.parallel_env(TABLES, 2)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: mg.solve(WAVES, n_jobs=2), "n_jobs"),
        (lambda: mg.evaluate(TABLES, None, None, n_jobs=2), "n_jobs"),
        (lambda: mg.evaluate(TABLES, None, None, reach=3), "reach"),
        (lambda: mg.evaluate(mg.Simulator(ENV, 0, 50), None, None, reach=3), "reach"),
        (lambda: mg.exploit(mg.Simulator(ENV, 0, 50), None, reach=3), "reach"),
        (lambda: mg.parallel_env(WAVES, reach=3), "reach"),
        (lambda: mg.single_agent_env(WAVES, reach=3), "reach"),
        (lambda: mg.vector_env(WAVES, 2, reach=3), "reach"),
        (lambda: mg.Simulator(ENV, states=7), "states=7"),
        (lambda: mg.Simulator(ENV, priors=(BOX, TWO)), "The prior Box.*"),
        (
            lambda: mg.ParticlePolicy([[[0], [1]]]).predict(0, deterministic=True),
            "deterministic=True",
        ),
    ],
)
def test_what_cannot_apply_elsewhere_is_named(call, name):
    with pytest.warns(UserWarning, match=f"{name} has no effect"):
        call()
