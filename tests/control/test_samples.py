import warnings

import numpy as np
import pytest
from gymnasium import spaces
from pettingzoo import ParallelEnv

import mfl_games as mg

BOX = mg.Box(-1, 1)


class Pennies(ParallelEnv):
    """Matching pennies for the stake s + 2, and s halves. Only ``state()`` shows s."""

    metadata = {"name": "pennies"}  # noqa: RUF012
    possible_agents = ("first", "second")

    def observation_space(self, agent):
        return spaces.Box(-1, 1, (2,))

    def action_space(self, agent):
        return spaces.Discrete(2)

    def state(self):
        return np.array([self.s])

    def shown(self):
        return {"first": np.float32([0.5, 0.5]), "second": np.float32([0.5, -0.5])}

    def reset(self, seed=None, options=None):
        self.s, self.steps = np.random.default_rng(seed).uniform(-1, 1), 0
        self.agents = list(self.possible_agents)
        return self.shown(), {}

    def step(self, actions):
        reward = (self.s + 2) * (actions["first"] == actions["second"])
        self.s, self.steps = self.s / 2, self.steps + 1
        over = dict.fromkeys(self.agents, self.steps == 8)
        self.agents = [] if self.steps == 8 else self.agents
        return self.shown(), {"first": -reward, "second": reward}, {}, over, {}


@pytest.mark.slow
@pytest.mark.accuracy
def test_a_simulator_is_solved_and_judged_on_its_state(hasty):
    simulator = mg.Simulator(Pennies(), 0.5, 4000)
    solution = hasty(simulator, q=mg.NeuralQ(steps=800))
    miss = abs(solution.value - (2 + solution.states[:, 0] / 1.5))
    assert miss.max() < 0.05
    assert (miss <= solution.error).mean() >= 0.95
    with pytest.raises(ValueError, match=r"env\.state\(\)"):
        solution.minimizer.predict(np.zeros(2))
    seat = mg.single_agent_env(simulator, "maximizer", solution)
    wins = [seat.reset(seed=seed) and seat.step(0)[1] > 0 for seed in range(300)]
    assert np.mean(wins) == pytest.approx(0.5, abs=0.12)


def test_private_information_and_images_are_refused():
    env = Pennies()
    env.state = ParallelEnv().state
    with pytest.raises(ValueError, match="private information"):
        mg.solve(mg.Simulator(env, 0.5))
    env.state = lambda: np.ones((8, 8, 3))
    with pytest.raises(ValueError, match="image"):
        mg.solve(mg.Simulator(env, 0.5))


@pytest.mark.slow
def test_a_noisy_log_with_vector_states(hasty):
    rng = np.random.default_rng(0)
    state, (x, y) = rng.uniform(-1, 1, (20_000, 2)), rng.uniform(-1, 1, (2, 20_000, 1))
    reward = (x - y)[:, 0] ** 2 + state[:, 0] + rng.normal(0, 0.1, 20_000)
    log = mg.Dataset(state, x, y, reward, state / 2, discount=0.5, minimizer=BOX, maximizer=BOX)
    solution = hasty(log, q=mg.NeuralQ(steps=500))
    miss = abs(solution.value - (2 + solution.states[:, 0] / 0.75))
    assert np.quantile(miss, 0.95) < 0.1
    assert (miss <= solution.error).mean() >= 0.95


def test_a_solve_that_was_cut_short_is_not_converged(hasty, brief_attacks):
    assert not hasty(mg.Simulator(Pennies(), 0.5, 1000), callback=lambda progress: True).converged


def test_a_state_that_is_longer_than_the_shared_observation_is_used(hasty, brief_attacks):
    env = Pennies()
    env.shown = lambda: dict.fromkeys(env.possible_agents, np.zeros(2, np.float32))
    env.state = lambda: np.array([0, 0, env.steps / 8])  # all 0 at the start
    solution = hasty(mg.Simulator(env, 0.5, 500), callback=lambda progress: True)
    assert solution.states.shape[1] == 3


@pytest.mark.slow
@pytest.mark.accuracy
def test_a_simulator_is_stepped_no_more_than_it_allows(hasty, brief_attacks):
    taken = []

    class Counted(Pennies):
        def step(self, actions):
            taken.append(1)
            return super().step(actions)

    hasty(mg.Simulator(Counted(), 0.5, 3000), q=mg.NeuralQ(steps=24))
    assert 2400 < len(taken) <= 3000 + 200  # a copy of the environment is tried out first


@pytest.mark.slow
@pytest.mark.parametrize("steps", [400, 4000])
def test_rare_endings_in_a_log_count_as_often_as_they_happen(hasty, steps):
    rng, rows = np.random.default_rng(0), 20_000
    (state, following), (x, y) = rng.uniform(-1, 1, (2, rows, 2)), rng.uniform(-1, 1, (2, rows, 1))
    ended, priors = rng.random(rows) < 0.01, {"minimizer": BOX, "maximizer": BOX}
    log = mg.Dataset(
        state, x, y, np.ones(rows), following, terminated=ended, discount=0.9, **priors
    )
    solution = hasty(log, q=mg.NeuralQ(steps=steps))
    assert solution.value == pytest.approx(1 / (1 - 0.9 * (1 - ended.mean())), abs=0.2)
    assert np.isnan(solution.exploitability).all()
    assert "no attack was scored in the true game" in str(solution)


@pytest.mark.slow
def test_no_value_is_imagined_past_the_end_of_a_log(hasty):
    """Short episodes drift outward and pay only near the origin, so far states are worth 0."""
    rng = np.random.default_rng(0)
    x, y = rng.uniform(-1, 1, (2, 40_000, 1))
    state = rng.uniform(0, 3, (40_000, 1)) * [1, 1] + rng.normal(0, 0.3, (40_000, 2))
    reward = -10.0 * (abs(state).max(1) < 0.3)
    following = state + 0.1 + 0.05 * np.hstack([x, y])
    log = mg.Dataset(state, x, y, reward, following, discount=0.9, minimizer=BOX, maximizer=BOX)
    solution = hasty(log, q=None)
    values = solution.value_at([[2.0, 2.0], [3.0, 3.0]])
    assert abs(values).max() < 0.5


def test_a_logs_states_had_no_part_in_the_fit_and_its_model_is_saved(
    hasty, brief_attacks, tmp_path
):
    rng = np.random.default_rng(0)
    state, (x, y) = rng.uniform(-1, 1, (2000, 2)), rng.uniform(-1, 1, (2, 2000, 1))
    reward = (x - y - state[:, :1] / 2)[:, 0] ** 2
    log = mg.Dataset(state, x, y, reward, state / 2, discount=0.5, minimizer=BOX, maximizer=BOX)
    solution = hasty(log, q=mg.NeuralQ(steps=24))
    assert len(np.unique(solution.states, axis=0)) <= 2000 / 19  # one row in 20 is held out
    solution.save(tmp_path / "saved")
    loaded = mg.load(tmp_path / "saved")
    assert "solved again" in loaded.method
    assert str(loaded) == str(solution)
    assert np.array_equal(loaded.maximizer.atoms(state)[1], solution.maximizer.atoms(state)[1])


@pytest.mark.slow
@pytest.mark.accuracy
@pytest.mark.parametrize("reach", [0.1, 1])
def test_a_log_claims_no_more_than_it_covers(hasty, brief_attacks, reach):
    rng = np.random.default_rng(0)
    state, (x, y) = rng.uniform(-1, 1, (2000, 2)), rng.uniform(-1, 1, (2, 2000, 1))
    columns = state, x, reach * y, x[:, 0] ** 2 + state[:, 0], state / 2
    log = mg.Dataset(*columns, discount=0.5, minimizer=BOX, maximizer=BOX)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = mg.solve(log, q=mg.NeuralQ(steps=100), tol=2)
    assert solution.converged == (reach == 1)
    assert any("never tried" in str(each.message) for each in caught) == (reach < 1)
