import numpy as np
import pytest
import torch

import mfl_games as mg

BOX = mg.Box(-1, 1)


def walk(states=BOX, **keywords):
    """The formulas fail on a state that has the clock."""
    return mg.ContinuousGame(
        lambda s, x, y: s.squeeze(-1), lambda s, x, y: s + x, states, 1, BOX, BOX, **keywords
    )


def episode(game):
    env, rewards = mg.parallel_env(game), []
    seen = [env.reset(seed=0)[0]["minimizer_0"]]
    while env.agents:
        observations, paid, ended, *_ = env.step({"minimizer_0": [1.0], "maximizer_0": [0.0]})
        seen.append(observations["minimizer_0"])
        rewards.append(paid["maximizer_0"])
    assert all(ended.values())
    return np.array(seen), np.array(rewards)


@pytest.mark.parametrize("starts", [BOX, mg.Box(0.5, 0.5), mg.Gaussian(1)])
def test_the_clock_is_the_last_entry_and_final_is_paid_on_the_last_state(starts):
    seen, rewards = episode(walk(starts).with_horizon(3, final=lambda s: 10 * s[..., 0]))
    assert seen[:, 1].tolist() == [0, 1, 2, 3]
    assert rewards == pytest.approx(seen[:3, 0] + [0, 0, 10 * seen[3, 0]], abs=1e-5)


def test_a_terminal_state_pays_no_final():
    game = walk(mg.Box(0, 0), terminal=lambda s: s[..., 0] > 1.5)
    for moves in (2, 5):
        assert episode(game.with_horizon(moves, final=lambda s: 1 + s[..., 0]))[1].tolist() == [
            0,
            1,
        ]


def test_final_sees_the_noise_of_the_last_move():
    game = mg.ContinuousGame(
        lambda s, x, y: 0 * s[..., 0], lambda s, x, y, w: w, BOX, 0.5, BOX, BOX, mg.Gaussian(1)
    ).with_horizon(1, final=lambda s: s[..., 0])
    seen, rewards = episode(game)
    assert (game.discount, rewards[0]) == pytest.approx((0.5, seen[1, 0]), abs=1e-6)


def test_a_game_that_need_not_end_is_refused_at_discount_1():
    for game in (walk(), walk(terminal=lambda s: torch.zeros_like(s[..., 0]))):
        with pytest.raises(ValueError, match="with_horizon"):
            mg.solve(game)
