"""The game of patrol_game.py as a hand-written PettingZoo environment, solved as a black box.

mfl-games solve envs/patrol_env.py:PatrolEnv --discount 0.9 --maximizer smuggler
"""

import argparse
import math

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

import mfl_games as mg

SIGHT = (0.1, 0.15, 0.25)


class PatrolEnv(ParallelEnv):
    """Five nights an episode. Rewards are those of the night's luck, so they are noisy."""

    metadata = {"name": "patrol_v0"}  # noqa: RUF012

    def __init__(self):
        self.possible_agents = ["smuggler", "guard"]
        self.observation_spaces = {agent: spaces.Discrete(3) for agent in self.possible_agents}
        self.action_spaces = {agent: spaces.Box(0, 1, (1,)) for agent in self.possible_agents}
        self.rng = None

    def observation_space(self, agent):
        return self.observation_spaces[agent]

    def action_space(self, agent):
        return self.action_spaces[agent]

    def each(self, value):
        return dict.fromkeys(self.possible_agents, value)

    def reset(self, seed=None, options=None):
        if seed is not None or self.rng is None:
            self.rng = np.random.default_rng(seed)
        self.agents, self.alert, self.night = list(self.possible_agents), 0, 0
        return self.each(np.int64(self.alert)), {agent: {} for agent in self.agents}

    def step(self, actions):
        guard, smuggler = float(actions["guard"][0]), float(actions["smuggler"][0])
        caught = self.rng.random() < math.exp(-(((guard - smuggler) / SIGHT[self.alert]) ** 2) / 2)
        gain = -1.0 if caught else 0.5 + smuggler
        self.alert = min(self.alert + 1, 2) if caught else max(self.alert - 1, 0)
        self.night += 1
        infos = {agent: {} for agent in self.agents}
        # The time limit is a truncation, not a termination: the border is still there tomorrow.
        truncated = self.night == 5
        if truncated:
            self.agents = []
        rewards = {"smuggler": gain, "guard": -gain}
        return (
            self.each(np.int64(self.alert)),
            rewards,
            self.each(False),
            self.each(truncated),
            infos,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200_000)
    simulator = mg.Simulator(
        PatrolEnv(), discount=0.9, steps=parser.parse_args().steps, maximizer="smuggler"
    )
    solution = mg.solve(simulator, temperature=0.1, tol=0.5)
    print(solution)
    print("Held-out error of Q:", solution.regression_error)
