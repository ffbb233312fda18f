"""The reference solver for one or two action dimensions. It needs no gradient."""

import math
from dataclasses import dataclass

from mfl_games._errors import check_count, settle_scalars
from mfl_games._games.discrete import option_count
from mfl_games._solvers.averaging import AveragingRule
from mfl_games._solvers.nodes.finite_actions import FiniteActions, in_place_of
from mfl_games._solvers.nodes.quadrature import FixedGrid
from mfl_games._solvers.stage_solver import Goal, Shape, Solver, StageSolver

_MAX_NODES = 8192  # whose matrix takes half a gigabyte


@dataclass(frozen=True)
class Grid(Solver):
    """Solve the game on a grid, and measure it against a finer one.

    Args:
        points: Per axis. By default 401 in one dimension and 45 in two.
        steps: The budget of sweeps.
    """

    points: int | None = None
    steps: int = 100

    def __post_init__(self) -> None:
        settle_scalars(self)
        check_count("steps", self.steps)
        if self.points is not None:
            check_count("points", self.points, least=2)

    def stage_solver(self, shape: Shape, goal: Goal) -> StageSolver:
        if shape.finite:
            return FiniteActions(AveragingRule(), shape)
        x, y = (
            option_count(p) or self.points or (401 if p.freedom == 1 else 45) for p in shape.priors
        )
        nodes, dim = max(x ** shape.priors[0].freedom, y ** shape.priors[1].freedom), shape.freedom
        if dim > 2 or nodes > _MAX_NODES:
            digits = 2 * math.log10(nodes) + math.log10(8e-9)
            size = f"{10**digits:,.1f}" if digits < 9 else f"1e{digits:.0f}"
            raise ValueError(
                f"This grid in {dim} dimension(s) needs a payoff matrix of {size} GB "
                f"of memory for each state. Grid takes at most 2 dimensions and {_MAX_NODES:,} "
                "nodes a player: use fewer points, or mg.Auto()."
            )
        return FixedGrid((x, y))

    def unheeded(self, shape: Shape, goal: Goal) -> list[str]:
        return [in_place_of(self, goal)] if shape.finite else []
