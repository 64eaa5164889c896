"""Features that a policy is given on a task with a target, in training and in `predict` alike.

A policy's inputs are the observation and then the features. If the observation ends with a path,
circles or an orientation, the features replace that part: ten nearly equal points, three circles in
any order, or a quaternion of either sign, are hard to learn from. The features use the arm's
kinematics, and none of its dynamics. Stored policies depend on them, so they never change.
"""

import numpy as np

from arm_envs.compiled.angles import cos_sin
from arm_envs.compiled.jit import Array, Matrix, Record, Vector, inlined, kernel, record
from arm_envs.compiled.lanes import less, maximum, select, sqrt
from arm_envs.compiled.linalg import damped_inverse
from arm_envs.compiled.small import (
    copy,
    join,
    optional,
    store,
    view,
    zero_matrix,
    zeros_like,
)
from arm_envs.mechanics import capsules, chain, goals
from arm_envs.mechanics.velocity_loop import top_speeds
from arm_envs.task.definition import TaskDefinition
from arm_envs.task.observation import Layout, read, read_joints

FINE = 0.02  # arm lengths: errors of about this size are magnified
_NEAR = 0.04  # arm lengths: one of two scales on which clearances are measured
_FAR = 0.2  # the other
DAMPING = 0.05  # arm lengths, of the Jacobian's inverse
# By the last part of an observation: where the parts that the features replace begin.
_REPLACED = {"path": "path", "circles": "circles", "rotation": "orientation"}


def has_features(layout: Layout) -> bool:
    return "error" in layout


def replaced_part(layout: Layout) -> str | None:
    """The part from which on the features replace the observation, if there is one."""
    *_, last = layout.parts
    return _REPLACED.get(last) if has_features(layout) else None


def raw_size(layout: Layout) -> int:
    """How many of the observation's first numbers a policy is given as they are."""
    return layout[part].start if (part := replaced_part(layout)) else layout.size


def input_size(layout: Layout, with_features: bool) -> int:
    if not (with_features and has_features(layout)):
        return raw_size(layout)
    (n,) = layout.parts["dq"]
    part = replaced_part(layout)
    count = layout.parts["circles"][0] if part == "circles" else 0
    if layout.parts["target"] == (2,):
        sizes = {"circles": count * (5 + n) + 6 + 3 * n, "path": 12 + 4 * n}
        return raw_size(layout) + sizes.get(part or "", 10 + 7 * n)
    more = {"circles": count * (4 + n) + 2 + 2 * n, "path": 18 + 7 * n, "orientation": 9}
    return raw_size(layout) + 9 + 8 * n + more.get(part or "", 0)


def settings_for(task: TaskDefinition, dt: float) -> Array:
    """The settings of `write_inputs`.

    `source` is the part that the features are made from, and `start` is their place in the inputs.
    A field named `path`, `circles` or `orientation` selects those features at compile time.
    """
    layout = task.layout
    part = replaced_part(task.layout)
    parts = layout.for_kernels()
    selector = {part: np.zeros(layout.parts[part])} if part else {}
    source = parts[part or "target"]
    start = raw_size(layout)
    if (arm := task.arm).is_spatial:
        selector |= {"home": arm.home, "speed_limit": top_speeds(arm)}
    return record(arm=arm.record[0], dt=dt, layout=parts, source=source, start=start, **selector)


@inlined
def features(settings: Record, q: Vector, dq: Vector, target: Vector, source: Matrix) -> Vector:
    """`source` holds the path, the circles or the orientation, if the observation has one."""
    path = optional(settings, "path")
    obstacles = optional(settings, "circles")
    return _features_by_kind(settings.arm, path, obstacles, settings, q, dq, target, source)


@inlined
def _planar_features(
    arm: Record,
    path: Array | None,
    obstacles: Array | None,
    settings: Record,
    q: Vector,
    dq: Vector,
    target: Vector,
    source: Matrix,
) -> Vector:
    if path is not None:
        return _path_features(arm, settings.dt, q, dq, target, source)
    if obstacles is not None:
        return _circle_features(arm, q, dq, target, source)
    return _point_features(arm, q, dq, target)


@inlined
def _spatial_features(
    arm: Record,
    path: Array | None,
    obstacles: Array | None,
    settings: Record,
    q: Vector,
    dq: Vector,
    target: Vector,
    source: Matrix,
) -> Vector:
    """The joints' and the goal's features, and then the path's or the spheres'."""
    goal = _goal(optional(settings, "orientation"), target, source)
    error, jacobian = goals.error_and_jacobian(goal, arm, q)
    inverted = damped_inverse(jacobian, DAMPING * chain.reach(arm))
    fine = FINE * chain.reach(arm)
    fine_error = _saturated(-error, fine)
    coarse_error = _saturated(-error, 10.0 * fine)
    cos, sin = cos_sin(q - view(settings.home))
    shares = dq / view(settings.speed_limit)
    speed = jacobian @ dq
    common = join(
        cos,
        sin,
        shares / sqrt(1.0 + 0.25 * shares * shares),
        fine_error,
        coarse_error,
        speed,
        fine_error @ jacobian,
        coarse_error @ jacobian,
        fine_error @ inverted,
        coarse_error @ inverted,
        speed @ inverted,
    )
    if path is not None:
        ahead = _path_features(arm, settings.dt, q, dq, target, source)
        path_speed, path_acceleration = _path_motion(settings.dt, target, source)
        speed_error = _saturated(path_speed - speed, 20.0 * fine)
        at_joints = join(
            path_speed @ inverted, path_acceleration @ inverted, speed_error @ inverted
        )
        return join(common, ahead, at_joints)
    if obstacles is not None:
        return join(common, _sphere_features(arm, q, dq, source))
    return common


_features_by_kind = chain.by_kind(_planar_features, _spatial_features)


@inlined
def _goal(orientation: Array | None, target: Vector, source: Vector) -> Vector:
    if orientation is None:
        return copy(target)
    return join(target, source)


@inlined
def _point_features(arm: Record, q: Vector, dq: Vector, target: Vector) -> Vector:
    """The links' directions, the target in each link's frame, and the error at two scales."""
    links = capsules.links_of(arm, q)
    hand, jacobian = chain.hand_and_jacobian(arm, q)
    error = target - hand
    fine = FINE * chain.reach(arm)
    fine_error = _saturated(error, 2.0 * fine)
    coarse_error = _saturated(error, 10.0 * fine)
    speed = jacobian @ dq
    along = links.directions[0] * target[0] + links.directions[1] * target[1]
    across = links.directions[0] * target[1] - links.directions[1] * target[0]
    at_joints = join(fine_error @ jacobian, coarse_error @ jacobian, speed @ jacobian)
    scalars = join(
        sqrt(target @ target + fine * fine),
        sqrt(hand @ hand + fine * fine),
        coarse_error @ speed,
        coarse_error @ coarse_error,
    )
    return join(
        links.directions[0],
        links.directions[1],
        along,
        across,
        at_joints,
        fine_error,
        coarse_error,
        speed,
        scalars,
    )


@inlined
def _saturated(error: Vector, scale: float) -> Vector:
    """error / scale for a small error, and a unit vector for a large one."""
    return error / sqrt(error @ error + scale * scale)


@inlined
def _path_motion(dt: float, target: Vector, ahead: Matrix) -> tuple[Vector, Vector]:
    """The target's velocity and acceleration."""
    speed = (2.0 * ahead[0] - 1.5 * target - 0.5 * ahead[1]) / dt
    return speed, (target - 2.0 * ahead[0] + ahead[1]) / dt**2


@inlined
def _path_features(
    arm: Record, dt: float, q: Vector, dq: Vector, target: Vector, ahead: Matrix
) -> Vector:
    """The target's velocity and acceleration and the hand's errors, also mapped to the joints."""
    hand, jacobian = chain.hand_and_jacobian(arm, q)
    speed, acceleration = _path_motion(dt, target, ahead)
    later_acceleration = (ahead[1] - 2.0 * ahead[3] + ahead[5]) / (4.0 * dt**2)
    error = target - hand
    fine = FINE * chain.reach(arm)
    fine_error = _saturated(error, fine)
    speed_error = _saturated(speed - jacobian @ dq, 20.0 * fine)
    at_joints = join(
        fine_error @ jacobian, speed_error @ jacobian, speed @ jacobian, acceleration @ jacobian
    )
    to_end = ahead[len(ahead) - 1] - target
    return join(speed, acceleration, later_acceleration, to_end, fine_error, speed_error, at_joints)


@inlined
def _circle_features(
    arm: Record, q: Vector, dq: Vector, target: Vector, unsorted: Matrix
) -> Vector:
    """Each circle in the first link's and the target's frames, and its repulsion of the joints."""
    links = capsules.links_of(arm, q)
    size = chain.reach(arm)
    obstacles = _sorted_from_base(unsorted)
    hand, jacobian = chain.hand_and_jacobian(arm, q)
    first = join(links.directions[0][0], links.directions[1][0])
    bearing = _saturated(target, 1e-3 * size)
    per_circle = zero_matrix(obstacles, join(first, first, 0.0, q))
    near = zeros_like(q)
    far = zeros_like(q)
    for i in range(len(obstacles)):
        nearness = _repel(arm, q, links, obstacles[i], near, far)
        per_circle[i] = join(
            _in_frame(first, obstacles[i]),
            _in_frame(bearing, obstacles[i]),
            obstacles[i, 2],
            nearness,
        )
    fine_error = _saturated(target - hand, 3.0 * FINE * size)
    return join(
        per_circle,
        near,
        far,
        near @ dq,
        far @ dq,
        _in_frame(first, target),
        fine_error,
        fine_error @ jacobian,
    )


@inlined
def _sphere_features(arm: Record, q: Vector, dq: Vector, unsorted: Matrix) -> Vector:
    """Each sphere as seen from the hand, and their repulsion of the joints."""
    links = capsules.links_of(arm, q)
    obstacles = _sorted_from_base(unsorted)
    hand = join(chain.hand(arm, q), 0.0)
    per_sphere = zero_matrix(obstacles, join(hand, q))
    near = zeros_like(q)
    far = zeros_like(q)
    for i in range(len(obstacles)):
        per_sphere[i] = join(obstacles[i] - hand, _repel(arm, q, links, obstacles[i], near, far))
    return join(per_sphere, near, far, near @ dq, far @ dq)


@inlined
def _repel(
    arm: Record, q: Vector, links: capsules.Links, obstacle: Vector, near: Vector, far: Vector
) -> Vector:
    """Add the obstacle's push on the joints to `near` and `far`. Returns each link's nearness."""
    gaps = maximum(capsules.link_clearances(links, obstacle) / chain.reach(arm), 0.0)
    nearness = _NEAR / (_NEAR + gaps)
    farness = _FAR / (_FAR + gaps)
    for link in range(len(q)):
        slope = capsules.clearance_slope(arm, q, links, obstacle, link)
        near += nearness[link] * nearness[link] * slope
        far += farness[link] * farness[link] * slope
    return nearness


@inlined
def _in_frame(direction: Vector, point: Vector) -> Vector:
    """The point, in a frame whose x axis is this unit vector."""
    cos = direction[0]
    sin = direction[1]
    return join(cos * point[0] + sin * point[1], cos * point[1] - sin * point[0])


@inlined
def _sorted_from_base(unsorted: Matrix) -> Matrix:
    obstacles = 1.0 * unsorted
    for last in range(len(obstacles) - 1, 0, -1):
        for i in range(last):
            a = 1.0 * obstacles[i]
            b = 1.0 * obstacles[i + 1]
            swap = less(b[0] * b[0] + b[1] * b[1], a[0] * a[0] + a[1] * a[1])
            obstacles[i] = select(swap, b, a)
            obstacles[i + 1] = select(swap, a, b)
    return obstacles


@inlined
def with_cost_terms(
    obstacles: Array | None,
    orientation: Array | None,
    arm: Record,
    q: Vector,
    target: Vector,
    source: Matrix,
    inputs: Vector,
) -> Vector:
    """The inputs, and then for the cost of `apg` a pose's error, or each link's clearances."""
    if orientation is not None:
        return join(inputs, goals.error(join(target, source), arm, q))
    if obstacles is not None:
        links = capsules.links_of(arm, q)
        gaps = zero_matrix(source, q)
        for i in range(len(source)):
            gaps[i] = capsules.link_clearances(links, source[i])
        return join(inputs, gaps)
    return inputs


@inlined
def write_inputs(records: Array | None, observation: Array, inputs: Array) -> None:
    """Write the observation, and then the features unless `records`, their settings, is None."""
    for i in range(min(len(observation), len(inputs))):
        inputs[i] = observation[i]
    if records is not None:
        settings = records[0]
        q, dq = read_joints(settings.layout, observation)
        target = read(settings.layout.target, observation)
        source = read(settings.source, observation)
        store(inputs, settings.start, features(settings, q, dq, target, source))


@kernel
def write_rows(records: Array, observations: Array, inputs: Array) -> None:
    for row in range(len(observations)):
        write_inputs(records, observations[row], inputs[row])
