"""The equation of motion of a spatial chain. `mechanics.dynamics` has the docs of its functions.

With Sᵢ joint i's motion, Iᵢ link i's inertia, and a superscript c for a sum over the links from i
outward, the recursive Newton-Euler and the composite rigid body algorithms are

    vᵢ = vᵢ₋₁ + Sᵢ·q̇ᵢ,    aᵢ = aᵢ₋₁ + Sᵢ·q̈ᵢ + Ṡᵢ·q̇ᵢ,    Ṡᵢ = vᵢ × Sᵢ,    a₋₁ = -gravity
    fᵢ = Iᵢ·aᵢ + vᵢ × Iᵢ·vᵢ,    uᵢ = Sᵢ·fᵢᶜ,    Mᵢⱼ = Sⱼ·Iᵢᶜ·Sᵢ for j ≤ i

These are spatial vectors (Featherstone, 2008), in the world's axes and about the first joint, so
nothing is transformed between links.

A motion is (ω, v) and a force is (moment, force). An inertia is ten numbers, so that inertias add:
the mass m, the first moment h = m·c, and the entries xx, yy, zz, xy, xz and yz of the tensor I.
"""

from typing import NamedTuple

from arm_envs.compiled.angles import cos_sin
from arm_envs.compiled.jit import Matrix, Real, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import spread
from arm_envs.compiled.linalg import factor, solve, substitute
from arm_envs.compiled.small import (
    assign,
    copy,
    empty_matrix,
    halves,
    join,
    view,
    window,
    zero_matrix,
    zeros_like,
)
from arm_envs.mechanics.spatial.kinematics import turn
from arm_envs.mechanics.spatial.rotations import cross


class Chain(NamedTuple):
    """An arm's constants. Vectors are in the frames that `kinematics` describes."""

    lengths: Vector  # m
    link_radius: Vector
    base: Vector  # m, the first joint in the world
    base_frame: Matrix
    hand_frame: Matrix  # in the last link's
    twists: Matrix  # (n, 2)
    offsets: Vector  # rad
    links: Matrix  # (n, 3), m to the next joint or the hand
    centres: Matrix  # (n, 3), m to the centre of mass
    # (n, 2, 3) and (n,): the second moment about the centre, as `inertia_of` takes it. Two vectors
    # are quicker to turn than a tensor.
    spreads: Matrix
    even_spread: Vector
    masses: Vector  # kg
    armature: Vector  # kg·m²
    gravity: Vector  # m/s²
    # Only the fields from here on differ between SIMD lanes.
    mass_scale: Vector
    damping: Vector  # N·m·s
    load: Vector  # the payload in kg, and the force at the hand in N


@inlined
def _changed(
    arm: Record | Chain, gravity: Vector, mass_scale: Vector, damping: Vector, load: Vector
) -> Chain:
    return Chain(
        view(arm.lengths),
        view(arm.link_radius),
        view(arm.base),
        view(arm.base_frame),
        view(arm.hand_frame),
        view(arm.twists),
        view(arm.offsets),
        view(arm.links),
        view(arm.centres),
        view(arm.spreads),
        view(arm.even_spread),
        view(arm.masses),
        view(arm.armature),
        gravity,
        mass_scale,
        damping,
        load,
    )


@inlined
def loaded_chain(
    arm: Record, mass_scale: Vector, damping_scale: Vector, payload: Real, force: Vector
) -> Chain:
    damping = damping_scale * view(arm.damping)
    return _changed(arm, view(arm.gravity), mass_scale, damping, join(payload, force))


@inlined
def on_lanes(chain: Chain) -> Chain:
    mass_scale = spread(chain.mass_scale)
    damping = spread(chain.damping)
    return _changed(chain, chain.gravity, mass_scale, damping, spread(chain.load))


@inlined
def without_gravity_and_damping(chain: Chain) -> Chain:
    load = join(chain.load[0], 0.0, 0.0, 0.0)
    return _changed(chain, 0.0 * chain.gravity, chain.mass_scale, 0.0 * chain.damping, load)


@inlined
def _place_links(chain: Chain, q: Vector, axes: Matrix, inertias: Matrix) -> Vector:
    """Write each S and I, and return the spatial force on the hand."""
    cos, sin = cos_sin(q + chain.offsets)
    frame = chain.base_frame + zeros_like(q)[0]
    point = zeros_like(frame[0])
    load = chain.load
    for i in range(len(q)):
        turn(frame, chain.twists[i], cos[i], sin[i])
        axes[i] = join(frame[2], cross(point, frame[2]))
        centre = point + chain.centres[i] @ frame
        spreads = chain.spreads[i] @ frame
        own = inertia_of(chain.masses[i], centre, spreads[0], spreads[1], chain.even_spread[i])
        inertias[i] = chain.mass_scale[i] * own
        point += chain.links[i] @ frame
    none = 0.0 * chain.gravity
    force = join(load[1], load[2], load[3])
    inertias[len(q) - 1] += inertia_of(load[0], point, none, none, 0.0)
    return join(cross(point, force), force)


@inlined
def _new_links(q: Vector) -> tuple[Vector, Vector]:
    """A spatial vector and an inertia of zeros, with numbers of q's kind."""
    three = zeros_like(join(q[0], q[0], q[0]))
    return join(three, three), join(three, three, three, 0.0)


@compiled
def mass_and_bias(chain: Chain, q: Vector, dq: Vector, mass: Matrix) -> Vector:
    velocity, composite = _new_links(q)
    axes = empty_matrix(q, velocity)
    forces = empty_matrix(q, velocity)
    inertias = empty_matrix(q, composite)
    acceleration = join(0.0, 0.0, 0.0, -chain.gravity) + velocity
    force = -_place_links(chain, q, axes, inertias)
    bias = zeros_like(q)
    for i in range(len(q)):
        own = dq[i] * axes[i]
        acceleration += motion_cross(velocity, own)
        velocity += own
        momentum = times(inertias[i], velocity)
        forces[i] = times(inertias[i], acceleration) + force_cross(velocity, momentum)
    for i in range(len(q) - 1, -1, -1):
        force += forces[i]
        composite += inertias[i]
        bias[i] = axes[i] @ force + chain.damping[i] * dq[i]
        momentum = times(composite, axes[i])
        for j in range(i + 1):
            mass[i, j] = mass[j, i] = axes[j] @ momentum
        mass[i, i] += chain.armature[i]
    return bias


@inlined
def gravity_torque(chain: Chain, q: Vector) -> Vector:
    return mass_and_bias(chain, q, zeros_like(q), empty_matrix(q, q))


@compiled
def accelerate(chain: Chain, q: Vector, dq: Vector, u: Vector, ddq: Vector) -> None:
    mass = empty_matrix(q, q)
    assign(ddq, u - mass_and_bias(chain, q, dq, mass))
    factor(mass)
    substitute(mass, ddq)


@inlined
def derivative_rows(chain: Chain, q: Vector) -> Matrix:
    """One pass covers all inputs."""
    return zero_matrix(join(0.0, q, q, q), q)


@compiled
def accelerate_with_derivatives(
    chain: Chain, qs: Matrix, dqs: Matrix, us: Matrix, ddqs: Matrix
) -> None:
    """q̈, and its derivatives from M·δq̈ = δu - ∂u/∂q·δq - ∂u/∂q̇·δq̇."""
    q = qs[0]
    dq = dqs[0]
    mass = empty_matrix(q, q)
    by_angle = empty_matrix(q, q)
    by_speed = empty_matrix(q, q)
    net_torque = us[0] - mass_and_bias(chain, q, dq, mass)
    factor(mass)
    ddqs[0] = solve(mass, net_torque)
    _torque_derivatives(chain, q, dq, ddqs[0], by_angle, by_speed)
    for k in range(1, len(qs)):
        ddqs[k] = solve(mass, us[k] - by_angle @ qs[k] - by_speed @ dqs[k])


@inlined
def _torque_derivatives(
    chain: Chain, q: Vector, dq: Vector, ddq: Vector, by_angle: Matrix, by_speed: Matrix
) -> None:
    """Write ∂u/∂q and ∂u/∂q̇ of the inverse dynamics, with no force on the hand.

    With S̈ᵢ = aᵢ₋₁ × Sᵢ + vᵢ₋₁ × Ṡᵢ and B·s = İᶜ·s + s × (I·v)ᶜ, all at link i, and for j ≤ i
    (Singh, Russell and Wensing, 2022):

        ∂uᵢ/∂qⱼ = Sᵢ·(B·Ṡⱼ + Iᶜ·S̈ⱼ)      ∂uⱼ/∂qᵢ = Sⱼ·(B·Ṡᵢ + Iᶜ·S̈ᵢ + Sᵢ × fᶜ)
        ∂uᵢ/∂q̇ⱼ = Sᵢ·(B·Sⱼ + 2·Iᶜ·Ṡⱼ)    ∂uⱼ/∂q̇ᵢ = Sⱼ·(B·Sᵢ + 2·Iᶜ·Ṡᵢ)
    """
    velocity, composite = _new_links(q)
    axes = empty_matrix(q, velocity)
    rates = empty_matrix(q, velocity)
    bends = empty_matrix(q, velocity)
    forces = empty_matrix(q, velocity)
    momenta = empty_matrix(q, velocity)
    inertias = empty_matrix(q, composite)
    changes = empty_matrix(q, composite)
    force = copy(velocity)
    momentum = copy(velocity)
    change = copy(composite)
    acceleration = join(0.0, 0.0, 0.0, -chain.gravity) + velocity
    _place_links(chain, q, axes, inertias)
    for i in range(len(q)):
        rates[i] = motion_cross(velocity, axes[i])
        bends[i] = motion_cross(acceleration, axes[i]) + motion_cross(velocity, rates[i])
        velocity += dq[i] * axes[i]
        acceleration += ddq[i] * axes[i] + dq[i] * rates[i]
        momenta[i] = times(inertias[i], velocity)
        changes[i] = inertia_rate(inertias[i], velocity)
        forces[i] = times(inertias[i], acceleration) + force_cross(velocity, momenta[i])
    for i in range(len(q) - 1, -1, -1):
        force += forces[i]
        momentum += momenta[i]
        composite += inertias[i]
        change += changes[i]
        even = times(change, axes[i])
        odd = force_cross(axes[i], momentum)
        inertial = times(composite, axes[i])
        coriolis = even - odd
        for_speed = even + odd + 2.0 * times(composite, rates[i])
        for_angle = times(change, rates[i]) + force_cross(rates[i], momentum)
        for_angle += times(composite, bends[i]) + force_cross(axes[i], force)
        for j in range(i + 1):
            by_angle[j, i] = axes[j] @ for_angle
            by_speed[j, i] = axes[j] @ for_speed
            by_angle[i, j] = coriolis @ rates[j] + inertial @ bends[j]
            by_speed[i, j] = coriolis @ axes[j] + 2.0 * (inertial @ rates[j])
        by_speed[i, i] += chain.damping[i]


@inlined
def motion_cross(velocity: Vector, motion: Vector) -> Vector:
    """How fast a motion changes that is carried along at `velocity`."""
    spin, speed = halves(velocity)
    angular, linear = halves(motion)
    return join(cross(spin, angular), cross(spin, linear) + cross(speed, angular))


@inlined
def force_cross(velocity: Vector, force: Vector) -> Vector:
    """How fast a force changes that is carried along at `velocity`."""
    spin, speed = halves(velocity)
    angular, linear = halves(force)
    return join(cross(spin, angular) + cross(speed, linear), cross(spin, linear))


@inlined
def times(inertia: Vector, motion: Vector) -> Vector:
    """The momentum at this velocity: (I·ω + h × v, m·v + ω × h)."""
    m = inertia[0]
    hx = inertia[1]
    hy = inertia[2]
    hz = inertia[3]
    xx = inertia[4]
    yy = inertia[5]
    zz = inertia[6]
    xy = inertia[7]
    xz = inertia[8]
    yz = inertia[9]
    wx = motion[0]
    wy = motion[1]
    wz = motion[2]
    vx = motion[3]
    vy = motion[4]
    vz = motion[5]
    return join(
        xx * wx + xy * wy + xz * wz + hy * vz - hz * vy,
        xy * wx + yy * wy + yz * wz + hz * vx - hx * vz,
        xz * wx + yz * wy + zz * wz + hx * vy - hy * vx,
        m * vx + wy * hz - wz * hy,
        m * vy + wz * hx - wx * hz,
        m * vz + wx * hy - wy * hx,
    )


@inlined
def inertia_rate(inertia: Vector, velocity: Vector) -> Vector:
    """How fast a body's inertia changes as it moves.

    ḣ = m·v + ω × h, and İ = P + Pᵀ + 2·(h·v)·1. x, y and z are the columns of P = ω × I - v·hᵀ.
    """
    spin, speed = halves(velocity)
    h = window(inertia, 1, spin)
    x = cross(spin, join(inertia[4], inertia[7], inertia[8])) - h[0] * speed
    y = cross(spin, join(inertia[7], inertia[5], inertia[9])) - h[1] * speed
    z = cross(spin, join(inertia[8], inertia[9], inertia[6])) - h[2] * speed
    moment = inertia[0] * speed + cross(spin, h)
    diagonal = 2.0 * (join(x[0], y[1], z[2]) + h @ speed)
    return join(0.0, moment, diagonal, x[1] + y[0], x[2] + z[0], y[2] + z[1])


@inlined
def inertia_of(mass: Real, centre: Vector, first: Vector, second: Vector, even: Real) -> Vector:
    """Of a body whose second moment about its centre is even·1 + first·firstᵀ + second·secondᵀ."""
    h = mass * centre
    x = even + h[0] * centre[0] + first[0] * first[0] + second[0] * second[0]
    y = even + h[1] * centre[1] + first[1] * first[1] + second[1] * second[1]
    z = even + h[2] * centre[2] + first[2] * first[2] + second[2] * second[2]
    return join(
        mass,
        h,
        y + z,
        x + z,
        x + y,
        -h[0] * centre[1] - first[0] * first[1] - second[0] * second[1],
        -h[0] * centre[2] - first[0] * first[2] - second[0] * second[2],
        -h[1] * centre[2] - first[1] * first[2] - second[1] * second[2],
    )
