"""Control games in the plane, and a judge for them that shares nothing with the package.

The judge finds best responses by value iteration on a grid. It then plays them in the true game,
each looking one step ahead, since the grid's own chain blurs the dynamics.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from gymnasium import spaces
from pettingzoo import ParallelEnv

import mfl_games as mg

DISCOUNT, STEPS = 0.98, 400  # of an episode; the discount has then fallen to 3e-4
SIDE, DRAWS = 201, 4  # nodes along an axis, and draws of the opponent at each
MARGIN = 0.04  # that an evader plans with; without it, the grid's blur gets it caught


@dataclass
class Pendulum:
    attack: float = 0.5
    edges, options = np.array([np.pi, 8.0]), (13, 5)
    discount = DISCOUNT

    @property
    def limits(self):
        return 2.0, self.attack

    def step(self, s, x, y, margin=0.0):
        """The reward, the next state, and whether the game goes on. Actions have no last axis."""
        angle, speed = s[..., 0], s[..., 1]
        reward = angle**2 + 0.1 * speed**2 + 0.001 * x**2 + 0 * y
        speed = np.clip(speed + 0.05 * (15 * np.sin(angle) + 3 * (x + y)), -8, 8)
        angle = (angle + 0.05 * speed + np.pi) % (2 * np.pi) - np.pi
        return reward, np.stack([angle, speed], -1), np.ones_like(reward)

    def goes_on(self, s):
        return np.ones(len(s), bool)

    def game(self):
        return mg.make_game("pendulum")


class Chauffeur:
    """Isaacs' homicidal chauffeur, in the car's coordinates."""

    edges, options, limits = np.array([3.0, 3.0]), (7, 17), (1.0, np.pi)
    discount = DISCOUNT

    def goes_on(self, s):
        return (s**2).sum(1) >= 0.25

    def step(self, s, x, y, margin=0.0):
        a, b = s[..., 0], s[..., 1]
        a, b = a + 0.15 * (0.3 * np.sin(y) - b * x), b + 0.15 * (a * x - 1 + 0.3 * np.cos(y))
        return np.ones_like(a), np.stack([a, b], -1).clip(-3, 3), np.hypot(a, b) >= 0.5 + margin

    def game(self):
        return mg.ContinuousGame(
            lambda s, x, y: 1 + 0 * x[..., 0],
            lambda s, x, y: self.step(np.asarray(s), np.asarray(x)[:, 0], np.asarray(y)[:, 0])[1],
            mg.Box(-self.edges, self.edges),
            DISCOUNT,
            *(mg.Box(-limit, limit) for limit in self.limits),
            terminal=lambda s: (s**2).sum(-1) < 0.25,
        )


class MountainCar:
    """Gymnasium's continuous one in wind, four frames a step. The state is centred and scaled."""

    edges, options, limits = np.array([1.0, 1.0]), (9, 3), (1.0, 0.1)
    discount = 0.97

    def step(self, s, x, y, margin=0.0):
        place, speed = 0.9 * s[..., 0] - 0.3, 0.07 * s[..., 1]
        for _ in range(4):
            speed = np.clip(speed + 0.0015 * (x + y) - 0.0025 * np.cos(3 * place), -0.07, 0.07)
            place = np.clip(place + speed, -1.2, 0.6)
            speed = np.where(place > -1.2, speed, np.maximum(speed, 0))
        following = np.stack([(place + 0.3) / 0.9, speed / 0.07], -1)
        return 1 + 0.01 * x**2 + 0 * place, following, self.goes_on(following)

    def goes_on(self, s):
        return 0.9 * s[..., 0] - 0.3 < 0.45

    def game(self):
        return mg.ContinuousGame(
            lambda s, x, y: 1 + 0.01 * x[..., 0] ** 2,
            lambda s, x, y: self.step(np.asarray(s), np.asarray(x)[:, 0], np.asarray(y)[:, 0])[1],
            mg.Box(-self.edges, self.edges),
            self.discount,
            *(mg.Box(-limit, limit) for limit in self.limits),
            terminal=lambda s: ~self.goes_on(s),
        )


def shown(s):
    return np.stack([np.cos(s[..., 0]), np.sin(s[..., 0]), s[..., 1]], -1)


class PendulumBox(ParallelEnv):
    """The pendulum as an environment that shows (cos, sin, speed), for 200 steps an episode."""

    metadata = {"name": "pendulum"}  # noqa: RUF012
    possible_agents = ("controller", "adversary")

    def observation_space(self, agent):
        return spaces.Box(-8, 8, (3,))

    def action_space(self, agent):
        limit = Pendulum().limits[self.possible_agents.index(agent)]
        return spaces.Box(-limit, limit, (1,))

    def reset(self, seed=None, options=None):
        self.s = Pendulum.edges * np.random.default_rng(seed).uniform(-1, 1, 2)
        self.agents, self.steps = list(self.possible_agents), 0
        return dict.fromkeys(self.agents, shown(self.s).astype(np.float32)), {}

    def step(self, actions):
        agents, self.steps = self.possible_agents, self.steps + 1
        reward, self.s, _ = Pendulum().step(self.s, *(float(actions[a][0]) for a in agents))
        self.agents = list(agents) if self.steps < 200 else []
        seen = dict.fromkeys(agents, shown(self.s).astype(np.float32))
        rewards = dict(zip(agents, (-reward, reward), strict=True))
        return (
            seen,
            rewards,
            dict.fromkeys(agents, False),
            dict.fromkeys(agents, not self.agents),
            {},
        )


class Judge:
    """A policy is a function from states ``[n, 2]`` to actions ``[n]``."""

    def __init__(self, rules, side=SIDE):
        self.rules, self.side = rules, side
        lines = [np.linspace(-edge, edge, side) for edge in rules.edges]
        self.nodes = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, 2)
        pairs = zip(rules.limits, rules.options, strict=True)
        self.actions = [np.linspace(-limit, limit, count) for limit, count in pairs]

    def starts(self, count, seed):
        s = self.rules.edges * np.random.default_rng(seed).uniform(-1, 1, (2 * count, 2))
        return s[self.rules.goes_on(s)][:count]

    def _interpolation(self, s, weights=1.0):
        place = (s.reshape(-1, 2) / self.rules.edges + 1) / 2 * (self.side - 1)
        cell = place.astype(int).clip(0, self.side - 2)
        (u, v), first = (place - cell).T, cell @ [self.side, 1]
        shares = np.stack([(1 - u) * (1 - v), (1 - u) * v, u * (1 - v), u * v], 1)
        columns = first[:, None] + [0, 1, self.side, self.side + 1]
        entries = (shares * np.reshape(weights, (-1, 1))).ravel(), columns.ravel()
        rows = 4 * np.arange(len(place) + 1)
        return scipy.sparse.csr_array((*entries, rows), (len(place), self.side**2))

    def _backup(self, s, x, y, margin=0.0):
        """Q ``[n, k, m]`` as a function of the nodes' values."""
        rewards, following, going = self.rules.step(
            s[:, None, None], x[..., None], y[..., None, :], margin
        )
        ahead = self._interpolation(following, self.rules.discount * going)
        return lambda values: rewards + (ahead @ values).reshape(rewards.shape)

    def _iterated(self, backup, choose):
        values = np.zeros(len(self.nodes))
        for _ in range(STEPS):
            values = choose(backup(values))
        return values

    def value(self):
        """The game's value as a function of states. These games need next to no mixing."""
        backup = self._backup(self.nodes, *self.actions)
        values = self._iterated(backup, lambda q: q.max(2).min(1))
        return lambda s: self._interpolation(s) @ values

    def response(self, seat, opponent):
        def gains(s):
            drawn = np.stack([opponent(s) for _ in range(DRAWS)], 1)
            backup = self._backup(
                s, *((drawn, self.actions[1]) if seat else (self.actions[0], drawn)), seat * MARGIN
            )
            return lambda values: (2 * seat - 1) * backup(values).mean(2 - seat)

        values = self._iterated(gains(self.nodes), lambda q: (2 * seat - 1) * q.max(1))
        return lambda s: self.actions[seat][gains(s)(values).argmax(1)]

    def played(self, minimizer, maximizer, s):
        total, alive = np.zeros(len(s)), np.ones(len(s))
        for step in range(STEPS):
            rewards, s, going = self.rules.step(s, minimizer(s), maximizer(s))
            total, alive = total + self.rules.discount**step * alive * rewards, alive * going
        return total

    def exploitability(self, minimizer, maximizer, s):
        """Where a response does worse than the policy that it replaces, that policy stands."""
        together = self.played(minimizer, maximizer, s).mean()
        upper = self.played(minimizer, self.response(1, minimizer), s).mean()
        lower = self.played(self.response(0, maximizer), maximizer, s).mean()
        return max(upper, together) - min(lower, together)

    def uniform(self, seat, rng):
        return lambda s: self.rules.limits[seat] * rng.uniform(-1, 1, len(s))

    def tabulated(self, policy):
        """What the policy does at the nearest node."""
        actions = policy(self.nodes).reshape(self.side, self.side)

        def nearest(s):
            place = ((s / self.rules.edges + 1) / 2 * (self.side - 1)).round().astype(int)
            return actions[place[:, 0], place[:, 1]]

        return nearest
