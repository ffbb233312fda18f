"""Measure the rates that Kim et al. (2024) bound."""

import numpy as np
from matplotlib.figure import Figure

import mfl_games as mg
from scripts import games, mean_field, reference
from scripts.pages import extent, table
from scripts.paper import GAME, NO_SEED, SEEDS, distance, trajectory
from scripts.records import Experiment, Row, column, first_seeds

WARM, HOT = 0.05, 0.2  # temperatures at which the rates show within a run
STEPS = np.unique(np.geomspace(10, 30_000, 40).astype(int))
FALLING = (STEPS > 100) & (STEPS < 1500)  # above the floor that the step size sets
COUNTS, EXPONENTS, SPEEDS = 2 ** np.arange(5, 11), (0, 1, 2), (0.02, 0.04)
DISCOUNT, BACKUPS = 0.8, 25


def averaged_gradient(exponent, seed):
    run = list(mean_field.averaged_gradient(WARM, STEPS[-1], exponent))
    return {"gaps": [mean_field.gap(*run[k - 1], WARM) for k in STEPS]}


def particles(seed):
    exact = reference.solve(GAME, HOT, 801)
    solvers = (mg.AG.published(particles=int(n), steps=400, rate=0.2) for n in COUNTS)
    return {"W1": [distance(exact, trajectory(solver, HOT, seed)[-1]) for solver in solvers]}


def anchored_best_response(speed, seed):
    run = mean_field.anchored_best_response(WARM, 150, 1000, speed)
    return {"gaps": [mean_field.gap(*pair, WARM) for pair in run]}


def value_iteration(seed):
    """A finite horizon is solved by one plain backup a step (section 5.2)."""
    game = games.generated(seed, 3, DISCOUNT)
    exact = reference.solve(game, games.usual_temperature(game))
    settings = {"temperature": exact.temperature, "tol": 1e-4 * game.scale, "seed": seed}
    timed = mg.solve(game.with_horizon(BACKUPS, DISCOUNT), **settings)
    iterates = timed.value[: BACKUPS * game.states].reshape(BACKUPS, game.states)[::-1]
    errors, newton = abs(iterates - exact.value).max(1), mg.solve(game, **settings)
    return {
        "errors": errors / errors[0],
        "newton": abs(newton.value - exact.value).max() / errors[0],
        "sweeps": newton.history[-1].sweep,
    }


def slopes(x, curves):
    return np.polyfit(x, np.log(curves).T, 1)[0]


def texts(results):
    rows = []
    for r in EXPONENTS:
        power = slopes(np.log(STEPS[FALLING]), column(results[f"AG {r}"], "gaps")[:, FALLING])
        bound = "at most " + ("1 / k" if r else "log k / k")
        rows.append([f"AG's gap against steps k, r = {r}", bound, f"k^{extent(power)}"])
    power = extent(slopes(np.log(COUNTS), column(results["particles"], "W1")))
    rows.append(["AG's W1 against particles N", "N^-0.25, for the bias alone", f"N^({power})"])
    for speed in SPEEDS:
        rate = extent(slopes(np.arange(20, 70), column(results[f"ABR {speed}"], "gaps")[:, 20:70]))
        quantity = f"ABR's gap against outer steps k, β = {speed}"
        rows.append([quantity, f"at most exp(-{speed} k)", f"exp({rate} k)"])
    trials = results["value iteration"]
    factor = extent(np.exp(slopes(np.arange(BACKUPS), column(trials, "errors"))), 3)
    quantity = f"Value iteration's error, discount {DISCOUNT}"
    rows.append([quantity, f"at most {DISCOUNT}^k", f"({factor})^k"])
    newton = f"{extent(column(trials, 'newton'))} at k = {extent(column(trials, 'sweeps'))}"
    rows.append(["The same by Newton's method, the default", "", newton])
    return {"rates": table(["quantity", "the paper's bound", "fitted"], rows)}


def draw(results):
    figure = Figure(figsize=(14, 3.4), layout="constrained")
    axes, backups = figure.subplots(1, 4), np.arange(1, BACKUPS + 1)
    for r in EXPONENTS:
        axes[0].loglog(STEPS, results[f"AG {r}"][0]["gaps"], label=f"r = {r}")
    axes[0].loglog(STEPS, 10 / STEPS, "k:", label="1 / k")
    axes[0].set(title="AG: gap", xlabel="step")

    errors = column(results["particles"], "W1")
    axes[1].loglog(COUNTS, errors.mean(0), "o-", label="published AG")
    axes[1].fill_between(COUNTS, errors.min(0), errors.max(0), alpha=0.2)
    axes[1].loglog(COUNTS, errors[:, 0].mean() * (COUNTS / COUNTS[0]) ** -0.5, "k:", label="N^-0.5")
    axes[1].set(title="AG: W1 to the equilibrium", xlabel="particles")

    for speed in SPEEDS:
        axes[2].semilogy(results[f"ABR {speed}"][0]["gaps"], label=f"beta = {speed}")
    axes[2].set(title="ABR: gap", xlabel="outer step")

    trials = results["value iteration"]
    axes[3].semilogy(backups, column(trials, "errors").T, "C0.-")
    axes[3].semilogy(backups, DISCOUNT ** (backups - 1), "k:", label=f"{DISCOUNT}^k")
    newton = column(trials, "sweeps"), column(trials, "newton")
    axes[3].semilogy(*newton, "C1*", markersize=12, label="Newton's method")
    axes[3].set(title="value iteration: relative error", xlabel="backup")
    for panel in axes:
        panel.legend(frameon=False, loc="upper right")
    return figure


RATES = Experiment(
    {f"AG {r}": Row(averaged_gradient, (r,), NO_SEED) for r in EXPONENTS}
    | {"particles": Row(particles, (), first_seeds(700, 5))}
    | {f"ABR {speed}": Row(anchored_best_response, (speed,), NO_SEED) for speed in SPEEDS}
    | {"value iteration": Row(value_iteration, (), SEEDS)},
    texts,
    lambda results: {"paper-rates.png": lambda: draw(results)},
)
