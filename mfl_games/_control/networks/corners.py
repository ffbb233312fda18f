"""Which corners of the action space the covering particles wait at, where they cannot hold all.

A cost that is about linear in the action is least at a corner. Often few corners are ever that, as
when several entries push the same way, and corners drawn at random would miss them.
"""

import torch
from torch import Tensor

_TRIED = 16  # corners that may come in at a step
_WORTH = 0.03  # of the mean descent: what a swap must add, so that luck moves no corner


def exchanged(corners: Tensor, slopes: Tensor) -> Tensor:
    """``corners [k, d]`` after the swap that best serves the cost's ``slopes [n, d]``, if any."""
    descents = -slopes @ corners.T
    best = descents.amax(1)
    worst_served = (slopes.abs().sum(1) - best).topk(min(_TRIED, len(slopes))).indices
    tried = torch.where(slopes[worst_served] > 0, -1.0, 1.0).to(corners)
    first, second = descents.topk(2).values.split(1, 1)
    without = second.where(descents == first, first)  # [n, k], if that corner leaves
    totals = without[:, :, None].maximum((-slopes @ tried.T)[:, None]).sum(0)
    leaving, coming = divmod(int(totals.argmax()), len(tried))
    if totals.max() - best.sum() <= _WORTH * slopes.abs().sum():
        return corners
    return torch.cat([corners[:leaving], tried[coming, None], corners[leaving + 1 :]])
