"""Closed forms for the inverse kinematics of a planar chain, which ignore the joint limits.

`mechanics.inverse_kinematics` has the docs of the functions that both kinds of arm have.
"""

import math
from typing import Any

from arm_envs.compiled.angles import cos_sin, wrap
from arm_envs.compiled.jit import Matrix, Vector, compiled, inlined
from arm_envs.compiled.lanes import maximum, minimum
from arm_envs.compiled.small import clip, join, largest, total, view, zero_matrix, zeros_like
from arm_envs.mechanics.planar.kinematics import hand_and_jacobian, sum_outward, to_joints, to_links


@inlined
def within_ring(chain: Any, target: Vector, margin: float) -> Vector:
    """The nearest point that lies `margin` arm lengths inside the ring-shaped workspace."""
    lengths = view(chain.lengths)
    radius, reach = math.sqrt(target @ target) + 1e-300, total(lengths)
    inner, outer = 2.0 * largest(lengths) - (1.0 - margin) * reach, (1.0 - margin) * reach
    return target * (clip(radius, inner, outer) / radius)


@inlined
def mirrored(chain: Any, q: Vector, target: Vector) -> Vector:
    """The pose reflected in the line from the base to the target: the elbow goes the other way."""
    reflection = -q
    reflection[0] += 2.0 * math.atan2(target[1], target[0])
    return reflection


@inlined
def least_motion(jacobian: Matrix, hand_motion: Vector, floor: float) -> Vector:
    damping = 0.25 * (hand_motion @ hand_motion) + floor
    across, up, (dx, dy) = jacobian[0], jacobian[1], (hand_motion[0], hand_motion[1])
    xx, xy, yy = across @ across + damping, across @ up, up @ up + damping
    return ((yy * dx - xy * dy) * across + (xx * dy - xy * dx) * up) / (xx * yy - xy * xy)


@inlined
def project_onto_target(chain: Any, target: Vector, seed: Vector) -> Vector:
    """Take one Newton step, then turn each joint just enough for the rest of the arm to reach."""
    lengths, (position, jacobian) = view(chain.lengths), hand_and_jacobian(chain, seed)
    q = seed + least_motion(jacobian, target - position, 1e-12 * total(lengths) * total(lengths))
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
def least_turning(chain: Any, target: Vector, q: Vector) -> Vector:
    """Inverse kinematics by Newton's method in link angles, so that each link turns little."""
    lengths, angles, jacobian = chain.lengths, to_links(q), zero_matrix(2, q)
    for _ in range(30):
        cos, sin = cos_sin(angles)
        gap = target - join(lengths @ cos, lengths @ sin)
        if largest(gap) < 1e-9 * total(lengths):
            break
        jacobian[0], jacobian[1] = -lengths * sin, lengths * cos
        angles += least_motion(jacobian, gap, 1e-12 * total(lengths) * total(lengths))
    return q + to_joints(wrap(angles - to_links(q)))
