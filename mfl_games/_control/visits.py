"""Where training's rollouts begin: at starts, along play, and a deviation away from it."""

import torch
from torch import Generator, Tensor

from mfl_games._control.encoding import Encoding
from mfl_games._control.model import VectorModel, explored
from mfl_games._control.rollouts import KEPT, Rollouts, within_reach
from mfl_games._model.randomness import uniform

_ALONG, _ASIDE = 0.15, 0.35  # the shares of rollouts that go on from play, and from a deviation


class Visits:
    def __init__(self, model: VectorModel, count: int, generator: Generator) -> None:
        self.model, self.count = model, count
        self.along, self.aside = (
            model.starts(generator, max(1, round(share * count))) for share in (_ALONG, _ASIDE)
        )

    @property
    def in_play(self) -> int:
        """So many of the first states are starts, or follow from them by play."""
        return self.count - len(self.aside) if self.model.explorable else self.count

    def draw(self, generator: Generator) -> Tensor:
        if not self.model.explorable:
            return self.model.starts(generator, self.count)
        fresh = self.model.starts(generator, self.in_play - len(self.along))
        return torch.cat([self.along, fresh, self.aside])

    def go_on(self, rollouts: Rollouts, encoding: Encoding, generator: Generator) -> None:
        model, count = self.model, len(self.aside)
        if not model.explorable:
            return
        along = slice(len(self.along))
        chance = model.discount**KEPT * rollouts.alive[-1, along]
        self.along = self._or_afresh(rollouts.states[-1, along], chance, generator)
        rows = torch.randint(KEPT * self.count, (count,), generator=generator, device="cpu")
        states, x, y = (part.flatten(0, 1)[rows] for part in (rollouts.states, *rollouts.actions))
        x, y = (explored(p, a, generator) for p, a in zip(model.priors, (x, y), strict=True))
        _, following, going = model.step(states, x, y, model.noise(generator, count))
        chance = going * within_reach(encoding, following)
        self.aside = self._or_afresh(following, chance, generator)

    def _or_afresh(self, states: Tensor, chance: Tensor, generator: Generator) -> Tensor:
        kept = uniform(generator, len(states)) < chance
        return torch.where(kept[:, None], states, self.model.starts(generator, len(states)))
