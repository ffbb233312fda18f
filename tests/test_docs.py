"""The README, the pages under docs/ and the worked examples run as they are written."""

import re
import runpy
import shlex
import shutil
import sys
import warnings
from pathlib import Path

import pytest
from typer.testing import CliRunner

import mfl_games as mg
from mfl_games._cli.main import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)
SLOW_PAGES = {"continuous.md", "data.md", "games.md", "settings.md"}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page.name in SLOW_PAGES))
        for page in PAGES
        if BLOCK.search(page.read_text("utf-8"))
    ],
    ids=lambda page: page.name,
)
def test_code_on_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "envs", "envs")
    names = {"__name__": "__main__"}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for program, *arguments in (shlex.split(line, comments=True) for line in code.splitlines()):
            if program == "make":
                assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text()
            else:
                result = CliRunner().invoke(app, arguments, catch_exceptions=False)
                assert (program, result.exit_code) == ("mfl-games", 0), result.output


def test_links_lead_somewhere():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name}: {name}"
            if anchor:
                headings = re.findall("^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
                assert anchor in [h.replace(" ", "-") for h in headings], f"{page.name}: {anchor}"


def test_the_citation_has_this_version():
    assert f"\nversion: {mg.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert [name for name in mg.__all__ if f"`{name}" not in text] == []


EXAMPLES = {
    "envs/patrol_game.py": ("", "exploitability"),
    "envs/patrol_env.py": ("--steps 20000", "estimated=True"),
    "envs/robust_fit.py": ("", "converged=True"),
    "agents/exploiter.py": ("--steps 1000", "best response earns"),
    "agents/self_play.py": ("--steps 2000", "self-play: exploitability"),
    "agents/judge_tictactoe.py": ("--training 256 --steps 1000", "lower bound"),
    "agents/solve_tag.py": ("--steps 400 --attack 200", "the chaser comes within"),
    "agents/robust_pendulum.py": ("--steps 600", "worst push"),
    "agents/log_exploitability.py": ("--steps 1024", "exploitability"),
    "agents/export_policy.py": ("", "without mfl_games"),
    "agents/play_saved.py": ("", "predicted"),
}


SLOW = {
    "agents/export_policy.py",
    "agents/judge_tictactoe.py",
    "agents/log_exploitability.py",
    "agents/self_play.py",
    "agents/solve_tag.py",
    "envs/patrol_env.py",
}
SCRIPTS = sorted(f"{f}/{p.name}" for f in ("envs", "agents") for p in (ROOT / f).glob("*.py"))


@pytest.mark.parametrize(
    "path", [pytest.param(p, marks=[pytest.mark.slow] * (p in SLOW)) for p in SCRIPTS]
)
def test_worked_example(path, monkeypatch, capfd):
    arguments, expected = EXAMPLES[path]
    if path in ("agents/solve_tag.py", "agents/self_play.py"):  # so few steps cannot converge
        warnings.simplefilter("ignore", mg.ConvergenceWarning)
        warnings.simplefilter("ignore", mg.CoverageWarning)
    monkeypatch.setattr(sys, "argv", [path, *arguments.split()])
    runpy.run_path(str(ROOT / path), run_name="__main__")
    assert expected in capfd.readouterr().out
