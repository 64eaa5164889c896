"""What to do when the motors cannot give the torque that a law asks for."""

from agents.solvers.box_qp import solve_box_qp
from arm_envs.compiled.jit import Matrix, Vector, compiled, inlined
from arm_envs.compiled.lanes import maximum, minimum, select
from arm_envs.compiled.linalg import inverse
from arm_envs.compiled.small import clip, copy, largest, smallest, zeros_like

_LEAST_ROOM = 0.15  # of a motor's range: one that is at its limit does not hold up the others


@compiled
def saturate(mass: Matrix, torque: Vector, lower: Vector, upper: Vector) -> Vector:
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


@inlined
def saturate_by_scaling(bias: Vector, push: Vector, lower: Vector, upper: Vector) -> Vector:
    """bias + push, with all joints falling short alike. It is cruder, but runs on lanes."""
    span = upper - lower
    room = maximum(select(push, upper - bias, bias - lower), _LEAST_ROOM * span)
    share = minimum(smallest(select(span, room / (abs(push) + 1e-300), 1.0)), 1.0)
    return clip(bias + share * push, lower, upper)
