"""How large V's errors usually are in a state, which weights its regression.

Plain least squares spends a network on its cliffs. Where V is flat it then errs by more than the
actions differ, and a policy keeps no margin. So an error counts in inverse proportion to the usual
one there, as in beta-NLL (Seitzer et al., 2022). The weights depend on the state alone, so V still
tends to the mean of its targets.
"""

import torch
from torch import Generator, Tensor

from mfl_games._mlp import Soap, forward, new_layers

_WIDTH = 32  # of the hidden layers
_RATE = 1e-2  # it never falls, since the errors keep changing
_FINEST = 0.03  # of the mean error: sizes are told apart down to this, and up to its inverse


class ErrorSize:
    def __init__(self, inputs: int, generator: Generator) -> None:
        self.layers = new_layers([inputs, _WIDTH, _WIDTH, 1], generator)
        self.layers[-1].zero_()
        self.optimizer = Soap(self.layers)

    def factors(self, inputs: Tensor) -> Tensor:
        """On the errors at these encoded states. Their mean square is 1."""
        sizes = forward(self.layers, inputs)[:, 0].exp().clamp(max=1 / _FINEST)
        weights = 1 / (sizes + _FINEST)
        return (weights / weights.mean()).sqrt()

    def learn(self, inputs: Tensor, errors: Tensor) -> None:
        sizes = errors.abs().float()
        logarithms = (sizes / (sizes.mean() + 1e-30) + _FINEST / 4).log()
        with torch.enable_grad():
            loss = (forward(self.layers, inputs)[:, 0] - logarithms).square().mean()
            self.optimizer.descend(loss, _RATE)
