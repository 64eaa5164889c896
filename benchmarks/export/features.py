"""`agents.learned.features` for a point or a pose, in ONNX's operators. Tests keep the two equal.

A Jacobian is a list of its rows, each (batch, n).
"""

import functools
import operator

import numpy as np

from agents.learned import features
from agents.learned.features import DAMPING, FINE
from arm_envs import Arm, SpatialArm
from arm_envs.mechanics.goals import ARC_RADIUS
from arm_envs.mechanics.velocity_loop import top_speeds
from arm_envs.task.definition import TaskDefinition
from benchmarks.export.graph import Tensor, arctan2, dot, join, sqrt, where

Rows = list[Tensor]


def angles(task: TaskDefinition, observation: Tensor) -> Tensor:
    if "q" in (layout := task.layout):
        return observation[layout["q"]]
    return arctan2(observation[layout["sin"]], observation[layout["cos"]])


def inputs(task: TaskDefinition, observation: Tensor) -> Tensor:
    layout = task.layout
    q = angles(task, observation)
    dq = observation[layout["dq"]]
    target = observation[layout["target"]]
    if isinstance(task.arm, Arm):
        found = _planar(task.arm, q, dq, target)
    elif isinstance(task.arm, SpatialArm):
        orientation = observation[layout["orientation"]] if "orientation" in layout else None
        found = _spatial(task.arm, q, dq, target, orientation)
    return join([observation[: features.raw_size(layout)], *found])


def _planar(arm: Arm, q: Tensor, dq: Tensor, target: Tensor) -> Rows:
    outward = np.tril(np.ones((arm.n_links,) * 2))
    links = q @ outward.T
    cos = links.apply("Cos")
    sin = links.apply("Sin")
    x = (cos * arm.lengths) @ outward  # from each joint on
    y = (sin * arm.lengths) @ outward
    hand = join([x[0], y[0]])
    jacobian = [-y, x]
    fine = FINE * arm.reach
    errors = [_saturated(target - hand, scale * fine) for scale in (2.0, 10.0)]
    speed = _times(jacobian, dq)
    coarse = errors[1]
    return [
        *(cos, sin, cos * target[0] + sin * target[1], cos * target[1] - sin * target[0]),
        *(_weighted(each, jacobian) for each in (*errors, speed)),
        *errors,
        speed,
        *(sqrt(dot(each, each) + fine * fine) for each in (target, hand)),
        *(dot(coarse, speed), dot(coarse, coarse)),
    ]


def _spatial(
    arm: SpatialArm,
    q: Tensor,
    dq: Tensor,
    target: Tensor,
    orientation: Tensor | None,
) -> Rows:
    hand, turn, linear, angular = _kinematics(arm, q)
    error = target - hand
    jacobian = linear
    if orientation is not None:
        radius = ARC_RADIUS * arm.reach
        error = join([error, radius * _rotation_between(turn, orientation)])
        jacobian = linear + [radius * row for row in angular]
    inverted = _damped_inverse(jacobian, DAMPING * arm.reach)
    errors = [_saturated(error, scale * FINE * arm.reach) for scale in (1.0, 10.0)]
    shares = dq / top_speeds(arm)
    bend = q - arm.home
    speed = _times(jacobian, dq)
    return [
        *(bend.apply("Cos"), bend.apply("Sin"), shares / sqrt(1.0 + 0.25 * shares * shares)),
        *errors,
        speed,
        *(_weighted(each, jacobian) for each in errors),
        *(_weighted(each, inverted) for each in (*errors, speed)),
    ]


def _kinematics(arm: SpatialArm, q: Tensor) -> tuple[Tensor, Tensor, Rows, Rows]:
    """The hand's position and quaternion, and the Jacobians of its velocity and its rotation."""
    cos = (0.5 * q).apply("Cos")
    sin = (0.5 * q).apply("Sin")
    nothing = 0.0 * q[0]
    turn = nothing + np.eye(4)[0]
    point = nothing + arm.base
    axes = []
    origins = []
    for i, (axis, link) in enumerate(zip(arm.axes, arm.links, strict=True)):
        turn = cos[i] * turn + sin[i] * (turn @ _right_product(np.r_[0.0, axis]))
        axes.append(_rotated(turn, axis))
        origins.append(point)
        point = point + _rotated(turn, link)
    columns = [_cross(axis, point - origin) for axis, origin in zip(axes, origins, strict=True)]
    linear, angular = (
        [join([each[k] for each in part]) for k in range(3)] for part in (columns, axes)
    )
    return point, turn @ _right_product(arm.hand_orientation), linear, angular


def _right_product(quaternion: np.ndarray) -> np.ndarray:
    """The matrix by which a row that holds a quaternion is multiplied by this one."""
    w, x, y, z = quaternion
    return np.array([[w, x, y, z], [-x, w, -z, y], [-y, z, w, -x], [-z, -y, x, w]])


def _rotated(turn: Tensor, vector: np.ndarray) -> Tensor:
    twice = 2.0 * (turn[1:4] @ np.cross(np.eye(3), vector))
    return vector + turn[0] * twice + _cross(turn[1:4], twice)


def _cross(a: Tensor, b: Tensor) -> Tensor:
    return a[[1, 2, 0]] * b[[2, 0, 1]] - a[[2, 0, 1]] * b[[1, 2, 0]]


def _rotation_between(start: Tensor, end: Tensor) -> Tensor:
    w = dot(start, end)
    axis = start[0] * end[1:4] - end[0] * start[1:4]
    axis = axis + _cross(start[1:4], end[1:4])
    size = sqrt(dot(axis, axis)) + 1e-20
    return axis * (where(w < 0.0, -2.0, 2.0) * arctan2(size, w.apply("Abs")) / size)


def _damped_inverse(jacobian: Rows, damping: float) -> Rows:
    """(J·Jᵀ + damping²)⁻¹·J, by Gauss-Jordan elimination, since ONNX has no solver."""
    size = len(jacobian)
    rows = list(jacobian)
    gram = [_times(jacobian, row) + damping**2 * np.eye(size)[i] for i, row in enumerate(jacobian)]
    for i in range(size):
        rows[i] = rows[i] / gram[i][i]
        gram[i] = gram[i] / gram[i][i]
        for k in (k for k in range(size) if k != i):
            share = gram[k][i]
            rows[k] = rows[k] - share * rows[i]
            gram[k] = gram[k] - share * gram[i]
    return rows


def _saturated(error: Tensor, scale: float) -> Tensor:
    return error / sqrt(dot(error, error) + scale * scale)


def _times(matrix: Rows, vector: Tensor) -> Tensor:
    return join([dot(row, vector) for row in matrix])


def _weighted(weights: Tensor, matrix: Rows) -> Tensor:
    return functools.reduce(operator.add, (weights[i] * row for i, row in enumerate(matrix)))  # type: ignore[no-any-return]
