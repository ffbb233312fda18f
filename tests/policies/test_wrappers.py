"""A model earns here what it earns in its own loop, whatever its wrappers; or that is told."""

import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from hypothesis import given, settings
from hypothesis import strategies as st
from pettingzoo import ParallelEnv
from sb3_contrib.common.wrappers import TimeFeatureWrapper
from stable_baselines3 import PPO
from stable_baselines3.common import vec_env

import mfl_games as mg
from mfl_games._policies.wrapper_replay import ProbedWrapper, WrapperReplay

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore:.*precision lowered"),
]
STEPS = 5


class Drift(ParallelEnv):
    """Every action moves the next observation and the reward, without any randomness."""

    metadata = {"name": "drift"}  # noqa: RUF012
    possible_agents = ("wind", "pilot")
    render_mode = None

    def observation_space(self, agent):
        return spaces.Box(-1, 1, (2,))

    def action_space(self, agent):
        return spaces.Box(-2, 2, (1,))

    def each(self, value):
        return dict.fromkeys(self.possible_agents, value)

    def reset(self, seed=None, options=None):
        self.agents, self.time = list(self.possible_agents), 0
        return self.each(np.float32([0.3, -0.6])), self.each({})

    def step(self, actions):
        self.time += 1
        push, over = actions["pilot"].item(), self.time == STEPS
        self.agents = [] if over else self.agents
        seen = np.float32([np.sin(push + self.time), np.cos(3 * self.time)])
        rewards = {"wind": -self.time * push, "pilot": self.time * push}
        return self.each(seen), rewards, self.each(over), self.each(False), self.each({})


SIMULATOR = mg.Simulator(Drift(), steps=50)


class Smoothed(gymnasium.Wrapper):
    """It remembers its last action, and shows it."""

    def reset(self, **keywords):
        self.last = np.zeros(1, np.float32)
        return self.env.reset(**keywords)

    def step(self, action):
        self.last = (self.last + action) / 2
        observation, *rest = self.env.step(self.last)
        return np.float32(0.5 * observation + self.last / 9), *rest


class Monitor(gymnasium.Wrapper):
    """Not the one that is known by this name."""

    def step(self, action):
        return self.env.step(-action)


class Halved(vec_env.VecEnvWrapper):
    def reset(self):
        return self.venv.reset() / 2

    def step_async(self, actions):
        self.venv.step_async(actions / 2)

    def step_wait(self):
        observations, *rest = self.venv.step_wait()
        return observations / 2, *rest


def flat(wrap):
    return lambda env: wrappers.FlattenObservation(wrap(env))


INNER = {
    "rescaled": lambda env: wrappers.RescaleAction(env, np.float32(0), np.float32(1)),
    "frames": flat(lambda env: wrappers.FrameStackObservation(env, 2, padding_type="zero")),
    "delay": lambda env: wrappers.DelayObservation(env, 1),
    "clock": lambda env: wrappers.TimeAwareObservation(wrappers.TimeLimit(env, 9)),
    "time feature": lambda env: TimeFeatureWrapper(env, max_steps=9),
    "closure": lambda env: wrappers.TransformObservation(env, np.tanh, env.observation_space),
    "reward": lambda env: wrappers.TransformReward(env, lambda reward: reward),
    "smoothed": Smoothed,
    "namesake": Monitor,
}
OUTER = {
    "frames": lambda env: vec_env.VecFrameStack(env, 2),
    "normalized": lambda env: vec_env.VecNormalize(
        env, training=False, norm_reward=False, epsilon=3
    ),
    "monitor": vec_env.VecMonitor,
    "halved": Halved,
}


def seat():
    return mg.single_agent_env(SIMULATOR)


def echoing(env):
    """A model whose action is a fixed, generic function of all that it observes."""
    model = PPO("MlpPolicy", env, policy_kwargs={"net_arch": []}, n_steps=64, seed=0)
    weight = model.policy.action_net.weight.data
    weight.copy_(weight.new_tensor(np.cos(np.arange(weight.numel()))) / weight.numel())
    return model


def in_its_own_loop(model):
    env, total = model.get_env(), 0.0
    observations = env.reset()
    for _ in range(STEPS):
        observations, rewards, *_ = env.step(model.predict(observations, deterministic=True)[0])
        total += rewards[0]
    return total


def judged(policy):
    simulator = mg.Simulator(Drift(), steps=50)
    env = mg.single_agent_env(simulator, "minimizer", policy)
    totals = []
    for _ in range(3):  # the later episodes meet what the earlier ones left behind
        env.reset()
        totals.append(-sum(env.step([0.0])[1] for _ in range(STEPS)))
    return totals


@settings(max_examples=25)
@given(
    st.lists(st.sampled_from(list(INNER)), max_size=3, unique=True),
    st.lists(st.sampled_from(list(OUTER)), max_size=2, unique=True),
)
def test_any_stack_of_wrappers(inner, outer):
    def wrapped():
        env = seat()
        for name in inner:
            env = wrappers.DtypeObservation(INNER[name](env), np.float32)
        return env

    env = vec_env.DummyVecEnv([wrapped, wrapped])
    for name in outer:
        env = OUTER[name](env)
    model = echoing(env)
    totals = judged(mg.Trained(model, deterministic=True))
    assert totals == pytest.approx([in_its_own_loop(model)] * 3, abs=1e-4)


def test_a_wrapper_that_overwrites_the_space_of_its_environment():
    model = echoing(INNER["time feature"](seat()))
    totals = judged(mg.Trained(model, deterministic=True))
    assert totals == pytest.approx([in_its_own_loop(model)] * 3, abs=1e-4)


def test_the_wrappers_matter_and_travel_to_workers():
    model = echoing(Smoothed(seat()))
    assert (
        abs(judged(mg.Trained(model, seat(), deterministic=True))[0] - in_its_own_loop(model)) > 0.1
    )
    stack = vec_env.VecFrameStack(vec_env.DummyVecEnv([seat]), 2)
    replay = pickle.loads(pickle.dumps(WrapperReplay(ProbedWrapper.of(stack, [stack.venv]))))
    assert replay.see(np.ones(2), np.random.default_rng(0)).tolist() == [0, 0, 1, 1]


class Residual(gymnasium.Wrapper):
    def reset(self, **keywords):
        self.seen, info = self.env.reset(**keywords)
        return self.seen, info

    def step(self, action):
        self.seen, *rest = self.env.step(action + self.seen[:1])
        return self.seen, *rest


class ShowsReward(gymnasium.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation + np.float32(reward), reward, *rest


class Opening(gymnasium.Wrapper):
    def reset(self, **keywords):
        self.env.reset(**keywords)
        return self.env.step(np.ones(1, np.float32))[0], {}


class ReadsItsEnv(gymnasium.ObservationWrapper):
    def observation(self, observation):
        return observation * len(self.unwrapped.metadata["name"])


@pytest.mark.parametrize(
    "wrap",
    [
        Residual,
        Opening,
        ShowsReward,
        ReadsItsEnv,
        lambda env: wrappers.MaxAndSkipObservation(env, 2),
    ],
)
def test_what_cannot_be_replayed_is_refused(wrap):
    model = echoing(env := wrap(seat()))
    with pytest.raises(ValueError, match=f"{type(env).__name__} cannot be replayed.*a function"):
        judged(model)
    if wrap is Residual:
        totals = judged(lambda seen: model.predict(seen, deterministic=True)[0] + seen[:1])
        assert totals[0] == pytest.approx(in_its_own_loop(model), abs=1e-4)


def test_a_wrapper_that_needs_its_environment_is_named():
    class Shaped(gymnasium.Wrapper):
        def step(self, action):
            *outcome, _ = self.env.step(action)
            return *outcome, {"name": self.unwrapped.metadata["name"]}

    model = echoing(Shaped(seat()))
    with pytest.warns(UserWarning, match="Shaped.*left out"):
        totals = judged(mg.Trained(model, deterministic=True))
    assert totals[0] == pytest.approx(in_its_own_loop(model), abs=1e-4)


def test_copies_with_other_wrappers_are_told():
    model = echoing(vec_env.DummyVecEnv([seat, lambda: Monitor(seat())]))
    with pytest.warns(UserWarning, match="different wrappers"):
        judged(model)
    totals = judged(mg.Trained(model, seat(), deterministic=True))
    assert totals[0] == pytest.approx(in_its_own_loop(model), abs=1e-4)


@pytest.mark.slow
def test_wrappers_in_other_processes_are_told():
    def wrapped():
        return INNER["delay"](wrappers.TimeLimit(gymnasium.make("mfl_games:mfl_games/Chase-v0"), 9))

    game, env = mg.make_game("chase"), vec_env.SubprocVecEnv([wrapped])
    try:
        model = PPO("MlpPolicy", env)
        with pytest.warns(UserWarning, match="the wrappers DelayObservation in other"):
            mg.single_agent_env(game, "minimizer", model)
        with pytest.raises(ValueError, match="memory"):
            mg.single_agent_env(
                game, "minimizer", mg.Trained(model, vec_env.DummyVecEnv([wrapped]))
            )
    finally:
        env.close()


def test_sticky_actions_are_a_memory():
    """It plays its state, of two that alternate, and is paid for each match."""
    shares = np.eye(2)[::-1, None, None] * np.ones((2, 1, 2, 2))
    game = mg.Game.from_tables(np.eye(2)[:, None], shares, 0.9, start=0)
    env = wrappers.StickyAction(mg.single_agent_env(game), 0.25)
    model = PPO("MlpPolicy", env, policy_kwargs={"net_arch": []})
    model.policy.action_net.weight.data.copy_(model.policy.action_net.weight.new_tensor(np.eye(2)))
    policy = mg.Trained(model, deterministic=True)
    with pytest.raises(ValueError, match=r"memory \(StickyAction\).*mg.Simulator"):
        mg.evaluate(game, None, policy)
    simulator = mg.Simulator(mg.parallel_env(game, max_cycles=3), 0.9, 50, horizon=3)
    table = mg.cross_play(simulator, {"": (None, policy)})
    expected = 1 + 0.9 * 0.75 + 0.81 * (1 - 0.75 * 0.25)
    assert table.value.item() == pytest.approx(expected, abs=4 * table.noise.item())


def test_noise_in_a_wrapper_is_drawn_for_each_action():
    class Trembling(gymnasium.ActionWrapper):
        def action(self, action):
            return int(self.np_random.random() < 0.25)

    game = mg.Game.from_tables([[0, 1]], discount=0.5)
    model = PPO("MlpPolicy", Trembling(mg.single_agent_env(game)))
    value = mg.cross_play(game, {"": (None, model)}).value.item()
    assert value == pytest.approx(0.5, abs=4 * 0.87 / 2**7.5)
