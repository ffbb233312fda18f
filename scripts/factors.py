"""Is each margin inside ``gap`` and ``error`` needed? Solve games with it, and without."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from unittest import mock

import numpy as np
import torch

import mfl_games as mg
from mfl_games._payoffs.field import Field
from mfl_games._randomness import make_generator
from mfl_games._solvers.particles.annealing import anneal
from mfl_games._solvers.particles.cloud import Sampler
from mfl_games._solvers.particles.direct_bounds import SIGMAS
from scripts import families, games, staircases
from scripts.continuous import acting
from scripts.pages import table
from scripts.records import Experiment, Row, column, first_seeds
from scripts.riccati import Riccati

FIRST_SEED = 21_000  # the seeds below it served for debugging


def jumps(seed):
    solution = mg.solve(games.sign_blotto(4 + seed % 2), temperature=0, tol=0.06, seed=seed)
    return staircases.exploitability(staircases.blotto_gain, solution) / solution.gap[0]


def value(family):
    def miss(seed):
        case = family(seed)
        solution = mg.solve(case.game, seed=seed, **case.settings)
        return (abs(solution.value - case.value) / (solution.error + 1e-6 * solution.tol)).max()

    return miss


def small_well(seed):
    """A cut parabola, too narrow for any particle, that holds up to 0.5% of the Gibbs law."""
    rng, t = np.random.default_rng(seed), 0.02
    centre, mass = rng.uniform(0.1, 0.9), rng.uniform(0.001, 0.005)
    width = mass * np.exp(-8) * (8 / np.pi) ** 0.5
    game = games.on_a_line(
        lambda x, y: 0.01 * y - 8 * t * (1 - ((x - centre) / width) ** 2).clamp(min=0),
        mg.Box(0, 1),
        mg.Box(0, 1),
    )
    exact = t * np.log(np.expm1(0.01 / t) / (0.01 / t)) - t * np.log1p(mass)
    return families.Case(game, exact, {"temperature": t, "tol": 1e-3})


def log_z(dim):
    """Two wells on each rotated axis. No mixture fits them, so log Z is carried by resampling."""

    def miss(seed):
        turn, prior, line = games.rotation(dim, seed), mg.Gaussian(dim), np.linspace(-8, 8, 4001)
        cost = Cost(lambda a: ((a @ turn).square() - 2).square().sum(-1))
        exact = dim * np.log(
            np.average(np.exp(-((line**2 - 2) ** 2)), weights=np.exp(-(line**2) / 2))
        )
        one, sampler = torch.ones(1).double(), Sampler().measuring
        cloud, costs = anneal(cost, prior, one, 1024, sampler, make_generator(seed))
        logits = cloud.log_weights(costs, one)
        deviation = cloud.log_z_variance(logits.softmax(-1)).sqrt()
        return abs(logits.logsumexp(-1) - exact) / (SIGMAS * deviation)

    return miss


@dataclass
class Cost(Field):
    function: Callable

    def __call__(self, actions):
        return self.function(actions)


def log(seed):
    game = games.generated(seed, 2 + seed % 3, 0.9)
    solution = mg.solve(games.logged(game, 4000, seed, 0.1), temperature=0, seed=seed)
    return np.nanmax(mg.evaluate(game, solution, solution).exploitability / solution.gap)


def networks(seed):
    """A short training, so that the policies have something to lose to the exact equilibrium."""
    exact = Riccati(8, 4, seed=seed, bent=True)
    game = exact.game()
    solution = mg.solve(game, temperature=0, q=mg.NeuralQ(steps=1000), seed=seed)
    return exact.loss(*acting(solution, seed), game.states.sample(2000, seed)) / solution.gap.mean()


def vector_log(seed):
    rng, box = np.random.default_rng(seed), mg.Box(-1, 1)
    state, (x, y) = rng.uniform(-1, 1, (5000, 2)), rng.uniform(-1, 1, (2, 5000, 1))
    reward = (x - y)[:, 0] ** 2 + state[:, 0] + rng.normal(0, 1, 5000)
    data = mg.Dataset(state, x, y, reward, state / 2, discount=0.5, minimizer=box, maximizer=box)
    solution = mg.solve(data, temperature=0, q=mg.NeuralQ(steps=600), seed=seed)
    return np.quantile(
        abs(solution.value - 2 - solution.states[:, 0] / 0.75) / solution.error, 0.95
    )


# Each factor, its value when it is switched off, the figure that it guards, and so many games.
FACTORS = [
    ("_solvers.plain.atom_responses._UNFOUND", 1, "`gap` of Blotto with 4 or 5 fields", jumps, 6),
    (
        "_solvers.particles.replication._UNSEEN",
        0,
        "`error` beside a tiny well",
        value(small_well),
        20,
    ),
    ("_solvers.particles.cloud._DEPENDENT", 1, "the noise of log Z, 4,096 modes", log_z(12), 100),
    ("_learning.regression.uncertainty._OVERCONFIDENT", 1, "`gap` of noisy logs", log, 20),
    ("_control.judge.WEAKNESS", 1, "`gap` of bent Riccati games", networks, 6),
    (
        "_control.data.data_sources._PARAMETERS",
        0,
        "`error` of noisy logs, vector states",
        vector_log,
        3,
    ),
]


ALLOWS_FOR = {
    "_UNFOUND": "jumps of a payoff that the search does not find",
    "_UNSEEN": "a mode with this share of the mass, which no particle falls in",
    "_DEPENDENT": "the dependence of resampled particles",
    "_OVERCONFIDENT": "a posterior whose prior the rows chose",
    "WEAKNESS": "an attacker that is no best response",
    "_PARAMETERS": "noise that a network of so many effective parameters fits",
}
BY_NAME = {name.rsplit(".", 1)[1]: (name, *rest) for name, *rest in FACTORS}


def trial(constant, seed):
    name, neutral, _, ratio, _ = BY_NAME[constant]
    size = getattr(importlib.import_module(f"mfl_games.{name.rsplit('.', 1)[0]}"), constant)
    with mock.patch(f"mfl_games.{name}", neutral):
        without = float(ratio(seed))
    return {"size": size, "with": float(ratio(seed)), "without": without}


def texts(results):
    rows = []
    for constant, trials in results.items():
        worst = (f"{column(trials, key).max():.2f}" for key in ("with", "without"))
        size, tried = f"{trials[0]['size']:g}", BY_NAME[constant][2]
        rows.append([f"`{constant}`", size, ALLOWS_FOR[constant], tried, len(trials), *worst])
    header = ["factor", "is", "allows for", "tried on", "games", "with", "without"]
    return {"factors": table(header, rows)}


MARGINS = Experiment(
    {c: Row(trial, (c,), first_seeds(FIRST_SEED, count)) for c, (*_, count) in BY_NAME.items()},
    texts,
    vector_states=True,
)
