"""What an attacker is, and how it gathers experience in its seat."""

import abc
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfl_games._clock import is_past
from mfl_games._envs.batched_play import horizon
from mfl_games._envs.simulators.episodes import Players, episode
from mfl_games._envs.simulators.players import Player, team_of
from mfl_games._envs.simulators.simulator import Simulator
from mfl_games._envs.simulators.turns import Turns, turns_of
from mfl_games._errors import warn_if_deterministic
from mfl_games._policies.legal_moves import MoveMask, Moves

_WORTH_TRAINING = 0.01  # the least weight in the return of a step that is still played in training


@dataclass(slots=True)
class Decision:
    """One decision, and what came of it up to the same agent's next."""

    agent: Any
    view: Any  # the attacker's own form of what it saw
    choice: Any
    cycle: int
    reward: float = 0.0  # the side's own, discounted to this decision
    carry: float = 0.0  # the discount up to the next decision; 0 if there is none
    next_view: Any = None


class Response(abc.ABC):
    """One agent's trained attacker, ready to play."""

    noisy = False  # it draws its actions

    def __init__(self, moves: Moves, masked: bool) -> None:
        self.moves, self.masked = moves, masked

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Any = None,
        rng: np.random.Generator | None = None,
    ) -> tuple[Any, Any]:
        """A legal action for one observation, and the ``state`` to pass back within an episode.

        ``action_masks`` is needed where the environment puts the mask in the info.
        """
        warn_if_deterministic(deterministic and self.noisy)
        if action_masks is None and isinstance(observation, dict):
            action_masks = observation.get("action_mask")
        if action_masks is None and self.masked and rng is None:
            raise ValueError("Some moves are illegal here. Pass action_masks=info['action_mask'].")
        previous = None if episode_start is not None and np.any(episode_start) else state
        mask = self.moves.mask(action_masks)
        choice, state = self.respond(observation, mask, previous, rng or np.random.default_rng())
        return self.moves.action(choice), state

    @abc.abstractmethod
    def respond(
        self, observation: Any, mask: MoveMask, previous: Any, rng: np.random.Generator
    ) -> tuple[Any, Any]:
        """A choice, and what to remember."""


class Attacker(abc.ABC):
    """Learns for all agents of one side, each from its own observations."""

    name: str

    def __init__(self, simulator: Simulator, seat: int) -> None:
        self.moves = {agent: p.moves for agent, p in team_of(simulator, seat, None).items()}
        self.masked = False  # some move was illegal at some time

    def begin(self, rng: np.random.Generator) -> None:  # noqa: B027
        """An episode starts."""

    @abc.abstractmethod
    def see(self, agent: Any, observation: Any, mask: MoveMask, previous: Any) -> Any:
        """A view of the situation; ``previous`` is the agent's last choice in this episode."""

    @abc.abstractmethod
    def choose(self, agent: Any, view: Any, rng: np.random.Generator) -> Any:
        """A legal choice, which may explore."""

    @abc.abstractmethod
    def record(self, move: Decision, progress: float, rng: np.random.Generator) -> None:
        """Learn from a finished move, with ``progress`` of the budget spent."""

    def settled(self) -> bool:
        """Asked after each stage of training: more of it would add next to nothing."""
        return False

    def responses(self) -> list[dict[Any, Response]]:
        """Frozen ways to play what has been learned so far, the likeliest to be best first."""
        return []


class _LearningPlayer(Player):
    """Plays one agent for an attacker, and reports each move once its outcome is known."""

    def __init__(self, simulator: Simulator, agent: Any, training: "AttackerTraining") -> None:
        super().__init__(simulator, agent)
        self.training, self.discount = training, simulator.discount
        self.move: Decision | None = None

    def begin(self) -> None:
        self.move = None

    def act(self, turns: Turns, rng: np.random.Generator) -> Any:
        view = self.outcome(turns, rng)
        attacker = self.training.attacker
        self.move = Decision(self.agent, view, attacker.choose(self.agent, view, rng), turns.cycle)
        return self.moves.action(self.move.choice)

    def outcome(self, turns: Turns, rng: np.random.Generator) -> Any:
        """The attacker's view of what the agent is shown, to which its last move has led."""
        attacker, last = self.training.attacker, self.move
        observation, given = turns.shown[self.agent]
        mask = self.moves.mask(given)
        attacker.masked |= mask is not None
        view = attacker.see(self.agent, observation, mask, None if last is None else last.choice)
        if last is not None:
            last.carry, last.next_view = self.discount ** (turns.cycle - last.cycle), view
            attacker.record(last, self.training.progress, rng)
        return view


@dataclass
class AttackerTraining:
    """An attacker's training, which can go on in any process."""

    attacker: Attacker
    seat: int
    budget: int
    steps: int = 0
    paid: bool = False  # some reward was not 0

    @property
    def progress(self) -> float:
        return self.steps / self.budget

    def go_on(
        self,
        simulator: Simulator,
        opponents: Players,
        until: int,
        deadline: float,
        rng: np.random.Generator,
    ) -> None:
        """Play whole episodes until so many steps are spent; the budget and the clock cut one."""
        turns, sign, discount = turns_of(simulator), 2 * self.seat - 1, simulator.discount
        team = {
            agent: _LearningPlayer(simulator, agent, self) for agent in simulator.teams[self.seat]
        }
        # One cycle more than is worth training on, since a move is complete only at the next.
        cycles = horizon(discount, _WORTH_TRAINING) + 1
        while self.steps < until and not is_past(deadline):
            before = self.steps
            self.attacker.begin(rng)
            for cycle, reward in episode(turns, {**opponents, **team}, rng, cycles):
                # A member that has left the game still shares in its team's rewards.
                for move in (player.move for player in team.values() if reward and player.move):
                    move.reward += sign * reward * discount ** (cycle - move.cycle)
                self.steps, self.paid = before + cycle + 1, self.paid or reward != 0
                if turns.acting and (before + turns.cycle >= self.budget or is_past(deadline)):
                    return
            goes_on = simulator.outlasts_time_limits and turns.timed_out
            for agent, player in team.items():
                if player.move is not None and goes_on and agent in turns.shown:
                    player.outcome(turns, rng)
                elif player.move is not None and not turns.acting:
                    self.attacker.record(player.move, self.progress, rng)
