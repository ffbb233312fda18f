"""The kinds of problem that ``solve`` takes."""

from typing import Any

from mfl_games._control.data.data_sources import LogSource, SimulatorSource
from mfl_games._control.data.vector_states import has_vector_states
from mfl_games._control.model_source import FormulaSource
from mfl_games._envs.simulators.simulator import Simulator
from mfl_games._games.continuous_game import ContinuousGame
from mfl_games._games.functional import Functional
from mfl_games._games.game import Game
from mfl_games._learning.logs.dataset import Dataset
from mfl_games._solve.continuous_problem import ContinuousProblem
from mfl_games._solve.markov.with_model import FunctionalProblem, GameProblem
from mfl_games._solve.markov.without_model import LogProblem, SimulatorProblem
from mfl_games._solve.problem import Problem


def as_problem(given: Any) -> Problem:
    match given:
        case Problem():
            return given
        case Game():
            return GameProblem(given)
        case Functional():
            return FunctionalProblem(given)
        case ContinuousGame():
            return ContinuousProblem(FormulaSource(given))
        case Dataset():
            return LogProblem(given) if given.states else ContinuousProblem(LogSource(given))
        case Simulator() if has_vector_states(given):
            return ContinuousProblem(SimulatorSource(given))
        case Simulator():
            return SimulatorProblem(given)
    raise TypeError(
        f"solve takes a Game, ContinuousGame, Functional, Simulator or Dataset, got "
        f"{type(given).__name__}. For a built-in game use mg.make_game(name), and for an "
        "environment mg.Simulator(env, ...)."
    )
