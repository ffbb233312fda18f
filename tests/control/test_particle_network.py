import math

import pytest
import scipy.stats
import torch

import mfl_games as mg
from mfl_games._arrays import standard_error
from mfl_games._clock import finished_by
from mfl_games._control.charts import Chart
from mfl_games._control.mixed_actions import Constant, MixedActions
from mfl_games._control.play import ModelEpisodes, pairing, play
from mfl_games._control.proposals import Kernels
from mfl_games._control.q_function import QFunction
from mfl_games._control.vector_model import KnownModel
from mfl_games._randomness import make_generator, normal

BOX = mg.Box(-1, 1)


@pytest.mark.parametrize("prior", [mg.Box([0, 1], [1, 5]), mg.Gaussian(2, 1, 3), mg.Simplex(4)])
def test_a_latent_chart_carries_the_normal_to_the_prior(prior):
    chart = Chart.of(prior, plain=False)
    actions = chart.actions(normal(make_generator(0), 4000, chart.dim)).numpy()
    assert scipy.stats.ks_2samp(actions, prior.sample(4000, 1)).pvalue.min() > 1e-3


def test_the_density_of_sheared_kernels_is_a_normal_mixtures():
    centres, log_widths, points = normal(make_generator(1), 3, 1, 2, 2)
    shear, weights = centres.new_tensor([[[1, 0], [0.7, 1]]]), centres.new_tensor([[0.2, 0.8]])
    found = Kernels(centres, log_widths, weights.log(), shear).log_ratio(points)[0]
    roots = shear * log_widths[0, :, None].exp()
    parts = zip(weights[0], centres[0], roots @ roots.mT, strict=True)
    density = sum(
        w.item() * scipy.stats.multivariate_normal(m, c).pdf(points[0]) for w, m, c in parts
    )
    assert found.exp().numpy() == pytest.approx(density / scipy.stats.norm.pdf(points[0]).prod(1))


def test_a_thinned_mixture_is_the_same_on_average():
    weights = torch.tensor([0.5, 0.25, 0.15, 0.1], dtype=torch.float64).expand(20_000, -1)
    thinned = MixedActions(weights[..., None], weights).thinned(2, make_generator(0)).weights
    assert (thinned > 0).sum(1).max() == 2
    assert thinned.mean(0).numpy() == pytest.approx(weights[0].numpy(), abs=4 * 0.25 / 20_000**0.5)


@pytest.mark.parametrize("slope", [-3, 0, 10])
def test_a_wrong_value_does_not_bias_a_return(slope):
    """Each step pays s, which stays as it is. The slope of the true V is 10."""
    game = mg.ContinuousGame(lambda s, x, y: s[..., 0], lambda s, x, y: s, BOX, 0.9, BOX, BOX)
    model, still = KnownModel(game), Constant(torch.zeros(1, 1).double())
    episodes = ModelEpisodes(model, torch.full((4000, 1), 0.5).double())
    q = QFunction(model, lambda s: slope * s[..., 0])
    steps = play(episodes, q, pairing(still, still), (0, 0), make_generator(0))
    played = finished_by(steps, math.inf).played
    assert abs(played.mean() - 5) <= 4 * standard_error(played) + 1e-9
    assert (played.std() < 1e-9) == (slope == 10)
