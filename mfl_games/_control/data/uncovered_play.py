"""How much of play lies where a log has no rows, so that its model can only guess."""

import numpy as np
import scipy.spatial
import torch
from torch import Generator, Tensor

from mfl_games._arrays import Array
from mfl_games._control.data.learned_model import ModelFit
from mfl_games._games.action_inputs import network_input
from mfl_games._randomness import uniform

_ROWS = 20_000  # of the log that are compared with, at most
_STATES, _ACTIONS = 256, 8  # along play, and pairs of actions in each
_SPARSE = 0.98  # the quantile of the held-out rows' distances to the log: one in its thin parts
_BEYOND = 2.0  # times that distance, from which nothing is known


def uncovered_share(fit: ModelFit, visited: Tensor, generator: Generator) -> float:
    """Of the ``visited`` states, those in which an attacker can act far from every row.

    Distances are in the log's own standard deviations, so a narrow one covers little.
    """
    priors, rows, held = fit.model.priors, fit.model.rows, fit.held
    assert rows is not None

    def points(states: Tensor, x: Tensor, y: Tensor) -> Array:
        return torch.cat([states, *map(network_input, priors, (x, y))], 1).cpu().numpy()

    rows = rows[uniform(generator, len(rows)).argsort()[:_ROWS]]
    states = visited[(len(visited) * uniform(generator, _STATES)).long()]
    states = states.repeat_interleave(_ACTIONS, 0)
    logged = points(rows.states, rows.x, rows.y)
    tried = points(states, *(prior.draw(generator, len(states)) for prior in priors))
    # A column that never varies in the log is far off as soon as it varies at all.
    unit = np.maximum(logged.std(0), 1e-3 * tried.std(0) + 1e-6 * abs(logged).max(0) + 1e-30)
    tree = scipy.spatial.KDTree(logged / unit)
    usual = tree.query(points(held.states, held.x, held.y)[: len(tried)] / unit)[0]
    distances = tree.query(tried / unit)[0].reshape(_STATES, _ACTIONS)
    return float((distances > _BEYOND * np.quantile(usual, _SPARSE)).any(1).mean())
