"""The goal as an error and its Jacobian, and how fast to head for it."""

import math

from agents.model_based.limits import share_of_speed_limit
from agents.model_based.model import Model, Situation
from arm_envs.compiled.jit import Matrix, Vector, inlined
from arm_envs.compiled.lanes import maximum, minimum, select
from arm_envs.compiled.small import largest
from arm_envs.mechanics import chain, goals

LONG_CHAIN = 7  # links: with more, small turns of the joints add up, and the tip lashes out
_BRAKING = 1.3  # v² = 2·a·s leaves no margin, and 1.3 in place of 2 does
_DAMPING = 1.7  # kv / √kp of the feedback laws


@inlined
def goal_error_and_jacobian(model: Model, goal: Vector, q: Vector) -> tuple[Vector, Matrix]:
    """e in m, from the goal to the hand, and J = ∂e/∂q. `goals` has more for points and poses."""
    return goals.error_and_jacobian(goal, model.chain, q)  # type: ignore[no-any-return]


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

    `rate` is the loop's natural frequency. The limit keeps the outer links under control. All
    joints also slow down alike if one would pass its speed limit.
    """
    max_error = 2.0 * max_speed / rate
    largest_error = maximum(
        largest(chain.link_motion(model.chain, error)),
        max_error * share_of_speed_limit(model.speed_limit, error * (rate / _DAMPING)),
    )
    return error * (max_error / maximum(largest_error, max_error))
