"""Families of games with known answers, for the calibration. None is judged by the package.

Each function draws a ``Case`` from a seed.
"""

import types
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.optimize
import torch

import mfl_games as mg
from scripts import default_games, games, reference

DIMS = (1, 1, 2, 2, 2, 3, 3, 4, 4, 6, 8, 16)


@dataclass
class Case:
    game: mg.Game | mg.Functional
    value: np.ndarray
    settings: dict = field(default_factory=dict)
    true_gap: Callable = lambda solution: np.nan  # where it is not known


def _line(prior, others):
    """A dense grid, and the points on both sides of the opponent's atoms."""
    low, high = prior.low[0], prior.high[0]
    points = np.concatenate([np.linspace(low, high, 4001), others - 1e-9, others + 1e-9])
    return torch.from_numpy(points.clip(low, high))[:, None]


def _answers(game, state, seat, atoms, weights):
    """Rewards and transitions of a seat's points against one state's atoms."""
    atoms, weights = atoms[weights > 0], torch.from_numpy(weights[weights > 0])
    pair = _line(game.priors[seat], atoms)[:, None], torch.from_numpy(atoms)[None, :, None]
    inputs = torch.tensor([[state]]), pair[seat], pair[1 - seat]
    flows = (game.transition(*inputs) * weights[:, None]).sum(1) if game.discount else None
    return game.reward(*inputs) @ weights, flows


def _sum_gap(parts, solution):
    """Of a sum of one-shot games, each on one coordinate."""
    gap = 0.0
    for axis, (size, part) in enumerate(parts):
        for seat, other in enumerate((solution.maximizer, solution.minimizer)):
            rewards = _answers(part, 0, seat, other.actions[0, :, axis], other.weights[0])[0]
            gap += size * ((2 * seat - 1) * rewards).max().item()
    return gap


def _markov_gap(game, solution):
    totals = np.zeros((2, game.states))
    for seat, other in enumerate((solution.maximizer, solution.minimizer)):
        live = [state for state in range(game.states) if state not in game.terminal]
        options = [_answers(game, s, seat, other.actions[s, :, 0], other.weights[s]) for s in live]
        for _ in range(30):  # policy iteration
            system, paid = np.eye(game.states), np.zeros(game.states)
            for state, (rewards, flows) in zip(live, options, strict=True):
                gains, ahead = (2 * seat - 1) * rewards.numpy(), game.successors[state]
                best = (gains + game.discount * flows.numpy() @ totals[seat, ahead]).argmax()
                system[state, ahead] -= game.discount * flows[best].numpy()
                paid[state] = gains[best]
            totals[seat] = np.linalg.solve(system, paid)
    return totals.sum(0)


def _summed(parts):
    def payoff(x, y):
        state = torch.zeros((), dtype=torch.long)
        return sum(
            size * part.reward(state, x[..., [axis]], y[..., [axis]])
            for axis, (size, part) in enumerate(parts)
        )

    sides = ([part.priors[seat] for _, part in parts] for seat in (0, 1))
    boxes = (mg.Box([p.low[0] for p in side], [p.high[0] for p in side]) for side in sides)
    return mg.Game.one_shot(payoff, *boxes)


def _against_reference(game, share, points, **settings):
    """At a temperature of ``share`` of the reward's range."""
    temperature = share * game.scale * (1 - game.discount)
    reach = max(9, (4 / share) ** 0.5)  # where a Gaussian prior costs twice that range
    exact = reference.solve(game, temperature, points, reach)
    settings["temperature"] = temperature
    return Case(game, exact.value, settings, lambda solution: reference.true_gap(exact, solution))


def regularized(seed):
    """One dimension, up to four states, boxes and Gaussians, AG and ABR."""
    solver = (mg.AG(), mg.ABR())[seed % 2]
    return _against_reference(
        games.generated(seed), (0.02, 0.005, 0.1)[seed % 3], 201, solver=solver
    )


def many_states(seed):
    """From 48 states on, the default starts on a quadrature grid."""
    return _against_reference(games.waves(seed, 48 + seed % 17, 1), (0.02, 0.005)[seed % 2], 75)


def plane(seed):
    return _against_reference(games.waves(seed, 3 + seed % 2, 2), 0.02, 19)


def neural(seed):
    return _against_reference(games.generated(seed), 0.02, 201, q=mg.NeuralQ())


def functional(seed):
    """A generated game, in which each seat also pays for the square of a moment of its policy.

    At the equilibrium's moments, each square can give way to its tangent, which leaves a game.
    That game's gap, plus what the tangents lack at a solution's moments, is at least the true gap.
    """
    base, state = games.generated(seed, 1), torch.zeros((), dtype=torch.long)
    t, samples = 0.05 * base.scale, [prior.sample(1000, 0) for prior in base.priors]

    def feature(seat, a):
        standard = (a[..., 0] - samples[seat].mean()) / samples[seat].std()
        return base.scale**0.5 * (standard + 0.5).sin()

    def objective(x, p, y, q):
        squares = (p @ feature(0, x)) ** 2 - (q @ feature(1, y)) ** 2
        return p @ base.reward(state, x[:, None], y[None]) @ q + squares / 2

    def tangent(a, b):
        def payoff(x, y):
            return base.reward(state, x, y) + a * feature(0, x) - b * feature(1, y)

        return reference.solve(mg.Game.one_shot(payoff, *base.priors), t, reach=12)

    def moments(actions, weights):
        features = (feature(seat, torch.tensor(actions[seat]).view(-1, 1)) for seat in (0, 1))
        return np.array([w[0] @ f.numpy() for w, f in zip(weights, features, strict=True)])

    def residual(guess):
        exact = tangent(*guess)
        return moments(exact.nodes, exact.policies) - guess

    root = scipy.optimize.root(residual, [0.0, 0.0], tol=1e-7)
    assert abs(root.fun).max() < 1e-5 * base.scale**0.5, "The reference found no equilibrium."
    (a, b), exact = root.x, tangent(*root.x)

    def true_gap(solution):
        pair = solution.minimizer, solution.maximizer
        found = moments([p.actions for p in pair], [p.weights for p in pair])
        return reference.true_gap(exact, solution) + ((found - root.x) ** 2).sum() / 2

    value = exact.value - a**2 / 2 + b**2 / 2
    return Case(mg.Functional(objective, *base.priors), value, {"temperature": t}, true_gap)


def quadratic(seed):
    """Rotated saddles under a Gaussian, or a Potential that equals it."""
    rng, dim = np.random.default_rng([seed, 1]), DIMS[seed % len(DIMS)]
    a, b = rng.uniform(0.3, 2, (2, dim))
    c = rng.normal(size=dim)
    u, v = rng.normal(size=(2, dim))
    t, turn, terms = 10 ** rng.uniform(-1, 0), games.rotation(dim, seed), np.stack([a, b, c, u, v])

    def payoff(x, y):
        x, y, (a, b, c, u, v) = x @ turn.to(x), y @ turn.to(y), torch.from_numpy(terms).to(x)
        return (a * x**2 / 2 - b * y**2 / 2 + u * x + v * y + c * x * y).sum(-1)

    determinant = (a + t) * (b + t) + c**2
    x, y = -(u * (b + t) + c * v) / determinant, (v * (a + t) - c * u) / determinant
    value = (u @ x + v @ y) / 2 + t / 2 * np.log((a + t) / (b + t)).sum()
    potential = seed % 5 == 0 and dim <= 4
    prior = mg.Potential(lambda z: z.square().sum(-1) / 2, dim) if potential else mg.Gaussian(dim)
    return Case(mg.Game.one_shot(payoff, prior, mg.Gaussian(dim)), value, {"temperature": t})


def _classics(rng, dim):
    names = rng.choice(["guessing", "parrilo", "glicksberg-gross", "townsend"], dim)
    sizes = 10 ** rng.uniform(-1, 1) * rng.uniform(0.5, 1, dim)
    parts = [(float(size), games.PLAIN[name][0]) for size, name in zip(sizes, names, strict=True)]
    return parts, sizes @ [games.PLAIN[name][1] for name in names]


def plain_sum(seed):
    parts, value = _classics(np.random.default_rng([seed, 2]), DIMS[seed % len(DIMS)])
    return Case(_summed(parts), value, {}, lambda s: _sum_gap(parts, s))


def _walled(part, reach, steepness=0.25):
    """With both boxes mapped to [-1, 1]. Actions out to ``reach`` are allowed, but only cost."""
    state, steepness = torch.zeros((), dtype=torch.long), steepness * part.scale

    def payoff(x, y):
        inside = x.clamp(-1, 1), y.clamp(-1, 1)
        actions = (
            prior.low[0] + (a + 1) / 2 * (prior.high[0] - prior.low[0])
            for a, prior in zip(inside, part.priors, strict=True)
        )
        walls = ((x - inside[0]) ** 2 - (y - inside[1]) ** 2)[..., 0]
        return part.reward(state, *actions) + steepness * walls

    return mg.Game.one_shot(payoff, mg.Box(-reach, reach), mg.Box(-reach, reach))


def rotated_plain(seed):
    """A sum of classical games in rotated coordinates, on a box that holds the rotated cube."""
    dim = (2, 2, 3, 4, 6, 8)[seed % 6]
    parts, value = _classics(np.random.default_rng([seed, 6]), dim)
    parts = [(size, _walled(part, dim**0.5)) for size, part in parts]
    summed, turn = _summed(parts), games.rotation(dim, seed)
    state = torch.zeros((), dtype=torch.long)
    game = mg.Game.one_shot(
        lambda x, y: summed.reward(state, x @ turn.to(x), y @ turn.to(y)), *summed.priors
    )

    def true_gap(solution):
        x, y = (
            mg.ParticlePolicy(policy.actions @ turn.numpy(), policy.weights)
            for policy in (solution.minimizer, solution.maximizer)
        )
        return _sum_gap(parts, types.SimpleNamespace(minimizer=x, maximizer=y))

    return Case(game, value, {}, true_gap)


def regularized_sum(seed):
    parts = _classics(np.random.default_rng([seed, 3]), DIMS[seed % len(DIMS)])[0]
    game = _summed(parts)
    t = 0.02 * game.scale
    value = sum(size * reference.solve(part, t / size).value for size, part in parts)
    return Case(game, value, {"temperature": t})


def matrix(seed):
    """A random matrix, played on simplices or with finite actions."""
    rng = np.random.default_rng([seed, 4])
    rows, columns = map(int, rng.integers(2, 17, 2))
    payoffs = rng.normal(size=(rows, columns))
    least = scipy.optimize.linprog(-np.ones(rows), (payoffs + 10).T, np.ones(columns))
    if finite := seed % 2:
        game = mg.Game.from_tables(payoffs)
    else:
        table, priors = torch.from_numpy(payoffs), (mg.Simplex(rows), mg.Simplex(columns))
        game = mg.Game.one_shot(lambda x, y: (x @ table.to(x) * y).sum(-1), *priors)

    def true_gap(solution):
        p, q = (
            side.weights[0]
            @ (np.eye(n)[side.actions[0, :, 0].astype(int)] if finite else side.actions[0])
            for side, n in ((solution.minimizer, rows), (solution.maximizer, columns))
        )
        return (p @ payoffs).max() - (payoffs @ q).min()

    return Case(game, -1 / least.fun - 10, {}, true_gap)


def episodes(seed):
    game, value = games.tug_of_war(4 + seed % 17, (1.0, 0.999, 0.99)[seed % 3])
    return Case(game, value, {}, lambda solution: _markov_gap(game, solution))


def jumps(seed):
    """The silent duel with a random accuracy. It is symmetric, so its value is 0."""
    size, power = 10 ** np.random.default_rng([seed, 5]).uniform([-1, -0.3], [1, 0.3])

    def payoff(x, y):
        return size * (y**power - x**power + torch.sign(x - y) * (x * y) ** power)

    game = games.on_a_line(payoff, mg.Box(0, 1), mg.Box(0, 1))
    return Case(game, 0.0, {}, lambda solution: _sum_gap([(1, game)], solution))


def hidden_jumps(seed):
    """Such a duel, with a fine for firing late, and the maximizer's times in other units."""
    duel, rng, state = jumps(seed).game, np.random.default_rng([seed, 7]), torch.tensor(0)
    fine, start, width = 10 ** rng.uniform([1, -1, -1], [5, 1, 1])

    def payoff(x, y):
        late = (x[..., 0] - 1).clamp(min=0)
        return duel.reward(state, x.clamp(max=1), y.clamp(0, 1)) + fine * duel.scale * late

    fined = mg.Game.one_shot(payoff, mg.Box(0, 1.5), mg.Box(0, 1))
    times = mg.Box(start, start + width)
    game = mg.Game.one_shot(lambda x, y: payoff(x, (y - start) / width), fined.minimizer, times)

    def true_gap(solution):
        y = solution.maximizer
        x, y = solution.minimizer, mg.ParticlePolicy((y.actions - start) / width, y.weights)
        return _sum_gap([(1, fined)], types.SimpleNamespace(minimizer=x, maximizer=y))

    return Case(game, 0.0, {}, true_gap)


def security(seed):
    """Random targets, and a penalty of 100 to a million for too many guards."""
    rng = np.random.default_rng([seed, 8])
    worth, penalty = rng.uniform(0.5, 3, 3 + seed % 8), 10 ** rng.uniform(2, 6)
    guards = int(rng.integers(1, len(worth) // 2 + 1))
    game, value = default_games.security(penalty, worth, guards)

    def true_gap(solution):
        x, p = solution.minimizer.actions[0], solution.minimizer.weights[0]
        y = solution.maximizer
        losses = np.sort(
            worth * np.bincount(y.actions[0, :, 0].astype(int), y.weights[0], len(worth))
        )
        fine = penalty * p @ (x.sum(1) - guards).clip(min=0)
        return (worth * (1 - p @ x)).max() + fine - losses[:-guards].sum()

    return Case(game, value, {}, true_gap)


def steep_walls(seed):
    """Sums of classical games, in which both players are fined outside their boxes."""
    rng = np.random.default_rng([seed, 9])
    parts, value = _classics(rng, 1 + seed % 3)
    parts = [(size, _walled(part, 1.5, 10 ** rng.uniform(2, 6))) for size, part in parts]
    return Case(_summed(parts), value, {}, lambda solution: _sum_gap(parts, solution))


def cooled(seed):
    """The plain game by particles: classical games, duels and tugs of war in turn."""
    parts, value = _classics(np.random.default_rng([seed, 10]), 1 + seed // 3 % 2)
    classic = Case(_summed(parts), value, {}, lambda solution: _sum_gap(parts, solution))
    case = (classic, jumps(seed), episodes(17 * seed))[seed % 3]
    choices = {"solver": mg.AG()}, {"solver": mg.ABR()}, {"solver": mg.AG(), "q": mg.NeuralQ()}
    return replace(case, settings=choices[seed // 6 % 3])


# Each with its share of the games.
FAMILIES = {
    "1 dimension, up to 4 states, regularized": (regularized, 0.1),
    "1 dimension, 48 to 64 states, regularized": (many_states, 0.04),
    "2 dimensions, 3 or 4 states, regularized": (plane, 0.04),
    "1 dimension, with a `NeuralQ`, regularized": (neural, 0.04),
    "1 dimension, a `Functional`": (functional, 0.04),
    "rotated quadratics, `Gaussian` and `Potential`, 1 to 16 dimensions": (quadratic, 0.12),
    "sums of classical games, 1 to 16 dimensions, regularized": (regularized_sum, 0.08),
    "the same, plain": (plain_sum, 0.096),
    "such sums, rotated, 2 to 8 dimensions": (rotated_plain, 0.06),
    "matrices up to 16 by 16, `Simplex` and `Discrete`": (matrix, 0.096),
    "tugs of war, discounts 0.99 to 1": (episodes, 0.068),
    "duels, which have jumps": (jumps, 0.04),
    "duels with a penalty, and jumps off the diagonal": (hidden_jumps, 0.04),
    "security games, with penalties up to a million": (security, 0.04),
    "sums of classical games, with penalties for both players": (steep_walls, 0.04),
    "cooled `AG` and `ABR`, a third of them with a `NeuralQ`": (cooled, 0.06),
}
