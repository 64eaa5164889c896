"""Small arrays for compiled code: vectors and matrices that live on the stack.

Their shapes are compile-time constants, so loops over them unroll and they end up in registers.
They have `len`, indexing, `+ - * /` with each other and with numbers, `abs` and `@`. Shapes come
from other small arrays, and at the root from the array fields of a record (`view`).

As plain Python they are NumPy arrays. Compiled, indices are neither checked nor counted from the
end, there are no slices, and a function returns a copy, never a view.
"""

import ctypes
from typing import Any, Literal

import numpy as np

from arm_envs.compiled.jit import Array, Integer, Matrix, Real, Record, Vector, inlined, primitive
from arm_envs.compiled.lanes import WIDTH, maximum, minimum, read_lanes, spread

# The fields that turn a feature on by being in a record. A misspelt one would leave its feature off
# in silence, so the type checker holds `optional` to these.
OptionalField = Literal[
    # Of an environment, and of an observation:
    "conditions", "hand", "lead", "loop", "ring", "servo", "stops", "tables", "top_speed",
    "obstacles", "overspeed", "torque", "touched", "touching",
    "circles", "orientation", "path", "q", "target",
    # Of an agent's model of the world, and of its options:
    "cancels_friction", "episode", "integral_start", "learning", "posture", "queue",
    "simulates_friction", "speed_limit",
    "analytic", "coasting", "follows", "motion", "residuals", "sampled", "swing", "unstable",
]  # fmt: skip


@primitive
def unsigned(whole: Integer) -> Integer:
    """Modulo 2⁶⁴. As an index, it spares NumPy's check for negative ones."""
    return np.uint64(int(whole) % 2**64)


@primitive
def view(field: Array) -> Vector:
    """A record's float64 array field as a small array, sharing its memory; or a small array."""
    return field


@primitive
def optional(record: Record, name: OptionalField) -> Any:
    """A record's field, or None. A function's `is None` on it is decided at compile time."""
    return getattr(record, name, None)


@primitive
def copy_record(target: Record, source: Record) -> None:
    for name in source._record.dtype.names:
        target._record[name] = source._record[name]


@primitive
def zeros_like(like: Vector) -> Vector:
    return np.zeros_like(like)


@primitive
def floats_like(like: Vector) -> Vector:
    """Zeros in `like`'s shape that are plain floats, even if it has lanes."""
    return np.zeros(like.shape)


@primitive
def zero_matrix(rows: Vector | int, columns: Vector) -> Matrix:
    """Zeros with a row for each of `rows`, a vector or a constant, and columns like `columns`."""
    return np.zeros((rows if isinstance(rows, int) else len(rows), *columns.shape), columns.dtype)


@primitive
def empty_matrix(rows: Vector | int, columns: Vector) -> Matrix:
    """As `zero_matrix`, for an inner loop that writes every entry before it reads it."""
    return zero_matrix(rows, columns) + np.nan


@primitive
def copy(vector: Vector) -> Vector:
    return vector.copy()


@primitive
def assign(target: Vector, source: Vector | Real) -> None:
    """Overwrite `target` with an array of its shape, or with a number."""
    target[...] = source


@primitive
def join(*parts: Vector | Real) -> Vector:
    """One vector from several vectors or numbers."""
    return np.concatenate([np.ravel(part) for part in parts]) * np.float64(1)


@primitive
def halves(whole: Vector) -> tuple[Vector, Vector]:
    """Views of a vector's two halves: q and q̇ of a state."""
    return whole[: len(whole) // 2], whole[len(whole) // 2 :]


@primitive
def window(values: Array | Vector, start: int, like: Vector) -> Vector:
    """A view in `like`'s shape, from `start` on, of a small or a contiguous 1-D float array."""
    return values.reshape(-1)[start : start + like.size].reshape(like.shape)


@primitive
def floats_at(address: int, like: Vector) -> Vector:
    """A view, as long as the floats `like`, into an array that Python keeps alive."""
    return np.ctypeslib.as_array((ctypes.c_double * len(like)).from_address(int(address)))


@primitive
def transposed(matrix: Matrix) -> Matrix:
    """A transposed copy."""
    return matrix.T.copy()


@primitive
def by_lane(lanes: Vector) -> Matrix:
    """A view of an array of lanes as floats, with the lane as one more index."""
    return lanes[..., None]


@primitive
def empty(shape: tuple[int, ...], like: Array | None = None) -> Array:
    """A NumPy array of floats or of `like`'s type, for what has no constant size."""
    return np.full(shape, np.nan) if like is None else np.zeros_like(like, shape=shape)


@inlined
def zeros(size: int) -> Array:
    """A 1-D NumPy array of them."""
    array = empty((size,))
    for i in range(size):
        array[i] = 0.0
    return array


@inlined
def load(array: Array, start: int, like: Vector) -> Vector:
    """A vector of `like`'s length, read from a 1-D NumPy array."""
    vector = zeros_like(like)
    for i in range(len(vector)):
        vector[i] = array[start + i]
    return vector


@inlined
def store(array: Array, start: int, vector: Vector) -> None:
    for i in range(len(vector)):
        array[start + i] = vector[i]


@inlined
def load_rows(array: Array, first: int, count: int, start: int, like: Vector) -> Vector:
    """`load` from `count` rows of a 2-D array, one to a lane. The other lanes get zeros."""
    vectors = zeros_like(spread(like))
    for k in range(count):
        for i in range(len(like)):
            by_lane(vectors)[i, k] = array[unsigned(first + k), unsigned(start + i)]
    return vectors


@inlined
def store_rows(array: Array, first: int, count: int, start: int, vectors: Vector) -> None:
    for k in range(count):
        for i in range(len(vectors)):
            array[unsigned(first + k), unsigned(start + i)] = by_lane(vectors)[i, k]


@primitive
def load_flat(array: Array, first: int, count: int, like: Vector) -> Vector:
    """As `load_rows`, of whole rows that lie one after the other in a contiguous 1-D array."""
    return array[first * len(like) :][: len(like)].astype(float)


@primitive
def store_flat(array: Array, first: int, count: int, vectors: Vector) -> None:
    array[first * len(vectors) :][: len(vectors)] = vectors


@primitive
def store_column(array: Array, first: int, count: int, vectors: Vector) -> None:
    """Write the first `count` lanes of vector i along row i of a contiguous 2-D array."""
    array[: len(vectors), first] = vectors


@inlined
def get_lane(vectors: Vector, index: int, into: Vector) -> None:
    """Copy one lane of a vector of lanes into a vector of floats."""
    for i in range(len(into)):
        into[i] = by_lane(vectors)[i, index]


@inlined
def in_lane(vectors: Vector, index: int) -> Vector:
    """One lane of a vector of lanes, as a new vector of floats."""
    one = floats_like(vectors)
    get_lane(vectors, index, one)
    return one


@inlined
def set_lane(vectors: Vector, index: int, vector: Vector) -> None:
    for i in range(len(vector)):
        by_lane(vectors)[i, index] = vector[i]


@inlined
def from_lane(field: Array, index: int) -> Vector | Matrix:
    """One lane of a record's field, (..., WIDTH), as floats."""
    lanes = read_lanes(field)
    return window(in_lane(join(lanes), index), 0, lanes)


@inlined
def to_lane(field: Array, index: int, values: Vector | Matrix) -> None:
    flat = join(values)
    for i in range(len(flat)):
        window(view(field), i * WIDTH + index, join(0.0))[0] = flat[i]


@inlined
def clip(vector: Vector, lower: Vector | Real, upper: Vector | Real) -> Vector:
    """NaN becomes `lower`."""
    return minimum(maximum(vector, lower), upper)


@inlined
def total(vector: Vector) -> Real:
    return vector @ (zeros_like(vector) + 1.0)


@inlined
def smallest(vector: Vector) -> Real:
    least = vector[0]
    for i in range(1, len(vector)):
        least = minimum(vector[i], least)
    return least


@inlined
def largest(vector: Vector) -> Real:
    """The largest magnitude."""
    sizes = maximum(abs(vector), 0.0)
    for i in range(1, len(vector)):
        sizes[0] = maximum(sizes[i], sizes[0])
    return sizes[0]
