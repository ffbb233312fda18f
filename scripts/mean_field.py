"""The paper's algorithms on its own game with infinitely many particles, and the exact gap.

A law is a vector on a grid, and one Langevin step is a Markov kernel on that grid.
"""

import numpy as np
from scipy.special import expit, log_softmax, logsumexp, rel_entr

NODES = np.linspace(-9, 9, 301)
LOG_PRIOR = log_softmax(-(NODES**2) / 2)
PRIOR = np.exp(LOG_PRIOR)
_APART = NODES[:, None] - NODES
PAYOFF = expit(_APART**2)
_SLOPE = 2 * _APART * PAYOFF * (1 - PAYOFF)
_REACHED = (np.arange(len(NODES))[:, None] + np.arange(-16, 17)).clip(0, len(NODES) - 1)


def objective(p, q, temperature):
    return p @ PAYOFF @ q + temperature * (rel_entr(p, PRIOR).sum() - rel_entr(q, PRIOR).sum())


def gap(p, q, temperature):
    responses = logsumexp(LOG_PRIOR + p @ PAYOFF / temperature) + logsumexp(
        LOG_PRIOR - PAYOFF @ q / temperature
    )
    return temperature * (responses + rel_entr(p, PRIOR).sum() + rel_entr(q, PRIOR).sum())


def density(points, weights=None, width=0.15):
    """Particles as a law on the grid, by a Gaussian kernel."""
    law = np.average(
        np.exp(-((NODES[:, None] - points) ** 2) / (2 * width**2)), axis=1, weights=weights
    )
    return law / law.sum()


def _kernels(p, q, temperature, rate):
    """Each seat's Langevin step against the other's law."""
    for slope in (_SLOPE @ q, -(_SLOPE @ p)):
        mean = NODES - rate * (slope + temperature * NODES)
        kernel = np.exp(-((NODES[_REACHED] - mean[:, None]) ** 2) / (4 * temperature * rate))
        yield kernel / kernel.sum(1, keepdims=True)


def _advance(laws, kernels):
    moved = (law[:, None] * kernel for law, kernel in zip(laws, kernels, strict=True))
    return np.array([np.bincount(_REACHED.ravel(), mass.ravel()) for mass in moved])


def averaged_gradient(temperature, steps, exponent, rate=0.3):
    """Yield the averaged pair after each step."""
    laws = average = np.array([PRIOR, PRIOR])
    total = 1.0
    for k in range(2, steps + 2):
        laws, total = _advance(laws, _kernels(*average, temperature, rate)), total + k**exponent
        average = average + k**exponent / total * (laws - average)
        yield average


def anchored_best_response(temperature, outer, inner, speed, rate=0.3):
    """Yield the anchor after each outer step."""
    laws = anchor = np.array([PRIOR, PRIOR])
    for _ in range(outer):
        kernels = list(_kernels(*anchor, temperature, rate))
        for _ in range(inner):
            laws = _advance(laws, kernels)
        anchor = anchor + speed * (laws - anchor)
        yield anchor
