"""The goal as an error and its Jacobian, the pose that meets it, and how fast to head for that."""

import math

from agents.model_based.model import Model, Situation
from arm_envs.compiled.jit import Matrix, Vector, inlined
from arm_envs.compiled.lanes import maximum, minimum, select
from arm_envs.compiled.small import largest
from arm_envs.mechanics import chain

LONG_CHAIN = 7  # links: with more, small turns of the joints add up, and the tip lashes out
_SLACK = 0.1  # the pose is found anew at every step, so from afar a rough one will do
_BRAKING = 1.3  # v² = 2·a·s leaves no margin, and 1.3 in place of 2 does
_DAMPING = 1.7  # kv / √kp of the feedback laws


@inlined
def goal_met_by(model: Model, q: Vector) -> Vector:
    """The goal for which the pose q has no error."""
    return chain.hand(model.chain, q)


@inlined
def goal_error(model: Model, goal: Vector, q: Vector) -> Vector:
    """e, in m: from the goal to the hand."""
    return chain.hand(model.chain, q) - goal


@inlined
def goal_error_and_jacobian(model: Model, goal: Vector, q: Vector) -> tuple[Vector, Matrix]:
    """e, and J = ∂e/∂q."""
    hand, jacobian = chain.hand_and_jacobian(model.chain, q)
    return hand - goal, jacobian


@inlined
def goal_error_drift(model: Model, q: Vector, dq: Vector) -> Vector:
    """J̇·q̇: the acceleration of e when no joint accelerates."""
    return chain.hand_drift(model.chain, q, dq)


@inlined
def goal_pose(model: Model, now: Situation) -> Vector:
    """A pose on the target that is near q, with no joint limit on the straight way to it."""
    start = now.q
    if len(start) > LONG_CHAIN:
        start = chain.least_turning(model.chain, now.target, start, model.stops)
    return chain.inverse_kinematics(model.chain, now.target, start, model.stops, _SLACK)


@inlined
def limit_error(
    model: Model, now: Situation, error: Vector, max_speed: float, rate: float
) -> Vector:
    """A joint error, shortened so that the motors can brake in time, and as by `limit_speed`."""
    room = select(now.mass @ error, now.bias - now.lower, now.upper - now.bias)
    need = largest(now.mass @ error / maximum(room, 0.05 * (now.upper - now.lower)))
    share = minimum(math.sqrt(_BRAKING / need) * _DAMPING / rate, 1.0)
    return limit_speed(model, share * error, max_speed, rate)


@inlined
def limit_speed(model: Model, error: Vector, max_speed: float, rate: float) -> Vector:
    """A joint error, shortened so that no link turns much faster than `max_speed`.

    `rate` is the loop's natural frequency. The limit keeps the outer links under control.
    """
    max_error = 2.0 * max_speed / rate
    return error * (max_error / maximum(largest(chain.link_motion(model.chain, error)), max_error))
