"""Fictitious self-play with Stable-Baselines3's PPO, judged by ``evaluate`` beside a solution.

Each seat learns in turn against the pool of all of the other's past selves. As in fictitious play,
it is the pools that approach an equilibrium, while the latest policies may keep circling it.

By default the actions are cells of a grid. PPO's Gaussian has one mode, and its entropy bonus
drives it out of the box, so that it stays more exploitable than uniform play.
"""

import argparse
import itertools

import numpy as np
from gymnasium.spaces import Discrete
from gymnasium.wrappers import TransformAction
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

import mfl_games as mg

COPIES = 8  # of the environment
SAMPLES = 512  # actions in each state, which stand for one past self
POOLED = 1024  # and for a pool of them


class Learner:
    """PPO in one seat, on ``side`` points an axis; with 0, on the continuous actions."""

    def __init__(self, game, seat, side, **settings):
        self.game, self.seat, self.nodes = game, seat, None
        if side:
            box = mg.single_agent_env(game, seat).action_space
            centres = np.linspace(box.low, box.high, 2 * side + 1)[1::2]
            self.nodes = np.array(list(itertools.product(*centres.T)))
        self.model = PPO("MlpPolicy", make_vec_env(self.env, COPIES), **settings)
        self.selves = [self.frozen()]

    def env(self):
        env = mg.single_agent_env(self.game, self.seat)
        if self.nodes is None:
            return env
        return TransformAction(env, self.nodes.__getitem__, Discrete(len(self.nodes)))

    def frozen(self):
        """Its actions ``[states, SAMPLES, d]``, which are quicker to draw from than the model."""
        drawn = np.array([self.model.predict([s] * SAMPLES)[0] for s in range(self.game.states)])
        return drawn if self.nodes is None else self.nodes[drawn]

    def learn(self, opponent, steps):
        self.model.env.env_method("set_opponent", opponent)
        self.model.learn(steps, reset_num_timesteps=False)
        self.selves.append(self.frozen())


def pool(selves, rng):
    """A mixture in each state. The k-th self has weight k, so that the clumsy first ones fade."""
    weights = np.arange(1.0, len(selves) + 1).repeat(SAMPLES)
    picks = rng.choice(len(weights), POOLED, p=weights / weights.sum())
    return mg.ParticlePolicy(np.concatenate(selves, 1)[:, picks])


def self_play(game, seed=0, learning_rate=3e-3, ent_coef=0.1, turn=512, side=5):
    """After each round, yield the steps so far, both pools and both latest policies.

    ``turn`` is the steps that one seat learns for while the other is frozen.
    """
    settings = {"learning_rate": learning_rate, "ent_coef": ent_coef, "gamma": game.discount}
    settings |= {"n_steps": turn // COPIES, "batch_size": turn // 4, "seed": seed}
    learners = [Learner(game, seat, side, **settings) for seat in ("minimizer", "maximizer")]
    rng = np.random.default_rng(seed)
    for rounds in itertools.count(1):
        for learner, other in (learners, learners[::-1]):
            learner.learn(pool(other.selves, rng), turn)
        pools = [pool(learner.selves, rng) for learner in learners]
        yield 2 * turn * rounds, pools, [pool(learner.selves[-1:], rng) for learner in learners]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100_000)
    game, budget = mg.make_game("pursuit"), parser.parse_args().steps
    _, pools, latest = next(result for result in self_play(game) if result[0] >= budget)
    solution = mg.solve(mg.Simulator(mg.parallel_env(game), game.discount, budget))
    entries = {"self-play": pools, "its latest": latest, "mfl-games": (solution, solution)}
    for name, pair in entries.items():
        print(f"{name}: exploitability {mg.evaluate(game, *pair).exploitability[0]:.3f}")
    table = mg.cross_play(game, entries)
    print("Cross-play from the start, minimizers in rows:", table.value[..., 0], sep="\n")
