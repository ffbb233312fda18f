"""What ``solve`` makes of environments that bend the conventions."""

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces
from pettingzoo import ParallelEnv
from pettingzoo.utils import aec_to_parallel, parallel_to_aec

import mfl_games as mg
from mfl_games._solve import run

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore::mfl_games.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::mfl_games.CoverageWarning"),
]


class Swing(ParallelEnv):
    """Two states in turn. Blue gets 1 + y in the first and 1 - y in the second."""

    metadata = {"name": "swing"}  # noqa: RUF012
    possible_agents = ("red", "blue")
    render_mode = None

    def __init__(self, start=0, actions=None, red=-1):
        self.start, self.red, self.actions = start, red, actions or spaces.Box(-1, 1, (1,))

    def observation_space(self, agent):
        return spaces.Discrete(2, start=self.start)

    def action_space(self, agent):
        return self.actions

    def each(self, value):
        return dict.fromkeys(self.possible_agents, value)

    def reset(self, seed=None, options=None):
        self.agents, self.time = list(self.possible_agents), 0
        return self.each(self.start), self.each({})

    def step(self, actions):
        gain = 1 + (-1) ** self.time * actions["blue"][0]
        self.time += 1
        over = self.time == 5
        self.agents = [] if over else self.agents
        seen, rewards = (
            self.each(self.start + self.time % 2),
            {"red": self.red * gain, "blue": gain},
        )
        return seen, rewards, self.each(False), self.each(over), self.each({})


def solved(env, discount=0.5, **keywords):
    simulator = mg.Simulator(env, discount, 1500, **keywords)
    return mg.solve(simulator, temperature=0, q=mg.NeuralQ(steps=20))


def assert_right(solution):
    assert solution.value == pytest.approx([4, 4], abs=0.1)


def test_an_offset_of_the_states_is_told():
    with pytest.warns(UserWarning, match="observation - 1"):
        assert_right(solved(Swing(start=1)))
    assert_right(solved(Swing()))


@pytest.mark.slow
def test_a_prior_that_does_not_fit_the_action_space_is_told():
    priors = (mg.Simplex(2), mg.Simplex(2))
    with pytest.warns(UserWarning, match="only part"):
        solved(Swing(actions=spaces.Box(0, 100, (2,))), priors=priors)
    with pytest.warns(UserWarning, match="clipped"):
        solved(Swing(), priors=(mg.Box(-2, 2), mg.Box(-1, 1)))
    solution = solved(Swing(actions=spaces.Box(0, 1, (2,))), priors=priors)
    assert solution.value == pytest.approx([10 / 3, 8 / 3], abs=0.1)


def test_the_interface_before_truncations():
    class Old(Swing):
        def reset(self, seed=None):
            return super().reset()[0]

        def step(self, actions):
            seen, rewards, _, over, infos = super().step(actions)
            return seen, rewards, over, infos

    with pytest.raises(TypeError, match="terminations and truncations apart"):
        solved(Old(), 0)


def test_no_observations_at_a_time_limit():
    class Dark(Swing):
        def step(self, actions):
            seen, *rest = super().step(actions)
            return seen if self.agents else {}, *rest

    assert_right(solved(Dark()))


def test_rewards_that_do_not_sum_to_zero_need_a_score():
    with pytest.raises(ValueError, match="score="):
        solved(Swing(red=-2))
    assert_right(solved(Swing(red=-2), score="maximizer"))
    assert solved(Swing(red=-2), score="minimizer").value == pytest.approx([8, 8], abs=0.2)


def test_advice_works_when_followed():
    with pytest.raises(TypeError, match="single-agent Gymnasium"):
        mg.Simulator(gymnasium.make("Pendulum-v1"), 0.9)
    turns = parallel_to_aec(Swing())
    with pytest.raises(TypeError, match="aec_to_parallel"):
        solved(turns)
    assert_right(solved(aec_to_parallel(turns)))


def test_numpy_scalars_are_saved(tmp_path):
    solved(Swing(), np.float32(0.5), state=int, states=np.int64(2)).save(tmp_path / "saved")
    assert_right(mg.load(tmp_path / "saved"))


def test_a_round_that_spends_its_share_of_the_time_does_not_cancel_the_others(monkeypatch):
    finish, rounds = run.Run.finish, []

    def out_of_time_at_first(self, *arguments):
        rounds.append(finish(self, *arguments))
        self.stopped = run.OUT_OF_TIME if len(rounds) == 1 else self.stopped
        return rounds[-1]

    monkeypatch.setattr(run.Run, "finish", out_of_time_at_first)
    game = mg.Game.from_tables(np.eye(2))
    assert mg.solve(mg.Simulator(mg.parallel_env(game), 0, 400), max_seconds=600).converged
    assert len(rounds) == 3
