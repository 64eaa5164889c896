"""The equation of motion of a planar chain. `mechanics.dynamics` has the docs of its functions.

In link angles θ = cumsum(q), the equation M·q̈ + C + g + b·q̇ = u becomes H·θ̈ = f. With lⱼ the
vector along link j, hᵢ link i's first moment about its joint, and τ = u - b·q̇:

    Hᵢᵢ = inertiasᵢ,    Hᵢⱼ = Hⱼᵢ = lⱼ·hᵢ,    Sᵢⱼ = -Sⱼᵢ = lⱼ × hᵢ    for j < i, plus armature terms
    fᵢ  = τᵢ - τᵢ₊₁ - Σⱼ Sᵢⱼ·θ̇ⱼ² + (cos θᵢ, sin θᵢ) × pullᵢ

A payload and a force at the hand change only constants.
"""

from typing import NamedTuple

from arm_envs.compiled.angles import cos_sin
from arm_envs.compiled.jit import Matrix, Real, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import spread
from arm_envs.compiled.linalg import factor, solve, substitute
from arm_envs.compiled.small import assign, copy, view, zero_matrix, zeros_like
from arm_envs.mechanics.planar.kinematics import sum_outward, to_joints, to_links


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
    lengths, com, offset = view(arm.lengths), view(arm.com), view(arm.com_offset)
    masses = mass_scale * view(arm.masses)
    carried = (sum_outward(masses) - masses + payload) * lengths
    moments, side_moments = masses * com + carried, masses * offset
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
    moment, side = chain.moments[i], chain.side_moments[i]
    hx, hy = moment * cos[i] - side * sin[i], moment * sin[i] + side * cos[i]
    lx, ly = chain.lengths[j] * cos[j], chain.lengths[j] * sin[j]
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
    q, dq = qs[0], dqs[0]
    cos, sin = cos_sin(to_links(q))
    mass = zero_matrix(q, q)
    force = link_equation(chain, cos, sin, dq, us[0], mass)
    factor(mass)
    link_speed, link_acceleration = to_links(dq), solve(mass, force)
    ddqs[0] = to_joints(link_acceleration)

    by_angle, by_speed = zero_matrix(q, q), zero_matrix(q, q)
    for i in range(len(q)):
        by_angle[i, i] -= sin[i] * chain.pull_y[i] + cos[i] * chain.pull_x[i]
        for j in range(i):
            along, cross = coupling(chain, cos, sin, i, j)
            by_angle[i, j] = along * link_speed[j] * link_speed[j] - cross * link_acceleration[j]
            by_angle[j, i] = along * link_speed[i] * link_speed[i] + cross * link_acceleration[i]
            by_angle[i, i] -= by_angle[i, j]
            by_angle[j, j] -= by_angle[j, i]
            by_speed[i, j], by_speed[j, i] = (
                -2.0 * cross * link_speed[j],
                2.0 * cross * link_speed[i],
            )

    for k in range(1, len(qs)):
        change = on_links(us[k] - chain.damping * dqs[k])
        change += by_angle @ to_links(qs[k]) + by_speed @ to_links(dqs[k])
        ddqs[k] = to_joints(solve(mass, change))
