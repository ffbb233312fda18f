"""``evaluate``, ``exploit`` and ``cross_play``."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from mfl_games._clock import deadline_in
from mfl_games._envs.simulators.simulator import Simulator
from mfl_games._errors import check_count, check_positive
from mfl_games._games.continuous_game import ContinuousGame
from mfl_games._games.game import Game, seat_index
from mfl_games._games.priors import REACH, Prior, warn_of_unused_reach
from mfl_games._global_state import global_generators
from mfl_games._judging import in_continuous_game, in_game, in_simulator
from mfl_games._judging.report import CrossPlay, Exploit, Report
from mfl_games._judging.trials import Trials

Callback = Callable[[float], Any] | None

_ALGORITHMS = ("counting", "ppo", "sac")


def evaluate(
    game: Game | ContinuousGame | Simulator,
    minimizer: Any,
    maximizer: Any,
    seed: int = 0,
    *,
    reach: float = REACH,
    n_jobs: int = 1,
    max_seconds: float | None = None,
    callback: Callback = None,
) -> Report:
    """Measure how exploitable a pair of policies is, over the whole game.

    In a ``Game`` the best responses are searched for. In a ``Simulator`` an attacker is trained
    in each seat and scored on fresh episodes, which gives a lower bound; Ctrl-C ends the training
    and scores what was found.

    A policy is None (the prior, or uniform among the legal moves), a ``Solution`` or its file,
    a ``ParticlePolicy``, a prior, an array of a finite game's probabilities, anything with
    Stable-Baselines3's ``predict``, a ``Trained``, or a function.

    In a ``Game`` a function is ``f(state) -> action``, or far quicker, ``f(state, n) -> [n, d]``.
    Elsewhere it is ``f(observation) -> action``, and a team may have a dict of policies by name.
    With a parameter ``rng`` it gets a seeded NumPy generator; with ``action_mask``, legal moves.

    Args:
        game: A ``Game``, a ``Simulator``, or a ``ContinuousGame``, which is attacked in batches.
        minimizer: The policy of ``x``.
        maximizer: The policy of ``y``.
        seed: Of all randomness.
        reach: Outside a ``Simulator``: how far deviations go on an unbounded prior, in standard
            deviations.
        n_jobs: In a ``Simulator``: 2 trains the two attackers side by side, through joblib.
        max_seconds: In a ``Simulator`` or ``ContinuousGame``: for training and scoring together.
        callback: In a ``Simulator``: gets the share of the work that is done; returns True to
            end the training.
    """
    seed, reach = check_count("seed", seed, least=0), check_positive("reach", reach)
    warn_of_unused_reach(_priors(game), reach)
    if isinstance(game, Simulator):
        trials = Trials(game, seed, n_jobs, max_seconds, callback)
        return in_simulator.evaluate(trials, (minimizer, maximizer))
    _refuse_for_a_game(callback=callback)
    if n_jobs != 1:
        warnings.warn("n_jobs has no effect: it is for the attackers of a Simulator.", stacklevel=2)
    with global_generators(seed):
        if isinstance(game, ContinuousGame):
            judging = in_continuous_game.Judging(game, seed, reach, deadline_in(max_seconds))
            return in_continuous_game.evaluate(judging, (minimizer, maximizer))
        _refuse_for_a_game(max_seconds=max_seconds)
        return in_game.evaluate(_check_game(game), (minimizer, maximizer), seed, reach)


def exploit(
    game: Game | ContinuousGame | Simulator,
    opponent: Any,
    seat: str = "maximizer",
    *,
    algorithm: str | None = None,
    steps: int | None = None,
    seed: int = 0,
    reach: float = REACH,
    max_seconds: float | None = None,
    callback: Callback = None,
) -> Exploit:
    """Train an agent in ``seat`` against ``opponent``, with the game's discount.

    What it gains is only a lower bound on exploitability. In a ``Game``, ``algorithm`` is
    ``"ppo"``, by default and for 200,000 steps, or ``"sac"``, for 30,000. In a ``Simulator`` it
    may also be ``"counting"``, is chosen to fit by default, and has the simulator's ``steps``.
    In a ``ContinuousGame``, ``steps`` scales the training, and 600,000 is its default. The other
    arguments are those of ``evaluate``.
    """
    index, seed = seat_index(seat), check_count("seed", seed, 0, 2**32 - 1)
    algorithm = None if algorithm is None else str(algorithm).lower()
    if algorithm is not None and algorithm not in _ALGORITHMS:
        raise ValueError(f"algorithm must be 'ppo', 'sac' or 'counting', got {algorithm!r}.")
    steps = None if steps is None else check_count("steps", steps)
    warn_of_unused_reach(_priors(game), reach)
    if isinstance(game, Simulator):
        simulator = game if steps is None else dataclasses.replace(game, steps=steps)
        trials = Trials(simulator, seed, 1, max_seconds, callback)
        return in_simulator.exploit(trials, opponent, index, algorithm)
    _refuse_for_a_game(callback=callback)
    reach = check_positive("reach", reach)
    if isinstance(game, ContinuousGame):
        if algorithm is not None:
            raise ValueError(
                "A ContinuousGame has its own attackers, so leave algorithm out. For another, use "
                "mg.Simulator(mg.parallel_env(game), game.discount)."
            )
        judging = in_continuous_game.Judging(game, seed, reach, deadline_in(max_seconds))
        with global_generators(seed):
            return in_continuous_game.exploit(judging, opponent, index, steps)
    _refuse_for_a_game(max_seconds=max_seconds)
    with global_generators(seed):
        return in_game.exploit(
            _check_game(game), opponent, index, algorithm or "ppo", steps, seed, reach
        )


def cross_play(
    game: Game | ContinuousGame | Simulator, entries: Mapping[str, Any], seed: int = 0
) -> CrossPlay:
    """Play named entries against each other; each is a ``Solution`` or a (minimizer, maximizer)."""
    if not isinstance(entries, Mapping) or not entries:
        raise TypeError("entries must be a dict from names to solutions or to pairs of policies.")
    seed = check_count("seed", seed, least=0)
    pairs = [
        entry if isinstance(entry, tuple | list) else (entry, entry) for entry in entries.values()
    ]
    if any(len(pair) != 2 for pair in pairs):
        raise ValueError("A pair of policies must be (minimizer, maximizer).")
    if isinstance(game, Simulator):
        return CrossPlay(tuple(entries), *in_simulator.cross_values(Trials(game, seed), pairs))
    with global_generators(seed):
        if isinstance(game, ContinuousGame):
            return CrossPlay(tuple(entries), *in_continuous_game.cross_values(game, pairs, seed))
        return CrossPlay(tuple(entries), in_game.cross_values(_check_game(game), pairs, seed))


def _priors(game: Any) -> tuple[Prior, ...]:
    """Those that ``reach`` applies to. A ``Simulator``'s actions keep to its spaces."""
    return game.priors if isinstance(game, Game | ContinuousGame) else ()


def _check_game(game: Any) -> Game:
    if not isinstance(game, Game):
        raise TypeError(
            f"Expected a game or an mg.Simulator, got {type(game).__name__}. Use "
            "mg.Simulator(env) for a PettingZoo environment, and mg.make_game(name) for a built-in "
            "game."
        )
    return game


def _refuse_for_a_game(**options: Any) -> None:
    for name, option in options.items():
        if option is not None:
            raise ValueError(f"{name} is for a Simulator, where attackers train. Leave it out.")
