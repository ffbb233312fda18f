"""Blocked adaptive cross approximation: a low-rank payoff matrix from a few rows and columns."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Generator, Tensor

from mfl_games._payoffs.field import Kernel, MixtureField
from mfl_games._payoffs.payoff import Pair
from mfl_games._randomness import take

_BLOCK = 16  # pivots added at once, so that a call of the payoff is worth its overhead
_PROBES = 32  # random sections, on which the error is measured


@dataclass(frozen=True)
class Cross:
    """``Q - centre ~ factors[0].T @ factors[1]``, with each factor a blend of true sections.

    ``factors[seat] = blends[seat] @ (Q(seat's particles, pivots[1 - seat]) - centre).T``, so a
    mixture of all the opponent's particles acts like signed weights on its few pivots.
    """

    factors: Tensor  # [states, 2, rank, n]
    centre: Tensor  # [states]
    pivots: Pair  # each [states, k, d]
    blends: Pair  # each [states, rank, k]
    error: Tensor  # [states], root mean square over the probes


def _leading(block: Tensor) -> Tensor:
    """Indices of the ``_BLOCK`` columns of ``block [states, k, n]`` that best span it."""
    swaps = torch.linalg.lu_factor_ex(block.mT).pivots.cpu().numpy() - 1
    order = np.tile(np.arange(block.shape[2]), (len(block), 1))
    states = np.arange(len(block))
    for step, other in enumerate(swaps.T):
        order[:, step], order[states, other] = order[states, other], order[:, step].copy()
    return torch.from_numpy(order[:, :_BLOCK]).to(block.device)


def _columns(block: Tensor, index: Tensor) -> Tensor:
    return block.gather(2, index[:, None].expand(-1, block.shape[1], -1))


def approximate(
    kernel: Kernel, states: Tensor, actions: Pair, accuracy: float, generator: Generator
) -> Cross | None:
    """Factor the payoff so that no particle's row is off by ``accuracy`` in root mean square.

    Returns ``None`` if that takes a rank at which the full matrix would be about as cheap.
    """
    size, count = actions[0].shape[:2]
    most = min(count // 5, 512)
    if most < _BLOCK:
        return None

    def sections(seat: int, index: Tensor) -> Tensor:
        """``[states, k, n]``: the seat's particles against the opponent's at ``index``."""
        chosen = take(actions[1 - seat], index)
        return kernel.matrix(states, 1 - seat, chosen, actions[seat]).double()

    order = torch.randperm(count, generator=generator, device=states.device)
    probed = order[:_PROBES].expand(size, -1)
    probes = [sections(seat, probed) for seat in (0, 1)]
    centre = probes[0].mean((1, 2)).to(kernel.dtype).double()
    rounding = [8 * torch.finfo(kernel.dtype).eps * probe.abs().amax(1) for probe in probes]
    allowed = [noise.clamp(min=accuracy) for noise in rounding]
    cutoff = allowed[0].median(1).values[:, None] / 4
    probes = [probe - centre[:, None, None] for probe in probes]
    factors = [centre.new_zeros(size, 0, count)] * 2
    blends = [centre.new_zeros(size, 0, 0)] * 2
    chosen = [probed[:, :0]] * 2

    def residual(seat: int, index: Tensor) -> tuple[Tensor, Tensor]:
        known = _columns(factors[1 - seat], index).mT
        block = sections(seat, index) - centre[:, None, None] - known @ factors[seat]
        return block, -known @ blends[seat]

    while chosen[0].shape[1] + _BLOCK <= most:
        # Pivots start from the side whose particles the probes show to be fitted worst.
        misfit = [(probes[seat] / allowed[seat][:, None]).square() for seat in (0, 1)]
        lead = int(misfit[1].sum(1).max() > misfit[0].sum(1).max())
        first = _leading(take(probes[lead], misfit[lead].sum(2).topk(_BLOCK).indices))
        across = residual(1 - lead, first)
        second = _leading(across[0])
        along = residual(lead, second)
        rows, columns = (second, first) if lead else (first, second)
        (left, left_blend), (right, right_blend) = (across, along) if lead else (along, across)
        u, singular, vh = torch.linalg.svd(_columns(left, rows))
        kept = singular > cutoff
        rank = max(1, int(kept.sum(1).max()))
        root = torch.where(kept, singular.rsqrt(), 0.0)[:, :rank, None]
        mixes = (root * u.mT[:, :rank], root * vh[:, :rank])
        added = (mixes[0] @ left, mixes[1] @ right)
        for seat, (index, blend) in enumerate(((rows, left_blend), (columns, right_blend))):
            probes[seat] = probes[seat] - _columns(added[1 - seat], probed).mT @ added[seat]
            factors[seat] = torch.cat([factors[seat], added[seat]], 1)
            earlier = torch.nn.functional.pad(blends[seat], (0, _BLOCK))
            blends[seat] = torch.cat([earlier, torch.cat([mixes[seat] @ blend, mixes[seat]], 2)], 1)
            chosen[seat] = torch.cat([chosen[seat], index], 1)
        squares = [probe.square().mean(1) for probe in probes]
        if all((squares[seat].sqrt() <= allowed[seat]).all() for seat in (0, 1)):
            return Cross(
                torch.stack(factors, 1).to(kernel.dtype),
                centre,
                (take(actions[0], chosen[0]), take(actions[1], chosen[1])),
                (blends[0], blends[1]),
                ((squares[0] + squares[1]).mean(1) / 2).sqrt(),
            )
    return None


def compressed(
    field: MixtureField, probes: Tensor, accuracy: float, generator: Generator
) -> MixtureField | None:
    """The field through a few of its atoms, as fitted at ``probes``, which are as many as they."""
    actions = (field.atoms, probes) if field.seat else (probes, field.atoms)
    if (cross := approximate(field.kernel, field.states, actions, accuracy, generator)) is None:
        return None
    means = field.weights[:, None] @ cross.factors[:, 1 - field.seat].double().mT
    weights = (means @ cross.blends[field.seat])[:, 0]
    return replace(field, atoms=cross.pivots[1 - field.seat], weights=weights, centre=cross.centre)
