"""Learning `pursuit` from samples alone: this library beside tuned PPO self-play."""

import itertools

import numpy as np
from matplotlib.figure import Figure

import mfl_games as mg
from agents.self_play import self_play
from scripts import games, records
from scripts.pages import extent, short, spread, table
from scripts.records import Experiment, Row, column, first_seeds

BUDGETS = 12_500, 25_000, 50_000, 100_000
LONGER = 200_000, 400_000  # for self-play alone
GRID = {"learning_rate": (1e-3, 3e-3), "ent_coef": (0.01, 0.03, 0.1), "side": (0, 5)}
TUNING_SEED = 699
POOLS, LATEST = "PPO self-play, the pools", "PPO self-play, the latest policies"


def exploitability(game, pair):
    return mg.evaluate(game, *pair).exploitability[game.start]


def ppo_curves(settings, budgets, seed):
    game, curves = mg.make_game("pursuit"), {POOLS: [], LATEST: []}
    training = self_play(game, seed, **settings)
    for budget in budgets:
        _, *pairs = next(result for result in training if result[0] >= budget)
        for curve, pair in zip(curves.values(), pairs, strict=True):
            curve.append(exploitability(game, pair))
    return curves


def tried(settings, seed):
    return {
        "settings": settings,
        "exploitability": ppo_curves(settings, BUDGETS[-1:], seed)[POOLS][0],
    }


def best(tuning):
    return min((trials[0] for trials in tuning.values()), key=lambda t: t["exploitability"])


def tuned(seed):
    if not (tuning := records.results(TUNING, records.load("tuning"))):
        raise SystemExit("Run the experiment tuning first.")
    settings = best(tuning)["settings"]
    return {"settings": settings, "curves": ppo_curves(settings, BUDGETS + LONGER, seed)}


def ours(source, seed):
    game, curve = mg.make_game("pursuit"), []
    for steps in BUDGETS:
        simulator = mg.Simulator(mg.parallel_env(game), game.discount, steps)
        problem = simulator if source == "a simulator" else games.logged(game, steps, seed)
        curve.append(exploitability(game, [mg.solve(problem, temperature=0, seed=seed)] * 2))
    return {"curves": {f"mfl-games, {source}": curve}}


def uniform(seed):
    game = mg.make_game("pursuit")
    return {"exploitability": mg.evaluate(game, None, None, seed).exploitability[game.start]}


def tuning_texts(results):
    chosen = ", ".join(f"`{name}={value}`" for name, value in best(results)["settings"].items())
    found = [trials[0]["exploitability"] for trials in results.values()]
    return {
        "tuning": f"{len(results)} settings were tried for {BUDGETS[-1]:,} steps each, on a seed "
        f"of their own. They ended at {extent(found)}, and the best was {chosen}."
    }


def curves(results):
    """By name, ``[seeds, budgets]``."""
    return {
        name: np.array([trial["curves"][name] for trial in trials])
        for trials in results.values()
        for name in trials[0].get("curves", ())
    }


def texts(results):
    budgets, found = BUDGETS + LONGER, curves(results)
    rows = [
        [name, *map(spread, curve.T), *[""] * (len(budgets) - curve.shape[1])]
        for name, curve in found.items()
    ]
    level, at = short(np.median(column(results["uniform"], "exploitability"))), len(BUDGETS) - 1
    headline = (
        f"After {BUDGETS[at]:,} steps of `pursuit` as a black box, our policies are exploitable by "
        f"{extent(found['mfl-games, a simulator'][:, at])}, those of tuned PPO self-play against "
        f"its past selves by {extent(found[POOLS][:, at])}, and uniform play by {level}."
    )
    return {
        "self-play": table(["steps", *(f"{steps:,}" for steps in budgets)], rows),
        "uniform": level,
        "self-play-headline": headline,
    }


def draw(results):
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for name, curve in curves(results).items():
        steps = (BUDGETS + LONGER)[: curve.shape[1]]
        axes.loglog(steps, np.median(curve, 0), "o-", label=name)
        axes.fill_between(steps, curve.min(0), curve.max(0), alpha=0.2)
    level = np.median(column(results["uniform"], "exploitability"))
    axes.axhline(level, color="k", linestyle=":", label="uniform play")
    axes.set(xlabel="environment steps", ylabel="exploitability from the start", title="pursuit")
    axes.set_xticks(BUDGETS + LONGER, [f"{steps:,}" for steps in BUDGETS + LONGER])
    axes.set_xticks([], minor=True)
    axes.legend(frameon=False)
    return figure


TUNING = Experiment(
    {
        str(values): Row(tried, (dict(zip(GRID, values, strict=True)),), [TUNING_SEED])
        for values in itertools.product(*GRID.values())
    },
    tuning_texts,
)
SEEDS = first_seeds(700)
CURVES = Experiment(
    {source: Row(ours, (source,), SEEDS) for source in ("a simulator", "a log of uniform play")}
    | {"PPO": Row(tuned, (), SEEDS), "uniform": Row(uniform, (), SEEDS)},
    texts,
    lambda results: {"self-play.png": lambda: draw(results)},
)
