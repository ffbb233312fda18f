"""Find out whether a game's rules jump. Gradients miss a jump, so searches must be told."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from mfl_games._games.priors import Prior

_SEGMENTS = 256  # between random pairs of actions, on which a jump is looked for
_HALVINGS = 7, 13, 30  # to a coarse grid's cell, to the finest's, and until a steep wall is flat
_SHORT = 1 / 16  # of every other segment, so that a small jump stands out from the slope
_JUMP = 2e-3  # a change that is left at last; a fourth root's cusp leaves about as much


def has_jumps(
    signal: Callable[[Tensor, Tensor, Tensor], Tensor],
    priors: tuple[Prior, Prior],
    states: Tensor,
    generator: Generator,
) -> bool:
    """Look for one in ``signal(s, x, y)``, whose range is about 1."""
    if all(prior.finite for prior in priors):
        return False
    s = states[torch.linspace(0, len(states) - 1, _SEGMENTS, device=states.device).long()]
    start, end = (torch.cat([p.draw(generator, _SEGMENTS) for p in priors], 1) for _ in range(2))
    end[::2] = torch.lerp(start[::2], end[::2], _SHORT)
    fixed = torch.cat([torch.full_like(start[0, : p.dim], p.finite) for p in priors]).bool()
    end[:, fixed] = start[:, fixed]

    def at(points: Tensor) -> Tensor:
        return signal(s, points[:, : priors[0].dim], points[:, priors[0].dim :])

    wide, narrow, left = (bisect(at, start, end, halvings)[1] for halvings in _HALVINGS)
    # A wall shrinks with its segment. A step that is too steep for a search's grid does not.
    return bool(((left > _JUMP) | (narrow > (wide / 2).clamp(min=_JUMP))).any())


def bisect(
    at: Callable[[Tensor], Tensor], start: Tensor, end: Tensor, halvings: int
) -> tuple[Tensor, Tensor]:
    """Keep the half of each segment in which ``at`` changes more: its start, and that change."""
    first, last = at(start), at(end)
    for _ in range(halvings):
        between = at(middle := (start + end) / 2)
        early = (between - first).abs() > (last - between).abs()
        start, first = start.where(early[..., None], middle), first.where(early, between)
        end, last = middle.where(early[..., None], end), between.where(early, last)
    return start, (last - first).abs()
