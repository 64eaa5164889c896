"""Forward kinematics and Jacobians. `chain` has the docs of those that both kinds of arm have.

A link's frame has its origin on its joint, z along that joint's axis, and x at right angles to the
next axis. So the next frame is two turns away: a constant twist about x, and then the joint's angle
plus an offset about z. A frame is a matrix whose rows are its axes.
"""

from typing import Any

from arm_envs.compiled.angles import cos_sin
from arm_envs.compiled.jit import Matrix, Real, Vector, inlined
from arm_envs.compiled.linalg import damped_inverse
from arm_envs.compiled.small import (
    copy,
    empty_matrix,
    halves,
    join,
    total,
    transposed,
    view,
    zero_matrix,
    zeros_like,
)
from arm_envs.mechanics.spatial.rotations import cross


@inlined
def turn(frame: Matrix, twist: Vector, cos: Real, sin: Real) -> None:
    """Make `frame` the next link's. `twist` is a cosine and a sine."""
    for k in range(3):
        x = frame[0, k]
        y = frame[1, k]
        z = frame[2, k]
        y, frame[2, k] = twist[0] * y + twist[1] * z, twist[0] * z - twist[1] * y
        frame[0, k] = cos * x + sin * y
        frame[1, k] = cos * y - sin * x


@inlined
def link_frames(chain: Any, q: Vector) -> tuple[Matrix, Matrix]:
    """Each link's frame, (n, 3, 3); and each joint and then the hand, from the base, (n + 1, 3)."""
    cos, sin = cos_sin(q + view(chain.offsets))
    frame = view(chain.base_frame) + zeros_like(q)[0]
    frames = empty_matrix(q, frame)
    points = zero_matrix(join(q, 0.0), frame[0])
    for i in range(len(q)):
        turn(frame, view(chain.twists)[i], cos[i], sin[i])
        frames[i] = frame
        points[i + 1] = points[i] + view(chain.links)[i] @ frame
    return frames, points


@inlined
def hand_pose(chain: Any, q: Vector) -> tuple[Vector, Matrix, Matrix]:
    """The hand's position and frame; and each joint's motion (ω, v) at a unit speed, (n, 6)."""
    cos, sin = cos_sin(q + view(chain.offsets))
    frame = view(chain.base_frame) + zeros_like(q)[0]
    point = zeros_like(frame[0])
    axes = empty_matrix(q, join(frame[0], frame[0]))
    for i in range(len(q)):
        turn(frame, view(chain.twists)[i], cos[i], sin[i])
        axes[i] = join(frame[2], cross(point, frame[2]))
        point += view(chain.links)[i] @ frame
    return point + view(chain.base), view(chain.hand_frame) @ frame, axes


@inlined
def point_jacobian(chain: Any, axes: Matrix, point: Vector) -> Matrix:
    """(3, n), of a point on the last link."""
    columns = empty_matrix(axes, point)
    lever = point - view(chain.base)
    for i in range(len(axes)):
        angular, linear = halves(axes[i])
        columns[i] = linear + cross(angular, lever)
    return transposed(columns)


@inlined
def origin(chain: Any) -> Vector:
    return view(chain.base)


@inlined
def hand(chain: Any, q: Vector) -> Vector:
    return hand_pose(chain, q)[0]


@inlined
def hand_and_jacobian(chain: Any, q: Vector) -> tuple[Vector, Matrix]:
    position, _, axes = hand_pose(chain, q)
    return position, point_jacobian(chain, axes, position)


@inlined
def pose_drift(chain: Any, q: Vector, dq: Vector) -> tuple[Vector, Vector]:
    """The hand's linear and angular acceleration when no joint accelerates."""
    frames, points = link_frames(chain, q)
    spin = zeros_like(points[0])
    angular = zeros_like(points[0])
    linear = zeros_like(points[0])
    for i in range(len(q)):
        own = dq[i] * frames[i, 2]
        link = points[i + 1] - points[i]
        angular += cross(spin, own)
        spin += own
        linear += cross(angular, link) + cross(spin, cross(spin, link))
    return linear, angular


@inlined
def hand_drift(chain: Any, q: Vector, dq: Vector) -> Vector:
    return pose_drift(chain, q, dq)[0]


@inlined
def manipulability(chain: Any, q: Vector) -> tuple[Vector, Matrix, Matrix]:
    """Turning joint i changes column j of J by axis min(i, j) × column max(i, j)."""
    position, _, axes = hand_pose(chain, q)
    jacobian = point_jacobian(chain, axes, position) / total(view(chain.lengths))
    inverted = damped_inverse(jacobian, 1e-3)
    slope = zeros_like(q)
    columns = transposed(jacobian)
    weights = transposed(inverted)
    for i in range(len(q)):
        for j in range(len(q)):
            slope[i] += weights[j] @ cross(halves(axes[min(i, j)])[0], columns[max(i, j)])
    return slope, jacobian, inverted


@inlined
def segments(chain: Any, q: Vector) -> tuple[Matrix, Matrix]:
    points = link_frames(chain, q)[1]
    starts = zero_matrix(3, q)
    directions = zero_matrix(3, q)
    for i in range(len(q)):
        scale = 1.0 / (view(chain.lengths)[i] + 1e-300)
        for k in range(3):
            starts[k, i] = points[i, k] + view(chain.base)[k]
            directions[k, i] = (points[i + 1, k] - points[i, k]) * scale
    return starts, directions


@inlined
def link_radii(chain: Any) -> Vector:
    return view(chain.link_radius)


@inlined
def most_travel(chain: Any, turns: Vector) -> float:
    travel = 0.0
    turned = 0.0
    for i in range(len(turns)):
        turned += abs(turns[i])
        travel += turned * view(chain.lengths)[i]
    return travel


@inlined
def point_torque(chain: Any, q: Vector, link: int, along: Real, force: Vector) -> Vector:
    frames, points = link_frames(chain, q)
    torque = zeros_like(q)
    share = along / (view(chain.lengths)[link] + 1e-300)
    point = points[link] + (points[link + 1] - points[link]) * share
    for i in range(link + 1):
        torque[i] = frames[i, 2] @ cross(point - points[i], force)
    return torque


@inlined
def unchanged(chain: Any, motion: Vector) -> Vector:
    return copy(motion)


@inlined
def link_motion_gram(chain: Any, i: int, j: int) -> int:
    return int(i == j)
