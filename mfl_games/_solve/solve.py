"""``solve``: check the arguments, pick the parts, and run them."""

import math
import os
import time
import warnings
from collections.abc import Callable
from typing import Any

import torch

from mfl_games._errors import (
    check_count,
    check_number,
    check_positive,
)
from mfl_games._games.fingerprint import require_same
from mfl_games._global_state import keep_freed_memory
from mfl_games._learning.backup import ExactQ
from mfl_games._learning.regression.neural_q import NeuralQ
from mfl_games._paths import Path, writable
from mfl_games._randomness import make_generator
from mfl_games._solve.kinds import as_problem
from mfl_games._solve.plan import Plan, check_device
from mfl_games._solve.problem import Problem, Request
from mfl_games._solve.progress import Progress
from mfl_games._solve.rounds import solve_in_rounds
from mfl_games._solve.run import Run
from mfl_games._solve.solution import Solution, load
from mfl_games._solve.temperature import Temperature
from mfl_games._solvers.choices import Auto
from mfl_games._solvers.stage_solver import Solver
from mfl_games._workers import Workers

_CHECKPOINT_EVERY = 10.0  # seconds, against which writing a file takes little


def solve(
    problem: Any,
    *,
    temperature: Temperature | None = None,
    solver: Solver | None = None,
    q: ExactQ | NeuralQ | None = None,
    tol: float | None = None,
    seed: int = 0,
    n_jobs: int = 1,
    device: str | torch.device = "cpu",
    start: Solution | Path | None = None,
    max_seconds: float | None = None,
    callback: Callable[[Progress], Any] | None = None,
    checkpoint: Path | None = None,
    checkpoint_every: float = _CHECKPOINT_EVERY,
) -> Solution:
    """Find the equilibrium of a game, and measure how close the result is.

    Warns with ``ConvergenceWarning`` if the gap ends above ``tol``. Ctrl-C ends the solve like
    any other budget: the best policies so far are measured and returned.

    Args:
        problem: A ``Game``, ``ContinuousGame``, ``Functional``, ``Simulator`` or ``Dataset``.
        temperature: The weight of ``KL(policy || prior)``; by default 0, the plain game. With an
            unbounded prior, a ``Functional``, ``DA`` or a published solver, it is 2% of the
            reward's range. A pair is (minimizer, maximizer). A function of the step
            ``k = 1 ... solver.steps`` is a cooling schedule, and its last value is solved for.
        solver: ``Auto()`` by default, or ``AG()``, ``ABR()``, ``DA()``, ``Grid()``. With continuous
            states, ``AG``, ``ABR`` or a ``q`` asks for particle networks, never a grid.
        q: ``ExactQ()``, the default where the model is known, or ``NeuralQ()``.
        tol: The gap to reach in every state; by default 0.1% of the range of returns over
            actions that might be played, or 0.5% in a plain game with jumps. With continuous
            states it is a mean over the starts, by default about 3% of the values' range, or
            more where play must mix.
        seed: Of all randomness in the solve.
        n_jobs: Workers to shard the states over, through joblib; -1 for all.
        device: Where the tensors live.
        start: An earlier solution, or its file, with the same states and priors, to go on from.
        max_seconds: For the whole call, the last measurement included.
        callback: Gets a ``Progress`` after each sweep and measurement; returns True to stop.
        checkpoint: A file to save progress to. If it exists, the solve resumes from it.
        checkpoint_every: Seconds between checkpoints.
    """
    began, name, problem = time.time(), type(problem).__name__, as_problem(problem)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one Progress, got {callback!r}.")
    if q is not None and not isinstance(q, ExactQ | NeuralQ):
        raise TypeError(f"q must be mg.ExactQ() or mg.NeuralQ(), got {q!r}.")
    tol = None if tol is None else check_positive("tol", tol)
    undiscounted = problem.fingerprint["discount"] == 1
    plan = Plan(problem.shape, temperature, Auto() if solver is None else solver, tol, undiscounted)
    if (particles := getattr(plan.solver, "particles", None)) is not None:
        check_count("particles", particles, least=problem.fewest_particles)
    seed, place, workers = check_count("seed", seed, least=0), check_device(device), Workers(n_jobs)
    checkpoint = None if checkpoint is None else writable(checkpoint)
    earlier, history = _earlier(problem, start, checkpoint)
    budget = math.inf if max_seconds is None else check_positive("max_seconds", max_seconds)
    every = check_number("checkpoint_every", checkpoint_every)
    run = Run(began, budget, callback, checkpoint, every, history)
    settings = {"problem": name, "solver": repr(plan.solver), "seed": seed}
    generator = make_generator(seed, 1, device=place)
    request = Request(plan, q, seed, generator, workers, earlier, resumed=bool(history))
    unheeded = problem.unheeded(request)
    if checkpoint is None and every != _CHECKPOINT_EVERY:
        unheeded.append("checkpoint_every has no effect without checkpoint=, a file to save to.")
    for text in unheeded:
        warnings.warn(text, stacklevel=2)

    keep_freed_memory()
    with torch.inference_mode(False), torch.no_grad():
        solution, messages = solve_in_rounds(problem, request, run, settings)
    run.save(solution)
    for message in messages:
        warnings.warn(message, stacklevel=2)
    return solution


def _earlier(
    problem: Problem, start: Solution | Path | None, checkpoint: str | None
) -> tuple[Solution | None, list[Progress]]:
    if checkpoint is not None and os.path.exists(checkpoint):
        saved = load(checkpoint)
        require_same(saved.fingerprint, problem.fingerprint, f"The checkpoint {checkpoint}")
        if start is not None:
            message = f"start is not used: the solve resumes from the checkpoint {checkpoint}."
            warnings.warn(message, stacklevel=3)
        return saved, list(saved.history)
    if start is None:
        return None, []
    if not isinstance(start, Solution | str | os.PathLike):
        raise TypeError(f"start must be a Solution or the path of one, got {type(start).__name__}.")
    solution = start if isinstance(start, Solution) else load(start)
    shape = {key: problem.fingerprint[key] for key in ("states", "minimizer", "maximizer")}
    require_same(solution.fingerprint, shape, "start")
    return solution, []
