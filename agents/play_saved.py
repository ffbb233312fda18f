"""A PettingZoo loop with policies from a saved solution."""

import tempfile
from pathlib import Path

import numpy as np
import pettingzoo

import mfl_games as mg

game = mg.make_game("penalty")
with tempfile.TemporaryDirectory() as folder:
    mg.solve(game).save(Path(folder, "penalty.safetensors"))
    solution = mg.load(Path(folder, "penalty.safetensors"))  # this needs no game

policies = {"minimizer_0": solution.minimizer, "maximizer_0": solution.maximizer}
env = pettingzoo.make("parallel", "mfl_games/Penalty-v0")
returns = []
for episode in range(2000):
    observations, _ = env.reset(seed=episode)
    total, weight = 0.0, 1.0
    while env.agents:
        actions = {agent: policies[agent].predict(observations[agent])[0] for agent in env.agents}
        observations, rewards, terminations, truncations, infos = env.step(actions)
        total += weight * rewards["maximizer_0"]
        weight *= game.discount
    returns.append(total)

error = np.std(returns) / np.sqrt(len(returns))
print(f"The kicker earns {np.mean(returns):.3f} +/- {error:.3f}; predicted {solution.value[0]:.3f}")
