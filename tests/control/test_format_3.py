"""``format-3-play.npz`` holds what these files played when they were written."""

from pathlib import Path

import numpy as np
import pytest

import mfl_games as mg

FILES = Path(__file__).parents[1] / "files"


@pytest.mark.parametrize("kind", ["grid", "plain", "regularized", "finite"])
def test_it_plays_what_it_played_and_has_the_same_value(kind):
    solution = mg.load(FILES / f"format-3-{kind}.safetensors")
    pinned = np.load(FILES / "format-3-play.npz")
    assert solution.value_at(solution.states) == pytest.approx(solution.value, abs=1e-4)
    for seat in ("minimizer", "maximizer"):
        drawn = [getattr(solution, seat).sample(state, 16, seed=1) for state in solution.states[:4]]
        assert np.stack(drawn) == pytest.approx(pinned[f"format-3-{kind}/{seat}"], abs=1e-4)
