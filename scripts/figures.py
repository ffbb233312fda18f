"""Run the experiments behind the manual's figures, and write those into its pages.

Only the rows that are outdated run, and each is saved as it ends. So an interrupted run goes on
where it stopped, and a finished one only renders.
"""

import argparse
import concurrent.futures
import hashlib
import json
import multiprocessing
import os
import re
import warnings
from unittest import mock

from scripts import (
    ablation,
    calibration,
    continuous,
    defaults,
    factors,
    finite,
    gallery,
    judging,
    logs,
    paper,
    peers,
    rates,
    records,
    search,
    self_play,
    speed,
)
from scripts.pages import DOCS, PAGES, filled

EXPERIMENTS = {
    "speed": speed.SPEED,
    "defaults": defaults.DEFAULTS,
    "parts": speed.PARTS,
    "finite": finite.FINITE,
    "peers": peers.PEERS,
    "tuning": self_play.TUNING,
    "self-play": self_play.CURVES,
    "paper": paper.FIGURE,
    "rates": rates.RATES,
    "ablation": ablation.ABLATION,
    "calibration": calibration.CALIBRATION,
    "factors": factors.MARGINS,
    "search": search.SEARCH,
    "logs": logs.LOGS,
    "attackers": judging.ATTACKERS,
    **continuous.EXPERIMENTS,
    "gallery": gallery.GALLERY,
}


def trial(row, seed):
    with warnings.catch_warnings(action="ignore"):  # whether a solve converged is among its figures
        return records.plain(row.function(*row.arguments, seed))


def finished_rows(experiment, names, jobs):
    """Each row with its trials, as soon as those are done."""
    threads = {} if experiment.alone else {"OMP_NUM_THREADS": "1"}
    spawn = multiprocessing.get_context("spawn")
    with mock.patch.dict(os.environ, threads):
        pool = concurrent.futures.ProcessPoolExecutor(1 if experiment.alone else jobs, spawn)
        try:
            rows = {name: experiment.rows[name] for name in names}
            futures = {n: [pool.submit(trial, r, s) for s in r.seeds] for n, r in rows.items()}
            for name, own in futures.items():
                yield name, [future.result() for future in own]
        finally:
            pool.shutdown(cancel_futures=True)


def run(name, experiment, rows, jobs=1, accept=False):
    """Returns the objections to the rows that were not recorded."""
    record, objections = records.load(name), []
    origin = records.provenance(experiment)
    for row, trials in finished_rows(experiment, rows, jobs):
        objection = row in record and experiment.objection(trials, record[row]["trials"])
        print(f"{name}: {row}", objection or "", flush=True)
        if objection and not accept:
            objections.append(f"{row}: {objection}")
            continue
        record[row] = origin | experiment.rows[row].call() | {"trials": trials}
        records.save(name, {each: record[each] for each in experiment.rows if each in record})
    return objections


def recorded():
    """Each experiment that has been run, with its results."""
    for name, experiment in EXPERIMENTS.items():
        if results := records.results(experiment, records.load(name)):
            yield experiment, results


def texts():
    return {
        k: v for experiment, results in recorded() for k, v in experiment.texts(results).items()
    }


def pictures():
    """Each one's path, its function, and the digest of its results, which its file carries."""
    for experiment, results in recorded():
        digest = hashlib.sha256(json.dumps(results).encode()).hexdigest()[:16]
        for file, draw in experiment.pictures(results).items():
            yield DOCS / file, draw, digest


def is_drawn(path, digest):
    return path.exists() and digest.encode() in path.read_bytes()


def render(again=False):
    blocks = texts()
    for page in PAGES:
        page.write_text(filled(page.read_text("utf-8"), blocks), "utf-8")
    for path, draw, digest in pictures():
        if again or not is_drawn(path, digest):
            gallery.save(draw(), path, digest)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiments", nargs="*", help=f"of {', '.join(EXPERIMENTS)}; all if none")
    parser.add_argument("--rows", default="", help="only those that match this regular expression")
    parser.add_argument("--jobs", type=int, default=2, help="trials at a time, each on one core")
    parser.add_argument("--again", action="store_true", help="run the current rows too")
    parser.add_argument("--accept", action="store_true", help="record slower rows too")
    parser.add_argument("--status", action="store_true", help="only count the outdated rows")
    parser.add_argument("--render", action="store_true", help="only write pages and pictures")
    arguments, faults = parser.parse_args(), []
    if unknown := set(arguments.experiments) - set(EXPERIMENTS):
        parser.error(f"no experiment is called {unknown.pop()}")
    for name in () if arguments.render else arguments.experiments or EXPERIMENTS:
        experiment = EXPERIMENTS[name]
        due = (
            experiment.rows if arguments.again else records.outdated(experiment, records.load(name))
        )
        due = list(filter(re.compile(arguments.rows).search, due))
        if due and arguments.status:
            faults.append(f"{name}: {len(due)} of {len(experiment.rows)} rows are outdated")
        elif due:
            faults += run(name, experiment, due, arguments.jobs, arguments.accept)
    if not arguments.status:
        render(arguments.render)
    raise SystemExit("\n".join(faults) or 0)


if __name__ == "__main__":
    main()
