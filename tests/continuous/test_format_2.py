"""Format 2 holds a Q function, and its policies are computed from that whenever they act.

The files were written by release 08be688, and ``format-2-play.npz`` holds what they played there.
"""

from pathlib import Path

import numpy as np
import pytest
import torch

import mfl_games as mg

FILES = Path(__file__).parents[1] / "files"
NAMES = sorted(path.stem for path in FILES.glob("format-2*.safetensors"))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("seat", ["minimizer", "maximizer"])
def test_it_plays_what_it_played_when_it_was_written(name, seat):
    solution, pinned = mg.load(FILES / f"{name}.safetensors"), np.load(FILES / "format-2-play.npz")
    policy = getattr(solution, seat)
    (iterate,) = solution.equilibria.at(torch.tensor(solution.states[:3]))
    actions, weights = iterate.actions[policy.seat], iterate.weights[:, policy.seat]
    used = pinned[f"{name}/{seat}/weights"] > 1e-6  # the order of unused atoms rests on ties
    assert actions.numpy()[used] == pytest.approx(pinned[f"{name}/{seat}/actions"][used], abs=1e-4)
    assert weights.numpy() == pytest.approx(pinned[f"{name}/{seat}/weights"], abs=1e-3)
    drawn = policy.sample(solution.states[0], 16, seed=1)
    assert drawn == pytest.approx(pinned[f"{name}/{seat}/sample"], abs=1e-4)
