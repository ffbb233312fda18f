"""A best reply can lie between two atoms, however close they are."""

import itertools
from fractions import Fraction

import numpy as np
import pytest

import mfl_games as mg
from scripts import default_games, games
from tests.marks import IN_CI

UNIT = mg.Box(0, 1)


def sion_wolfe_gap(solution):
    """In exact fractions: each payoff is level between the atoms and their shifts by a half."""

    def payoff(x, y):
        return int(np.sign(y - x) * np.sign(y + Fraction(1, 2) - x))

    gap = 0.0
    for sign, policy in ((1, solution.minimizer), (-1, solution.maximizer)):
        atoms = [Fraction(atom) for atom in policy.actions[0, :, 0]]
        marks = {atom + Fraction(k, 2) for atom in atoms for k in (-1, 0, 1)} | {0, 1}
        marks = sorted(mark for mark in marks if 0 <= mark <= 1)
        replies = marks + [(low + high) / 2 for low, high in itertools.pairwise(marks)]
        table = [[payoff(*(atom, reply)[::sign]) for atom in atoms] for reply in replies]
        gap += (sign * np.array(table) @ policy.weights[0]).max()
    return gap


@pytest.mark.parametrize(
    ("seed", "solver"),
    [
        (0, mg.Auto(particles=256)),
        (3, mg.Auto(particles=256)),
        pytest.param(4, mg.Auto(), marks=IN_CI),
    ],
)
def test_a_game_without_a_value_is_never_passed(seed, solver):
    with pytest.warns(mg.ConvergenceWarning):
        solution = mg.solve(default_games.sion_wolfe(), seed=seed, solver=solver)
    assert solution.gap[0] >= sion_wolfe_gap(solution) - 1e-9 >= default_games.SION_WOLFE_GAP - 1e-6


@pytest.mark.parametrize("apart", [1e-6, 1e-10, 1e-14])
@pytest.mark.parametrize(("shift", "dim"), [(0, 1), (0.3, 1), (0.3, 3)])
def test_the_reply_between_two_close_atoms_is_found(shift, dim, apart):
    """The maximizer scores by passing the first atom, and loses that by passing the second."""

    def payoff(x, y):
        return (y[..., -1] - shift > x[..., 0]) * (2 * x[..., 1] - 1)

    game = mg.Game.one_shot(payoff, mg.Box([0, 0], 1), mg.Box([0] * dim, 1))
    pair = mg.ParticlePolicy([[[0.4, 1], [0.4 + apart, 0]]])
    assert mg.evaluate(game, pair, mg.ParticlePolicy(np.zeros((1, 1, dim)))).upper[0] == 0.5


@pytest.mark.parametrize("jump", [False, True])
def test_a_penalty_neither_hides_a_jump_nor_passes_for_one(jump):
    def payoff(x, y):
        return x * y + jump * (x > y) + 1e5 * (x - 0.7).clamp(min=0)

    assert games.on_a_line(payoff, UNIT, UNIT).model.jumps == jump


@pytest.mark.parametrize(("slope", "jump"), [(100, False), (1e5, True), (1e6, True), (1e8, True)])
def test_a_step_too_steep_for_the_grid_is_a_jump(slope, jump):
    def payoff(x, y):
        return x - y + x * y * (slope * (x - y)).tanh()

    assert games.on_a_line(payoff, UNIT, UNIT).model.jumps == jump
