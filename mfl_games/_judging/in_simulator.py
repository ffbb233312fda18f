"""Judge policies in a ``Simulator``: train attackers, choose among them, and score them afresh.

No episode serves two of those purposes, and the number of scoring episodes is fixed beforehand.
So the figure is an unbiased estimate of what the chosen attackers gain.
"""

import functools
import itertools
import math
import time
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfl_games._arrays import Array
from mfl_games._envs.simulators.episodes import Players
from mfl_games._envs.simulators.players import team_of
from mfl_games._envs.simulators.simulator import Simulator
from mfl_games._errors import CoverageWarning
from mfl_games._games.game import SEATS
from mfl_games._judging.report import (
    NO_BETTER_THAN_UNIFORM,
    SHOWN,
    SHOWS_NOTHING,
    Exploit,
    Report,
)
from mfl_games._judging.scores import FEWEST, Score, score
from mfl_games._judging.simulator_attack import STAGES, SimulatorAttack
from mfl_games._judging.trials import CHOOSING, SCORING, TRAINING, Trials

_PRECISION = 0.007  # the standard error to aim for, as a share of the figure
_EPISODES = 400  # of one pairing, however alike the earlier returns were: some events are rare
_SCORING_SHARE = 0.5  # of the simulator's steps: the cycles that are planned for one pairing
_LEAST_CYCLES = 2000  # of those, however small the budget
_OVERRUN = 5  # times those: the most, should episodes be longer than the earlier ones were
_AFTER_TRAINING = 16  # episodes: two for each seat's two candidates, and as many to score
_GRACE = 1.2  # seconds past max_seconds in which a pairing's first episodes may end
_CROSS_SHARE = 0.25  # of the simulator's steps, for one cell of a cross-play table
_CROSS_EPISODES = 10_000  # the most for a cell, which give it to 1% of the returns' spread
_LOWER_BOUND = "A trained attacker gives only a lower bound on exploitability."


def _first_episode(trials: Trials, teams: list[Players]) -> Score:
    """Under ``max_seconds``: it shows how much time the choosing and the scoring will need."""
    if trials.deadline == math.inf:
        return Score()
    began, players = time.time(), {**teams[0], **teams[1]}
    job = functools.partial(score, players, 1, math.inf, fewest=1, grace=_GRACE)
    played: Score = trials.run([job], SCORING, here=True)[0]
    trials.keep_back(_AFTER_TRAINING * (time.time() - began))
    return played


def _attack(
    trials: Trials, teams: list[Players], seats: Sequence[int], algorithm: str | None = None
) -> list[SimulatorAttack]:
    attacks = [SimulatorAttack.new(trials.simulator, seat, teams, algorithm) for seat in seats]
    trials.tell(0.0)
    for stage in range(1, STAGES + 1):
        if trials.may_train():
            attacks = trials.run([functools.partial(a.train, stage) for a in attacks], TRAINING)
            trials.tell(TRAINING * stage / STAGES)
    attacks = trials.run([attack.choose for attack in attacks], CHOOSING)
    trials.tell(CHOOSING)
    return attacks


def _scores(trials: Trials, pairings: list[tuple[Players, Score]], figure: float) -> list[Score]:
    """Each pairing comes with earlier episodes, which say how many more it needs and can afford."""
    cycles = max(_SCORING_SHARE * trials.simulator.steps, _LEAST_CYCLES)
    allowed = (_PRECISION * figure) ** 2 / 2  # two variances add up in the figure
    jobs = []
    for players, pilot in pairings:
        needed = pilot.variance / allowed if allowed > 0 else math.inf
        affordable = cycles * len(pilot.returns) / pilot.cycles if pilot.returns else math.inf
        episodes = min(max(needed, _EPISODES), affordable)
        jobs.append(functools.partial(score, players, episodes, _OVERRUN * cycles, grace=_GRACE))
    scores = trials.run(jobs, SCORING)
    trials.tell(SCORING)
    return scores


def _response(attack: SimulatorAttack, incumbent: Any) -> Any:
    if attack.chosen is None:
        return incumbent
    policies = attack.chosen.policy
    return policies if len(policies) > 1 else next(iter(policies.values()))


def _account(attack: SimulatorAttack, played: Score, trials: Trials, incumbent: str) -> str:
    training = attack.training
    name = training.attacker.name
    text = f"The {SEATS[attack.seat]}'s attacker ({name}) had {training.steps:,} steps"
    if training.steps < training.budget:
        cause = "it had settled" if attack.settled else trials.stopped or "max_seconds ran out"
        text += f" of {training.budget:,}, since {cause}"
    if attack.chosen is None:
        text += f", and did not beat {incumbent}."
    else:
        text += f", and was scored on {len(played.returns):,} fresh episodes."
    if attack.improving:
        text += " It was still improving at the end: give it more steps."
    return text


def _cautions(scores: list[Score], inconclusive: bool) -> list[str]:
    lines = [_LOWER_BOUND, "noise is its standard error."]
    if not (fewest := min(len(played.returns) for played in scores)):
        lines.append("No episode ended in time, so a figure is unknown: raise max_seconds.")
    elif fewest < FEWEST:
        lines.append(f"Only {fewest} episode(s) ended in time, so that is widened.")
    return lines + _past_time_limits(scores) + [SHOWS_NOTHING] * inconclusive


def _past_time_limits(scores: list[Score]) -> list[str]:
    left = max(played.left for played in scores)
    return [
        f"Up to {left:.0%} of the discounted weight lies past env's time limit, and is estimated "
        "from the same episodes. If the game ends there, give the Simulator horizon=."
    ] * (left > _PRECISION)


def _nothing_happened(
    simulator: Simulator, scores: list[Score], attacks: Sequence[SimulatorAttack] = ()
) -> list[str]:
    """Warns where the figures would be 0 whatever the policies do, and returns the same lines."""
    played, lines = sum(scores, Score()), []
    for seat, team in zip(SEATS, simulator.teams, strict=True):
        if played.returns and played.movers.isdisjoint(team):
            lines.append(f"The {seat}'s side, {list(team)}, never moved.")
    if attacks and played.returns and not (played.paid or any(a.training.paid for a in attacks)):
        lines.append("Every reward was 0.")
    if lines:
        lines.append("If env should have gone on, see whether it cuts its episodes off too early.")
        warnings.warn(" ".join(lines), CoverageWarning, stacklevel=4)
    return lines


def evaluate(trials: Trials, pair: Sequence[Any]) -> Report:
    simulator = trials.simulator
    teams: list[Players] = [team_of(simulator, seat, pair[seat]) for seat in (0, 1)]
    first = _first_episode(trials, teams)
    attacks = _attack(trials, teams, (0, 1))
    gaining = [attack for attack in attacks if attack.chosen is not None]
    both: Players = {**teams[0], **teams[1]}
    pairings = [(both, attacks[0].baseline + attacks[1].baseline)]
    pairings += [(attack.players(simulator, attack.chosen), attack.pilot) for attack in gaining]
    figure = sum(abs(attack.pilot.mean - attack.baseline.mean) for attack in gaining)
    together, *deviations = _scores(trials, pairings, figure)
    together += first
    bounds = [together, together]  # where the incumbent stays, so does its score
    for attack, played in zip(gaining, deviations, strict=True):
        bounds[attack.seat] = played
    noise = max(math.hypot(bounds[0].noise, bounds[1].noise), together.noise)
    inconclusive = not bounds[1].mean - bounds[0].mean > SHOWN * noise
    accounts = [_account(a, bounds[a.seat], trials, "the policy in that seat") for a in attacks]
    accounts += _nothing_happened(simulator, [together, *bounds], attacks)
    return Report(
        value=np.array([together.mean]),
        lower=np.array([bounds[0].mean]),
        upper=np.array([bounds[1].mean]),
        noise=np.array([noise]),
        minimizer_response=_response(attacks[0], pair[0]),
        maximizer_response=_response(attacks[1], pair[1]),
        method=" ".join([*accounts, *_cautions([together, *bounds], inconclusive)]),
        curves=tuple(attack.curve for attack in attacks),
        improving=tuple(attack.improving for attack in attacks),
        inconclusive=inconclusive,
    )


def exploit(trials: Trials, opponent: Any, seat: int, algorithm: str | None) -> Exploit:
    simulator = trials.simulator
    teams: list[Players] = [team_of(simulator, i, None if i == seat else opponent) for i in (0, 1)]
    first = _first_episode(trials, teams)
    (attack,) = _attack(trials, teams, (seat,), algorithm)
    gain = abs(attack.pilot.mean - attack.baseline.mean)
    inconclusive = attack.chosen is None
    if attack.chosen is None and attack.candidates:  # there is no incumbent to hand back
        attack.chosen = attack.candidates[-1]
    (played,) = _scores(trials, [(attack.players(simulator, attack.chosen), attack.pilot)], gain)
    if attack.chosen is None:
        played += first
    margin = (2 * seat - 1) * (played.mean - attack.baseline.mean)
    inconclusive |= not margin > SHOWN * math.hypot(played.noise, attack.baseline.noise)
    lines = [_account(attack, played, trials, "uniform play"), _LOWER_BOUND]
    lines += _past_time_limits([played])
    lines += _nothing_happened(simulator, [played], [attack])
    method = " ".join(lines + [NO_BETTER_THAN_UNIFORM] * inconclusive)
    figures = played.mean, played.noise, math.nan
    policy = _response(attack, None)
    return Exploit(*figures, policy, method, attack.curve, attack.improving, inconclusive)


def cross_values(trials: Trials, pairs: Sequence[Sequence[Any]]) -> tuple[Array, Array]:
    """The values ``[minimizers, maximizers, 1]`` and their standard errors."""
    simulator = trials.simulator
    rows, columns = ([team_of(simulator, seat, pair[seat]) for pair in pairs] for seat in (0, 1))
    cycles = max(_CROSS_SHARE * simulator.steps, _LEAST_CYCLES)
    jobs = [
        functools.partial(score, {**row, **column}, _CROSS_EPISODES, cycles)
        for row, column in itertools.product(rows, columns)
    ]
    scores, shape = trials.run(jobs, SCORING), (len(pairs), len(pairs), 1)
    _nothing_happened(simulator, scores)
    means, errors = [played.mean for played in scores], [played.noise for played in scores]
    return np.reshape(means, shape), np.reshape(errors, shape)
