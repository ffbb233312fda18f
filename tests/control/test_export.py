import numpy as np
import pytest
import torch

import mfl_games as mg


@pytest.fixture(params=["grid", "plain", "regularized"])
def solution(request, mixed, rough, tmp_path):
    """As it loads without its game, which is the network alone."""
    solved = {"grid": mixed[2], "plain": rough[1][0], "regularized": rough[1][1]}[request.param]
    solved.save(tmp_path / "saved")
    return mg.load(tmp_path / "saved")


def test_the_exported_module_plays_the_same_policy(solution):
    states = torch.tensor(solution.states).float()
    module, batch = solution.maximizer.to_torch(), {"states": {0: torch.export.Dim("n", max=2**30)}}
    exported = torch.export.export(module, (states[:7],), dynamic_shapes=batch).module()
    actions, probabilities = exported(states)
    assert (actions.dtype, probabilities.dtype) == (torch.float32, torch.float32)
    assert probabilities.sum(1).numpy() == pytest.approx(1, abs=1e-5)
    drawn = solution.maximizer.sample(solution.states[3], 20_000)
    for power in (1, 2):  # a density's stand-ins match it only roughly
        mean = (probabilities[3] @ actions[3] ** power).numpy()
        assert mean == pytest.approx((drawn**power).mean(0), abs=4 / np.sqrt(len(drawn)))
