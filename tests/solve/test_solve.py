import random

import numpy as np
import pytest
import torch

import mfl_games as mg
from scripts import games

GAME = mg.make_game("random", states=3)


@pytest.mark.parametrize(
    "settings", [{}, {"q": mg.NeuralQ(), "temperature": 0.05}, {"solver": mg.AG(particles=128)}]
)
def test_one_seed_gives_one_result_and_global_state_is_untouched(settings):
    def snapshot():
        generators = (
            random.getstate(),
            np.random.get_state()[1].tolist(),
            torch.get_rng_state().tolist(),
        )
        return (
            generators,
            torch.get_num_threads(),
            torch.get_default_dtype(),
            torch.is_grad_enabled(),
        )

    before = snapshot()
    first, again, other = (mg.solve(GAME, seed=seed, **settings) for seed in (1, 1, 2))
    assert snapshot() == before
    assert np.array_equal(first.value, again.value)
    assert np.array_equal(first.minimizer.actions, again.minimizer.actions)
    assert not np.array_equal(first.value, other.value)


@pytest.mark.filterwarnings("ignore::mfl_games.ConvergenceWarning")
@pytest.mark.parametrize(
    ("problem", "settings"),
    [
        (GAME, {}),
        (GAME, {"q": mg.NeuralQ(), "temperature": 0.05}),
        (GAME, {"solver": mg.AG(particles=128)}),
        (games.SILENT_DUEL, {}),
        (games.tug_of_war(4)[0], {}),
        (GAME, {"temperature": 1e-3}),
        (GAME, {"solver": mg.Grid(), "temperature": 0.05}),
        (GAME, {"solver": mg.AG.published(particles=50, steps=5)}),
        (mg.make_game("random", states=1, dim=4), {"temperature": 0, "tol": 1.0}),
        (games.logged(GAME, 5000), {"q": mg.NeuralQ(steps=20)}),
    ],
)
def test_every_tensor_follows_the_device_asked_for(problem, settings):
    """With a default device that holds no data, a tensor made without ``device=`` would fail."""
    expected = mg.solve(problem, **settings)
    with torch.device("meta"):
        assert np.allclose(mg.solve(problem, device="cpu", **settings).value, expected.value)


def interrupt(progress):
    if not progress.measured:
        raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"max_seconds": 1e-9}, "max_seconds"),
        ({"callback": lambda progress: True}, "callback"),
        ({"callback": interrupt}, "interrupted"),
        ({"solver": mg.AG(steps=1)}, "steps"),
    ],
)
def test_an_early_end_is_measured_and_can_be_continued(settings, message):
    game = mg.make_game("sigmoid")
    with pytest.warns(mg.ConvergenceWarning, match=message):
        early = mg.solve(game, temperature=0.01, **settings)
    assert early.history[-1].measured
    assert abs(early.value[0] - games.PAPER_VALUE) <= early.error[0] < 1
    resumed = mg.solve(game, temperature=0.01, start=early)
    assert abs(resumed.value[0] - games.PAPER_VALUE) <= resumed.error[0] < 1e-3


@pytest.mark.parametrize("temperature", [0.002, 0])
def test_a_warm_start_saves_sweeps(pursuit, temperature):
    cold = mg.solve(pursuit, temperature=temperature)
    warm = mg.solve(pursuit, temperature=temperature, start=cold, seed=1)
    assert warm.history[-1].sweep < cold.history[-1].sweep
    assert (abs(warm.value - cold.value) <= warm.error + cold.error).all()


@pytest.mark.parametrize(("first", "second"), [(0, 0.05), (0.05, 0), (0.002, 0.3), (0.3, 0.002)])
@pytest.mark.parametrize("solver", [mg.Auto(), mg.Grid()])
def test_a_warm_start_from_another_temperature_or_solver(first, second, solver):
    warm = mg.solve(
        GAME, temperature=second, start=mg.solve(GAME, temperature=first, solver=solver)
    )
    cold = mg.solve(GAME, temperature=second)
    assert (abs(warm.value - cold.value) <= warm.error + cold.error).all()


def test_the_callback_sees_the_history():
    seen = []
    assert mg.solve(GAME, callback=seen.append).history == tuple(seen)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"temperature": -1}, "0 or more"),
        ({"temperature": float("nan")}, "finite"),
        ({"temperature": (0, 1)}, "both players"),
        ({"temperature": 0, "solver": mg.DA()}, "above 0"),
        ({"tol": 0}, "above 0"),
        ({"solver": mg.AG}, "instance"),
        ({"q": "neural"}, "NeuralQ"),
        ({"seed": 1.5}, "whole number"),
        ({"n_jobs": 0}, "workers"),
        ({"device": "abacus"}, "cannot be used"),
        ({"checkpoint": "no/such/folder/file"}, "Cannot write"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mg.solve(GAME, **settings)


def test_sizes_past_the_limit_are_refused_with_an_estimate():
    with pytest.raises(ValueError, match="GB"):
        mg.AG(particles=10**9)
    with pytest.raises(ValueError, match=r"about \d+ GB"):
        mg.solve(mg.make_game("random", states=1000), solver=mg.AG(particles=200_000))
