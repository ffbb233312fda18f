"""Games with known answers, and a generator of games that the solver has never met."""

import numpy as np
import torch

import mfl_games as mg
from scripts import townsend

PAPER_VALUE = 0.8815260380  # of the built-in sigmoid game at temperature 0.01


def on_a_line(payoff, minimizer, maximizer):
    return mg.Game.one_shot(lambda x, y: payoff(x[..., 0], y[..., 0]), minimizer, maximizer)


def usual_temperature(game):
    """2% of the reward's range, which is the default where there is no plain game."""
    return 0.02 * game.scale * (1 - game.discount)


def _well(z):
    return (z**2 - 1) * (z**2 - 9)


def _cyclic(x, y):
    return (x * x.roll(-1, -1) * y * y.roll(-1, -1) - x**2 * y.roll(-2, -1) ** 2).sum(-1)


_UNIT, _SIGNED = mg.Box(0, 1), mg.Box(-1, 1)

# Plain games and their values. Names follow T. Votroubek's catalogue of continuous games.
PLAIN = {
    "guessing": (on_a_line(lambda x, y: (x - y) ** 2, _SIGNED, _SIGNED), 1.0),
    "parrilo": (
        on_a_line(lambda x, y: 5 * x * y - 2 * y**2 - 2 * y * x**2 - x, _SIGNED, _SIGNED),
        -0.48,
    ),
    "glicksberg-gross": (
        on_a_line(lambda x, y: (1 + x) * (1 + y) * (1 - x * y) / (1 + x * y) ** 2, _UNIT, _UNIT),
        4 / np.pi,
    ),
    "dresher": (on_a_line(lambda x, y: (x - y).abs() * (1 - (x - y).abs()), _UNIT, _UNIT), 1 / 6),
    "double well": (
        on_a_line(lambda x, y: _well(x) - 10 * x * y - _well(y), mg.Box(-4, 4), mg.Box(-4, 4)),
        0.0,
    ),
    "townsend": (townsend.game_of(1), -0.558114),
    "nie-yang-zhou": (mg.Game.one_shot(_cyclic, mg.Simplex(3), mg.Simplex(3)), -1 / 9),
}

SILENT_DUEL = on_a_line(lambda x, y: y - x + torch.sign(x - y) * x * y, _UNIT, _UNIT)  # value 0


def polynomial():
    """Two states, and its plain values."""

    def transition(s, x, y):
        to_first = torch.where(s == 0, y[..., 0], 1 - y[..., 0] ** 2)
        return torch.stack([to_first, 1 - to_first], -1)

    game = mg.Game(
        lambda s, x, y: (1 - 2 * s) * (x - y)[..., 0] ** 2, transition, 2, 0.5, _UNIT, _UNIT
    )
    difference = 9 - 73**0.5
    second = 2 * ((0.5 + difference / 4) ** 2 - difference)
    return game, np.array([second + difference, second])


def rotation(dim, seed=0):
    return torch.from_numpy(np.linalg.qr(np.random.default_rng(seed).normal(size=(dim, dim)))[0])


def rotated_sum(dim, seed=0):
    """The paper's game on each rotated coordinate: ``dim`` times its value."""
    turn = rotation(dim, seed)

    def payoff(x, y):
        return (x @ turn.to(x) - y @ turn.to(y)).square().sigmoid().sum(-1)

    return mg.Game.one_shot(payoff, mg.Gaussian(dim), mg.Gaussian(dim))


def generated(seed, states=None, discount=None):
    """A one-dimensional game of random form, size, offset, action spaces and discount."""
    rng = np.random.default_rng([seed, 2024])
    states = states or int(rng.choice([1, 1, 2, 3, 4]))
    discount = discount or (0.0 if states == 1 else float(rng.choice([0.5, 0.9, 0.95])))
    middles, widths = rng.normal(0, 3, 2), 10 ** rng.uniform(-1, 2, 2)
    gaussian = rng.random(2) < 0.3 * (states == 1)
    priors = [
        mg.Gaussian(1, m, w / 2) if g else mg.Box(m - w, m + w)
        for m, w, g in zip(middles, widths, gaussian, strict=True)
    ]
    size, form = 10 ** rng.uniform(-2, 2), int(rng.integers(3))
    offset = size * rng.normal(0, 3)
    waves = torch.from_numpy(rng.normal(size=(1 + states, states, 4, 4)))

    def surface(output, s, x, y):
        u, v = (x - middles[0]) / widths[0], (y - middles[1]) / widths[1]
        a, b, c, d = waves[output].to(x)[s].unbind(-1)
        if form == 0:
            return (d * torch.sin(2 * a * u + 2 * b * v + 2 * c)).sum(-1) / 2
        if form == 1:
            return (d * torch.exp(-4 * (u - a / 2) ** 2 - 4 * (v - b / 2) ** 2)).sum(-1) + c[
                ..., 0
            ] * (u * v).tanh()[..., 0]
        return (d * torch.tanh(2 * a * u * v + b * u - c * v)).sum(-1) / 2

    def transition(s, x, y):
        return torch.stack([surface(1 + k, s, x, y) for k in range(states)], -1).softmax(-1)

    ends = [states - 1] if states > 3 and rng.random() < 0.5 else None
    return mg.Game(
        lambda s, x, y: offset * (ends is None) + size * surface(0, s, x, y),
        transition,
        states,
        discount,
        *priors,
        terminal=ends,
    )


def logged(game, rows, seed=0, noise=0.0):
    """Transitions from evenly chosen states and actions; ``noise`` is in reward ranges."""
    rng = np.random.default_rng(seed)
    state = rng.choice([s for s in range(game.states) if s not in game.terminal], rows)
    x, y = game.minimizer.sample(rows, 2 * seed), game.maximizer.sample(rows, 2 * seed + 1)
    inputs = [torch.from_numpy(column) for column in (state, x, y)]
    reward = game.reward(*inputs).numpy() + noise * game.scale * (1 - game.discount) * rng.normal(
        size=rows
    )
    cumulative = game.transition(*inputs).numpy().cumsum(-1)
    following = (rng.random((rows, 1)) > cumulative[..., :-1]).sum(-1)
    if game.successors is not None:
        following = game.successors[state, following]
    columns = (state, x, y, reward, following, np.isin(following, game.terminal))
    return mg.Dataset(
        *columns, discount=game.discount, minimizer=game.minimizer, maximizer=game.maximizer
    )


def sign_blotto(fields):
    """Each field goes to the larger force. The game is symmetric, so its value is 0."""
    prior = mg.Simplex(fields)
    return mg.Game.one_shot(lambda x, y: (y - x).sign().mean(-1), prior, prior)


def tug_of_war(cells=10, discount=1.0):
    """A token between two ends that pay -1 and 1, and its plain values."""

    def right(x, y):
        return 0.3 + 0.15 * (x - y)[..., 0] ** 2

    def reward(s, x, y):
        return right(x, y) * (s == cells - 1) - (1 - right(x, y)) * (s == 1)

    def transition(s, x, y):
        return torch.stack([1 - right(x, y), right(x, y)], -1)

    index = np.arange(cells + 1)
    game = mg.Game(
        reward,
        transition,
        cells + 1,
        discount,
        _SIGNED,
        _SIGNED,
        terminal=[0, cells],
        successors=np.stack([index - 1, index + 1], 1).clip(0, cells),
        start=cells // 2,
    )
    walk = 0.55 * np.eye(cells - 1, k=-1) + 0.45 * np.eye(cells - 1, k=1)
    paid = 0.45 * (index[1:-1] == cells - 1) - 0.55 * (index[1:-1] == 1)
    return game, np.pad(np.linalg.solve(np.eye(cells - 1) - discount * walk, paid), 1)


def linear_quadratic(temperature=0.1):
    """Continuous states, and the value as a function of them; at temperature 0.1 or 0."""
    prior = mg.Gaussian(1) if temperature else mg.Box(-3, 3)
    game = mg.ContinuousGame(
        lambda s, x, y: (s**2 + x**2 - 2 * y**2)[..., 0],
        lambda s, x, y, w: 0.9 * s + x + 0.5 * y + 0.1 * w,
        mg.Box(-2, 2),
        0.9,
        prior,
        prior,
        mg.Gaussian(1),
    )
    square, constant = {0.1: (1.518520813, 0.310102923), 0: (1.501556388, 0.135140075)}[temperature]
    return game, lambda s: square * s[:, 0] ** 2 + constant


def mixed_line():
    """The maximizer plays 1 with probability 1/2 + 20 s / 81, and otherwise -1."""
    game = mg.ContinuousGame(
        lambda s, x, y: (s**2 + 2 * x**2 - y**2 / 2)[..., 0],
        lambda s, x, y: s / 4 + x + y,
        mg.Box(-2, 2),
        0.9,
        mg.Box(-0.5, 0.5),
        _SIGNED,
    )
    return game, lambda s: 1.125 * s[:, 0] ** 2 + 5.125


def planted(dim, seed=0, actions=1):
    """Guessing games with a centre that moves with the state, under a value drawn at random."""
    rng = np.random.default_rng([seed, dim])
    waves, centres, turn = torch.from_numpy(rng.normal(0, 1.5 / dim**0.5, (3, dim, max(dim, 4))))
    push, heights = torch.from_numpy(rng.normal(0, 0.3, (2 * actions, dim))), rng.normal(size=4)

    def value(s):
        return (torch.as_tensor(s) @ waves[:, :4] + 1).sin() @ torch.from_numpy(heights)

    def dynamics(s, x, y):
        return (0.6 * s + 0.3 * s @ turn[:, :dim] + torch.cat([x, y], -1) @ push).tanh()

    def reward(s, x, y):
        stage = (x - y - 0.5 * (s @ centres[:, :actions]).tanh()).square().mean(-1) - 1
        return stage + value(s) - 0.9 * value(dynamics(s, x, y))

    box = mg.Box([-1] * actions, 1)
    game = mg.ContinuousGame(reward, dynamics, mg.Box([-1] * dim, 1), 0.9, box, box)
    return game, lambda s: value(s).numpy()


def tanh_network(seed=0):
    """A random network of (x, y) with two layers of 64 units, on boxes of 6 dimensions."""
    generator = torch.Generator().manual_seed(seed)
    sizes = (12, 64), (64, 64), (64, 1)
    first, second, last = (1.5 * torch.randn(a, b, generator=generator) / a**0.5 for a, b in sizes)

    def payoff(x, y):
        hidden = (torch.cat(torch.broadcast_tensors(x, y), -1) @ first.to(x)).tanh()
        return ((hidden @ second.to(x)).tanh() @ last.to(x))[..., 0]

    return mg.Game.one_shot(payoff, mg.Box([-1] * 6, 1), mg.Box([-1] * 6, 1))


def rock_paper_scissors(dim, seed=0):
    """The game, its value, and both seats' probabilities: the stakes move with the state."""
    rng = np.random.default_rng([seed, dim, 3])
    waves, tilts, turn = torch.from_numpy(rng.normal(0, 1.5 / dim**0.5, (3, dim, max(dim, 4))))
    push, heights = torch.from_numpy(rng.normal(0, 0.3, (2, 3, dim))), rng.normal(size=4)

    def value(s):
        return (torch.as_tensor(s) @ waves[:, :4] + 1).sin() @ torch.from_numpy(heights)

    def stakes(s):
        """Entry i is the stake of the pairing that leaves action i out."""
        return 1 + 0.6 * (torch.as_tensor(s) @ tilts[:, :3]).tanh()

    def dynamics(s, x, y):
        return (0.6 * s + 0.3 * s @ turn[:, :dim] + push[0, x[..., 0]] + push[1, y[..., 0]]).tanh()

    def reward(s, x, y):
        stage = ((y - x + 1) % 3 - 1) * stakes(s).gather(-1, (-x - y) % 3)
        return stage[..., 0] + value(s) - 0.9 * value(dynamics(s, x, y))

    moves = mg.Discrete(3)
    game = mg.ContinuousGame(reward, dynamics, mg.Box([-1] * dim, 1), 0.9, moves, moves)
    return game, lambda s: value(s).numpy(), lambda s: (stakes(s) / stakes(s).sum(-1, True)).numpy()


def far_prize(dim=1):
    """Each step of a quarter costs the maximizer 0.1, and passing 4 pays it 100."""

    def dynamics(s, x, y):
        return s + torch.nn.functional.pad(y / 4, (0, dim - 1))

    def reward(s, x, y):
        return 100.0 * (dynamics(s, x, y)[..., 0] > 4) - 0.1 * y[..., 0].abs()

    def value(s):
        steps = np.floor(4 * (4 - s[:, 0])) + 1
        return 100 * 0.95 ** (steps - 1) - 2 * (1 - 0.95**steps)

    rules = reward, dynamics, mg.Box([0] * dim, 1), 0.95, _SIGNED, _SIGNED
    return mg.ContinuousGame(*rules, terminal=lambda s: s[..., 0] > 4), value


def waves(seed, states, dim, branches=3):
    """Rewards and transitions are plane waves in random directions of the joint action."""
    rng = np.random.default_rng([seed, 2025])
    size, discount = 10 ** rng.uniform(-2, 2), float(rng.choice([0.5, 0.8, 0.9]))
    shape = (states, 1 + branches, 3)
    directions = torch.from_numpy(rng.normal(0, 1.5 / dim**0.5, (2, *shape, dim)))
    phases, heights = torch.from_numpy(rng.normal(size=(2, *shape)))
    successors = [rng.choice(states, branches, replace=False) for _ in range(states)]

    def surfaces(outputs, s, x, y):
        along = (
            (each[:, outputs].to(a)[s] * a[..., None, None, :]).sum(-1)
            for each, a in zip(directions, (x, y), strict=True)
        )
        angles = sum(along) + 2 * phases[:, outputs].to(x)[s]
        return (heights[:, outputs].to(x)[s] * angles.sin()).sum(-1) / 2

    box = mg.Box([-1] * dim, 1)
    return mg.Game(
        lambda s, x, y: size * surfaces(slice(1), s, x, y)[..., 0],
        lambda s, x, y: surfaces(slice(1, None), s, x, y).softmax(-1),
        states,
        discount,
        box,
        box,
        successors=np.array(successors),
    )


def three_steps():
    """A Riccati game from the state 1, and its value."""

    def cost(s, x, y):
        return (s**2 + x**2 - 4 * y**2)[..., 0]

    spaces, factor = (mg.Box(1, 1), 1, mg.Box(-2, 2), mg.Box(-2, 2)), 0.0
    for _ in range(3):
        factor = 1 + factor / (1 + factor * (1 - 1 / 16))
    return mg.ContinuousGame(cost, lambda s, x, y: s + x + y / 2, *spaces).with_horizon(3), factor
