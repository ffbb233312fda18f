"""A log or a simulator as the source of a model."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Generator, Tensor

from mfl_games._arrays import standard_error
from mfl_games._control.attack import SURE
from mfl_games._control.candidate import Candidate
from mfl_games._control.data.env_copies import EnvCopies, EnvEpisodes
from mfl_games._control.data.learned_model import LearnedModel, ModelFit, TransitionBatch
from mfl_games._control.data.vector_states import LOOKS, VectorCopy, reads_state
from mfl_games._control.model_source import HELD_STATES, Source
from mfl_games._control.packing import snapshot
from mfl_games._control.play import Episodes, Pairing, length
from mfl_games._envs.simulators.simulator import Simulator
from mfl_games._games.fingerprint import log_digest, vector_outline
from mfl_games._global_state import global_generators
from mfl_games._learning.logs.dataset import Dataset
from mfl_games._learning.logs.return_range import range_seen
from mfl_games._learning.stepping import action_priors, marks_of

_LEAST_ROWS = 200  # to learn from
_UPDATES = 1500  # of new networks of the model, at most
_EPOCHS = 0.1  # updates for each row, if that is fewer
_REFITS = 150, 0.4  # updates after new data, and their share of the learning rate
_PARAMETERS = 3000  # about as many as training really fits, which says how far noise averages out
# Shares of a simulator's steps. The rest score the policies and their attackers.
_AT_RANDOM, _TRAINING, _ATTACKING = 0.12, 0.58, 0.08
_GATHERED_BY = 0.8  # of the training, so that the last rows are learned from too
_ATTACKS = 12  # rounds of attackers among which their steps are shared
_FEWEST_EPISODES = 4  # of a pairing, however short they must be


class DataSource(Source):
    model: LearnedModel

    def _first_fit(self, data: TransitionBatch, generator: Generator) -> Iterator[None]:
        if len(data) < _LEAST_ROWS:
            raise ValueError(f"Continuous states need {_LEAST_ROWS} transitions or more. Log more.")
        self.fit = ModelFit(self.priors, self.fingerprint["discount"], data, generator)
        self.model = self.fit.model
        self._count()
        yield from self.fit.updates(min(_UPDATES, math.ceil(_EPOCHS * len(data))))

    def _count(self) -> None:
        data, self.rows = self.fit.data, len(self.fit.data)
        columns = data.rewards.cpu().numpy(), data.ended.cpu().numpy()
        self.returns_seen = range_seen(*columns, self.model.discount)

    def kept_model(self) -> LearnedModel:
        return replace(self.model, transitions=snapshot(self.model.transitions))

    def held_out(self, generator: Generator, count: int) -> Tensor:
        return self.fit.held.some(count, generator).states

    def misses(self, candidate: Candidate) -> Tensor:
        """Of Q, on the held-out rows."""
        rows, q = self.fit.held, candidate.q
        w = q.model.noise_draws(rows.states, None)
        modelled = q.table(rows.states, rows.x[:, None], rows.y[:, None], w).flatten()
        return rows.rewards + q.model.discount * q.value(rows.following) * ~rows.ended - modelled


class LogSource(DataSource):
    playable = False
    evidence = (
        "A log cannot be played, so no attack was scored in the true game and no value was checked "
        "against real returns. gap is that of the learned model; exploitability is unknown."
    )

    def __init__(self, data: Dataset) -> None:
        self.priors = data.priors
        self.columns = data.state, data.x, data.y, data.reward, data.next_state, data.terminated
        outline = vector_outline(data.state.shape[1], _below_1(data.discount), data.priors)
        self.fingerprint = outline | log_digest(self.columns)

    def prepare(self, generator: Generator) -> Iterator[None]:
        columns = (torch.tensor(column, device=generator.device) for column in self.columns)
        return self._first_fit(TransitionBatch(*columns), generator)

    def uncertainty(self, candidate: Candidate) -> float:
        """For both seats, how far Q's held-out error may move V, unless the rows average it."""
        misses = self.misses(candidate).cpu()
        bias = max(SURE * standard_error(misses), abs(float(misses.mean())))
        local = SURE * float(misses.square().mean().sqrt()) * min(1, _PARAMETERS / self.rows) ** 0.5
        return 2 * (bias + local) * self.model.horizon


class SimulatorSource(DataSource):
    evidence = (
        "gap and exploitability are means over the environment's starts, found by attack and "
        "scored on its episodes."
    )

    def __init__(self, simulator: Simulator) -> None:
        self.simulator, self.priors = simulator, action_priors(simulator)
        self.reads_state, discount = reads_state(simulator), _below_1(simulator.discount)
        with global_generators(0):
            dim = len(VectorCopy(simulator, self.reads_state, 0).state)
        self.fingerprint = vector_outline(dim, discount, self.priors) | marks_of(simulator)
        # Some steps told the kind of state, and where to read it.
        self.budget = simulator.steps - min(2 * LOOKS, simulator.steps // 2)

    def prepare(self, generator: Generator) -> Iterator[None]:
        self.copies = EnvCopies(self.simulator, self.reads_state, self.priors, generator)
        first = min(self.simulator.steps, math.ceil(1.2 * _LEAST_ROWS))
        data = self.copies.gather(None, max(first, round(_AT_RANDOM * self.budget)), generator)
        if data is None:
            raise ValueError(
                "Every step was truncated without observations. Return them there too."
            )
        return self._first_fit(data, generator)

    def gather(self, pair: Pairing, progress: float, generator: Generator) -> None:
        due = self.budget * (_AT_RANDOM + _TRAINING * min(1, progress / _GATHERED_BY))
        self._learn(int(due) - self.copies.steps, generator, pair)

    def for_attackers(self, generator: Generator) -> Callable[[Pairing], None]:
        """The model is weakest where nobody has played, which is where an attacker goes."""
        return functools.partial(self._learn, int(_ATTACKING * self.budget / _ATTACKS), generator)

    def _learn(self, count: int, generator: Generator, pair: Pairing) -> None:
        if (more := self.copies.gather(pair, count, generator)) is not None:
            anew, most = self.fit.add(more), math.ceil(_EPOCHS * len(self.fit.data))
            count, rate = (_UPDATES, 1.0) if anew else _REFITS
            for _ in self.fit.updates(min(count, most), rate):
                pass
            self._count()

    def episodes(
        self, candidate: Candidate, pairings: float, generator: Generator
    ) -> tuple[Tensor, Episodes, Episodes]:
        steps = max(0, (1 - _ATTACKING) * self.budget - self.copies.steps)
        steps = min(steps, (1 - _AT_RANDOM - _TRAINING) * self.budget) / pairings
        longest = max(
            1, min(length(self.model), self.copies.longest, int(steps / _FEWEST_EPISODES))
        )
        count = max(_FEWEST_EPISODES, int(steps / longest))
        episodes = EnvEpisodes(self.copies, count, longest, generator)
        return self.held_out(generator, HELD_STATES), episodes, episodes


def _below_1(discount: float) -> float:
    if discount == 1:
        raise ValueError(
            "Without formulas, continuous states need a discount in [0, 1). Try 0.9 or 0.99."
        )
    return discount
