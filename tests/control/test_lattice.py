import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import mfl_games as mg
from mfl_games._control.grid.lattice import GridValue, Lattice
from mfl_games._control.vector_model import noise_nodes


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(1, 3), st.integers(3, 12), st.floats(-6, 6), st.floats(1, 1000))
def test_interpolation_is_exact_for_linear_functions(dim, side, magnitude, reach):
    unit = torch.tensor([[-1.0] * dim, [1.0] * dim], dtype=torch.float64) * 10**magnitude
    boxes = torch.stack([unit, unit * reach**0.5, unit * reach])
    lattice = Lattice.covering(boxes, (0.4, 0.3, 0.3), 0 * unit[0], side, {})
    states = torch.from_numpy(np.random.default_rng(side).uniform(*boxes[2].numpy(), (50, dim)))
    slope = torch.arange(1.0, dim + 1).double()
    found = GridValue(lattice, lattice.nodes @ slope)(states)
    assert found.numpy() == pytest.approx((states @ slope).numpy(), abs=1e-9 * boxes.max().item())


def test_a_periodic_axis_joins_its_ends():
    box = torch.tensor([[0.0], [4.0]], dtype=torch.float64)
    lattice = Lattice.covering(torch.stack([box, box]), (0.5, 0.5), box[1], 5, {})
    value = GridValue(lattice, lattice.nodes[:, 0])
    assert value(box.new_tensor([[3.5], [-0.5], [9.0]])).tolist() == pytest.approx([1.5, 1.5, 1])


@pytest.mark.parametrize("dim", [1, 3, 12])
def test_the_nodes_of_gaussian_noise_have_its_moments(dim):
    nodes = (noise_nodes(mg.Gaussian(dim, 1, 2)) - 1).numpy()
    assert nodes.mean(0) == pytest.approx(0, abs=1e-12)
    assert nodes.T @ nodes / len(nodes) == pytest.approx(4 * np.eye(dim))
