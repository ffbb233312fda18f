"""Nothing is stepped in turn, or at once, with something whose state it shares."""

import contextlib
import random
import sys

import joblib
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.utils import EzPickle
from hypothesis import given
from hypothesis import strategies as st
from pettingzoo import ParallelEnv

import mfl_games as mg
from mfl_games._control.data.env_copies import EnvCopies
from mfl_games._randomness import make_generator
from tests.toys import Toy

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
IN_MODULE = {}
DRAWS = {
    "none": lambda env: 0.0,
    "own": lambda env: env.rng.random(),
    "NumPy's": lambda env: np.random.random(),
    "Python's": lambda env: random.random(),
    "torch's": lambda env: torch.rand(1).item(),
}


def ring(size=2, home="instance", noise="none", vectors=False):
    """Round a ring, whose last state pays 1. ``home`` says where the state is kept."""
    in_closure = {}

    class Ring(ParallelEnv):
        metadata = {"name": "ring"}  # noqa: RUF012
        possible_agents = ("red", "blue")
        in_class = {}  # noqa: RUF012

        def observation_space(self, agent):
            return spaces.Box(0, size, (1,)) if vectors else spaces.Discrete(size)

        def action_space(self, agent):
            return spaces.Discrete(2)

        @property
        def kept(self):
            shared = {"closure": in_closure, "class": self.in_class, "module": IN_MODULE}
            return shared.get(home, vars(self))

        def each(self, value):
            return dict.fromkeys(self.possible_agents, value)

        def seen(self):
            return self.each(np.float32([self.kept["at"]]) if vectors else self.kept["at"])

        def reset(self, seed=None, options=None):
            self.agents, self.rng = list(self.possible_agents), np.random.default_rng(seed)
            self.kept["at"], self.time = 0, 0
            return self.seen(), self.each({})

        def step(self, actions):
            gain = (self.kept["at"] == size - 1) + DRAWS[noise](self)
            self.kept["at"], self.time = (self.kept["at"] + 1) % size, self.time + 1
            over = self.each(self.time == 11)
            return self.seen(), {"red": -gain, "blue": gain}, self.each(False), over, self.each({})

    return Ring()


@contextlib.contextmanager
def restless_threads():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with joblib.parallel_config(backend="threading"):
            yield
    finally:
        sys.setswitchinterval(interval)


@pytest.mark.parametrize("home", ["instance", "closure"])
def test_threads_do_not_step_one_environment_at_once(home):
    simulator = mg.Simulator(ring(home=home), 0.5, 2000)
    with restless_threads():
        assert mg.solve(simulator, n_jobs=2).value == pytest.approx([2 / 3, 4 / 3], abs=1e-3)
        with pytest.warns(UserWarning, match="threads.*n_jobs is ignored"):
            mg.evaluate(mg.Simulator(simulator.env, 0.1, 50), None, None, n_jobs=2)


def gathered(env):
    priors, generator = (mg.Discrete(2), mg.Discrete(2)), make_generator(0)
    copies = EnvCopies(mg.Simulator(env, 0.5), False, priors, generator)
    return len(copies), copies.gather(None, 200, generator)


@given(
    st.integers(2, 5),
    st.sampled_from(["instance", "closure", "class", "module"]),
    st.sampled_from(list(DRAWS)),
)
def test_copies_are_used_only_if_independent_and_one_seed_gives_one_log(size, home, noise):
    before = np.random.get_state()[1].tolist()
    count, rows = gathered(ring(size, home, noise, vectors=True))
    assert np.random.get_state()[1].tolist() == before
    assert (count > 1) == (home == "instance")
    assert torch.equal(rows.following, (rows.states + 1) % size)
    np.random.random(), random.random(), torch.rand(1)
    assert torch.equal(gathered(ring(size, home, noise, vectors=True))[1].rewards, rows.rewards)


def test_a_seat_says_that_it_shares_its_state():
    with pytest.warns(UserWarning, match="share their state.*keeps its own"):
        mg.single_agent_env(mg.Simulator(ring(home="class")))
    mg.single_agent_env(mg.Simulator(ring()))


def test_one_seed_gives_one_solve_with_a_global_generator():
    simulator, values = mg.Simulator(ring(noise="NumPy's"), 0.5, 400), []
    for seed in (0, 0, 1):
        np.random.random()
        values.append(mg.solve(simulator, seed=seed, tol=9).value[0])
    assert values[0] == values[1] != values[2]


def test_a_potential_that_is_made_in_inference_mode():
    def solved():
        return mg.solve(mg.Game.one_shot(lambda x, y: (x * y)[..., 0].tanh(), prior, prior)).value

    with torch.inference_mode():
        prior = mg.Potential(lambda a: (a**4).sum(-1), 1)
    inside = solved()
    prior = mg.Potential(lambda a: (a**4).sum(-1), 1)
    assert inside == solved()


class Prized(Toy):
    """The prize comes later than a trial of copies plays."""

    def __init__(self):
        super().__init__(length=1100)
        self.prize = 1.0
        self.gain = lambda time, action: self.prize * (self.time == self.length - 1)


class Rebuilt(Toy, EzPickle):
    def __init__(self):
        Toy.__init__(self, length=1100, prize=1.0)
        EzPickle.__init__(self)

    def rewards(self, actions):
        gain = self.prize * (self.time == self.length - 1)
        return {"red": -gain, "blue": gain}


def earned(env):
    env.reset(seed=0)
    return sum(env.step(0)[1] for _ in range(1100))


def test_a_copy_does_not_read_its_original_through_a_closure():
    assert earned(mg.single_agent_env(mg.Simulator(Prized()), "maximizer")) == 1


def test_a_setting_that_a_copy_loses_is_noticed_without_its_reward():
    env = Rebuilt()
    assert earned(mg.single_agent_env(mg.Simulator(env), "maximizer")) == 1
    env.prize = 5.0
    with pytest.warns(UserWarning, match="another prize"):
        assert earned(mg.single_agent_env(mg.Simulator(env), "maximizer")) == 5
