"""What to do when the motors cannot give the torque that a law asks for."""

from agents.solvers.box_qp import solve_box_qp
from arm_envs.compiled.jit import Matrix, Vector, compiled
from arm_envs.compiled.linalg import inverse
from arm_envs.compiled.small import clip, copy, largest, zeros_like


@compiled
def within_limits(mass: Matrix, torque: Vector, lower: Vector, upper: Vector) -> Vector:
    """The torque on offer that comes nearest to `torque`'s acceleration, weighted by inertia.

    Clipping each joint alone leaves the others pushing against a torque that never comes, which
    whips light outer links around.
    """
    if largest(torque - clip(torque, lower, upper)) == 0.0:
        return copy(torque)
    slope, factors, free = zeros_like(torque), zeros_like(mass), zeros_like(torque)
    return torque + solve_box_qp(
        inverse(mass), slope, lower - torque, upper - torque, factors, free
    )
