"""Judge policies in a ``Game``: exact values, and best responses by search."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from mfl_games._arrays import Array, standard_error
from mfl_games._envs.batched_play import batch_means
from mfl_games._games.game import SEATS, Game
from mfl_games._games.markov_chain import endless_error
from mfl_games._global_state import keep_freed_memory
from mfl_games._judging.policy_iteration import (
    ACCURACY,
    Responder,
    cost_field,
    distance,
    pair_value,
)
from mfl_games._judging.policy_samples import as_particles, draws
from mfl_games._judging.report import Exploit, Report
from mfl_games._payoffs.best_response.search import GRID_DIM
from mfl_games._payoffs.known_stages import KnownStages
from mfl_games._payoffs.sparse_stages import known_stages
from mfl_games._policies.actor import Actor
from mfl_games._policies.particle_policy import ParticlePolicy
from mfl_games._randomness import make_generator

_STEPS = {"ppo": 200_000, "sac": 30_000}  # SAC's steps are far dearer
_EPISODES = 10_000  # that score a trained attacker
_EDGE = 0.999  # of the reach, from which a response lies on its edge


def _search_note(game: Game, seat: int, reach: float, response: ParticlePolicy) -> str:
    prior = game.priors[seat]
    if prior.finite:
        return f"The {SEATS[seat]}'s response is exact."
    how = "a refined grid" if prior.freedom <= GRID_DIM else "many-start annealed particles"
    note = f"The {SEATS[seat]}'s response was searched with {how}"
    if prior.bounded:
        return f"{note}."
    note += f", within {reach:.3g} standard deviations of its unbounded prior's mean."
    if distance(prior, response.actions[game.model.live]) >= _EDGE * reach:
        note += " It lies on the edge of that reach, so a larger reach= may gain more."
    return note


def _stages(game: Game) -> KnownStages:
    stages = known_stages(game)
    return stages.at_accuracy(3 * ACCURACY * stages.played_range)


def _finite(values: Array, who: str) -> Array:
    if np.isinf(values).any():
        raise endless_error(int(np.isinf(values).argmax()), True, who)
    return values


def _pair_value(game: Game, minimizer: ParticlePolicy, maximizer: ParticlePolicy) -> Array:
    values = pair_value(_stages(game).as_written(), minimizer, maximizer)
    return _finite(values, "these policies keep play")


def _noise(
    game: Game,
    policies: list[ParticlePolicy],
    sampled: list[bool],
    values: Array,
    replies: list[ParticlePolicy],
) -> Array:
    """The payoff's spread over a sampled policy, against the opponent and against its exploiter."""
    live, variance = np.flatnonzero(game.model.live), np.zeros(game.states)
    for seat in np.flatnonzero(sampled).tolist():
        actions, weights = policies[seat].actions[live], policies[seat].weights[live]
        variances = []
        for opponent in (policies[1 - seat], replies[1 - seat]):
            field = cost_field(_stages(game), seat, opponent, values, torch.from_numpy(live))
            costs = field(torch.from_numpy(actions)).numpy()
            variances.append(
                (weights * (costs - (weights * costs).sum(1, keepdims=True)) ** 2).sum(1)
            )
        # That of the worst state, since play from any other may lead there.
        variance[live] += np.max(variances) / draws(game, seat)
    return np.sqrt(variance) * game.scale / game.model.spread


def _mixes(game: Game, policy: ParticlePolicy) -> bool:
    return bool(((policy.weights[game.model.live] > 0).sum(1) > 1).any())


def evaluate(game: Game, pair: Sequence[Any], seed: int, reach: float) -> Report:
    actors = [Actor(policy, game, seat, reach) for seat, policy in enumerate(pair)]
    keep_freed_memory()
    generator, rng = make_generator(seed), np.random.default_rng(seed)
    policies = [as_particles(actor, game, rng) for actor in actors]
    sampled = [not isinstance(actor.own, ParticlePolicy) for actor in actors]
    notes = ["This is the plain game, in which a regularized solution can be exploited."]
    responses, bounds = [], []
    with torch.inference_mode(False), torch.no_grad():
        value = _pair_value(game, *policies)
        for seat in (0, 1):
            responder = Responder(_stages(game), seat, (policies[0], policies[1]), reach, generator)
            response, earned = responder.best(value)
            responses.append(response)
            bounds.append(_finite(earned, f"the {SEATS[seat]} can keep play"))
            notes.append(_search_note(game, seat, responder.far, response))
            if sampled[seat]:
                notes.append(f"Its policy was sampled {draws(game, seat):,} times in each state.")
        noise = _noise(game, policies, sampled, value, responses)
        if any(mixing := [s and _mixes(game, p) for s, p in zip(sampled, policies, strict=True)]):
            # A response that was chosen against these draws would profit from their luck.
            x, y = (
                as_particles(actors[i], game, rng) if mixing[i] else policies[i] for i in (0, 1)
            )
            value = _pair_value(game, x, y)
            bounds = [_pair_value(game, responses[0], y), _pair_value(game, x, responses[1])]
            notes.append("The responses were scored against new samples.")
    # Not deviating is an option too.
    lower, upper = np.minimum(bounds[0], value), np.maximum(bounds[1], value)
    if not all(prior.finite for prior in game.priors):
        notes.append("A search can only understate exploitability.")
    method = " ".join(notes)
    return Report(value, lower, upper, noise, responses[0], responses[1], method)


def cross_values(game: Game, pairs: Sequence[Sequence[Any]], seed: int) -> Array:
    rng = np.random.default_rng(seed)
    rows = [as_particles(Actor(pair[0], game, 0), game, rng) for pair in pairs]
    columns = [as_particles(Actor(pair[1], game, 1), game, rng) for pair in pairs]
    with torch.no_grad():
        return np.array([[_pair_value(game, x, y) for y in columns] for x in rows])


def exploit(
    game: Game, opponent: Any, seat: int, algorithm: str, steps: int | None, seed: int, reach: float
) -> Exploit:
    from mfl_games._judging.attackers.sb3_in_game import train

    if algorithm not in _STEPS:
        raise ValueError(f"algorithm must be 'ppo' or 'sac' for a Game, got {algorithm!r}.")
    if algorithm == "sac" and game.priors[seat].finite:
        raise ValueError("SAC needs continuous actions. Use PPO.")
    steps = steps or _STEPS[algorithm]
    policy = train(game, SEATS[seat], opponent, algorithm, steps, seed, reach)
    x, y = (opponent, policy) if seat else (policy, opponent)
    report = evaluate(game, (x, y), seed, reach)
    best = game.opening @ (report.upper if seat else report.lower)
    response = report.maximizer_response if seat else report.minimizer_response
    method = (
        f"{algorithm.upper()} trained for {steps:,} steps, and gives only a lower bound on "
        f"exploitability. {_search_note(game, seat, reach, response)}"
    )
    means = batch_means(game, [Actor(x, game, 0, reach), Actor(y, game, 1, reach)], _EPISODES, seed)
    return Exploit(float(means.mean()), standard_error(means), float(best), policy, method)
