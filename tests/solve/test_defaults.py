"""With no argument, ``solve`` answers the game that was written."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import mfl_games as mg
from scripts import default_games, games

BOX, GUESSING = mg.Box(-1, 1), games.PLAIN["guessing"][0]
KNOWN = {
    "poker": (default_games.poker(), default_games.POKER_VALUE),
    "polynomial": games.polynomial(),
    "security": default_games.security(100),
    "dear security": default_games.security(10_000),
    "silent duel": (games.SILENT_DUEL, 0.0),
    "noisy duel": default_games.noisy_duel(1),
    "dresher": games.PLAIN["dresher"],
    "rock-paper-scissors": (default_games.rock_paper_scissors(), 0.0),
}


@pytest.mark.parametrize("name", KNOWN)
def test_the_value_is_the_plain_games(name):
    game, value = KNOWN[name]
    solution = mg.solve(game)
    assert solution.temperature == (0, 0)
    assert (abs(solution.value - value) <= solution.error + 1e-12).all()
    assert solution.error.max() < 0.01


def test_the_security_game_has_its_known_value():
    assert default_games.security(100)[1] == pytest.approx(0.946, abs=5e-4)


def test_a_log_and_a_simulator_are_plain_too():
    env = mg.parallel_env(GUESSING)
    for problem in (games.logged(GUESSING, 2000), mg.Simulator(env, 0, steps=2000)):
        solution = mg.solve(problem)
        assert solution.temperature == (0, 0)
        assert abs(solution.value[0] - 1) <= solution.error[0] + 1e-3 < 0.1


@pytest.mark.parametrize(
    ("problem", "solver"),
    [
        (mg.make_game("sigmoid"), mg.Auto()),
        (mg.Functional(lambda x, p, y, q: p @ (x - y.T).square() @ q, BOX, BOX), mg.Auto()),
        (GUESSING, mg.DA(particles=64, steps=3)),
        (GUESSING, mg.AG.published(particles=64, steps=3)),
    ],
)
def test_a_default_temperature_stands_beside_its_value(problem, solver):
    solution = mg.solve(problem, solver=solver, tol=100)
    beside = f"at temperature {solution.temperature[0]:.3g}"
    assert solution.temperature[0] > 0
    assert f"] {beside}, error" in repr(solution)
    assert any(beside in axes.get_title() for axes in solution.plot().get_axes())
    assert "temperature" not in str(mg.solve(GUESSING))


@pytest.mark.parametrize("solver", [mg.Auto(), mg.AG()], ids=["Auto", "AG"])
def test_a_regularized_file_serves_as_a_start_and_as_a_checkpoint(solver, tmp_path):
    game, value = games.polynomial()
    mg.solve(game, temperature=games.usual_temperature(game)).save(tmp_path / "warm")
    for how in ("start", "checkpoint"):
        solution = mg.solve(game, solver=solver, **{how: tmp_path / "warm"})
        assert solution.temperature == (0, 0)
        assert (abs(solution.value - value) <= solution.error).all()


def default_tol(game, **settings):
    seen = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("warnings.warn", lambda *_, **__: None)
        mg.solve(game, callback=lambda entry: seen.append(entry.tol) or True, **settings)
    return seen[0]


@given(st.integers(0, 999), st.floats(-6, 6), st.floats(-100, 100))
def test_scaling_the_reward_scales_value_and_tol_and_a_shift_leaves_tol(seed, power, shift):
    game, factor = games.waves(seed, 3, 1), 10**power
    shift *= factor * game.scale
    other = replace(game, reward=lambda s, x, y: factor * game.reward(s, x, y) + shift)
    first, second = mg.solve(game), mg.solve(other)
    assert second.tol == pytest.approx(factor * first.tol, rel=1e-6)
    expected = factor * first.value + shift / (1 - game.discount)
    assert (abs(second.value - expected) <= second.error + factor * first.error).all()


def over(actions):
    return (actions[..., 0].abs() - 0.5).clamp(min=0)


def guess(x, y):
    return (x - y)[..., 0] ** 2


PENALIZED = {
    "a budget": lambda p: default_games.security(p)[0],
    "a budget that no sample meets": lambda p: default_games.security(p, np.linspace(1, 2, 12), 1)[
        0
    ],
    "both players": lambda p: mg.Game.one_shot(
        lambda x, y: guess(x, y) + p * (over(x) - over(y)), BOX, BOX
    ),
    "set by the opponent": lambda p: mg.Game.one_shot(
        lambda x, y: guess(x, y) + p * over(x) * (2 + y[..., 0]), BOX, BOX
    ),
    "in place of the reward": lambda p: mg.Game.one_shot(
        lambda x, y: torch.where(x[..., 0] > 0.5, p, guess(x, y)), BOX, BOX
    ),
    "a dominated row": lambda p: mg.Game.from_tables([[1, -1], [-1, 1], [p, 3 * p]]),
    "in every state": lambda p: mg.Game(
        lambda s, x, y: s + guess(x, y) + p * over(x),
        lambda s, x, y: torch.ones(2) / 2,
        2,
        0.5,
        BOX,
        BOX,
    ),
}


@pytest.mark.parametrize("name", PENALIZED)
def test_a_penalty_barely_moves_tol(name):
    mild, harsh = (default_tol(PENALIZED[name](p)) for p in (1e2, 1e5))
    assert harsh == pytest.approx(mild, rel=0.2)
    assert 0 < harsh < 0.05


@pytest.mark.parametrize(
    "payoff", [lambda x, y: 3 + 0 * x, lambda x, y: x, lambda x, y: x**2 - y**2]
)
def test_tol_is_positive_and_met_where_the_players_do_not_interact(payoff):
    for solver in (mg.Auto(), mg.AG()):
        assert mg.solve(games.on_a_line(payoff, BOX, BOX), solver=solver).tol > 1e-5


def test_the_usual_temperature_keeps_the_tol_of_the_whole_range():
    game = default_games.security(100)[0]
    tol = default_tol(game, temperature=games.usual_temperature(game))
    assert tol == pytest.approx(1e-3 * game.scale)
