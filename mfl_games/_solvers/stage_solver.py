"""What value iteration asks of a stage solver, and the values that pass between them."""

import abc
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self, cast

import torch
from torch import Generator, Tensor

from mfl_games._games.priors import Prior
from mfl_games._payoffs.payoff import Pair, Payoff
from mfl_games._randomness import make_generator, pick, resample, sobol, take

DEFAULT_SHARE = 0.02  # of the reward's range: a temperature at which particles settle quickly
SEAT_SHARE = 0.35  # of a stage's tol for each seat's regret; the Bellman residual has the rest
_COMPRESSION_SHARE = 1 / 6  # of the tol or the temperature: too little to show in either
_PLACEHOLDERS = 256  # draws from a prior: enough to fit a first Q on, and to go on from


@dataclass(frozen=True)
class Shape:
    """What is known of the stage games before any payoff is."""

    priors: tuple[Prior, Prior]
    states: int = 1
    bilinear: bool = True

    @property
    def finite(self) -> bool:
        return all(prior.finite for prior in self.priors)

    @property
    def freedom(self) -> int:
        return max(prior.freedom for prior in self.priors)


@dataclass(frozen=True)
class Goal:
    temperature: tuple[float, float]  # lambda, for each seat
    tol: float  # on the NI error of one stage game
    spread: float  # the reward's range; in a plain game, over the actions that might be played
    schedule: Callable[[int], tuple[float, float]] | None = None  # it ends at the temperature

    def at_step(self, k: int) -> tuple[float, float]:
        return self.temperature if self.schedule is None else self.schedule(k)

    @property
    def plain(self) -> bool:
        return not any(self.temperature)

    @property
    def accuracy(self) -> float:
        """What compressing the payoff may cost."""
        return _COMPRESSION_SHARE * (self.tol if self.plain else min(self.tol, *self.temperature))

    def temperatures(self, states: Tensor) -> Tensor:
        """``[states, 2]``."""
        pair = torch.tensor(self.temperature, dtype=torch.float64, device=states.device)
        return pair.expand(len(states), 2)


def _select(value: Any, index: Tensor) -> Any:
    if isinstance(value, Tensor):
        return value[index]
    if isinstance(value, tuple):
        return tuple(_select(entry, index) for entry in value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = [entry.name for entry in dataclasses.fields(value)]
        return type(value)(**{name: _select(getattr(value, name), index) for name in names})
    return value


@dataclass(frozen=True)
class Iterate:
    """The paper's pair (mu_k, nu_k), as weighted particles, in a batch of states."""

    states: Tensor  # [states]
    actions: Pair  # each [states, n, d]
    weights: Tensor  # [states, 2, n]
    log_mass: Tensor  # [states, 2, n], the prior mass that each particle stands for
    value: Tensor  # [states], KL terms included
    gap: Tensor  # [states], the NI error against deviations to the particles at hand only
    settled: Tensor  # [states]; more sweeps on the same payoff would change nothing
    memory: Any = None  # the solver's own tensors, states first
    temperature: float = 0.0  # of particles that are cooled towards the plain game

    @property
    def size(self) -> int:
        return self.weights.shape[-1]

    def select(self, index: Tensor) -> Self:
        return cast(Self, _select(self, index))

    def heaviest(self, count: int) -> Self:
        """At most ``count`` particles a side, without the memory. A tie keeps the later one."""
        order = self.weights.argsort(dim=-1, stable=True)[..., -count:].sort().values
        x, y = (take(self.actions[seat], order[:, seat]) for seat in (0, 1))
        weights, log_mass = self.weights.gather(2, order), self.log_mass.gather(2, order)
        return dataclasses.replace(
            self, actions=(x, y), weights=weights, log_mass=log_mass, memory=None
        )

    def thinned(self, count: int, generator: Generator) -> Self:
        """``count`` equally weighted draws from each policy, without the memory."""
        x, y = (
            take(self.actions[i], resample(self.weights[:, i], count, generator)) for i in (0, 1)
        )
        weights = self.weights.new_full((len(x), 2, count), 1 / count)
        return dataclasses.replace(
            self, actions=(x, y), weights=weights, log_mass=0 * weights, memory=None
        )

    def draw_pairs(self, count: int, generator: Generator) -> Pair:
        """Evenly spread joint actions of the two independent policies, ``[states, count, d]``."""
        levels = sobol(generator, len(self.states), count, 2)
        x, y = (
            take(self.actions[seat], pick(self.weights[:, seat], levels[..., seat].contiguous()))
            for seat in (0, 1)
        )
        return x, y

    def bare(self) -> Self:
        return dataclasses.replace(self, memory=None)

    @property
    def support(self) -> int:
        """The most particles with weight that any seat has in any state."""
        return int((self.weights > 0).sum(-1).max())

    @classmethod
    def from_priors(cls, priors: tuple[Prior, Prior], states: Tensor) -> Self:
        """What stands for the policies of states that no solver has begun."""
        generator = make_generator(0, device=states.device)
        x, y = (prior.draw(generator, len(states), _PLACEHOLDERS) for prior in priors)
        weights = x.new_full((len(states), 2, _PLACEHOLDERS), 1 / _PLACEHOLDERS)
        return cls.unsolved(states, (x, y), weights, weights.log())

    @classmethod
    def unsolved(
        cls, states: Tensor, actions: Pair, weights: Tensor, log_mass: Tensor, memory: Any = None
    ) -> Self:
        value, settled = weights.new_zeros(len(states)), torch.zeros_like(states, dtype=torch.bool)
        return cls(states, actions, weights, log_mass, value, value + torch.inf, settled, memory)


@dataclass(frozen=True)
class StageBounds:
    """An iterate as judged by deviations that had no part in finding it."""

    value: Tensor  # [states], the best estimate of the stage game's value
    regret: Tensor  # [states, 2], how far each seat's guarantee falls short of that value
    noise: Tensor  # [states], the sampling error of the value, at three standard errors
    successor: Iterate | None  # where to go on from, if going on can help
    responses: Pair | None = None  # at temperature 0, the best ones first


class StageSolver(abc.ABC):
    """Solves the one-shot games of a batch of states. It sees nothing of a game but ``payoff``."""

    attempts: ClassVar[int] = 2  # measurements without progress after which to give up
    exact: ClassVar[bool] = False  # it wants the payoff in double precision
    remedy: ClassVar[str | None] = None  # for a missed tolerance, if not the usual ones
    sweeps: ClassVar[int | None] = None  # its budget, if one sweep takes all of ``Solver.steps``

    @property
    def batch(self) -> int:
        """The states in one tensor operation; more would leave the cache."""
        return 32

    @property
    def parts(self) -> int:
        """The calls of ``improve`` that make one sweep."""
        return 1

    @property
    def has_interim(self) -> bool:
        """``measure`` can take long, and ``interim`` does not."""
        return False

    @abc.abstractmethod
    def start(self, payoff: Payoff, states: Tensor, goal: Goal, generator: Generator) -> Iterate:
        """Particles that know nothing yet."""

    @abc.abstractmethod
    def improve(self, payoff: Payoff, last: Iterate, goal: Goal, generator: Generator) -> Iterate:
        """The work of one sweep. The payoff may have changed since the one before."""

    @abc.abstractmethod
    def measure(
        self, payoff: Payoff, last: Iterate, goal: Goal, generator: Generator
    ) -> StageBounds:
        """Measure ``last``, exactly as it stands, in ``payoff``."""

    def interim(
        self, payoff: Payoff, last: Iterate, goal: Goal, generator: Generator
    ) -> StageBounds:
        """With ``has_interim``: a quicker, looser bound, which stands if ``measure`` is cut off."""
        return self.measure(payoff, last, goal, generator)

    def cooling(self, last: Iterate, latest: Iterate) -> bool:
        """Whether that sweep lowered a temperature, which is progress that no gap shows yet."""
        return False

    def resumes(self, saved: Iterate) -> bool:
        """Whether ``resume`` makes use of these particles."""
        return False

    def resume(self, payoff: Payoff, last: Iterate, goal: Goal, generator: Generator) -> Iterate:
        """Take over the particles of a saved solution; by default only its values are used."""
        return self.start(payoff, last.states, goal, generator)

    def method(self, iterate: Iterate, goal: Goal) -> str:
        """The usual name of what produced ``iterate``."""
        return type(self).__name__

    def ineffective(self) -> list[str]:
        """After the work, a warning for each setting that turned out to change nothing."""
        return []


class Solver(abc.ABC):
    """Immutable settings, which ``solve`` takes as ``solver=``."""

    steps: int
    needs_temperature: ClassVar[bool] = False  # it cannot reach the plain game

    @abc.abstractmethod
    def stage_solver(self, shape: Shape, goal: Goal) -> StageSolver:
        """What solves such stage games with these settings. It refuses those that it cannot."""

    def unheeded(self, shape: Shape, goal: Goal) -> list[str]:
        """A warning for each of these settings that cannot apply to such stage games."""
        return []
