"""MuJoCo's InvertedPendulum with an adversary that pushes the pole. Needs ``gymnasium[mujoco]``."""

import gymnasium
import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

DISCOUNT, STEPS = 0.99, 1000  # the steps of an episode in which the pole never falls
FORCE = 3.0  # newtons along each of x and z, at most
HALF_PERIODS = 1, 3, 10, 30, STEPS  # of square waves, in steps; the last is a constant push


class PushedPole(ParallelEnv):
    """The controller is paid 1 for each step that the pole stays up."""

    metadata = {"name": "pushed_pole"}  # noqa: RUF012
    possible_agents = ("adversary", "controller")

    def __init__(self):
        self.env = gymnasium.make("InvertedPendulum-v5")

    def observation_space(self, agent):
        return self.env.observation_space

    def action_space(self, agent):
        return self.env.action_space if agent == "controller" else spaces.Box(-1, 1, (2,))

    def reset(self, seed=None, options=None):
        self.agents = list(self.possible_agents)
        return dict.fromkeys(self.agents, self.env.reset(seed=seed)[0]), {}

    def step(self, actions):
        self.env.unwrapped.data.body("pole").xfrc_applied[[0, 2]] = FORCE * actions["adversary"]
        seen, reward, fell, late, _ = self.env.step(actions["controller"])
        agents, self.agents = self.agents, [] if fell or late else self.agents
        seen, fell, late = (dict.fromkeys(agents, part) for part in (seen, fell, late))
        return seen, {"adversary": -reward, "controller": reward}, fell, late, {}


def lasts(controller, adversary, seed):
    """The steps of one episode. Both take a state, and the adversary the step's number too."""
    env = PushedPole()
    state = env.reset(seed)[0]["controller"]
    for step in range(STEPS):
        actions = {"controller": controller(state), "adversary": adversary(state, step)}
        seen, _, fell, _, _ = env.step(actions)
        state = seen["controller"]
        if fell["controller"]:
            return step
    return STEPS


def shortest(controller, adversary, seed):
    """Of episodes against ``adversary``, which takes a state, and against square waves."""
    waves = [
        lambda state, step, half=half, side=side: np.array([side * (-1) ** (step // half), -1.0])
        for half in HALF_PERIODS
        for side in (-1, 1)
    ]
    pushes = [lambda state, step: adversary(state)] * 3 + waves
    return min(lasts(controller, push, seed + number) for number, push in enumerate(pushes))
