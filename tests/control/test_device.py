import numpy as np
import pytest
import torch

import mfl_games as mg
from scripts import games
from tests.control.test_samples import Pennies
from tests.marks import IN_CI
from tests.mock_gpu import mock_gpu

BOX, slow = mg.Box(-1, 1), pytest.mark.slow


def in_numpy():
    """With noise, an angle, an ending and a clock."""
    return mg.ContinuousGame(
        lambda s, x, y: np.cos((s.sum(-1) + x[..., 0] * y[..., 0]).astype(float)),
        lambda s, x, y, w: np.tanh((s + x[..., :1] + y + w).astype(float)),
        mg.Box([-1] * 4, 1),
        0.8,
        mg.Simplex(3),
        mg.Discrete(2),
        mg.Gaussian(1),
        terminal=lambda s: s[..., 0] > 0.9,
        periodic=[1],
    ).with_horizon(3, final=lambda s: s[..., 0])


def logged():
    state, x, y = np.random.default_rng(0).uniform(-1, 1, (3, 400, 1))
    columns = state, x, y, (x * y)[:, 0], state / 2
    return mg.Dataset(*columns, discount=0.5, minimizer=BOX, maximizer=BOX)


@pytest.mark.parametrize(
    ("problem", "temperature"),
    [
        pytest.param(in_numpy, 0, marks=IN_CI),
        pytest.param(in_numpy, 0.1, marks=slow),
        pytest.param(logged, 0, marks=slow),
        pytest.param(lambda: mg.Simulator(Pennies(), 0.5, 1000), 0, marks=slow),
    ],
)
def test_a_device_gives_the_same_solution_on_the_cpu(hasty, brief_attacks, problem, temperature):
    settings = {"temperature": temperature, "q": mg.NeuralQ(steps=8)}
    expected = hasty(problem(), **settings)
    with mock_gpu() as gpu:
        solution = hasty(problem(), device="cuda", **settings)
        assert gpu.computed > 1000
        assert solution.value_at(solution.states) == pytest.approx(expected.value)
        assert np.allclose(*(s.minimizer.atoms(s.states[:3])[1] for s in (solution, expected)))
        again = hasty(problem(), device="cuda", start=solution, **settings)
    assert np.isfinite(again.value).all()


def test_a_game_that_suits_a_grid_says_that_it_stays_on_the_cpu(hasty, brief_attacks):
    with mock_gpu() as gpu, pytest.warns(UserWarning, match="device has no effect"):
        hasty(games.mixed_line()[0], device="cuda", q=None, max_seconds=0.1)
    assert gpu.computed < 10


def test_the_mock_refuses_what_cuda_does():
    with mock_gpu():
        there = torch.ones(2, device="cuda")
        for fault in (there.numpy, lambda: there + torch.ones(2), lambda: torch.ones(2)[there > 0]):
            with pytest.raises(AssertionError):
                fault()
