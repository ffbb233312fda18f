"""From the published MFL-AG to the default solver, one departure at a time.

A departure that has no public switch is taken out by patching the package. The solver's own
measurement is taken out too: the sweeps are timed alone, and an exact judge gives the gap.
"""

import contextlib
import math
import time
import types
from unittest import mock

import numpy as np
import torch

import mfl_games as mg
from mfl_games._payoffs.bilinear import BilinearPayoff
from mfl_games._randomness import normal
from mfl_games._solvers.particles import direct_bounds
from mfl_games._solvers.particles.langevin import energy
from scripts import games, reference
from scripts.pages import extent, short, table
from scripts.records import Experiment, Row, column, first_seeds

SEEDS = first_seeds(400)  # those below served for debugging
RATE = 0.3  # the paper's step size
FOR_SWEEPS = 0.55  # the share of max_seconds that solve gives them


def unadjusted(field, prior, temperature, latent, step, moves, leaps, generator):
    time_step = RATE * temperature[:, None, None]
    for _ in range(moves):
        slope = energy(field, prior, temperature, latent)[2]
        noise = (2 * time_step).sqrt() * normal(generator, *latent.shape)
        latent = latent - time_step * slope + noise
    return latent, field(prior.decode(latent)), step


class PlainAverage:
    def __init__(self, averaged_cost):
        self.average = averaged_cost

    def ahead(self, weights, costs, share):
        return self.average

    def add(self, weights, costs, share):
        self.average = torch.lerp(self.average, costs, share)


def dense(payoff, states, actions, accuracy, generator, table=BilinearPayoff.table):
    return table(payoff, states, actions, 0.0, generator)


# In the order in which they are added, each with the patches that take it out.
DEPARTURES = {
    "Metropolis steps that tune themselves": {"_solvers.particles.cloud.move": unadjusted},
    "annealing": {"_solvers.particles.weighted_particles._FIRST_NATS": math.inf},
    "optimism, with a stable cap": {
        "_solvers.averaging.AveragedGradient": PlainAverage,
        "_solvers.reweighting._STABLE": math.inf,
        "_solvers.reweighting._STEP_NATS": math.inf,
    },
    "Newton-Krylov steps": {
        "_solvers.reweighting._STIFF": math.inf,
        "_solvers.reweighting._DRAGGING": math.inf,
    },
    "Hamiltonian Monte Carlo": {"_solvers.particles.cloud._LEAPS": 1},
    "cross approximation": {"_payoffs.bilinear.BilinearPayoff.table": dense},
    "a coreset of the opponent": {"_payoffs.coreset._MOST_UNKNOWNS": 0},
    "Newton's method for V": {"_games.newton.Newton.step": lambda self, residual, *_: residual},
}


def recipes():
    """By name: the solver, and the departures that are still out."""
    carried, names = mg.AG(particles=1024, redraw=False), list(DEPARTURES)
    rows = {"`AG.published()`": (mg.AG.published(), []), "+ importance weights": (carried, names)}
    rows |= {f"+ {name}": (carried, names[done + 1 :]) for done, name in enumerate(names)}
    return rows | {
        "+ redraw: `AG()`": (mg.AG(), []),
        "+ moves only where needed: `Auto()`": (mg.Auto(), []),
        "`AG()` with unadjusted steps": (mg.AG(), names[:1]),
        "`AG(moves=0)`": (mg.AG(moves=0), []),
        "`AG(moves=0, redraw=False)`": (mg.AG(particles=1024, moves=0, redraw=False), []),
    }


def on_a_line(game, temperature):
    exact = reference.solve(game, temperature)
    return game, temperature, lambda solution: reference.true_gap(exact, solution).max()


def rotated_sum(payoff, dim, temperature):
    """Judged by the gaps of the policies' marginals, summed. The whole policies have no less."""
    line, prior, turn = mg.Gaussian(1), mg.Gaussian(dim), games.rotation(dim)
    exact = reference.solve(games.on_a_line(payoff, line, line), temperature)
    game = mg.Game.one_shot(
        lambda x, y: payoff(x @ turn.to(x), y @ turn.to(y)).sum(-1), prior, prior
    )

    def marginal(solution, axis):
        x, y = (
            types.SimpleNamespace(actions=p.actions @ turn[:, [axis]].numpy(), weights=p.weights)
            for p in (solution.minimizer, solution.maximizer)
        )
        return reference.true_gap(exact, types.SimpleNamespace(minimizer=x, maximizer=y))[0]

    return game, temperature, lambda s: sum(marginal(s, axis) for axis in range(dim))


def sigmoid(x, y):
    return (x - y).square().sigmoid()


def saddle(x, y):
    return (x - 1) * (y + 0.5) + (x + y).sin() / 5


NORMAL = mg.Gaussian(1)

# Each with its tol, and the seconds that its sweeps may take.
GAMES = {
    "the paper's": (lambda: on_a_line(mg.make_game("sigmoid"), 0.01), 5e-4, 15),
    "stiff": (lambda: on_a_line(games.on_a_line(saddle, NORMAL, NORMAL), 0.003), 5e-4, 15),
    "Markov": (lambda: on_a_line(mg.make_game("random", states=3, discount=0.99), 0.02), 0.05, 15),
    "one mode, 8": (lambda: rotated_sum(saddle, 8, 0.1), 8 * 7e-4, 15),
    "many modes, 8": (lambda: rotated_sum(sigmoid, 8, 0.01), 8 * 7e-4, 30),
    "many modes, 32": (lambda: rotated_sum(sigmoid, 32, 0.01), 32 * 7e-4, 90),
}


def unmeasured(solver, payoff, last, goal, generator):
    return direct_bounds.by_range(payoff, last, goal, generator)


def trial(recipe, name, seed):
    """The true gap over tol, and the seconds."""
    solver, missing = recipes()[recipe]
    build, tol, seconds = GAMES[name]
    game, temperature, judge = build()
    patches = {target: new for each in missing for target, new in DEPARTURES[each].items()}
    patches["_solvers.particles.weighted_particles.WeightedParticles.measure"] = unmeasured
    patches["_solvers.particles.weighted_particles.WeightedParticles.interim"] = unmeasured
    patches["_solve.run._UNTIMED_INTERIM"] = 1 - FOR_SWEEPS
    patches["_solvers.paper.equal_weights.EqualWeights.measure"] = unmeasured
    settings = {"temperature": temperature, "tol": tol, "max_seconds": seconds / FOR_SWEEPS}

    def until_measured(progress):
        return progress.measured

    with contextlib.ExitStack() as stack:
        for target, new in patches.items():
            stack.enter_context(mock.patch(f"mfl_games.{target}", new))
        began = time.perf_counter()
        try:
            solution = mg.solve(game, solver=solver, seed=seed, callback=until_measured, **settings)
        except (mg.NumericalError, torch.linalg.LinAlgError):
            return {"gap": math.inf, "seconds": time.perf_counter() - began}
        spent = time.perf_counter() - began
    return {"gap": judge(solution) / tol, "seconds": spent}


def cell(trials):
    gaps, seconds = column(trials, "gap"), short(np.median(column(trials, "seconds")))
    return f"{extent(gaps) if np.isfinite(gaps).all() else 'diverges'} ({seconds} s)"


def texts(results):
    rows = [[r, *(cell(results[f"{r}: {name}"]) for name in GAMES)] for r in recipes()]
    return {"ablation": table(["", *GAMES], rows)}


ABLATION = Experiment(
    {f"{r}: {name}": Row(trial, (r, name), SEEDS) for r in recipes() for name in GAMES}, texts
)
