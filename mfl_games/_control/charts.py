"""From the coordinates in which particles move to a player's actions.

At temperature 0 the cube [-1, 1]^d covers the action space, edges included. Above it the
coordinates are latent: the prior is a standard normal in them.
"""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from mfl_games._games.priors import REACH, Prior, Simplex

_MARGIN = 2.0**-22  # keeps a density off the edge in float32, where a root or a log is singular


@dataclass(frozen=True)
class Chart:
    kind: str  # "finite"; "box" or "simplex"; or "latent " and one of those two or "gaussian"
    low: Tensor  # [coordinates]; for finite actions, 0 to n - 1
    high: Tensor

    @classmethod
    def of(cls, prior: Prior, plain: bool, reach: float = REACH, device: Any = "cpu") -> Self:
        """``reach`` is how many standard deviations of an unbounded prior the cube covers."""
        if prior.finite:
            actions = torch.arange(prior.describe()["n"], dtype=torch.float64, device=device)
            return cls("finite", actions, actions)
        kind = "simplex" if isinstance(prior, Simplex) else "box"
        edges = prior.bounds(reach if plain else 1.0)
        low, high = (
            torch.tensor(edge[: None if plain else prior.freedom], device=device) for edge in edges
        )
        if plain:
            return cls(kind, low, high)
        if not prior.bounded:
            return cls("latent gaussian", low, high)
        return cls(f"latent {kind}", low.lerp(high, _MARGIN), high.lerp(low, _MARGIN))

    @property
    def finite(self) -> bool:
        return self.kind == "finite"

    @property
    def latent(self) -> bool:
        return self.kind.startswith("latent")

    @property
    def dim(self) -> int:
        return 0 if self.finite else len(self.low)

    def confined(self, points: Tensor) -> Tensor:
        return points if self.latent else points.clamp(-1, 1)

    def actions(self, points: Tensor) -> Tensor:
        """Of ``points [..., k, coordinates]``. Finite actions have no coordinates, and k = n."""
        if self.finite:
            return self.low[:, None].expand(*points.shape[:-1], 1)
        points = self.confined(points).to(self.low)
        uniform = self.kind in ("latent box", "latent simplex")
        shares = (1 + ((points / 2**0.5).erf() if uniform else points)) / 2
        scaled = torch.lerp(self.low, self.high, shares)
        if self.kind == "simplex":
            scaled = scaled + (scaled.sum(-1, keepdim=True) == 0)
            return scaled / scaled.sum(-1, keepdim=True)
        return _broken_stick(scaled) if self.kind == "latent simplex" else scaled


def _broken_stick(shares: Tensor) -> Tensor:
    """Uniform shares to the uniform law on a simplex: what is kept for k entries is Beta(k, 1)."""
    one = torch.ones_like(shares[..., :1])
    kept = shares ** (1 / torch.ones_like(shares).cumsum(-1).flip(-1))
    return torch.cat([one, kept.cumprod(-1)], -1) * torch.cat([1 - kept, one], -1)
