import numpy as np
import pytest
import torch

import mfl_games as mg
from scripts import mixing
from tests.marks import IN_CI

WIDE = mg.Box(-2, 2)


def cost(s, x, y):
    return s[..., 0] ** 2 + (x**2 - 4 * y**2)[..., 0]


def factors(discount):
    """V over s^2 with three, two and one steps to go, by the Riccati equation."""
    found = [1.0]
    for _ in range(2):
        later = discount * found[0]
        found.insert(0, 1 + later / (1 + later * (1 - 1 / 16)))
    return found


@pytest.mark.parametrize("solver", [None, pytest.param(mg.AG(), marks=pytest.mark.slow)])
def test_a_riccati_game_of_three_steps(solver):
    game = mg.ContinuousGame(cost, lambda s, x, y: s + x + y / 2, mg.Box(-1, 1), 1, WIDE, WIDE)
    solution = mg.solve(game.with_horizon(3), solver=solver)
    exact = factors(1)[0] * solution.states[:, 0] ** 2
    assert abs(solution.value - exact).mean() < 0.02 * exact.mean()
    assert abs(solution.played[0] - factors(1)[0] / 3) < 4 * solution.played[1]


@pytest.mark.parametrize(
    ("width", "discount"),
    [pytest.param(0, 1, marks=IN_CI), pytest.param(0.001, 0.99, marks=pytest.mark.slow)],
)
def test_a_clock_that_the_user_wrote(width, discount):
    def dynamics(s, x, y):
        return s + torch.cat([x + y / 2, torch.ones_like(x)], -1)

    spaces = mg.Box([-2, 0], [2, width]), discount, WIDE, WIDE
    solution = mg.solve(
        mg.ContinuousGame(cost, dynamics, *spaces, terminal=lambda s: s[..., 1] > 2.5)
    )
    found = solution.value_at([[1.0, t + width / 2] for t in range(3)])
    assert found == pytest.approx(factors(discount), rel=2e-3)


@pytest.mark.slow
@pytest.mark.accuracy
def test_the_goalie_mixes_and_the_gap_covers_backward_induction():
    solution = mg.solve(mixing.GOALIE.game())
    found, noise = mixing.exploitability(
        mixing.GOALIE, solution.minimizer.atoms, solution.maximizer.atoms
    )
    assert found < 0.02
    assert found - 3 * noise <= solution.gap[0]
    assert np.sort(solution.maximizer.atoms([[0.0, 0.0, 3.0]])[1])[0, -1] < 0.6


@pytest.mark.parametrize(
    ("width", "reward"),
    [
        (1e-4, torch.square),
        pytest.param(0, lambda s: s**9, marks=pytest.mark.slow),
        pytest.param(0.1, lambda s: (-10 * (s - 3.3) ** 2).exp(), marks=pytest.mark.slow),
    ],
)
def test_v_is_learned_at_once_where_the_starts_hardly_differ_in_their_rewards(
    width, reward, hasty, brief_attacks
):
    box = mg.Box(-1, 1)
    game = mg.ContinuousGame(
        lambda s, x, y: reward(s[..., 0]),
        lambda s, x, y: s + 1 + 0 * (x + y),
        mg.Box(0.3, 0.3 + width),
        1,
        box,
        box,
    )
    solution = hasty(game.with_horizon(4), q=mg.NeuralQ(steps=400))
    exact = float(reward(0.3 + torch.arange(4)).sum())
    assert solution.value_at([[0.3, 0]])[0] == pytest.approx(exact, rel=0.1)
