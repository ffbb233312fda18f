import numpy as np
import pytest
import torch

import mfl_games as mg
from scripts import cart_pole, games
from scripts.riccati import Riccati
from tests.marks import IN_CI

BOX = mg.Box(-1, 1)
slow = pytest.mark.slow


def acting(solution):
    rng = np.random.default_rng(0)
    return [lambda s, p=p: p.draw(s, rng) for p in (solution.minimizer, solution.maximizer)]


@pytest.mark.parametrize(
    ("riccati", "keywords"),
    [
        pytest.param(Riccati(4, 2), {"q": mg.NeuralQ(steps=1000)}, marks=IN_CI),
        pytest.param(Riccati(4, 2), {"solver": mg.ABR()}, marks=slow),
        pytest.param(
            Riccati(4, 2, 2, units=np.array([0.01, 1, 100, 1e3]), stake=1e4), {}, marks=slow
        ),
        pytest.param(Riccati(8, 4, bent=True), {}, marks=slow),
    ],
)
def test_a_riccati_game_is_solved_and_its_figures_cover_the_truth(riccati, keywords):
    solution = mg.solve(riccati.game(), temperature=0, **keywords)
    exact, loss = riccati.value(solution.states), riccati.loss(*acting(solution), solution.states)
    miss = abs(solution.value - exact).mean()
    assert max(loss, miss) < 0.02 * exact.mean()
    assert loss <= solution.gap.mean() <= solution.tol < exact.mean() / 4
    assert miss <= solution.error.mean()


@slow
def test_action_boxes_that_are_far_too_wide():
    riccati = Riccati(4, 2, 1, room=15)
    solution = mg.solve(riccati.game(), temperature=0)
    exact, loss = riccati.value(solution.states), riccati.loss(*acting(solution), solution.states)
    miss = abs(solution.value - exact).mean()
    assert max(loss, miss) < 0.02 * exact.mean()
    assert loss <= solution.gap.mean() <= solution.tol < exact.mean() / 10
    assert miss <= solution.error.mean()


@slow
def test_networks_find_the_mixture_that_only_the_long_run_asks_for():
    game, value = games.mixed_line()
    solution = mg.solve(game, temperature=0, solver=mg.AG())
    assert "networks" in solution.method
    assert np.quantile(abs(solution.value - value(solution.states)), 0.95) < 1e-3 * game.scale
    for state in (-1.5, 0.0, 1.0):
        high = (solution.maximizer.sample([state], 4000) > 0.9).mean()
        assert high == pytest.approx(0.5 + 20 * state / 81, abs=0.05)


@slow
def test_rock_paper_scissors_in_six_dimensions():
    game, _, probabilities = games.rock_paper_scissors(6)
    solution = mg.solve(game, temperature=0)
    found = solution.minimizer.to_torch()(torch.tensor(solution.states).float())[1].numpy()
    assert np.quantile(abs(found - probabilities(solution.states)), 0.95) < 0.05


@pytest.mark.parametrize(
    ("prior", "cost", "free_energy"),
    [
        pytest.param(mg.Gaussian(2), lambda x: x.sum(-1), -1.0, marks=IN_CI),
        pytest.param(BOX, lambda x: x[..., 0], -np.log(np.sinh(1)), marks=slow),
        pytest.param(mg.Simplex(3), lambda x: x[..., 0], -np.log(2 / np.e), marks=slow),
        pytest.param(
            mg.Discrete(40),
            lambda x: 3.0 * (x[..., 0] >= 10),
            -np.log(0.25 + 0.75 * np.exp(-3)),
            marks=slow,
        ),
    ],
)
def test_a_policy_above_temperature_0_is_the_gibbs_law(hasty, prior, cost, free_energy):
    states = mg.Box([-1] * 4, 1)
    game = mg.ContinuousGame(
        lambda s, x, y: cost(x) + s[..., 0], lambda s, x, y: s, states, 0, prior, BOX
    )
    solution = hasty(game, temperature=1, q=mg.NeuralQ(steps=800))
    assert (solution.value - solution.states[:, 0]).mean() == pytest.approx(free_energy, abs=0.03)


@slow
def test_dynamics_without_a_gradient():
    riccati = Riccati(4, 2)
    game = riccati.game()
    rules = [
        lambda *parts, f=f: f(*map(np.asarray, parts)) for f in (riccati.reward, riccati.dynamics)
    ]
    solution = mg.solve(
        mg.ContinuousGame(*rules, game.states, game.discount, *game.priors), temperature=0
    )
    assert riccati.loss(*acting(solution), solution.states) < 0.02 * solution.value.mean()


@slow
@pytest.mark.parametrize("width", [0.01, 0.3])
def test_play_that_travels_far_from_its_starts(width):
    def reward(s, x, y):
        return ((s[..., :2] - 3) ** 2 + 0.1 * x**2 - y**2).sum(-1)

    def dynamics(s, x, y):
        speed = s[..., 2:] + 0.1 * (x + y)
        return torch.cat([s[..., :2] + 0.1 * speed, speed], -1)

    spaces = mg.Box([-width] * 4, width), 0.95, mg.Box([-1] * 2, 1), mg.Box([-0.3] * 2, 0.3)
    solution = mg.solve(mg.ContinuousGame(reward, dynamics, *spaces), temperature=0)
    s, played = torch.zeros(1, 4), 0.0
    for step in range(200):
        x, y = (torch.tensor(act(s.numpy())) for act in acting(solution))
        played, s = played + 0.95**step * reward(s, x, y).item(), dynamics(s, x, y)
    assert solution.converged
    assert s[0, :2].tolist() == pytest.approx([3, 3], abs=0.2)
    assert solution.value_at([[0.0] * 4])[0] == pytest.approx(played, rel=0.02)


@slow
def test_a_pole_is_balanced_though_every_step_pays_a_large_constant():
    solution = mg.solve(cart_pole.game())
    assert solution.converged
    assert solution.tol < 5  # the costs are about 12, on top of 50,000
    assert cart_pole.largest_angle(*acting(solution), solution.states) < 0.05


def test_networks_that_overflow_are_named(hasty, monkeypatch):
    monkeypatch.setattr("mfl_games._control.networks.drift._MOVE", float("inf"))
    with pytest.raises(mg.NumericalError, match="policies diverge"):
        hasty(games.planted(4)[0], q=mg.NeuralQ(steps=24))
