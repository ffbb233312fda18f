"""Solve games with continuous states, and judge the results by code that knows no solver."""

import functools
import subprocess
import sys
import time
import timeit

import numpy as np
import torch
from matplotlib.figure import Figure

import mfl_games as mg
from scripts import air3d, cart_pole, games, mixing, planar, workloads
from scripts.pages import counted, extent, table
from scripts.records import ROOT, Experiment, Row, column, first_seeds
from scripts.riccati import Riccati

SEEDS = first_seeds(850)  # which never served for debugging
MORE_SEEDS = {"cart-pole": first_seeds(840, 10), "pendulum as a black box": first_seeds(860)}
RICCATI = {
    "4, 2": {"dim": 4, "actions": 2},
    "8, 4": {"dim": 8, "actions": 4},
    "16, 8": {"dim": 16, "actions": 8},
    "8, 4, bent": {"dim": 8, "actions": 4, "bent": True},
    "4, 2, boxes ten times too wide": {"dim": 4, "actions": 2, "room": 15},
}
MIXING = {"goalie": mixing.GOALIE, "chase": mixing.CHASE} | dict.fromkeys(
    ["dodge", "dodge, cut short", "dodge, resumed", "dodge as a black box"], mixing.DODGE
)
POLES = "cart-pole", "MuJoCo's InvertedPendulum, pushed"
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
VICTIMS = (
    "a detuned linear controller (8, 4)",
    "the pendulum's best for calm air",
    "the mountain car's best for calm air",
    "an exploitable solution of dodge",
    "the same, only sampled",
)
EXPLOITABLE = ROOT / "tests" / "files" / "format-3-dodge.safetensors"
CUT = 6  # sweeps, after which a solve is stopped


def baseline():
    """In a new process, since what the allocator has done before can halve it."""
    code = "from scripts.workloads import baseline; baseline(50); print(baseline(100))"
    return float(subprocess.check_output([sys.executable, "-c", code], cwd=ROOT))


def solved(problem, seed, **settings):
    """The solution, and the figures that every table has."""
    mg.solve(mg.make_game("sigmoid"))  # first calls load code
    before = baseline()
    seconds, solution = workloads.timed(lambda: mg.solve(problem, seed=seed, **settings))
    baselines = 2 * seconds / (before + baseline())
    return solution, {"converged": solution.converged, "seconds": seconds, "baselines": baselines}


def acting(solution, seed, shown=lambda s: s):
    rng = np.random.default_rng(seed)
    return [lambda s, p=p: p.draw(shown(s), rng) for p in (solution.minimizer, solution.maximizer)]


def alone(solution, seed, shown=lambda s: s):
    """Like ``acting``, for the policies as they are exported."""
    generator = torch.Generator().manual_seed(seed)

    def act(module, s):
        actions, probabilities = module(torch.tensor(shown(s)).float())
        chosen = probabilities.multinomial(1, generator=generator)[:, 0]
        return actions[torch.arange(len(s)), chosen].double().numpy()

    return [functools.partial(act, p.to_torch()) for p in (solution.minimizer, solution.maximizer)]


def microseconds(solution):
    rounds = 2 if "solved again" in solution.method else 50
    batch, began = np.tile(solution.states, (16, 1)), time.perf_counter()
    for _ in range(rounds):
        solution.minimizer.predict(batch)
    return 1e6 * (time.perf_counter() - began) / rounds / len(batch)


def mixed(name, seed):
    problem, settings = MIXING[name].game(), {}
    if "box" in name:
        problem = mg.Simulator(mg.parallel_env(problem, 40), problem.discount)
    elif "cut" in name or "resumed" in name:
        settings = {"callback": lambda progress: progress.sweep == CUT}
    if "resumed" in name:
        settings = {"start": mg.solve(problem, seed=seed, **settings), "q": mg.NeuralQ(steps=100)}
    solution, usual = solved(problem, seed, **settings)
    atoms = solution.minimizer.atoms, solution.maximizer.atoms
    figures = {
        "exploitability": mixing.exploitability(
            MIXING[name], *atoms, seed, value=solution.value_at
        )[0],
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
        "alone": exact.loss(*alone(solution, seed), s),
        "gap": solution.gap.mean(),
        "tol": solution.tol,
        "miss": abs(solution.value_at(s) - exact.value(s)).mean(),
        "error": solution.error.mean(),
    }
    shares = {f"{key}, %": 100 * figure / exact.value(s).mean() for key, figure in figures.items()}
    one = timeit.repeat(lambda: solution.minimizer.predict(s[0]), number=200)
    speeds = {"µs an action": microseconds(solution), "µs a call": 1e6 * np.median(one) / 200}
    return shares | usual | speeds


def horizons(name, seed):
    if "10" in name:
        start = np.random.default_rng(seed).uniform(-1, 1, 4)
        game, exact = Riccati(4, 2, seed).finite(start, 10)
    else:
        start, (game, exact) = [1.0], games.three_steps()
    solution, usual = solved(game, seed)
    miss = abs(solution.value_at([[*start, 0]])[0] - exact)
    figures = {"miss, %": miss, "error, %": solution.error.mean(), "gap, %": solution.gap.mean()}
    return {key: 100 * figure / exact for key, figure in figures.items()} | usual


def flights(name, seed):
    solution, usual = solved(air3d.game(), seed)
    evader, pursuer = (air3d.caught(s, act, seed) for s, act in enumerate(acting(solution, seed)))
    return {
        "the evader is caught, %": 100 * evader,
        "the pursuer catches, %": 100 * pursuer,
    } | usual


def poles(name, seed):
    if "MuJoCo" in name:
        from scripts import pushed_pole

        solution, usual = solved(mg.Simulator(pushed_pole.PushedPole(), pushed_pole.DISCOUNT), seed)

        def push(s):
            return solution.minimizer.predict(s)[0]

        controllers = (acting(solution, seed)[1], alone(solution, seed)[1])
        lasted = [
            pushed_pole.shortest(lambda s, c=c: c(s[None])[0], push, seed) for c in controllers
        ]
        stands = [steps == pushed_pole.STEPS for steps in lasted]
    else:
        solution, usual = solved(cart_pole.game(), seed)
        pairs = acting(solution, seed), alone(solution, seed)
        stands = [cart_pole.largest_angle(*pair, solution.states) < 0.05 for pair in pairs]
    gap_alone = solution.settings.get("network alone", {"gap": solution.gap.mean()})["gap"]
    figures = {"gap": solution.gap.mean(), "gap, alone": gap_alone, "tol": solution.tol}
    return {"stands": stands[0], "stands, alone": stands[1]} | figures | usual


def plane(name, seed):
    rules, box = planar.Chauffeur() if name == "chauffeur" else planar.Pendulum(), "box" in name
    problem = mg.Simulator(planar.PendulumBox(), planar.DISCOUNT) if box else rules.game()
    (solution, usual), judge = solved(problem, seed), planar.Judge(rules)
    s, shown = judge.starts(300 if box else 2000, seed), planar.shown if box else lambda s: s
    found, found_alone = (
        judge.exploitability(*(lambda s, act=act: act(s)[:, 0] for act in pair), s)
        for pair in (acting(solution, seed, shown), alone(solution, seed, shown))
    )
    exact, rng = judge.value()(s), np.random.default_rng(seed)
    uniform = judge.exploitability(judge.uniform(0, rng), judge.uniform(1, rng), s[:500])
    figures = {
        "exploitability": found,
        "alone": found_alone,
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
    solution, usual = solved(problem, seed, temperature=0.1 * ("temperature" in name))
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


class Sampling:
    """It hides a policy's atoms."""

    def __init__(self, policy):
        self.predict = lambda observation, *rest, **options: policy.predict(observation)


def attacks(name, seed):
    if "linear" in name:
        answer = Riccati(8, 4, seed, room=3)
        # Against a controller that is too weak, the exact response gains without bound.
        weak = next(f for f in DETUNINGS if answer.response(1, f * answer.gains[0]))
        game, gains = answer.game(), (weak * answer.gains[0], answer.gains[1])
        s, pair = game.states.sample(20_000, seed), [answer.linear(gain) for gain in gains]
        lower, upper = (answer.value(s, answer.response(i, gains[1 - i])[0]) for i in (0, 1))
        exact = (upper - lower).mean()
    elif "calm" not in name:
        game, saved = mixing.DODGE.game(), mg.load(EXPLOITABLE)
        pair = saved.minimizer, saved.maximizer
        exact = mixing.exploitability(mixing.DODGE, *(policy.atoms for policy in pair), seed)[0]
        pair = [Sampling(policy) for policy in pair] if "sampled" in name else pair
    else:
        judge = planar.Judge(planar.MountainCar() if "car" in name else planar.Pendulum())
        game = judge.rules.game()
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
        counted(column(trials, key))
        if isinstance(trials[0][key], bool)
        else extent(column(trials, key), digits)
    )


def experiment(block, function, names, first, **more):
    def texts(results):
        # While a rerun is under way, its rows may have a figure that the others still lack.
        firsts = [trials[0] for trials in results.values()]
        keys = [key for key in firsts[0] if key != "paths" and all(key in t for t in firsts)]
        rows = [[name, *(cell(trials, key) for key in keys)] for name, trials in results.items()]
        return {block: table([first, *keys], rows)}

    rows = {name: Row(function, (name,), MORE_SEEDS.get(name, SEEDS)) for name in names}
    return {block: Experiment(rows, texts, vector_states=True, **more)}


EXPERIMENTS = (
    experiment("mixing", mixed, MIXING, "game")
    | experiment("riccati", riccati, RICCATI, "states, actions")
    | experiment("horizons", horizons, ["1 state, 3 steps", "4 states, 10 steps"], "game")
    | experiment("plane", plane, PLANAR, "game")
    | experiment("flights", flights, ["Air3D"], "game")
    | experiment("poles", poles, POLES, "game", libraries=("mujoco",))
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
