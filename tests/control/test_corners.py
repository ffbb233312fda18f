import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from mfl_games._control.networks.corners import exchanged


def descent(corners, slopes):
    """Of a linear cost at the best of these corners, as a share of that at the best of all."""
    return float((-slopes @ corners.T).amax(1).sum() / slopes.abs().sum())


@pytest.mark.parametrize("dim", [5, 8, 20])
def test_entries_that_push_the_same_two_ways_get_all_four_of_their_best_corners(dim):
    generator = torch.Generator().manual_seed(dim)
    ways = torch.zeros(2, dim)
    ways[torch.arange(dim) % 2, torch.arange(dim)] = torch.randn(dim, generator=generator)
    first = corners = torch.ones(9, dim)
    for _ in range(10):
        corners = exchanged(corners, torch.randn(300, 2, generator=generator) @ ways)
    fresh = torch.randn(1000, 2, generator=generator) @ ways
    assert descent(corners, fresh) == pytest.approx(1)
    assert descent(first, fresh) < 0.5


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(3, 12), st.integers(2, 9), st.integers(1, 50), st.integers(0, 99))
def test_a_swap_moves_at_most_one_corner_and_never_serves_worse(dim, count, rows, seed):
    generator = torch.Generator().manual_seed(seed)
    corners = torch.randn(count, dim, generator=generator).sign()
    slopes = torch.randn(rows, dim, generator=generator)
    new = exchanged(corners, slopes)
    assert (new.abs() == 1).all()
    assert (new != corners).any(1).sum() <= 1
    assert descent(new, slopes) >= descent(corners, slopes)
    assert torch.equal(exchanged(corners, 0 * slopes), corners)
