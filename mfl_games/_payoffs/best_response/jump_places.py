"""Where a cost jumps along a line. Each atom of the opponent has its own jumps, which are few."""

from collections.abc import Callable

import torch
from torch import Tensor

from mfl_games._games.jumps import bisect

_CELLS = 32  # of the line, each of which is taken to hold one jump of an atom at most
_JUMPS = 3  # that are looked for, for each atom
_HALVINGS = 48  # of a cell, which exhaust double precision


def jump_places(terms: Callable[[Tensor], Tensor], atoms: int, points: Tensor, axis: int) -> Tensor:
    """Sorted coordinates ``[states, k]`` on ``axis`` of the cube, through ``points [states, d]``.

    ``terms`` gives the cost ``[states, atoms, n]`` against each atom of its own ``n`` points.
    """
    lines = points[:, None, None].repeat(1, 1, _CELLS + 1, 1)
    lines[..., axis] = torch.linspace(0, 1, _CELLS + 1, device=points.device)
    change = terms(lines.expand(-1, atoms, -1, -1)).diff().abs()
    beside = torch.nn.functional.pad(change, (1, 1), mode="reflect")
    cells = (change - beside[..., :-2].minimum(beside[..., 2:])).topk(_JUMPS).indices
    low, high = (lines.take_along_dim(cells[..., None] + side, 2) for side in (0, 1))
    return bisect(terms, low, high, _HALVINGS)[0][..., axis].flatten(1).sort().values
