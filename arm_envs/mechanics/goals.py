"""A goal for the hand as an error and its Jacobian. Its length says which kind it is.

A point has 2 or 3 numbers. A pose has 7: a point, and a quaternion (w, x, y, z). A pose's error is
the point's, and then the rotation vector from the goal to the hand, as an arc in metres.
"""

import math
from typing import Any

from arm_envs.compiled.jit import Matrix, Vector, has_length, inlined, overloaded
from arm_envs.compiled.small import join, window, zero_matrix
from arm_envs.mechanics import chain as chains
from arm_envs.mechanics.spatial import kinematics
from arm_envs.mechanics.spatial.rotations import quaternion_of, rotation_between

POSE = 7
ARC_RADIUS = 0.2  # arm lengths: so 0.05 rad count about as much as 10 mm on an arm of 1 m


@inlined
def _point_met_by(like: Vector, chain: Any, q: Vector) -> Vector:
    return chains.hand(chain, q)


@inlined
def _pose_met_by(like: Vector, chain: Any, q: Vector) -> Vector:
    position, frame, _ = kinematics.hand_pose(chain, q)
    return join(position, quaternion_of(frame))


@inlined
def _point_error(goal: Vector, chain: Any, q: Vector) -> Vector:
    return chains.hand(chain, q) - goal


@inlined
def _pose_error(goal: Vector, chain: Any, q: Vector) -> Vector:
    return _pose_error_and_jacobian(goal, chain, q)[0]


@inlined
def _point_error_and_jacobian(goal: Vector, chain: Any, q: Vector) -> tuple[Vector, Matrix]:
    hand, jacobian = chains.hand_and_jacobian(chain, q)
    return hand - goal, jacobian


@inlined
def _pose_error_and_jacobian(goal: Vector, chain: Any, q: Vector) -> tuple[Vector, Matrix]:
    """The angular rows are the hand's angular velocity, with which Jᵀ·e is the exact gradient."""
    position, frame, axes = kinematics.hand_pose(chain, q)
    turn = quaternion_of(frame)
    radius = ARC_RADIUS * chains.reach(chain)
    wanted = window(goal, 3, turn)
    jacobian = zero_matrix(6, q)
    linear = kinematics.point_jacobian(chain, axes, position)
    for k in range(3):
        jacobian[k] = linear[k]
        for i in range(len(q)):
            jacobian[3 + k, i] = radius * axes[i, k]
    gap = position - window(goal, 0, position)
    return join(gap, radius * rotation_between(wanted, turn)), jacobian


@inlined
def _point_drift(like: Vector, chain: Any, q: Vector, dq: Vector) -> Vector:
    return chains.hand_drift(chain, q, dq)


@inlined
def _pose_drift(like: Vector, chain: Any, q: Vector, dq: Vector) -> Vector:
    linear, angular = kinematics.pose_drift(chain, q, dq)
    return join(linear, ARC_RADIUS * chains.reach(chain) * angular)


@inlined
def _point_distance(first: Vector, second: Vector, reach: float) -> float:
    return math.sqrt((first - second) @ (first - second)) / reach  # type: ignore[no-any-return]


@inlined
def _pose_distance(first: Vector, second: Vector, reach: float) -> float:
    point = join(0.0, 0.0, 0.0)
    quaternion = join(0.0, 0.0, 0.0, 0.0)
    turn = rotation_between(window(first, 3, quaternion), window(second, 3, quaternion))
    gap = join(window(first - second, 0, point) / reach, ARC_RADIUS * turn)
    return math.sqrt(gap @ gap)


def _by_goal(for_point: Any, for_pose: Any) -> Any:
    return overloaded(has_length(POSE), for_pose, for_point)


# (like, chain, q): the goal of that kind for which the pose q has no error.
met_by = _by_goal(_point_met_by, _pose_met_by)
# (goal, chain, q): e in m, from the goal to the hand.
error = _by_goal(_point_error, _pose_error)
# (goal, chain, q): e, and J with ė = J·q̇.
error_and_jacobian = _by_goal(_point_error_and_jacobian, _pose_error_and_jacobian)
# (goal, goal, reach): how many arm lengths lie between them.
distance = _by_goal(_point_distance, _pose_distance)
# (like, chain, q, dq): J̇·q̇, the acceleration of e when no joint accelerates.
drift = _by_goal(_point_drift, _pose_drift)
