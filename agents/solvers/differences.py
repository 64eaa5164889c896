"""Jacobians from function values: the least-squares solution of ΔX·fₓ = F.

Row i of F is (f(x + c·Δᵢ) - f(x - c·Δᵢ)) / 2c. A function comes as `evaluate(arguments, points,
values)`, which fills a row of `values` for each row of `points`. What calls it runs both compiled,
in the controllers, and as plain Python, in `agents.gradients`.

Perturbation directions, the rows of ΔX: all that sets FDSA and SPSA apart.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from arm_envs.compiled.jit import Array, compiled, inlined, kernel
from arm_envs.compiled.linalg import add_to_diagonal, factor, substitute
from arm_envs.compiled.random_streams import subkey
from arm_envs.compiled.small import empty

Evaluate = Callable[[Any, Array, Array], None]

_SINGULAR = 1e-11  # a pivot of ΔXᵀ·ΔX below this share of its diagonal entry counts as zero

KINDS = ("coordinate", "sign", "orthogonal")
COORDINATE, SIGN, ORTHOGONAL = range(len(KINDS))

_DEPENDENT = 1e-10  # a vector that keeps less of its length than this adds no direction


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


@kernel
def fill_directions(directions: Array, kind: int, key: int, draw: int) -> None:
    """Fill ΔX with one of the `KINDS`. `draw` numbers it."""
    if kind == COORDINATE:
        fill_coordinates(directions)
    elif kind == SIGN:
        fill_signs(directions, key, draw)
    else:
        fill_orthogonal(directions, key, draw)


@kernel
def fill_coordinates(directions: Array) -> None:
    for i in range(len(directions)):
        for j in range(directions.shape[1]):
            directions[i, j] = i == j


@kernel
def fill_signs(directions: Array, key: int, draw: int) -> None:
    for i in range(len(directions)):
        _fill_row(directions[i], subkey(subkey(key, draw), i))


@compiled
def fill_orthogonal(directions: Array, key: int, draw: int) -> None:
    """±1 rows made orthonormal. One that adds no direction is drawn again."""
    done = 0
    attempt = 0
    while done < len(directions):
        _fill_row(directions[done], subkey(subkey(key, draw), attempt))
        done += orthogonalize_row(directions, done, True)
        attempt += 1


@inlined
def _fill_row(row: Array, key: np.uint64) -> None:
    for j in range(len(row)):
        row[j] = 1.0 if subkey(key, j) & np.uint64(1) else -1.0


@kernel
def orthogonalize_row(vectors: Array, i: int, normalize: bool) -> bool:
    """One step of Gram-Schmidt: uᵢ = vᵢ - Σⱼ (⟨uⱼ, vᵢ⟩ / ‖uⱼ‖²)·uⱼ over the rows before it.

    Each projection is taken of what the last one left, and the sweep runs twice, which keeps the
    rows orthogonal to rounding error. Returns False if the row depends on those before it.
    """
    before = _dot(vectors, i, i)
    for _ in range(2):
        for j in range(i):
            weight = _dot(vectors, i, j) / _dot(vectors, j, j)
            for k in range(vectors.shape[1]):
                vectors[i, k] -= weight * vectors[j, k]
    after = _dot(vectors, i, i)
    if after <= _DEPENDENT**2 * before:
        return False
    for k in range(vectors.shape[1] if normalize else 0):
        vectors[i, k] /= math.sqrt(after)
    return True


@inlined
def _dot(vectors: Array, i: int, j: int) -> float:
    total = 0.0
    for k in range(vectors.shape[1]):
        total += vectors[i, k] * vectors[j, k]
    return total
