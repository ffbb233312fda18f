"""Values of fixed policies, and best responses over the whole Markov game."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Generator, Tensor

from mfl_games._arrays import Array
from mfl_games._games.markov_chain import ENDLESS
from mfl_games._games.priors import REACH, Prior
from mfl_games._payoffs.best_response.search import COARSE, QUICK, THOROUGH, Effort, Search
from mfl_games._payoffs.field import TILE, Field
from mfl_games._payoffs.stage_games import StageGames
from mfl_games._policies.particle_policy import ParticlePolicy, policy_on
from mfl_games._randomness import make_generator, take

ACCURACY = 1e-5  # of the reward's played range, in each step
_STILL = 1e-4  # of that range: a change of the values that moves a response at second order
_EXACT = 1e-11  # the same for finite actions, whose best response is exact
_ROUNDS = 200  # of policy iteration, which seldom takes ten
_MANY = 32  # states, above which a solution's own exploitability gets the quick search
_ROUNDING = 1e-14  # of a value: the least gain in one step that can be told from none
_PATIENT = 1 - 1e-4  # the discount at which waiting for ever shows its worth above rounding

Policies = tuple[ParticlePolicy, ParticlePolicy]


def _tensor(array: np.ndarray) -> Tensor:
    return torch.tensor(array, device="cpu")


def _batches(stages: StageGames, entries: int) -> Iterator[Tensor]:
    """The live states, in batches for which ``entries`` numbers each are a few tiles."""
    yield from _tensor(np.flatnonzero(stages.live)).split(max(1, 8 * TILE // entries))


def _mixture(policy: ParticlePolicy, states: Tensor) -> tuple[Tensor, Tensor]:
    actions, weights = (_tensor(part[states.numpy()]) for part in (policy.actions, policy.weights))
    if not policy.finite:
        return actions, weights
    weights, played = weights.topk(int((weights > 0).sum(1).max()))  # most may be illegal
    return take(actions, played), weights


def cost_field(
    stages: StageGames, seat: int, opponent: ParticlePolicy, values: Array, states: Tensor
) -> Field:
    return stages.payoff(values).field(states, seat, *_mixture(opponent, states))


def pair_value(stages: StageGames, minimizer: ParticlePolicy, maximizer: ParticlePolicy) -> Array:
    """The exact discounted return ``[states]``, summed over all pairs of particles.

    It is infinite where play at discount 1 never ends, and keeps paying.
    """
    rewards, flow = np.zeros(len(stages.live)), np.zeros(stages.successors.shape)
    for states in _batches(stages, minimizer.weights[0].size * flow[0].size):
        x, p = _mixture(minimizer, states)
        costs = cost_field(stages, 0, maximizer, 0 * rewards, states)(x)
        rewards[states.numpy()] = (p * costs).sum(1).numpy()
        flows = stages.flows(states, 0, x, *_mixture(maximizer, states))
        flow[states.numpy()] = (p[:, None] @ flows)[:, 0].numpy()
    chain = stages.chain(flow)
    values = chain.total(rewards)
    if stages.undiscounted:
        endless = chain.total(np.abs(rewards)) > ENDLESS * stages.spread
        return np.where(endless, np.copysign(np.inf, values), values)
    return values


def distance(prior: Prior, actions: Array) -> float:
    """How many standard deviations the farthest action lies from an unbounded prior's mean."""
    low, high = prior.bounds(1.0)
    return 0.0 if prior.bounded else float(np.abs((2 * actions - low - high) / (high - low)).max())


@dataclass(frozen=True)
class Responder:
    """One seat, searching for its best response to the other's policy."""

    stages: StageGames
    seat: int
    pair: Policies
    reach: float
    generator: Generator

    @property
    def far(self) -> float:
        """At least as far as the policy itself goes, or it could beat its own best response."""
        own = self.pair[self.seat]
        return max(
            self.reach, distance(self.stages.priors[self.seat], own.actions[own.weights > 0])
        )

    def best(self, values: Array, effort: Effort = THOROUGH) -> tuple[ParticlePolicy, Array]:
        """A pure response and exactly what it earns, by policy iteration from ``values``."""
        known = self.pair[self.seat].actions
        if self.stages.undiscounted:
            patient = replace(self, stages=self.stages.discounted(_PATIENT))
            known, _, values = patient.iterate(known, values, COARSE)
            values = self._earned(known)[1]
        known, policy, values = self.iterate(known, values, effort)
        if self.stages.undiscounted:
            policy, values = replace(self, stages=self.stages.as_written()).undiscounted(known)
        prior, legal = self.stages.priors[self.seat], self.stages.legal[self.seat]
        mask = None if legal is None else legal[: len(known)]
        return policy_on(prior, mask, policy.actions, policy.weights), values

    def iterate(
        self, known: Array, values: Array, final: Effort
    ) -> tuple[Array, ParticlePolicy, Array]:
        """Coarse searches run until they find nothing more; then a ``final`` one has to agree."""
        stages = self.stages
        final = COARSE if stages.priors[self.seat].finite else final  # either tries every action
        effort, policy = COARSE if stages.steerable else final, ParticlePolicy(known[:, :1])
        least_change = stages.played_range * (_EXACT if stages.priors[self.seat].finite else _STILL)
        for _ in range(_ROUNDS):
            if np.isinf(values).any():
                break
            known, earlier = self._search(known, values, effort), values
            policy, values = self._earned(known)
            still = np.abs(values - earlier).max() <= least_change
            if effort is final and (still or not stages.steerable):
                break
            effort = final if still else COARSE
        return known, policy, values

    def undiscounted(self, known: Array) -> tuple[ParticlePolicy, Array]:
        """Policy iteration at discount 1, where the least gain in a step can add up to any sum.

        A tie must keep its action, or play could be led into a cycle that never collects.
        """
        (policy, values), rounding = self._earned(known), _ROUNDING
        live, opponent = np.flatnonzero(self.stages.live), self.pair[1 - self.seat]
        for _ in range(_ROUNDS):
            if np.isinf(values).any():
                break
            both = np.concatenate([policy.actions, self._search(known, values, COARSE)[:, :1]], 1)
            field = cost_field(self.stages, self.seat, opponent, values, _tensor(live))
            held, found = field(_tensor(both[live])).numpy().T
            better = live[held - found > rounding * np.abs(values[live])]
            if not len(better):
                break
            both[better] = both[better, ::-1]
            trial, earned = self._earned(both)
            rise = (2 * self.seat - 1) * (earned - values)
            if sound := rise.min() > -_STILL * self.stages.played_range:
                known, policy, values = both, trial, earned
            if not (sound and (rise > 10 * rounding * np.abs(values)).any()):  # it was rounding
                rounding *= 10
        return policy, values

    def _earned(self, known: Array) -> tuple[ParticlePolicy, Array]:
        policy = ParticlePolicy(known[:, :1])
        pair = (self.pair[0], policy) if self.seat else (policy, self.pair[1])
        return policy, pair_value(self.stages, *pair)

    def _search(self, known: Array, values: Array, effort: Effort) -> Array:
        prior, opponent, far = self.stages.priors[self.seat], self.pair[1 - self.seat], self.far
        found = np.tile(known[:, :1], (1, effort.kept, 1))
        accuracy = 30 * ACCURACY * self.stages.played_range  # it moves a minimum at second order
        for states in _batches(self.stages, effort.points(prior) * prior.dim):
            field = cost_field(self.stages, self.seat, opponent, values, states)
            search, tried = Search(field, prior, far, accuracy), _tensor(known[states.numpy()])
            minima = search.cheapest(tried, effort, self.generator)[0]
            found[states.numpy()] = minima[:, np.arange(effort.kept) % minima.shape[1]].numpy()
        return found


def responses(stages: StageGames, pair: Policies, effort: Effort) -> tuple[Array, Array]:
    """What the minimizer's best response earns, and the maximizer's."""
    stages, generator = stages.at_accuracy(3 * ACCURACY * stages.played_range), make_generator(0)
    with torch.inference_mode(False), torch.no_grad():
        value = pair_value(stages.as_written(), *pair)
        lower, upper = (
            Responder(stages, seat, pair, REACH, generator).best(value, effort)[1]
            for seat in (0, 1)
        )
    return np.where(np.isinf(value), -np.inf, lower), np.where(np.isinf(value), np.inf, upper)


def exploitability(stages: StageGames, pair: Policies) -> Array:
    """Both seats' gains ``[states]`` in the plain game; infinite if one can gain for ever."""
    lower, upper = responses(stages, pair, THOROUGH if stages.live.sum() <= _MANY else QUICK)
    return np.maximum(upper - lower, 0)
