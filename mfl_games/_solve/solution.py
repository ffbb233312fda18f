"""The result of a solve."""

import copy
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike

from mfl_games import _storage
from mfl_games._arrays import Array, frozen
from mfl_games._control.equilibria import Equilibria, saved_model
from mfl_games._control.format_2.saved_q import SavedQ
from mfl_games._control.vector_model import KnownModel, VectorModel
from mfl_games._errors import settle
from mfl_games._games.continuous_game import ContinuousGame
from mfl_games._games.fingerprint import fingerprint, require_same
from mfl_games._games.game import SEATS, check_game
from mfl_games._paths import Path
from mfl_games._policies.particle_policy import saved_policy
from mfl_games._solve.deferred import Deferred
from mfl_games._solve.progress import Progress
from mfl_games._solve.temperature import at

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VECTORS = ("value", "error", "gap")
_OPTIONAL = ("regression_error", "uncertainty")
MORE_ROWS = 3  # times as many again halve an error if it falls as their root: a rule of thumb
NETWORK_ALONE, SOLVED_AGAIN = "network alone", "solved again"  # settings with the figures of each
_SHOWN = 6  # values in a printed solution


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """Two policies, their value, and how far from equilibrium they are. Arrays are ``[states]``.

    Attributes:
        value: The maximizer's discounted return; above temperature 0, with the KL terms.
        error: How far ``value`` may be from the true one, sampling error included.
        gap: The Nikaido-Isoda error of the two policies, in the game at ``temperature``.
        minimizer: The policy of ``x``.
        maximizer: The policy of ``y``.
        tol: The gap that was asked for. Without a model the default includes the ``uncertainty``,
            but is at most a tenth of the range of the returns in the data.
        temperature: The minimizer's and the maximizer's; 0 for the plain game.
        history: A ``Progress`` for each sweep and each measurement.
        regression_error: With ``NeuralQ``, the held-out root-mean-square error of Q.
        estimated: There was no model, so ``error`` and ``gap`` are estimates from held-out data.
        unvisited: States that the data does not cover. Their value is NaN, their policy the prior.
        settings: The problem, solver, method, Q, seed and library versions, as plain data. For
            cooled particles, ``temperature`` is the last one that was used.
        uncertainty: Without a model, the part of ``gap`` that is due to the noise in the data.
        rows_to_halve: Three times the transitions: so many more halve it, as a rule of thumb.
    """

    value: Array
    error: Array
    gap: Array
    minimizer: Any  # a ParticlePolicy, or with continuous states a StatePolicy
    maximizer: Any
    tol: float
    temperature: tuple[float, float]
    history: tuple[Progress, ...]
    regression_error: Array | None
    estimated: bool
    unvisited: tuple[int, ...]
    settings: Mapping[str, Any]
    log_mass: Array = field(kw_only=True)  # [states, 2, n]; a warm start needs it
    fingerprint: Mapping[str, Any] = field(kw_only=True)
    deferred: Deferred = field(kw_only=True)
    uncertainty: Array | None = field(default=None, kw_only=True)
    rows_to_halve: int = field(default=0, kw_only=True)

    def __post_init__(self) -> None:
        for name in (*_VECTORS, *_OPTIONAL, "log_mass"):
            if getattr(self, name) is not None:
                settle(self, **{name: frozen(name, getattr(self, name))})
        for seat, start in zip(SEATS, self.fingerprint.get("action_starts", ()), strict=False):
            policy = copy.copy(getattr(self, seat))
            settle(policy, start=int(start))
            settle(self, **{seat: policy})

    @property
    def converged(self) -> bool:
        """``gap <= tol`` in every state."""
        return bool((self.gap <= self.tol).all())

    @property
    def method(self) -> str:
        """What ran, by its usual name; "unknown" in a file from a release that did not say."""
        return str(self.settings.get("method", "unknown"))

    @property
    def exploitability(self) -> Array:
        """Both players' gains from deviating in the *plain* game, as ``evaluate`` finds them.

        It is measured when it is first read; above 32 states by a lighter search. Without a model
        it is that of the learned game. It is NaN in a file or a copy that was made before that.
        """
        figures = self.deferred.get()
        return np.where(np.isnan(self.value), np.nan, figures) if self.unvisited else figures

    def unmeasured(self) -> Self:
        """A copy that starts no search: its exploitability is what is known by now, or NaN."""
        return replace(self, deferred=Deferred(len(self.value), self.deferred.figures))

    def remarks(self) -> list[str]:
        """What the figures alone would hide, a line for each."""
        lines = []
        if any(self.temperature):
            lines.append(f"value and gap are those of the regularized game{at(self.temperature)}.")
        if self.uncertainty is not None:
            lines.append(
                f"Without a model, error and gap are estimates. The data's uncertainty is "
                f"{self.uncertainty.max():.2g} of the gap. As a rule of thumb it falls as "
                f"the root of the rows, so that {self.rows_to_halve:,} more rows would halve it."
            )
        return lines

    def __repr__(self) -> str:
        shown = [f"{value:.6g}" for value in self.value[:_SHOWN]]
        worst = np.fmax.reduce(self.unmeasured().exploitability)
        parts = [
            f"value=[{', '.join(shown if len(self.value) <= _SHOWN else [*shown, '...'])}]"
            + at(self.temperature),
            f"error={self.error.max():.2g}, gap={self.gap.max():.2g}, tol={self.tol:.2g}",
            f"exploitability={'not measured' if np.isnan(worst) else format(worst, '.2g')}",
            f"converged={self.converged}, method={self.method!r}",
        ]
        if self.estimated:
            parts.append("estimated=True")
        return f"Solution({', '.join(parts)})"

    def __str__(self) -> str:
        return "\n".join([repr(self), *self.remarks()])

    def plot(self, path: Path | None = None, *, states: list[int] | None = None) -> "Figure":
        """Draw the policies, the values and the gap over time; save to ``path`` if given."""
        from mfl_games._solve.plots.finite_states import plot

        return plot(self, path, states)

    def save(self, path: Path) -> None:
        """Write one safetensors file. An existing one is replaced only once this one is whole."""
        (tensors, record, version), shown = self._contents(), self._shown_in_a_file()
        tensors |= {name: getattr(shown, name) for name in _VECTORS}
        tensors["exploitability"] = shown.unmeasured().exploitability
        for name in _OPTIONAL:
            if getattr(self, name) is not None:
                tensors[name] = getattr(self, name)
        record |= {
            "tol": self.tol,
            "temperature": self.temperature,
            "history": [asdict(entry) for entry in self.history],
            "estimated": self.estimated,
            "unvisited": self.unvisited,
            "rows_to_halve": self.rows_to_halve,
            "settings": dict(shown.settings),
            "fingerprint": dict(self.fingerprint),
        }
        _storage.write(path, tensors, record, version)

    def _shown_in_a_file(self) -> "Solution":
        """The one whose figures a reader gets without the game."""
        return self

    def _contents(self) -> tuple[dict[str, Array], dict[str, Any], int]:
        """What a file holds of the policies, and the format that this needs."""
        tensors = {}
        for index, seat in enumerate(SEATS):
            policy = getattr(self, seat)
            tensors[f"{seat}.actions"], tensors[f"{seat}.weights"] = policy.actions, policy.weights
            tensors[f"{seat}.log_mass"] = self.log_mass[:, index]
        return tensors, {}, 1


@dataclass(frozen=True, eq=False, repr=False)
class ContinuousSolution(Solution):
    """Its arrays are at ``states [k, ds]``, which had no part in the training.

    ``gap`` and ``exploitability`` are means over the starts, so they are the same at each. The
    policies act at any state.
    """

    states: Array = field(kw_only=True)
    equilibria: Equilibria | SavedQ = field(kw_only=True)

    def value_at(self, states: ArrayLike) -> Array:
        """The values ``[n]`` of ``states [n, ds]`` that are not terminal."""
        with torch.no_grad():
            return self.equilibria.value(self.equilibria.states.checked(states)).numpy()

    @property
    def played(self) -> tuple[float, float]:
        """The pair's mean return from the starts, and its standard error. NaN if it is unknown."""
        mean, error = self.settings.get("played", (np.nan, np.nan))
        return float(mean), float(error)

    def acting_in(self, model: VectorModel | None) -> Self:
        """With a ``model`` it solves its stage games again, and without it is the network alone."""
        if not isinstance(self.equilibria, Equilibria) or NETWORK_ALONE not in self.settings:
            return self
        figures = dict(self.settings[NETWORK_ALONE if model is None else SOLVED_AGAIN])
        both, count = replace(self.equilibria, stage=None), len(self.states)
        if model is not None:
            both = both.solving_again(model, self.temperature, "MFL-ABR" in self.method)
        return replace(
            self,
            gap=np.full(count, figures.pop("gap")),
            deferred=Deferred(count, np.full(count, figures.pop("exploitability"))),
            settings={**self.settings, **figures},
            equilibria=both,
            minimizer=both.policy(0),
            maximizer=both.policy(1),
        )

    def _shown_in_a_file(self) -> Solution:
        return self.acting_in(None)

    def remarks(self) -> list[str]:
        where = f"value and error are estimates at {len(self.states)} held-out states"
        if "evidence" not in self.settings:
            return [f"{where}; evaluate measures the exploitability.", *super().remarks()]
        lines = [f"{where}. {self.settings['evidence']}", *super().remarks()]
        if self.equilibria.stage is not None:
            gap = self.settings[NETWORK_ALONE]["gap"]
            lines.append(f"The network alone, as to_torch() gives it, has a gap of {gap:.2g}.")
        elif SOLVED_AGAIN in self.settings:
            gap = self.settings[SOLVED_AGAIN]["gap"]
            lines.append(
                f"This is the network alone. With mg.load(path, game) the gap is {gap:.2g}."
            )
        return lines

    def plot(self, path: Path | None = None, *, states: list[int] | None = None) -> "Figure":
        """Draw the value and the policies over the one or two state axes that ``states`` lists."""
        from mfl_games._solve.plots.continuous_states import plot

        return plot(self, path, states)

    def _contents(self) -> tuple[dict[str, Array], dict[str, Any], int]:
        tensors, record = self.equilibria.contents()
        return tensors | {"states": self.states}, {"policies": record}, self.equilibria.version


def _policies(tensors: dict[str, Array], record: dict[str, Any]) -> dict[str, Any]:
    if "states" not in tensors:
        policies = {seat: saved_policy(tensors, record["fingerprint"], seat) for seat in SEATS}
        return policies | {"log_mass": np.stack([tensors[f"{s}.log_mass"] for s in SEATS], 1)}
    kind = SavedQ if "refinements" in record["policies"] else Equilibria
    both = kind.restored(tensors, record["policies"], record["fingerprint"])
    sides = {seat: both.policy(index) for index, seat in enumerate(SEATS)}
    with torch.no_grad():  # parts that do not fit together show here, and not in the middle of play
        both.value(both.states.checked(tensors["states"][:1]))
        for policy in sides.values():
            policy.sample(tensors["states"][0], 1)
    return sides | {"log_mass": np.zeros(0), "states": tensors["states"], "equilibria": both}


def load(path: Path, game: Any = None) -> Solution:
    """Read a saved solution. No code runs and no game is needed.

    If ``game`` is given, a file that was solved for another game is refused. Policies over
    continuous states that solve their stage games again need it; without it they are the network
    alone, with figures of its own.
    """
    tensors, record = _storage.read(path)
    try:
        first, second = record["temperature"]
        solution = (ContinuousSolution if "states" in tensors else Solution)(
            value=tensors["value"],
            error=tensors["error"],
            gap=tensors["gap"],
            tol=float(record["tol"]),
            temperature=(float(first), float(second)),
            history=tuple(Progress(**entry) for entry in record["history"]),
            regression_error=tensors.get("regression_error"),
            estimated=bool(record["estimated"]),
            unvisited=tuple(range(len(tensors["value"]))[state] for state in record["unvisited"]),
            settings=dict(record["settings"]),
            fingerprint=dict(record["fingerprint"]),
            uncertainty=tensors.get("uncertainty"),
            rows_to_halve=int(record.get("rows_to_halve", 0)),
            deferred=Deferred(len(tensors["value"]), tensors.get("exploitability")),
            **_policies(tensors, record),
        )
        if isinstance(solution, ContinuousSolution):
            model = saved_model(tensors, record["policies"], record["fingerprint"])
            solution = solution.acting_in(model)
    except (
        LookupError,
        TypeError,
        ValueError,
        RuntimeError,
        AttributeError,
        ArithmeticError,
    ) as error:
        raise _storage.damaged(path, f"{type(error).__name__}: {error}") from error
    if game is not None:
        require_same(solution.fingerprint, fingerprint(check_game(game)), os.fspath(path))
    if isinstance(game, ContinuousGame) and isinstance(solution, ContinuousSolution):
        return solution if solution.equilibria.stage else solution.acting_in(KnownModel(game))
    return solution
