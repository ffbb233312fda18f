"""What a solve asks of a problem with continuous states, and the answers of a known game."""

import abc
import math
from collections.abc import Iterator
from typing import Any

from torch import Generator, Tensor

from mfl_games._control.candidate import Candidate
from mfl_games._control.play import Episodes, ModelEpisodes, Pairing
from mfl_games._control.vector_model import KnownModel, VectorModel
from mfl_games._games.continuous_game import ContinuousGame
from mfl_games._games.fingerprint import continuous_fingerprint
from mfl_games._games.priors import Prior

HELD_STATES = 256  # at which a solution shows its value


class Source(abc.ABC):
    priors: tuple[Prior, Prior]
    fingerprint: dict[str, Any]
    model: VectorModel  # from ``prepare`` on
    evidence: str  # what a measurement is, for a solution's remarks
    reads_state = False  # the policies are given ``env.state()``
    playable = True
    rows = 0  # that were logged, if there is no model
    returns_seen = math.inf  # the range of the returns in those

    def prepare(self, generator: Generator) -> Iterator[None]:
        """Make a first model, which exists from the first pause on."""
        yield

    def gather(self, pair: Pairing, progress: float, generator: Generator) -> None:  # noqa: B027
        """Spend the steps that are due by this share of the training, and fit the model on."""

    def gather_before_round(self, pair: Pairing, share: float, generator: Generator) -> None:  # noqa: B027
        """The same under a brief attack, before a round that is this share of the training."""

    def gather_for_attack(self, pair: Pairing, generator: Generator) -> None:  # noqa: B027
        """The same after a round of an attacker's training."""

    def uncertainty(
        self, candidate: Candidate, visited: Tensor, generator: Generator
    ) -> dict[str, float]:
        """What errors of the model that no episode can show may add to the gap."""
        return {}

    def held_out(self, generator: Generator, count: int) -> Tensor:
        return self.model.starts(generator, count)

    def episodes(self, share: float, generator: Generator) -> tuple[Tensor, Episodes, Episodes]:
        """A solution's states, and the episodes of each attack and of the pair.

        In a model they begin at those states, and the pair plays each twice. In a simulator
        each pairing gets this ``share`` of the steps that are left.
        """
        starts = self.held_out(generator, HELD_STATES)
        once, twice = (ModelEpisodes(self.model, starts.repeat(n, 1)) for n in (1, 2))
        return starts, once, twice


class FormulaSource(Source):
    evidence = (
        "gap and exploitability are means over the starts, found by attack and scored by play."
    )

    def __init__(self, game: ContinuousGame) -> None:
        self.priors, self.model = game.priors, KnownModel(game)
        self.fingerprint = continuous_fingerprint(game)
