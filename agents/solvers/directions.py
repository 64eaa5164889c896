"""Perturbation directions, the rows of ΔX: all that sets FDSA and SPSA apart."""

import math

import numpy as np

from arm_envs.compiled.jit import Array, compiled, inlined, kernel
from arm_envs.compiled.random_streams import subkey

KINDS = ("coordinate", "sign", "orthogonal")
COORDINATE, SIGN, ORTHOGONAL = range(len(KINDS))

_DEPENDENT = 1e-10  # a vector that keeps less of its length than this adds no direction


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
    done, attempt = 0, 0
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
