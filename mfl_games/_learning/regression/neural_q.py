"""The neural Q-regressor where the model is known, so that targets come for free on a grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Generator, Tensor

from mfl_games._arrays import Array
from mfl_games._errors import check_count, settle_scalars
from mfl_games._games.priors import Prior
from mfl_games._learning.backup import Backup, Iterates
from mfl_games._learning.regression.towers import Tower, TowerPayoff
from mfl_games._mlp import Soap
from mfl_games._payoffs.payoff import Pair, Payoff
from mfl_games._payoffs.stage_games import StageGames
from mfl_games._randomness import sobol
from mfl_games._solvers.stage_solver import Goal, Iterate

_BURST = 40  # steps of the towers between refits
_RATE = 0.01  # of those, at first
_RATE_HALVED = 300  # steps after which it has fallen to a half
_STATES = 4  # in a step, since each costs a least-squares fit
_ASIDE = 0.3  # weight of a sample from the prior against one from the policy
STEPS = 4000  # a budget that a smooth game seldom spends


@dataclass(frozen=True, kw_only=True)
class NeuralQ:
    """Back values up through a trained two-tower network, ``Q = <phi(s, x), psi(s, y)>``.

    Args:
        width: Units in a tower's hidden layers.
        rank: Features of each tower; by default it grows with the actions' dimension.
        steps: Of training. With a known model it is a budget, of 4,000 by default. Without one,
            with finitely many states, the default is 300 for each action dimension, fewer for a
            small log, and up to twice as many for a large one.
    """

    width: int = 64
    rank: int | None = None
    steps: int | None = None

    def __post_init__(self) -> None:
        settle_scalars(self)
        check_count("width", self.width, most=4096)
        if self.steps is not None:
            check_count("steps", self.steps)
        if self.rank is not None:
            check_count("rank", self.rank, least=2, most=512)


def _pseudo_inverse(features: Tensor) -> Tensor:
    gram = features.mT @ features
    ridge = torch.diag_embed(1e-11 * gram.amax((1, 2))[:, None].expand(gram.shape[:2]))
    return torch.cholesky_solve(features.mT, torch.linalg.cholesky(gram + ridge))


def _anywhere(prior: Prior, states: int, count: int, generator: Generator) -> Tensor:
    """Actions from the prior, widened to reach its corners or tails."""
    latent = torch.special.ndtri(sobol(generator, states, count, prior.freedom))
    return prior.decode((1 + (0.4 if prior.bounded else 1.5) / prior.freedom**0.5) * latent)


class NeuralBackup(Backup):
    """All states share the towers; the core between them is linear, so least squares refits it."""

    def __init__(self, stages: StageGames, settings: NeuralQ, generator: Generator) -> None:
        super().__init__(stages)
        dim = max(prior.freedom for prior in self.stages.priors)
        self.rank = settings.rank or min(160, 48 * dim)
        self.q = repr(replace(settings, rank=self.rank, steps=settings.steps or STEPS))
        shared = torch.zeros(self.states, dtype=torch.long, device=generator.device)
        sizes = [settings.width, self.rank]
        self.towers = [Tower.new(p, shared, sizes, True, generator) for p in stages.priors]
        self.optimizer = Soap([layer for tower in self.towers for layer in tower.layers])
        self.budget, self.steps, self.strictness = settings.steps or STEPS, 0, 1.0
        self.regression_error = np.zeros(self.states)

    @property
    def _spent(self) -> bool:
        return self.steps >= self.budget

    def refine(self) -> bool:
        self.strictness /= 2
        return not self._spent

    def approximation(
        self, values: Array, fetch: Iterates, goal: Goal, generator: Generator
    ) -> Payoff:
        assert self.regression_error is not None
        stages, iterates = self.stages.payoff(values), fetch()
        # An error e in Q costs a regularized policy about e^2 / T, and a plain one e.
        wanted = self.strictness * max(goal.tol / 4, np.sqrt(goal.tol * min(goal.temperature)) / 5)
        for _ in range(5):
            if self.steps:
                fitted = self._refit(stages, iterates, generator)
                worst = max(
                    (self.regression_error[p.states.cpu()].max() for p in iterates), default=0
                )
                hot = max((iterate.gap.max().item() for iterate in iterates), default=0)
                if worst < wanted * (1 + min(10, hot / goal.tol / 10)) or self._spent:
                    return fitted
            for _ in range(min(_BURST, self.budget - self.steps)):
                self._train(stages, iterates[self.steps % len(iterates)], generator)
        return self._refit(stages, iterates, generator)

    def _points(self, iterate: Iterate, count: int, generator: Generator) -> tuple[Pair, Tensor]:
        """``count`` actions a side from the policies, as many from anywhere, and their weights."""
        near = iterate.draw_pairs(count, generator)
        x, y = (
            torch.cat([own, _anywhere(prior, len(own), count, generator)], 1)
            for own, prior in zip(near, self.stages.priors, strict=True)
        )
        return (x, y), x.new_tensor([1.0, _ASIDE]).repeat_interleave(count)[:, None]

    def _train(self, stages: Payoff, iterate: Iterate, generator: Generator) -> None:
        """Each tower learns to span the sections of Q along its own action."""
        order = torch.randperm(len(iterate.states), generator=generator, device=generator.device)
        iterate = iterate.select(order[:_STATES])
        points, weight = self._points(iterate, 3 * self.rank // 2, generator)
        stride = max(1, points[0].shape[1] // 32)
        sections = (
            stages.matrix(iterate.states, (points[0], points[1][:, ::stride])),
            stages.matrix(iterate.states, (points[0][:, ::stride], points[1])).mT,
        )
        losses = []
        for tower, actions, section in zip(self.towers, points, sections, strict=True):
            centred = (section - section.mean(1, keepdim=True)).double()
            targets = weight * centred / self.stages.spread
            with torch.enable_grad():
                features = weight * tower(iterate.states[:, None], actions).double()
                best = _pseudo_inverse(features.detach()) @ targets
                losses.append(((features @ best - targets).square().mean() + 1e-20).log())
        self.steps += 1
        with torch.enable_grad():
            self.optimizer.descend(losses[0] + losses[1], _RATE / (1 + self.steps / _RATE_HALVED))

    def _refit(
        self, stages: Payoff, iterates: Sequence[Iterate], generator: Generator
    ) -> TowerPayoff:
        """Fit the cores of these states, and measure their error on fresh pairs of actions."""
        assert self.regression_error is not None
        like = self.towers[0].layers[0].detach().double()
        x, y = (like.new_zeros(self.states, 2, prior.dim) for prior in self.stages.priors)
        cores = like.new_zeros(self.states, self.rank, self.rank)
        fitted = TowerPayoff(
            self.stages.priors,
            (self.towers[0].frozen(), self.towers[1].frozen()),
            cores,
            (x, y),
            self.stages.legal,
        )
        for iterate in iterates:
            states = iterate.states
            points, weight = self._points(iterate, 3 * self.rank, generator)
            for seat, actions in enumerate(points):
                (x, y)[seat][states] = torch.stack(actions.aminmax(dim=1), 1)
            left, right = (
                _pseudo_inverse(weight * fitted.features(seat, states, points[seat])) * weight.T
                for seat in (0, 1)
            )
            targets = stages.matrix(states, points).double()
            level = targets.mean((1, 2))
            cores[states] = left @ (targets - level[:, None, None]) @ right.mT
            fresh = iterate.draw_pairs(256, generator)
            miss = stages.matrix(states, fresh) - fitted.matrix(states, fresh)
            cores[states, 0, 0] += miss.mean((1, 2))
            self.regression_error[states.cpu().numpy()] = miss.std((1, 2)).cpu().numpy()
        return fitted
