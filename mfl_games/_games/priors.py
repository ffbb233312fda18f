"""Action spaces with their reference measures.

Particles live in a *latent* space in which the prior is a standard normal, so they meet no
wall to pile up on. Searches, which must reach the edge, use a *chart* from the unit cube.
"""

import abc
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Generator, Tensor

from mfl_games._arrays import Array
from mfl_games._errors import check_count, settle
from mfl_games._randomness import make_generator, normal, sobol

MAX_DIM = 1024  # of an action; a particle's move costs its square
REACH = 6.0  # standard deviations that a finite box around an unbounded prior spans, each way
_INSIDE = 2.0**-22  # keeps particles off the edge in float32, where a root or a log is singular
_WIDER = 4 / 3  # puts an eighth of the points on each face of a box


class Prior(abc.ABC):
    """A player's action space together with its reference measure.

    ``dim`` and ``sample`` are for users. The rest is how the solvers see a prior.
    """

    dim: int
    bounded: ClassVar[bool] = True
    finite: ClassVar[bool] = False

    def sample(self, n: int, seed: int = 0) -> Array:
        """Draw ``n`` independent actions, ``[n, dim]``."""
        return self.draw(make_generator(seed), check_count("n", n, least=0)).numpy()

    def draw(self, generator: Generator, *shape: int) -> Tensor:
        return self.decode(normal(generator, *shape, self.freedom))

    def spread_out(self, generator: Generator, states: int, count: int) -> Tensor:
        """Even actions ``[states, count, dim]``, some of which lie on the edge or in the tails."""
        cube = sobol(generator, states, count, self.freedom)
        if self.bounded:
            return self.from_cube((0.5 + _WIDER * (cube - 0.5)).clamp(_INSIDE, 1 - _INSIDE))
        return self.decode(_WIDER * torch.special.ndtri(cube))

    @property
    def freedom(self) -> int:
        """Dimension of the latent space and of the chart."""
        return self.dim

    @property
    def log_mass_error(self) -> float:
        """Standard error of the logarithm of the prior's total mass."""
        return 0.0

    def energy(self, latent: Tensor) -> Tensor:
        """Minus the log density in latent space, without the standard normal's constant."""
        return latent.square().sum(-1) / 2

    @abc.abstractmethod
    def decode(self, latent: Tensor) -> Tensor:
        """Latent points to actions, differentiably."""

    @abc.abstractmethod
    def encode(self, actions: Tensor) -> Tensor:
        """The inverse of ``decode``."""

    @abc.abstractmethod
    def bounds(self, reach: float = REACH) -> tuple[Array, Array]:
        """A finite box around the actions."""

    @abc.abstractmethod
    def describe(self) -> dict[str, Any]:
        """Plain data that tells this prior from another."""

    def from_cube(self, cube: Tensor, reach: float = REACH) -> Tensor:
        low, high = (cube.new_tensor(edge) for edge in self.bounds(reach))
        return torch.lerp(low, high, cube)

    def to_cube(self, actions: Tensor, reach: float = REACH) -> Tensor:
        low, high = (actions.new_tensor(edge) for edge in self.bounds(reach))
        return (actions - low) / (high - low)

    def project(self, actions: Array) -> Array:
        """The legal actions that an environment plays in place of ``actions``."""
        return actions.clip(*self.bounds()) if self.bounded else actions


def _vector(name: str, value: ArrayLike, dim: int | None = None) -> Array:
    if isinstance(value, Tensor):
        value = value.tolist()  # on any device, and with or without a gradient
    try:
        vector = np.atleast_1d(np.asarray(value, dtype=np.float64))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a number or a list of numbers, got {value!r}.") from error
    if vector.ndim != 1 or not vector.size or (dim is not None and vector.size not in (1, dim)):
        length = "numbers" if dim is None else f"{dim} numbers"
        raise ValueError(
            f"{name} must be a number or a list of {length}, got shape {vector.shape}."
        )
    if not np.isfinite(vector).all():
        raise ValueError(f"{name} must be finite, got {value!r}. For no bounds, use mg.Gaussian.")
    return vector if dim is None else np.broadcast_to(vector, dim)


def _inside(latent: Tensor) -> Tensor:
    return _INSIDE + (1 - 2 * _INSIDE) * torch.special.ndtr(latent)


def _probit(share: Tensor) -> Tensor:
    return torch.special.ndtri(((share - _INSIDE) / (1 - 2 * _INSIDE)).clamp(1e-15, 1 - 1e-15))


@dataclass(frozen=True, init=False)
class Gaussian(Prior):
    """Actions in R^dim under a normal prior; ``mean`` and ``std`` are numbers or sequences."""

    dim: int
    mean: tuple[float, ...]
    std: tuple[float, ...]
    bounded: ClassVar[bool] = False

    def __init__(self, dim: int, mean: ArrayLike = 0.0, std: ArrayLike = 1.0) -> None:
        dim = check_count("dim", dim, most=MAX_DIM)
        centre, spread = _vector("mean", mean, dim), _vector("std", std, dim)
        if (spread <= 0).any():
            raise ValueError(f"std must be above 0, got {std!r}.")
        settle(self, dim=dim, mean=tuple(centre.tolist()), std=tuple(spread.tolist()))

    def decode(self, latent: Tensor) -> Tensor:
        return latent.new_tensor(self.mean) + latent.new_tensor(self.std) * latent

    def encode(self, actions: Tensor) -> Tensor:
        return (actions - actions.new_tensor(self.mean)) / actions.new_tensor(self.std)

    def bounds(self, reach: float = REACH) -> tuple[Array, Array]:
        mean, std = np.array(self.mean), np.array(self.std)
        return mean - reach * std, mean + reach * std

    def describe(self) -> dict[str, Any]:
        return {"kind": "gaussian", "dim": self.dim, "mean": [*self.mean], "std": [*self.std]}


@dataclass(frozen=True, init=False)
class Box(Prior):
    """The uniform prior on a box, given by two numbers or two sequences.

    Only the starts of a ``ContinuousGame`` may have an axis without width.
    """

    dim: int
    low: tuple[float, ...]
    high: tuple[float, ...]

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        longest = max(_vector("low", low).size, _vector("high", high).size)
        dim = check_count("the box's dimension", longest, most=MAX_DIM)
        start, end = _vector("low", low, dim), _vector("high", high, dim)
        if (start > end).any():
            raise ValueError(
                f"The box is empty: low must not be above high in any coordinate, got "
                f"low={start.tolist()} and high={end.tolist()}."
            )
        settle(self, dim=dim, low=tuple(start.tolist()), high=tuple(end.tolist()))

    def decode(self, latent: Tensor) -> Tensor:
        return self.from_cube(_inside(latent))

    def encode(self, actions: Tensor) -> Tensor:
        return _probit(self.to_cube(actions))

    def bounds(self, reach: float = REACH) -> tuple[Array, Array]:
        return np.array(self.low), np.array(self.high)

    def describe(self) -> dict[str, Any]:
        return {"kind": "box", "dim": self.dim, "low": [*self.low], "high": [*self.high]}


@dataclass(frozen=True)
class Simplex(Prior):
    """The uniform prior on ``{a >= 0, sum(a) = 1}`` with ``dim`` entries."""

    dim: int

    def __post_init__(self) -> None:
        settle(self, dim=check_count("dim", self.dim, least=2, most=MAX_DIM))

    @property
    def freedom(self) -> int:
        return self.dim - 1

    def _entries_left(self, like: Tensor) -> Tensor:
        return torch.arange(self.dim - 1, 0, -1, dtype=like.dtype, device=like.device)

    def decode(self, latent: Tensor) -> Tensor:
        # Under the uniform law, the share of the stick kept for k more entries is Beta(k, 1).
        return self.from_cube(_inside(latent) ** (1 / self._entries_left(latent)))

    def encode(self, actions: Tensor) -> Tensor:
        return _probit(self.to_cube(actions) ** self._entries_left(actions))

    def from_cube(self, cube: Tensor, reach: float = REACH) -> Tensor:
        one = torch.ones_like(cube[..., :1])
        return torch.cat([one, cube.cumprod(-1)], -1) * torch.cat([1 - cube, one], -1)

    def to_cube(self, actions: Tensor, reach: float = REACH) -> Tensor:
        stick = actions.flip(-1).cumsum(-1).flip(-1)
        return torch.where(stick[..., :-1] > 0, stick[..., 1:] / stick[..., :-1], 0.5)

    def bounds(self, reach: float = REACH) -> tuple[Array, Array]:
        return np.zeros(self.dim), np.ones(self.dim)

    def project(self, actions: Array) -> Array:
        shares = np.maximum(actions, 0)
        shares = np.where(shares.sum(-1, keepdims=True) > 0, shares, 1.0)
        return shares / shares.sum(-1, keepdims=True)

    def describe(self) -> dict[str, Any]:
        return {"kind": "simplex", "dim": self.dim}


def check_prior(name: str, prior: Any, may_be_flat: bool = False) -> Prior:
    if not isinstance(prior, Prior):
        raise TypeError(
            f"{name} must be a prior such as mg.Box(-1, 1), mg.Gaussian(2), mg.Simplex(3) or "
            f"mg.Discrete(4), got {prior!r}."
        )
    if isinstance(prior, Box) and not may_be_flat and np.equal(prior.low, prior.high).any():
        raise ValueError(f"{name} is {prior}, which has an axis without width. Leave that out.")
    return prior


def warn_of_unused_reach(priors: Iterable[Prior], reach: float) -> None:
    if reach != REACH and all(prior.bounded for prior in priors):
        warnings.warn("reach has no effect: it is for an unbounded prior of a game.", stacklevel=3)
