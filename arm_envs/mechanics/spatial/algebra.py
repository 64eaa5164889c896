"""Spatial vectors (Featherstone, 2008), in the world's axes and about the first joint.

A motion is (ω, v) and a force is (moment, force). An inertia is ten numbers, so that inertias add:
the mass m, the first moment h = m·c, and the entries xx, yy, zz, xy, xz and yz of the tensor I.
"""

from arm_envs.compiled.jit import Real, Vector, inlined
from arm_envs.compiled.small import halves, join


@inlined
def cross(a: Vector, b: Vector) -> Vector:
    return join(a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0])


@inlined
def motion_cross(velocity: Vector, motion: Vector) -> Vector:
    """How fast a motion changes that is carried along at `velocity`."""
    (spin, speed), (angular, linear) = halves(velocity), halves(motion)
    return join(cross(spin, angular), cross(spin, linear) + cross(speed, angular))


@inlined
def force_cross(velocity: Vector, force: Vector) -> Vector:
    """How fast a force changes that is carried along at `velocity`."""
    (spin, speed), (angular, linear) = halves(velocity), halves(force)
    return join(cross(spin, angular) + cross(speed, linear), cross(spin, linear))


@inlined
def times(inertia: Vector, motion: Vector) -> Vector:
    """The momentum at this velocity: (I·ω + h × v, m·v + ω × h)."""
    m, hx, hy, hz = inertia[0], inertia[1], inertia[2], inertia[3]
    xx, yy, zz, xy, xz, yz = inertia[4], inertia[5], inertia[6], inertia[7], inertia[8], inertia[9]
    wx, wy, wz, vx, vy, vz = motion[0], motion[1], motion[2], motion[3], motion[4], motion[5]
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
    """How fast a body's inertia changes as it moves."""
    m, hx, hy, hz = inertia[0], inertia[1], inertia[2], inertia[3]
    xx, yy, zz, xy, xz, yz = inertia[4], inertia[5], inertia[6], inertia[7], inertia[8], inertia[9]
    wx, wy, wz = velocity[0], velocity[1], velocity[2]
    vx, vy, vz = velocity[3], velocity[4], velocity[5]
    return join(
        0.0,
        m * vx + wy * hz - wz * hy,
        m * vy + wz * hx - wx * hz,
        m * vz + wx * hy - wy * hx,
        2.0 * (wy * xz - wz * xy + vy * hy + vz * hz),
        2.0 * (wz * xy - wx * yz + vx * hx + vz * hz),
        2.0 * (wx * yz - wy * xz + vx * hx + vy * hy),
        wz * (xx - yy) + wy * yz - wx * xz - vx * hy - vy * hx,
        wy * (zz - xx) + wx * xy - wz * yz - vx * hz - vz * hx,
        wx * (yy - zz) + wz * xz - wy * xy - vy * hz - vz * hy,
    )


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
