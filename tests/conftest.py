import contextlib
import os
import warnings
from unittest import mock

import pytest
import torch
from hypothesis import settings

import mfl_games as mg
from scripts import games

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=15)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers share the cores
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture(scope="session")
def pursuit():
    return mg.make_game("pursuit")


@pytest.fixture(scope="session")
def pursuit_solution(pursuit):
    return mg.solve(pursuit, temperature=games.usual_temperature(pursuit))


@pytest.fixture(scope="session")
def polynomial():
    return games.polynomial()[0]


@pytest.fixture(scope="session")
def polynomial_solution(polynomial):
    return mg.solve(polynomial, temperature=0.01)


@pytest.fixture(scope="session")
def mixed():
    """The game, its exact value, and its solution on a grid."""
    game, value = games.mixed_line()
    return game, value, mg.solve(game, temperature=0)


@pytest.fixture(scope="session")
def rough(hasty):
    """A game in four dimensions, and barely trained networks at temperature 0 and above."""
    game = games.planted(4, actions=2)[0]
    with _brief_attacks():
        return game, [hasty(game, temperature=t, q=mg.NeuralQ(steps=24)) for t in (0, 0.1)]


@contextlib.contextmanager
def _brief_attacks():
    brief = {"_WARM_ROUNDS": (3,), "_ROUNDS": (3,), "_CHOOSING": 4}
    with (
        mock.patch.multiple("mfl_games._control.attack", **brief),
        mock.patch("mfl_games._control.play._TAIL", 0.85),
    ):
        yield


@pytest.fixture
def brief_attacks():
    """For tests with continuous states that read no gap."""
    with _brief_attacks():
        yield


@pytest.fixture(scope="session")
def hasty():
    """Solves with too little training to converge."""

    def solve(problem, **keywords):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mg.ConvergenceWarning)
            return mg.solve(problem, **{"temperature": 0, "q": mg.NeuralQ(steps=150)} | keywords)

    return solve
