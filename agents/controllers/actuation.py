"""From the joint acceleration that a law wants to the torque for it: u = base + inertia·q̈.

In continuous time, base = C + g + b·q̇ and inertia = M. But a torque is held for a whole step, and
within one, a short chain can buckle under its own weight and strong damping can undo a push.
`sampled` measures both terms on the simulated step instead, which costs n + 1 simulations.
"""

from agents.controllers.model import Model, simulate
from arm_envs.compiled.jit import Matrix, Record, Vector, compiled, inlined
from arm_envs.compiled.linalg import eliminate
from arm_envs.compiled.small import assign, transposed, zero_matrix, zeros_like
from arm_envs.mechanics import dynamics

_PROBE = 1e-3  # rad/s²


@compiled
def actuation(model: Model, options: Record, q: Vector, dq: Vector, inertia: Matrix) -> Vector:
    """Write `inertia`, and return `base`."""
    base = dynamics.inverse_dynamics(model.chain, q, dq, zeros_like(q))
    dynamics.mass_matrix(model.chain, q, inertia)
    if options.sampled:
        drift, response = _achieved(model, q, dq, base), zero_matrix(q, q)
        for j in range(len(q)):
            response[j] = (_achieved(model, q, dq, base + _PROBE * inertia[j]) - drift) / _PROBE
        eliminate(response, inertia)
        assign(inertia, transposed(inertia))
        base -= inertia @ drift
    return base


@inlined
def _achieved(model: Model, q: Vector, dq: Vector, torque: Vector) -> Vector:
    """The constant acceleration that would put the arm where it is heading after this step."""
    next_q, next_dq = simulate(model, q, dq, torque)
    return (next_q + model.dt * next_dq - q - 2.0 * model.dt * dq) / (1.5 * model.dt**2)
