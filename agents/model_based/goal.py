"""The pose that a controller heads for, and how fast it may."""

import math

from agents.model_based.model import Model, Situation
from arm_envs.compiled.angles import cos_sin, wrap
from arm_envs.compiled.jit import Vector, compiled, inlined
from arm_envs.compiled.lanes import maximum, minimum, select
from arm_envs.compiled.small import clip, join, largest, total, zero_matrix
from arm_envs.mechanics.inverse_kinematics import Stops, inverse_kinematics, least_motion
from arm_envs.mechanics.kinematics import to_joints, to_links

LONG_CHAIN = 7  # links: with more, small turns of the joints add up to a whip
_SLACK = 0.1  # the pose is found anew at every step, so from afar a rough one will do
_BRAKING = 1.3  # v² = 2·a·s leaves no margin, and 1.3 in place of 2 does
_DAMPING = 1.7  # kv / √kp of the loops that follow the way


@inlined
def goal_pose(model: Model, now: Situation) -> Vector:
    """A pose on the target that is near q, with no stop on the straight way to it."""
    lengths, start = model.chain.lengths, now.q
    if len(start) > LONG_CHAIN:
        start = _least_turning(lengths, now.target, start, model.stops)
    return inverse_kinematics(lengths, now.target, start, model.stops, _SLACK)


@compiled
def _least_turning(lengths: Vector, target: Vector, q: Vector, stops: Stops | None) -> Vector:
    """Toward the target by Newton's method in the links' angles, so that each link turns little."""
    angles, jacobian = to_links(q), zero_matrix(2, q)
    for _ in range(30):
        cos, sin = cos_sin(angles)
        gap = target - join(lengths @ cos, lengths @ sin)
        if largest(gap) < 1e-9 * total(lengths):
            break
        jacobian[0], jacobian[1] = -lengths * sin, lengths * cos
        angles += least_motion(lengths, jacobian, gap)
    pose = q + to_joints(wrap(angles - to_links(q)))
    return pose if stops is None else clip(pose, stops.lower, stops.upper)


@inlined
def limit_error(error: Vector, now: Situation, max_speed: float, rate: float) -> Vector:
    """The error, shortened so that the motors can still brake in time, and as by `limit_speed`."""
    room = select(now.mass @ error, now.bias - now.lower, now.upper - now.bias)
    need = largest(now.mass @ error / maximum(room, 0.05 * (now.upper - now.lower)))
    share = minimum(math.sqrt(_BRAKING / need) * _DAMPING / rate, 1.0)
    return limit_speed(share * error, max_speed, rate)


@inlined
def limit_speed(error: Vector, max_speed: float, rate: float) -> Vector:
    """The error, shortened so that no link turns much faster than `max_speed`.

    `rate` is the loop's natural frequency. The limit keeps a chain from whipping out of control.
    """
    max_error = 2.0 * max_speed / rate
    return error * (max_error / maximum(largest(to_links(error)), max_error))
