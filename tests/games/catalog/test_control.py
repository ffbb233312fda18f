import numpy as np
import pytest
import torch

import mfl_games as mg
from scripts import planar


def test_the_pendulum_follows_the_judges_own_formulas():
    game, rules = mg.make_game("pendulum"), planar.Pendulum()
    s, x, y = (prior.sample(500, i) for i, prior in enumerate((game.states, *game.priors)))
    rewards, following, _ = game.step(*map(torch.tensor, (s, x, y, s[:, :0])))
    expected = rules.step(s, x[:, 0], y[:, 0])
    assert rewards.numpy() == pytest.approx(expected[0])
    assert following.numpy() == pytest.approx(expected[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rules", "uniform"), [(planar.Pendulum(), 234), (planar.Chauffeur(), 29.5)]
)
def test_a_planar_game_stands_up_to_an_independent_judge(rules, uniform):
    solution, judge = mg.solve(rules.game(), temperature=0), planar.Judge(rules)
    starts, rng = judge.starts(2000, 0), np.random.default_rng(0)
    pair = [lambda s, p=p: p.draw(s, rng)[:, 0] for p in (solution.minimizer, solution.maximizer)]
    exact, found = judge.value()(starts), judge.exploitability(*pair, starts)
    assert found < min(0.01 * uniform, solution.gap.mean())
    assert abs(solution.value_at(starts) - exact).mean() < 0.03 * np.ptp(exact)


@pytest.mark.slow
def test_the_chase_converges_to_a_value_with_its_symmetries():
    solution = mg.solve(mg.make_game("chase"), temperature=0.02)
    s, slack = solution.states, 0.03 * np.ptp(solution.value)
    for image in (-s, s[:, [1, 0, 3, 2]], s * [1, -1, 1, -1]):
        assert abs(solution.value_at(image) - solution.value).mean() < slack


@pytest.mark.slow
def test_one_step_of_the_chase_has_the_value_that_a_grid_of_actions_gives():
    game = mg.make_game("chase", discount=0)
    solution = mg.solve(game, temperature=0.02)
    exact = []
    for state in torch.tensor(solution.states[:12]):
        stage = mg.Game.one_shot(lambda x, y, s=state: game.reward(s, x, y), *game.priors)
        exact.append(mg.solve(stage, temperature=0.02, solver=mg.Grid()).value[0])
    misses = abs(solution.value[:12] - exact)
    assert misses.mean() < 0.03 * (max(exact) - min(exact))
    assert (misses <= solution.error[:12]).all()
