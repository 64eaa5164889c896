"""Quadratic programs with bounds on each variable."""

from arm_envs.compiled.jit import Matrix, Vector, compiled
from arm_envs.compiled.linalg import factor_free, solve
from arm_envs.compiled.small import assign, clip, zeros_like


@compiled
def solve_box_qp(
    H: Matrix, g: Vector, lower: Vector, upper: Vector, factors: Matrix, free: Vector
) -> Vector:
    """Minimise ½·xᵀHx + gᵀx within the bounds, for a positive definite H, by an active set.

    `free` gets 0 for each variable held at a bound and 1 for the rest, and `factors` gets the
    factors of H with the identity in the held variables' rows and columns.
    """
    n = len(g)
    x = clip(zeros_like(g), lower, upper)
    gradient = g + H @ x
    for i in range(n):
        held = (x[i] <= lower[i] and gradient[i] > 0) or (x[i] >= upper[i] and gradient[i] < 0)
        free[i] = 0.0 if held or upper[i] <= lower[i] else 1.0

    for _ in range(4 * n + 4):
        factor_free(H, free, factors)
        step = -solve(factors, free * gradient)

        share, blocked = 1.0, -1
        for i in range(n):
            room = (upper[i] if step[i] > 0 else lower[i]) - x[i]
            if abs(room) < share * abs(step[i]):
                share, blocked = abs(room / step[i]), i
        x += share * step
        assign(gradient, g + H @ x)
        if blocked >= 0:
            free[blocked] = 0.0
            continue

        strongest, released = 1e-12, -1
        for i in range(n):
            inward = gradient[i] if upper[i] - x[i] < x[i] - lower[i] else -gradient[i]
            if not free[i] and inward > strongest and lower[i] < upper[i]:
                strongest, released = inward, i
        if released < 0:
            break
        free[released] = 1.0
    return x
