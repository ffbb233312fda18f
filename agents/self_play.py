"""Stable-Baselines3 self-play, judged by ``evaluate`` beside the solved policies."""

import argparse
import time

from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

import mfl_games as mg

ROUND = 2048  # steps that one seat learns for while the other is frozen


def self_play(game, seed=0, learning_rate=3e-4, ent_coef=0.03):
    """Yield the two models, and the seconds spent training, after each round."""
    models = []
    for seat in ("minimizer", "maximizer"):
        env = make_vec_env(lambda seat=seat: mg.single_agent_env(game, seat), n_envs=4)
        settings = {"learning_rate": learning_rate, "ent_coef": ent_coef, "batch_size": 256}
        models.append(
            PPO("MlpPolicy", env, gamma=game.discount, n_steps=ROUND // 4, seed=seed, **settings)
        )
    seconds = 0.0
    while True:
        began = time.perf_counter()
        for learner, other in (models, models[::-1]):
            # Samples are a frozen copy of the other model, and are quicker to draw from.
            frozen = mg.ParticlePolicy([other.predict([s] * 512)[0] for s in range(game.states)])
            learner.env.env_method("set_opponent", frozen)
            learner.learn(ROUND, reset_num_timesteps=False)
        seconds += time.perf_counter() - began
        yield models, seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=20)
    game, rounds = mg.make_game("pursuit"), parser.parse_args().rounds
    training = self_play(game)
    for _ in range(rounds):
        models, seconds = next(training)
    solution = mg.solve(game, temperature=0)
    for name, pair, spent in (
        ("self-play", models, seconds),
        ("mfl-games", (solution.minimizer, solution.maximizer), solution.history[-1].seconds),
    ):
        report = mg.evaluate(game, *pair)
        print(f"{name}: exploitability {report.exploitability[0]:.3f} after {spent:.1f} s")
    table = mg.cross_play(game, {"self-play": models, "mfl-games": solution})
    print("Cross-play from the start, minimizers in rows:", table.value[..., 0], sep="\n")
