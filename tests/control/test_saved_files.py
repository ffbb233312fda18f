import pickle
from pathlib import Path

import numpy as np
import pytest

import mfl_games as mg
from scripts import games

FORMAT_2 = Path(__file__).parents[1] / "files" / "format-2.safetensors"


def test_a_saved_solution_is_the_same_without_its_game(mixed, tmp_path):
    game, _, solution = mixed
    solution.save(tmp_path / "saved")
    copies = mg.load(tmp_path / "saved"), pickle.loads(pickle.dumps(solution))
    for copy in (*copies, mg.load(tmp_path / "saved", game)):
        assert np.array_equal(copy.value_at(solution.states), solution.value)
        assert np.array_equal(copy.maximizer.sample([1], 50), solution.maximizer.sample([1], 50))
        assert str(copy) == str(solution)
    with pytest.raises(ValueError, match="game"):
        mg.load(tmp_path / "saved", games.linear_quadratic()[0])


def test_a_file_of_format_2_opens_whole():
    solution, value = mg.load(FORMAT_2), games.mixed_line()[1]
    assert solution.value_at(solution.states) == pytest.approx(solution.value, abs=1e-4)
    assert solution.value == pytest.approx(value(solution.states), abs=0.1)
    assert (solution.maximizer.sample([1.0], 4000) > 0).mean() == pytest.approx(0.747, abs=0.06)
    assert solution.converged
    assert solution.history[-1].measured


@pytest.mark.slow
def test_a_checkpoint_goes_on_where_it_stopped(hasty, brief_attacks, tmp_path):
    (game, value), path = games.planted(4), tmp_path / "checkpoint"
    stop = {"q": mg.NeuralQ(steps=600), "callback": lambda progress: progress.sweep == 11}
    stopped = hasty(game, checkpoint=path, **stop)
    before = stopped.value_at(stopped.states)
    warm, cold = (hasty(game, q=mg.NeuralQ(steps=40), start=s) for s in (mg.load(path), None))
    misses = [abs(each.value - value(each.states)).mean() for each in (warm, cold)]
    assert mg.load(path).history[-1].sweep == 11
    assert misses[0] < misses[1] / 3
    assert np.array_equal(stopped.value_at(stopped.states), before)


def test_networks_are_saved_whole(rough, tmp_path):
    for solution in rough[1]:
        solution.save(tmp_path / "saved")
        copy, state = mg.load(tmp_path / "saved", rough[0]), solution.states[0]
        assert np.array_equal(copy.value_at(solution.states), solution.value)
        assert np.array_equal(copy.minimizer.sample(state, 9), solution.minimizer.sample(state, 9))
        assert np.array_equal(copy.exploitability, solution.exploitability)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b'"F32"', b'"I32"'),
        (b'"format_version":"3"', b'"format_version":"2"'),
        (b'"value/unit":', b'"value/unix":'),
    ],
)
def test_a_changed_header_is_noticed(rough, tmp_path, old, new):
    rough[1][0].save(path := tmp_path / "saved")
    path.write_bytes(path.read_bytes().replace(old, new, 1))
    with pytest.raises(ValueError, match="checksum"):
        mg.load(path)


def test_plots_over_one_axis_and_two(mixed, rough, tmp_path):
    line = mixed[2].plot(tmp_path / "line.png").axes[0].lines[0]
    assert line.get_ydata() == pytest.approx(mixed[1](line.get_xdata()[:, None]), abs=0.1)
    solution = rough[1][1]
    assert solution.plot(states=[2, 0]).axes[0].get_xlabel() == "state axis 2"
    with pytest.raises(ValueError, match="state axis"):
        solution.plot(states=[4])
