"""From stage certificates to the gap and the error of the Markov game.

If one backup under the minimizer's policy raises V by at most ``d(s)``, then a best response to
that policy earns at most ``V(s) + d(s) + discount * max(d) / (1 - discount)``; likewise below.
"""

from dataclasses import dataclass

import numpy as np

from mfl_games._model.chain import Array, Chain


@dataclass(frozen=True)
class Verdict:
    value: Array
    error: Array
    gap: Array


def _accumulate(stage: Array, discount: float) -> Array:
    return stage + discount * float(stage.max()) / (1 - discount)


def beyond_noise(residual: Array, noise: Array) -> Array:
    """The part of a Bellman residual that sampling error does not explain."""
    return np.sign(residual) * np.maximum(np.abs(residual) - noise, 0)


def markov_gap(residual: Array, regret: Array, discount: float) -> Array:
    """``residual [states]`` is ``TV - V``; ``regret [states, 2]``; both are 0 at an ending."""
    above = _accumulate(regret[:, 0] + residual, discount)
    return np.maximum(above + _accumulate(regret[:, 1] - residual, discount), 0)


def judge(values: Array, residual: Array, regret: Array, noise: Array, chain: Chain) -> Verdict:
    """Noise in a stage value moves the policies at second order, so it is no part of the gap."""
    value = values + chain.total(residual)
    upper = values + _accumulate(residual + regret[:, 0] + noise, chain.discount)
    lower = values - _accumulate(regret[:, 1] + noise - residual, chain.discount)
    gap = markov_gap(beyond_noise(residual, noise), regret, chain.discount)
    return Verdict(value, np.maximum(upper - value, value - lower), gap)
