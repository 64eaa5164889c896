"""Joint angles that put the hand on a point.

A closed form turns any pose into a solution, so there is no iteration that could fail. Iteration
only slides along the solutions of a redundant arm, toward the starting pose.
"""

import math

from arm_envs.compiled.angles import wrap, wrap_angle
from arm_envs.compiled.jit import Matrix, Vector, compiled, inlined
from arm_envs.compiled.linalg import add_to_diagonal, factor, solve
from arm_envs.compiled.small import assign, copy, largest, total, transposed, zeros_like
from arm_envs.mechanics.kinematics import hand_and_jacobian, sum_outward

_SLIDES = 6
_NEAR_ENOUGH = 0.05  # rad: with a solution this near, the other elbow is not worth a look


@compiled
def inverse_kinematics(lengths: Vector, target: Vector, q0: Vector) -> Vector:
    """A solution within π of `q0` in each joint. For a target out of reach, the closest pose."""
    first = nearest_solution(lengths, target, q0, q0)
    to_first = wrap(first - q0)
    if to_first @ to_first < _NEAR_ENOUGH**2:
        return q0 + to_first
    to_second = wrap(nearest_solution(lengths, target, q0, mirrored(first, target)) - q0)
    # The margin keeps rounding from choosing between two solutions that are equally near.
    return q0 + (to_second if to_second @ to_second < to_first @ to_first - 1e-9 else to_first)


@inlined
def mirrored(q: Vector, target: Vector) -> Vector:
    """The pose reflected in the line from the base to the target: the elbow goes the other way."""
    reflection = -1.0 * q
    reflection[0] += 2.0 * math.atan2(target[1], target[0])
    return reflection


@compiled
def nearest_solution(lengths: Vector, target: Vector, q0: Vector, seed: Vector) -> Vector:
    """From `seed`, slide along the solutions to one that is locally nearest to `q0`."""
    best = land(lengths, target, seed)
    stride = 1.0
    for _ in range(_SLIDES if len(q0) > 2 else 0):
        back = wrap(q0 - best)
        _, jacobian = hand_and_jacobian(lengths, best)
        slide = stride * (back - least_motion(lengths, jacobian, jacobian @ back))
        if largest(slide) < 1e-6:
            break
        candidate = land(lengths, target, best + slide)
        left = wrap(q0 - candidate)
        if left @ left < back @ back:
            assign(best, candidate)
        else:
            stride *= 0.4
    return best


@compiled
def least_motion(lengths: Vector, jacobian: Matrix, hand_motion: Vector) -> Vector:
    """Jᵀ·(J·Jᵀ)⁻¹·Δx, damped so that the result stays near a radian at most."""
    gram = jacobian @ transposed(jacobian)
    add_to_diagonal(gram, 0.25 * (hand_motion @ hand_motion) + 1e-12 * total(lengths) ** 2)
    factor(gram)
    return solve(gram, hand_motion) @ jacobian


@compiled
def land(lengths: Vector, target: Vector, seed: Vector) -> Vector:
    """Take one Newton step, then turn each joint just enough for the rest of the arm to reach."""
    position, jacobian = hand_and_jacobian(lengths, seed)
    q = seed + least_motion(lengths, jacobian, target - position)
    n = len(q)
    remaining, longest_after = sum_outward(lengths) - lengths, zeros_like(lengths)
    for i in range(n - 2, -1, -1):
        longest_after[i] = max(longest_after[i + 1], lengths[i + 1])

    gap, heading = copy(target), 0.0
    for i in range(n):
        distance, bearing = math.sqrt(gap @ gap), math.atan2(gap[1], gap[0])
        offset = wrap_angle(heading + q[i] - bearing)
        if distance > 1e-12 * lengths[i]:
            nearest = max(0.0, 2.0 * longest_after[i] - remaining[i])
            least = _corner(distance, lengths[i], nearest)
            most = _corner(distance, lengths[i], remaining[i]) if i < n - 1 else 0.0
            offset = math.copysign(min(max(abs(offset), least), most), offset)
        q[i] = bearing + offset - heading
        heading += q[i]
        gap[0] -= lengths[i] * math.cos(heading)
        gap[1] -= lengths[i] * math.sin(heading)
    return q


@inlined
def _corner(a: float, b: float, opposite: float) -> float:
    """The angle between a triangle's sides a and b, or the nearest to it if none exists."""
    return math.acos(min(max((a * a + b * b - opposite * opposite) / (2.0 * a * b), -1.0), 1.0))
