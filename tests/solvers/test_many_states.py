"""From 48 states on, quadrature nodes are measured only where something changed."""

import numpy as np
import pytest
import torch

import mfl_games as mg
from mfl_games._solvers.nodes import quadrature
from scripts import reference


@pytest.mark.slow
def test_only_the_states_that_changed_are_measured_again(monkeypatch):
    """One state of a ring is too sharp for the first nodes."""
    count, box = 120, mg.Box(-1, 1)

    def reward(s, x, y):
        return (torch.where(s == 0, 15.0, 1.0)[..., None] * x - y + s[..., None]).sin()[..., 0]

    def transition(s, x, y):
        return torch.cat([x * y, -x * y], -1).softmax(-1)

    ring = (np.arange(count)[:, None] + [1, 2]) % count
    game = mg.Game(reward, transition, count, 0.6, box, box, successors=ring)
    measured, measure = [], quadrature.NodesFirst.measure

    def counted(self, payoff, last, *rest):
        measured.append(len(last.states))
        return measure(self, payoff, last, *rest)

    monkeypatch.setattr(quadrature.NodesFirst, "measure", counted)
    solution = mg.solve(game, temperature=0.05, tol=1e-3)
    assert sum(progress.measured for progress in solution.history) > 1
    assert count < sum(measured) < 1.6 * count
    exact = reference.solve(game, 0.05, points=101)
    assert (abs(solution.value - exact.value) <= solution.error).all()
