"""Linear-quadratic games and their exact answers. The mathematics shares nothing with the package.

``s' = As + Bx + Dy`` and ``r = |s|^2 + 0.3 |x|^2 - c |y|^2``, from starts in ``[-1, 1]^n``.
"""

import dataclasses

import numpy as np
import scipy.linalg
import torch

import mfl_games as mg

DISCOUNT, EFFORT = 0.95, 0.3
STEPS = 250  # of an episode; the discount has then fallen to 3e-6
BEND = 0.4  # below 1, so that the change of coordinates can be undone


def solve_riccati(a, inputs, state_cost, input_cost, maximized=0):
    """P and the gains K. None if the last ``maximized`` inputs can gain without bound."""
    p = np.zeros_like(a)
    for _ in range(5000):
        h = input_cost + DISCOUNT * inputs.T @ p @ inputs
        if maximized and np.linalg.eigvalsh(h[-maximized:, -maximized:]).max() >= 0:
            return None
        k = -np.linalg.solve(h, DISCOUNT * inputs.T @ p @ a)
        last, p = p, state_cost + DISCOUNT * a.T @ p @ (a + inputs @ k)
        p = (p + p.T) / 2
        if abs(p - last).max() < 1e-11 * abs(p).max():
            break
    return p, k


@dataclasses.dataclass
class Riccati:
    """A is a rotation times 1.02, and c twice the least at which the game has a value.

    With ``bent``, the players see each odd coordinate shifted by a sine of the even one before
    it, and the reverse. ``units`` multiplies the axes of the state, and ``stake`` the reward.
    """

    dim: int
    actions: int
    seed: int = 0
    bent: bool = False
    units: float | np.ndarray = 1.0
    stake: float = 1.0
    room: float = 1.5  # the action boxes, over the largest action of the answer

    def __post_init__(self):
        rng, m = np.random.default_rng([self.seed, self.dim]), self.actions
        skew = rng.normal(size=(self.dim, self.dim))
        self.a = 1.02 * scipy.linalg.expm(0.3 * (skew - skew.T) / self.dim**0.5)
        self.b, self.d = 0.4 * rng.normal(size=(2, self.dim, m)) / m**0.5
        self.c = 2 * next(c for c in 1.2 ** np.arange(90) if self._equilibrium(c))
        self.p, gains = self._equilibrium(self.c)
        self.gains = gains[:m], gains[m:]
        starts = self.straight(self.units * rng.uniform(-1, 1, (1000, self.dim)))
        self.reach = [self.room * abs(starts @ k.T).max() for k in self.gains]

    def _equilibrium(self, c):
        costs = np.diag([EFFORT] * self.actions + [-c] * self.actions)
        inputs = np.hstack([self.b, self.d])
        return solve_riccati(self.a, inputs, np.eye(self.dim), costs, self.actions)

    def _sheared(self, s, parity, sign):
        library = torch if isinstance(s, torch.Tensor) else np
        moved = library.asarray(np.arange(self.dim) % 2 == parity)
        return s + sign * BEND * moved * library.sin(2 * library.roll(s, 1, -1))

    def straight(self, s):
        s = s / (s.new_tensor(self.units) if isinstance(s, torch.Tensor) else self.units)
        return self._sheared(self._sheared(s, 1, 1), 0, 1) if self.bent else s

    def shown(self, z):
        z = self._sheared(self._sheared(z, 0, -1), 1, -1) if self.bent else z
        return z * (z.new_tensor(self.units) if isinstance(z, torch.Tensor) else self.units)

    def reward(self, s, x, y):
        squares = [(part**2).sum(-1) for part in (self.straight(s), x, y)]
        return self.stake * (squares[0] + EFFORT * squares[1] - self.c * squares[2])

    def dynamics(self, s, x, y):
        convert = s.new_tensor if isinstance(s, torch.Tensor) else np.asarray
        a, b, d = (convert(matrix.T) for matrix in (self.a, self.b, self.d))
        return self.shown(self.straight(s) @ a + x @ b + y @ d)

    def game(self):
        edge = self.units * np.ones(self.dim)
        boxes = [mg.Box([-reach] * self.actions, reach) for reach in self.reach]
        return mg.ContinuousGame(self.reward, self.dynamics, mg.Box(-edge, edge), DISCOUNT, *boxes)

    def finite(self, start, moves):
        """The game of so many moves from one state at discount 1, and its value."""
        inputs, p = np.hstack([self.b, self.d]), np.zeros_like(self.a)
        costs = np.diag([EFFORT] * self.actions + [-self.c] * self.actions)
        for _ in range(moves):
            k = -np.linalg.solve(costs + inputs.T @ p @ inputs, inputs.T @ p @ self.a)
            p = np.eye(self.dim) + self.a.T @ p @ (self.a + inputs @ k)
        game = dataclasses.replace(self.game(), states=mg.Box(start, start))
        return game.with_horizon(moves, 1), self.value(start, p)

    def value(self, s, p=None):
        z = self.straight(s)
        return self.stake * ((z @ (self.p if p is None else p)) * z).sum(-1)

    def linear(self, gain):
        return lambda s: self.straight(s) @ gain.T

    def response(self, seat, gain):
        """P and the gain of the seat's best response to a linear policy."""
        inputs, costs, unit = (self.b, self.d), (EFFORT, -self.c), np.eye(self.actions)
        state_cost = np.eye(self.dim) + costs[1 - seat] * gain.T @ gain
        a = self.a + inputs[1 - seat] @ gain
        return solve_riccati(a, inputs[seat], state_cost, costs[seat] * unit, seat * self.actions)

    def played(self, minimizer, maximizer, s):
        total = 0.0
        for step in range(STEPS):
            x, y = (np.asarray(policy(s), float) for policy in (minimizer, maximizer))
            total, s = total + DISCOUNT**step * self.reward(s, x, y), self.dynamics(s, x, y)
        return total

    def loss(self, minimizer, maximizer, s):
        """What two policies lose to the exact equilibrium: a lower bound on exploitability."""
        x, y = map(self.linear, self.gains)
        return (self.played(minimizer, y, s) - self.played(x, maximizer, s)).mean()
