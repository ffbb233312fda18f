"""``solve`` and ``evaluate`` play one game, with a horizon and without."""

import numpy as np
import pytest
from gymnasium import spaces

import mfl_games as mg
from tests.toys import Toy


class Truncated(Toy):
    def step(self, actions):
        seen, rewards, over, never, info = super().step(actions)
        return seen, rewards, never, over, info


class Drifting(Truncated):
    """The state falls from 1 by a tenth a step, and is the reward."""

    def __init__(self, **changes):
        sees, gain = spaces.Box(0, 2, (1,)), lambda time, action: 0.9**time
        super().__init__(sees=sees, seen=lambda time: np.float32([0.9**time]), gain=gain, **changes)


def test_a_time_limit_cuts_an_episode_and_not_the_game():
    simulator = mg.Simulator(Truncated(length=3), 0.8, 400)
    solution = mg.solve(simulator, tol=0.1)
    assert solution.value[0] == pytest.approx(5, abs=0.01)
    assert mg.evaluate(simulator, solution, solution).value[0] == pytest.approx(5)


def test_play_goes_on_from_the_observation_at_the_limit():
    """Only the first step pays nothing, so a mean reward would make the rest too small."""
    rules = {"seen": lambda time: min(time, 1), "gain": lambda time, action: min(time, 1)}
    env = Truncated(length=30, sees=spaces.Discrete(2), **rules)
    table = mg.cross_play(mg.Simulator(env, 0.99, 50), {"": (None, None)})
    assert table.value.item() == pytest.approx(99, rel=1e-3)


def test_an_attacker_values_what_lies_past_the_limit():
    """Action 0 pays 1 once. The others pay 0.5 at each later step."""

    class Investing(Truncated):
        def rewards(self, actions):
            self.choice = self.choice if self.time else 1 + min(1, actions["blue"])
            gain = (self.choice == 2) / 2 if self.time else 1.0 * (self.choice == 1)
            return {"red": -gain, "blue": gain}

    env = Investing(length=2, sees=spaces.Discrete(3), seen=lambda time: time and env.choice)
    found = mg.exploit(mg.Simulator(env, 0.9, 3000), None, "maximizer")
    assert found.value == pytest.approx(4.5)


@pytest.mark.parametrize("discount", [1, 0.8])
@pytest.mark.parametrize("length", [3, 10])
def test_a_horizon_ends_the_game(discount, length):
    simulator = mg.Simulator(Truncated(length=length), discount, 2000, horizon=3)
    solution, exact = mg.solve(simulator, tol=0.1), np.cumsum(discount ** np.arange(3))[::-1]
    assert solution.value[:3] == pytest.approx(exact, abs=0.01)
    assert mg.evaluate(simulator, solution, solution).value[0] == pytest.approx(exact[0])


def test_a_policy_is_shown_the_clock():
    env = Truncated(length=9, gain=lambda time, action: 1.0 * (action == time))
    simulator = mg.Simulator(env, 1, 2000, horizon=3)
    solution = mg.solve(simulator, tol=0.1)
    assert mg.evaluate(simulator, solution, solution).value[0] == pytest.approx(3, abs=0.1)


def test_a_horizon_past_the_time_limit_is_refused():
    with pytest.raises(ValueError, match="truncates an episode after 3 cycles"):
        mg.solve(mg.Simulator(Truncated(length=3), 1, 400, horizon=4))


@pytest.mark.slow
@pytest.mark.accuracy
def test_a_vector_state_gains_the_clock(hasty, brief_attacks):
    simulator = mg.Simulator(Drifting(length=9), 1, 4000, horizon=3)
    solution = hasty(simulator, q=mg.NeuralQ(steps=400))
    states = [[0.9**time, time] for time in range(3)]
    assert solution.value_at(states) == pytest.approx([2.71, 1.71, 0.81], abs=0.03)
    assert mg.cross_play(simulator, {"": solution}).value.item() == pytest.approx(2.71)
