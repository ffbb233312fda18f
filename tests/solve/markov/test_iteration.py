import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import mfl_games as mg
from scripts import games, reference

MARKOV = {
    "waves": mg.make_game("random", states=3),
    "generated": games.generated(5, 3, 0.9),
    "long": games.generated(7, 4, 0.99),
}


@pytest.fixture(scope="module", params=MARKOV)
def exact(request):
    game = MARKOV[request.param]
    return reference.solve(game, games.usual_temperature(game))


@pytest.mark.parametrize(
    ("q", "value_share", "width_share"), [(mg.ExactQ(), 5e-4, 0.03), (mg.NeuralQ(), 2e-3, 0.05)]
)
@pytest.mark.parametrize("seed", range(5))
def test_against_an_independent_grid(exact, q, value_share, width_share, seed):
    solution = mg.solve(exact.game, temperature=games.usual_temperature(exact.game), q=q, seed=seed)
    assert (
        abs(solution.value - exact.value)
        <= np.minimum(solution.error, value_share * exact.game.scale)
    ).all()
    for seat, state in np.ndindex(2, exact.game.states):
        assert exact.distance(solution, seat, state) < width_share * np.ptp(exact.nodes[seat])
    assert (solution.regression_error is None) == isinstance(q, mg.ExactQ)


@pytest.mark.slow
@pytest.mark.accuracy
def test_a_poor_network_is_caught_by_the_true_model():
    game = MARKOV["waves"]
    with pytest.warns(mg.ConvergenceWarning, match="network"):
        solution = mg.solve(
            game,
            temperature=games.usual_temperature(game),
            q=mg.NeuralQ(rank=2, steps=40),
            solver=mg.AG(steps=10),
        )
    exact = reference.solve(game, solution.temperature)
    assert (abs(solution.value - exact.value) <= solution.error).all()
    assert (solution.gap > 0.7 * reference.true_gap(exact, solution)).all()


def test_terminal_states_are_worth_nothing():
    """A reward of 1 until the game ends, with probability 1/4 a step."""
    box = mg.Box(0, 1)
    game = mg.Game(
        lambda s, x, y: 1.0,
        lambda s, x, y: torch.tensor([0.75, 0.25]),
        2,
        0.8,
        box,
        box,
        terminal=[1],
    )
    solution = mg.solve(game)
    assert solution.value == pytest.approx([1 / (1 - 0.8 * 0.75), 0], abs=solution.error[0])
    assert solution.value[1] == solution.error[1] == solution.gap[1] == 0


def test_many_states_in_several_batches():
    game = mg.make_game("random", states=40, discount=0.7)
    solution = mg.solve(game, temperature=games.usual_temperature(game))
    assert (
        abs(solution.value - reference.solve(game, solution.temperature, points=61).value)
        <= solution.error
    ).all()


def transformed(game, factor=1.0, shift=0.0):
    def reward(s, x, y):
        return factor * game.reward(s, x, y) + shift

    return mg.Game(
        reward, game.transition, game.states, game.discount, game.minimizer, game.maximizer
    )


def assert_alike(first, second, game, swapped=False):
    for seat, prior in enumerate((game.minimizer, game.maximizer)):
        ours = (first.minimizer, first.maximizer)[seat]
        theirs = (second.minimizer, second.maximizer)[seat ^ swapped]
        for state in range(game.states):
            columns = [(p.actions[state, :, 0], p.weights[state]) for p in (ours, theirs)]
            distance = scipy.stats.wasserstein_distance(
                columns[0][0], columns[1][0], columns[0][1], columns[1][1]
            )
            assert distance < 0.02 * (prior.high[0] - prior.low[0])


@settings(max_examples=8)
@given(st.integers(0, 999), st.sampled_from([1e-6, 1.0, 1e6]), st.sampled_from([0.0, -3.0, 1000.0]))
@pytest.mark.slow
@pytest.mark.accuracy
def test_scaling_and_shifting_the_reward(seed, factor, shift):
    game = games.generated(seed, 2, 0.9)
    spread = game.scale * 0.1
    other = transformed(game, factor, shift * factor * spread)
    first, second = (mg.solve(g, temperature=games.usual_temperature(g)) for g in (game, other))
    expected = factor * (first.value + shift * spread / 0.1)
    assert (abs(second.value - expected) <= second.error + factor * first.error).all()
    assert second.error.max() < second.tol
    assert_alike(first, second, game)


@pytest.mark.parametrize("q", [mg.ExactQ(), mg.NeuralQ()])
@pytest.mark.parametrize(("factor", "shift"), [(1e-6, 0), (1e6, 0), (1, 1000)])
def test_extreme_rewards_cost_no_accuracy(polynomial, polynomial_solution, q, factor, shift):
    solution = mg.solve(transformed(polynomial, factor, shift), temperature=0.01 * factor, q=q)
    assert (solution.value - 2 * shift) / factor == pytest.approx(
        polynomial_solution.value, abs=1e-4
    )
    assert_alike(polynomial_solution, solution, polynomial)


@settings(max_examples=8)
@given(st.integers(0, 999))
@pytest.mark.slow
@pytest.mark.accuracy
def test_swapping_the_players_negates_the_values(seed):
    game = games.generated(seed, 2, 0.9)
    mirror = mg.Game(
        lambda s, x, y: -game.reward(s, y, x),
        lambda s, x, y: game.transition(s, y, x),
        2,
        0.9,
        game.maximizer,
        game.minimizer,
    )
    first = mg.solve(game, temperature=games.usual_temperature(game))
    second = mg.solve(mirror, temperature=first.temperature)
    assert (abs(first.value + second.value) <= first.error + second.error).all()
    assert_alike(first, second, game, swapped=True)


@pytest.mark.parametrize("temperature", [None, pytest.param(1e-3, marks=pytest.mark.slow)])
def test_many_states_start_from_nodes_and_move_on_where_those_fall_short(temperature):
    game = mg.make_game("random", states=48, discount=0.5)
    solution = mg.solve(game, temperature=temperature)
    exact = mg.solve(game, temperature=solution.temperature, solver=mg.Grid(301))
    assert (abs(solution.value - exact.value) <= solution.error + exact.error).all()
    assert (solution.minimizer.actions.shape[1] <= 64) == (temperature is None)


def test_nodes_do_not_pass_over_a_narrow_well():
    def reward(s, x, y):
        return (1 - ((y[..., 0] - 0.37) / 0.003) ** 2).clamp(min=0) * (s == 5) + 0.1 * x[..., 0]

    box = mg.Box(0, 1)
    game = mg.Game(reward, lambda s, x, y: torch.ones(1), 48, 0, box, box, successors=[[0]] * 48)
    solution = mg.solve(game, temperature=0.02, tol=1e-3)
    well = 1 + 0.01 * np.log(np.pi * 0.02 * 0.003**2)
    assert abs(solution.value[5] - solution.value[4] - well) <= solution.error[4:6].sum() < 0.01
