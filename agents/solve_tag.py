"""Solve MPE2's tag, and judge the result by trained attackers.

Needs the extra ``examples``. With the default steps it takes about an hour.
"""

import argparse

import numpy as np
from mpe2 import simple_tag_v4

import mfl_games as mg


def tag(steps):
    env = simple_tag_v4.parallel_env(num_adversaries=1, num_obstacles=0, continuous_actions=True)
    return mg.Simulator(env, 0.9, steps, maximizer="agent_0", score="maximizer")


def paths(solution, seed):
    """Where the chaser and the evader go, in a plain PettingZoo loop."""
    env, policies = tag(50).env, {"adversary_0": solution.minimizer, "agent_0": solution.maximizer}
    seen = [env.reset(seed=seed)[0]]
    while env.agents:  # the policies read env.state(), which is more than the evader observes
        seen.append(env.step({a: p.predict(env.state())[0] for a, p in policies.items()})[0])
    return np.array([[observations[agent][2:4] for observations in seen] for agent in policies])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300_000, help="steps of the solve")
    parser.add_argument("--attack", type=int, default=150_000, help="steps of each attacker")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    solution = mg.solve(tag(arguments.steps), seed=arguments.seed)
    print(solution, flush=True)
    chaser, evader = paths(solution, arguments.seed)
    print(f"In one episode the chaser comes within {np.hypot(*(chaser - evader).T).min():.2f}.")
    print(mg.evaluate(tag(arguments.attack), solution, solution, arguments.seed))
