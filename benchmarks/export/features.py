"""`agents.learned.features` for a point or a pose, in ONNX's operators. Tests keep the two equal.

A matrix is a list of its rows, each (batch, columns). The errors in position and in rotation are
the observation's own.
"""

import numpy as np

from agents.learned.features import DAMPING, FINE, raw_size
from arm_envs import SpatialArm
from arm_envs.mechanics.goals import ARC_RADIUS
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.mechanics.velocity_loop import top_speeds
from arm_envs.task.definition import TaskDefinition
from benchmarks.export.graph import Tensor, arctan2, dot, join, sqrt

Rows = list[Tensor]


def angles(task: TaskDefinition, observation: Tensor) -> Tensor:
    if "q" in (layout := task.layout):
        return observation[layout["q"]]
    return arctan2(observation[layout["sin"]], observation[layout["cos"]])


def inputs(task: TaskDefinition, observation: Tensor) -> Tensor:
    layout = task.layout
    q = angles(task, observation)
    dq = observation[layout["dq"]]
    error = observation[layout["error"]]
    if isinstance(task.arm, SpatialArm):
        rotation = observation[layout["rotation"]] if "rotation" in layout else None
        found = _spatial(task.arm, q, dq, error, rotation)
    else:
        found = _planar(task.arm, q, dq, error, observation[layout["target"]])
    return join([observation[: raw_size(layout)], *found])


def _planar(arm: SerialArm, q: Tensor, dq: Tensor, error: Tensor, target: Tensor) -> Rows:
    outward = np.tri(arm.n_links)
    links = q @ outward.T
    cos = links.apply("Cos")
    sin = links.apply("Sin")
    levers = arm.lengths[:, None] * outward  # the links from each joint on
    jacobian = [sin @ -levers, cos @ levers]
    scale = FINE * arm.reach
    fine = _saturated(error, 2.0 * scale)
    coarse = _saturated(error, 10.0 * scale)
    speed = _times(jacobian, dq)
    return [
        cos,
        sin,
        cos * target[0] + sin * target[1],
        cos * target[1] - sin * target[0],
        *(_weighted(each, jacobian) for each in (fine, coarse, speed)),
        fine,
        coarse,
        speed,
        *(sqrt(dot(each, each) + scale**2) for each in (target, target - error)),
        dot(coarse, speed),
        dot(coarse, coarse),
    ]


def _spatial(
    arm: SpatialArm, q: Tensor, dq: Tensor, error: Tensor, rotation: Tensor | None
) -> Rows:
    jacobian, angular = _jacobians(arm, q)
    if rotation is not None:
        radius = ARC_RADIUS * arm.reach
        error = join([error, radius * rotation])
        jacobian += [radius * row for row in angular]
    inverted = _damped_inverse(jacobian, DAMPING * arm.reach)
    errors = [_saturated(error, scale * FINE * arm.reach) for scale in (1.0, 10.0)]
    shares = dq / top_speeds(arm)
    bend = q - arm.home
    speed = _times(jacobian, dq)
    return [
        bend.apply("Cos"),
        bend.apply("Sin"),
        shares / sqrt(1.0 + 0.25 * shares * shares),
        *errors,
        speed,
        *(_weighted(each, jacobian) for each in errors),
        *(_weighted(each, inverted) for each in (*errors, speed)),
    ]


def _jacobians(arm: SpatialArm, q: Tensor) -> tuple[Rows, Rows]:
    """Those of the hand's velocity and of its rotation. Each joint turns by Rodrigues' formula."""
    cos = q.apply("Cos")
    sin = q.apply("Sin")
    ones = np.eye(3)
    frame = list(ones)
    frames = []
    for i, axis in enumerate(arm.axes):
        along = np.outer(axis, axis)
        frame = [
            cos[i] * (row @ (ones - along)) + sin[i] * (row @ np.cross(ones, axis)) + row @ along
            for row in frame
        ]
        frames.append(frame)

    def in_world(vectors: np.ndarray) -> Rows:
        """A column for each link, from a vector that turns with it."""
        return [join(list(map(dot, rows, vectors))) for rows in zip(*frames, strict=True)]

    axes = in_world(arm.axes)
    levers = [row @ np.tri(arm.n_links) for row in in_world(arm.links)]  # from a joint to the hand
    return [axes[k - 2] * levers[k - 1] - axes[k - 1] * levers[k - 2] for k in range(3)], axes


def _damped_inverse(jacobian: Rows, damping: float) -> Rows:
    """(J·Jᵀ + damping²)⁻¹·J, by Gauss-Jordan elimination, since ONNX has no solver."""
    size = len(jacobian)
    rows = list(jacobian)
    gram = [_times(jacobian, row) + damping**2 * np.eye(size)[i] for i, row in enumerate(jacobian)]
    for i in range(size):
        pivot = gram[i][i]
        rows[i] /= pivot
        gram[i] /= pivot
        for k in range(size):
            if k != i:
                share = gram[k][i]
                rows[k] -= share * rows[i]
                gram[k] -= share * gram[i]
    return rows


def _saturated(error: Tensor, scale: float) -> Tensor:
    return error / sqrt(dot(error, error) + scale * scale)


def _times(matrix: Rows, vector: Tensor) -> Tensor:
    return join([dot(row, vector) for row in matrix])


def _weighted(weights: Tensor, matrix: Rows) -> Tensor:
    first, *others = (weights[i] * row for i, row in enumerate(matrix))
    return sum(others, first)
