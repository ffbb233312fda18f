"""A policy of format 2 solves its state's game in the saved Q."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from mfl_games._arrays import Array
from mfl_games._control.format_2.q_networks import QNetworks
from mfl_games._control.format_2.refined_grid import RefinedGrid
from mfl_games._control.state_policy import StateFormat, StatePolicy
from mfl_games._errors import check_count, check_positive
from mfl_games._games.fingerprint import described_prior
from mfl_games._solvers.stage_solver import Goal, Iterate

_BATCH = 512  # states that are solved together
_MOST_REFINEMENTS = 8  # no release wrote more than 3


@dataclass
class SavedQ:
    """What both policies share. To a solution it offers the same as ``Equilibria``."""

    critic: QNetworks
    direct: RefinedGrid
    states: StateFormat
    as_read: tuple[dict[str, Array], dict[str, Any]]
    version, proposers, stage = 2, (None, None), None

    def value(self, states: Tensor) -> Tensor:
        return self.critic.value(states)

    def policy(self, seat: int) -> StatePolicy:
        return _SavedPolicy(
            _SavedStrategy(self, seat), seat, self.states, self.critic.priors[seat].finite
        )

    @torch.inference_mode(False)
    @torch.no_grad()
    def at(self, states: Tensor) -> list[Iterate]:
        return [self.direct(self.critic.payoff(part), len(part)) for part in states.split(_BATCH)]

    def contents(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """Arrays and plain data for a file."""
        return self.as_read

    @classmethod
    def restored(
        cls, arrays: dict[str, Array], record: dict[str, Any], marks: dict[str, Any]
    ) -> Self:
        network = {name: array for name, array in arrays.items() if name.startswith("network.")}
        own = {name.removeprefix("network."): array for name, array in network.items()}
        critic = QNetworks.restored(
            (described_prior(marks["minimizer"]), described_prior(marks["maximizer"])), own
        )
        (first, second), tol, spread = record["goal"]
        refinements = check_count("refinements", record["refinements"], 0, _MOST_REFINEMENTS)
        for level in (first, second) if first or second else ():
            check_positive("temperature", level)
        tol, spread = check_positive("tol", tol), check_positive("spread", spread)
        direct = RefinedGrid(Goal((first, second), tol, spread), refinements)
        states = StateFormat(len(critic.middle), bool(record["reads_state"]))
        return cls(critic, direct, states, (network, record))


@dataclass(frozen=True)
class _SavedStrategy:
    saved: SavedQ
    seat: int

    def atoms(self, states: Tensor) -> tuple[Tensor, Tensor]:
        solved = self.saved.at(states)
        actions = torch.cat([iterate.actions[self.seat] for iterate in solved])
        return actions, torch.cat([iterate.weights[:, self.seat] for iterate in solved])


class _SavedPolicy(StatePolicy):
    def to_torch(self) -> torch.nn.Module:
        raise ValueError(
            "This policy is from a file of format 2, and solves a game whenever it acts, which no "
            "module can. mg.solve(game, start=solution) gives one that can be exported."
        )
