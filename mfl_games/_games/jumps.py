"""Find out whether a game's rules jump. Gradients miss a jump, so searches must be told."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from mfl_games._games.priors import Prior

_SEGMENTS = 256  # between random pairs of actions, on which a jump is looked for
_HALVINGS = 30  # after which each is a billionth as long as it began, and a steep wall is flat
_SHORT = 1 / 16  # of every other segment, so that a small jump stands out from the slope
_JUMP = 2e-3  # a change that is left then; a fourth root's cusp leaves about as much


def has_jumps(
    signal: Callable[[Tensor, Tensor, Tensor], Tensor],
    priors: tuple[Prior, Prior],
    states: Tensor,
    generator: Generator,
) -> bool:
    """Bisect towards the larger change of ``signal(s, x, y)``, whose range is about 1."""
    if all(prior.finite for prior in priors):
        return False
    s = states[torch.linspace(0, len(states) - 1, _SEGMENTS, device=states.device).long()]
    start, end = (torch.cat([p.draw(generator, _SEGMENTS) for p in priors], 1) for _ in range(2))
    end[::2] = torch.lerp(start[::2], end[::2], _SHORT)
    fixed = torch.cat([torch.full_like(start[0, : p.dim], p.finite) for p in priors]).bool()
    end[:, fixed] = start[:, fixed]

    def at(points: Tensor) -> Tensor:
        return signal(s, points[:, : priors[0].dim], points[:, priors[0].dim :])

    first, last = at(start), at(end)
    for _ in range(_HALVINGS):
        middle = (start + end) / 2
        between = at(middle)
        early = (between - first).abs() > (last - between).abs()
        start = torch.where(early[:, None], start, middle)
        first = torch.where(early, first, between)
        end, last = torch.where(early[:, None], middle, end), torch.where(early, between, last)
    return bool(((last - first).abs() > _JUMP).any())
