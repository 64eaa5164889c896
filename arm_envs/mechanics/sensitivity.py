"""Exact derivatives of a step.

Runge-Kutta applied to the linearised equation of motion gives the derivative of Runge-Kutta
applied to the equation itself. So the same integrator runs here on stacks of vectors: row 0 is
the motion, and each later row is its derivative with respect to one input. Where friction or a
joint limit acts, the times of events depend on the inputs, so the step runs on dual numbers.
"""

from collections.abc import Callable
from typing import Any

from arm_envs.compiled.jit import Matrix, Vector, by_parts, compiled, inlined
from arm_envs.compiled.lanes import any_lane, dual, less, minimum, select, slope_of
from arm_envs.compiled.small import (
    assign,
    join,
    smallest,
    total,
    transposed,
    window,
    zero_matrix,
    zeros_like,
)
from arm_envs.mechanics import dynamics, friction_and_limits
from arm_envs.mechanics.chain import by_kind
from arm_envs.mechanics.dynamics import Chain, accelerate_with_derivatives, runge_kutta


@compiled
def _step_derivatives(
    chain: Chain, q: Vector, dq: Vector, u: Vector, dt: float, substeps: int, by_input: Matrix
) -> None:
    integrate_derivatives(
        accelerate_with_derivatives, chain, chain, q, dq, u, dt, substeps, by_input
    )


@inlined
def integrate_derivatives(
    rule: Callable[..., None],
    arm: Any,
    chain: Chain,
    q: Vector,
    dq: Vector,
    u: Vector,
    dt: float,
    substeps: int,
    by_input: Matrix,
) -> None:
    """`rule` is like `accelerate_with_derivatives`, and takes `arm` first."""
    n = len(q)
    rows = dynamics.derivative_rows(chain, q)
    for first in range(0, 3 * n, len(rows) - 1):
        qs = zeros_like(rows)
        dqs = zeros_like(rows)
        us = zeros_like(rows)
        qs[0] = q
        dqs[0] = dq
        us[0] = u
        count = min(len(rows) - 1, 3 * n - first)
        for k in range(count):
            z = first + k
            (qs if z < n else dqs if z < 2 * n else us)[1 + k, z % n] = 1.0
        for _ in range(substeps):
            runge_kutta(rule, arm, qs, dqs, us, None, dt / substeps)
        for k in range(count):
            by_input[first + k] = join(qs[1 + k], dqs[1 + k])


# Write ∂(next q, next q̇)/∂z into row z of `by_input`, (3n, 2n), for z in (q, q̇, u).
step_derivatives = by_kind(_step_derivatives, by_parts(_step_derivatives, written=(6,)))


@compiled
def constrained_derivatives(
    chain: Chain,
    constraints: friction_and_limits.Constraints,
    q: Vector,
    dq: Vector,
    u: Vector,
    dt: float,
    substeps: int,
    by_input: Matrix,
) -> None:
    """As `step_derivatives`, for `friction_and_limits.step`."""
    n = len(q)
    # A step is smooth if it has no friction, and no joint touches a stop.
    room = minimum(q - constraints.lower, constraints.upper - q)
    free_q = q
    free_dq = dq
    for _ in range(substeps):
        free_q, free_dq = dynamics.step(chain, free_q, free_dq, u, dt / substeps, 1)
        room = minimum(minimum(free_q - constraints.lower, constraints.upper - free_q), room)
    is_smooth = less(0.0, smallest(room)) * (1.0 - less(0.0, total(constraints.friction)))
    if any_lane(is_smooth):
        step_derivatives(chain, q, dq, u, dt, substeps, by_input)
    for z in range(3 * n if any_lane(1.0 - is_smooth) else 0):
        duals = zero_matrix(3, q * dual(0.0, 0.0))
        duals[0] = q
        duals[1] = dq
        duals[2] = u
        duals[z // n, z % n] += dual(0.0, 1.0)
        next_q, next_dq = friction_and_limits.step(
            chain, constraints, duals[0], duals[1], duals[2], dt, substeps
        )
        state = join(next_q, next_dq)
        for i in range(2 * n):
            by_input[z, i] = select(is_smooth, by_input[z, i], slope_of(state[i]))


@inlined
def split_derivatives(by_input: Matrix, A: Matrix, B: Matrix) -> None:
    """Write A = ∂x'/∂x, (2n, 2n), and B = ∂x'/∂u, (2n, n), from `by_input`."""
    assign(A, transposed(window(by_input, 0, A)))
    assign(B, transposed(window(by_input, len(A) * len(A), transposed(B))))
