"""Copies of an environment, stepped in turn so that one pass of a network serves them all."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from mfl_games._arrays import Array
from mfl_games._control.data.learned_model import TransitionBatch
from mfl_games._control.data.vector_states import VectorCopy
from mfl_games._control.mixed_actions import MixedActions, explored, random_actions
from mfl_games._control.play import Pairing
from mfl_games._control.vector_model import ModelStep
from mfl_games._envs.simulators.copies import detached, independent_copy
from mfl_games._envs.simulators.simulator import Simulator
from mfl_games._games.priors import Prior
from mfl_games._global_state import global_generators
from mfl_games._randomness import uniform

_COPIES = 64  # enough that the networks' passes cost less than the steps
_NEARBY = 0.5  # how often a policy's action is moved, so that the model sees slopes around it
_RANDOM = 0.2  # the share of the time in which a seat plays random actions instead
_SPELL = 6  # steps that such a spell lasts, on average
_CHANGING = 0.3  # the chance of a new random action; one that is held outruns a random walk


class EnvCopies:
    def __init__(
        self, simulator: Simulator, own: bool, priors: tuple[Prior, Prior], generator: Generator
    ) -> None:
        twin = independent_copy(simulator)
        seeds = (
            (2**31 * uniform(generator, 1 if isinstance(twin, str) else _COPIES)).long().tolist()
        )
        self.global_seeds, self.device = np.random.default_rng(seeds[0]), generator.device
        with self.seeded():
            self.copies = [VectorCopy(simulator, own, seeds[0])]
            if isinstance(twin, Simulator):
                self.copies += [
                    VectorCopy(replace(twin, env=detached(twin.env)), own, s) for s in seeds[1:]
                ]
        self.priors, self.steps = priors, 0
        self.rows: list[tuple[Any, ...]] = []  # that the model has not been given yet
        self.starts: list[Array] = []  # of all episodes so far
        self.longest = math.inf  # the time limit, once one is seen
        self.held = [random_actions(prior, generator, _COPIES)[: len(self)] for prior in priors]
        self.at_random = [uniform(generator, len(self), 1) < 0 for _ in priors]

    def __len__(self) -> int:
        return len(self.copies)

    @contextlib.contextmanager
    def seeded(self) -> Iterator[None]:
        """For an environment that draws from the global generators."""
        with global_generators(int(self.global_seeds.integers(2**31))), torch.no_grad():
            yield

    def states(self) -> Tensor:
        return torch.tensor(np.array([each.state for each in self.copies]), device=self.device)

    def _exploring(self, seat: int, play: MixedActions | None, generator: Generator) -> Tensor:
        """Some copies hardly explore, so that their episodes last, and show slow drifts."""
        prior, draws = self.priors[seat], uniform(generator, 4, len(self), 1)
        others = random_actions(prior, generator, len(self))
        self.held[seat] = others.where(draws[0] < _CHANGING, self.held[seat])
        if play is None:
            return self.held[seat]
        own = play.draw(generator)
        keen = torch.linspace(1, 0, len(self), device=self.device)[:, None] ** 2
        spells = (draws[1] < _RANDOM * keen).where(draws[2] < 1 / _SPELL, self.at_random[seat])
        self.at_random[seat] = spells
        nearby = explored(prior, own, generator).where(draws[3] < _NEARBY * keen.sqrt(), own)
        return self.held[seat].where(spells, nearby)

    def step(self, env_copy: VectorCopy, x: Array, y: Array) -> list[tuple[Any, ...]]:
        if not env_copy.age:
            self.starts.append(env_copy.state)
        age, rows = env_copy.age + 1, env_copy.step(x, y)
        self.steps += 1
        self.rows += rows
        if not env_copy.age and not (rows and rows[0][-1]):
            self.longest = age if self.longest == math.inf else max(self.longest, age)
        return rows

    def gather(
        self, pair: Pairing | None, count: int, generator: Generator
    ) -> TransitionBatch | None:
        """``count`` steps of exploring play, and those of the episodes since the last call.

        Without a ``pair``, all of that play is random.
        """
        end = self.steps + count
        with self.seeded():
            while self.steps < end:
                own = pair(self.states(), generator) if pair else (None, None)
                x, y = (self._exploring(s, own[s], generator).cpu().numpy() for s in (0, 1))
                for parts in zip(self.copies[: end - self.steps], x, y, strict=False):
                    self.step(*parts)
        columns, self.rows = list(zip(*self.rows, strict=True)), []
        tensors = (torch.tensor(np.array(column), device=self.device) for column in columns)
        return TransitionBatch(*tensors) if columns else None


class EnvEpisodes:
    """As many at a time as there are copies. Every pairing meets the same seeds."""

    simulated = False

    def __init__(self, copies: EnvCopies, count: int, longest: float, generator: Generator) -> None:
        self.copies, self.longest = copies, longest
        self.seeds = (2**31 * uniform(generator, count)).long().split(len(copies))

    def __len__(self) -> int:
        return sum(map(len, self.seeds))

    def batches(self) -> Iterator[Tensor]:
        for seeds in self.seeds:
            with self.copies.seeded():
                for env_copy, seed in zip(self.copies.copies, seeds.tolist(), strict=False):
                    env_copy.reset(seed)
            yield self.copies.states()[: len(seeds)]

    def step(
        self, running: Tensor, s: Tensor, x: Tensor, y: Tensor, generator: Generator
    ) -> tuple[ModelStep, Tensor]:
        rows, pairs = [], zip(x.cpu().numpy(), y.cpu().numpy(), strict=True)
        with self.copies.seeded():
            for number, actions in zip(running.tolist(), pairs, strict=True):
                env_copy = self.copies.copies[number]
                last, new = env_copy.state, self.copies.step(env_copy, *actions)
                reward, following, ended = new[0][3:] if new else (math.nan, last, False)
                rows.append((reward, following, not ended, not 0 < env_copy.age < self.longest))
        *outcome, cut = (s.new_tensor(np.array(column)) for column in zip(*rows, strict=True))
        return ModelStep(*outcome), cut > 0
