"""The stage games that a log teaches.

Q is linear in V. So the towers are trained once, the last layer is fitted to the reward and to
each successor's probability, and every Bellman backup is a weighted sum of those fits.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Generator, Tensor

from mfl_games._arrays import Array
from mfl_games._clock import is_past, part_way
from mfl_games._games.discrete import option_count
from mfl_games._games.markov_chain import UNDISCOUNTED
from mfl_games._games.played_range import played_range
from mfl_games._learning.regression import transition_net
from mfl_games._learning.regression.log_towers import most_useful_steps, train_towers
from mfl_games._learning.regression.neural_q import STEPS, NeuralQ
from mfl_games._learning.regression.ridge import DRAWS, Design, Regression
from mfl_games._learning.regression.rows import Bucket, Rows
from mfl_games._learning.regression.stacking import stacked
from mfl_games._learning.regression.towers import TowerPayoff
from mfl_games._payoffs.payoff import Pair
from mfl_games._payoffs.stage_games import StageGames

_RANKS = (14, 20, 24)  # features of a tower for one action dimension, for two, and for more
_STEPS_AN_AXIS = 300  # of training, for each dimension of an action
_ROWS_A_PRODUCT = 2  # the fewest, which limits the rank of a state with few rows
_MANY_ROWS = 30_000  # in a state, from which the towers' misfit outweighs the noise in the rows
_MORE_RANK = 28  # the features that it then pays to give them
_MORE_STEPS = 2  # and times the steps
_HURRIED_RANK = 8  # once the time is up; the cost of a fit grows as its fourth power
_MAX_BYTES = 4e9  # of a fit, past which it is refused


@dataclass(frozen=True)
class Posterior:
    """What the regression does not know, if the noise in each row has variance 1."""

    errors: Tensor  # [states, 2, DRAWS, rank, rank]: of the reward's core, and of any other
    parameters: Tensor  # [states, 2]


class FittedStages(StageGames):
    def __init__(
        self, rows: Rows, model: TowerPayoff, cores: Tensor, extremes: tuple[float, float]
    ) -> None:
        self.priors, self.discount = rows.data.priors, min(rows.data.discount, UNDISCOUNTED)
        self.live, self.successors, self.legal = rows.live, rows.successors, model.legal
        self.model, self.cores = model, cores  # [states, 1 + k, rank, rank], the reward's first
        self.extremes, live = extremes, torch.from_numpy(np.flatnonzero(rows.live)).to(cores.device)
        self.sampled_range = played_range(
            replace(model, cores=cores[:, 0]).matrix, self.priors, live
        )

    def ahead(self, values: Array) -> Tensor:
        """The cores of ``discount * (P V - V(s))``."""
        gains = self.discount * (values[self.successors] - values[:, None])
        return torch.einsum("so,soab->sab", self.cores.new_tensor(gains), self.cores[:, 1:])

    def payoff(self, values: Array) -> TowerPayoff:
        return replace(self.model, cores=self.cores[:, 0] + self.ahead(values))

    def probabilities(self, s: Tensor, x: Tensor, y: Tensor) -> Tensor:
        states = s.flatten()
        left, right = (
            self.model.features(seat, states, a.flatten(1, -2)).unflatten(1, a.shape[1:-1])
            for seat, a in enumerate((x, y))
        )
        mixed = torch.einsum("s...a,soab->s...ob", left, self.cores[states, 1:])
        return _as_probabilities(torch.einsum("...ob,...b->...o", mixed, right))

    def flows(
        self, states: Tensor, seat: int, own: Tensor, atoms: Tensor, weights: Tensor
    ) -> Tensor:
        cores = self.cores[states, 1:].mT if seat else self.cores[states, 1:]
        mean = weights[:, None] @ self.model.features(1 - seat, states, atoms)
        sections = (cores @ mean.mT[:, None])[..., 0]
        return _as_probabilities(self.model.features(seat, states, own) @ sections.mT)


def _as_probabilities(fitted: Tensor) -> Tensor:
    """A linear fit sums to 1, but can dip below 0 where a successor is rare."""
    shares = fitted.clamp(min=0)
    return shares / shares.sum(-1, keepdim=True)


def _has_many(rows: Rows) -> bool:
    """On a line the usual towers fit closely enough, however many the rows."""
    return rows.counts.max() >= _MANY_ROWS and max(p.freedom for p in rows.data.priors) > 1


def _rank(rows: Rows, settings: NeuralQ) -> int:
    priors = rows.data.priors
    wanted = max(
        _RANKS[min(max(p.freedom for p in priors), len(_RANKS)) - 1],
        *(min(option_count(p), 32) for p in priors),
        _MORE_RANK * _has_many(rows),
    )
    rank = settings.rank or int(np.clip(np.sqrt(rows.counts.max() / _ROWS_A_PRODUCT), 3, wanted))
    outputs = 1 + rows.successors.shape[1] + 2 * DRAWS
    if (needed := 8 * max(len(rows.live) * outputs * rank**2, 8 * rank**4)) > _MAX_BYTES:
        raise ValueError(
            f"rank={rank} needs {needed / 1e9:,.0f} GB to fit this data. Lower it, with "
            "q=mg.NeuralQ(rank=...)."
        )
    return rank


def training_steps(rows: Rows, settings: NeuralQ, effort: float) -> int:
    """``effort`` is the share of the whole training."""
    if settings.steps is not None:
        return max(1, int(effort * settings.steps))
    usual = _STEPS_AN_AXIS * max(prior.freedom for prior in rows.data.priors)
    usual = min(STEPS, usual * (_MORE_STEPS if _has_many(rows) else 1))
    return min(int(effort * usual), most_useful_steps(rows))


def fit(
    rows: Rows, settings: NeuralQ, effort: float, deadline: float, generator: Generator
) -> tuple[FittedStages, Posterior]:
    """``effort`` is the share of the usual training."""
    data, rank, states = rows.data, _rank(rows, settings), len(rows.live)
    steps = training_steps(rows, settings, effort)
    trained_by = part_way(deadline, 1 / 3)
    towers, frequencies = train_towers(rows, settings.width, rank, steps, trained_by, generator)
    like = towers[0].layers[0]
    ranges = [like.new_zeros(states, 2, prior.dim) for prior in data.priors]
    x, y = (None if mask is None else np.vstack([mask, mask[:1] | True]) for mask in data.legal)
    model = TowerPayoff(data.priors, towers, like.new_zeros(0), (ranges[0], ranges[1]), (x, y))
    cores = like.new_zeros(states, 1 + rows.successors.shape[1], rank, rank)
    posterior = Posterior(like.new_zeros(states, 2, DRAWS, rank, rank), like.new_zeros(states, 2))
    buckets, rewards = rows.buckets(), np.zeros(len(data))
    designs = []
    for bucket in buckets:
        for box, actions in zip(ranges, (data.x, data.y), strict=True):
            box[bucket.states] = torch.stack(
                like.new_tensor(actions[bucket.rows]).aminmax(dim=1), 1
            )
        kept = int(np.clip(np.sqrt(bucket.rows.shape[1] / _ROWS_A_PRODUCT), 2, rank))
        kept = kept if not is_past(deadline) else min(kept, _HURRIED_RANK)
        left, right = (part[..., :kept] for part in features_of(model, rows, bucket))
        x_axes, y_axes = (each[bucket.states, :kept] for each in frequencies)
        designs.append(Design(left, right, like.new_tensor(bucket.fitted), (x_axes, y_axes)))
        reward = designs[-1].regress(
            like.new_tensor(data.reward[bucket.rows, None]), None, generator
        )
        _store(reward, 0, bucket, cores, posterior)
        rewards[bucket.rows] = (left @ reward.cores[:, 0] * right).sum(-1).cpu().numpy()
    guessed = None
    if transition_net.pays(rows) and not is_past(deadline):
        guessed = transition_net.guess(rows, rewards, effort, part_way(deadline, 0.5), generator)
    outcomes, fits = [], []
    for bucket, design in zip(buckets, designs, strict=True):
        branches, kept = rows.branch[bucket.rows], design.right.shape[2]
        outcomes.append(like.new_tensor(branches[..., None] == np.arange(branches.max() + 1)))
        fits.append(design.regress(outcomes[-1], cores[bucket.states, 0, :kept, :kept], generator))
    if guessed is not None:
        fits = _with_guess(guessed, model, rows, designs, outcomes, fits, generator)
    for bucket, onward in zip(buckets, fits, strict=True):
        _store(onward, 1, bucket, cores, posterior)
    # The fitted reward's range, since noise would widen the logged one.
    fitted = rewards[rows.live[data.state]].clip(data.reward.min(), data.reward.max())
    return FittedStages(rows, model, cores, (float(fitted.min()), float(fitted.max()))), posterior


def _with_guess(
    guessed: Tensor,
    model: TowerPayoff,
    rows: Rows,
    designs: list[Design],
    outcomes: list[Tensor],
    fits: list[Regression],
    generator: Generator,
) -> list[Regression]:
    """The last layer takes the guess and corrects it, and that is stacked on its own ``fits``."""
    others, samples, fitted = [], [], 0.0
    for bucket, design, seen, own in zip(rows.buckets(), designs, outcomes, fits, strict=True):
        guess, kept = guessed[bucket.rows][..., : seen.shape[2]], design.right.shape[2]
        taken, corrected = (design.regress(t, None, generator) for t in (guess, seen - guess))
        others.append(taken.cores + corrected.cores)
        held = bucket.held.any(0)
        left, right = features_of(model, rows, replace(bucket, rows=bucket.rows[:, held]))
        predicted = (
            torch.einsum("sna,soab,snb->sno", left[..., :kept], cores, right[..., :kept])
            for cores in (own.cores, others[-1])
        )
        among, own_rows = (
            torch.tensor(m, device=seen.device) for m in (held, bucket.held[:, held])
        )
        sample = torch.stack([seen[:, among], *predicted])[:, own_rows]
        samples.append(torch.nn.functional.pad(sample, (0, guessed.shape[1] - seen.shape[2])))
        fitted += own.parameters.sum().item()
    seen, first, second = torch.cat(samples, 1)
    stack = stacked(seen, first, second, fitted / len(rows.data))
    return [
        Regression(
            own.cores.lerp(other, stack.weight), stack.narrowing * own.errors, own.parameters
        )
        for own, other in zip(fits, others, strict=True)
    ]


def _store(
    result: Regression, kind: int, bucket: Bucket, cores: Tensor, posterior: Posterior
) -> None:
    """``kind`` is 0 for the reward and 1 for the transitions."""
    _, outputs, kept, _ = result.cores.shape
    cores[bucket.states, kind : kind + outputs, :kept, :kept] = result.cores
    posterior.errors[:, kind][bucket.states, :, :kept, :kept] = result.errors
    posterior.parameters[bucket.states, kind] = result.parameters


def features_of(model: TowerPayoff, rows: Rows, bucket: Bucket) -> Pair:
    """Both towers at the bucket's rows, ``[states, n, rank]``."""
    like = model.cores
    states = torch.tensor(bucket.states, device=like.device)
    x, y = (
        torch.cat(
            [
                model.features(seat, states, part)
                for part in like.new_tensor(a[bucket.rows]).split(8192, 1)
            ],
            1,
        )
        for seat, a in enumerate((rows.data.x, rows.data.y))
    )
    return x, y
