"""What every kind of problem offers to ``solve``."""

import abc
import math
from dataclasses import dataclass
from typing import Any

from torch import Generator

from mfl_games._learning.backup import ExactQ
from mfl_games._learning.regression.neural_q import NeuralQ
from mfl_games._solve.iteration import Bounds, Iteration
from mfl_games._solve.plan import Plan
from mfl_games._solve.solution import Solution
from mfl_games._solvers.stage_solver import Shape
from mfl_games._workers import Workers


@dataclass(frozen=True)
class Request:
    """What a problem may use of one call of ``solve``."""

    plan: Plan
    q: ExactQ | NeuralQ | None
    seed: int
    generator: Generator  # on the device that was asked for
    workers: Workers
    earlier: Solution | None  # to go on from
    resumed: bool  # that is a checkpoint
    deadline: float = math.inf  # the wall time by which data must be gathered and fitted


class Problem(abc.ABC):
    shape: Shape
    fingerprint: dict[str, Any]  # see ``_games/fingerprint.py``
    rounds = 1  # how often it is solved, if it gathers data in between
    fewest_particles = 32  # that stand for a density in one state
    learning_share: float  # of a round's time, for gathering data and fitting it

    @abc.abstractmethod
    def unheeded(self, request: Request) -> list[str]:
        """A warning for each argument that cannot apply. It refuses those without any meaning."""

    @abc.abstractmethod
    def iteration(self, request: Request, latest: Solution | None) -> Iteration:
        """That of the next round. ``latest`` is the solution of the one before."""

    @abc.abstractmethod
    def result(self, request: Request, iteration: Any, bounds: Bounds | None) -> dict[str, Any]:
        """Its part of a solution: the policies that ``bounds`` are of, or else the latest."""

    @abc.abstractmethod
    def cautions(self, solution: Solution, iteration: Any, finished: bool) -> list[Warning]:
        """What to warn of after the work."""

    @abc.abstractmethod
    def remedy(self, solution: Solution, iteration: Any, steps: int | None) -> str:
        """For a gap above ``tol``. ``steps`` is the budget, if it ran out."""
