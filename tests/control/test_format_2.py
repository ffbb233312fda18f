"""Format 2 holds a Q function, and its policies are computed from that whenever they act.

The files were written by release 08be688, and ``format-2-play.npz`` holds what they played there.
"""

from pathlib import Path

import numpy as np
import pytest
import torch

import mfl_games as mg
from scripts import games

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
    same = torch.cdist(actions, actions).numpy() < 1e-6  # a tie between these changes no play
    shift = weights.numpy() - pinned[f"{name}/{seat}/weights"]
    assert abs(same @ shift[..., None]).max() <= 1e-3
    drawn = policy.sample(solution.states[0], 16, seed=1)
    assert drawn == pytest.approx(pinned[f"{name}/{seat}/sample"], abs=1e-4)


def test_it_serves_as_a_start_and_is_saved_again_as_it_was(tmp_path):
    old, (game, value) = mg.load(FILES / "format-2.safetensors"), games.mixed_line()
    new = mg.solve(game, temperature=0, start=old)
    assert new.value == pytest.approx(value(new.states), abs=1e-3)
    old.save(tmp_path / "again")
    assert np.array_equal(
        mg.load(tmp_path / "again").maximizer.sample([1], 9), old.maximizer.sample([1], 9)
    )
    with pytest.raises(ValueError, match="start=solution"):
        old.minimizer.to_torch()


def test_networks_begin_from_its_value(hasty, brief_attacks):
    game, value = games.mixed_line()
    stop = {"callback": lambda progress: True, "q": mg.NeuralQ(steps=600)}
    warm = hasty(game, start=FILES / "format-2.safetensors", **stop)
    assert abs(warm.value - value(warm.states)).mean() < 0.1  # from nothing, it would miss by 5
