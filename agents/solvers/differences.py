"""Derivatives from function values: the least-squares solution of ΔX·fₓ = F.

Row i of F is (f(x + c·Δᵢ) - f(x - c·Δᵢ)) / 2c. The directions Δᵢ, the rows of ΔX, are all that sets
FDSA and SPSA apart.

A function comes as `evaluate(arguments, points, values)`, which fills a row of `values` for each
row of `points`. What calls it runs both compiled and as plain Python, in `agents.gradients`.
From `on_rows` on, it is instead `function(x, *arguments)`, of a small array on SIMD lanes.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from arm_envs.compiled.jit import Array, Matrix, Vector, compiled, inlined, kernel
from arm_envs.compiled.lanes import WIDTH, lanes_for, spread
from arm_envs.compiled.linalg import add_to_diagonal, factor
from arm_envs.compiled.random_streams import subkey
from arm_envs.compiled.small import (
    assign,
    floats_like,
    get_lane,
    join,
    set_lane,
    transposed,
    zero_matrix,
    zeros_like,
)

Evaluate = Callable[[Any, Array, Array], None]

_SINGULAR = 1e-11  # a pivot of ΔXᵀ·ΔX below this share of its diagonal entry counts as zero

KINDS = ("coordinate", "sign", "orthogonal")
COORDINATE, SIGN, ORTHOGONAL = range(len(KINDS))

DEPENDENT = 1e-10  # a vector that keeps less of its length than this adds no direction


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
    for i in range(len(directions)):
        for j in range(len(x)):
            points[2 * i, j] = x[j] + c * directions[i, j]
            points[2 * i + 1, j] = x[j] - c * directions[i, j]
    evaluate(arguments, points, values)
    for output in range(len(out)):
        for j in range(len(x)):
            out[output, j] = 0.0
        for i in range(len(directions)):
            slope = (values[2 * i, output] - values[2 * i + 1, output]) / (2.0 * c)
            for j in range(len(x)):
                out[output, j] += slope * directions[i, j]


@compiled
def factor_gram(directions: Array, ridge: float, gram: Array) -> bool:
    """Factor ΔXᵀ·ΔX + ridge·I into `gram`. Returns False if the directions miss a dimension."""
    for i in range(len(gram)):
        for j in range(i + 1):
            gram[i, j] = _dot(directions[:, i], directions[:, j])
    add_to_diagonal(gram, ridge)
    factor(gram)
    spans = True
    for i in range(len(gram)):
        spans &= 0.0 < gram[i, i] * _dot(directions[:, i], directions[:, i]) < 1.0 / _SINGULAR
    return spans


@kernel
def fill_directions(directions: Array, kind: int, key: int, draw: int) -> None:
    """Fill ΔX with one of the `KINDS`: the axes, random ±1 rows, or such rows made orthonormal.

    `draw` numbers the random ones.
    """
    done = 0
    attempt = 0
    while done < len(directions):
        row_key = subkey(subkey(key, draw), attempt)
        for j in range(directions.shape[1]):
            if kind == COORDINATE:
                directions[done, j] = done == j
            else:
                directions[done, j] = 1.0 if subkey(row_key, j) & np.uint64(1) else -1.0
        done += kind != ORTHOGONAL or _orthonormalize(directions[done], directions[:done])
        attempt += 1


@inlined
def _orthonormalize(row: Array, before: Array) -> bool:
    """One step of Gram-Schmidt. Returns False if the row adds no direction to those before it.

    The sweep runs twice, which keeps the rows orthogonal to rounding error.
    """
    for sweep in range(2 * len(before)):
        other = before[sweep % len(before)]
        weight = _dot(row, other)
        for j in range(len(row)):
            row[j] -= weight * other[j]
    length = math.sqrt(_dot(row, row))
    for j in range(len(row)):
        row[j] /= length
    return length > DEPENDENT * math.sqrt(len(row))


@inlined
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for j in range(len(first)):
        total += first[j] * second[j]
    return total


@inlined
def on_rows(function: Callable[..., Vector], points: Matrix, arguments: Any) -> Matrix:
    """The function's value at each row of `points`."""
    found = function(_on_lanes(points, 0), *arguments)
    values = zero_matrix(points, floats_like(found))
    for row in range(len(points)):
        if row >= WIDTH and row % WIDTH == 0:
            assign(found, function(_on_lanes(points, row), *arguments))
        get_lane(found, row % WIDTH, values[row])
    return values


@inlined
def _on_lanes(points: Matrix, first: int) -> Vector:
    lanes = spread(points[first])
    for k in range(1, lanes_for(len(points) - first)):
        set_lane(lanes, k, points[first + k])
    return lanes


@inlined
def value_and_jacobian(
    function: Callable[..., Vector], x: Vector, step: Vector | float, arguments: Any
) -> tuple[Vector, Matrix]:
    """By forward differences of `step` along each axis."""
    steps = zeros_like(x) + step
    points = zero_matrix(join(x, 0.0), x)  # x with each entry nudged, and last x itself
    for j in range(len(points)):
        points[j] = x
    for j in range(len(x)):
        points[j, j] += steps[j]
    values = on_rows(function, points, arguments)
    slopes = zero_matrix(x, values[0])
    for j in range(len(x)):
        slopes[j] = (values[j] - values[len(x)]) / steps[j]
    return values[len(x)], transposed(slopes)
