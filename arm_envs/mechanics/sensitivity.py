"""Exact derivatives of `dynamics.step`.

Runge-Kutta applied to the linearised equation of motion gives the derivative of Runge-Kutta
applied to the equation itself. So the same integrator runs here on stacks of vectors: row 0 is
the motion, and each later row is its derivative by one input.
"""

from arm_envs.compiled.angles import cos_sin
from arm_envs.compiled.jit import Matrix, Vector, compiled, inlined
from arm_envs.compiled.linalg import factor, solve
from arm_envs.compiled.small import join, transposed, zero_matrix
from arm_envs.mechanics.dynamics import Chain, link_equation, on_links, runge_kutta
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
        runge_kutta(_accelerate_with_derivatives, chain, qs, dqs, us, dt, substeps)
        for k in range(count):
            by_input[first + k] = join(qs[1 + k], dqs[1 + k])


@compiled
def split_derivatives(by_input: Matrix, A: Matrix, B: Matrix) -> None:
    """Write A = ∂x'/∂x, (2n, 2n), and B = ∂x'/∂u, (2n, n), from `step_derivatives`' floats."""
    by_output = transposed(by_input)
    for i in range(len(A)):
        for j in range(len(A)):
            A[i, j] = by_output[i, j]
        for j in range(len(B[i])):
            B[i, j] = by_output[i, len(A) + j]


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
    spin, spin_rate = to_links(dq), solve(mass, force)
    ddqs[0] = to_joints(spin_rate)

    by_angle, by_spin = zero_matrix(q, q), zero_matrix(q, q)
    for i in range(len(q)):
        by_angle[i, i] -= sin[i] * chain.pull_y[i] + cos[i] * chain.pull_x[i]
        for j in range(len(q)):
            if j != i:
                coupling = chain.moments[max(i, j)] * chain.lengths[min(i, j)]
                along = coupling * (cos[i] * cos[j] + sin[i] * sin[j])
                swing = coupling * (sin[i] * cos[j] - cos[i] * sin[j])
                by_angle[i, j] = along * spin[j] * spin[j] - swing * spin_rate[j]
                by_angle[i, i] -= by_angle[i, j]
                by_spin[i, j] = -2.0 * swing * spin[j]

    for k in range(1, _ROWS):
        change = on_links(us[k] - chain.damping * dqs[k])
        change += by_angle @ to_links(qs[k]) + by_spin @ to_links(dqs[k])
        ddqs[k] = to_joints(solve(mass, change))
