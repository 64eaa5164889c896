"""Quadratic costs: their minimum within bounds, and the discrete linear-quadratic regulator."""

from arm_envs.compiled.jit import Matrix, Vector, compiled
from arm_envs.compiled.linalg import add_to_diagonal, eliminate, factor_free, solve, solved
from arm_envs.compiled.small import assign, clip, copy, transposed, zeros_like

_MAX_DOUBLINGS = 40


@compiled
def solve_box_qp(
    H: Matrix, g: Vector, lower: Vector, upper: Vector
) -> tuple[Vector, Vector, Matrix]:
    """Minimise ½·xᵀHx + gᵀx within the bounds, for a positive definite H, by an active set.

    Returns x; 0 for each variable held at a bound and 1 for the rest; and the factors of H with the
    identity in the held variables' rows and columns.
    """
    n = len(g)
    free = zeros_like(g)
    factors = zeros_like(H)
    x = clip(zeros_like(g), lower, upper)
    gradient = g + H @ x
    for i in range(n):
        held = (x[i] <= lower[i] and gradient[i] > 0) or (x[i] >= upper[i] and gradient[i] < 0)
        free[i] = 0.0 if held or upper[i] <= lower[i] else 1.0

    for _ in range(4 * n + 4):
        factor_free(H, free, factors)
        step = -solve(factors, free * gradient)

        share = 1.0
        blocked = -1
        for i in range(n):
            room = (upper[i] if step[i] > 0 else lower[i]) - x[i]
            if abs(room) < share * abs(step[i]):
                share = abs(room / step[i])
                blocked = i
        x += share * step
        assign(gradient, g + H @ x)
        if blocked >= 0:
            free[blocked] = 0.0
            continue

        strongest = 1e-12
        released = -1
        for i in range(n):
            inward = gradient[i] if upper[i] - x[i] < x[i] - lower[i] else -gradient[i]
            if not free[i] and inward > strongest and lower[i] < upper[i]:
                strongest = inward
                released = i
        if released < 0:
            break
        free[released] = 1.0
    return x, free, factors


@compiled
def regulator(A: Matrix, B: Matrix, Q: Matrix, R: Matrix) -> Matrix:
    """K = (R + BᵀPB)⁻¹·BᵀPA, where P = Q + AᵀPA - AᵀPB·K.

    u = -K·x minimises Σ xᵀQx + uᵀRu under x' = Ax + Bu. P is found by structured doubling: each
    pass doubles the horizon of the Riccati recursion, so six passes do the work of 64.
    """
    motion = copy(A)
    reach = B @ solved(R, transposed(B))
    P = copy(Q)
    for _ in range(_MAX_DOUBLINGS):
        inverse = zeros_like(A)
        coupling = reach @ P
        add_to_diagonal(inverse, 1.0)
        add_to_diagonal(coupling, 1.0)
        eliminate(coupling, inverse)
        forward = inverse @ motion
        backward = transposed(motion)
        growth = backward @ P @ forward
        P += growth
        is_growing = False
        for i in range(len(P)):  # the error left is about the square of the last relative change
            is_growing |= growth[i, i] > 1e-6 * P[i, i]
        if not is_growing:
            break
        reach += motion @ (inverse @ reach) @ backward
        motion = motion @ forward

    weighted = transposed(B) @ P
    return solved(R + weighted @ B, weighted @ A)
