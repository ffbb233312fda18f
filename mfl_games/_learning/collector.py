"""Collect transitions from a simulator with finitely many states, for ``solve``."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from mfl_games._arrays import Array, Flags
from mfl_games._clock import is_past
from mfl_games._envs.simulators.simulator import Simulator
from mfl_games._errors import check_count
from mfl_games._games.discrete import option_count
from mfl_games._games.game import MAX_STATES
from mfl_games._games.priors import Prior
from mfl_games._global_state import global_generators
from mfl_games._learning.logs.dataset import Dataset
from mfl_games._learning.stepping import EVALUATE, EnvCopy, action_priors
from mfl_games._policies.legal_moves import moves_of
from mfl_games._policies.particle_policy import ParticlePolicy
from mfl_games._randomness import make_generator, normal

_EXPLORE = 0.25  # how often a player acts anywhere
_RESPOND = 0.35  # how often as a possible best response
_JITTER = 0.1  # of the action space's width, at most, so that a fit sees slopes around an atom
_BLOCK = 256  # actions drawn ahead for a state
_LEAST_STEPS = 200  # that are taken however short the time is
# Exploration is wider than the prior: equilibria often lie at the edge, where a fit is worst.
_WIDER = {True: 1.2, False: 2.0}  # by whether the prior is bounded


def solvable_priors(simulator: Simulator) -> tuple[Prior, Prior]:
    """Both players' priors, after the checks that ``solve`` needs of finitely many states."""
    priors = action_priors(simulator)
    if not simulator.states:
        simulator.state_of(None)  # says what is missing
    check_count("The number of states", simulator.timed_states, most=MAX_STATES)
    if simulator.state is None and (first := simulator.first_state):
        warnings.warn(
            f"env's Discrete observations start at {first}, and a solution's states at 0. So "
            f"state = observation - {first}: subtract that offset before you call predict.",
            stacklevel=2,
        )
    return priors


@dataclass(frozen=True)
class BehaviourPolicy:
    """Where one seat's actions are drawn from: without a policy, from anywhere."""

    prior: Prior
    policy: ParticlePolicy | None = None
    plausible: Mapping[int, Array] = field(default_factory=dict)  # best responses, by state

    def draw(self, state: int, rng: np.random.Generator) -> Array:
        prior = self.prior
        noise = normal(make_generator(int(rng.integers(2**31))), _BLOCK, prior.freedom)
        anywhere = prior.decode(noise if prior.finite else _WIDER[prior.bounded] * noise).numpy()
        if self.policy is None or state not in self.plausible:
            return anywhere
        played, kind = self.policy.draw(np.full(_BLOCK, state), rng), rng.random((_BLOCK, 1))
        played = np.where(
            kind < _EXPLORE + _RESPOND, rng.choice(self.plausible[state], _BLOCK), played
        )
        if not prior.finite:
            distance = _JITTER * rng.random((_BLOCK, 1)) * np.ptp(prior.bounds(3.0), axis=0)
            played = prior.project(played + distance * rng.standard_normal(played.shape))
        return np.where(kind < _EXPLORE, anywhere, played)


@dataclass(frozen=True)
class Collected:
    columns: list[NDArray[Any]]  # state, x, y, reward, next state, terminated
    masks: dict[tuple[int, int], Flags]  # by seat and state


def collect(
    simulator: Simulator,
    behaviours: Sequence[BehaviourPolicy],
    deadline: float,
    steps: int,
    seed: Sequence[int],
) -> Collected:
    rng, rows = np.random.default_rng(seed), []
    ahead: dict[int, list[Any]] = {}
    with global_generators(int(np.random.SeedSequence(seed).generate_state(1)[0])), torch.no_grad():
        env_copy = _FiniteCopy(simulator, [each.prior for each in behaviours], rng)
        for step in range(steps):
            if step >= _LEAST_STEPS and is_past(deadline):
                break
            if not ahead.get(state := env_copy.state):
                ahead[state] = list(zip(*(b.draw(state, rng) for b in behaviours), strict=True))
            rows += env_copy.step(*map(env_copy.legal, (0, 1), ahead[state].pop()))
    return Collected([np.array(column) for column in zip(*rows, strict=True)], env_copy.masks)


def as_dataset(
    simulator: Simulator, priors: tuple[Prior, Prior], batches: list[Collected]
) -> Dataset:
    if not (parts := [batch.columns for batch in batches if batch.columns]):
        raise ValueError(
            "Every step was truncated without observations, so no next state is known. Return "
            "observations at a truncation too, or terminate if the game is over."
        )
    legal: list[Any] = [
        np.ones((simulator.timed_states, n), bool) if (n := option_count(p)) else None
        for p in priors
    ]
    for batch in batches:
        for (seat, state), mask in batch.masks.items():
            legal[seat][state] = mask
    return Dataset(
        *map(np.concatenate, zip(*parts, strict=True)),
        discount=simulator.discount,
        minimizer=priors[0],
        maximizer=priors[1],
        states=simulator.timed_states,
        legal=legal,
    )


class _FiniteCopy(EnvCopy):
    def __init__(self, simulator: Simulator, priors: list[Prior], rng: np.random.Generator) -> None:
        super().__init__(simulator, rng)
        self.moves = list(map(moves_of, self.spaces, priors, self.agents))
        self.masks: dict[tuple[int, int], Flags] = {}

    def read(self) -> int:
        simulator = self.simulator
        first, second = (view.observation for view in self.views())
        state = simulator.state_of(first)
        if simulator.state is None and simulator.state_of(second) != state:
            raise ValueError(
                f"Both agents must observe one state, but they saw {first!r} and {second!r}. If "
                "both tell the whole state, pass state= and states= to read it from the "
                "minimizer's. If one knows more, that is private information, which solve does "
                f"not take. {EVALUATE}"
            )
        return simulator.timed_state(state, self.turns.cycle)

    def read_last(self) -> Any:
        """It may name a terminal state, which then counts as visited."""
        try:
            return self.read()
        except (ValueError, TypeError):
            return self.state

    def legal(self, seat: int, action: Array) -> Array:
        """``action``, or if the mask rules that out, a random legal one."""
        moves = self.moves[seat]
        if (mask := moves.mask(self.turns.shown[self.agents[seat]].mask)) is None:
            return action
        if (self.masks.setdefault((seat, self.state), mask) != mask).any():
            raise ValueError(
                f"{self.agents[seat]!r} has different legal actions at two visits of state "
                f"{self.state}, so that is not all of the state. {EVALUATE}"
            )
        return action if mask[int(action[0])] else np.array(moves.uniform(mask, self.rng))
