"""A game of one's own: a guard and a smuggler each pick a place on a border.

mfl-games solve envs/patrol_game.py:game
"""

import torch

import mfl_games as mg

# One entry for each state: calm, wary, alert. An alert guard sees farther.
SIGHT = torch.tensor([0.1, 0.15, 0.25])


def caught(s, x, y):
    """Actions arrive in batches, with their coordinates on the last axis."""
    return torch.exp(-(((x[..., 0] - y[..., 0]) / SIGHT[s]) ** 2) / 2)


def reward(s, x, y):
    """What the smuggler, the maximizer, receives. Goods are worth more in the east."""
    return (1 - caught(s, x, y)) * (0.5 + y[..., 0]) - caught(s, x, y)


def transition(s, x, y):
    """A catch raises the alert by one level, and a quiet night lowers it."""
    return torch.stack([1 - caught(s, x, y), caught(s, x, y)], dim=-1)


border = mg.Box(0, 1)
game = mg.Game(
    reward,
    transition,
    states=3,
    discount=0.9,
    minimizer=border,
    maximizer=border,
    successors=[[0, 1], [0, 2], [1, 2]],  # where the two probabilities lead, from each state
    start=0,
)

if __name__ == "__main__":
    solution = mg.solve(game)
    print(solution)
    print(mg.evaluate(game, solution.minimizer, solution.maximizer))
