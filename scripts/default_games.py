"""Games that test the defaults: with penalties, jumps, densities, or play that need not end."""

import numpy as np
import torch

import mfl_games as mg
from scripts.games import on_a_line

_UNIT = mg.Box(0, 1)
POKER_VALUE = 1 / 9
SION_WOLFE_GAP = 3 / 7 - 1 / 3  # what the two can guarantee, apart


def poker():
    """Von Neumann's, with a bet of 2: x calls above it, and y bets outside its two entries."""

    def payoff(x, y):
        def below(hand):
            call = x[..., 0]
            won = (hand - call).clamp(min=0) ** 2 - (1 - call) * hand
            return call * hand + 3 * won - hand**2 + hand

        return below(y.amin(-1)) + below(torch.ones_like(y[..., 0])) - below(y.amax(-1))

    return mg.Game.one_shot(payoff, _UNIT, mg.Box([0, 0], 1))


def security(penalty, worth=(1, 1.2, 1.4, 1.6, 1.8, 2), guards=2):
    """x covers targets and y attacks one; cover beyond the guards is fined. And its value."""
    worth = torch.tensor(worth, dtype=torch.float64)

    def payoff(x, y):
        attacked = torch.arange(len(worth)) == y
        excess = (x.sum(-1) - guards).clamp(min=0)
        return (attacked * worth.to(x) * (1 - x)).sum(-1) + penalty * excess

    # The cover levels the k dearest targets, for the k at which that leaves the attacker most.
    inverse = np.cumsum(np.sort(1 / worth.numpy()))
    value = ((np.arange(1, len(worth) + 1) - guards) / inverse).max()
    return mg.Game.one_shot(payoff, mg.Box([0] * len(worth), 1), mg.Discrete(len(worth))), value


def purgatory(terraces):
    """Of Hansen, Koucký and Miltersen. Every terrace is worth 1, which no policy attains."""
    reward, transition = (
        np.zeros((terraces + 1, 2, 2)),
        np.zeros((terraces + 1, 2, 2, terraces + 1)),
    )
    reward[terraces - 1] = np.eye(2)
    transition[:, 1, 0, 0] = transition[:, 0, 1, terraces] = 1
    for state in range(terraces + 1):
        transition[state, [0, 1], [0, 1], min(state + 1, terraces)] = 1
    return mg.Game.from_tables(reward, transition, 1, terminal=[terraces])


def sion_wolfe():
    """It has no value."""
    return on_a_line(lambda x, y: (y - x).sign() * (y + 0.5 - x).sign(), _UNIT, _UNIT)


def noisy_duel(bullets):
    """State ``m * bullets + n``: the maximizer has m + 1 left, the minimizer n + 1. And values."""
    index = np.arange(bullets**2)
    m, n, end = index // bullets, index % bullets, bullets**2
    # After a miss of the maximizer, of the minimizer and of both; and after a hit.
    left = np.stack([m - 1, m, m - 1], 1), np.stack([n, n - 1, n - 1], 1)
    over = (left[0] < 0) | (left[1] < 0)
    successors = np.pad(
        np.where(over, end, left[0] * bullets + left[1]), (0, 1), constant_values=end
    )
    paid = torch.from_numpy(np.pad(over * np.sign(left[0] - left[1]), (0, 1)))

    def transition(s, x, y):
        x, y = x[..., 0], y[..., 0]
        misses = torch.stack([(y < x) * (1 - y), (x < y) * (1 - x), (x == y) * (1 - x) ** 2], -1)
        return torch.cat([misses, 1 - misses.sum(-1, True)], -1)

    def reward(s, x, y):
        return ((y < x) * y - (x < y) * x)[..., 0] + (transition(s, x, y) * paid[s]).sum(-1)

    rules = reward, transition, end + 1, 1, _UNIT, _UNIT
    return mg.Game(*rules, terminal=[end], successors=successors), np.append(
        (m - n) / (m + n + 2), 0
    )


def hide_and_seek(dim, width):
    box = mg.Box([-1] * dim, 1)
    return mg.Game.one_shot(lambda x, y: -(-(x - y).square().sum(-1) / width).exp(), box, box)


def sigmoid(dim):
    box = mg.Box([-0.3] * dim, 0.3)
    return mg.Game.one_shot(lambda x, y: (x - y).square().sum(-1).sigmoid(), box, box)


def rock_paper_scissors():
    return mg.Game.from_tables([[0, 1, -1], [-1, 0, 1], [1, -1, 0]])
