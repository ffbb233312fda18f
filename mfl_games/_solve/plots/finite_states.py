"""A solution on one page: policies by state, values with their errors, and the gap over time."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mfl_games._errors import check_count
from mfl_games._games.game import SEATS
from mfl_games._paths import Path
from mfl_games._solve.plots import one_policy
from mfl_games._solve.plots.picture_files import save
from mfl_games._solve.temperature import at

_SHOWN = 6  # states


class NotebookFigure(Figure):
    """IPython draws a plain ``Figure`` only after pyplot has set up its backend."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def _selection(solution: Any, states: Sequence[int] | None) -> list[int]:
    count = len(solution.value)
    if states is not None:
        check_count("The number of states to draw", len(states), most=4 * _SHOWN)
        return [check_count("A state to draw", state, 0, count - 1) for state in states]
    idle = (*solution.unvisited, *solution.fingerprint.get("terminal", ()))
    played = np.setdiff1d(np.arange(count), idle)
    return played[
        np.linspace(0, len(played) - 1, min(_SHOWN, len(played))).round().astype(int)
    ].tolist()


def _values(axes: Axes, solution: Any) -> None:
    errors = np.where(np.isfinite(solution.error), solution.error, np.nan)
    few = len(errors) <= 50
    axes.errorbar(
        range(len(errors)),
        solution.value,
        errors,
        fmt="o",
        color="#333333",
        markersize=4 if few else 1,
        capsize=4 if few else 0,
        elinewidth=1,
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    error = "estimated error" if solution.estimated else "error"
    axes.set(xlabel="state", title=f"value{at(solution.temperature)}, with {error}")


def _gaps(axes: Axes, solution: Any) -> None:
    for measured, style, label in ((False, ".-", "solver's estimate"), (True, "o", "measured")):
        entries = [entry for entry in solution.history if entry.measured == measured]
        gaps = [max(entry.gap, 1e-4 * solution.tol) for entry in entries]
        axes.plot(
            [entry.seconds for entry in entries],
            gaps,
            style,
            color="#333333" if measured else "#999999",
            label=label,
        )
    axes.axhline(solution.tol, color="#2b8a3e", linestyle="--", label="tol")
    if (worst := np.fmax.reduce(solution.unmeasured().exploitability)) > 0:
        label = f"plain exploitability, {worst:.2g}"
        axes.axhline(max(worst, 1e-4 * solution.tol), color="#d9480f", linestyle=":", label=label)
    axes.set(
        yscale="log",
        xlabel="seconds",
        title=f"gap: {'' if solution.converged else 'not '}converged",
    )
    axes.legend(fontsize=8, frameon=False)


def plot(solution: Any, path: Path | None, states: Sequence[int] | None) -> Figure:
    chosen = _selection(solution, states)
    figure = NotebookFigure(figsize=(max(7.0, 2.2 * len(chosen)), 7.2), layout="constrained")
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=(2, 1.1))[:, 0]
    grid = top.subplots(2, len(chosen), squeeze=False)
    for seat, name in enumerate(SEATS):
        policy, space = getattr(solution, name), solution.fingerprint[name]
        for axes, state in zip(grid[seat], chosen, strict=True):
            one_policy.draw(
                axes,
                seat,
                space,
                policy.actions[state],
                policy.weights[state],
                not (any(solution.temperature) or solution.log_mass[state].any()),
            )
            axes.tick_params(labelsize=8)
            axes.set_title(f"{name}, state {state}", fontsize=10)
    if len(chosen) < len(solution.value):
        top.suptitle(f"{len(chosen)} of {len(solution.value)} states", fontsize=10)
    left, right = bottom.subplots(1, 2)
    _values(left, solution)
    _gaps(right, solution)
    if path is not None:
        save(figure, path)
    return figure
