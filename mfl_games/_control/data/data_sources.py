"""A log or a simulator as the source of a model."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Generator, Tensor

from mfl_games._arrays import standard_error
from mfl_games._control.attack import SURE
from mfl_games._control.candidate import Candidate
from mfl_games._control.data.env_copies import EnvCopies, EnvEpisodes
from mfl_games._control.data.learned_model import LearnedModel, ModelFit, TransitionBatch
from mfl_games._control.data.uncovered_play import uncovered_share
from mfl_games._control.data.vector_states import LOOKS, VectorCopy, reads_state
from mfl_games._control.model_source import HELD_STATES, Source
from mfl_games._control.play import Episodes, Pairing, length
from mfl_games._envs.simulators.simulator import Simulator
from mfl_games._games.fingerprint import log_digest, vector_outline
from mfl_games._games.model import reward_range
from mfl_games._global_state import global_generators
from mfl_games._learning.logs.dataset import Dataset
from mfl_games._learning.logs.return_range import range_seen
from mfl_games._learning.stepping import action_priors, marks_of

_LEAST_ROWS = 200  # to learn from
_UPDATES = 1500  # of new networks of the model, at most
_EPOCHS = 0.1  # updates for each row, if that is fewer
_FEWEST_REFITS = 200  # updates after new data
_REFITS_A_ROW = 0.04  # and so many for each new row, if that is more
_REFIT_RATE = 0.6  # their share of the learning rate
_PARAMETERS = 3000  # about as many as training really fits, which says how far noise averages out
# Shares of a simulator's steps. The rest score the policies and their attackers.
_AT_RANDOM, _TRAINING, _ATTACKING = 0.1, 0.45, 0.05
_BRIEF_ATTACKS = 0.075  # for each seat between the rounds, out of those for the training
_GATHERED_BY = 0.8  # of the training, so that the last rows are learned from too
_GROWTH = 0.15  # of the rows: fewer new ones are not worth a fit
_ATTACK_ROUND = 0.2  # of what is left of the attackers' share, for one round of one of them
_FEWEST_EPISODES = 4  # of a pairing, however short they must be
_BELOW_1 = "Without formulas, continuous states need a discount in [0, 1). Try 0.9 or 0.99."


class DataSource(Source):
    model: LearnedModel
    moves = 0  # of the game, if they are limited

    def _first_fit(self, data: TransitionBatch, generator: Generator) -> Iterator[None]:
        if len(data) < _LEAST_ROWS:
            raise ValueError(f"Continuous states need {_LEAST_ROWS} transitions or more. Log more.")
        self.fit = ModelFit(self.priors, self.fingerprint["discount"], self.moves, data, generator)
        self.model = self.fit.model
        self._note_data()
        yield from self.fit.updates(min(_UPDATES, math.ceil(_EPOCHS * len(data))))

    def _note_data(self) -> None:
        data, self.rows = self.fit.data, len(self.fit.data)
        columns = data.rewards.cpu().numpy(), data.ended.cpu().numpy()
        self.returns_seen = range_seen(*columns, self.model.discount)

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
        if data.discount == 1:
            raise ValueError(_BELOW_1)
        self.priors = data.priors
        self.columns = data.state, data.x, data.y, data.reward, data.next_state, data.terminated
        outline = vector_outline(data.state.shape[1], data.discount, data.priors)
        self.fingerprint = outline | log_digest(self.columns)

    def prepare(self, generator: Generator) -> Iterator[None]:
        columns = (torch.tensor(column, device=generator.device) for column in self.columns)
        return self._first_fit(TransitionBatch(*columns), generator)

    def uncertainty(
        self, candidate: Candidate, visited: Tensor, generator: Generator
    ) -> dict[str, float]:
        """For both seats, how far Q's held-out error may move V, unless the rows average it.

        Where the log has no rows, anything may happen.
        """
        misses = self.misses(candidate).cpu()
        bias = max(SURE * standard_error(misses), abs(float(misses.mean())))
        local = SURE * float(misses.square().mean().sqrt()) * min(1, _PARAMETERS / self.rows) ** 0.5
        at_stake = reward_range(*self.model.extremes) * self.model.horizon
        return {
            "data": 2 * (bias + local) * self.model.horizon,
            "coverage": uncovered_share(self.fit, visited, generator) * at_stake,
        }


class SimulatorSource(DataSource):
    evidence = (
        "gap and exploitability are means over the environment's starts, found by attack and "
        "scored on its episodes."
    )

    def __init__(self, simulator: Simulator) -> None:
        self.simulator, self.priors = simulator, action_priors(simulator)
        self.reads_state, self.moves = reads_state(simulator), simulator.horizon or 0
        if simulator.discount == 1 and not self.moves:
            raise ValueError(f"{_BELOW_1} Or give the Simulator horizon=, the steps of an episode.")
        with global_generators(0):
            dim = len(VectorCopy(simulator, self.reads_state, 0).state)
        self.fingerprint = vector_outline(dim, simulator.discount, self.priors) | marks_of(
            simulator
        )
        # Some steps told the kind of state, and where to read it.
        self.budget = simulator.steps - min(2 * LOOKS, simulator.steps // 2)
        self.for_attacks = _ATTACKING * self.budget  # steps that are still kept for that

    def prepare(self, generator: Generator) -> Iterator[None]:
        self.copies = EnvCopies(self.simulator, self.reads_state, self.priors, generator)
        first = min(self.simulator.steps, math.ceil(1.2 * _LEAST_ROWS))
        data = self.copies.gather(None, max(first, round(_AT_RANDOM * self.budget)), generator)
        if data is None:
            raise ValueError(
                "Every step was truncated without observations. Return them there too."
            )
        return self._first_fit(data, generator)

    def _note_data(self) -> None:
        super()._note_data()
        self.model.true_starts = self.fit.data.states.new_tensor(np.array(self.copies.starts))

    def gather(self, pair: Pairing, progress: float, generator: Generator) -> None:
        due = self.budget * (_AT_RANDOM + _TRAINING * min(1, progress / _GATHERED_BY))
        count = max(0, int(due) - self.copies.steps)
        if count + len(self.copies.rows) >= _GROWTH * self.rows:
            self._learn(count, pair, generator)

    def gather_before_round(self, pair: Pairing, share: float, generator: Generator) -> None:
        self._learn(int(_BRIEF_ATTACKS * share * self.budget), pair, generator)

    def gather_for_attack(self, pair: Pairing, generator: Generator) -> None:
        """The model is weakest where nobody has played, which is where an attacker goes."""
        count = int(_ATTACK_ROUND * self.for_attacks)
        self.for_attacks -= count
        self._learn(count, pair, generator)

    def _learn(self, count: int, pair: Pairing, generator: Generator) -> None:
        if (more := self.copies.gather(pair, count, generator)) is not None:
            anew, most = self.fit.add(more), math.ceil(_EPOCHS * len(self.fit.data))
            refits = max(_FEWEST_REFITS, math.ceil(_REFITS_A_ROW * len(more)))
            count, rate = (max(_UPDATES, refits), 1.0) if anew else (refits, _REFIT_RATE)
            for _ in self.fit.updates(min(count, most), rate):
                pass
            self._note_data()

    def episodes(self, share: float, generator: Generator) -> tuple[Tensor, Episodes, Episodes]:
        steps = share * max(0, self.budget - self.for_attacks - self.copies.steps)
        longest = min(length(self.model), self.copies.longest, int(steps / _FEWEST_EPISODES)) or 1
        # Late steps are played in ever fewer episodes.
        usual = min(longest, max(longest / 2, 2 * self.model.horizon))
        count = max(_FEWEST_EPISODES, int(steps / usual))
        episodes = EnvEpisodes(self.copies, count, longest, generator)
        return self.held_out(generator, HELD_STATES), episodes, episodes
