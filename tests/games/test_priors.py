import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

import mfl_games as mg


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (mg.Box([2, 0], [5, 1]), scipy.stats.uniform(2, 3)),
        (mg.Gaussian(2, mean=[1, 0], std=3), scipy.stats.norm(1, 3)),
        (mg.Simplex(4), scipy.stats.beta(1, 3)),
        (mg.Potential(lambda a: (a - 2).abs().sum(-1), 1), scipy.stats.laplace(2)),
    ],
)
def test_samples_follow_the_law(prior, law):
    assert scipy.stats.kstest(prior.sample(4000)[:, 0], law.cdf).pvalue > 1e-3


@pytest.mark.parametrize("prior", [mg.Box(0, 1000), mg.Simplex(3)])
def test_an_indifferent_player_keeps_its_prior_and_does_not_pile_up_on_the_edge(prior):
    solution = mg.solve(
        mg.Game.one_shot(lambda x, y: y[..., 0], prior, mg.Box(0, 1)), temperature=0.02
    )
    played, expected = solution.minimizer.sample(0, 2000), prior.sample(2000)
    for axis in range(prior.dim):
        assert scipy.stats.ks_2samp(played[:, axis], expected[:, axis]).pvalue > 1e-3


@given(st.integers(2, 8), st.integers(0, 100))
def test_simplex_coordinates_round_trip(dim, seed):
    prior = mg.Simplex(dim)
    actions = torch.from_numpy(prior.sample(20, seed))
    assert torch.allclose(actions.sum(-1), torch.ones(20, dtype=torch.float64))
    assert torch.allclose(prior.decode(prior.encode(actions)), actions)


@pytest.mark.parametrize("dim", [1, 3])
def test_a_potential_is_normalized(dim):
    """Under exp(-sum x^4), the cost x^4 has the value (T / 4) log(1 + 1 / T) for each axis."""
    prior = mg.Potential(lambda a: ((a - 5) ** 4).sum(-1) + 7, dim)
    game = mg.Game.one_shot(lambda x, y: ((x - 5) ** 4).sum(-1), prior, mg.Box(0, 1))
    solution = mg.solve(game, temperature=0.1, tol=1e-3)
    assert abs(solution.value[0] - dim * 0.1 / 4 * np.log(11)) <= solution.error[0] < 5e-3


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mg.Box(1, 0), "empty"),
        (lambda: mg.Game.one_shot(lambda x, y: x, mg.Box(1, 1), mg.Box(0, 1)), "without width"),
        (lambda: mg.Box([0, 0], [1, 1, 1]), "list of 3"),
        (lambda: mg.Box(0, np.inf), "finite"),
        (lambda: mg.Gaussian(0), "at least 1"),
        (lambda: mg.Gaussian(1, std=0), "above 0"),
        (lambda: mg.Gaussian(10**9), "limit"),
        (lambda: mg.Simplex(1), "at least 2"),
        (lambda: mg.Potential(lambda a: (a**2).sum(), 2), "last axis"),
        (lambda: mg.Potential(lambda a: 0 * a.sum(-1), 2), "finite mass"),
    ],
)
def test_bad_priors_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
