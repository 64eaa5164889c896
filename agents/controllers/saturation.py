"""What to do when the motors cannot give the torque that a law asks for."""

from agents.controllers.model import Model
from agents.solvers.box_qp import solve_box_qp
from arm_envs.compiled.jit import Vector, compiled
from arm_envs.compiled.linalg import add_to_diagonal, factor, substitute
from arm_envs.compiled.small import clip, copy, largest, zero_matrix, zeros_like
from arm_envs.mechanics import dynamics


@compiled
def within_limits(model: Model, q: Vector, torque: Vector, lower: Vector, upper: Vector) -> Vector:
    """The torque on offer that comes nearest to `torque`'s acceleration, weighted by inertia.

    Clipping each joint alone leaves the others pushing against a torque that never comes, which
    whips light outer links around.
    """
    if largest(torque - clip(torque, lower, upper)) == 0.0:
        return copy(torque)
    mass, inverse = zero_matrix(torque, torque), zero_matrix(torque, torque)
    dynamics.mass_matrix(model.chain, q, mass)
    factor(mass)
    add_to_diagonal(inverse, 1.0)
    substitute(mass, inverse)
    slope, free = zeros_like(torque), zeros_like(torque)
    return torque + solve_box_qp(inverse, slope, lower - torque, upper - torque, mass, free)
