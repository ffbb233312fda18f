"""``format-3-dodge.safetensors`` passed with a gap of 0.056, by attacks along gradients."""

import copy
import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

import mfl_games as mg
from mfl_games._clock import finished_by
from mfl_games._control.attack import Attack
from mfl_games._control.judge import Judge, _parts
from mfl_games._control.mixed_actions import Constant
from mfl_games._control.model_source import FormulaSource
from mfl_games._control.networks.learner import Learner
from mfl_games._control.play import ModelEpisodes, pairing, play
from mfl_games._control.q_function import QFunction
from mfl_games._control.tolerance import range_tol
from mfl_games._control.vector_model import KnownModel, zero_value
from mfl_games._randomness import make_generator
from scripts import air3d, mixing

DODGE = Path(__file__).parents[1] / "files" / "format-3-dodge.safetensors"
BOX = mg.Box(-1, 1)


def independently(rules, solution):
    atoms = solution.minimizer.atoms, solution.maximizer.atoms
    return mixing.exploitability(rules, *atoms, value=solution.value_at)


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


def countdown(calls):
    """The state falls by 1 a step, and pays 1 as it passes 0."""

    def dynamics(s, x, y):
        calls.append(len(s))
        return s - 1

    def reward(s, x, y):
        return ((s >= 0) & (s < 1)).double()[..., 0]

    return mg.ContinuousGame(
        reward, dynamics, mg.Box(0, 20), 0.9, BOX, BOX, terminal=lambda s: s[..., 0] < 0
    )


def test_thinning_quiet_episodes_saves_steps_and_loses_no_late_reward():
    model, generator, steps = KnownModel(countdown(calls := [])), make_generator(0), []
    episodes, idle = (
        ModelEpisodes(model, model.starts(generator, 4000)),
        Constant(torch.zeros(1, 1).double()),
    )
    exact = 0.9 ** episodes.starts[:, 0].floor()
    for least_kept in (1, 1 / 8):
        calls.clear()
        parts = QFunction(model, zero_value), pairing(idle, idle), (0, 0), generator, least_kept
        misses = finished_by(play(episodes, *parts), np.inf).played - exact
        assert abs(misses.mean()) < 4 * misses.std() / len(misses) ** 0.5 < exact.mean() / 5
        steps.append(sum(calls))
    assert steps[1] < steps[0] * 0.6


def test_unlucky_attackers_leave_a_gap():
    luck = torch.randn(2, 50, generator=make_generator(0))
    parts = _parts(luck - luck.mean(1, keepdim=True) - 0.01, 0.0, on_a_grid=False)
    assert parts["attack"] == parts["shortfall"] == 0
    assert parts["chance"] > 2 / 50**0.5


@pytest.mark.parametrize(("pair", "hidden"), [(0.0, 0.0), (0.1, 0.1), (5.0, 2.0)])
def test_a_weak_attacker_hides_no_more_than_the_rewards_allow(pair, hidden):
    judge = Judge(FormulaSource(countdown([])), (0, 0), 1.0, make_generator(0))
    gains = judge._gains(pair + torch.tensor([[0.0], [2.0], [0.0]]).expand(-1, 9))
    assert _parts(gains, 0.0, on_a_grid=False)["shortfall"] == pytest.approx(hidden)


@pytest.mark.parametrize(("miss", "hidden"), [(0.0, 1.0), (1.0, 1.0), (6.0, 3.0)])
def test_the_larger_of_a_shortfall_and_half_of_vs_miss_counts(miss, hidden):
    gains = torch.tensor([[-1.0], [0.0]]).expand(-1, 9)
    assert sum(_parts(gains, miss, on_a_grid=False).values()) == hidden


@pytest.mark.parametrize("sign", [1, -1])
def test_a_long_tail_of_values_earns_no_larger_tol(sign):
    model, values = KnownModel(mixing.DODGE.game()), torch.linspace(0, 1, 1000) ** 8
    tol = range_tol(model, sign * values, sign * values)
    assert 0 < tol < values.mean() / 10
    assert range_tol(model, 7 + sign * values, 7 + sign * values) == pytest.approx(tol, rel=1e-3)
    assert range_tol(model, sign * values, sign * values, error=0.01) < tol


@pytest.mark.slow
def test_an_evader_neither_drifts_to_an_ending_nor_gives_up_beside_it():
    solution = mg.solve(air3d.game(), callback=lambda progress: progress.measured)
    rng = np.random.default_rng(0)
    assert solution.converged
    assert air3d.caught(0, lambda s: solution.minimizer.draw(s, rng), 0) <= 0.01
    assert air3d.caught(1, lambda s: solution.maximizer.draw(s, rng), 0) >= 0.99


def test_one_state_is_solved_again_as_it_is_in_a_batch(rough):
    policy, states = rough[1][0].maximizer, rough[1][0].states[:20]
    alone = [np.concatenate(part) for part in zip(*map(policy.atoms, states), strict=True)]
    for found, batch in zip(alone, policy.atoms(states), strict=True):
        assert found == pytest.approx(batch, abs=1e-2)  # the networks' rounding, magnified
