"""The policies and the value that a solution holds, and a file of format 3."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from mfl_games._arrays import Array
from mfl_games._control.data.learned_model import LearnedModel
from mfl_games._control.packing import pack, unpack
from mfl_games._control.q_function import QFunction
from mfl_games._control.stage_game import Resolved, StageGame
from mfl_games._control.state_policy import StateFormat, StatePolicy
from mfl_games._control.vector_model import VectorModel
from mfl_games._games.fingerprint import described_prior
from mfl_games._games.game import SEATS
from mfl_games._solvers.averaging import AveragingRule


@dataclass(frozen=True)
class Equilibria:
    proposers: tuple[Any, Any]  # networks, or policies on a grid
    value: Any  # a function of states
    states: StateFormat
    finite: tuple[bool, bool]
    stage: StageGame | None = None  # which they solve again when they act
    version = 3

    def policy(self, seat: int) -> StatePolicy:
        own = self.proposers[seat] if self.stage is None else Resolved(self.stage, seat)
        return StatePolicy(own, seat, self.states, self.finite[seat])

    def solving_again(
        self, model: VectorModel, temperature: tuple[float, float], anchored: bool
    ) -> Self:
        proposers, rule = dict(enumerate(self.proposers)), AveragingRule(anchored)
        return replace(
            self, stage=StageGame(QFunction(model, self.value), temperature, proposers, rule)
        )

    def contents(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """Arrays and plain data for a file."""
        tensors: dict[str, Tensor] = {}
        parts = zip((*SEATS, "value"), (*self.proposers, self.value), strict=True)
        record = {name: pack(part, name, tensors) for name, part in parts}
        if self.stage is not None and isinstance(model := self.stage.q.model, LearnedModel):
            record["model"] = pack(model.transitions, "model", tensors)
        arrays = {name: tensor.numpy() for name, tensor in tensors.items()}
        return arrays, record | {"reads_state": self.states.reads_state}

    @classmethod
    def restored(
        cls, arrays: dict[str, Array], record: dict[str, Any], marks: dict[str, Any]
    ) -> Self:
        tensors = _tensors(arrays)
        x, y, value = (unpack(record[name], tensors) for name in (*SEATS, "value"))
        first, second = (marks[seat]["kind"] == "discrete" for seat in SEATS)
        states = StateFormat(marks["states"]["dim"], bool(record["reads_state"]))
        return cls((x, y), value, states, (first, second))


def saved_model(
    arrays: dict[str, Array], record: dict[str, Any], marks: dict[str, Any]
) -> LearnedModel | None:
    if "model" not in record:
        return None
    x, y = (described_prior(marks[seat]) for seat in SEATS)
    return LearnedModel((x, y), marks["discount"], unpack(record["model"], _tensors(arrays)))


@torch.inference_mode(False)
def _tensors(arrays: dict[str, Array]) -> dict[str, Tensor]:
    return {name: torch.tensor(array, device="cpu") for name, array in arrays.items()}
