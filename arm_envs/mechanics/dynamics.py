"""How an arm moves: M(q)·q̈ + C(q, q̇) + g(q) + b·q̇ = u, for floats and for SIMD lanes.

A `Chain` holds an arm's constants. Its type chooses, at compile time, between the equations in
`planar` and those in `spatial`. Dry friction and joint limits are added in `friction_and_limits`.
"""

from collections.abc import Callable
from typing import Any

from arm_envs.compiled.jit import Matrix, Real, Record, Vector, by_parts, compiled, inlined
from arm_envs.compiled.linalg import plus_diagonal
from arm_envs.compiled.small import copy, view, zero_matrix, zeros_like
from arm_envs.mechanics import planar
from arm_envs.mechanics.chain import by_kind, origin
from arm_envs.mechanics.spatial import dynamics as spatial

Chain = planar.Chain | spatial.Chain

# (arm, mass_scale, damping_scale, payload, force): the chain of an arm's record, with scaled masses
# and damping, a point mass in the hand, and a force on it.
loaded_chain = by_kind(planar.loaded_chain, spatial.loaded_chain)
# (chain): the same arm in every lane, so that all callers on lanes share the same machine code.
on_lanes = by_kind(planar.on_lanes, spatial.on_lanes)
without_gravity_and_damping = by_kind(
    planar.without_gravity_and_damping, spatial.without_gravity_and_damping
)
# (chain, q, dq, mass): write M into `mass`, and return C + g + b·q̇.
mass_and_bias = by_kind(planar.mass_and_bias, by_parts(spatial.mass_and_bias, written=(3,)))
# (chain, q): g, the torque that holds the arm still.
gravity_torque = by_kind(planar.gravity_torque, by_parts(spatial.gravity_torque))
# (chain, q, dq, u, ddq): write q̈ into `ddq`.
accelerate = by_kind(planar.accelerate, by_parts(spatial.accelerate, written=(4,)))
# The same, on `derivative_rows(chain, q)`: see `sensitivity`.
accelerate_with_derivatives = by_kind(
    planar.accelerate_with_derivatives, spatial.accelerate_with_derivatives
)
derivative_rows = by_kind(planar.derivative_rows, spatial.derivative_rows)


@inlined
def nominal_chain(arm: Record) -> Chain:
    ones = zeros_like(view(arm.lengths)) + 1.0
    return loaded_chain(arm, ones, ones, 0.0, zeros_like(origin(arm)))  # type: ignore[no-any-return]


@inlined
def inverse_dynamics(chain: Chain, q: Vector, dq: Vector, ddq: Vector) -> Vector:
    """u = M·q̈ + C + g + b·q̇."""
    mass = zero_matrix(q, q)
    return mass_and_bias(chain, q, dq, mass) + mass @ ddq


@inlined
def mass_matrix(chain: Chain, q: Vector, mass: Matrix) -> None:
    """Write M into `mass`."""
    mass_and_bias(chain, q, zeros_like(q), mass)


@inlined
def damped_inertia(mass: Matrix, damping: Vector, dt: float) -> Matrix:
    """W, where a torque held for a step changes the speed by about dt·W⁻¹·u."""
    return plus_diagonal(mass, 0.6 * dt * damping)


@inlined
def runge_kutta(
    rule: Callable[..., None], arm: Any, q: Vector, dq: Vector, u: Vector, ramp: Vector, h: Real
) -> None:
    """Advance q and dq in place by one RK4 step of h, where `rule` writes the acceleration.

    The torque is u + ramp·t, or with a `ramp` of None just u.
    """
    a1 = zeros_like(q)
    rule(arm, q, dq, u, a1)
    finish_runge_kutta(rule, arm, q, dq, u, ramp, h, a1)


@inlined
def finish_runge_kutta(
    rule: Callable[..., None],
    arm: Any,
    q: Vector,
    dq: Vector,
    u: Vector,
    ramp: Vector,
    h: Real,
    a1: Vector,
) -> None:
    """The same, given the acceleration at the start."""
    a2 = zeros_like(q)
    a3 = zeros_like(q)
    a4 = zeros_like(q)
    half = 0.5 * h
    midway, final = (u, u) if ramp is None else (u + half * ramp, u + h * ramp)
    v2 = dq + half * a1
    rule(arm, q + half * dq, v2, midway, a2)
    v3 = dq + half * a2
    rule(arm, q + half * v2, v3, midway, a3)
    v4 = dq + h * a3
    rule(arm, q + h * v3, v4, final, a4)
    q += h / 6.0 * (dq + 2.0 * (v2 + v3) + v4)
    dq += h / 6.0 * (a1 + 2.0 * (a2 + a3) + a4)


@compiled
def _step(
    chain: Chain, q: Vector, dq: Vector, u: Vector, dt: float, substeps: int
) -> tuple[Vector, Vector]:
    next_q = copy(q)
    next_dq = copy(dq)
    for _ in range(substeps):
        runge_kutta(accelerate, chain, next_q, next_dq, u, None, dt / substeps)
    return next_q, next_dq


# (chain, q, dq, u, dt, substeps): the next q and q̇, with the torque held for `dt`.
step = by_kind(_step, by_parts(_step))
