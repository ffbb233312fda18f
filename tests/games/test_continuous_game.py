import numpy as np
import pytest
import torch

import mfl_games as mg

BOX = mg.Box(-1, 1)


def game(reward=lambda s, x, y: (s * x * y)[..., 0], dynamics=lambda s, x, y: s / 2, **keywords):
    given = {"states": BOX, "discount": 0.5, "minimizer": BOX, "maximizer": BOX}
    return mg.ContinuousGame(reward, dynamics, **given | keywords)


def test_the_scale_is_the_rewards_range_over_the_horizon():
    assert game(lambda s, x, y: 3 * s[..., 0]).scale == pytest.approx(12, rel=0.01)


def test_numpy_and_torch_give_the_same_game():
    first, second = (game(lambda s, x, y, f=f: f(s + x)[..., 0]) for f in (np.sinc, torch.sinc))
    assert first.extremes == pytest.approx(second.extremes)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"discount": 1.5}, "discount must lie"),
        ({"minimizer": mg.Box([0, 0], [0, 1])}, "without width"),
        ({"states": mg.Discrete(3)}, "use mg.Game"),
        ({"reward": lambda s, x, y: s * x}, "returned shape"),
        ({"reward": lambda s, x, y: (s * x).sum()}, "different batches"),
        ({"dynamics": lambda s, x, y: s + torch.randn_like(s)}, "noise="),
        ({"dynamics": lambda s, x, y: s.log()}, "dynamics is not finite"),
        ({"terminal": lambda s: s[..., 0] < 2}, "Every state"),
    ],
)
def test_bad_rules_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        game(**keywords)


def test_an_effort_cost_does_not_shrink_the_scale_of_a_game_that_ends():
    ending = {"terminal": lambda s: s[..., 0] > 0.9, "discount": 0.9}
    plain = game(lambda s, x, y: 1 + 0 * x[..., 0], **ending)
    costly = game(lambda s, x, y: 1 + 0.01 * x[..., 0] ** 2, **ending)
    assert (plain.scale, costly.scale) == pytest.approx((10, 10.1), rel=1e-3)


def test_a_periodic_axis_wraps_and_the_others_do_not():
    turning = game(
        dynamics=lambda s, x, y: s + 7,
        states=mg.Box([0, 0], [3, 3]),
        periodic=[1],
        reward=lambda s, x, y: s[..., 0],
    )
    env = mg.parallel_env(turning)
    before = env.reset(seed=0)[0]["minimizer_0"]
    after = env.step({"minimizer_0": [0.0], "maximizer_0": [0.0]})[0]["minimizer_0"]
    assert after == pytest.approx([before[0] + 7, (before[1] + 7) % 3], abs=1e-5)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"periodic": 0}, "list of state axes"),
        ({"periodic": [1]}, "from 0 to 0"),
        ({"periodic": [0, 0]}, "each once"),
        ({"periodic": [0], "states": mg.Gaussian(1)}, "needs a Box"),
    ],
)
def test_bad_periodic_axes_are_named(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        game(**keywords)
