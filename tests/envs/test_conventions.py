"""Third-party environments in every form that Gymnasium and PettingZoo document."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st
from pettingzoo.utils import BaseParallelWrapper, parallel_to_aec
from pettingzoo.utils.wrappers import MultiEpisodeEnv
from sb3_contrib import MaskablePPO
from sb3_contrib.common.wrappers import ActionMasker
from shimmy import OpenSpielCompatibilityV0

import mfl_games as mg
from mfl_games._solve.kinds import as_problem
from tests.toys import Toy, played

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore::mfl_games.ConvergenceWarning"),
]


SIMPLE = st.one_of(
    st.builds(spaces.Discrete, st.integers(1, 4), start=st.integers(-2, 2)),
    st.sampled_from(
        [
            spaces.MultiDiscrete([3, 2], start=[-1, 4]),
            spaces.MultiDiscrete([[2, 3], [3, 1]]),
            spaces.MultiBinary(3),
            spaces.MultiBinary([2, 2]),
        ]
    ),
)


def nested(leaves):
    def joined(parts):
        pairs = st.tuples(parts, parts)
        return pairs.map(spaces.Tuple) | pairs.map(lambda p: spaces.Dict(b=p[0], a=p[1]))

    return st.recursive(leaves, joined, max_leaves=3)


def random_mask(space, rng):
    """In the form that ``space.sample`` takes."""
    if isinstance(space, spaces.Tuple):
        return tuple(random_mask(part, rng) for part in space)
    if isinstance(space, spaces.Dict):
        return {key: random_mask(part, rng) for key, part in space.items()}
    if isinstance(space, spaces.MultiBinary):
        return rng.integers(3, size=space.shape, dtype=np.int8)

    def for_sizes(sizes):
        if np.ndim(sizes):
            return tuple(map(for_sizes, sizes))
        return np.int8((rng.random(sizes) < 0.5) | (np.arange(sizes) == rng.integers(sizes)))

    return for_sizes(space.n if isinstance(space, spaces.Discrete) else space.nvec)


def arriving(space, info, policy=None, count=150):
    """The actions that reach an environment, as sets of options for each flattened entry."""
    actions = []
    env = Toy(acts=space, info=info, gain=lambda time, action: actions.append(action) or 0.0)
    seat = mg.single_agent_env(mg.Simulator(env), "minimizer", policy)
    actions.clear()
    for episode in range(count):
        seat.reset(seed=episode)
        seat.step(space.sample(info.get("action_mask")))
    assert all(action in space for action in actions)
    return np.array([spaces.flatten(space, action) for action in actions])


@given(nested(SIMPLE), st.integers(0, 99))
def test_any_finite_space_and_mask_allow_what_gymnasium_samples(space, seed):
    mask = random_mask(space, np.random.default_rng(seed))
    space.seed(seed)
    theirs = np.array([spaces.flatten(space, space.sample(mask)) for _ in range(150)])
    for policy in (None, lambda seen: space.sample(mask)):
        ours = arriving(space, {"action_mask": mask}, policy)
        assert (ours.min(0) == theirs.min(0)).all()
        assert (ours.max(0) == theirs.max(0)).all()


@settings(max_examples=8)
@given(nested(SIMPLE | st.sampled_from([spaces.Box(2, 3, (2, 1)), spaces.Box(-1, 1, (), int)])))
def test_any_mixed_space_is_covered(space):
    space.seed(0)
    theirs, ours = (
        np.array([spaces.flatten(space, space.sample()) for _ in range(150)]),
        arriving(space, {}),
    )
    assert np.ptp(ours, axis=0) == pytest.approx(np.ptp(theirs, axis=0), abs=0.1)


@pytest.mark.parametrize("algorithm", ["counting", "ppo"])
def test_an_attacker_keeps_to_a_mask_of_bits(algorithm):
    env = Toy(acts=spaces.MultiBinary(3), gain=lambda time, bits: float(bits @ [1, -2, 4]))
    env.info = {"action_mask": np.int8([0, 1, 2])}
    assert mg.exploit(mg.Simulator(env, steps=1500), None, algorithm=algorithm).value == 2


def test_an_attacker_in_a_mixed_space():
    space = spaces.Dict(gear=spaces.Discrete(3, start=1), pedal=spaces.Box(0, 1, ()))
    env = Toy(acts=space, gain=lambda time, action: float(action["gear"] + action["pedal"]))
    assert mg.exploit(mg.Simulator(env, steps=4000), None).value > 3.9
    env.info = {"action_mask": {"gear": np.int8([1, 1, 0]), "pedal": None}}
    with pytest.raises(ValueError, match="drop the mask"):
        played(env)


def fouling(**changes):
    return Toy(gain=lambda time, action: -5.0 * (action != 1), **changes)


LEGAL = np.array([False, True, False])
SOURCES = {
    "PettingZoo's info": {"info": {"action_mask": LEGAL}},
    "sb3-contrib's name": {"info": {"action_masks": LEGAL}},
    "a method of the agent": {"action_masks": lambda agent: LEGAL},
    "a method for all": {"action_masks": lambda: {"blue": LEGAL}},
    "an attribute": {"action_masks": [~LEGAL, LEGAL]},
}


@pytest.fixture(scope="module")
def maskable():
    return MaskablePPO("MlpPolicy", mg.single_agent_env(mg.Simulator(fouling())), seed=0)


def returns_of(env, policy):
    seat = mg.single_agent_env(mg.Simulator(env), "minimizer", policy)
    return {-seat.step(seat.reset(seed=seed)[0] + 1)[1] for seed in range(30)}


@pytest.mark.parametrize("source", SOURCES)
def test_masks_are_found_wherever_they_are(maskable, source):
    assert returns_of(fouling(**SOURCES[source]), maskable) == {0}
    assert returns_of(parallel_to_aec(fouling(**SOURCES[source])), None) == {0}


def test_masks_in_doubt_are_told(maskable, tmp_path):
    assert returns_of(fouling(), maskable) == {0, -5}
    with pytest.warns(UserWarning, match="whose mask"):
        assert returns_of(fouling(action_masks=lambda: LEGAL), maskable) == {0}
    with pytest.warns(UserWarning, match="'avail_actions', which is not read.*action_mask"):
        returns_of(fouling(info={"avail_actions": LEGAL}), None)
    with pytest.raises(ValueError, match="1 for legal"):
        returns_of(fouling(info={"action_mask": [0, 1, 2]}), None)
    maskable.save(tmp_path / "model")
    with pytest.warns(UserWarning, match="takes action masks.*action_mask"):
        returns_of(fouling(), loaded := MaskablePPO.load(tmp_path / "model"))
    assert returns_of(fouling(info={"action_mask": LEGAL}), loaded) == {0}


def test_masks_from_a_models_own_wrapper():
    game = mg.Game.from_tables([[-5, 0, -5]])
    fixed = MaskablePPO("MlpPolicy", ActionMasker(mg.single_agent_env(game), lambda env: LEGAL))
    assert mg.evaluate(game, None, fixed).value == 0
    env = ActionMasker(mg.single_agent_env(game), lambda env: LEGAL & bool(env.game))
    with pytest.warns(UserWarning, match="legal="):
        mg.evaluate(game, None, reading := MaskablePPO("MlpPolicy", env))
    assert (
        mg.evaluate(mg.Game.from_tables([[-5, 0, -5]], legal=(None, [LEGAL])), None, reading).value
        == 0
    )


def circle(time):
    return np.float32([np.cos(time), np.sin(time)])


PLANE = spaces.Box(-1, 1, (2,))
RAM = spaces.Box(0, 255, (4,), np.uint8)
STATES = {  # the changes; the state's numbers, or None if states are counted; whether it is state()
    "one-hot": ({"sees": PLANE, "seen": lambda time: np.eye(2)[time % 2]}, None, False),
    "a circle that starts one-hot": ({"sees": PLANE, "seen": circle}, 2, False),
    "bytes": ({"sees": RAM, "seen": lambda time: np.uint8([1, time, 0, 0])}, 4, False),
    "bits": (
        {"sees": spaces.MultiBinary(2), "seen": lambda time: np.int8([1, time % 2])},
        2,
        False,
    ),
    "cells": ({"sees": spaces.MultiDiscrete([9, 9]), "seen": lambda t: np.array([t, 1])}, 2, False),
    "an attribute": ({"sees": PLANE, "seen": circle, "state": np.zeros(5)}, 2, False),
}


def recognized(env):
    problem = as_problem(mg.Simulator(env, 0.5))
    states = problem.fingerprint["states"]
    return (
        (states["dim"], problem.source.reads_state) if isinstance(states, dict) else (None, False)
    )


@pytest.mark.parametrize("kind", STATES)
def test_the_kind_of_state_is_told_from_play(kind):
    changes, *expected = STATES[kind]
    assert recognized(Toy(length=4, **changes)) == tuple(expected)
    assert recognized(BaseParallelWrapper(Toy(length=4, **changes))) == tuple(expected)


@pytest.mark.parametrize(
    ("state", "expected"),
    [
        (circle, (2, False)),
        (lambda time: circle(2 * time), (2, True)),  # the same at the reset only
        (lambda time: {"angle": circle(time), "clock": time}, (3, True)),
        (lambda time: None, (2, False)),
    ],
)
def test_state_is_used_where_it_adds_something(state, expected):
    env = Toy(sees=PLANE, seen=circle, length=4)
    env.state = lambda: state(env.time)
    assert recognized(env) == expected


def test_a_count_that_hides_the_state_is_told():
    env = Toy(length=4)
    env.state = lambda: np.array([env.time])
    with pytest.warns(UserWarning, match="holds more.*state= and states="):
        recognized(env)
    as_problem(mg.Simulator(env, 0.5, state=int, states=1))
    env.sees, env.seen = spaces.Discrete(5), int
    assert recognized(env) == (None, False)


class Lagging(Toy):
    def state(self):
        return {"angle": circle(self.time)}


OFFSET = {"acts": spaces.Discrete(3, start=-1), "gain": lambda time, action: 1.0 - abs(action)}


def test_actions_that_do_not_start_at_0(tmp_path):
    simulator = mg.Simulator(Toy(**OFFSET), 0.5, 400)
    (solution := mg.solve(simulator)).save(tmp_path / "saved")
    for policy in (solution.maximizer, mg.load(tmp_path / "saved").maximizer):
        assert policy.predict(0)[0] == policy.sample(0, 1).item() == 0
    assert played(simulator.env, solution) == 1


def test_the_same_with_a_dict_for_a_state(hasty, brief_attacks):
    env = Lagging(sees=PLANE, seen=lambda time: circle(max(0, time - 1)), length=3, **OFFSET)
    solution = hasty(mg.Simulator(env, 0.5, 600), q=mg.NeuralQ(steps=8))
    policy = solution.maximizer
    assert policy.reads_state
    actions, probabilities = policy.atoms([1, 0])
    used = set(actions[probabilities > 0].ravel())
    assert policy.to_torch()(torch.ones(1, 2))[0].ravel().tolist() == [-1, 0, 1]
    assert {*policy.sample([1, 0], 999).ravel()} == {*policy.predict([[1, 0]] * 999)[0]} == used
    assert 0 <= played(env, solution) <= 3


class Leaving(Toy):
    """One agent dies at the first step, and a time limit ends the game at the third."""

    possible_agents = ("red", "blue", "cyan")

    def step(self, actions):
        self.time += 1
        dead = {agent: agent == self.dies for agent in self.agents}
        answer = self.each(0), self.each(0.0), dead, self.each(self.time == 3), self.each({})
        self.agents = [agent for agent in self.agents if not dead[agent] and self.time < 3]
        return answer


@pytest.mark.parametrize("form", [lambda env: env, parallel_to_aec])
@pytest.mark.parametrize(("dies", "flags"), [("red", (True, False)), ("blue", (False, True))])
def test_a_seat_ends_as_its_own_agent_does(form, dies, flags):
    simulator = mg.Simulator(form(Leaving(dies=dies)), maximizer=["blue", "cyan"])
    seat, outcome = mg.single_agent_env(simulator, "minimizer"), (False, False)
    seat.reset(seed=0)
    while not any(outcome):
        outcome = seat.step(0)[2:4]
    assert outcome == flags


class Ante(Toy):
    def rewards(self, actions):
        return {"red": -1.0 * (self.time == 0), "blue": self.prize * (self.time == 29)}


def test_rewards_may_sum_to_zero_only_after_training_has_cut_the_episode():
    report = mg.evaluate(mg.Simulator(Ante(length=30, prize=1.0), 0.8, 200), None, None)
    assert report.value[0] == pytest.approx(0.8**29)
    for length in (30, -1):  # the second never ends
        with pytest.raises(ValueError, match="not zero-sum"):
            played(Ante(length=length, prize=2.0), discount=0.1)


@pytest.mark.parametrize("mode", ["sync", "vector_entry_point"])
def test_no_time_limit_in_a_vector_environment(mode):
    env = gymnasium.make_vec("mfl_games/Quadratic-v0", 2, mode, max_episode_steps=-1)
    env.reset(seed=0)
    assert not any(env.step(env.action_space.sample())[3].any() for _ in range(101))


def test_play_in_which_nothing_happens_is_told():
    cut_off = mg.Simulator(OpenSpielCompatibilityV0(game_name="kuhn_poker"), steps=50)
    with pytest.warns(mg.CoverageWarning, match="never moved. Every reward was 0"):
        assert "never moved" in mg.exploit(cut_off, None, "minimizer").method
    with pytest.warns(mg.CoverageWarning, match="Every reward was 0"):
        mg.evaluate(mg.Simulator(Toy(gain=lambda time, action: 0.0), steps=50), None, None)


@pytest.mark.parametrize("score", [None, "maximizer", "minimizer"])
def test_a_last_reward_that_is_paid_twice_counts_once(score):
    def leftmost(observation, action_mask):
        return action_mask.argmax()

    env = OpenSpielCompatibilityV0(game_name="tic_tac_toe")
    table = mg.cross_play(mg.Simulator(env, steps=50, score=score), {"": (leftmost, leftmost)})
    assert table.value.item() == -1


def test_a_last_minibatch_of_one():
    simulator = mg.Simulator(Toy(gain=lambda time, action: float(action)), steps=12_850)
    stopped = mg.exploit(simulator, None, algorithm="ppo", callback=lambda share: share > 0.1)
    assert stopped.value == 2


@pytest.mark.parametrize("rounds", [1, 3])
def test_agents_that_come_back_for_another_round(rounds):
    assert played(MultiEpisodeEnv(parallel_to_aec(Toy(length=2)), rounds)) == 2 * rounds
