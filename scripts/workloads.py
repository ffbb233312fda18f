"""What the benchmark times. Each function runs in a process of its own and returns plain data."""

import concurrent.futures
import multiprocessing
import os
import sys
import time
import warnings

import numpy as np
import torch

import mfl_games as mg
from mfl_games._payoffs.known_stages import KnownStages
from mfl_games._randomness import make_generator
from mfl_games._workers import StatefulWorkers, packed
from scripts import games, quadrature, reference
from scripts.townsend import game_of

KNOWN_TO = 1e-6  # some exact values have six digits


def _peak_megabytes():
    if sys.platform == "win32":
        import psutil  # comes with the test extra

        return psutil.Process().memory_info().peak_wset // 2**20
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak // (2**20 if sys.platform == "darwin" else 2**10)  # bytes there, else kilobytes


def _measured(function, arguments):
    warnings.simplefilter("ignore")
    mg.solve(mg.make_game("sigmoid"))  # first calls load code
    result = function(*arguments)
    for worker in multiprocessing.active_children():  # or this process would wait for them
        worker.terminate()
    return result, _peak_megabytes()


def alone(function, *arguments):
    """The result from a new process, and that process's peak memory in MB."""
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, arguments).result()


def timed(function, repeats=1):
    """The median seconds of a call, and its last result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds)), result


def baseline(steps=1000):
    """The paper's MFL-DA experiment with dense autograd: 1,000 particles a side."""
    generator = torch.Generator().manual_seed(0)

    def run():
        x, y = torch.randn(2, 1000, generator=generator)
        for _ in range(steps):
            x, y = x.detach().requires_grad_(), y.detach().requires_grad_()
            (down,) = torch.autograd.grad(
                ((x[:, None] - y.detach()) ** 2).sigmoid().mean(1).sum(), x
            )
            (up,) = torch.autograd.grad(((x.detach()[:, None] - y) ** 2).sigmoid().mean(0).sum(), y)
            noise = 0.006**0.5 * torch.randn(2, 1000, generator=generator)
            x, y = x - 0.3 * down - 0.003 * x + noise[0], y + 0.3 * up - 0.003 * y + noise[1]

    return timed(run)[0] * 1000 / steps


def paper_experiment(seed):
    return {"seconds": baseline(200)}


def _solved(game, exact, seed, **settings):
    """A solve that takes under a second is timed as the median of several."""
    seconds, solution = timed(lambda: mg.solve(game, seed=seed, **settings))
    if seconds < 1:
        seconds = timed(lambda: mg.solve(game, seed=seed, **settings), 5)[0]
    gap = float(solution.gap.max() / solution.tol)
    result = {"seconds": seconds, "converged": bool(solution.converged), "gap": gap}
    if exact is not None:
        result["covered"] = bool((abs(solution.value - exact) <= solution.error + KNOWN_TO).all())
    return result


def paper(particles, seed):
    game, solver = mg.make_game("sigmoid"), mg.Auto(particles=particles)
    return _solved(game, games.PAPER_VALUE, seed, temperature=0.01, tol=5e-4, solver=solver)


def townsend(seed):
    return _solved(*games.PLAIN["townsend"], seed, temperature=0, tol=1e-5)


def three_states(q, discount, seed):
    game = mg.make_game("random", states=3, discount=discount)
    temperature = games.usual_temperature(game)
    exact = reference.solve(game, temperature).value
    return _solved(game, exact, seed, q=q, temperature=temperature)


def rotated(dim, seed, **settings):
    game, exact = games.rotated_sum(dim, seed), dim * games.PAPER_VALUE
    return _solved(game, exact, seed, temperature=0.01, tol=7e-4 * dim, **settings)


def cut_short(dim, share, seed):
    return rotated(dim, seed, max_seconds=share * rotated(dim, seed)["seconds"])


def townsend_sum(dim, seed):
    exact = dim * games.PLAIN["townsend"][1]
    return _solved(game_of(dim), exact, seed, temperature=0, tol=0.01 * dim, max_seconds=120)


def tanh_network(seed):
    game = games.tanh_network()
    return _solved(game, None, seed, temperature=games.usual_temperature(game))


def high_rank(seed):
    prior = mg.Gaussian(8)
    game = mg.Game.one_shot(lambda x, y: (x - y).square().sum(-1).sigmoid(), prior, prior)
    return _solved(game, None, seed)


def duel(seed):
    return _solved(games.SILENT_DUEL, 0.0, seed, temperature=0, tol=0.003)


def blotto(fields, tol, seed):
    return _solved(games.sign_blotto(fields), 0.0, seed, temperature=0, tol=tol)


def judged(name, seed):
    game = mg.make_game(name)
    solution = mg.solve(game, temperature=games.usual_temperature(game), seed=seed)
    return {"seconds": timed(lambda: mg.evaluate(game, solution, solution), 3)[0]}


def many_states(states, seed):
    game = mg.make_game("random", states=states, dim=2, seed=seed)
    return _solved(game, None, seed, temperature=0.1)


def many_states_on_a_grid(states, seed):
    game = mg.make_game("random", states=states, dim=2, seed=seed)
    return {"seconds": timed(lambda: quadrature.solve(game, 0.1))[0]}


def on_threads(n_jobs, seed):
    """40 states in 3 dimensions, once the one-thread workers have started."""
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
    mg.solve(mg.make_game("random"), n_jobs=n_jobs)
    game = mg.make_game("random", states=40, dim=3)
    return _solved(game, None, seed, n_jobs=n_jobs, temperature=games.usual_temperature(game))


def environment(seed):
    game = mg.make_game("pursuit")
    env = mg.vector_env(
        game, 16_384, opponent=mg.solve(game, temperature=games.usual_temperature(game))
    )
    env.reset(seed=seed)
    actions = env.action_space.sample()
    rate = env.num_envs / timed(lambda: env.step(actions), 100)[0] / 1e6
    return {"Million steps a second of `vector_env`: 16,384 copies of `pursuit`": rate}


def kernel(seed):
    """Nanoseconds for a pair of particles, ours and the same arithmetic with no overhead."""
    game, generator, count = mg.make_game("sigmoid"), make_generator(seed), 2048
    payoff, states = KnownStages(game, 1.0).payoff(np.zeros(1)), torch.zeros(1, dtype=torch.long)
    actions = tuple(prior.draw(generator, 1, count) for prior in game.priors)
    weights = torch.full((1, 2, count), 1 / count, dtype=torch.float64)
    dense = payoff.fields(states, actions, weights)[0]
    compressed = payoff.table(states, actions, 5e-5, generator).fields(weights)[0]
    x = actions[0][0].float()
    y = actions[1][0].float().T
    w = weights[0, 0].float()
    tile = torch.empty(128, count)
    runs = {
        "in-place arithmetic on a tile in the cache: the limit for this payoff": lambda: [
            torch.sub(rows, y, out=tile).square_().sigmoid_() @ w for rows in x.split(128)
        ],
        "dense field": lambda: dense(actions[0]),
        "dense field with its gradient": lambda: dense.with_gradient(actions[0]),
        "compressed field with its gradient": lambda: compressed.with_gradient(actions[0]),
    }
    return {name: timed(run, 30)[0] / count**2 * 1e9 for name, run in runs.items()}


def traffic(seed, states=40):
    """To and from the workers of `random` in two dimensions."""
    totals, call = {"fetch": 0, "other": 0}, StatefulWorkers.call

    def counted(self, method, *arguments):
        answers = call(self, method, *arguments)
        totals[method if method in totals else "other"] += len(packed((arguments, answers)))
        return answers

    StatefulWorkers.call = counted
    game = mg.make_game("random", states=states, dim=2)
    solution = mg.solve(game, temperature=games.usual_temperature(game), seed=seed)
    other, fetched = (totals[kind] / states / 1e3 for kind in ("other", "fetch"))
    return {
        "kB to and from a worker, for each state and sweep": other / len(solution.history),
        "kB from a worker for each state, at the end": fetched,
    }
