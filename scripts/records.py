"""Experiments, and the record of their current run under docs/results/."""

import hashlib
import importlib.metadata
import json
import math
import platform
import re
import subprocess
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "docs" / "results"
DIGITS = 4  # that are kept of a figure
LIBRARIES = "torch", "numpy", "scipy", "gymnasium", "pettingzoo", "stable-baselines3"


@dataclass(frozen=True)
class Row:
    """A trial is ``function(*arguments, seed)``, and returns a dict of plain data."""

    function: Callable
    arguments: tuple
    seeds: Sequence[int]

    def call(self):
        name = f"{self.function.__module__}.{self.function.__name__}"
        return {"function": name, "arguments": plain(self.arguments), "seeds": list(self.seeds)}


@dataclass(frozen=True)
class Experiment:
    """``texts`` and ``pictures`` get each row's trials, by the row's name."""

    rows: dict[str, Row]
    texts: Callable  # gives the text of each block of the pages, by the block's name
    pictures: Callable = lambda results: {}  # gives a function that draws each, by its file name
    alone: bool = False  # it is timed on all cores; other trials have one each
    vector_states: bool = False  # it solves or judges games with continuous states
    libraries: tuple[str, ...] = ()  # whose versions matter too
    objection: Callable = lambda trials, recorded: ""  # to a row that replaces another


def first_seeds(first, count=3):
    return range(first, first + count)


def plain(data):
    """As JSON holds it. What is not finite becomes None."""
    data = data.tolist() if hasattr(data, "tolist") else data
    if isinstance(data, dict):
        return {key: plain(part) for key, part in data.items()}
    if isinstance(data, list | tuple):
        return [plain(part) for part in data]
    if isinstance(data, float):
        return float(f"{data:.{DIGITS}g}") if math.isfinite(data) else None
    return data


def column(trials, key):
    """One figure of each trial, with NaN for None."""
    return np.array([trial[key] for trial in trials], dtype=float)


def source_digest(experiment):
    """Of the package, but for the folders that the experiment cannot run."""
    unused = (
        "_cli",
        *(() if experiment.vector_states else ("_control", "_solve/continuous_problem.py")),
    )
    digest = hashlib.sha256()
    for path in sorted(p.relative_to(ROOT).as_posix() for p in ROOT.glob("mfl_games/**/*.py")):
        if not path.startswith(tuple(f"mfl_games/{folder}/" for folder in unused)):
            digest.update((path + (ROOT / path).read_text("utf-8")).encode())
    return digest.hexdigest()[:16]


def _git(*arguments):
    done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True, check=True)
    return done.stdout.strip()


def _processor():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return named[1] if named else platform.processor()


def provenance(experiment):
    if changed := _git("status", "--porcelain", "mfl_games", "scripts", "agents"):
        raise SystemExit(f"A record names its commit, so commit these first:\n{changed}")
    versions = {
        name: importlib.metadata.version(name) for name in (*LIBRARIES, *experiment.libraries)
    }
    return {
        "commit": _git("rev-parse", "--short=12", "HEAD"),
        "source": source_digest(experiment),
        "versions": {"python": platform.python_version(), **versions},
        "processor": _processor(),
    }


def load(name):
    path = RESULTS / f"{name}.json"
    return json.loads(path.read_text("utf-8")) if path.exists() else {}


def save(name, record):
    """With a line for each trial, so that a rerun can be read as a diff."""

    def text(data):
        return json.dumps(data, ensure_ascii=False, allow_nan=False)

    rows = []
    for row, entry in record.items():
        head = "".join(f'  "{key}": {text(entry[key])},\n' for key in entry if key != "trials")
        trials = ",\n".join(f"   {text(trial)}" for trial in entry["trials"])
        rows.append(f' {text(row)}: {{\n{head}  "trials": [\n{trials}\n  ]\n }}')
    RESULTS.mkdir(exist_ok=True)
    partial = RESULTS / f"{name}.partial"
    partial.write_text("{\n" + ",\n".join(rows) + "\n}\n", "utf-8")
    partial.replace(RESULTS / f"{name}.json")


def outdated(experiment, record):
    """The rows that were not run as they stand, on the package as it stands."""
    source = source_digest(experiment)
    return [
        name
        for name, row in experiment.rows.items()
        if not record.get(name, {}).items() >= (row.call() | {"source": source}).items()
    ]


def results(experiment, record):
    """Each row's trials; or None until every row has been run."""
    if not record.keys() >= experiment.rows.keys():
        return None
    return {name: record[name]["trials"] for name in experiment.rows}
