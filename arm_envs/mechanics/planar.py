"""The equations of a planar chain, which are several times as fast as the spatial ones.

`chain`, `inverse_kinematics` and `dynamics` have the docs of what both kinds of arm have. The
inverse kinematics here are closed forms, which ignore the joint limits.

In link angles θ = cumsum(q), the equation M·q̈ + C + g + b·q̇ = u becomes H·θ̈ = f. With lⱼ the
vector along link j, hᵢ link i's first moment about its joint, and τ = u - b·q̇:

    Hᵢᵢ = inertiasᵢ,    Hᵢⱼ = Hⱼᵢ = lⱼ·hᵢ,    Sᵢⱼ = -Sⱼᵢ = lⱼ × hᵢ    for j < i, plus armature terms
    fᵢ  = τᵢ - τᵢ₊₁ - Σⱼ Sᵢⱼ·θ̇ⱼ² + (cos θᵢ, sin θᵢ) × pullᵢ

A payload and a force at the hand change only constants.
"""

import math
from typing import Any, NamedTuple

from arm_envs.compiled.angles import cos_sin, wrap
from arm_envs.compiled.jit import Matrix, Real, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import maximum, minimum, spread
from arm_envs.compiled.linalg import damped_inverse, factor, solve, substitute
from arm_envs.compiled.small import (
    assign,
    clip,
    copy,
    join,
    largest,
    total,
    view,
    zero_matrix,
    zeros_like,
)


@inlined
def to_links(joint_values: Vector) -> Vector:
    """Link angles θ from joint angles q, and likewise their speeds and accelerations."""
    values = copy(joint_values)
    for i in range(1, len(values)):
        values[i] += values[i - 1]
    return values


@inlined
def to_joints(link_values: Vector) -> Vector:
    """The inverse of `to_links`."""
    values = copy(link_values)
    for i in range(1, len(values)):
        values[i] -= link_values[i - 1]
    return values


@inlined
def sum_outward(link_values: Vector) -> Vector:
    """For each joint, the sum over the links that it carries."""
    values = copy(link_values)
    for i in range(len(values) - 2, -1, -1):
        values[i] += values[i + 1]
    return values


@inlined
def hand(chain: Any, q: Vector) -> Vector:
    """x = Σ lᵢ·(cos θᵢ, sin θᵢ)."""
    lengths = view(chain.lengths)
    cos, sin = cos_sin(to_links(q))
    return join(lengths @ cos, lengths @ sin)


@inlined
def hand_and_jacobian(chain: Any, q: Vector) -> tuple[Vector, Matrix]:
    """Column i of J is the vector from joint i to the hand, turned 90°."""
    lengths = view(chain.lengths)
    cos, sin = cos_sin(to_links(q))
    across = sum_outward(lengths * cos)
    up = sum_outward(lengths * sin)
    jacobian = zero_matrix(2, q)
    jacobian[0] = -up
    jacobian[1] = across
    return join(across[0], up[0]), jacobian


@inlined
def hand_drift(chain: Any, q: Vector, dq: Vector) -> Vector:
    cos, sin = cos_sin(to_links(q))
    link_speed = to_links(dq)
    centripetal = -view(chain.lengths) * link_speed * link_speed
    return join(centripetal @ cos, centripetal @ sin)


@inlined
def origin(chain: Any) -> Vector:
    return join(0.0, 0.0)


@inlined
def segments(chain: Any, q: Vector) -> tuple[Matrix, Matrix]:
    lengths = view(chain.lengths)
    cos, sin = cos_sin(to_links(q))
    across = lengths * cos
    up = lengths * sin
    starts = zero_matrix(2, q)
    directions = zero_matrix(2, q)
    starts[0] = to_links(across) - across
    starts[1] = to_links(up) - up
    directions[0] = cos
    directions[1] = sin
    return starts, directions


@inlined
def link_radii(chain: Any) -> Vector:
    return zeros_like(view(chain.lengths))


@inlined
def most_travel(chain: Any, turns: Vector) -> float:
    return view(chain.lengths) @ abs(to_links(turns))  # type: ignore[no-any-return]


@inlined
def point_torque(chain: Any, q: Vector, link: int, along: Real, force: Vector) -> Vector:
    cos, sin = cos_sin(to_links(q))
    levers = zeros_like(q)
    for i in range(link + 1):
        levers[i] = along if i == link else view(chain.lengths)[i]
    return sum_outward((force[1] * cos - force[0] * sin) * levers)


@inlined
def link_motion(chain: Any, joint_motion: Vector) -> Vector:
    return to_links(joint_motion)


@inlined
def joint_motion(chain: Any, link_motion: Vector) -> Vector:
    return to_joints(link_motion)


@inlined
def link_motion_gram(chain: Any, i: int, j: int) -> int:
    return len(view(chain.lengths)) - (i if i > j else j)


@inlined
def manipulability(chain: Any, q: Vector) -> tuple[Vector, Matrix, Matrix]:
    """Turning joint i turns column j of J as much as it turns column max(i, j)."""
    jacobian = hand_and_jacobian(chain, q)[1] / total(view(chain.lengths))
    x = jacobian[0]
    y = jacobian[1]
    slope = zeros_like(q)
    inverted = damped_inverse(jacobian, 1e-3)
    for i in range(len(q)):
        for j in range(len(q)):
            slope[i] += inverted[1, j] * x[max(i, j)] - inverted[0, j] * y[max(i, j)]
    return slope, jacobian, inverted


@inlined
def within_ring(chain: Any, target: Vector, margin: float) -> Vector:
    """The nearest point that lies `margin` arm lengths inside the ring-shaped workspace."""
    lengths = view(chain.lengths)
    radius = math.sqrt(target @ target) + 1e-300
    reach = total(lengths)
    inner = 2.0 * largest(lengths) - (1.0 - margin) * reach
    outer = (1.0 - margin) * reach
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
    across = jacobian[0]
    up = jacobian[1]
    dx = hand_motion[0]
    dy = hand_motion[1]
    xx = across @ across + damping
    xy = across @ up
    yy = up @ up + damping
    return ((yy * dx - xy * dy) * across + (xx * dy - xy * dx) * up) / (xx * yy - xy * xy)


@inlined
def project_onto_target(chain: Any, target: Vector, seed: Vector) -> Vector:
    """Take one Newton step, then turn each joint just enough for the rest of the arm to reach."""
    lengths = view(chain.lengths)
    position, jacobian = hand_and_jacobian(chain, seed)
    q = seed + least_motion(jacobian, target - position, 1e-12 * total(lengths) * total(lengths))
    n = len(q)
    remaining = sum_outward(lengths) - lengths
    longest_after = zeros_like(lengths)
    for i in range(n - 2, -1, -1):
        longest_after[i] = maximum(longest_after[i + 1], lengths[i + 1])

    cos, sin = cos_sin(to_links(q))
    x = target[0]
    y = target[1]
    turned = 0.0
    for i in range(n):
        # How far this link points along the way to the target, and across it.
        distance = math.sqrt(x * x + y * y)
        length = lengths[i]
        along = x * cos[i] + y * sin[i]
        across = x * sin[i] - y * cos[i]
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
        x = x - length * cos[i]
        y = y - length * sin[i]
        turned = turn
    return q


@inlined
def _along(a: float, b: float, opposite: float) -> float:
    """a·cos of the angle between a triangle's sides a and b, or the nearest that exists."""
    return minimum(maximum((a * a + b * b - opposite * opposite) / (2.0 * b), -a), a)


@compiled
def least_turning(chain: Any, target: Vector, q: Vector) -> Vector:
    """Inverse kinematics by Newton's method in link angles, so that each link turns little."""
    lengths = chain.lengths
    angles = to_links(q)
    jacobian = zero_matrix(2, q)
    for _ in range(30):
        cos, sin = cos_sin(angles)
        gap = target - join(lengths @ cos, lengths @ sin)
        if largest(gap) < 1e-9 * total(lengths):
            break
        jacobian[0] = -lengths * sin
        jacobian[1] = lengths * cos
        angles += least_motion(jacobian, gap, 1e-12 * total(lengths) * total(lengths))
    return q + to_joints(wrap(angles - to_links(q)))


class Chain(NamedTuple):
    """An arm's constants. Each link includes the links beyond it as a point mass at its tip."""

    lengths: Vector  # m
    moments: Vector  # kg·m, about the link's own joint and along the link
    side_moments: Vector  # kg·m, across it
    inertias: Vector  # kg·m², about that joint
    damping: Vector  # N·m·s
    armature: Vector  # kg·m²
    pull_x: Vector  # N·m: gravity and the force at the hand, times their lever arms
    pull_y: Vector


@inlined
def loaded_chain(
    arm: Record, mass_scale: Vector, damping_scale: Vector, payload: Real, force: Vector
) -> Chain:
    lengths = view(arm.lengths)
    com = view(arm.com)
    offset = view(arm.com_offset)
    masses = mass_scale * view(arm.masses)
    carried = (sum_outward(masses) - masses + payload) * lengths
    moments = masses * com + carried
    side_moments = masses * offset
    inertias = mass_scale * view(arm.inertias) + masses * (com * com + offset * offset)
    return Chain(
        lengths,
        moments,
        side_moments,
        inertias + carried * lengths,
        damping_scale * view(arm.damping),
        view(arm.armature),
        force[0] * lengths - arm.gravity * side_moments,
        force[1] * lengths - arm.gravity * moments,
    )


@inlined
def on_lanes(chain: Chain) -> Chain:
    return Chain(
        chain.lengths,
        spread(chain.moments),
        spread(chain.side_moments),
        spread(chain.inertias),
        spread(chain.damping),
        chain.armature,
        spread(chain.pull_x),
        spread(chain.pull_y),
    )


@inlined
def without_gravity_and_damping(chain: Chain) -> Chain:
    none = zeros_like(chain.lengths)
    lengths, moments, side_moments, inertias, _, armature, _, _ = chain
    return Chain(lengths, moments, side_moments, inertias, none, armature, none, none)


@inlined
def on_links(joint_torques: Vector) -> Vector:
    """τᵢ - τᵢ₊₁: a link feels its own joint's torque, and the reaction of the next."""
    torques = copy(joint_torques)
    for i in range(len(torques) - 1):
        torques[i] -= joint_torques[i + 1]
    return torques


@inlined
def coupling(chain: Chain, cos: Vector, sin: Vector, i: int, j: int) -> tuple[Real, Real]:
    """Hᵢⱼ and Sᵢⱼ, for j < i."""
    moment = chain.moments[i]
    side = chain.side_moments[i]
    hx = moment * cos[i] - side * sin[i]
    hy = moment * sin[i] + side * cos[i]
    lx = chain.lengths[j] * cos[j]
    ly = chain.lengths[j] * sin[j]
    return lx * hx + ly * hy, lx * hy - ly * hx


@inlined
def _external_torque(chain: Chain, cos: Vector, sin: Vector) -> Vector:
    return cos * chain.pull_y - sin * chain.pull_x


@inlined
def link_equation(
    chain: Chain, cos: Vector, sin: Vector, dq: Vector, u: Vector, mass: Matrix
) -> Vector:
    """Write H into `mass`, and return f."""
    link_speed = to_links(dq)
    speed_squared = link_speed * link_speed
    force = on_links(u - chain.damping * dq) + _external_torque(chain, cos, sin)
    for i in range(len(dq)):
        rotor = chain.armature[i]  # it turns at the difference of two links' speeds
        mass[i, i] = chain.inertias[i] + rotor
        for j in range(i):
            along, cross = coupling(chain, cos, sin, i, j)
            if j == i - 1:
                along -= rotor
                mass[j, j] += rotor
            mass[i, j] = mass[j, i] = along
            force[i] -= cross * speed_squared[j]
            force[j] += cross * speed_squared[i]
    return force


@inlined
def accelerate(chain: Chain, q: Vector, dq: Vector, u: Vector, ddq: Vector) -> None:
    cos, sin = cos_sin(to_links(q))
    mass = zero_matrix(q, q)
    force = link_equation(chain, cos, sin, dq, u, mass)
    factor(mass)
    substitute(mass, force)
    assign(ddq, to_joints(force))


@compiled
def mass_and_bias(chain: Chain, q: Vector, dq: Vector, mass: Matrix) -> Vector:
    """H and -f, summed outward."""
    cos, sin = cos_sin(to_links(q))
    force = link_equation(chain, cos, sin, dq, zeros_like(q), mass)
    for i in range(len(q) - 1, -1, -1):
        mass[i] = sum_outward(mass[i])
        if i < len(q) - 1:
            mass[i] += mass[i + 1]
    return -sum_outward(force)


@inlined
def gravity_torque(chain: Chain, q: Vector) -> Vector:
    cos, sin = cos_sin(to_links(q))
    return -sum_outward(_external_torque(chain, cos, sin))


@inlined
def derivative_rows(chain: Chain, q: Vector) -> Matrix:
    """One pass covers the 9 inputs of 3 links, and 32 links still fit on the stack."""
    return zero_matrix(10, q)


@inlined
def accelerate_with_derivatives(
    chain: Chain, qs: Matrix, dqs: Matrix, us: Matrix, ddqs: Matrix
) -> None:
    """θ̈ from H·θ̈ = f, and its derivatives from H·δθ̈ = δf - δH·θ̈."""
    q = qs[0]
    dq = dqs[0]
    cos, sin = cos_sin(to_links(q))
    mass = zero_matrix(q, q)
    force = link_equation(chain, cos, sin, dq, us[0], mass)
    factor(mass)
    link_speed = to_links(dq)
    link_acceleration = solve(mass, force)
    ddqs[0] = to_joints(link_acceleration)

    by_angle = zero_matrix(q, q)
    by_speed = zero_matrix(q, q)
    for i in range(len(q)):
        by_angle[i, i] -= sin[i] * chain.pull_y[i] + cos[i] * chain.pull_x[i]
        for j in range(i):
            along, cross = coupling(chain, cos, sin, i, j)
            by_angle[i, j] = along * link_speed[j] * link_speed[j] - cross * link_acceleration[j]
            by_angle[j, i] = along * link_speed[i] * link_speed[i] + cross * link_acceleration[i]
            by_angle[i, i] -= by_angle[i, j]
            by_angle[j, j] -= by_angle[j, i]
            by_speed[i, j] = -2.0 * cross * link_speed[j]
            by_speed[j, i] = 2.0 * cross * link_speed[i]

    for k in range(1, len(qs)):
        change = on_links(us[k] - chain.damping * dqs[k])
        change += by_angle @ to_links(qs[k]) + by_speed @ to_links(dqs[k])
        ddqs[k] = to_joints(solve(mass, change))
