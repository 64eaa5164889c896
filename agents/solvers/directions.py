"""Perturbation directions, the rows of ΔX: all that sets FDSA and SPSA apart."""

import math

import numpy as np

from arm_envs.compiled.draws import subkey
from arm_envs.compiled.jit import Array, inlined, kernel

KINDS = ("coordinate", "sign", "orthogonal")
COORDINATE, SIGN, ORTHOGONAL = range(len(KINDS))

_DEPENDENT = 1e-10  # a vector that keeps less of its length than this adds no direction


@kernel
def fill_directions(directions: Array, kind: int, key: int, draw: int) -> None:
    """Fill ΔX with the identity, ±1 entries, or ±1 rows made orthonormal. `draw` numbers it."""
    stream, attempt = subkey(key, draw), 0
    for i in range(len(directions)):
        if kind == COORDINATE:
            for j in range(directions.shape[1]):
                directions[i, j] = i == j
            continue
        while True:
            _fill_signs(directions[i], subkey(stream, attempt))
            attempt += 1
            if kind == SIGN or orthogonalize_row(directions, i, True):
                break


@inlined
def _fill_signs(row: Array, key: np.uint64) -> None:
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
