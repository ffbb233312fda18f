"""Problems without a model: logs and simulators."""

import functools
import warnings

import numpy as np

from mfl_games._clock import part_way
from mfl_games._envs.simulators.copies import TRIAL_SHARE, faithful_copy
from mfl_games._envs.simulators.simulator import Simulator
from mfl_games._games.fingerprint import log_digest, outline
from mfl_games._judging.policy_iteration import Policies
from mfl_games._learning.backup import Backup, ExactQ
from mfl_games._learning.collector import (
    BehaviourPolicy,
    Collected,
    as_dataset,
    collect,
    solvable_priors,
)
from mfl_games._learning.logs.dataset import Dataset
from mfl_games._learning.regression.counted import CountedBackup
from mfl_games._learning.regression.learned_backup import LearnedBackup
from mfl_games._learning.regression.neural_q import NeuralQ
from mfl_games._learning.regression.uncertainty import EstimatedBackup
from mfl_games._learning.stepping import marks_of
from mfl_games._solve.markov.markov_problem import MarkovProblem
from mfl_games._solve.problem import Request
from mfl_games._solvers.stage_solver import Shape
from mfl_games._workers import as_sent

_PHASES = (0.25, 0.25, 0.5)  # of a simulator's steps, after each of which the game is solved
_EARLY_EFFORT = 0.4  # of the training, for a fit that only says where to look next


def _settings(request: Request, kind: str) -> NeuralQ:
    if isinstance(request.q, ExactQ):
        raise ValueError(f"ExactQ needs a model, and a {kind} has none. Use NeuralQ.")
    return request.q or NeuralQ()


def _learned(
    data: Dataset, settings: NeuralQ, request: Request, effort: float = 1.0
) -> EstimatedBackup:
    if all(prior.finite for prior in data.priors):
        return CountedBackup(data)
    return LearnedBackup(data, settings, effort, request.deadline, request.generator)


class _WithoutModel(MarkovProblem):
    def unheeded(self, request: Request) -> list[str]:
        counted = self.shape.finite and isinstance(request.q, NeuralQ)
        text = "NeuralQ has no effect: all actions are finite, so their outcomes are counted."
        return super().unheeded(request) + [text] * counted


class LogProblem(_WithoutModel):
    def __init__(self, data: Dataset) -> None:
        self.data, self.shape = data, Shape(data.priors, data.states)
        columns = data.state, data.x, data.y, data.reward, data.next_state, data.terminated
        self.fingerprint = outline(data.states, data.discount, data.priors) | log_digest(columns)

    def backup(self, request: Request, latest: Policies | None) -> Backup:
        return _learned(self.data, _settings(request, "Dataset"), request)


class SimulatorProblem(_WithoutModel):
    """Explore, solve, and collect more where the policies and their possible responses play."""

    rounds = len(_PHASES)

    def __init__(self, simulator: Simulator) -> None:
        self.simulator, priors = simulator, solvable_priors(simulator)
        self.shape = Shape(priors, simulator.timed_states)
        self.fingerprint = outline(self.shape.states, simulator.discount, priors)
        self.fingerprint |= marks_of(simulator)
        self.batches: list[Collected] = []
        self.learned: list[EstimatedBackup] = []

    def backup(self, request: Request, latest: Policies | None) -> Backup:
        settings, phase = _settings(request, "Simulator"), len(self.learned)
        behaviours = [BehaviourPolicy(prior) for prior in self.shape.priors]
        if latest is not None:
            behaviours = list(
                map(BehaviourPolicy, self.shape.priors, latest, self.learned[-1].plausible)
            )
        copies = _usable_copies(self.simulator, request)
        steps = np.diff(np.linspace(0, _PHASES[phase] * self.simulator.steps, copies + 1).round())
        halfway = part_way(request.deadline, 0.5)
        play = functools.partial(collect, self.simulator, behaviours, halfway)
        seeds = [(request.seed, phase, copy) for copy in range(copies)]
        self.batches += request.workers(
            [functools.partial(play, int(n), seed) for n, seed in zip(steps, seeds, strict=True)]
        )
        data = as_dataset(self.simulator, self.shape.priors, self.batches)
        effort = 1.0 if phase == self.rounds - 1 else _EARLY_EFFORT
        self.learned.append(_learned(data, settings, request, effort))
        return self.learned[-1]


def _usable_copies(simulator: Simulator, request: Request) -> int:
    if request.workers.count == 1:
        return 1
    twin = faithful_copy(simulator, as_sent, part_way(request.deadline, TRIAL_SHARE))
    if isinstance(twin, str):
        warnings.warn(f"{twin}, so it is stepped here alone.", stacklevel=2)
        return 1
    return request.workers.count
