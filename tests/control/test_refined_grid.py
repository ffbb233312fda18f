import pytest
import torch

import mfl_games as mg
from mfl_games._control.format_2.refined_grid import RefinedGrid
from mfl_games._learning.regression.towers import TowerPayoff
from mfl_games._solvers.stage_solver import Goal


def saddle(prior, centre):
    """|x - centre|^2 / 2 + <x - centre, y> - |y|^2 / 2, as a product of two towers."""

    def first(index, x):
        x = x - centre
        return torch.cat([x.square().sum(-1, True) / 2, torch.ones_like(x[..., :1]), x], -1)

    def second(index, y):
        return torch.cat([torch.ones_like(y[..., :1]), -y.square().sum(-1, True) / 2, y], -1)

    middle = torch.eye(prior.dim + 2, dtype=torch.float64)[None]
    return TowerPayoff((prior, prior), (first, second), middle, None)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_refinements_close_in_on_a_saddle_point(dim):
    payoff, misses = saddle(mg.Box([-1] * dim, 1), 0.37), []
    for refinements in (0, 3):
        iterate = RefinedGrid(Goal((0, 0), 1e-3, 1.0), refinements)(payoff, 1)
        misses.append((iterate.weights[0, 0] @ iterate.actions[0][0] - 0.37).abs().max())
    assert misses[1] < min(misses[0], 0.03 * dim)


@pytest.mark.parametrize(("dim", "refinements"), [(1, 0), (2, 2)])
def test_the_regularized_means_are_those_of_the_closed_form(dim, refinements):
    iterate = RefinedGrid(Goal((1, 1), 1e-4, 1.0), refinements)(saddle(mg.Gaussian(dim), 0.5), 1)
    # With u = x - 1/2, the means solve u + y + x = 0 and u - 2 y = 0.
    for seat, mean in enumerate((0.3, -0.1)):
        found = iterate.weights[0, seat] @ iterate.actions[seat][0]
        assert found.numpy() == pytest.approx(mean, abs=0.1 if refinements else 1e-2)
