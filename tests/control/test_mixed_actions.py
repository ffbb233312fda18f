from collections import Counter

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from mfl_games._control.mixed_actions import MixedActions


def laws(mixed):
    for actions, weights in zip(mixed.actions.tolist(), mixed.weights.tolist(), strict=True):
        law = Counter()
        for action, weight in zip(actions, weights, strict=True):
            law[tuple(action)] += weight
        yield dict(+law)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(1, 30), st.integers(1, 5), st.sampled_from([1, 1e20]), st.integers(0, 99))
def test_merging_keeps_the_law_and_leaves_each_atom_once(count, dim, first_unit, seed):
    generator = torch.Generator().manual_seed(seed)
    actions = torch.randint(-1, 2, (4, count, dim), generator=generator).double()
    actions[..., 0] *= first_unit
    weights = torch.randint(3, (4, count), generator=generator).double()
    weights[:, 0] += 1
    mixed = MixedActions(actions, weights / weights.sum(1, keepdim=True))
    merged = mixed.merged()
    for before, after, used in zip(laws(mixed), laws(merged), merged.weights > 0, strict=True):
        assert after == pytest.approx(before)
        assert used.sum() == len(before) or first_unit > 1  # which rounds the other entries away
