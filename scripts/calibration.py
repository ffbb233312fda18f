"""Are ``error`` and ``converged`` honest? Solve generated games and compare with exact answers."""

import warnings

import numpy as np

import mfl_games as mg
from scripts.families import FAMILIES, regularized
from scripts.pages import short, table
from scripts.records import Experiment, Row, column, first_seeds

FIRST_SEED = 500_000  # the seeds below it served for debugging
KNOWN_TO = 1e-6  # of the scale: some of the exact values have six digits
GAMES = 1000
FALSE_PASS = 1.1  # times tol, for a true gap that is itself computed
PATIENCE = 20  # seconds for one game
HEADER = ["", "games", "converged", "covered", "false passes", "error / miss", "miss / `tol`"]


def trial(seed, family=regularized):
    """One game. Figures are in units of tol."""
    case = family(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mg.ConvergenceWarning)
        solution = mg.solve(case.game, seed=seed, max_seconds=PATIENCE, **case.settings)
    miss = np.abs(solution.value - case.value)
    slack = (
        KNOWN_TO * min(solution.settings["scale"], 1e3 * solution.tol) * (family is not regularized)
    )
    return {
        "converged": solution.converged,
        "covered": bool((miss <= solution.error + slack).all()),
        "miss": miss.max() / solution.tol,
        "error": solution.error.max() / solution.tol,
        "true gap": np.max(case.true_gap(solution)) / solution.tol,
    }


def of_family(name, seed):
    return trial(seed, FAMILIES[name][0])


def summary(name, trials):
    passed, covered = (column(trials, key) > 0 for key in ("converged", "covered"))
    miss, error, true_gap = (column(trials, key) for key in ("miss", "error", "true gap"))
    missed, judged = miss > 1e-6, passed & ~np.isnan(true_gap)
    false_passes = f"{(true_gap[judged] > FALSE_PASS).sum()} of {judged.sum()}"
    return [
        name,
        len(trials),
        passed.sum(),
        covered.sum(),
        false_passes if judged.any() else "not measured",
        short(np.median(error[missed] / miss[missed])) if missed.any() else "",
        short(miss[passed].max(initial=0)),
    ]


def texts(results):
    total = summary("all", [entry for trials in results.values() for entry in trials])
    return {
        "calibration": table(HEADER, [*(summary(*row) for row in results.items()), total]),
        "calibration-headline": f"On {total[1]:,} generated games with formulas and known answers, "
        f"{total[2]:,} solves converged, `error` covered the true value in {total[3]:,}, and "
        f"{total[4]} with a known true gap passed falsely.",
    }


CALIBRATION = Experiment(
    {
        name: Row(of_family, (name,), first_seeds(FIRST_SEED, round(share * GAMES)))
        for name, (_, share) in FAMILIES.items()
    },
    texts,
)
