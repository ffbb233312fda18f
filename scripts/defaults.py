"""What ``solve`` gives with no argument, and with only the solver named."""

import numpy as np

import mfl_games as mg
from scripts import default_games, games, workloads
from scripts.pages import counted, extent, short, spread, table
from scripts.records import Experiment, Row, column, first_seeds

SEEDS = first_seeds(1900)  # which never served for debugging
SETTINGS = {
    "": {},
    "`AG()`": {"solver": mg.AG()},
    "`ABR()`": {"solver": mg.ABR()},
    "`AG()`, `NeuralQ()`": {"solver": mg.AG(), "q": mg.NeuralQ()},
}
BUILT_IN = "pursuit", "penalty", "blotto", "random"
# Each gives the game, and its value if that is known.
OTHERS = {
    "von Neumann's poker": lambda: (default_games.poker(), default_games.POKER_VALUE),
    "a polynomial Markov game": games.polynomial,
    "security, penalty 100": lambda: default_games.security(100),
    "security, penalty 10,000": lambda: default_games.security(10_000),
    "the silent duel": lambda: (games.SILENT_DUEL, 0.0),
    "the noisy duel, one bullet each": lambda: default_games.noisy_duel(1),
    "Dresher's game": lambda: games.PLAIN["dresher"],
    "rock-paper-scissors": lambda: (default_games.rock_paper_scissors(), 0.0),
    "hide-and-seek, 3 dimensions": lambda: (default_games.hide_and_seek(3, 0.18), None),
    "hide-and-seek, 6 dimensions": lambda: (default_games.hide_and_seek(6, 0.5), None),
    "sigmoid(‖x - y‖²), 16 dimensions": lambda: (default_games.sigmoid(16), None),
    "`random`, 1,000 states, 2 dimensions": lambda: (
        mg.make_game("random", states=1000, dim=2),
        None,
    ),
    "Purgatory, 3 terraces": lambda: (default_games.purgatory(3), [1] * 3 + [0]),
    "Purgatory, 7 terraces": lambda: (default_games.purgatory(7), [1] * 7 + [0]),
    "Sion and Wolfe's game": lambda: (default_games.sion_wolfe(), None),
}


def solved(name, setting, seed):
    game, value = (mg.make_game(name), None) if name in BUILT_IN else OTHERS[name]()
    mg.solve(mg.make_game("sigmoid"))  # first calls load code
    before = workloads.baseline(100)
    seconds, solution = workloads.timed(lambda: mg.solve(game, seed=seed, **SETTINGS[setting]))
    baseline = (before + workloads.baseline(100)) / 2
    found = mg.evaluate(game, solution, solution, seed=seed).exploitability
    # Within the accuracy of evaluate, which works in single precision where it can.
    figures = {"gap covers": (found <= solution.gap + 1e-3 * solution.tol).all()}
    if value is not None:
        miss = np.abs(solution.value - value)
        figures |= {"miss": miss.max(), "error covers": (miss <= solution.error + 1e-12).all()}
    if name in BUILT_IN and not setting:
        figures["uniform"] = mg.evaluate(game, *game.priors).exploitability.max()
    return figures | {
        "baselines": seconds / baseline,
        "converged": solution.converged,
        "tol": solution.tol,
        "gap": solution.gap.max(),
        "exploitability": found.max(),
        "method": solution.method,
    }


def _shared(trials):
    return [
        spread(column(trials, "baselines")),
        counted(column(trials, "converged")),
        extent(column(trials, "exploitability")),
        counted(column(trials, "gap covers")),
    ]


def _methods(trials):
    """Without the details that follow a comma."""
    return " or ".join(sorted({trial["method"].split(",")[0] for trial in trials}))


def texts(results):
    shared = ["baselines", "converged", "exploitability", "`gap` covers it"]
    built_in, others = [], []
    for name in BUILT_IN:
        for setting in SETTINGS:
            trials = results[f"{name} {setting}".strip()]
            uniform = short(np.median(column(results[name], "uniform")))
            built_in.append([f"`{name}`", setting, _methods(trials), *_shared(trials), uniform])
    for name in OTHERS:
        trials, known = results[name], ["", ""]
        if "miss" in trials[0]:
            known = short(column(trials, "miss").max()), counted(column(trials, "error covers"))
        others.append([name, _methods(trials), short(trials[0]["tol"]), *_shared(trials), *known])
    return {
        "built-in": table(["game", "given", "method", *shared, "uniform play's"], built_in),
        "defaults": table(
            ["game", "method", "`tol`", *shared, "value's miss", "`error` covers it"], others
        ),
    }


DEFAULTS = Experiment(
    {f"{n} {s}".strip(): Row(solved, (n, s), SEEDS) for n in BUILT_IN for s in SETTINGS}
    | {name: Row(solved, (name, ""), SEEDS) for name in OTHERS}
    | {"Sion and Wolfe's game": Row(solved, ("Sion and Wolfe's game", ""), first_seeds(1900, 10))},
    texts,
    alone=True,
)
