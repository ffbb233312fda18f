"""The pictures that show the library at work, and how every picture is saved."""

import io

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image

import mfl_games as mg
from scripts.pages import short
from scripts.records import Experiment, Row

SEED, SHOWN = 700, 500  # the particles of each player in a frame
FRAME_MS, LAST_MS = 600, 2500
PLOTTED = {"pursuit": {"solver": mg.AG(), "q": mg.NeuralQ()}, "pendulum": {}}


def hide_and_seek(x, y):
    """The hider gains on a ring, and most in its east, unless the seeker is near."""
    ring = (-(y.square().sum(-1) - 3).square() / 4).exp() * (1 + y[..., 0] / 8)
    return ring * (1 - torch.exp(-(x - y).square().sum(-1) / 2))


def particles(seed):
    prior = mg.Gaussian(2)
    frames = [{"title": "the priors", "points": [prior.sample(SHOWN, seed + i) for i in (0, 1)]}]

    def follow(progress):
        points = [policy.sample(0, SHOWN, seed) for policy in progress.policies()]
        title = f"sweep {progress.sweep}"
        if progress.measured:
            title = f"measured gap {short(progress.gap)}, tol {short(progress.tol)}"
        frames.append({"title": title, "points": points})

    game, solver = mg.Game.one_shot(hide_and_seek, prior, prior), mg.AG(redraw=False)
    mg.solve(game, temperature=0.002, solver=solver, seed=seed, callback=follow)
    return {"frames": [frame | {"points": np.round(frame["points"], 2)} for frame in frames]}


def animation(frames):
    figures = []
    for frame in frames:
        figures.append(figure := Figure(figsize=(6.4, 3.4), layout="constrained"))
        figure.suptitle(f"MFL-AG on hide and seek: {frame['title']}")
        for seat, axes in enumerate(figure.subplots(1, 2)):
            axes.scatter(*np.transpose(frame["points"][seat]), s=7, color=f"C{seat}", alpha=0.6)
            axes.set(xlim=(-3, 3), ylim=(-3, 3), xticks=[], yticks=[], aspect="equal")
            axes.set_xlabel(("the seeker's particles", "the hider's")[seat])
    return figures


def solved(name, seed):
    return mg.solve(mg.make_game(name), seed=seed, **PLOTTED[name])


def summary(name, seed):
    solution = solved(name, seed)
    return {"method": solution.method, "gap": solution.gap.max(), "tol": solution.tol}


def pictures(results):
    """``Solution.plot`` needs the whole solution, which one seed gives again."""
    plots = {f"{name}.png": lambda name=name: solved(name, SEED).plot() for name in PLOTTED}
    return plots | {"particles.gif": lambda: animation(results["particles"][0]["frames"])}


def save(drawn, path, digest):
    """A figure, or a list of them as an animation. The file names the results that it shows."""
    if isinstance(drawn, Figure):
        drawn.savefig(path, dpi=80, metadata={"Description": digest})
        return
    frames = []
    for figure in drawn:
        figure.savefig(file := io.BytesIO(), dpi=80)
        frames.append(Image.open(file).convert("RGB"))
    durations = [FRAME_MS] * (len(frames) - 1) + [LAST_MS]
    frames[0].save(
        path, save_all=True, append_images=frames[1:], duration=durations, loop=0, comment=digest
    )


GALLERY = Experiment(
    {"particles": Row(particles, (), [SEED])} | {n: Row(summary, (n,), [SEED]) for n in PLOTTED},
    lambda results: {},
    pictures,
    vector_states=True,
)
