import os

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
    return mg.solve(pursuit)


@pytest.fixture(scope="session")
def polynomial():
    return games.polynomial()[0]


@pytest.fixture(scope="session")
def polynomial_solution(polynomial):
    return mg.solve(polynomial, temperature=0.01)
