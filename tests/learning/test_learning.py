import itertools

import numpy as np
import pytest
import torch
from gymnasium import spaces
from pettingzoo.utils import BaseParallelWrapper

import mfl_games as mg
from envs import patrol_game
from envs.patrol_env import PatrolEnv
from scripts import games, reference
from tests.marks import IN_CI

pytestmark = pytest.mark.filterwarnings("ignore::mfl_games.ConvergenceWarning")
GAME = mg.make_game("random", states=3, seed=1)


def assert_close(solution, game):
    exact = reference.solve(game, solution.temperature)
    assert solution.estimated
    assert (
        abs(solution.value - exact.value) <= np.minimum(solution.error, 5e-3 * game.scale)
    ).all()
    for seat, state in np.ndindex(2, game.states):
        assert exact.distance(solution, seat, state) < 0.08 * np.ptp(exact.nodes[seat])


@pytest.mark.parametrize(
    "noise", [pytest.param(0, marks=IN_CI), pytest.param(0.1, marks=pytest.mark.slow)]
)
def test_a_log(noise):
    data = games.logged(GAME, 200_000, noise=noise)
    assert_close(mg.solve(data, temperature=games.usual_temperature(GAME)), GAME)


@pytest.mark.slow
@pytest.mark.accuracy
def test_a_foreign_environment_whose_time_limit_bootstraps():
    simulator = mg.Simulator(PatrolEnv(), discount=0.9, maximizer="smuggler")
    assert_close(mg.solve(simulator, temperature=0.1), patrol_game.game)


def test_a_termination_does_not_bootstrap():
    box = mg.Box(0, 1)
    game = mg.Game(
        lambda s, x, y: 1.0 + 0 * s,
        lambda s, x, y: torch.tensor([0.75, 0.25]),
        2,
        0.8,
        box,
        box,
        terminal=[1],
    )
    solution = mg.solve(
        mg.Simulator(mg.parallel_env(game, max_cycles=2), 0.8, steps=4000),
        temperature=0.02,
        q=mg.NeuralQ(steps=50),
    )
    assert abs(solution.value[0] - 2.5) <= solution.error[0] < 0.5
    assert (solution.value[1], solution.unvisited) == (0, ())


def relogged(data, rows=slice(None), **keywords):
    columns = (getattr(data, name)[rows] for name in ("state", "x", "y", "reward", "next_state"))
    return mg.Dataset(
        *columns, discount=0.9, minimizer=data.minimizer, maximizer=data.maximizer, **keywords
    )


def test_unvisited_states_are_reported_and_not_invented(tmp_path):
    with pytest.warns(mg.CoverageWarning, match="3 were never visited"):
        solution = mg.solve(relogged(games.logged(GAME, 5000), states=4), q=mg.NeuralQ(steps=100))
    solution.save(tmp_path / "saved")
    loaded = mg.load(tmp_path / "saved")
    assert (loaded.unvisited, loaded.converged) == ((3,), False)
    assert np.isnan(loaded.value).tolist() == [False, False, False, True]


@pytest.mark.parametrize(
    "kept", [lambda x, y: x < 0, lambda x, y: abs(x - y) < 0.5], ids=["half", "diagonal"]
)
@pytest.mark.slow
def test_a_log_with_a_blind_spot_warns_and_widens_its_error(kept):
    data = games.logged(GAME, 20_000)
    with pytest.warns(mg.CoverageWarning, match="do not cover"):
        solution = mg.solve(
            relogged(data, kept(data.x, data.y)[:, 0]),
            temperature=games.usual_temperature(GAME),
            q=mg.NeuralQ(steps=200),
        )
    assert not solution.converged
    assert (
        abs(solution.value - reference.solve(GAME, solution.temperature).value) <= solution.error
    ).all()


def one_shot_log(payoff, x, y):
    box, state = mg.Box([0] * x.shape[1], 1), np.zeros(len(x), dtype=int)
    return mg.Dataset(state, x, y, payoff(x, y), state, discount=0, minimizer=box, maximizer=box)


def hiding(x, y):
    return (y * (1 - np.exp(-((x - y) ** 2) / 0.045)))[:, 0]


@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2))])
def test_the_error_covers_the_misfit_of_a_log_without_noise(seed):
    data = one_shot_log(hiding, *np.random.default_rng(seed).random((2, 20_000, 1)))
    solution = mg.solve(data, temperature=0.02, seed=seed)
    game = games.on_a_line(
        lambda x, y: y * (1 - (-((x - y) ** 2) / 0.045).exp()), data.minimizer, data.maximizer
    )
    assert abs(solution.value - reference.solve(game, 0.02).value) <= solution.error < 0.01


@pytest.mark.parametrize("seed", [1, *(pytest.param(s, marks=pytest.mark.slow) for s in (0, 2, 5))])
def test_policies_that_play_where_the_log_is_thin_are_not_passed(seed):
    """On seeds 0, 1 and 5 the fit keeps the policies near the rows, and only a response leaves."""
    data = one_shot_log(hiding, *np.random.default_rng(2).beta(3, 3, (2, 20_000, 1)))
    with pytest.warns(mg.CoverageWarning, match="few transitions"):
        assert not mg.solve(data, temperature=0.02, seed=seed).converged


def test_a_bonus_that_the_log_shows_and_the_fit_misses_counts_in_the_gap():
    def payoff(x, y):
        bonus = 2 * (np.abs(y - 0.3).max(-1) < 0.1)
        return ((x - 0.5) * (y - 0.5)).sum(-1) + bonus

    data = one_shot_log(payoff, *np.random.default_rng(0).random((2, 20_000, 4)))
    assert mg.solve(data, temperature=0.02, q=mg.NeuralQ(steps=100)).gap[0] > 1


class Observed(BaseParallelWrapper):
    def __init__(self, space, encode):
        super().__init__(PatrolEnv())
        self.space, self.encode = space, encode

    def observation_space(self, agent):
        return self.space

    def recode(self, observations, *rest):
        return {agent: self.encode(seen) for agent, seen in observations.items()}, *rest

    def reset(self, seed=None, options=None):
        return self.recode(*self.env.reset(seed))

    def step(self, actions):
        return self.recode(*self.env.step(actions))


def quickly(env, **keywords):
    return mg.solve(
        mg.Simulator(env, 0.9, 2000, maximizer="smuggler", **keywords), q=mg.NeuralQ(steps=20)
    )


@pytest.mark.filterwarnings("ignore::mfl_games.CoverageWarning")
@pytest.mark.slow
def test_other_observations_of_the_same_states():
    expected = quickly(PatrolEnv()).value
    assert np.array_equal(
        quickly(Observed(spaces.Box(0, 1, (3,)), lambda s: np.eye(3)[s])).value, expected
    )
    assert np.array_equal(
        quickly(Observed(spaces.Discrete(3, start=5), lambda s: s + 5)).value, expected
    )
    words = Observed(spaces.Text(3), lambda s: "!" * s)
    assert np.array_equal(quickly(words, state=len, states=3).value, expected)


def test_what_is_unsupported_is_named():
    class Generous(PatrolEnv):
        def step(self, actions):
            observations, _, *rest = super().step(actions)
            return observations, self.each(1.0), *rest

    with pytest.raises(ValueError, match=r"zero-sum.*'guard' 1 and 'smuggler' 1"):
        quickly(Generous())
    seen = itertools.chain([np.eye(3)[0]] * 600, itertools.repeat(np.full(3, 0.5)))
    with pytest.raises(ValueError, match="not one-hot"):  # it is at first, so the states are finite
        quickly(Observed(spaces.Box(0, 1, (3,)), lambda s: next(seen)))
    with pytest.raises(ValueError, match="Text"):
        quickly(Observed(spaces.Text(3), str))
    several = PatrolEnv()
    several.action_spaces["guard"] = spaces.MultiBinary(4)
    with pytest.raises(ValueError, match=r"MultiBinary\(4\)"):
        quickly(several)
    with pytest.raises(ValueError, match="needs a model"):
        mg.solve(mg.Simulator(PatrolEnv(), 0.9), q=mg.ExactQ())


@pytest.mark.slow
def test_the_default_verdict_can_be_met_and_a_given_tol_keeps_its_meaning(tmp_path):
    small, large = (
        mg.solve(games.logged(GAME, n, noise=0.2), temperature=0) for n in (4000, 16_000)
    )
    assert small.converged
    assert (mg.evaluate(GAME, small, small).exploitability <= small.gap).all()
    assert 0.3 < large.uncertainty.max() / small.uncertainty.max() < 0.8
    small.save(tmp_path / "saved")
    assert "12,000 more rows" in str(mg.load(tmp_path / "saved"))
    strict = mg.solve(games.logged(GAME, 4000, noise=0.2), temperature=0, tol=0.01)
    assert (strict.tol, strict.converged) == (0.01, False)


def test_a_thin_state_that_play_cannot_reach_widens_no_other():
    state = np.repeat([0, 1], [3000, 10])
    x, y, noise = np.random.default_rng(0).uniform(-1, 1, (3, len(state)))
    box = mg.Box(-1, 1)
    data = mg.Dataset(
        state, x, y, x * y + state * noise, state, discount=0.9, minimizer=box, maximizer=box
    )
    solution = mg.solve(data, temperature=0)
    assert solution.error[0] < 0.1 * solution.error[1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mfl_games.ConvergenceWarning")  # 38 rows a state
def test_more_states_than_a_dense_table_could_hold():
    game = mg.make_game("random", states=2100, discount=0.5)
    solution = mg.solve(games.logged(game, 80_000), temperature=0, solver=mg.Grid(9))
    exact = mg.solve(game, temperature=0, tol=game.scale / 100, solver=mg.Grid(9))
    miss = abs(solution.value - exact.value)
    assert np.sqrt(np.mean(miss**2)) < exact.value.std() / 2  # a constant would miss by the whole
    assert (miss <= solution.error).mean() > 0.98
    assert np.median(solution.error) < game.scale / 2


@pytest.mark.slow
def test_a_log_of_episodes_without_a_discount():
    game, values = games.tug_of_war(4)
    solution = mg.solve(games.logged(game, 15_000))
    assert (abs(solution.value - values[: len(solution.value)]) <= solution.error).all()
    assert solution.error.max() < 0.5


def finite_game():
    rng = np.random.default_rng(0)
    legal = np.array([[1, 1, 1], [0, 1, 1]]), None
    tables = rng.normal(size=(2, 3, 2)), rng.dirichlet([1, 1], (2, 3, 2))
    return mg.Game.from_tables(*tables, 0.8, legal=legal)


@pytest.mark.parametrize("n_jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_finite_simulator_is_counted(n_jobs):
    game = finite_game()
    solution = mg.solve(mg.Simulator(mg.parallel_env(game), 0.8, 6000), n_jobs=n_jobs)
    assert solution.converged
    assert (abs(solution.value - mg.solve(game).value) <= solution.error).all()
    assert (mg.evaluate(game, solution, solution).exploitability <= solution.gap).all()
    assert solution.gap.max() < 0.03 * game.scale


def test_an_action_that_a_finite_log_never_tried_is_told_unless_it_is_illegal():
    x, y, two = np.tile([0, 0, 1, 1], 5), np.tile([0, 1], 10), mg.Discrete(2)
    columns, spaces = (0 * x, x, y, x == y, 0 * x), {"minimizer": mg.Discrete(3), "maximizer": two}
    with pytest.warns(mg.CoverageWarning, match="never tried"):
        assert not mg.solve(mg.Dataset(*columns, discount=0, **spaces)).converged
    solution = mg.solve(mg.Dataset(*columns, discount=0, legal=([1, 1, 0], None), **spaces))
    assert (solution.converged, solution.value[0]) == (True, pytest.approx(0.5))


def test_a_log_of_a_finite_player_against_a_continuous_one():
    game = games.on_a_line(lambda x, y: (x - 2 * y + 1) ** 2, mg.Box(-1, 1), mg.Discrete(2))
    solution = mg.solve(games.logged(game, 3000), temperature=0)
    assert abs(solution.value[0] - 1) <= solution.error[0] < 0.05
    assert solution.maximizer.probabilities[0] == pytest.approx([0.5, 0.5], abs=0.05)
