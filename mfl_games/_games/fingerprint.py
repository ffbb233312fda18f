"""Tell one problem from another by its shape and by its outputs at fixed actions.

Outputs are kept as numbers, not hashed, so that another platform's rounding does not matter.
Saved files hold these numbers: the probes below must never change.
"""

import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfl_games._games.continuous_game import ContinuousGame
from mfl_games._games.discrete import Discrete
from mfl_games._games.functional import Functional
from mfl_games._games.game import SEATS, Game
from mfl_games._games.priors import Box, Gaussian, Prior, Simplex

_PROBES = 16  # joint actions at which a game is compared; saved files hold the results


def _probes(prior: Prior, seat: int) -> Tensor:
    ticks = np.arange(1, 1 + _PROBES * prior.freedom).reshape(_PROBES, -1)
    return prior.decode(torch.from_numpy(1.5 * np.sin(ticks**2 * (1.0 + seat / 3))))


def outline(states: int, discount: float, priors: tuple[Prior, Prior]) -> dict[str, Any]:
    spaces = {seat: prior.describe() for seat, prior in zip(SEATS, priors, strict=True)}
    return {"states": states, "discount": discount, **spaces}


def described_prior(described: dict[str, Any]) -> Prior:
    match described["kind"]:
        case "box":
            return Box(described["low"], described["high"])
        case "gaussian":
            return Gaussian(described["dim"], described["mean"], described["std"])
        case "simplex":
            return Simplex(described["dim"])
    return Discrete(described["n"])


def vector_outline(dim: int, discount: float, priors: tuple[Prior, Prior]) -> dict[str, Any]:
    return outline(0, discount, priors) | {"states": {"kind": "vector", "dim": dim}}


@torch.no_grad()
def continuous_fingerprint(game: ContinuousGame) -> dict[str, Any]:
    s, x, y = (_probes(prior, i) for i, prior in enumerate((game.states, *game.priors)))
    w = s[:, :0] if game.noise is None else _probes(game.noise, 3)
    live = ~game.is_over(s)
    marks = vector_outline(game.states.dim, game.discount, game.priors)
    if not live.any():
        return marks
    rewards, following, _ = game.step(s[live], x[live], y[live], w[live])
    return marks | {"rewards": rewards.tolist(), "transitions": following.flatten().tolist()}


def log_digest(columns: Iterable[np.ndarray]) -> dict[str, Any]:
    return {"log": zlib.crc32(b"".join(column.tobytes() for column in columns))}


@torch.no_grad()
def fingerprint(problem: Game | Functional | ContinuousGame) -> dict[str, Any]:
    if isinstance(problem, ContinuousGame):
        return continuous_fingerprint(problem)
    x, y = (_probes(prior, seat) for seat, prior in enumerate(problem.priors))
    if isinstance(problem, Functional):
        even = x.new_full((_PROBES,), 1 / _PROBES)
        outputs = torch.cat([part.reshape(-1) for part in problem.variations(x, even, y, even)])
        return {**outline(1, 0.0, problem.priors), "rewards": outputs.tolist()}
    live = torch.from_numpy(np.flatnonzero(problem.model.live))
    rewards, transitions = [], []
    for part in live.split(256):
        s, actions = part[:, None], (x.expand(len(part), -1, -1), y.expand(len(part), -1, -1))
        marks = problem.model.next_states(s).double().sin()
        rewards.append(problem.model.rewards(s, *actions))
        transitions.append((problem.model.probabilities(s, *actions) * marks).sum(-1))
    groups = min(32, len(live))

    def digest(parts: list[Tensor]) -> list[float]:
        return torch.cat(
            [group.mean(0) for group in torch.cat(parts).tensor_split(groups)]
        ).tolist()

    masks = [mask for mask in problem.model.legal if mask is not None and not mask.all()]
    return {
        **({"legal": log_digest(masks)["log"]} if masks else {}),
        **outline(problem.states, problem.discount, problem.priors),
        "terminal": np.flatnonzero(~problem.model.live).tolist(),
        "rewards": digest(rewards),
        "transitions": digest(transitions),
    }


def _alike(first: Any, second: Any) -> bool:
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(
            _alike(first[key], second[key]) for key in first
        )
    if isinstance(first, list) and isinstance(second, list) and len(first) == len(second) and first:
        slack = 1e-4 * np.ptp(first) + 2e-6 * np.abs(first).max()
        return bool(np.allclose(first, second, rtol=0, atol=slack))
    return bool(first == second)


def require_same(saved: Mapping[str, Any], current: Mapping[str, Any], name: str) -> None:
    """Compare what both fingerprints hold; one from data knows no rewards or transitions."""
    different = [key for key in current if key in saved and not _alike(saved[key], current[key])]
    if different:
        raise ValueError(
            f"{name} was solved for another game: they differ in {', '.join(different)}. Give "
            "the game and the parameters that it was solved with, or another file."
        )
