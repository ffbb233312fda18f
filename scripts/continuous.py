"""Solve games with continuous states, and judge the results by code that knows no solver."""

import time

import numpy as np
import torch
from matplotlib.figure import Figure

import mfl_games as mg
from scripts import games, mixing, planar
from scripts.pages import counted, extent, table
from scripts.records import Experiment, Row, column, first_seeds
from scripts.riccati import Riccati

SEEDS = first_seeds(800)  # which never served for debugging
RICCATI = {
    "4, 2": {"dim": 4, "actions": 2},
    "8, 4": {"dim": 8, "actions": 4},
    "16, 8": {"dim": 16, "actions": 8},
    "8, 4, bent": {"dim": 8, "actions": 4, "bent": True},
}
MIXING = {"goalie": mixing.GOALIE, "dodge": mixing.DODGE}
PLANAR = "pendulum", "chauffeur", "pendulum as a black box"
EXACT = {
    "linear-quadratic": lambda seed: games.linear_quadratic(0),
    "linear-quadratic, temperature 0.1": lambda seed: games.linear_quadratic(),
    "mixed": lambda seed: games.mixed_line(),
    "planted, 3 state dimensions": lambda seed: games.planted(3, seed),
    "planted, 6": lambda seed: games.planted(6, seed),
    "rock-paper-scissors, 6": lambda seed: games.rock_paper_scissors(6, seed)[:2],
    "planted, 3, as a black box": lambda seed: games.planted(3, seed),
}
DETUNINGS = 0.7, 0.8, 0.9  # shares of the right gain
VICTIMS = "a detuned linear controller (8, 4)", "the pendulum's best for calm air"


def solved(problem, seed, temperature=0.0):
    """The solution, and the figures that every table has."""
    began = time.perf_counter()
    solution = mg.solve(problem, temperature=temperature, seed=seed)
    return solution, {"converged": solution.converged, "seconds": time.perf_counter() - began}


def acting(solution, seed, shown=lambda s: s):
    rng = np.random.default_rng(seed)
    return [lambda s, p=p: p.draw(shown(s), rng) for p in (solution.minimizer, solution.maximizer)]


def microseconds(solution):
    rounds = 2 if "solved again" in solution.method else 50
    batch, began = np.tile(solution.states, (16, 1)), time.perf_counter()
    for _ in range(rounds):
        solution.minimizer.predict(batch)
    return 1e6 * (time.perf_counter() - began) / rounds / len(batch)


def mixed(name, seed):
    solution, usual = solved(MIXING[name].game(), seed)
    atoms = solution.minimizer.atoms, solution.maximizer.atoms
    figures = {
        "exploitability": mixing.exploitability(MIXING[name], *atoms, seed)[0],
        "gap": solution.gap.mean(),
        "tol": solution.tol,
    }
    return figures | usual | {"µs an action": microseconds(solution)}


def riccati(name, seed):
    exact = Riccati(**RICCATI[name], seed=seed)
    solution, usual = solved(game := exact.game(), seed)
    s = game.states.sample(2000, seed)
    figures = {
        "loss": exact.loss(*acting(solution, seed), s),
        "gap": solution.gap.mean(),
        "tol": solution.tol,
        "miss": abs(solution.value_at(s) - exact.value(s)).mean(),
        "error": solution.error.mean(),
    }
    shares = {f"{key}, %": 100 * figure / exact.value(s).mean() for key, figure in figures.items()}
    return shares | usual | {"µs an action": microseconds(solution)}


def plane(name, seed):
    rules, box = planar.Chauffeur() if name == "chauffeur" else planar.Pendulum(), "box" in name
    problem = mg.Simulator(planar.PendulumBox(), planar.DISCOUNT, 100_000) if box else rules.game()
    (solution, usual), judge = solved(problem, seed), planar.Judge(rules)
    s, shown = judge.starts(2000, seed), planar.shown if box else lambda s: s
    pair = [lambda s, act=act: act(s)[:, 0] for act in acting(solution, seed, shown)]
    found, exact, rng = (
        judge.exploitability(*pair, s),
        judge.value()(s),
        np.random.default_rng(seed),
    )
    uniform = judge.exploitability(judge.uniform(0, rng), judge.uniform(1, rng), s[:500])
    figures = {
        "exploitability": found,
        "% of uniform play's": 100 * found / uniform,
        "gap": solution.gap.mean(),
        "miss, % of the range": 100
        * abs(solution.value_at(shown(s)) - exact).mean()
        / np.ptp(exact),
    }
    return figures | usual | {"µs an action": microseconds(solution)}


def values(name, seed):
    game, value = EXACT[name](seed)
    problem = mg.Simulator(mg.parallel_env(game, 20), 0.9, 200_000) if "box" in name else game
    solution, usual = solved(problem, seed, 0.1 * ("temperature" in name))
    s = game.states.sample(2000, seed)
    actions, weights = solution.maximizer.to_torch()(torch.tensor(s).float())
    off = None
    if name == "mixed":
        off = (weights * (actions[..., 0] > 0)).sum(1).numpy() - (0.5 + 20 * s[:, 0] / 81)
    elif name.startswith("rock"):
        off = abs(weights.numpy() - games.rock_paper_scissors(6, seed)[2](s)).max(1)
    return {
        "miss, % of the scale": 100
        * np.quantile(abs(solution.value_at(s) - value(s)), 0.95)
        / game.scale,
        "miss of a probability": None if off is None else np.quantile(abs(off), 0.95),
        "covered, %": 100 * (abs(solution.value - value(solution.states)) <= solution.error).mean(),
    } | usual


def attacks(name, seed):
    if "linear" in name:
        answer = Riccati(8, 4, seed, room=3)
        # Against a controller that is too weak, the exact response gains without bound.
        weak = next(f for f in DETUNINGS if answer.response(1, f * answer.gains[0]))
        game, gains = answer.game(), (weak * answer.gains[0], answer.gains[1])
        s, pair = game.states.sample(20_000, seed), [answer.linear(gain) for gain in gains]
        lower, upper = (answer.value(s, answer.response(i, gains[1 - i])[0]) for i in (0, 1))
        exact = (upper - lower).mean()
    else:
        judge, game = planar.Judge(planar.Pendulum()), mg.make_game("pendulum")
        calm = judge.tabulated(judge.response(0, lambda s: 0 * s[:, 0]))
        exact = judge.exploitability(calm, lambda s: 0 * s[:, 0], judge.starts(4000, seed))
        pair = lambda s: calm(s[None]), lambda s: [0.0]
    began = time.perf_counter()
    report = mg.evaluate(game, *pair, seed)
    return {
        "exact": exact,
        "found, %": 100 * report.exploitability[0] / exact,
        "noise, %": 100 * report.noise[0] / exact,
        "seconds": time.perf_counter() - began,
    }


def tag(name, seed):
    from agents import solve_tag  # needs the extra "examples"

    solution, usual = solved(solve_tag.tag(300_000), seed)
    paths = [solve_tag.paths(solution, episode) for episode in range(4)]
    report = mg.evaluate(solve_tag.tag(150_000), solution, solution, seed)
    return {
        "played value": report.value[0],
        "exploitability": report.exploitability[0],
        "its standard error": report.noise[0],
        "gap": solution.gap.mean(),
        "its own attack": solution.exploitability.mean(),
        "paths": paths,
    } | usual


def draw_tag(results):
    figure = Figure(figsize=(10, 2.7), layout="constrained")
    episodes = np.array(results["simple_tag_v4"][0]["paths"])
    for paths, panel in zip(episodes, figure.subplots(1, 4, sharey=True), strict=True):
        for places, name, colour in zip(paths, ("chaser", "evader"), ("C3", "C2"), strict=True):
            panel.plot(*places.T, ".-", color=colour, label=name)
            panel.plot(*places[0], "o", color=colour)
        panel.set(xlim=(-1.2, 1.2), ylim=(-1.2, 1.2), aspect="equal")
    panel.legend()
    return figure


def cell(trials, key):
    if all(trial[key] is None for trial in trials):
        return ""
    digits = 3 if key in ("covered, %", "found, %") else 2
    return (
        counted(column(trials, key)) if key == "converged" else extent(column(trials, key), digits)
    )


def experiment(block, function, names, first, **more):
    def texts(results):
        # While a rerun is under way, its rows may have a figure that the others still lack.
        firsts = [trials[0] for trials in results.values()]
        keys = [key for key in firsts[0] if key != "paths" and all(key in t for t in firsts)]
        rows = [[name, *(cell(trials, key) for key in keys)] for name, trials in results.items()]
        return {block: table([first, *keys], rows)}

    return {
        block: Experiment(
            {n: Row(function, (n,), SEEDS) for n in names}, texts, vector_states=True, **more
        )
    }


EXPERIMENTS = (
    experiment("mixing", mixed, MIXING, "game")
    | experiment("riccati", riccati, RICCATI, "states, actions")
    | experiment("plane", plane, PLANAR, "game")
    | experiment("values", values, EXACT, "game")
    | experiment("attacks", attacks, VICTIMS, "policy")
    | experiment(
        "tag",
        tag,
        ["simple_tag_v4"],
        "game",
        pictures=lambda results: {"tag.png": lambda: draw_tag(results)},
        libraries=("mpe2",),
    )
)
