"""Air3D (Mitchell, Bayen and Tomlin, 2005), and a reference that shares nothing with the package.

Two aircraft fly at one speed. The state is the pursuer's place and heading in the evader's frame.
The reference solves for the closest approach within a fixed time, on a fine grid.
"""

import functools

import numpy as np
import torch

import mfl_games as mg

SPEED, STEP, RADIUS, DISCOUNT = 5.0, 0.1, 5.0, 0.99
LOW, HIGH = (-6.0, -10.0, 0.0), (20.0, 10.0, 2 * np.pi)
NODES, STEPS = (101, 81, 101), 28  # of the reference; its last heading is its first again
FLIGHT = 60  # steps


def _arc(rate):
    """How far an aircraft gets ahead and to its left."""
    turn = STEP * rate
    ahead, left = torch.sinc(turn / np.pi), (turn / 2).sin() * torch.sinc(turn / 2 / np.pi)
    return SPEED * STEP * ahead, SPEED * STEP * left


def dynamics(s, x, y):
    (a, b, heading), x, y = s.unbind(-1), x[..., 0], y[..., 0]
    (own_ahead, own_left), (ahead, left) = _arc(x), _arc(y)
    a = a + ahead * heading.cos() - left * heading.sin() - own_ahead
    b = b + ahead * heading.sin() + left * heading.cos() - own_left
    cos, sin = (STEP * x).cos(), (STEP * x).sin()
    heading = (heading + STEP * (y - x)) % (2 * np.pi)
    return torch.stack([a * cos + b * sin, b * cos - a * sin, heading], -1)


def clearance(s):
    return s[..., :2].norm(dim=-1) - RADIUS


def game():
    return mg.ContinuousGame(
        lambda s, x, y: (clearance(dynamics(s, x, y)) < 0).double(),
        dynamics,
        mg.Box(LOW, HIGH),
        DISCOUNT,
        mg.Box(-1, 1),
        mg.Box(-1, 1),
        terminal=lambda s: clearance(s) < 0,
        periodic=[2],
    )


def _interpolated(values, s):
    low, high = s.new_tensor(LOW), s.new_tensor(HIGH)
    places = (2 * (s - low) / (high - low) - 1).flip(-1).float().view(1, 1, 1, -1, 3)
    options = {"padding_mode": "border", "align_corners": True}
    inside = torch.nn.functional.grid_sample(values.view(1, 1, *NODES), places, **options)
    return inside.view(s.shape[:-1]).minimum(clearance(s).float())


def _successors(s):
    rates = s.new_tensor([-1, 0, 1])[:, None]
    return dynamics(s[:, None, None].expand(-1, 3, 3, -1), rates[:, None], rates)


@functools.cache
def reference():
    """The least clearance that the evader can keep, as a function of states."""
    lines = [torch.linspace(*ends) for ends in zip(LOW, HIGH, NODES, strict=True)]
    nodes = torch.cartesian_prod(*lines)
    values, following = clearance(nodes), _successors(nodes)
    for _ in range(STEPS):
        values = values.minimum(_interpolated(values, following).amin(2).amax(1))
    return functools.partial(_interpolated, values)


def controller(seat):
    def act(s):
        table = reference()(_successors(s))
        best = table.amax(1).argmin(1) if seat else table.amin(2).argmax(1)
        return best[:, None].double() - 1

    return act


def caught(seat, policy, seed, flights=2000):
    """The share of flights against the other seat's reference, from starts that ``seat`` wins."""
    s = torch.tensor(game().states.sample(200_000, seed))
    margin = (1 - 2 * seat) * reference()(s)
    s = s[(margin > 0.25) & (margin < 1) & (clearance(s) > 0)][:flights]
    hit = torch.zeros(len(s), dtype=torch.bool)
    for _ in range(FLIGHT):
        own, other = torch.as_tensor(policy(s.numpy())).double(), controller(1 - seat)(s)
        s = dynamics(s, *((other, own) if seat else (own, other)))
        hit |= clearance(s) < 0
    return hit.double().mean().item()
