"""``Q(s, x, y) = r + discount * V(s')``, as a mean over draws of the noise ``w [n, j, dw]``."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfl_games._control.mixed_actions import MixedActions, seated
from mfl_games._control.vector_model import Value, VectorModel

_ROWS = 2**14  # steps of the model at a time, which keeps them in the processor's cache


@dataclass(frozen=True)
class QFunction:
    model: VectorModel
    value: Value

    def table(self, s: Tensor, x: Tensor, y: Tensor, w: Tensor) -> Tensor:
        """``[n, k, m]``, for ``x [n, k, dx]`` against ``y [n, m, dy]``."""
        size, parts = max(1, _ROWS // (x.shape[1] * y.shape[1] * w.shape[1])), []
        inputs = s[:, None, None, None], x[:, :, None, None], y[:, None, :, None], w[:, None, None]
        for part in zip(*(each.split(size) for each in inputs), strict=True):
            rewards, following, not_done = self.model.step(*part)
            later = self.value(following).where(not_done > 0, 0.0)
            parts.append((rewards + self.model.discount * not_done * later).mean(3))
        return torch.cat(parts)

    def cost_terms(
        self, seat: int, s: Tensor, actions: Tensor, other: MixedActions, w: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """For each atom that ``other`` uses: its state, its weight and the ``actions``' costs."""
        row, atom = other.weights.nonzero().unbind(1)
        x, y = seated(seat, actions[row], other.actions[row, atom, None])
        costs = (1 - 2 * seat) * self.table(s[row], x, y, w[row]).flatten(1)
        return row, other.weights[row, atom, None], costs

    def costs(
        self, seat: int, s: Tensor, actions: Tensor, other: MixedActions, w: Tensor
    ) -> Tensor:
        """``[n, k]``, of the seat's ``actions [n, k, d]``. The maximizer's cost is ``-Q``."""
        row, weights, costs = self.cost_terms(seat, s, actions, other, w)
        return torch.zeros_like(actions[..., 0]).index_add_(0, row, weights * costs)

    def mean(self, s: Tensor, x: MixedActions, y: MixedActions, w: Tensor) -> Tensor:
        row, atom = x.weights.nonzero().unbind(1)
        costs = self.costs(0, s[row], x.actions[row, atom, None], y[row], w[row])[:, 0]
        return torch.zeros_like(s[:, 0]).index_add_(0, row, x.weights[row, atom] * costs)
