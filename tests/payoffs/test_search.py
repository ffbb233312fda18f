"""The search for a best response does not depend on how the axes lie."""

from dataclasses import replace

import pytest
import torch

import mfl_games as mg
from mfl_games._payoffs.best_response import basin_hopping, search
from mfl_games._payoffs.best_response.bfgs import bfgs
from mfl_games._payoffs.field import Kernel, MixtureField, differentiate
from mfl_games._randomness import make_generator, uniform
from scripts import games
from scripts.search import trial

slow = pytest.mark.slow


def sloped(function):
    return lambda points: differentiate(function, points)


@pytest.mark.parametrize("seed", range(3))
def test_bfgs_follows_rotated_kinks(seed):
    turn, starts = games.rotation(5, seed), uniform(make_generator(seed), 1, 8, 5)
    points, costs = bfgs(sloped(lambda z: ((z - 0.4) @ turn).abs().sum(-1)), starts, 150)
    assert costs.max() < 1e-5
    assert (points - 0.4).abs().max() < 1e-5


def test_bfgs_stops_at_the_faces_of_the_cube():
    centre = torch.tensor([1.5, 0.3, -2.0]).double()
    starts = uniform(make_generator(0), 1, 8, 3)
    points = bfgs(sloped(lambda z: (z - centre).square().sum(-1)), starts, 60)[0]
    assert (points - centre.clamp(0, 1)).abs().max() < 1e-4


def test_conjugate_directions_undo_any_linear_mixing():
    mixing = games.rotation(4, 0) * torch.tensor([1, 2, 3, 5]) @ games.rotation(4, 1)
    waves = sloped(lambda z: (4 * z @ mixing).sin().sum(-1))
    point = torch.full((1, 1, 4), 0.3).double()
    moved = (
        basin_hopping.conjugate_directions(waves, point, make_generator(0))[0, 0] @ mixing
    ).abs()
    assert (moved.amax(1) / moved.sum(1)).min() > 0.95
    assert sorted(moved.argmax(1).tolist()) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("kind", "dim"),
    [
        ("rotated", 4),
        *(pytest.param(k, d, marks=slow) for k in ("rotated", "bent") for d in (8, 16)),
    ],
)
def test_the_gap_is_nearly_the_true_one(kind, dim):
    solution, true = trial(kind, dim, seed=5)
    assert 0.9 * true <= solution.gap[0] <= 1.5 * true
    assert true <= solution.tol


@slow
def test_without_basin_hopping_it_is_not(monkeypatch):
    for module, name in (("atom_responses", "THOROUGH"), ("double_oracle", "QUICK")):
        weak = replace(getattr(search, name), hops=0)
        monkeypatch.setattr(f"mfl_games._solvers.plain.{module}.{name}", weak)
    solution, true = trial("rotated", 16, seed=5)
    assert solution.gap[0] < 0.9 * true


@pytest.mark.parametrize("seat", [0, 1])
@pytest.mark.parametrize("depth", [0, 1])
def test_a_compressed_field_gives_the_same_minimum_for_far_fewer_calls(seat, depth, monkeypatch):
    """Even where that is a well so narrow that the compression's probes miss it."""
    calls = []

    def payoff(s, x, y):
        own = (x, y)[seat]
        well = (-((own - 0.3017) / 0.006).square().sum(-1)).exp()
        calls.append(x[..., 0].numel() * y[..., 0].numel())
        return (3 * (x * y).sum(-1)).sin() + (2 * seat - 1) * 3 * depth * well

    atoms, states = uniform(make_generator(0), 1, 1000, 2), torch.zeros(1, dtype=torch.long)
    weights, kernel = atoms[..., 0].softmax(1), Kernel(payoff, torch.float64, 2)
    field = MixtureField(kernel, states, seat, atoms, weights, 0 * weights[:, 0])

    def least():
        calls.clear()
        searching = search.Search(field, mg.Box([0, 0], 1), accuracy=1e-6)
        return searching.cheapest(atoms[:, :4], search.THOROUGH, make_generator(1))[1], sum(calls)

    quick, few = least()
    monkeypatch.setattr(search, "_COMPRESSED", ())
    exact, many = least()
    assert abs(quick[0, 0] - exact[0, 0]) < 1e-6
    assert few < many / 5
