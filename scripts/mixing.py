"""Games with continuous states that must mix, and a judge that shares nothing with the package.

In each, two bodies move by themselves in ``[-1, 1]^d``. The state is the minimizer's place, then
the maximizer's. The judge fits a best response's value on a lattice, and then plays it in the true
game, looking one step ahead over a fine lattice of actions. Where that first lattice is too coarse,
a look-ahead on the solution's own values finds more.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

import mfl_games as mg

ENDED = 1e-3  # the discount at which an episode is left


@dataclass(frozen=True)
class Bodies:
    """The maximizer pays for being near after each step, or with ``moves`` is paid for being far
    after the last."""

    speeds: tuple[float, float]
    radius: float
    dim: int = 2
    discount: float = 0.9
    moves: int = 0

    def moved(self, seat, places, actions):
        return (places + self.speeds[seat] * actions).clamp(-1, 1)

    def nearness(self, first, second):
        return ((first - second).square().sum(-1) / (-2 * self.radius**2)).exp()

    def dynamics(self, s, x, y):
        places = map(self.moved, (0, 1), s.chunk(2, -1), (x, y))
        return torch.cat(torch.broadcast_tensors(*places), -1)

    def reward(self, s, x, y):
        return -self.nearness(*self.dynamics(s, x, y).chunk(2, -1)) * (not self.moves)

    def final(self, s):
        return 1 - self.nearness(*s.chunk(2, -1))

    def game(self):
        box, starts = mg.Box([-1] * self.dim, 1), mg.Box([-1] * 2 * self.dim, 1)
        game = mg.ContinuousGame(self.reward, self.dynamics, starts, self.discount, box, box)
        return game.with_horizon(self.moves, final=self.final) if self.moves else game


DODGE, CHASE = Bodies((0.5, 0.4), 0.25), Bodies((0.2, 0.25), 0.3)
GOALIE = Bodies((0.4, 0.5), 0.25, dim=1, discount=1, moves=4)


@dataclass(frozen=True)
class Thrusters:
    """The same endless game, where each axis of an action is the mean of ``count`` entries, of
    which every second pushes the other way. Of the many corners, few are ever best."""

    rules: Bodies
    count: int

    def push(self, actions):
        signs = (-1) ** torch.arange(self.count)
        return (torch.as_tensor(actions).unflatten(-1, (-1, self.count)) * signs).mean(-1)

    def game(self):
        rules, box = self.rules, mg.Box([-1] * self.rules.dim * self.count, 1)
        reward, dynamics = (
            lambda s, x, y, f=f: f(s, self.push(x), self.push(y))
            for f in (rules.reward, rules.dynamics)
        )
        starts = mg.Box([-1] * 2 * rules.dim, 1)
        return mg.ContinuousGame(reward, dynamics, starts, rules.discount, box, box)

    def exploitability(self, solution, seed=0):
        def pushes(policy, s):
            actions, chances = policy.atoms(s)
            return self.push(actions), chances

        pair = (partial(pushes, policy) for policy in (solution.minimizer, solution.maximizer))
        return exploitability(self.rules, *pair, seed)


def _cubic(places, side):
    """Weights ``[..., side]`` of the nodes of ``[-1, 1]``, by the cubic through four of them."""
    place = (places + 1) / 2 * (side - 1)
    first = (place.floor() - 1).clamp(0, side - 4)
    u = place - first
    a, b, c, d = u, u - 1, u - 2, u - 3
    shares = torch.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6], -1)
    index = first.long()[..., None] + torch.arange(4)
    return shares.new_zeros(*places.shape, side).scatter_(-1, index, shares)


class Response:
    """Of ``seat``, to an ``opponent`` that maps states to actions and their chances."""

    def __init__(self, rules, seat, opponent, side):
        self.rules, self.seat, self.opponent, self.side = rules, seat, opponent, side
        line = torch.linspace(-1, 1, side)
        nodes = torch.cartesian_prod(*[line] * 2 * rules.dim)
        self.ahead = []  # for each move, the gain of the later ones: [other's nodes, own nodes]
        values = torch.zeros(side**rules.dim, side**rules.dim)
        # A cubic can overshoot, so the values are kept to what the rewards can add up to.
        sign, bound = 2 * seat - 1, 1 if rules.moves else -1 / (1 - rules.discount)
        for move in reversed(range(rules.moves or 1)):
            parts = [self.backup(s, move, 9 if rules.dim > 1 else 201) for s in nodes.split(4096)]
            for _ in range(1 if rules.moves else self.length * 2 // 3):
                self.ahead = [values] + self.ahead * bool(rules.moves)
                values = torch.cat([part(values)[0].amax(1) for part in parts]).view_as(values)
                values = (values if seat else values.T).clamp(*sorted([0, sign * bound]))

    @property
    def length(self):
        return self.rules.moves or int(np.log(ENDED) / np.log(self.rules.discount))

    def weights(self, places):
        """Of all nodes of one body."""
        axes = _cubic(places, self.side)
        if self.rules.dim == 1:
            return axes[..., 0, :]
        return (axes[..., 0, :, None] * axes[..., 1, None, :]).flatten(-2)

    def backup(self, s, move, options):
        """The gains ``[n, actions]`` as a function of the values, with both bodies' next places."""
        rules, seat, places = self.rules, self.seat, s.chunk(2, -1)
        shown = torch.cat([s, 0 * s[:, :1] + move], 1) if rules.moves else s
        atoms, chances = (torch.as_tensor(a).float() for a in self.opponent(shown.numpy()))
        chances, used = chances.topk(int((chances > 0).sum(1).max()))
        other = rules.moved(
            1 - seat, places[1 - seat][:, None], atoms.take_along_dim(used[..., None], 1)
        )
        line = rules.moved(seat, places[seat][..., None], torch.linspace(-1, 1, options))
        index = torch.cartesian_prod(*[torch.arange(options)] * rules.dim).view(-1, rules.dim)
        own = line[:, torch.arange(rules.dim), index]
        near = (rules.nearness(own[:, :, None], other[:, None]) * chances[:, None]).sum(2)
        paid = (1 - near) * (move == rules.moves - 1) if rules.moves else -near
        law, axes = (chances[..., None] * self.weights(other)).sum(1), _cubic(line, self.side)

        def gains(values):
            later = axes[:, 0] @ (law @ values).view(len(s), self.side, -1)
            later = later @ axes[:, 1].mT if rules.dim > 1 else later
            return (2 * seat - 1) * paid + rules.discount * later.flatten(1), own, other, chances

        return gains

    def returns(self, s, generator):
        """The maximizer's. Each step counts its mean over the opponent's atoms, less the lattice's
        value of the state that is drawn, which leaves the mean as it is and removes most luck."""
        total, rows, rules = 0.0, torch.arange(len(s)), self.rules
        for move in range(self.length):
            values = self.ahead[move if rules.moves else 0]
            gains, own, other, chances = self.backup(s, move, 21 if rules.dim > 1 else 401)(values)
            gain, best = gains.max(1)
            own, other = (
                own[rows, best],
                other[rows, chances.multinomial(1, generator=generator)[:, 0]],
            )
            drawn = ((self.weights(other) @ values) * self.weights(own)).sum(1)
            total += rules.discount**move * (gain - rules.discount * drawn)
            s = torch.cat([other, own] if self.seat else [own, other], 1)
        return (2 * self.seat - 1) * total


def looking_ahead(rules, seat, opponent, value, s, generator):
    """Like ``Response.returns``, for one who trusts the maximizer's ``value`` of the next state."""
    lattice = torch.cartesian_prod(*[torch.linspace(-1, 1, 21)] * rules.dim).view(-1, 1, rules.dim)
    total, rows = 0.0, torch.arange(len(s))
    for move in range(int(np.log(ENDED) / np.log(rules.discount))):
        atoms, chances = (torch.as_tensor(a).float() for a in opponent(s.numpy()))
        chances, used = chances.topk(int((chances > 0).sum(1).max()))
        actions = [lattice, atoms.take_along_dim(used[..., None], 1)[:, None]][:: 1 - 2 * seat]
        following = rules.dynamics(s[:, None, None], *actions)
        later = torch.as_tensor(value(following.flatten(0, 2).numpy())).view(following.shape[:3])
        q = rules.reward(s[:, None, None], *actions) + rules.discount * later
        gain, best = ((2 * seat - 1) * (q * chances[:, None]).sum(2)).max(1)
        drawn = rows, best, chances.multinomial(1, generator=generator)[:, 0]
        total += rules.discount**move * ((2 * seat - 1) * gain - rules.discount * later[drawn])
        s = following[drawn]
    return total


def exploitability(rules, minimizer, maximizer, seed=0, episodes=256, side=None, value=None):
    """A lower bound as a mean over the starts, and its standard error."""
    generator, side = torch.Generator().manual_seed(seed), side or (13 if rules.dim > 1 else 81)
    s, bounds = 2 * torch.rand(episodes, 2 * rules.dim, generator=generator) - 1, []
    for seat, opponent in enumerate((maximizer, minimizer)):
        found = [Response(rules, seat, opponent, side).returns(s, generator)]
        if value and not rules.moves:
            found.append(looking_ahead(rules, seat, opponent, value, s, generator))
        bounds.append(max(found, key=lambda returns: (2 * seat - 1) * returns.mean()))
    gains = bounds[1] - bounds[0]
    return gains.mean().item(), (gains.std() / episodes**0.5).item()
