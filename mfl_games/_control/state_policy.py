"""A policy over continuous states, as users meet it."""

import functools
import random
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from mfl_games._arrays import Array, frozen
from mfl_games._control.networks.particle_network import ParticleNetwork
from mfl_games._control.networks.single_state import SingleStatePolicy
from mfl_games._control.packing import pack, unpack
from mfl_games._control.stage import Lookahead
from mfl_games._errors import check_count, warn_if_deterministic
from mfl_games._policies.particle_policy import OwnPolicy
from mfl_games._randomness import make_generator, pick, take

_SYSTEM = random.SystemRandom()  # it has no state, so copies of a policy never draw alike


@dataclass(frozen=True)
class StateFormat:
    dim: int
    reads_state: bool = False  # a state is ``env.state()``, not an observation

    def checked(self, given: ArrayLike) -> Tensor:
        return torch.tensor(self.rows(given), device="cpu")

    def rows(self, given: ArrayLike) -> Array:
        """States ``[n, ds]``, from one or a batch."""
        states, dim = frozen("A state", given), self.dim
        if states.shape[-1:] != (dim,) and (states.ndim or dim > 1):
            source = " These policies need env.state(), not an agent's observation."
            raise ValueError(
                f"A state has {dim} number(s), on the last axis; got shape {list(states.shape)}."
                + (source if self.reads_state else "")
            )
        if not np.isfinite(states).all():
            raise ValueError("A state must be finite; this one holds a NaN or an infinity.")
        return states.reshape(-1, dim)


@dataclass(frozen=True, eq=False)
class StatePolicy(OwnPolicy):
    """One player's mixed policy over continuous states."""

    strategy: Any = field(repr=False)  # it has ``atoms(states)``
    seat: int
    states: StateFormat
    finite: bool  # its actions are integers

    @property
    def reads_state(self) -> bool:
        return self.states.reads_state

    def sample(self, state: ArrayLike, n: int, seed: int = 0) -> Any:
        """Draw ``n`` independent actions for one state, ``[n, d]``."""
        if len(states := self.states.checked(state)) != 1:
            raise ValueError(f"state must be one vector, got {len(states)}. predict takes a batch.")
        rng = np.random.default_rng([check_count("seed", seed, least=0), self.seat])
        actions = self._drawn(states, check_count("n", n, least=0), rng)[0]
        return actions.astype(np.int64) + self.start if self.finite else actions

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Any, None]:
        """Act as a Stable-Baselines3 model does, on a state or a batch. It always samples."""
        warn_if_deterministic(deterministic)
        rows = self.states.rows(observation)
        if len(rows) == 1 and self._single:  # making a generator would take as long as acting
            actions = self._single.action(rows[0], _SYSTEM.random())
        else:
            actions = self.draw(rows, np.random.default_rng())
        actions = actions.reshape(*np.shape(observation)[:-1], actions.shape[-1])
        if self.finite:
            return actions[..., 0].astype(np.int64) + self.start, None
        return actions.astype(np.float32), None

    def draw(self, states: ArrayLike, rng: np.random.Generator) -> Array:
        """One action for each of ``states [n, ds]``."""
        if len(rows := self.states.rows(states)) == 1 and self._single:
            return self._single.action(rows[0], rng.random())[None]
        return self._drawn(torch.tensor(rows, device="cpu"), 1, rng)[:, 0]

    def draws(self, states: ArrayLike, count: int) -> Array:
        """Evenly spread actions ``[n, count, d]``, for pictures."""
        rows = self.states.checked(states)
        return self._picked(rows, np.tile((np.arange(count) + 0.5) / count, (len(rows), 1)))

    @torch.no_grad()
    def atoms(self, states: ArrayLike) -> tuple[Any, Array]:
        """The actions ``[n, k, d]`` and their probabilities ``[n, k]``, as they are played.

        Above temperature 0, those are k points that stand for the density.
        """
        actions, probabilities = self.strategy.atoms(self.states.checked(states))
        shown: Any = _checked(actions)
        probabilities = probabilities.double() / probabilities.double().sum(1, keepdim=True)
        shown = shown.astype(np.int64) + self.start if self.finite else shown.copy()
        return shown, probabilities.numpy()

    def to_torch(self) -> torch.nn.Module:
        """The policy as a module that ``torch.export`` accepts.

        It maps float32 states ``[n, ds]`` to actions ``[n, k, d]`` and their probabilities
        ``[n, k]``. Of a policy that solves its stage game again, it is the network alone.
        """
        with torch.inference_mode(False):
            return PolicyModule(self._network, self.start)

    @functools.cached_property
    def _single(self) -> SingleStatePolicy | None:
        plain = isinstance(self.strategy, ParticleNetwork) and not self.strategy.chart.latent
        return SingleStatePolicy(self.strategy) if plain else None

    @property
    def _network(self) -> Any:
        return self.strategy.proposer if isinstance(self.strategy, Lookahead) else self.strategy

    @torch.no_grad()
    def _drawn(self, states: Tensor, count: int, rng: np.random.Generator) -> Array:
        strategy, network = self.strategy, self._network
        if not (isinstance(network, ParticleNetwork) and network.chart.latent):
            return self._picked(states, rng.random((len(states), count)))
        generator = make_generator(int(rng.integers(2**62)))
        rows = states.repeat_interleave(count, 0)
        actions = (
            network.sampled(rows, generator)
            if network is strategy
            else strategy.mixture(rows, generator).draw(generator)
        )
        return _checked(actions.unflatten(0, (len(states), count)))

    @torch.no_grad()
    def _picked(self, states: Tensor, levels: Array) -> Array:
        actions, weights = self.strategy.atoms(states)
        return _checked(take(actions, pick(weights.double(), torch.from_numpy(levels))))


def _checked(actions: Tensor) -> Array:
    if not actions.isfinite().all():
        raise ValueError("A state is so far from those of the game that the policy overflows.")
    return actions.numpy()


class PolicyModule(torch.nn.Module):
    def __init__(self, strategy: Any, start: int) -> None:
        super().__init__()
        self.start = start
        tensors: dict[str, Tensor] = {}
        self.outline, self.names = pack(strategy, "policy", tensors), list(tensors)
        for name, tensor in tensors.items():
            self.register_buffer(name.replace("/", "_"), tensor)

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        tensors = {name: getattr(self, name.replace("/", "_")) for name in self.names}
        actions, probabilities = unpack(self.outline, tensors).atoms(states.double())
        return actions.float() + self.start, probabilities.float()
