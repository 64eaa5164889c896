"""Exact derivatives of a step.

Runge-Kutta applied to the linearised equation of motion gives the derivative of Runge-Kutta
applied to the equation itself. So the same integrator runs here on stacks of vectors: row 0 is
the motion, and each later row is its derivative with respect to one input. With friction or joint
limits, the times of events depend on the inputs, so the step itself runs on dual numbers instead.
"""

from arm_envs.compiled.angles import cos_sin
from arm_envs.compiled.jit import Matrix, Vector, compiled, inlined
from arm_envs.compiled.lanes import dual, slope_of
from arm_envs.compiled.linalg import factor, solve
from arm_envs.compiled.small import assign, join, transposed, window, zero_matrix
from arm_envs.mechanics import friction_and_limits
from arm_envs.mechanics.dynamics import Chain, coupling, link_equation, on_links, runge_kutta
from arm_envs.mechanics.kinematics import to_joints, to_links

_ROWS = 10  # one pass covers the 9 inputs of 3 links, and 32 links still fit on the stack


@compiled
def step_derivatives(
    chain: Chain, q: Vector, dq: Vector, u: Vector, dt: float, substeps: int, by_input: Matrix
) -> None:
    """Write ∂(next q, next q̇)/∂z into row z of `by_input`, (3n, 2n), for z in (q, q̇, u)."""
    n = len(q)
    for first in range(0, 3 * n, _ROWS - 1):
        qs, dqs, us = zero_matrix(_ROWS, q), zero_matrix(_ROWS, q), zero_matrix(_ROWS, q)
        qs[0], dqs[0], us[0] = q, dq, u
        count = min(_ROWS - 1, 3 * n - first)
        for k in range(count):
            z = first + k
            (qs if z < n else dqs if z < 2 * n else us)[1 + k, z % n] = 1.0
        for _ in range(substeps):
            runge_kutta(_accelerate_with_derivatives, chain, qs, dqs, us, None, dt / substeps)
        for k in range(count):
            by_input[first + k] = join(qs[1 + k], dqs[1 + k])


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
    for z in range(3 * n):
        duals = zero_matrix(3, q * dual(0.0, 0.0))
        for i in range(n):
            duals[0, i], duals[1, i], duals[2, i] = q[i], dq[i], u[i]
        duals[z // n, z % n] += dual(0.0, 1.0)
        next_q, next_dq = friction_and_limits.step(
            chain, constraints, duals[0], duals[1], duals[2], dt, substeps
        )
        for i in range(n):
            by_input[z, i], by_input[z, n + i] = slope_of(next_q[i]), slope_of(next_dq[i])


@inlined
def split_derivatives(by_input: Matrix, A: Matrix, B: Matrix) -> None:
    """Write A = ∂x'/∂x, (2n, 2n), and B = ∂x'/∂u, (2n, n), from `by_input`."""
    assign(A, transposed(window(by_input, 0, A)))
    assign(B, transposed(window(by_input, len(A) * len(A), transposed(B))))


@inlined
def _accelerate_with_derivatives(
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

    for k in range(1, _ROWS):
        change = on_links(us[k] - chain.damping * dqs[k])
        change += by_angle @ to_links(qs[k]) + by_speed @ to_links(dqs[k])
        ddqs[k] = to_joints(solve(mass, change))
