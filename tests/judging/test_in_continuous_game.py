import time

import numpy as np
import pytest
from typer.testing import CliRunner

import mfl_games as mg
from mfl_games._cli.main import _show, app
from scripts import games
from scripts.riccati import Riccati

BOX = mg.Box(-1, 1)


@pytest.mark.slow
@pytest.mark.accuracy
def test_the_attackers_find_the_exact_gain():
    """Against x = y = 0 the minimizer gains s^2 a step, and the maximizer 1."""
    game = mg.ContinuousGame(
        lambda s, x, y: ((x - s) ** 2 + y)[..., 0], lambda s, x, y: -s, BOX, 0.5, BOX, BOX
    )
    report = mg.evaluate(game, lambda state: [0.0], lambda state: [0.0])
    for found, exact in ((report.value, 2 / 3), (report.lower, 0), (report.upper, 8 / 3)):
        assert abs(found[0] - exact) < 4 * (report.noise[0] + report.value_noise[0])
    assert report.minimizer_response.predict([0.4])[0] == pytest.approx(0.4, abs=0.05)


@pytest.mark.slow
def test_play_earns_the_value_and_an_attacker_no_more(mixed):
    game, _, solution = mixed
    exact = 1.125 * 4 / 3 + 5.125
    table = mg.cross_play(game, {"solved": solution, "uniform": (None, None)})
    assert abs(table.value[0, 0, 0] - exact) < 4 * table.noise[0, 0, 0]
    assert table.value[0, 1, 0] < exact < table.value[1, 0, 0]
    attack = mg.exploit(game, solution, "maximizer", steps=5000)
    assert abs(attack.value - exact) < 4 * attack.standard_error + 0.1


def test_the_environment_follows_the_formulas(mixed):
    env = mg.parallel_env(mixed[0])
    state = env.reset(seed=0)[0]["minimizer_0"]
    seen, rewards, *_ = env.step({"minimizer_0": [0.5], "maximizer_0": [-1.0]})
    assert seen["maximizer_0"] == pytest.approx(state / 4 - 0.5, abs=1e-6)
    assert rewards["maximizer_0"] == pytest.approx(state[0] ** 2, abs=1e-6)
    assert np.array_equal(env.state(), seen["minimizer_0"])


@pytest.mark.slow
def test_the_commands_solve_and_play_the_chase(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in (
        "solve chase --max-seconds 3 --out saved --json",
        "play chase saved --episodes 2 --out play.gif",
    ):
        result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
        assert (tmp_path / line.split("--out ")[1].split()[0]).exists(), result.output
    assert mg.load("saved").states.shape[1] == 4


def test_the_command_prints_a_summary_for_continuous_states():
    lines = CliRunner().invoke(app, ["solve", "pendulum", "--max-seconds", "2"]).stdout.splitlines()
    assert lines[0].split() == ["mean", "least", "most"]
    assert [line.split()[0] for line in lines[1:4]] == ["value", "error", "gap"]
    assert "nan" not in " ".join(lines).lower().split()  # two seconds may leave none for an attack


def test_the_summary_of_a_measured_solve_has_its_exploitability(mixed, capsys):
    _show(mixed[2], json=False)
    row = capsys.readouterr().out.splitlines()[4].split()
    assert row[0] == "exploitability"
    assert float(row[1]) == pytest.approx(mixed[2].exploitability.mean(), rel=0.1, abs=1e-6)


@pytest.mark.slow
def test_a_prize_many_costly_steps_away_is_found():
    game, value = games.far_prize()
    exact = value(game.states.sample(10_000)).mean()
    solution = mg.solve(game, temperature=0)
    assert solution.value == pytest.approx(value(solution.states), abs=2)  # a stair is 2.6 high
    attack = mg.exploit(game, None, steps=5000)
    assert attack.value == pytest.approx(exact, abs=4 * attack.standard_error + 0.1)


@pytest.mark.slow
def test_a_prize_that_networks_miss_shows_in_the_gap(hasty):
    game, value = games.far_prize(4)
    solution = hasty(game)
    assert solution.gap[0] >= (value(solution.states) - solution.value).mean()


def test_max_seconds_limits_the_calls_of_a_slow_policy(monkeypatch):
    """Each call takes a millisecond of a clock that nothing else moves."""
    now = [0.0]

    def slow(state):
        now[0] += 1e-3
        return [0.0]

    monkeypatch.setattr(time, "time", lambda: now[0])
    game = mg.ContinuousGame(
        lambda s, x, y: (x + y)[..., 0], lambda s, x, y: -s, BOX, 0.5, BOX, BOX
    )
    report = mg.evaluate(game, slow, slow, max_seconds=20)
    assert now[0] < 22
    assert report.exploitability[0] == pytest.approx(4, abs=4 * report.noise[0] + 0.01)
    assert report.noise[0] < 0.1


@pytest.mark.slow
def test_a_detuned_controller_is_found_out():
    riccati = Riccati(4, 2, room=3)
    gain, starts = 0.7 * riccati.gains[0], riccati.game().states.sample(1_000_000)
    attack = mg.exploit(riccati.game(), riccati.linear(gain))
    exact = riccati.value(starts, riccati.response(1, gain)[0]).mean()
    assert attack.value == pytest.approx(exact, abs=4 * attack.standard_error)
