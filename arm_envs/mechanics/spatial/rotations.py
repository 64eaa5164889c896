"""Rotations with no branches, so that they run on lanes. A quaternion is (w, x, y, z)."""

import numpy as np

from arm_envs.compiled.jit import Floats, Matrix, Vector, inlined
from arm_envs.compiled.lanes import less, polynomial, select, sqrt
from arm_envs.compiled.small import assign, copy, join, zero_matrix

# atan(t) / t in powers of t², highest first. It is exact to rounding for t up to tan(π/16).
_ARCTANGENT = tuple((-1) ** k / (2 * k + 1) for k in range(10, -1, -1))


@inlined
def cross(a: Vector, b: Vector) -> Vector:
    return join(a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0])


@inlined
def quaternion_of(frame: Matrix) -> Vector:
    """Of the frame whose axes are these rows, with w ≥ 0.

    Each row below is the quaternion times four times one of its entries. The one with the largest
    such entry is the most accurate (Shepperd, 1978).
    """
    x = frame[0]
    y = frame[1]
    z = frame[2]
    rows = zero_matrix(4, join(x, 0.0))
    rows[0] = join(1.0 + x[0] + y[1] + z[2], y[2] - z[1], z[0] - x[2], x[1] - y[0])
    rows[1] = join(rows[0, 1], 1.0 + x[0] - y[1] - z[2], x[1] + y[0], z[0] + x[2])
    rows[2] = join(rows[0, 2], rows[1, 2], 1.0 - x[0] + y[1] - z[2], y[2] + z[1])
    rows[3] = join(rows[0, 3], rows[1, 3], rows[2, 3], 1.0 - x[0] - y[1] + z[2])
    best = copy(rows[0])
    most = rows[0, 0]
    for i in range(1, 4):
        is_larger = less(most, rows[i, i])
        assign(best, select(is_larger, rows[i], best))
        most = select(is_larger, rows[i, i], most)
    return best * (select(-best[0], -1.0, 1.0) / sqrt(best @ best))


@inlined
def rotation_between(start: Vector, end: Vector) -> Vector:
    """The rotation vector in rad, in the world frame, from one quaternion to another."""
    a = join(start[1], start[2], start[3])
    b = join(end[1], end[2], end[3])
    w = start @ end
    axis = start[0] * b - end[0] * a + cross(a, b)
    # |axis| times `scale` is tan(angle / 4). Two more halvings bring it within the series' range.
    squared = axis @ axis
    scale = 1.0 / (sqrt(w * w + squared) + abs(w))
    for _ in range(2):
        scale /= 1.0 + sqrt(1.0 + squared * scale * scale)
    return axis * (
        select(-w, -16.0, 16.0) * scale * polynomial(_ARCTANGENT, squared * scale * scale)
    )


def matrix_of(quaternion: Floats) -> Floats:
    """The rotation matrix of a unit quaternion, for Python. Its columns are the frame's axes."""
    w = quaternion[0]
    axis = np.cross(np.eye(3), quaternion[1:])
    return np.eye(3) + 2 * (w * axis + axis @ axis)
