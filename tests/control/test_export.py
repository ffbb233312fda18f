import numpy as np
import pytest
import torch

import mfl_games as mg
from mfl_games._control.networks.initialization import new_proposer, new_value
from mfl_games._control.state_policy import StateFormat, StatePolicy
from mfl_games._control.vector_model import KnownModel
from mfl_games._randomness import make_generator, normal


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


@pytest.mark.parametrize("prior", [mg.Box([-1, 0], [3, 1]), mg.Simplex(3), mg.Discrete(4)])
@pytest.mark.parametrize("periodic", [(), (1,)])
def test_one_state_is_answered_as_a_batch_is(prior, periodic):
    generator, states = make_generator(0), mg.Box([-1] * 3, 2)
    rules = lambda s, x, y: s[..., 0], lambda s, x, y: s
    model = KnownModel(mg.ContinuousGame(*rules, states, 0.5, prior, prior, periodic=periodic))
    network = new_proposer(model, new_value(model, 7, generator), 0, True, generator)
    network.layers[-1] += normal(generator, *network.layers[-1].shape).float() / 9
    policy = StatePolicy(network, 0, StateFormat(3), prior.finite)
    for seed, state in enumerate(9 * states.sample(30)):
        one, many = (policy.draw([state] * n, np.random.default_rng(seed))[0] for n in (1, 2))
        assert one == pytest.approx(many, abs=1e-5)
