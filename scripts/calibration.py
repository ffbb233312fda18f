"""Are ``error`` and ``converged`` honest? Solve generated games and compare with exact answers."""

import argparse
import warnings

import numpy as np

import mfl_games as mg
from scripts import games, reference
from scripts.pages import fill, table


def trial(seed):
    """One game, with a solver and a temperature that vary too. Figures are in units of tol."""
    game = games.generated(seed)
    solver = (mg.AG(), mg.ABR())[seed % 2]
    temperature = (0.02, 0.005, 0.1)[seed % 3] * game.scale * (1 - game.discount)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mg.ConvergenceWarning)
        solution = mg.solve(game, temperature=temperature, solver=solver, seed=seed)
    exact = reference.solve(game, temperature)
    miss = np.abs(solution.value - exact.value)
    return {
        "converged": solution.converged,
        "covered": bool((miss <= solution.error).all()),
        "miss": miss.max() / solution.tol,
        "error": solution.error.max() / solution.tol,
        "gap": solution.gap.max() / solution.tol,
        "true gap": reference.true_gap(exact, solution).max() / solution.tol,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--games", type=int, default=240)
    trials = [trial(seed) for seed in range(parser.parse_args().games)]
    column = {key: np.array([entry[key] for entry in trials]) for key in trials[0]}
    rows = [
        ["games", len(trials)],
        ["converged", column["converged"].sum()],
        ["true value within `error`", column["covered"].sum()],
    ]
    for key, name in (
        ("miss", "value's miss"),
        ("error", "`error`"),
        ("gap", "`gap`"),
        ("true gap", "true gap"),
    ):
        kept = column[key][column["converged"]]
        rows.append([f"{name} / `tol`", f"median {np.median(kept):.2g}, largest {kept.max():.2g}"])
    fill("method.md", "calibration", table(["", "measured"], rows))
    false_passes = (column["converged"] & (column["true gap"] > 1.5)).sum()
    raise SystemExit(int(column["covered"].mean() < 0.99 or false_passes > 0))


if __name__ == "__main__":
    main()
