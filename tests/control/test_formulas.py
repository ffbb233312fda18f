import time

import numpy as np
import pytest

import mfl_games as mg
from scripts import games
from tests.marks import IN_CI

BOX = mg.Box(-1, 1)


def test_the_mixed_game_has_its_value_and_probabilities(mixed):
    game, value, solution = mixed
    fresh = game.states.sample(500, 1)
    assert np.quantile(abs(solution.value_at(fresh) - value(fresh)), 0.95) < 1e-3 * game.scale
    assert (abs(solution.value - value(solution.states)) <= solution.error).mean() >= 0.95
    assert solution.estimated
    for state in (-1.5, 0.0, 1.0):
        draws = solution.maximizer.sample([state], 4000)
        assert abs(draws).min() > 0.9
        assert (draws > 0).mean() == pytest.approx(0.5 + 20 * state / 81, abs=0.05)
        assert solution.minimizer.sample([state], 100).mean() == pytest.approx(-state / 4, abs=0.05)


@pytest.mark.slow
def test_the_error_covers_a_poor_fit_too(hasty):
    game, value = games.planted(4)
    solution = hasty(game)
    miss = abs(solution.value - value(solution.states))
    assert not solution.converged
    assert (miss <= solution.error).mean() >= 0.95
    assert np.median(solution.error) < game.scale / 2


@pytest.mark.parametrize(
    "temperature", [pytest.param(0.1, marks=pytest.mark.slow), pytest.param(0, marks=IN_CI)]
)
def test_the_linear_quadratic_game(temperature):
    game, value = games.linear_quadratic(temperature)
    solution = mg.solve(game, temperature=temperature)
    assert np.quantile(abs(solution.value - value(solution.states)), 0.95) < 1e-3 * game.scale


@pytest.mark.slow
@pytest.mark.accuracy
def test_finite_actions_and_an_end(hasty):
    """Matching pennies for the stake s + 2, played once."""
    game = mg.ContinuousGame(
        lambda s, x, y: ((s + 2) * (x == y))[..., 0],
        lambda s, x, y: s + 10,
        BOX,
        0.9,
        mg.Discrete(2),
        mg.Discrete(2),
        terminal=lambda s: s[..., 0] > 5,
    )
    solution = hasty(game, q=mg.NeuralQ(steps=600))
    assert solution.value == pytest.approx(solution.states[:, 0] / 2 + 1, abs=0.03)
    actions = solution.minimizer.predict(np.zeros((2000, 1)))[0]
    assert (actions.shape, actions.dtype) == ((2000,), np.int64)
    assert actions.mean() == pytest.approx(0.5, abs=0.07)


def test_an_infinite_value_is_named(hasty):
    game = mg.ContinuousGame(
        lambda s, x, y: s[..., 0] ** 2, lambda s, x, y: 2 * s, BOX, 0.9, BOX, BOX
    )
    with pytest.raises(mg.NumericalError, match="diverge"):
        hasty(game)


def test_a_prize_that_dwarfs_the_rewards_at_the_starts_is_no_divergence():
    def prize(s):
        return (-10 * (s - 3) ** 2).exp()

    game = mg.ContinuousGame(
        lambda s, x, y: prize(s[..., 0]),
        lambda s, x, y: (s + 1).clamp(max=3),
        mg.Box(0, 0),
        0.5,
        BOX,
        BOX,
    )
    solution = mg.solve(game)
    assert solution.value[0] == pytest.approx(0.5**3 / (1 - 0.5), abs=1e-3)


def test_predict_takes_a_state_or_a_batch_and_nothing_else(mixed):
    policy = mixed[2].maximizer
    assert policy.predict([0.3])[0].shape == (1,)
    assert policy.predict(np.zeros((700, 1)))[0].shape == (700, 1)
    with pytest.raises(ValueError, match="1 number"):
        policy.predict([0.1, 0.2])
    with pytest.raises(ValueError, match="finite"):
        policy.predict([np.nan])


@pytest.mark.slow
@pytest.mark.parametrize("temperature", [0.1, 1])
def test_play_in_the_far_tail_of_a_gaussian_is_reached(hasty, temperature):
    """The Gibbs law of x has its mean at -1 / T."""
    game = mg.ContinuousGame(
        lambda s, x, y: x[..., 0], lambda s, x, y: s, BOX, 0.0, mg.Gaussian(1), BOX
    )
    solution = hasty(game, temperature=temperature, q=mg.NeuralQ(steps=500), tol=0.1)
    assert solution.converged
    assert solution.value == pytest.approx(-0.5 / temperature, abs=0.1)
    assert (abs(solution.value + 0.5 / temperature) <= solution.error).all()


@pytest.mark.slow
def test_a_given_tol_ends_the_solve_early(mixed):
    early = mg.solve(mixed[0], temperature=0, tol=0.5)
    assert early.history[-1].sweep < mixed[2].history[-1].sweep
    assert early.tol == 0.5


def test_the_default_tol_follows_the_values_in_play_not_wild_rewards():
    """V is s^2 / (1 - 0.9 / 4), whatever a wild action would cost."""
    game = mg.ContinuousGame(
        lambda s, x, y: (s**2 + 1e4 * x.relu())[..., 0], lambda s, x, y: s / 2, BOX, 0.9, BOX, BOX
    )
    assert mg.solve(game, temperature=0).tol == pytest.approx(0.03 / 0.775, rel=0.15)


def test_what_has_no_effect_is_named(rough, brief_attacks):
    with pytest.warns(UserWarning, match="rank has no effect"):
        mg.solve(rough[0], temperature=0, q=mg.NeuralQ(steps=4, rank=8), tol=1e3)


def test_without_time_for_an_attack_the_exploitability_is_unknown(hasty):
    def slow(s, x, y):
        time.sleep(0.02)
        return s[..., 0] * x[..., 0] + x[..., 0] * y[..., 0]

    box = mg.Box(-1, 1)
    solution = hasty(mg.ContinuousGame(slow, lambda s, x, y: s, box, 0.99, box, box), max_seconds=1)
    assert np.isnan(solution.exploitability).all()
    assert not solution.converged


def test_too_many_finite_actions_are_refused():
    many = mg.Discrete(200)
    game = mg.ContinuousGame(lambda s, x, y: s[..., 0], lambda s, x, y: s, BOX, 0.5, many, many)
    with pytest.raises(ValueError, match="16,384 pairs"):
        mg.solve(game)
