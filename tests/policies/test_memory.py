"""Code with a memory is reset for each episode, and told where a memory cannot count."""

import functools
import itertools
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mfl_games as mg
from mfl_games._policies.memory import follows_its_last_action
from tests.toys import Toy, played

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PAID_ITS_ACTION = mg.Game.from_tables([[0, 1]], discount=0.5)


class Alternating:
    def __init__(self):
        self.calls = 0

    def reset(self):
        self.calls = 0

    def act(self, observation):
        self.calls += 1
        return self.calls % 2

    __call__ = act


def value(problem, policy):
    return mg.cross_play(problem, {"": (None, policy)}).value.item()


@pytest.mark.parametrize("form", [lambda a: a, lambda a: a.act, lambda a: functools.partial(a.act)])
def test_what_a_reset_changes_is_refused_in_a_game_and_reset_in_play(form):
    with pytest.raises(ValueError, match=r"memory \(its reset.*mg.Simulator"):
        value(PAID_ITS_ACTION, form(Alternating()))
    simulator = mg.Simulator(mg.parallel_env(PAID_ITS_ACTION, max_cycles=3), 0.5, 50, horizon=3)
    assert value(simulator, form(Alternating())) == 1.25


def test_a_reset_that_changes_nothing_is_quiet_unless_that_cannot_be_told():
    class Coin:
        def __init__(self):
            self.rng = np.random.default_rng(0)

        def reset(self):
            pass

        def __call__(self, state):
            return self.rng.integers(2)

    coin = Coin()
    assert value(PAID_ITS_ACTION, coin) == pytest.approx(1, abs=0.1)
    coin.lock = threading.Lock()
    with pytest.warns(UserWarning, match="has a reset method"):
        value(PAID_ITS_ACTION, coin)


def test_a_cycle_in_a_closure_is_told():
    moves = itertools.cycle([0, 0, 1, 1, 1, 1, 1, 0])
    with pytest.warns(UserWarning, match="follows from its last action"):
        value(PAID_ITS_ACTION, lambda state: next(moves))


@given(st.integers(0, 999), st.integers(1, 200), st.sampled_from([0.002, 0.5]))
def test_independent_actions_show_no_pattern(seed, states, chance):
    rng = np.random.default_rng(seed)
    visited = rng.integers(states, size=2000)
    actions = np.column_stack([rng.random(2000) < chance, rng.standard_cauchy(2000) + visited])
    assert not follows_its_last_action(visited, actions)
    assert follows_its_last_action(visited, actions.cumsum(0))


def test_one_memory_in_two_seats_is_told():
    env = Toy(length=3, gain=lambda time, action: float(action))
    simulator, shared = mg.Simulator(env, steps=50), Alternating()
    with pytest.warns(UserWarning, match="both 'red' and 'blue'.*its own"):
        mg.cross_play(simulator, {"": (shared, shared.act)})
    assert mg.cross_play(simulator, {"": (Alternating(), shared)}).value.item() == 2


def test_an_environment_that_offers_a_move_is_not_reset_as_a_policy():
    class Helpful(Toy):
        def reset(self, seed=None, options=None):
            assert seed is not None
            return super().reset(seed)

        def hint(self, observation):
            return 2

    env = Helpful(gain=lambda time, action: float(action))
    assert played(env, env.hint) == 2


def test_an_attribute_called_func_hides_no_reset():
    policy = Alternating()
    policy.func = abs
    simulator = mg.Simulator(mg.parallel_env(PAID_ITS_ACTION, max_cycles=3), 0.5, 50, horizon=3)
    assert value(simulator, policy) == 1.25
