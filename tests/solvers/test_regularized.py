import numpy as np
import pytest
import scipy.special
import scipy.stats
import torch

import mfl_games as mg
from mfl_games._solvers.particles.replication import pooled
from scripts import calibration, games, reference

SOLVERS = pytest.mark.parametrize("solver", [mg.AG(), mg.ABR()], ids=["AG", "ABR"])
LINES = {
    "paper": mg.make_game("sigmoid"),
    "ridges": games.on_a_line(
        lambda x, y: torch.sin(2 * x + y) * torch.cos(x - 2 * y) / 2 + 0.05 * x,
        mg.Box(-3, 2),
        mg.Gaussian(1, 0.5),
    ),
    "wells": games.on_a_line(
        lambda x, y: torch.exp(-3 * (x - y) ** 2) + 0.2 * torch.cos(4 * x) + 0.1 * torch.sin(5 * y),
        mg.Gaussian(1),
        mg.Box(-1, 3),
    ),
}


@pytest.fixture(scope="module", params=LINES)
def exact(request):
    return reference.solve(LINES[request.param], 0.01, points=401)


def test_the_reference_gives_the_known_values():
    assert reference.solve(LINES["paper"], 0.01).value[0] == pytest.approx(
        games.PAPER_VALUE, abs=1e-8
    )
    assert reference.solve(LINES["paper"], 0.05).value[0] == pytest.approx(0.8058123870, abs=1e-8)


@SOLVERS
@pytest.mark.parametrize("seed", range(5))
def test_value_and_policies_match_the_exact_ones(exact, solver, seed):
    solution = mg.solve(exact.game, temperature=0.01, solver=solver, seed=seed)
    assert abs(solution.value[0] - exact.value[0]) <= min(5e-4, solution.error[0])
    assert exact.distance(solution, 0) + exact.distance(solution, 1) < 0.15


def test_a_temperature_for_each_player(exact):
    solution = mg.solve(exact.game, temperature=(0.02, 0.1))
    assert abs(solution.value - reference.solve(exact.game, (0.02, 0.1)).value) <= solution.error


@pytest.mark.parametrize("solver", [mg.AG(), mg.Grid(steps=200)])
def test_a_schedule_ends_at_its_last_temperature(solver):
    solution = mg.solve(
        LINES["paper"], temperature=lambda k: 0.01 * np.log(201) / np.log(k + 1), solver=solver
    )
    assert solution.temperature == pytest.approx((0.01, 0.01))
    assert abs(solution.value[0] - games.PAPER_VALUE) <= solution.error[0] + 1e-9


@SOLVERS
@pytest.mark.parametrize("dim", [1, 16])
def test_stiff_bilinear_games(solver, dim):
    matrix = games.rotation(dim, 1)
    p, q = torch.from_numpy(np.random.default_rng(dim).normal(size=(2, dim)))
    game = mg.Game.one_shot(
        lambda x, y: (x @ matrix * y).sum(-1) + x @ p + y @ q, mg.Gaussian(dim), mg.Gaussian(dim)
    )
    ridge = 0.01 * np.eye(dim)
    means = np.linalg.solve(
        np.block([[ridge, matrix.numpy()], [matrix.numpy().T, -ridge]]), -torch.cat([p, q]).numpy()
    )
    solution = mg.solve(game, temperature=0.01, solver=solver)
    found = [
        policy.weights[0] @ policy.actions[0] for policy in (solution.minimizer, solution.maximizer)
    ]
    assert abs(np.concatenate(found) - means).max() < 0.02
    assert abs(solution.value[0] - means @ torch.cat([p, q]).numpy() / 2) <= solution.error[0]


@pytest.mark.parametrize("name", ["townsend", "double well", "glicksberg-gross"])
def test_a_tiny_temperature_nears_the_plain_value(name):
    game, value = games.PLAIN[name]
    assert abs(mg.solve(game, temperature=1e-5 * game.scale).value[0] - value) < 2e-4 * game.scale


def test_a_rotated_sum_in_eight_dimensions():
    solution = mg.solve(games.rotated_sum(8), temperature=0.01, tol=8 * 7e-4)
    assert abs(solution.value[0] - 8 * games.PAPER_VALUE) <= solution.error[0] < 3 * solution.tol
    turned = solution.maximizer.actions[0] @ games.rotation(8).numpy()
    assert np.sqrt(solution.maximizer.weights[0] @ turned**2).mean() == pytest.approx(
        3.638703, abs=0.1
    )


def test_a_payoff_of_high_rank_that_is_radial():
    """There is no closed form, so independent runs must agree within their errors."""
    game = mg.Game.one_shot(
        lambda x, y: (x - y).square().sum(-1).sigmoid(),
        mg.Gaussian(8, std=0.4),
        mg.Gaussian(8, std=0.4),
    )
    first, second = (mg.solve(game, seed=seed) for seed in (0, 1))
    assert abs(first.value - second.value) <= first.error + second.error


@pytest.mark.parametrize(("dim", "width"), [(1, 3e-4), (2, 0.02), (4, 0.1), (6, 0.2)])
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_narrow_well_that_no_particle_falls_into(dim, width, sign):
    """The well is a cut parabola, so the Gibbs law in it is normal."""

    def payoff(x, y):
        own, other = (y, x) if sign > 0 else (x, y)
        radius = (own - 0.37).square().sum(-1)
        return sign * ((1 - radius / width**2).clamp(min=0) - 0.01 * radius) + 0.1 * other[..., 0]

    box = mg.Box([0] * dim, 1)
    solution = mg.solve(mg.Game.one_shot(payoff, box, box), temperature=0.02)
    well = 1 + 0.01 * dim * np.log(np.pi * 0.02 / (width**-2 + 0.01))
    other = 0.02 * np.log(np.expm1(-sign * 5) / (-sign * 5))
    assert abs(solution.value[0] - sign * (well - other)) <= solution.error[0] < 0.01


def test_a_payoff_with_jumps_is_solved_by_its_values():
    solution = mg.solve(games.SILENT_DUEL, temperature=0.04)
    assert abs(solution.value[0]) <= solution.error[0]  # the game is symmetric
    report = mg.evaluate(games.SILENT_DUEL, solution, solution)
    assert report.exploitability[0] < 4 * solution.temperature[0]


@pytest.mark.parametrize(
    "seed",  # the last two have several modes in a Gaussian's tail
    [*range(4), *(pytest.param(s, marks=pytest.mark.slow) for s in (4, 5, 6, 7, 100_108, 200_083))],
)
def test_error_and_gap_are_honest_on_generated_games(seed):
    trial = calibration.trial(seed)
    assert trial["converged"]
    assert trial["covered"]
    assert trial["error"] < 3
    assert -1e-3 < trial["true gap"] <= 1.5


def test_the_true_gap_exposes_a_bad_solution():
    game = LINES["paper"]
    too_warm = mg.solve(game, temperature=0.02)
    assert reference.true_gap(reference.solve(game, 0.01), too_warm)[0] > 10 * too_warm.tol


@pytest.mark.parametrize("values", [[0.0, 1, 1, 1], [1.0, 0, 0, 0], [0.0, 1]])
def test_replicates_that_disagree_widen_the_error_until_it_covers_each(values):
    values, noise = torch.tensor(values)[:, None], torch.tensor([0.01])
    mean, error = pooled(values, noise)
    assert ((values - mean).abs() <= error).all()
    assert pooled(0 * values, noise)[1] < noise


def far_well(prior, centre, depth, sign):
    """A smooth well of width 1 at ``centre``, for the maximizer if ``sign`` is 1."""

    def payoff(x, y):
        own, other = (y, x) if sign > 0 else (x, y)
        well = (-(own - own.new_tensor(centre)).square().sum(-1) / 2).exp()
        return sign * depth * well + other[..., 0]

    priors = (mg.Box(-1, 1), prior)
    return mg.Game.one_shot(payoff, *priors[::sign])


def far_value(distance, dim, depth, temperature):
    """``T log E exp(well / T)`` under a standard normal, and the box's part."""
    squares = np.linspace(0, 30, 300_001)[1:] ** 2
    log_density = scipy.stats.ncx2.logpdf(squares, dim, distance**2) + np.log(np.gradient(squares))
    log_z = scipy.special.logsumexp(log_density + depth * np.exp(-squares / 2) / temperature)
    return temperature * (log_z - np.log(temperature * np.sinh(1 / temperature)))


@pytest.mark.parametrize(
    ("dim", "distance", "depth", "sign"),
    [(1, 9, 0.85, 1), (1, 12, 2, -1), (2, 10, 1.1, -1), (8, 10, 2, 1)],
)
def test_a_mode_in_the_far_tail_of_a_prior(dim, distance, depth, sign):
    """In the first and third it is about as high as the prior's own mode."""
    game = far_well(mg.Gaussian(dim), [distance / dim**0.5] * dim, depth, sign)
    solution = mg.solve(game, temperature=0.02)
    exact = sign * far_value(distance, dim, depth, 0.02)
    assert abs(solution.value[0] - exact) <= solution.error[0] < 0.01


@pytest.mark.parametrize(
    "solver", [mg.Grid(), pytest.param(mg.DA(), marks=pytest.mark.slow)], ids=["Grid", "DA"]
)
def test_a_solver_that_cannot_reach_the_far_tail_says_so(solver):
    with pytest.warns(mg.ConvergenceWarning):
        solution = mg.solve(far_well(mg.Gaussian(1), [12], 2, 1), solver=solver, temperature=0.02)
    assert 0.1 < abs(solution.value[0] - far_value(12, 1, 2, 0.02)) <= solution.error[0] + 1e-9


def test_a_reward_need_not_be_defined_in_the_far_tail():
    prior = mg.Gaussian(1, 15)
    game = mg.Game.one_shot(lambda x, y: ((x - y).sin() + 0.1 * x.log()).sum(-1), prior, prior)
    assert mg.solve(game, temperature=0.02).converged
