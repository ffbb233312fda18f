"""Agents judged in environments, against figures that are known exactly."""

import itertools
import random
import time

import numpy as np
import pettingzoo
import pytest
import torch
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env
from pettingzoo import ParallelEnv
from pettingzoo.utils import parallel_to_aec
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack

import mfl_games as mg
from scripts import games, judging

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Guessing(ParallelEnv):
    """Each seeker has a private clue to one of three doors, and gains 1 for opening that door.

    The hider pays the seekers' mean. A second seeker leaves after the first of two rounds. One
    wrong door is barred. Uniform seekers earn 1/2 a round, and perfect ones 1.
    """

    metadata = {"name": "guessing"}  # noqa: RUF012
    render_mode = None
    CLUES = {  # noqa: RUF012
        "discrete": (spaces.Discrete(3, start=1), lambda door, rng: door + 1),
        "vector": (spaces.Box(-9, 9, (2,)), lambda door, rng: np.float32(door + rng.random(2) / 9)),
        "dict": (
            spaces.Dict(door=spaces.Discrete(3), noise=spaces.Box(0, 1)),
            lambda door, rng: {"door": door, "noise": np.float32(rng.random(1))},
        ),
        "image": (
            spaces.Box(0, 255, (3, 4, 3), np.uint8),
            lambda door, rng: np.uint8(rng.integers(40, size=(3, 4, 3)) + 200 * np.eye(3)[door]),
        ),
    }

    def __init__(self, clue="discrete", seekers=1, multi=False):
        self.clue, self.seekers, self.multi = clue, ["a", "b"][:seekers], multi
        self.possible_agents = ["hider", *self.seekers]

    def observation_space(self, agent):
        return self.CLUES[self.clue][0]

    def action_space(self, agent):
        return spaces.MultiDiscrete([3, 2]) if self.multi else spaces.Discrete(3, start=5)

    def deal(self):
        self.doors = {agent: int(self.rng.random() * 3) for agent in self.possible_agents}
        seen = {
            agent: self.CLUES[self.clue][1](self.doors[agent], self.rng) for agent in self.agents
        }
        self.masks = {agent: np.int8(np.arange(3) != (self.doors[agent] + 1) % 3) for agent in seen}
        masks = {a: (m, np.int8([0, 1])) if self.multi else m for a, m in self.masks.items()}
        return seen, {agent: {"action_mask": masks[agent]} for agent in seen}

    def reset(self, seed=None, options=None):
        self.rng, self.round = np.random.default_rng(seed), 0
        self.agents = list(self.possible_agents)
        return self.deal()

    def step(self, actions):
        assert list(actions) == self.agents
        opened = {agent: a[0] if self.multi else a - 5 for agent, a in actions.items()}
        assert all(self.masks[agent][door] for agent, door in opened.items())
        assert not self.multi or all(action[1] == 1 for action in actions.values())
        rewards = {a: float(opened[a] == self.doors[a]) for a in self.agents if a != "hider"}
        rewards["hider"] = -sum(rewards.values()) / len(self.seekers)
        self.round += 1
        left = {agent: self.round == 2 or agent == "b" for agent in self.agents}
        seen, infos = self.deal()
        self.agents = [agent for agent in self.agents if not left[agent]]
        return seen, rewards, left, dict.fromkeys(left, False), infos


def rps(steps=1000, kind="parallel", **keywords):
    return mg.Simulator(pettingzoo.make(kind, "classic/rps-v2"), steps=steps, **keywords)


def rock(observation):
    return 0


def assert_near(report, value, lower, upper):
    found = [report.value[0], report.lower[0], report.upper[0]]
    assert found == pytest.approx([value, lower, upper], abs=4 * report.noise[0] + 1e-9)


@pytest.mark.parametrize("kind", ["parallel", "aec"])
def test_rock_is_fully_exploited_with_one_discount_a_cycle(kind):
    before = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
    report, total = mg.evaluate(rps(kind=kind, discount=0.9), rock, rock), 1 / (1 - 0.9)
    assert_near(report, 0, -total, total)
    assert report.maximizer_response.predict(3)[0] == 1
    assert "lower bound" in str(report)
    assert f"{0.9**15:.0%} of the discounted weight" in report.method
    assert report.improving == (False, False)
    assert report.curves[1][-1, :2] == pytest.approx([1000, total])
    after = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
    assert after == before


@pytest.mark.slow
def test_an_equilibrium_shows_only_noise():
    reports = [mg.evaluate(rps(400), None, None, seed) for seed in range(4)]
    scores = np.array([report.exploitability[0] / report.noise[0] for report in reports])
    assert abs(scores).max() < 4
    assert abs(scores.mean()) < 4 / np.sqrt(4)


@pytest.mark.slow
def test_an_opponent_who_reacts_to_the_attackers_last_move():
    result = mg.exploit(rps(8000), lambda last: int(last) % 3)
    assert result.value == 15


@pytest.mark.slow
def test_hidden_cards_stay_hidden():
    simulator, exact = judging.poker("kuhn_poker")
    report = mg.evaluate(mg.Simulator(simulator.env, steps=6000), None, None)
    assert abs(report.exploitability[0] - exact) < 4 * report.noise[0] < 0.2


@pytest.mark.slow
@pytest.mark.accuracy
def test_a_game_as_a_black_box():
    game = games.PLAIN["townsend"][0]
    exact = mg.evaluate(game, None, None)
    report = mg.evaluate(mg.Simulator(mg.parallel_env(game), 0, 3000), None, None)
    assert 0.9 * exact.exploitability < report.exploitability + 3 * report.noise
    assert report.exploitability < exact.exploitability + 4 * report.noise


@pytest.mark.parametrize(
    ("clue", "seekers", "multi", "attacker"),
    [
        ("discrete", 2, True, "counting"),
        ("vector", 2, False, "PPO"),
        ("dict", 1, True, "PPO"),
        ("image", 1, False, "PPO"),
    ],
)
def test_spaces_masks_and_teams(clue, seekers, multi, attacker):
    env = Guessing(clue, seekers, multi)
    result = mg.exploit(mg.Simulator(env, steps=4000, maximizer=env.seekers), None)
    assert result.value == pytest.approx({1: 2, 2: 1.5}[seekers], abs=0.05)
    assert attacker in result.method
    policy = result.policy["b"] if seekers == 2 else result.policy
    observations, infos = env.reset(seed=0)
    agent = env.seekers[-1]
    action = policy.predict(observations[agent], action_masks=infos[agent]["action_mask"])[0]
    assert (action[0] if multi else action - 5) == env.doors[agent]
    with pytest.raises(ValueError, match="action_masks"):
        policy.predict(observations[agent])


def test_a_perfect_team_is_its_own_best_response():
    simulator = mg.Simulator(parallel_to_aec(Guessing()), steps=300)
    report = mg.evaluate(simulator, None, {"a": lambda clue: clue + 4})
    assert_near(report, 2, 2, 2)
    assert report.maximizer_response["a"](1) == 5


@pytest.mark.parametrize("algorithm", ["ppo", pytest.param("sac", marks=pytest.mark.slow)])
def test_networks_in_a_box(algorithm):
    env = mg.parallel_env(games.on_a_line(lambda x, y: -((y - 7) ** 2), *[mg.Box(0, 10)] * 2))
    result = mg.exploit(mg.Simulator(env, 0, 2500), None, algorithm=algorithm)
    assert result.value > -1.5  # uniform play earns -37/3


def test_a_short_training_is_said_to_be_unfinished():
    simulator = mg.Simulator(pettingzoo.make("aec", "classic/tictactoe-v3"), steps=3000)
    result = mg.exploit(simulator, None)
    assert result.improving
    assert "still improving" in result.method


@pytest.mark.slow
def test_ctrl_c_and_the_clock_keep_what_was_found(monkeypatch):
    calls = itertools.count()

    def interrupted(observation):
        if next(calls) == 4000:
            raise KeyboardInterrupt
        return 0

    report = mg.evaluate(rps(20_000), interrupted, None)
    assert (report.upper[0], "interrupted" in report.method) == (15, True)

    now = [time.time()]  # a clock that only the policy moves, so that no machine is too slow

    def slow_rock(observation):
        now[0] += 1e-4
        return rock(observation)

    monkeypatch.setattr(time, "time", lambda: now[0])
    report = mg.evaluate(rps(10**7), slow_rock, slow_rock, max_seconds=2)
    assert (report.exploitability[0], "max_seconds" in report.method) == (30, True)


@pytest.mark.slow
def test_workers_give_the_same_figures():
    alone, shared = (mg.evaluate(rps(500), rock, None, n_jobs=n) for n in (1, 2))
    assert (alone.value, alone.lower, alone.upper) == (shared.value, shared.lower, shared.upper)


def test_an_environment_that_its_copy_would_forget_is_not_copied():
    simulator = rps(500)
    simulator.env.unwrapped.max_cycles = 2
    with pytest.warns(UserWarning, match="n_jobs"):
        assert mg.evaluate(simulator, rock, rock, n_jobs=2).upper[0] == 2


def played(simulator, minimizer, maximizer):
    return mg.cross_play(simulator, {"": (minimizer, maximizer)}).value.item()


def test_memory_lasts_through_an_episode():
    class Tiring:
        def predict(self, observation, state=None, episode_start=None, deterministic=False):
            assert episode_start[0] == (state is None)
            return int(state is None), 1  # paper, then rock

    assert played(rps(), rock, Tiring()) == 1


@pytest.mark.parametrize("kind", ["lstm", "frames"])
def test_a_model_with_memory_earns_what_it_does_in_its_own_loop(kind):
    game = games.on_a_line(lambda x, y: y, *[mg.Box(-1, 1)] * 2)
    game = mg.Game(game.reward, game.transition, 1, 0.9, game.minimizer, game.maximizer)
    simulator = mg.Simulator(mg.parallel_env(game, max_cycles=4), 0.9, 50, horizon=4)
    if kind == "lstm":
        env = DummyVecEnv([lambda: mg.single_agent_env(simulator)])
        model = RecurrentPPO("MlpLstmPolicy", env, policy_kwargs={"lstm_hidden_size": 8}, seed=0)
    else:
        from gymnasium.wrappers import FlattenObservation

        env = DummyVecEnv([lambda: FlattenObservation(mg.single_agent_env(simulator))])
        model = PPO("MlpPolicy", env := VecFrameStack(env, 3), seed=0)
    model.policy.action_net.weight.data *= 60
    observation, state, rewards = env.reset(), None, []
    for _ in range(4):
        action, state = model.predict(observation, state, deterministic=True)
        observation, reward, *_ = env.step(action)
        rewards.append(reward[0])
    assert np.ptp(rewards) > 0.01
    own = np.polynomial.polynomial.polyval(0.9, rewards)
    assert played(simulator, None, mg.Trained(model, deterministic=True)) == pytest.approx(own)


def test_a_seat_as_a_gymnasium_environment():
    simulator = mg.Simulator(pettingzoo.make("aec", "classic/tictactoe-v3"), steps=50)
    env = mg.single_agent_env(simulator, "maximizer", lambda seen: seen["action_mask"].argmax())
    assert env.reset(seed=0)[0]["action_mask"].tolist() == [0] + [1] * 8
    assert [env.step(cell)[1:3] for cell in (3, 4)] == [(0, False), (-1, True)]
    env.reset()
    assert env.step(0)[1:3] == (-1, True)  # the environment's own penalty for an illegal move
    model = MaskablePPO("MultiInputPolicy", env, n_steps=64, n_epochs=1, seed=0).learn(64)
    assert -1 < played(simulator, None, model) < 1
    check_env(mg.single_agent_env(rps()), skip_render_check=True)
    team = mg.single_agent_env(mg.Simulator(Guessing(seekers=2), maximizer=["a", "b"]))
    clues = team.reset(seed=0)[0]
    assert team.step({agent: clue + 4 for agent, clue in clues.items()})[1] == 1


def test_a_solution_plays_in_its_environment():
    game = games.PLAIN["guessing"][0]
    solution = mg.solve(game, temperature=0)
    table = mg.cross_play(mg.Simulator(mg.parallel_env(game), 0, 50), {"": solution})
    assert abs(table.value.item() - 1) <= 4 * table.noise.item() + solution.error[0]


def test_a_score_for_rewards_that_do_not_sum_to_zero():
    class Taxed(Guessing):
        def step(self, actions):
            seen, rewards, *rest = super().step(actions)
            return seen, rewards | {"hider": -3.0}, *rest

    with pytest.raises(ValueError, match="score="):
        mg.evaluate(mg.Simulator(Taxed()), None, None)
    assert played(mg.Simulator(Taxed(), steps=50, score="maximizer"), None, lambda c: c + 4) == 2
    assert played(mg.Simulator(Taxed(), steps=50, score="minimizer"), None, None) == 6


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda clue: 5 + clue % 3, "illegal move"),
        (lambda clue: 0, "no action of"),
        (lambda clue: np.nan, "finite"),
        (lambda clue, n: 5, "needs the argument 'n'"),
        ({"A": None}, "one for each agent"),
        (mg.ParticlePolicy([[[5.0]]]), "1 state"),
        (torch.nn.Linear(3, 1), "Wrap it"),
    ],
)
def test_what_cannot_be_judged_is_named(policy, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mg.evaluate(mg.Simulator(Guessing()), None, policy)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "share"),
    [("tictactoe", 0.95), ("kuhn_poker", 0.95), ("leduc_poker", 0.9), ("pursuit", 0.9)],
)
def test_the_default_budget_finds_nearly_all(case, share):
    simulator, exact = judging.CASES[case]()
    report = mg.evaluate(simulator, None, None, n_jobs=2)
    assert share * exact < report.exploitability[0] < exact + 4 * report.noise[0]
