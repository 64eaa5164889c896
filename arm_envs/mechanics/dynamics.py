"""How the arm moves: the one implementation of the physics, for floats and for lanes.

In link angles θ = cumsum(q), the equation M·q̈ + C + g + b·q̇ = u becomes H·θ̈ = f, with

    Hᵢⱼ = Aᵢⱼ·cos(θᵢ - θⱼ) + armature terms
    fᵢ  = τᵢ - τᵢ₊₁ - Σⱼ Aᵢⱼ·sin(θᵢ - θⱼ)·θ̇ⱼ² + (cos θᵢ, sin θᵢ) × pullᵢ

where τ = u - b·q̇, and A is constant: Aᵢᵢ = inertiasᵢ, and Aᵢⱼ = momentsᵢ·lengthsⱼ for j < i.
"""

from collections.abc import Callable
from typing import NamedTuple

from arm_envs.compiled.angles import cos_sin
from arm_envs.compiled.jit import Matrix, Real, Record, Vector, compiled, inlined
from arm_envs.compiled.linalg import factor, solve
from arm_envs.compiled.small import assign, copy, join, view, zero_matrix, zeros_like
from arm_envs.mechanics.kinematics import sum_outward, to_joints, to_links

# Classical Runge-Kutta: how far into the step each stage looks, and its share of the result.
_STAGE_TIMES = (0.0, 0.5, 0.5, 1.0)
_STAGE_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


class Chain(NamedTuple):
    """An arm's constants. Each link counts all that it carries as a point mass at its tip."""

    lengths: Vector  # m
    moments: Vector  # kg·m, about the link's own joint
    inertias: Vector  # kg·m², likewise
    damping: Vector  # N·m·s
    armature: Vector  # kg·m²
    pull_x: Vector  # N·m: gravity and the force at the hand, times their lever arms
    pull_y: Vector


@inlined
def loaded_chain(
    arm: Record, mass_scale: Vector, damping_scale: Vector, payload: Real, force: Vector
) -> Chain:
    """The arm with scaled masses and damping, a point mass in the hand, and a force on it."""
    lengths, com = view(arm.lengths), view(arm.com)
    masses = mass_scale * view(arm.masses)
    carried = sum_outward(masses) - masses + payload
    moments = masses * com + carried * lengths
    inertias = mass_scale * view(arm.inertias) + masses * com * com + carried * lengths * lengths
    return Chain(
        lengths,
        moments,
        inertias,
        damping_scale * view(arm.damping),
        view(arm.armature),
        force[0] * lengths,
        force[1] * lengths - arm.gravity * moments,
    )


@inlined
def nominal_chain(arm: Record) -> Chain:
    ones = zeros_like(view(arm.lengths)) + 1.0
    return loaded_chain(arm, ones, ones, 0.0, join(0.0, 0.0))


@inlined
def on_links(joint_torques: Vector) -> Vector:
    """τᵢ - τᵢ₊₁: a link feels its own joint's torque, and the reaction of the next."""
    torques = copy(joint_torques)
    for i in range(len(torques) - 1):
        torques[i] -= joint_torques[i + 1]
    return torques


@inlined
def link_equation(
    chain: Chain, cos: Vector, sin: Vector, dq: Vector, u: Vector, mass: Matrix
) -> Vector:
    """Write H into `mass`, and return f."""
    spin = to_links(dq)
    spin_squared = spin * spin
    force = on_links(u - chain.damping * dq) + cos * chain.pull_y - sin * chain.pull_x
    for i in range(len(dq)):
        mass[i, i] = chain.inertias[i] + chain.armature[i]
        for j in range(i):
            coupling = chain.moments[i] * chain.lengths[j]
            mass[i, j] = mass[j, i] = coupling * (cos[i] * cos[j] + sin[i] * sin[j])
            swing = coupling * (sin[i] * cos[j] - cos[i] * sin[j])
            force[i] -= swing * spin_squared[j]
            force[j] += swing * spin_squared[i]
    for i in range(1, len(dq)):  # a rotor turns at the difference of two links' speeds
        mass[i - 1, i - 1] += chain.armature[i]
        mass[i, i - 1] = mass[i - 1, i] = mass[i, i - 1] - chain.armature[i]
    return force


@inlined
def accelerate(chain: Chain, q: Vector, dq: Vector, u: Vector, ddq: Vector) -> None:
    """Write q̈ into `ddq`."""
    cos, sin = cos_sin(to_links(q))
    mass = zero_matrix(q, q)
    force = link_equation(chain, cos, sin, dq, u, mass)
    factor(mass)
    assign(ddq, to_joints(solve(mass, force)))


@compiled
def inverse_dynamics(chain: Chain, q: Vector, dq: Vector, ddq: Vector) -> Vector:
    """u = M·q̈ + C + g + b·q̇."""
    cos, sin = cos_sin(to_links(q))
    mass = zero_matrix(q, q)
    force = link_equation(chain, cos, sin, dq, zeros_like(q), mass)
    return sum_outward(mass @ to_links(ddq) - force)


@inlined
def gravity_torque(chain: Chain, q: Vector) -> Vector:
    """g: the torque that holds the arm still."""
    return inverse_dynamics(chain, q, zeros_like(q), zeros_like(q))


@compiled
def mass_matrix(chain: Chain, q: Vector, mass: Matrix) -> None:
    """Write M into `mass`: H, summed outward along both axes."""
    cos, sin = cos_sin(to_links(q))
    link_equation(chain, cos, sin, zeros_like(q), zeros_like(q), mass)
    for i in range(len(q)):
        mass[i] = sum_outward(mass[i])
    for i in range(len(q) - 2, -1, -1):
        mass[i] += mass[i + 1]


@inlined
def runge_kutta(
    rule: Callable[..., None], chain: Chain, q: Vector, dq: Vector, u: Vector, dt: float, steps: int
) -> None:
    """Advance q and dq in place by `dt` in RK4 `steps`, where `rule` writes the acceleration."""
    h = dt / steps
    speed, ddq = zeros_like(q), zeros_like(q)
    for _ in range(steps):
        mean_speed, mean_ddq = zeros_like(q), zeros_like(q)
        for stage in range(4):
            ahead = h * _STAGE_TIMES[stage]
            position = q + ahead * speed
            assign(speed, dq + ahead * ddq)
            rule(chain, position, speed, u, ddq)
            mean_speed += _STAGE_WEIGHTS[stage] * speed
            mean_ddq += _STAGE_WEIGHTS[stage] * ddq
        q += h * mean_speed
        dq += h * mean_ddq


@compiled
def step(
    chain: Chain, q: Vector, dq: Vector, u: Vector, dt: float, substeps: int
) -> tuple[Vector, Vector]:
    """The next q and q̇, with the torque held for `dt`."""
    next_q, next_dq = copy(q), copy(dq)
    runge_kutta(accelerate, chain, next_q, next_dq, u, dt, substeps)
    return next_q, next_dq
