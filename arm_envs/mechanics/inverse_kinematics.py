"""Joint angles that put the hand (the end effector) on a point.

A closed form projects any pose onto a solution, so there is no iteration that could fail. On a
redundant arm, steps in the Jacobian's null space then move that solution toward the starting pose.
With joint limits there is no closed form, and Newton's method tries several initial guesses.
"""

import math
from typing import NamedTuple

from arm_envs.compiled.angles import cos_sin, wrap
from arm_envs.compiled.jit import Matrix, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import less, maximum, minimum, select
from arm_envs.compiled.random_streams import uniform
from arm_envs.compiled.small import assign, clip, copy, largest, total, view, zeros_like
from arm_envs.mechanics.kinematics import hand, hand_and_jacobian, sum_outward, to_links

_NULL_SPACE_STEPS = 6
_NEAR_ENOUGH = 0.05  # rad: with a solution this near, the other elbow is not tried
_NEAR = 0.25  # rad
_NEWTON_STEPS = 40
_RANDOM_STARTS = 40
_ON_TARGET = 1e-9  # arm lengths
_ERROR_WEIGHT = 1e7  # rad² for each arm length of position error


class Stops(NamedTuple):
    lower: Vector  # rad, or -inf
    upper: Vector


@inlined
def stops_in(stops: Record | None) -> Stops | None:
    """`Stops` from a record with the same fields. An arm without joint limits has None."""
    return stops if stops is None else Stops(view(stops.lower), view(stops.upper))


@compiled
def inverse_kinematics(
    lengths: Vector, target: Vector, q0: Vector, stops: Stops | None = None, slack: float = 0.0
) -> Vector:
    """A solution near `q0`, with no stop on the way. For a target out of reach, the closest pose.

    `slack` is a relative tolerance. Far from `q0`, the null-space steps end once a step or its gain
    is smaller than that.
    """
    best = nearest_solution(lengths, target, q0, q0, stops, slack)
    least = _pose_cost(lengths, target, q0, best, stops)
    if least > _NEAR_ENOUGH**2:
        other = nearest_solution(lengths, target, q0, mirrored(best, target), stops, slack)
        # The margin keeps rounding from choosing between two solutions that are equally near.
        if _pose_cost(lengths, target, q0, other, stops) < least - 1e-9:
            assign(best, other)
    if stops is not None:
        _try_other_starts(lengths, target, q0, best, stops)
    return best


@inlined
def within_ring(lengths: Vector, target: Vector, margin: float) -> Vector:
    """The nearest point that lies `margin` arm lengths inside the ring-shaped workspace."""
    radius, reach = math.sqrt(target @ target) + 1e-300, total(lengths)
    inner, outer = 2.0 * largest(lengths) - (1.0 - margin) * reach, (1.0 - margin) * reach
    return target * (clip(radius, inner, outer) / radius)


@inlined
def shortest_turn(start: Vector, end: Vector, stops: Stops | None) -> Vector:
    """Each joint's turn from `start` to `end`: the short way round, unless a stop blocks that."""
    short = wrap(end - start)
    if stops is None:
        return short
    past = _limit_violation(start + short, stops)
    long = short - math.tau * (less(0.0, past) - less(past, 0.0))
    return select(less(abs(_limit_violation(start + long, stops)), abs(past)), long, short)


@inlined
def _limit_violation(q: Vector, stops: Stops) -> Vector:
    return q - clip(q, stops.lower, stops.upper)


@inlined
def _pose_cost(
    lengths: Vector, target: Vector, q0: Vector, pose: Vector, stops: Stops | None
) -> float:
    """The squared distance from `q0`. With joint limits, a position error adds a large penalty."""
    squared = (pose - q0) @ (pose - q0)
    if stops is not None:
        squared += _ERROR_WEIGHT * maximum(_position_error(lengths, target, pose) - _ON_TARGET, 0.0)
    return squared


@inlined
def _position_error(lengths: Vector, target: Vector, pose: Vector) -> float:
    gap = target - hand(lengths, pose)
    return math.sqrt(gap @ gap) / total(lengths)


@inlined
def mirrored(q: Vector, target: Vector) -> Vector:
    """The pose reflected in the line from the base to the target: the elbow goes the other way."""
    reflection = -q
    reflection[0] += 2.0 * math.atan2(target[1], target[0])
    return reflection


@compiled
def nearest_solution(
    lengths: Vector, target: Vector, q0: Vector, seed: Vector, stops: Stops | None, slack: float
) -> Vector:
    """From `seed`, take null-space steps to the solution that is locally nearest to `q0`."""
    best, least, step_size = copy(seed), math.inf, 1.0
    for iteration in range(_NULL_SPACE_STEPS + 1 if len(q0) > 2 else 1):
        start = copy(best)
        if iteration:
            back, jacobian = q0 - best, hand_and_jacobian(lengths, best)[1]
            null_step = step_size * (back - least_motion(lengths, jacobian, jacobian @ back))
            if largest(null_step) < 1e-6 + slack * maximum(largest(back) - _NEAR, 0.0):
                break
            start += null_step
        candidate = q0 + shortest_turn(q0, project_onto_target(lengths, target, start), stops)
        if stops is not None:
            _solve_within_limits(lengths, target, candidate, stops)
        cost = _pose_cost(lengths, target, q0, candidate, stops)
        settled = abs(cost - least) < 0.3 * slack * (cost - _NEAR * _NEAR)
        if cost < least or not iteration:
            best, least = candidate, cost
        else:
            step_size *= 0.4
        if settled:
            break
    return best


@inlined
def least_motion(
    lengths: Vector, jacobian: Matrix, hand_motion: Vector, floor: float = 1e-12
) -> Vector:
    """Damped least squares, Jᵀ·(J·Jᵀ + λ·I)⁻¹·Δx. λ is `floor`·reach², and grows with Δx.

    That keeps the result within about a radian.
    """
    damping = 0.25 * (hand_motion @ hand_motion) + floor * total(lengths) * total(lengths)
    across, up, (dx, dy) = jacobian[0], jacobian[1], (hand_motion[0], hand_motion[1])
    xx, xy, yy = across @ across + damping, across @ up, up @ up + damping
    return ((yy * dx - xy * dy) * across + (xx * dy - xy * dx) * up) / (xx * yy - xy * xy)


@inlined
def project_onto_target(lengths: Vector, target: Vector, seed: Vector) -> Vector:
    """Take one Newton step, then turn each joint just enough for the rest of the arm to reach."""
    position, jacobian = hand_and_jacobian(lengths, seed)
    q = seed + least_motion(lengths, jacobian, target - position)
    n = len(q)
    remaining, longest_after = sum_outward(lengths) - lengths, zeros_like(lengths)
    for i in range(n - 2, -1, -1):
        longest_after[i] = maximum(longest_after[i + 1], lengths[i + 1])

    cos, sin = cos_sin(to_links(q))
    x, y, turned = target[0], target[1], 0.0
    for i in range(n):
        # How far this link points along the way to the target, and across it.
        distance, length = math.sqrt(x * x + y * y), lengths[i]
        along, across = x * cos[i] + y * sin[i], x * sin[i] - y * cos[i]
        least = _along(distance, length, remaining[i]) if i < n - 1 else distance
        most = _along(distance, length, maximum(2.0 * longest_after[i] - remaining[i], 0.0))
        turn = 0.0
        if distance > 1e-12 * length and not least < along < most:
            new_along = minimum(maximum(along, least), maximum(most, least))
            new_across = math.sqrt((distance - new_along) * (distance + new_along))
            new_across = math.copysign(new_across, across)
            turn = math.atan2(
                along * new_across - across * new_along, along * new_along + across * new_across
            )
            cos[i] = (x * new_along - y * new_across) / (distance * distance)
            sin[i] = (y * new_along + x * new_across) / (distance * distance)
        q[i] += turn - turned
        x, y, turned = x - length * cos[i], y - length * sin[i], turn
    return q


@inlined
def _along(a: float, b: float, opposite: float) -> float:
    """a·cos of the angle between a triangle's sides a and b, or the nearest that exists."""
    return minimum(maximum((a * a + b * b - opposite * opposite) / (2.0 * b), -a), a)


@compiled
def _solve_within_limits(lengths: Vector, target: Vector, q: Vector, stops: Stops) -> None:
    """Levenberg-Marquardt on `q`, in place. A joint that presses on its stop is left out of a step.

    Without damping, it would oscillate about the nearest pose to a target that is out of reach.
    """
    assign(q, clip(q, stops.lower, stops.upper))
    error, floor = _position_error(lengths, target, q), 1e-12
    for _ in range(_NEWTON_STEPS):
        position, jacobian = hand_and_jacobian(lengths, q)
        gap = target - position
        step = least_motion(lengths, jacobian, gap, floor)
        for i in range(len(q)):
            if (q[i] <= stops.lower[i] and step[i] < 0) or (q[i] >= stops.upper[i] and step[i] > 0):
                jacobian[0, i] = jacobian[1, i] = 0.0
        trial = clip(q + least_motion(lengths, jacobian, gap, floor), stops.lower, stops.upper)
        trial_error, size = _position_error(lengths, target, trial), largest(trial - q)
        if trial_error < error:
            assign(q, trial)
            error, floor = trial_error, maximum(0.5 * floor, 1e-12)
        else:
            floor = maximum(4.0 * floor, 0.05 * error)
        if size < 1e-3 * _ON_TARGET + 1e-5 * error:
            break


@inlined
def _try_other_starts(
    lengths: Vector, target: Vector, q0: Vector, best: Vector, stops: Stops
) -> None:
    """While `best` misses the target, restart from random poses within the joint limits."""
    lower, upper = maximum(stops.lower, q0 - math.tau), minimum(stops.upper, q0 + math.tau)
    seed = zeros_like(q0)
    for start in range(_RANDOM_STARTS):
        if _position_error(lengths, target, best) <= _ON_TARGET:
            break
        for i in range(len(q0)):
            seed[i] = uniform(start, i, lower[i], upper[i])
        _solve_within_limits(lengths, target, seed, stops)
        seed = clip(q0 + shortest_turn(q0, seed, stops), stops.lower, stops.upper)
        gain = _position_error(lengths, target, best) - _position_error(lengths, target, seed)
        if gain > 1e3 * _ON_TARGET or _position_error(lengths, target, seed) <= _ON_TARGET:
            assign(best, seed)
