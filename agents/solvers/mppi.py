"""One update of model predictive path integral control (Williams and others, 2017).

    θ ← θ + Σₖ wₖ·εₖ        wₖ ∝ exp(-(Sₖ - min S) / λ)

εₖ is Gaussian, in pairs of opposite sign, and Sₖ the cost of θ + εₖ. Two things make it free of
the cost's scale. The samples have a ladder of sizes, and λ is `temperature` times what the best of
them gained.
"""

import math
from typing import Any

from agents.solvers.differences import Evaluate
from arm_envs.compiled.jit import Array, compiled
from arm_envs.compiled.random_streams import normal_pair, subkey
from arm_envs.compiled.small import empty, store, zeros

# The mean of two ways round a circle goes through it. So these multiples of the update are tried,
# beside the best sample.
_STRIDES = (0.5, 1.0, 1.4, 2.0, 2.8, 4.0, 6.0)
CHECKS = len(_STRIDES) + 1


@compiled
def update(
    evaluate: Evaluate,
    arguments: Any,
    theta: Array,
    samples: int,
    sizes: tuple[float, float],
    temperature: float,
    key: int,
) -> None:
    """Improve `theta` in place, with `samples` evaluations in all.

    `sizes` are the least and the greatest standard deviation of a sample.
    """
    count = samples - CHECKS
    least, most = sizes
    pair = (0.0, 0.0)
    points = empty((count, len(theta)))
    costs = empty((count, 1))
    for k in range(count):
        size = most * (least / most) ** (k / count) if k else 0.0
        for j in range(len(theta)):
            if k and k % 2 == 0:
                points[k, j] = 2.0 * theta[j] - points[k - 1, j]
            else:
                if j % 2 == 0:
                    pair = normal_pair(subkey(key, k), j)
                points[k, j] = theta[j] + size * pair[j % 2]
    evaluate(arguments, points, costs)
    best = _least(costs)

    heat = temperature * min(costs[0, 0] - costs[best, 0], abs(costs[best, 0])) + 1e-300
    change = zeros(len(theta))
    total = 0.0
    for k in range(count):
        if costs[k, 0] <= costs[0, 0]:
            weight = math.exp((costs[best, 0] - costs[k, 0]) / heat)
            total += weight
            for j in range(len(theta)):
                change[j] += weight * (points[k, j] - theta[j])
    store(points[0], 0, points[best])
    for k in range(1, CHECKS):
        for j in range(len(theta)):
            points[k, j] = theta[j] + _STRIDES[k - 1] * change[j] / total
    evaluate(arguments, points[:CHECKS], costs)
    store(theta, 0, points[_least(costs[:CHECKS])])


@compiled
def _least(costs: Array) -> int:
    """NaN becomes infinity."""
    best = 0
    for k in range(len(costs)):
        costs[k, 0] = costs[k, 0] if costs[k, 0] < math.inf else math.inf
        best = k if costs[k, 0] < costs[best, 0] else best
    return best
