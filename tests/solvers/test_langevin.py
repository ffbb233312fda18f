"""Without a redraw, the particles that the Langevin steps moved are the policy."""

import numpy as np
import pytest

import mfl_games as mg
from mfl_games._solvers import gibbs
from mfl_games._solvers.particles import cloud
from scripts import games, reference

PAPER = mg.make_game("sigmoid")
SOLVERS = pytest.mark.parametrize("kind", [mg.AG, mg.ABR])


@pytest.fixture(scope="module")
def exact():
    return reference.solve(PAPER, 0.01, points=401)


@SOLVERS
@pytest.mark.parametrize("seed", range(2))
def test_the_papers_game(exact, kind, seed):
    solution = mg.solve(PAPER, temperature=0.01, tol=5e-3, solver=kind(redraw=False), seed=seed)
    assert abs(solution.value - exact.value) <= solution.error
    assert exact.distance(solution, 0) + exact.distance(solution, 1) < 0.3


@SOLVERS
def test_three_states(kind):
    game = mg.make_game("random", states=3)
    solution = mg.solve(game, temperature=games.usual_temperature(game), solver=kind(redraw=False))
    exact = reference.solve(game, solution.temperature)
    assert (abs(solution.value - exact.value) <= solution.error).all()
    for seat, state in np.ndindex(2, 3):
        assert exact.distance(solution, seat, state) < 0.03 * np.ptp(exact.nodes[seat])


@pytest.mark.parametrize("dim", [1, 5])
@pytest.mark.parametrize("redraw", [False, True])
def test_every_particle_is_the_end_of_a_move(dim, redraw, monkeypatch):
    ends, move = [], cloud.move

    def watched(*arguments):
        moved = move(*arguments)
        ends.append(moved[0].numpy().ravel())
        return moved

    game = mg.Game.one_shot(lambda x, y: (x * y).sum(-1), mg.Gaussian(dim), mg.Gaussian(dim))
    start = mg.solve(game, temperature=1)
    monkeypatch.setattr(cloud, "move", watched)
    for earlier in (None, start):
        solution = mg.solve(game, temperature=1, solver=mg.AG(redraw=redraw), start=earlier)
        for policy in (solution.minimizer, solution.maximizer):
            share = np.isin(policy.actions, np.concatenate(ends)).mean()
            assert share < 0.1 if redraw else share == 1


@pytest.mark.parametrize("stiffness", [1, 300])
def test_a_lower_speed_or_exponent_takes_more_iterations(stiffness, monkeypatch):
    calls, respond = [], gibbs.proximal_gibbs
    monkeypatch.setattr(gibbs, "proximal_gibbs", lambda *given: calls.append(1) or respond(*given))
    game = games.on_a_line(lambda x, y: (x - 1) * (y + 1), mg.Gaussian(1), mg.Gaussian(1))

    def iterations(solver):
        calls.clear()
        solution = mg.solve(game, temperature=1 / stiffness, solver=solver, tol=1e-3)
        t = solution.temperature[0]
        assert abs(solution.value[0] + t**2 / (t**2 + 1)) <= solution.error[0]
        return len(calls)

    assert iterations(mg.ABR(speed=0.05)) > 1.5 * iterations(mg.ABR())
    assert iterations(mg.AG(exponent=0)) > iterations(mg.AG())
