"""A solution with continuous states: the value and both policies, over one or two state axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mfl_games._envs.rendering import COLOURS
from mfl_games._errors import check_count
from mfl_games._games.game import SEATS
from mfl_games._paths import Path
from mfl_games._solve.plots.finite_states import NotebookFigure
from mfl_games._solve.plots.picture_files import save
from mfl_games._solve.temperature import at

_SIDES = {1: 81, 2: 31}  # states along each axis
_DRAWS = 48  # actions in each state


def plot(solution: Any, path: Path | None, axes: Sequence[int] | None) -> Figure:
    """The other axes of the state are held at their medians."""
    states, dim = solution.states, solution.states.shape[1]
    chosen = [check_count("A state axis", a, 0, dim - 1) for a in axes or range(min(dim, 2))]
    side = _SIDES[check_count("The number of state axes", len(chosen), most=2)]
    lines = [np.linspace(states[:, axis].min(), states[:, axis].max(), side) for axis in chosen]
    grid = np.tile(np.median(states, 0), (side ** len(chosen), 1))
    grid[:, chosen] = np.stack([mesh.ravel() for mesh in np.meshgrid(*lines)], 1)
    figure = NotebookFigure(figsize=(11, 3.6), layout="constrained")
    panels, values = figure.subplots(1, 3), solution.value_at(grid)
    drawn = [getattr(solution, seat).draws(grid, _DRAWS)[..., 0] for seat in SEATS]
    if len(chosen) == 1:
        panels[0].plot(lines[0], values, color="#333333")
        for panel, actions, colour in zip(panels[1:], drawn, COLOURS, strict=True):
            panel.plot(lines[0], actions, "o", color=colour, alpha=0.06, markersize=3)
        titles = "minimizer: draws of x0", "maximizer: draws of y0"
    else:
        for panel, image in zip(panels, [values, *(a.mean(1) for a in drawn)], strict=True):
            figure.colorbar(panel.pcolormesh(*lines, image.reshape(side, side)))
            panel.set_ylabel(f"state axis {chosen[1]}")
        titles = "minimizer: mean of x0", "maximizer: mean of y0"
    value = f"estimated value{at(solution.temperature)}"
    for panel, title in zip(panels, (value, *titles), strict=True):
        panel.set(xlabel=f"state axis {chosen[0]}", title=title)
    if path is not None:
        save(figure, path)
    return figure
