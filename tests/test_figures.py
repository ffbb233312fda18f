"""The manual shows what is recorded, and a run of the experiments can be resumed."""

import math

import pytest

from scripts import figures, pages, records, speed
from scripts.records import Experiment, Row


@pytest.mark.parametrize("page", pages.PAGES, ids=lambda page: page.name)
def test_a_page_shows_the_records(page):
    text = page.read_text("utf-8")
    assert pages.filled(text, figures.texts()) == text, "Run python -m scripts.figures --render."


@pytest.mark.parametrize("name", figures.EXPERIMENTS)
def test_every_experiment_has_a_record(name):
    """Without one its table is not rendered, and could be typed in unnoticed."""
    assert records.results(figures.EXPERIMENTS[name], records.load(name))


def test_a_picture_shows_the_records():
    assert [p.name for p, _, digest in figures.pictures() if not figures.is_drawn(p, digest)] == []


def test_a_figure_that_is_typed_in_is_overwritten():
    assert pages.filled("a <!-- b -->1<!-- end -->.", {"b": "2"}) == "a <!-- b -->2<!-- end -->."


def test_figures_are_short_and_have_their_range():
    shown = [pages.short(figure) for figure in (0, 0.01234, 9.96, 12345.6, 2.7e10, -3.14e-6)]
    assert shown == ["0", "0.012", "10", "12,346", "2.7e10", "-3.1e-6"]
    assert (pages.spread([3, 1, 2]), pages.spread([1, 1.001])) == ("2 (1 to 3)", "1")


def test_a_table_renders_while_only_some_rows_have_a_new_figure():
    results = {"rerun": [{"gap": 1, "noise": 2}], "not yet": [{"gap": 3}]}
    lines = figures.EXPERIMENTS["attacks"].texts(results)["attacks"].strip().splitlines()
    assert (lines[0], lines[-1]) == ("| policy | gap |", "| not yet | 3 |")


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """Trials run in this process, and are recorded elsewhere."""

    def finished_rows(experiment, names, jobs):
        for name in names:
            row = experiment.rows[name]
            yield name, [figures.trial(row, seed) for seed in row.seeds]

    monkeypatch.setattr(figures, "finished_rows", finished_rows)
    monkeypatch.setattr(records, "RESULTS", tmp_path)
    monkeypatch.setattr(records, "_git", lambda command, *_: "abc" * (command == "rev-parse"))


def root(number, seed):
    return {"root": math.sqrt(number) + seed, "unknown": math.nan}


def test_a_run_goes_on_where_it_stopped(scratch, monkeypatch):
    def roots(*numbers):
        return Experiment(
            {f"row {i}": Row(root, (n,), [0, 1]) for i, n in enumerate(numbers)}, dict
        )

    with pytest.raises(ValueError, match=r"math domain|nonnegative"):
        figures.run("roots", roots(4, -1), ["row 0", "row 1"])
    record = records.load("roots")
    assert record["row 0"]["trials"] == [{"root": 2, "unknown": None}, {"root": 3, "unknown": None}]
    assert record["row 0"].keys() >= {"commit", "arguments", "seeds", "versions"}
    assert records.results(roots(4, 9), record) is None
    assert records.outdated(roots(4, 9), record) == ["row 1"]
    assert records.outdated(roots(16), record) == ["row 0"]
    monkeypatch.setattr(records, "source_digest", lambda experiment: "other")
    assert records.outdated(roots(4), record) == ["row 0"]


def test_uncommitted_code_is_not_recorded(monkeypatch):
    monkeypatch.setattr(records, "_git", lambda *_: "M mfl_games/__init__.py")
    with pytest.raises(SystemExit, match="commit these first"):
        records.provenance(speed.SPEED)


def timing(seconds, baseline, seed):
    return {"seconds": seconds, "baseline": baseline}


@pytest.mark.parametrize(
    ("seconds", "baseline", "accept", "recorded"),
    [(1.1, 1, False, True), (1.3, 1, False, False), (3, 3, False, True), (3, 1, True, True)],
    ids=["within a fifth", "slower", "a slower machine", "accepted"],
)
def test_a_timed_row_is_held_against_its_record(scratch, seconds, baseline, accept, recorded):
    def run(*arguments):
        timed = Experiment({"row": Row(timing, arguments, [0])}, dict, objection=speed.regression)
        return figures.run("timed", timed, ["row"], accept=accept)

    assert run(1, 1) == []
    assert bool(run(seconds, baseline)) != recorded
    assert records.load("timed")["row"]["trials"][0]["seconds"] == (seconds if recorded else 1)
