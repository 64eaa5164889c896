"""The infinite-horizon, discrete-time linear-quadratic regulator."""

from arm_envs.compiled.jit import Matrix, compiled, inlined
from arm_envs.compiled.linalg import add_to_diagonal, eliminate, factor, substitute
from arm_envs.compiled.small import assign, copy, transposed, zeros_like

_MAX_DOUBLINGS = 40


@compiled
def regulator(A: Matrix, B: Matrix, Q: Matrix, R: Matrix, K: Matrix) -> None:
    """Write K = (R + BᵀPB)⁻¹·BᵀPA, where P = Q + AᵀPA - AᵀPB·K.

    u = -K·x minimises Σ xᵀQx + uᵀRu under x' = Ax + Bu. P is found by structured doubling: each
    pass doubles the horizon of the Riccati recursion, so six passes do the work of 64.
    """
    factors, steer = copy(R), transposed(B)
    factor(factors)
    substitute(factors, steer)
    motion, reach, P = copy(A), B @ steer, copy(Q)
    for _ in range(_MAX_DOUBLINGS):
        inverse, coupling = zeros_like(A), reach @ P
        add_to_diagonal(inverse, 1.0)
        add_to_diagonal(coupling, 1.0)
        eliminate(coupling, inverse)
        forward, backward = inverse @ motion, transposed(motion)
        growth = backward @ P @ forward
        P += growth
        if _negligible(growth, P):
            break
        reach += motion @ (inverse @ reach) @ backward
        motion = motion @ forward

    weighted = transposed(B) @ P
    factors = R + weighted @ B
    factor(factors)
    assign(K, weighted @ A)
    substitute(factors, K)


@inlined
def _negligible(growth: Matrix, P: Matrix) -> bool:
    """The error left is about the square of the last relative change."""
    small = True
    for i in range(len(P)):
        small &= not growth[i, i] > 1e-6 * P[i, i]
    return small
