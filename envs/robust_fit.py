"""A ``Functional``: a distributionally robust fit of a location, under squared error.

The minimizer picks a mixture of estimates ``x`` and predicts their mean. The maximizer picks
the law of the data ``y``, and pays for its squared MMD from the observed sample. Neither term
is bilinear: the error is convex in the minimizer's law, and the penalty concave in the other.
"""

import torch

import mfl_games as mg

SAMPLE = torch.tensor([[-0.6], [-0.5], [-0.45], [-0.4], [-0.3], [0.7]], dtype=torch.float64)


def similarity(a, b):
    return torch.exp(-((a - b.T) ** 2) / 0.1)


def objective(x, p, y, q):
    error = q @ (p @ x[:, 0] - y[:, 0]) ** 2
    # The squared MMD, without the term that depends on the sample alone.
    distance = q @ similarity(y, y) @ q - 2 * q @ similarity(y, SAMPLE).mean(1)
    return error - 2 * distance


problem = mg.Functional(objective, minimizer=mg.Box(-1, 1), maximizer=mg.Box(-1, 1))

if __name__ == "__main__":
    solution = mg.solve(problem, temperature=0.01)
    print(solution)
    estimate = solution.minimizer.weights[0] @ solution.minimizer.actions[0, :, 0]
    print(f"The sample mean is {SAMPLE.mean():.3f}; the robust estimate is {estimate:.3f}.")
