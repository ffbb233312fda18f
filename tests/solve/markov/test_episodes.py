"""Games that end, games that may not, and bounds that follow the play."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import mfl_games as mg
from mfl_games._arrays import standard_error
from mfl_games._envs.batched_play import batch_means
from mfl_games._games.markov_chain import Chain, best_total
from mfl_games._policies.actor import Actor
from scripts import default_games, games, reference

UNIT = mg.Box(0, 1)


def test_the_tug_of_war_has_its_known_value():
    assert games.tug_of_war()[1][5] == pytest.approx(-0.463435, abs=1e-6)


@pytest.mark.parametrize(("cells", "discount"), [(10, 1.0), (10, 0.999), (4, 1.0), (30, 1.0)])
def test_the_tug_of_war(cells, discount):
    game, values = games.tug_of_war(cells, discount)
    solution = mg.solve(game, temperature=None if discount == 1 else 0)
    assert solution.temperature == (0, 0)
    assert max(solution.tol, solution.error.max()) <= 0.005
    assert (abs(solution.value - values) <= solution.error).all()
    assert (solution.exploitability <= solution.gap + 1e-6).all()


def test_judging_and_playing_without_a_discount():
    game, values = games.tug_of_war()
    centre, ends = (mg.ParticlePolicy(np.tile(a, (11, 1, 1))) for a in ([[0.0]], [[-1.0], [1.0]]))
    report = mg.evaluate(game, centre, ends)
    assert np.allclose([report.lower, report.value, report.upper], values, atol=1e-6)
    assert mg.evaluate(game, ends, centre).exploitability[5] > 1
    means = batch_means(game, [Actor(centre, game, 0), Actor(ends, game, 1)], 4000, seed=0)
    mean, error = means.mean(), standard_error(means)
    assert abs(mean - values[5]) < 4 * error


def test_a_temperature_without_a_discount():
    game = games.tug_of_war(4)[0]
    solution = mg.solve(game, temperature=0.02)
    assert (abs(solution.value - reference.solve(game, 0.02).value) <= solution.error).all()


def stopping(reward, seat):
    """In state 1, one seat's action is the chance that the game ends."""

    def transition(s, x, y):
        end = (x, y)[seat][..., 0]
        return torch.stack([end, 1 - end], -1)

    return mg.Game(
        lambda s, x, y: reward(x[..., 0], y[..., 0]), transition, 2, 1, UNIT, UNIT, terminal=[0]
    )


def test_a_player_who_gains_by_never_ending_is_named():
    game = stopping(lambda x, y: 1 + 0 * x, seat=1)
    with pytest.raises(ValueError, match=r"state 1.*for ever"):
        mg.solve(game)
    with pytest.raises(ValueError, match="state 1, the maximizer can"):
        mg.evaluate(game, UNIT, mg.ParticlePolicy(np.ones((2, 1, 1))))


def test_a_player_who_loses_by_never_ending_ends_it():
    solution = mg.solve(stopping(lambda x, y: 1 + 3 * x**2 + 0 * y, seat=0))
    assert abs(solution.value[1] - 2 * 3**0.5) <= solution.error[1] < 0.02


def test_waiting_for_ever_at_no_cost_is_worth_nothing_and_said_so():
    game = stopping(lambda x, y: x + 0 * y, seat=0)
    with pytest.warns(UserWarning, match="state 1.*for ever"):
        assert mg.solve(game).value[1] == pytest.approx(0, abs=1e-5)
    hasty = mg.ParticlePolicy(np.ones((2, 1, 1)))
    assert mg.evaluate(game, hasty, hasty).exploitability[1] == pytest.approx(1, abs=1e-5)


def test_rewards_that_swing_for_ever_have_no_sum():
    game = mg.Game(
        lambda s, x, y: 1.0 - 2 * s,
        lambda s, x, y: torch.ones(1),
        3,
        1,
        UNIT,
        UNIT,
        terminal=[2],
        successors=[[1], [0], [2]],
    )
    with pytest.raises(ValueError, match="undefined"):
        mg.solve(game)


@pytest.mark.parametrize("temperature", [0, 0.05])
def test_a_finite_horizon_takes_one_backward_pass(polynomial, temperature):
    solution = mg.solve(polynomial.with_horizon(12, 0.5), temperature=temperature)
    endless = mg.solve(polynomial, temperature=temperature)
    slack = solution.error[:2] + endless.error + 0.5**12 * polynomial.scale
    assert (abs(solution.value[:2] - endless.value) <= slack).all()
    assert solution.history[-1].sweep == 1
    if not temperature:
        assert solution.value[-3:] == pytest.approx([0.25, -0.25, 0], abs=solution.error.max())


def test_a_state_that_play_cannot_reach_widens_no_other_bound():
    def reward(s, x, y):
        x, y = x[..., 0], y[..., 0]
        return torch.where(s == 0, x - y, y - x + (x - y).sign() * x * y)

    game = mg.Game(reward, lambda s, x, y: torch.eye(2)[s], 2, 0.9, UNIT, UNIT)
    with pytest.warns(mg.ConvergenceWarning):
        solution = mg.solve(game, temperature=0, solver=mg.Grid(11))
    assert solution.gap[0] < 1e-9 < 0.1 < solution.gap[1]


@given(st.integers(0, 99), st.integers(1, 400))
def test_the_best_total_solves_bellmans_equation(seed, states):
    rng = np.random.default_rng(seed)
    successors, gains = rng.integers(states, size=(states, 3)), rng.normal(size=(states, 4))
    flows = rng.dirichlet([1] * 3, (states, 4))
    total = best_total(gains, flows, successors, 0.9)
    ahead = np.stack([Chain(successors, flows[:, j], 0.9).ahead(total) for j in range(4)], 1)
    assert (gains + ahead).max(1) == pytest.approx(total, abs=1e-3)


@pytest.mark.filterwarnings("ignore:From state")
@pytest.mark.parametrize("terraces", [3, 7, 12])
def test_purgatory_is_judged_at_discount_1(terraces):
    with pytest.warns(mg.ConvergenceWarning, match="no best policy"):
        solution = mg.solve(default_games.purgatory(terraces))
    assert (abs(solution.value - 1) <= solution.error)[:-1].all()
    assert (solution.exploitability <= solution.gap + 1e-9).all()


@pytest.mark.parametrize(("terraces", "chance"), [(7, 1e-3), (3, 1e-6), (60, 0.5), (20, 0.1)])
def test_a_patient_guesser_always_leaves_purgatory(terraces, chance):
    """Guessing 0 risks nothing, and succeeds once in ``chance ** -terraces`` attempts."""
    actions = np.tile([[0.0], [1.0]], (terraces + 1, 1, 1))
    hider = mg.ParticlePolicy(actions, np.tile([chance, 1 - chance], (terraces + 1, 1)))
    report = mg.evaluate(default_games.purgatory(terraces), hider, mg.Discrete(2))
    assert report.upper[:-1] == pytest.approx(1, abs=1e-6)


@given(st.integers(0, 99), st.integers(2, 30), st.integers(0, 40))
def test_waiting_in_place_changes_no_chance_at_discount_1(seed, states, power):
    rng = np.random.default_rng(seed)
    flows, live = rng.dirichlet([1] * states, states), np.arange(states) > 0
    successors, rewards = np.tile(np.arange(states), (states, 1)), rng.normal(size=states) * live
    expected = np.linalg.solve(np.eye(states) - flows * live[:, None], rewards)
    moving = 10.0**-power
    lazy = (moving * flows + (1 - moving) * np.eye(states)) * live[:, None]
    assert Chain(successors, lazy, 1.0).total(moving * rewards) == pytest.approx(expected, abs=1e-4)


def test_final_is_paid_on_the_state_after_the_last_move():
    """The maximizer chooses the next of two states, and pays 1 to choose the second."""
    shares = np.eye(2)[None, None] * np.ones((2, 1, 2, 2))
    game = mg.Game.from_tables(-np.arange(2.0) * np.ones((2, 1, 2)), shares, 0.9)
    solution = mg.solve(game.with_horizon(3, 0.5, final=lambda s: 5.0 * s))
    assert solution.value == pytest.approx([1, 1, 2, 2, 4, 4, 0])
    with pytest.raises(ValueError, match="final must give one finite number"):
        game.with_horizon(3, final=lambda s: 1 / s)
