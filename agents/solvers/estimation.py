"""Jacobians from function values: the least-squares solution of ΔX·fₓ = F.

Row i of F is (f(x + c·Δᵢ) - f(x - c·Δᵢ)) / 2c. A function comes as `evaluate(arguments, points,
values)`, which fills a row of `values` for each row of `points`. What calls it runs both compiled,
in the controllers, and as plain Python, in `agents.gradients`.
"""

from collections.abc import Callable
from typing import Any

from arm_envs.compiled.jit import Array, inlined, kernel
from arm_envs.compiled.linalg import add_to_diagonal, factor, substitute
from arm_envs.compiled.small import empty

Evaluate = Callable[[Any, Array, Array], None]

_SINGULAR = 1e-11  # a pivot of ΔXᵀ·ΔX below this share of its diagonal entry counts as zero


@inlined
def project_slopes(
    evaluate: Evaluate,
    arguments: Any,
    x: Array,
    directions: Array,
    c: float,
    points: Array,
    values: Array,
    out: Array,
) -> None:
    """Evaluate, and write Fᵀ·ΔX into `out`, (outputs, parameters). The rest is work space."""
    straddle(x, directions, c, points)
    evaluate(arguments, points, values)
    project(values, directions, c, out)


@kernel
def straddle(x: Array, directions: Array, c: float, points: Array) -> None:
    """Write x + c·Δᵢ and x - c·Δᵢ into rows 2i and 2i + 1 of `points`."""
    for i in range(len(directions)):
        for j in range(len(x)):
            points[2 * i, j] = x[j] + c * directions[i, j]
            points[2 * i + 1, j] = x[j] - c * directions[i, j]


@kernel
def project(values: Array, directions: Array, c: float, out: Array) -> None:
    """Write Fᵀ·ΔX into `out`, given the function's `values` at `straddle`'s points."""
    for output in range(len(out)):
        for j in range(directions.shape[1]):
            out[output, j] = 0.0
        for i in range(len(directions)):
            slope = (values[2 * i, output] - values[2 * i + 1, output]) / (2.0 * c)
            for j in range(directions.shape[1]):
                out[output, j] += slope * directions[i, j]


@kernel
def factor_gram(directions: Array, ridge: float, gram: Array) -> bool:
    """Factor ΔXᵀ·ΔX + ridge·I into `gram`. Returns False if the directions miss a dimension."""
    size = len(gram)
    diagonal = empty((size,))
    for i in range(size):
        for j in range(i + 1):
            total = 0.0
            for k in range(len(directions)):
                total += directions[k, i] * directions[k, j]
            gram[i, j] = total
        diagonal[i] = gram[i, i]
    add_to_diagonal(gram, ridge)
    factor(gram)
    spans = True
    for i in range(size):
        spans &= 0.0 < gram[i, i] * diagonal[i] < 1.0 / _SINGULAR
    return spans


@kernel
def solve_gram(gram: Array, jacobian: Array) -> None:
    """Turn Fᵀ·ΔX into the Jacobian. Orthonormal directions have ΔXᵀ·ΔX = I and can skip this."""
    for output in range(len(jacobian)):
        substitute(gram, jacobian[output])
