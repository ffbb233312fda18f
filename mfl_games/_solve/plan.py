"""From the arguments of ``solve`` to the goal of a stage game, and who pursues it."""

from dataclasses import dataclass
from typing import Any

import torch

from mfl_games._games.discrete import option_count
from mfl_games._randomness import make_generator
from mfl_games._solve import temperature as temperatures
from mfl_games._solve.markov.survey import Survey
from mfl_games._solve.temperature import Schedule, Temperature
from mfl_games._solvers.particles.cloud import PARTICLES
from mfl_games._solvers.stage_solver import DEFAULT_SHARE, Goal, Shape, Solver, StageSolver

_TOL_SHARE = 1e-3  # of the range of returns
_JUMPS_TOL_SHARE = 5e-3  # in a plain game with jumps, whose gap falls only as 1 / atoms
_MAX_BYTES = 16e9  # of particles, past which a solve is refused


@dataclass(frozen=True)
class Plan:
    shape: Shape
    temperature: Temperature | None
    solver: Solver
    tol: float | None
    undiscounted: bool

    def __post_init__(self) -> None:
        if not isinstance(self.solver, Solver):
            raise TypeError(
                f"solver must be an instance such as mg.Auto() or mg.Grid(), got {self.solver!r}."
            )
        self.stage(1.0, 1.0)  # so that bad settings are refused before a simulator is stepped
        particles = getattr(self.solver, "particles", None) or PARTICLES[True]
        _check_memory(
            self.shape,
            max(map(option_count, self.shape.priors)) if self.shape.finite else particles,
        )

    def tolerance(self, goal: Goal, played: float, survey: Survey, jumps: bool) -> float:
        """``played`` is the played range. A temperature widens it, as worse actions get played."""
        played = max(played, max(goal.temperature) / DEFAULT_SHARE)
        share = _JUMPS_TOL_SHARE if goal.plain and jumps else _TOL_SHARE
        return self.tol or share * min(survey.returns, played * survey.horizon)

    def stage(self, spread: float, tol: float) -> tuple[Goal, StageSolver]:
        """For a reward whose range is ``spread``, and the ``tol`` of one stage game."""
        given = self.temperature
        schedule = Schedule.of(given, self.solver.steps) if callable(given) else None
        if given is None:  # at discount 1, the KL terms of a long game would swamp its rewards
            bounded = all(prior.bounded for prior in self.shape.priors)
            plain = bounded and self.shape.bilinear and not self.solver.needs_temperature
            given = 0.0 if plain or self.undiscounted else DEFAULT_SHARE * spread
        pair = temperatures.pair(given) if schedule is None else schedule.levels[-1]
        goal = Goal(pair, tol, spread, schedule)
        stage_solver = self.solver.stage_solver(self.shape, goal)
        if goal.plain and not self.shape.bilinear:
            raise ValueError("A Functional has no plain game, so it needs a temperature above 0.")
        if goal.plain:
            temperatures.require_bounded(self.shape.priors)
        return goal, stage_solver


def check_device(device: Any) -> torch.device:
    try:
        make_generator(0, device=device)
        return torch.zeros(1, dtype=torch.float64, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise ValueError(
            f"device={device!r} cannot be used ({cause}). Use device='cpu'."
        ) from error


def _check_memory(shape: Shape, particles: int) -> None:
    needed = 8.0 * shape.states * particles * (4 * sum(p.dim for p in shape.priors) + 16)
    if needed > _MAX_BYTES:
        raise ValueError(
            f"{shape.states:,} states of {particles:,} particles need about {needed / 1e9:,.0f} GB,"
            f" past the limit of {_MAX_BYTES / 1e9:.0f} GB. Use fewer states or particles."
        )
