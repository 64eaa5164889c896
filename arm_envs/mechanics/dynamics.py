"""How the arm moves: the one implementation of the physics, for floats and for SIMD lanes.

In link angles θ = cumsum(q), the equation M·q̈ + C + g + b·q̇ = u becomes H·θ̈ = f. With lⱼ the
vector along link j, hᵢ link i's first moment about its joint, and τ = u - b·q̇:

    Hᵢᵢ = inertiasᵢ,    Hᵢⱼ = Hⱼᵢ = lⱼ·hᵢ,    Sᵢⱼ = -Sⱼᵢ = lⱼ × hᵢ    for j < i, plus armature terms
    fᵢ  = τᵢ - τᵢ₊₁ - Σⱼ Sᵢⱼ·θ̇ⱼ² + (cos θᵢ, sin θᵢ) × pullᵢ

A payload and a force at the hand change only constants. Dry friction and joint limits
are added in `friction_and_limits`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from arm_envs.compiled.angles import cos_sin
from arm_envs.compiled.jit import Matrix, Real, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import spread
from arm_envs.compiled.linalg import factor, substitute
from arm_envs.compiled.small import assign, copy, join, view, zero_matrix, zeros_like
from arm_envs.mechanics.kinematics import sum_outward, to_joints, to_links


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
    """The arm with scaled masses and damping, a point mass in the hand, and a force on it."""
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
def nominal_chain(arm: Record) -> Chain:
    ones = zeros_like(view(arm.lengths)) + 1.0
    return loaded_chain(arm, ones, ones, 0.0, join(0.0, 0.0))


@inlined
def on_lanes(chain: Chain) -> Chain:
    """The same arm in every lane, so that all callers on lanes share the same machine code."""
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
    """Write q̈ into `ddq`."""
    cos, sin = cos_sin(to_links(q))
    mass = zero_matrix(q, q)
    force = link_equation(chain, cos, sin, dq, u, mass)
    factor(mass)
    substitute(mass, force)
    assign(ddq, to_joints(force))


@compiled
def mass_and_bias(chain: Chain, q: Vector, dq: Vector, mass: Matrix) -> Vector:
    """Write M into `mass`, and return C + g + b·q̇: H and -f, summed outward."""
    cos, sin = cos_sin(to_links(q))
    force = link_equation(chain, cos, sin, dq, zeros_like(q), mass)
    for i in range(len(q) - 1, -1, -1):
        mass[i] = sum_outward(mass[i])
        if i < len(q) - 1:
            mass[i] += mass[i + 1]
    return -sum_outward(force)


@inlined
def inverse_dynamics(chain: Chain, q: Vector, dq: Vector, ddq: Vector) -> Vector:
    """u = M·q̈ + C + g + b·q̇."""
    mass = zero_matrix(q, q)
    return mass_and_bias(chain, q, dq, mass) + mass @ ddq


@inlined
def gravity_torque(chain: Chain, q: Vector) -> Vector:
    """g: the torque that holds the arm still."""
    cos, sin = cos_sin(to_links(q))
    return -sum_outward(_external_torque(chain, cos, sin))


@inlined
def mass_matrix(chain: Chain, q: Vector, mass: Matrix) -> None:
    """Write M into `mass`."""
    mass_and_bias(chain, q, zeros_like(q), mass)


@inlined
def runge_kutta(
    rule: Callable[..., None], arm: Any, q: Vector, dq: Vector, u: Vector, ramp: Vector, h: Real
) -> None:
    """Advance q and dq in place by one RK4 step of h, where `rule` writes the acceleration.

    The torque is u + ramp·t, or with a `ramp` of None just u.
    """
    a1, a2, a3, a4 = zeros_like(q), zeros_like(q), zeros_like(q), zeros_like(q)
    half = 0.5 * h
    midway, final = (u, u) if ramp is None else (u + half * ramp, u + h * ramp)
    rule(arm, q, dq, u, a1)
    v2 = dq + half * a1
    rule(arm, q + half * dq, v2, midway, a2)
    v3 = dq + half * a2
    rule(arm, q + half * v2, v3, midway, a3)
    v4 = dq + h * a3
    rule(arm, q + h * v3, v4, final, a4)
    q += h / 6.0 * (dq + 2.0 * (v2 + v3) + v4)
    dq += h / 6.0 * (a1 + 2.0 * (a2 + a3) + a4)


@compiled
def step(
    chain: Chain, q: Vector, dq: Vector, u: Vector, dt: float, substeps: int
) -> tuple[Vector, Vector]:
    """The next q and q̇, with the torque held for `dt`."""
    next_q, next_dq = copy(q), copy(dq)
    for _ in range(substeps):
        runge_kutta(accelerate, chain, next_q, next_dq, u, None, dt / substeps)
    return next_q, next_dq
