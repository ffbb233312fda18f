"""Judge policies in a ``ContinuousGame``: train an attacker, and score it on fresh episodes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from mfl_games._arrays import Array, standard_error
from mfl_games._clock import check_time, finished_by, is_past, part_way, until
from mfl_games._control.attack import Attack, Exploiter
from mfl_games._control.mixed_actions import MixedActions, Strategy, seated
from mfl_games._control.play import ModelEpisodes, Pairing, pairing, play
from mfl_games._control.q_function import QFunction
from mfl_games._control.state_policy import StateFormat, StatePolicy
from mfl_games._control.vector_model import KnownModel
from mfl_games._envs.batched_play import batch_means
from mfl_games._games.continuous_game import ContinuousGame
from mfl_games._games.priors import REACH
from mfl_games._judging.report import NO_BETTER_THAN_UNIFORM, SHOWN, SHOWS_NOTHING, Exploit, Report
from mfl_games._policies.actor import Actor
from mfl_games._randomness import make_generator, uniform

_STEPS = 600_000  # calls of a policy that only samples, in an attacker's usual training
_DRAWS = 8  # of such a policy in a state
_CALL = 20  # entries of Q that one call is taken to cost
_CHUNK = 256  # states that it gets between two looks at the clock
_EPISODES = 512  # that score a pairing, with V as a control variate
_FEWEST = 16  # of those, which are played first, in case the time runs out
_PLAIN_EPISODES = 3000  # that score one without
_STARTS = 128  # for each episode, whose mean V stands in for that of the episode's own start
_TRAINING = 0.35  # of the time, for each attacker
_METHOD = (
    "The attacker learns its value on a grid or a network, and searches its whole action set in "
    "each state. It was scored on fresh episodes, which gives only a lower bound on exploitability."
)


class _Sampled:
    """A policy that shows no atoms. One that never draws two actions in a state is asked once."""

    def __init__(self, actor: Actor, states: Tensor, generator: Generator) -> None:
        self.actor, self.count = actor, 2
        first, second = self.mixture(states, generator).actions.unbind(1)
        self.count = 1 if torch.equal(first, second) else _DRAWS
        self.entries = _CALL * self.count

    def mixture(self, states: Tensor, generator: Generator) -> MixedActions:
        rng, parts = np.random.default_rng(int(2**52 * uniform(generator))), []
        for part in states.repeat_interleave(self.count, 0).split(_CHUNK):
            check_time()
            parts.append(states.new_tensor(self.actor(part.numpy(), rng)))
        actions = torch.cat(parts).unflatten(0, (len(states), self.count))
        even = torch.full_like(actions[..., 0], 1 / self.count)
        return MixedActions(actions, even, drawn=self.count > 1)


@dataclass(frozen=True)
class Judging:
    game: ContinuousGame
    seed: int
    reach: float
    deadline: float  # wall time

    def strategy(self, policy: Any, seat: int) -> Strategy:
        actor, generator = Actor(policy, self.game, seat, self.reach), make_generator(self.seed, 2)
        starts = self.game.first_states(generator, _CHUNK)
        own: Any = getattr(actor.own, "strategy", None)
        if hasattr(own, "mixture"):
            actor(starts[:_FEWEST].numpy(), np.random.default_rng(0))  # which checks its actions
            return own
        return _Sampled(actor, starts, generator)

    def attacker(self, seat: int, opponent: Strategy, effort: float, share: float) -> Exploiter:
        """The best one, or the latest when ``share`` of the time that is left is over."""
        generator, deadline = make_generator(self.seed, seat), part_way(self.deadline, share)
        attack = Attack(KnownModel(self.game), seat, opponent, (0, 0), generator)
        attack = replace(attack, reach=self.reach, effort=effort)
        steps, latest = attack.best(), attack.myopic()
        with until(deadline):
            try:
                while not is_past(deadline):
                    latest = next(steps) or latest
            except StopIteration as end:
                latest = end.value
        return latest

    def scores(self, pairings: Sequence[tuple[Pairing, QFunction]]) -> Array:
        """``[pairings, episodes]``, from the same starts. Their mean is unbiased."""
        model, generator, parts = (
            KnownModel(self.game),
            make_generator(self.seed, 3),
            list[Tensor](),
        )
        counts = [_EPISODES] if self.deadline == math.inf else [_FEWEST * 2**i for i in range(5)]
        for count in counts:
            episodes, deadline = ModelEpisodes(model, model.starts(generator, count)), self.deadline
            found = [
                finished_by(
                    play(episodes, q, pair, (0, 0), generator), deadline if parts else math.inf
                )
                for pair, q in pairings
            ]
            if not all(found):
                break
            others = model.starts(generator, count * _STARTS).view(count, _STARTS, -1)
            means = [q.value(others).mean(1) for _, q in pairings]
            parts.append(torch.stack([m + r.misses for m, r in zip(means, found, strict=True)]))
        return torch.cat(parts, 1).numpy()

    def policy(self, attacker: Exploiter, seat: int) -> StatePolicy:
        states, finite = StateFormat(self.game.states.dim), self.game.priors[seat].finite
        return StatePolicy(attacker.strategy, seat, states, finite)

    @property
    def method(self) -> str:
        return _METHOD + " max_seconds may have cut the training short." * (
            self.deadline < math.inf
        )


@torch.inference_mode(False)
@torch.no_grad()
def evaluate(judging: Judging, pair: Sequence[Any]) -> Report:
    players = [judging.strategy(policy, seat) for seat, policy in enumerate(pair)]
    x, y = (judging.attacker(s, players[1 - s], 1, _TRAINING / (1 - s * _TRAINING)) for s in (0, 1))
    between = QFunction(x.q.model, lambda s: (x.q.value(s) + y.q.value(s)) / 2)
    together, *bounds = judging.scores([(pairing(*players), between), (x.pair, x.q), (y.pair, y.q)])
    responses = [judging.policy(x, 0), judging.policy(y, 1)]
    for seat in (0, 1):
        if (2 * seat - 1) * (bounds[seat] - together).mean() <= 0:
            responses[seat], bounds[seat] = pair[seat], together
    gains, method = bounds[1] - bounds[0], judging.method
    if inconclusive := not gains.mean() > SHOWN * standard_error(gains):
        method += f" {SHOWS_NOTHING}"
    figures = [
        *(part.mean() for part in (together, *bounds)),
        *map(standard_error, (gains, together)),
    ]
    value, lower, upper, noise, value_noise = np.array(figures)[:, None]
    details = {"inconclusive": inconclusive, "value_noise": value_noise}
    return Report(value, lower, upper, noise, responses[0], responses[1], method, **details)


@torch.inference_mode(False)
@torch.no_grad()
def exploit(judging: Judging, opponent: Any, seat: int, steps: int | None) -> Exploit:
    other = judging.strategy(opponent, 1 - seat)
    attacker = judging.attacker(seat, other, (steps or _STEPS) / _STEPS, 2 * _TRAINING)
    idle = pairing(*seated(seat, judging.strategy(None, seat), other))
    scores, uniform_play = judging.scores([(attacker.pair, attacker.q), (idle, attacker.q)])
    gains, method = (2 * seat - 1) * (scores - uniform_play), judging.method
    if inconclusive := not gains.mean() > SHOWN * standard_error(gains):
        method += f" {NO_BETTER_THAN_UNIFORM}"
    figures = float(scores.mean()), standard_error(scores), math.nan
    return Exploit(*figures, judging.policy(attacker, seat), method, inconclusive=inconclusive)


def cross_values(
    game: ContinuousGame, pairs: Sequence[Sequence[Any]], seed: int
) -> tuple[Array, Array]:
    rows, columns = ([Actor(pair[seat], game, seat, REACH) for pair in pairs] for seat in (0, 1))
    scores = np.array(
        [[batch_means(game, [x, y], _PLAIN_EPISODES, seed) for y in columns] for x in rows]
    )
    return scores.mean(2)[..., None], np.apply_along_axis(standard_error, 2, scores)[..., None]
