"""The learner for continuous states, with one part taken out at a time by patching the package."""

import contextlib
import math
from unittest import mock

import torch

import mfl_games as mg
from mfl_games._control.continuous_solve import ContinuousSolve
from scripts import cart_pole, mixing, planar
from scripts.continuous import SEEDS, alone
from scripts.pages import extent, table
from scripts.records import Experiment, Row, column
from scripts.riccati import Riccati

TRAINING = {"q": mg.NeuralQ(steps=3000), "tol": 1e-9}  # which no estimate cuts short
CORNERS, AGES = "corners that follow the gradients", "episodes of staggered ages"
ATTACKS = "attacks between the rounds"
PARTS = {
    "nothing": {},
    "TD(λ)": {"networks.walkers._TRACE": 0},
    AGES: {"networks.walkers.Walkers._staggering": lambda self: 0},
    "deviations": {"networks.walkers._DEVIATING": 0},
    "weights by the usual error": {
        "networks.error_size.ErrorSize.factors": lambda self, inputs: 1.0
    },
    "less weight far out": {"networks.learner._NEAR": math.inf},
    "scales that follow play": {"networks.learner._ADAPTING": 0},
    "V's quadratic form": {"networks.value_network._FORM_GAIN": 0},
    "the return to anchors": {"networks.drift._SPRING": 0},
    CORNERS: {"networks.corners._WORTH": math.inf},
    "the search by idle particles": {"networks.drift._IDLE": 0},
    "the first particle's pace": {"networks.drift._FIRST": 1.0, "networks.drift._FIRST_LIMIT": 2.0},
    "ties go to the first particle": {"stage_game._TIED": 0},
    "the network's exposure in V": {"stage_game._EXPOSURE": 0},
    "those two, and play by the network alone": {"stage_game._NEARLY_PURE": -1},
    ATTACKS: {"trainings.NetworkTraining._needs_attacks": lambda self, wanted: False},
}


def unjudged(solve, candidate):
    yield
    return solve.unmeasured(candidate, crude=True)


@contextlib.contextmanager
def without(part):
    with contextlib.ExitStack() as stack:
        for name, replacement in PARTS[part].items():
            stack.enter_context(mock.patch(f"mfl_games._control.{name}", replacement))
        yield


def trained(part, game, seed):
    with without(part), mock.patch.object(ContinuousSolve, "measurement", unjudged):
        return mg.solve(game, seed=seed, **TRAINING)


def falls(controller, starts):
    """The share of episodes, under the worst of several square waves."""
    shares, game = [], cart_pole.falling()
    for half_period in (3, 10, 30, 100, 500):
        s, fallen = torch.tensor(starts), torch.zeros(len(starts), dtype=torch.bool)
        for step in range(500):
            push = s.new_tensor([3 * (-1) ** (step // half_period)])
            following = cart_pole.dynamics(s, torch.tensor(controller(s.numpy())), push)
            fallen |= game.terminal(following)
            s = s.where(fallen[:, None], following)
        shares.append(fallen.double().mean().item())
    return max(shares)


def riccati(solve, seed):
    exact = Riccati(4, 2, seed)
    s = exact.game().states.sample(500, seed)
    return 100 * exact.loss(*alone(solve(exact.game()), seed), s) / exact.value(s).mean()


def goalie(solve, seed):
    solution = solve(mixing.GOALIE.game())
    atoms = solution.minimizer.atoms, solution.maximizer.atoms
    return mixing.exploitability(mixing.GOALIE, *atoms, seed)[0]


def pendulum(solve, seed):
    judge = planar.Judge(planar.Pendulum(), 101)
    pair = [lambda s, act=act: act(s)[:, 0] for act in alone(solve(judge.rules.game()), seed)]
    return judge.exploitability(*pair, judge.starts(500, seed))


def pole(solve, seed):
    solution = solve(cart_pole.falling())
    return 100 * falls(alone(solution, seed)[0], solution.states)


def thrusters(solve, seed):
    rules = mixing.Thrusters(mixing.DODGE, 3)
    return rules.exploitability(solve(rules.game()), seed)[0]


FEW_ENTRIES = {
    "Riccati (4, 2): loss, %": riccati,
    "goalie": goalie,
    "pendulum": pendulum,
    "cart-pole: falls, %": pole,
}
MANY_ENTRIES = {"dodge, 6 entries": thrusters}  # the only one whose corners move
GAMES = FEW_ENTRIES | MANY_ENTRIES
PLAYED = {"nothing": GAMES, CORNERS: MANY_ENTRIES, AGES: {"goalie": goalie}}


def trial(part, seed):
    if part == ATTACKS:
        from agents import solve_tag  # needs the extra "examples"

        with without(part):
            solution = mg.solve(solve_tag.tag(300_000), seed=seed)
        return {"its own attack": solution.exploitability.mean(), "gap": solution.gap.mean()}
    games = PLAYED.get(part, FEW_ENTRIES)
    return {name: loss(lambda g: trained(part, g, seed), seed) for name, loss in games.items()}


def texts(results):
    rows = [
        [part, *(extent(column(trials, game), 2) if game in trials[0] else "" for game in GAMES)]
        for part, trials in results.items()
        if part != ATTACKS
    ]
    tag = {key: extent(column(results[ATTACKS], key), 2) for key in results[ATTACKS][0]}
    return {
        "learner": table(["without", *GAMES], rows),
        "learner-tag": table(["without", *tag], [[ATTACKS, *tag.values()]]),
    }


LEARNER = Experiment(
    {part: Row(trial, (part,), SEEDS) for part in PARTS},
    texts,
    vector_states=True,
    libraries=("mpe2",),
)
