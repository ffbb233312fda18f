"""A pole on a cart, which the maximizer pushes. The state is place, speed, angle and its rate."""

import numpy as np
import torch

import mfl_games as mg

EDGE = np.array([1, 0.5, 0.2, 0.5])  # of the starts
LEVEL = 1000  # that every step pays, on top of costs that add up to about 12


def dynamics(s, x, y):
    place, speed, angle, turning = s.unbind(-1)
    push = ((x + y)[..., 0] + 0.05 * turning**2 * angle.sin()) / 1.1
    tipping = (9.8 * angle.sin() - angle.cos() * push) / (2 / 3 - angle.cos() ** 2 / 22)
    speed = speed + 0.04 * (push - tipping * angle.cos() / 22)
    turning = turning + 0.04 * tipping
    return torch.stack([place + 0.04 * speed, speed, angle + 0.04 * turning, turning], -1)


def game():
    def cost(s, x, y):
        return LEVEL + s**2 @ s.new_tensor([1, 0, 10, 0.1]) + (0.01 * x**2 - y**2)[..., 0]

    spaces = mg.Box(-EDGE, EDGE), 0.98, mg.Box(-20, 20), mg.Box(-1, 1)
    return mg.ContinuousGame(cost, dynamics, *spaces)


def falling():
    """Only a fall or the rail's end costs anything, so V is 0 wherever both can be averted."""

    def over(s):
        return (s[..., 0].abs() > 1) | (s[..., 2].abs() > 0.2)

    spaces = mg.Box(-EDGE / 10, EDGE / 10), 0.98, mg.Box(-20, 20), mg.Box(-3, 3)

    def cost(s, x, y):
        return over(dynamics(s, x, y)).double()

    return mg.ContinuousGame(cost, dynamics, *spaces, terminal=over)


def largest_angle(minimizer, maximizer, starts):
    """After 200 steps."""
    s = torch.tensor(starts)
    for _ in range(200):
        s = dynamics(s, *(torch.tensor(act(s.numpy())) for act in (minimizer, maximizer)))
    return s[:, 2].abs().max().item()
