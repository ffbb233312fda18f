"""How good are solutions from logs and simulators, and is their error honest?"""

import time

import numpy as np

import mfl_games as mg
from scripts import games
from scripts.pages import extent, short, table
from scripts.records import Experiment, Row, column, first_seeds
from scripts.workloads import alone

ROWS = 200_000
FIRST_SEED = 700  # the seeds below it served for debugging
GAMES = {
    "`random`, 3 states, 2 dimensions": lambda seed: mg.make_game(
        "random", states=3, dim=2, seed=seed
    ),
    "`random`, 3 states, 4 dimensions": lambda seed: mg.make_game(
        "random", states=3, dim=4, seed=seed
    ),
    "`random`, 100 states, 1 dimension": lambda seed: mg.make_game("random", states=100, seed=seed),
    "`pursuit`": lambda seed: mg.make_game("pursuit"),
}


def solved(name, rows, seed):
    """The true exploitability in percent of the scale, and the gap over that."""
    game = GAMES[name](seed)
    data, began = games.logged(game, rows, seed), time.perf_counter()
    solution = mg.solve(data, seed=seed)
    seconds = time.perf_counter() - began
    true = mg.evaluate(game, solution, solution).exploitability.max()
    return {
        "share": 100 * true / game.scale,
        "ratio": solution.gap.max() / true,
        "seconds": seconds,
    }


def large_log(name, rows, seed):
    figures, megabytes = alone(solved, name, rows, seed)
    return figures | {"megabytes": megabytes}


def small_log(seed):
    """A small log of a game in one or two dimensions; every other one has noise in its reward."""
    rng = np.random.default_rng(seed)
    if seed % 3:
        game = games.generated(seed, int(rng.integers(2, 5)), 0.9)
    else:
        game = mg.make_game(
            "random", states=int(rng.integers(2, 6)), dim=1 + (seed % 9 == 0), seed=seed
        )
    data = games.logged(game, int(rng.choice([4_000, 12_000, 30_000])), seed, 0.1 * (seed % 2))
    solution, exact = mg.solve(data, seed=seed), mg.solve(game)
    true = mg.evaluate(game, solution, solution).exploitability
    return {
        "converged": solution.converged,
        "value": (abs(solution.value - exact.value) <= solution.error + exact.error).all(),
        "gap": (true <= solution.gap + 1e-9).all(),
        "ratio": solution.gap.max() / true.max(),
    }


LARGE = [(name, ROWS) for name in GAMES] + [("`pursuit`", 10 * ROWS)]


def texts(results):
    large, small = [], results["small logs"]
    for name, rows in LARGE:
        trials = results[f"{name}: {rows}"]
        large.append([name, f"{rows:,}", *(extent(column(trials, key)) for key in trials[0])])
    header = ["game", "rows", "exploitability, %", "`gap` over that", "seconds", "peak MB"]
    total = {key: int(column(small, key).sum()) for key in ("converged", "value", "gap")}
    honesty = [
        ["logs", len(small)],
        ["converged", total["converged"]],
        ["`error` covers the value in every state", total["value"]],
        ["`gap` covers the true exploitability in every state", total["gap"]],
        ["median of `gap` over that", short(np.median(column(small, "ratio")))],
    ]
    return {"accuracy": table(header, large), "honesty": table(["", "measured"], honesty)}


LOGS = Experiment(
    {f"{n}: {rows}": Row(large_log, (n, rows), first_seeds(FIRST_SEED)) for n, rows in LARGE}
    | {"small logs": Row(small_log, (), first_seeds(FIRST_SEED, 100))},
    texts,
)
