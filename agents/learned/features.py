"""What a policy is shown in place of a path or circles, for training and for `predict` alike.

As observed, ten nearly equal points, or three circles in any order, are hard to learn from.
Of the arm, the features know only its lengths.
"""

import numpy as np

from arm_envs.compiled.jit import Array, Matrix, Record, Vector, inlined, kernel, record
from arm_envs.compiled.lanes import less, maximum, select, sqrt
from arm_envs.compiled.small import join, optional, store, total, view, zero_matrix, zeros_like
from arm_envs.mechanics import kinematics
from arm_envs.task import circles
from arm_envs.task.definition import TaskDefinition
from arm_envs.task.observation import Layout, read, read_joints

_FINE = 0.02  # reaches: the errors that a policy sees magnified
_NEAR, _FAR = 0.04, 0.2  # reaches: the clearances that it sees so
# By the part of the observation that they come from: so many, and so many more for each link.
_FEATURES = {"path": (12, 4), "circles": (21, 6), "target": (10, 7)}


def sight(task: TaskDefinition, dt: float) -> Array:
    """The settings of `write_inputs`. `more` is the part that the features stand in for."""
    layout = task.layout
    more = next(name for name in _FEATURES if name in layout)
    parts = layout.for_kernels()
    kind = {more: np.zeros(layout.parts[more])} if more != "target" else {}
    start = layout["error"].stop
    return record(
        lengths=task.arm.lengths, dt=dt, layout=parts, more=parts[more], start=start, **kind
    )


def has_features(layout: Layout) -> bool:
    return "target" in layout


def input_size(layout: Layout, with_features: bool) -> int:
    """Without features, a policy sees all of a user's task, and of ours no path and no circles."""
    if not has_features(layout):
        return layout.size
    constant, for_each_link = next(size for name, size in _FEATURES.items() if name in layout)
    return layout["error"].stop + (constant + for_each_link * layout.parts["dq"][0]) * with_features


@inlined
def features(sight: Record, q: Vector, dq: Vector, target: Vector, more: Matrix) -> Vector:
    """`more` is what the task adds to the observation."""
    return _of_task(optional(sight, "path"), optional(sight, "circles"), sight, q, dq, target, more)


@inlined
def _of_task(
    path: Array | None,
    found: Array | None,
    sight: Record,
    q: Vector,
    dq: Vector,
    target: Vector,
    more: Matrix,
) -> Vector:
    if path is not None:
        return _of_path(view(sight.lengths), sight.dt, q, dq, target, more)
    if found is not None:
        return _of_circles(view(sight.lengths), q, dq, target, more)
    return _of_point(view(sight.lengths), q, dq, target)


@inlined
def _of_point(lengths: Vector, q: Vector, dq: Vector, target: Vector) -> Vector:
    """The links' directions, and the error as each joint and link sees it, near by magnified."""
    links, (hand, jacobian) = circles.links_at(lengths, q), kinematics.hand_and_jacobian(lengths, q)
    error, fine = target - hand, _FINE * total(lengths)
    close, near, speed = (
        _magnified(error, 2.0 * fine),
        _magnified(error, 10.0 * fine),
        jacobian @ dq,
    )
    along, across = (
        links.cos * target[0] + links.sin * target[1],
        links.cos * target[1] - links.sin * target[0],
    )
    felt = join(close @ jacobian, near @ jacobian, speed @ jacobian)
    sizes = join(
        sqrt(target @ target + fine * fine),
        sqrt(hand @ hand + fine * fine),
        near @ speed,
        near @ near,
    )
    return join(links.cos, links.sin, along, across, felt, close, near, speed, sizes)


@inlined
def _magnified(error: Vector, scale: float) -> Vector:
    return error / sqrt(error @ error + scale * scale)


@inlined
def _of_path(
    lengths: Vector, dt: float, q: Vector, dq: Vector, target: Vector, ahead: Matrix
) -> Vector:
    """The target's speed and acceleration, and the hand's errors: also as each joint feels them."""
    hand, jacobian = kinematics.hand_and_jacobian(lengths, q)
    speed = (2.0 * ahead[0] - 1.5 * target - 0.5 * ahead[1]) / dt
    soon, later = (
        (target - 2.0 * ahead[0] + ahead[1]) / dt**2,
        (ahead[1] - 2.0 * ahead[3] + ahead[5]) / (4.0 * dt**2),
    )
    error, fine = target - hand, _FINE * total(lengths)
    close, slip = _magnified(error, fine), _magnified(speed - jacobian @ dq, 20.0 * fine)
    felt = join(close @ jacobian, slip @ jacobian, speed @ jacobian, soon @ jacobian)
    return join(speed, soon, later, ahead[len(ahead) - 1] - target, close, slip, felt)


@inlined
def _of_circles(lengths: Vector, q: Vector, dq: Vector, target: Vector, given: Matrix) -> Vector:
    """Each circle as the first link and the target see it, and how the circles repel the joints."""
    links, size, found = circles.links_at(lengths, q), total(lengths), _innermost_first(given)
    hand, jacobian = kinematics.hand_and_jacobian(lengths, q)
    first, bearing = join(links.cos[0], links.sin[0]), _magnified(target, 1e-3 * size)
    each = zero_matrix(found, join(first, first, 0.0, q))
    near, far = zeros_like(q), zeros_like(q)
    for i in range(len(found)):
        gaps = maximum(circles.link_clearances(links, found[i]) / size, 0.0)
        nearness, farness = _NEAR / (_NEAR + gaps), _FAR / (_FAR + gaps)
        each[i] = join(
            _seen_along(first, found[i]), _seen_along(bearing, found[i]), found[i, 2], nearness
        )
        for link in range(len(q)):
            slope = circles.clearance_slope(links, found[i], link)
            near += nearness[link] * nearness[link] * slope
            far += farness[link] * farness[link] * slope
    close = _magnified(target - hand, 3.0 * _FINE * size)
    return join(
        each, near, far, near @ dq, far @ dq, _seen_along(first, target), close, close @ jacobian
    )


@inlined
def _seen_along(direction: Vector, point: Vector) -> Vector:
    cos, sin = direction[0], direction[1]
    return join(cos * point[0] + sin * point[1], cos * point[1] - sin * point[0])


@inlined
def _innermost_first(given: Matrix) -> Matrix:
    found = 1.0 * given
    for last in range(len(found) - 1, 0, -1):
        for i in range(last):
            a, b = 1.0 * found[i], 1.0 * found[i + 1]
            swap = less(b[0] * b[0] + b[1] * b[1], a[0] * a[0] + a[1] * a[1])
            found[i], found[i + 1] = select(swap, b, a), select(swap, a, b)
    return found


@inlined
def with_clearances(
    like: Array | None, lengths: Vector, q: Vector, found: Matrix, inputs: Vector
) -> Vector:
    """For a cost to train by: the inputs, and each link's clearance from each circle, if any."""
    if like is None:
        return inputs
    links, gaps = circles.links_at(lengths, q), zero_matrix(found, q)
    for i in range(len(found)):
        gaps[i] = circles.link_clearances(links, found[i])
    return join(inputs, gaps)


@inlined
def write_inputs(sights: Array | None, observation: Array, inputs: Array) -> None:
    """The start of the observation, and after it the features, if the policy has `sights`."""
    for i in range(min(len(observation), len(inputs))):
        inputs[i] = observation[i]
    if sights is not None:
        sight = sights[0]
        (q, dq), target = (
            read_joints(sight.layout, observation),
            read(sight.layout.target, observation),
        )
        store(inputs, sight.start, features(sight, q, dq, target, read(sight.more, observation)))


@kernel
def write_rows(sights: Array, observations: Array, inputs: Array) -> None:
    for row in range(len(observations)):
        write_inputs(sights, observations[row], inputs[row])
