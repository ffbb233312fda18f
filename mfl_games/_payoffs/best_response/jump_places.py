"""Where a cost jumps along a line. Each atom of the opponent has its own jumps, which are few."""

from collections.abc import Callable

import torch
from torch import Tensor

_CELLS = 32  # of the line, each of which is taken to hold one jump of an atom at most
_JUMPS = 3  # that are looked for, for each atom
_HALVINGS = 48  # of a cell, which exhaust double precision


def jump_places(terms: Callable[[Tensor], Tensor], atoms: int, points: Tensor, axis: int) -> Tensor:
    """Sorted coordinates ``[states, k]`` on ``axis`` of the cube, through ``points [states, d]``.

    ``terms`` gives the cost ``[states, atoms, n]`` against each atom of its own ``n`` points.
    """
    varied = torch.arange(points.shape[1], device=points.device) == axis

    def at(places: Tensor) -> Tensor:
        return terms(torch.where(varied, places[..., None], points[:, None, None]))

    line = torch.linspace(0, 1, _CELLS + 1, dtype=points.dtype, device=points.device)
    line = line.expand(len(points), atoms, -1)
    change = at(line).diff().abs()
    beside = torch.nn.functional.pad(change, (1, 1), mode="reflect")
    cells = (change - beside[..., :-2].minimum(beside[..., 2:])).topk(_JUMPS).indices
    low, high = line.gather(2, cells), line.gather(2, cells + 1)
    first, last = at(low), at(high)
    for _ in range(_HALVINGS):
        between = at(middle := (low + high) / 2)
        early = (between - first).abs() > (last - between).abs()
        low, first = low.where(early, middle), first.where(early, between)
        high, last = middle.where(early, high), between.where(early, last)
    return low.flatten(1).sort().values
