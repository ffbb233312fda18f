"""``format-3-dodge.safetensors`` passed with a gap of 0.056, by attacks along gradients."""

import copy
import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

import mfl_games as mg
from mfl_games._control.attack import Attack
from mfl_games._control.networks.learner import Learner
from mfl_games._control.play import play
from scripts import mixing

DODGE = Path(__file__).parents[1] / "files" / "format-3-dodge.safetensors"


def independently(rules, solution):
    return mixing.exploitability(rules, solution.minimizer.atoms, solution.maximizer.atoms)


@pytest.mark.slow
def test_evaluate_finds_what_a_global_search_finds():
    solution = mg.load(DODGE)
    found, noise = independently(mixing.DODGE, solution)
    report = mg.evaluate(mixing.DODGE.game(), solution, solution)
    assert found > 10 * solution.gap[0]
    assert report.exploitability[0] > 0.85 * found - 3 * np.hypot(noise, report.noise[0])


@pytest.mark.slow
@pytest.mark.parametrize(("rules", "asked"), [(mixing.DODGE, 0.12), (mixing.CHASE, 0.10)])
def test_a_game_that_must_mix_is_solved(rules, asked):
    solution = mg.solve(rules.game())
    found, noise = independently(rules, solution)
    assert found - 2 * noise <= min(asked, solution.gap[0])
    assert solution.tol <= 0.15


@pytest.mark.slow
def test_a_short_training_gets_no_shorter_attack(hasty):
    solution = hasty(mixing.DODGE.game(), q=mg.NeuralQ(steps=120))
    found, noise = independently(mixing.DODGE, solution)
    assert solution.tol < found - 2 * noise <= solution.gap[0]


def test_an_attack_that_fails_passes_nothing(mixed, monkeypatch):
    def diverging(self):
        yield
        raise mg.NumericalError

    monkeypatch.setattr(Attack, "best", diverging)
    with pytest.warns(mg.ConvergenceWarning) as caught:
        solution = mg.solve(mixed[0], callback=lambda progress: progress.measured)
    assert np.isinf(solution.gap).all()
    assert "max_seconds" not in str(caught[0].message)


def test_the_figures_are_those_of_the_policy_that_is_held(rough, tmp_path):
    game, (solution, _) = rough
    solution.save(tmp_path / "saved")
    alone, states = mg.load(tmp_path / "saved"), solution.states[:9]
    assert "solved again" in solution.method
    assert "solved again" not in alone.method
    assert alone.gap[0] != solution.gap[0]
    assert f"has a gap of {alone.gap[0]:.2g}" in str(solution)
    played = solution.maximizer.atoms(states)[1]
    assert not np.allclose(alone.maximizer.atoms(states)[1], played)
    copies = pickle.loads(pickle.dumps(solution)), copy.deepcopy(solution)
    for same in (*copies, mg.load(tmp_path / "saved", game)):
        assert np.array_equal(same.maximizer.atoms(states)[1], played)
        assert str(same) == str(solution)


def test_atoms_are_what_is_played(rough):
    policy, state = rough[1][0].maximizer, rough[1][0].states[0]
    (actions,), (probabilities,) = policy.atoms(state)
    drawn = policy.sample(state, 10_000)
    assert drawn.mean(0) == pytest.approx(probabilities @ actions, abs=4 / len(drawn) ** 0.5)


@pytest.mark.slow
@pytest.mark.accuracy
def test_the_remedy_names_the_parts_and_more_training(rough, brief_attacks):
    with pytest.warns(mg.ConvergenceWarning, match=r"what attackers gained.*NeuralQ\(steps=48"):
        mg.solve(rough[0], q=mg.NeuralQ(steps=24))


@pytest.mark.slow
@pytest.mark.accuracy
def test_particles_are_as_many_as_asked(rough, hasty, brief_attacks):
    solution = hasty(rough[0], solver=mg.AG(particles=5), q=mg.NeuralQ(steps=4))
    assert solution.minimizer.atoms(solution.states[:1])[0].shape == (1, 5, 2)


def test_an_attack_has_its_own_steps_and_is_scored_on_other_episodes(rough, monkeypatch):
    """However short the training, and whatever the episodes on which it was chosen."""
    trained, starts = [], {"attack": [], "judge": []}

    def train(self, steps, warm):
        trained.append(steps)
        yield

    def watched(episodes, *rest, module):
        starts[module].append(episodes.starts)
        return play(episodes, *rest)

    monkeypatch.setattr(Learner, "train", train)
    monkeypatch.setattr("mfl_games._control.play._TAIL", 0.85)
    monkeypatch.setattr("mfl_games._control.trainings.NetworkTraining.steps", lambda *_: iter(()))
    for name in starts:
        monkeypatch.setattr(f"mfl_games._control.{name}.play", partial(watched, module=name))
    mg.solve(rough[0], q=mg.NeuralQ(steps=4), start=rough[1][0], tol=1e9)
    assert len(trained) >= 2
    assert min(trained) >= 100
    chosen_on, scored_on = (torch.cat(each)[:, 0] for each in starts.values())
    assert not torch.isin(chosen_on, scored_on).any()


def test_method_names_what_ran(rough):
    plain, regularized = (solution.method for solution in rough[1])
    assert ("MFL" in plain, "simplex method" in plain) == (False, True)
    assert "MFL-AG" in regularized


def test_a_worse_policy_earns_no_larger_tol(hasty, brief_attacks, mixed):
    assert hasty(mixed[0], q=mg.NeuralQ(steps=4)).tol <= mixed[2].tol
