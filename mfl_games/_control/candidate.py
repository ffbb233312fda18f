"""Two policies and a value, which further training leaves as they are."""

from dataclasses import dataclass, replace
from typing import Any, Self

from mfl_games._control.packing import snapshot
from mfl_games._control.play import Pairing, pairing
from mfl_games._control.q_function import QFunction
from mfl_games._control.stage_game import Resolved, StageGame


@dataclass(frozen=True)
class Candidate:
    proposers: tuple[Any, Any]  # networks, or policies on a grid
    q: QFunction
    method: str
    stage: StageGame | None = None  # which they solve again when they act
    steps: int = 0  # that the networks were trained for

    @property
    def players(self) -> tuple[Any, Any]:
        if self.stage is None:
            return self.proposers
        return Resolved(self.stage, 0), Resolved(self.stage, 1)

    @property
    def pair(self) -> Pairing:
        return pairing(*self.proposers) if self.stage is None else self.stage.played

    def on_cpu(self) -> Self:
        x, y = (snapshot(own, "cpu") for own in self.proposers)
        q = QFunction(self.q.model.kept("cpu"), snapshot(self.q.value, "cpu"))
        stage = self.stage and replace(self.stage, q=q, proposers={0: x, 1: y})
        return replace(self, proposers=(x, y), q=q, stage=stage)
