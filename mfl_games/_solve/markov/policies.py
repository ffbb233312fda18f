"""From the solver's iterates to the policies of a solution, and back."""

from dataclasses import replace

import numpy as np
import torch

from mfl_games._arrays import Array
from mfl_games._judging.policy_iteration import Policies
from mfl_games._payoffs.stage_games import StageGames
from mfl_games._policies.particle_policy import FinitePolicy, policy_on
from mfl_games._randomness import make_generator
from mfl_games._solve.solution import Solution
from mfl_games._solvers.stage_solver import Iterate


def as_policies(
    iterates: list[Iterate], stages: StageGames, states: int, plain: bool
) -> tuple[Policies, Array]:
    """And their log mass. Unsolved states get samples of the priors; short rows get weight 0."""
    # The atoms that neither seat of a plain solution plays are left out.
    iterates = [it if it.log_mass.any() else it.heaviest(it.support) for it in iterates]
    generator, count = make_generator(0), max(iterate.size for iterate in iterates)
    actions = [np.tile(p.draw(generator, count).numpy(), (states, 1, 1)) for p in stages.priors]
    weights = np.full((states, 2, count), 1 / count)
    log_mass = np.log(weights) * (not plain)
    for iterate in iterates:
        index, size = iterate.states.cpu().numpy(), iterate.size
        weights[index, :, size:], weights[index, :, :size] = 0, iterate.weights.cpu().numpy()
        log_mass[index, :, :size] = iterate.log_mass.cpu().numpy()
        log_mass[index, :, size:] = -np.inf if iterate.log_mass.any() else 0
        for seat in (0, 1):
            actions[seat][index] = iterate.actions[seat].cpu().numpy()[:, np.arange(count) % size]
    masks = [None if mask is None else mask[:states] for mask in stages.legal]
    x, y = (policy_on(stages.priors[i], masks[i], actions[i], weights[:, i]) for i in (0, 1))
    return (x, y), log_mass


def as_iterate(solution: Solution, device: torch.device) -> Iterate | None:
    """Its particles in all states. Of finite actions, only the values are worth keeping."""
    policies = (solution.minimizer, solution.maximizer)
    if any(isinstance(policy, FinitePolicy) for policy in policies):
        return None
    x, y = (torch.tensor(policy.actions, device=device) for policy in policies)
    weights = torch.tensor(np.stack([policy.weights for policy in policies], 1), device=device)
    log_mass = torch.tensor(solution.log_mass, device=device)
    saved = Iterate.unsolved(torch.arange(len(x), device=device), (x, y), weights, log_mass)
    return replace(saved, temperature=solution.settings.get("temperature", 0.0))
