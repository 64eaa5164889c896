"""What to do when the motors cannot give the torque that a law asks for."""

from agents.solvers.box_qp import solve_box_qp
from arm_envs.compiled.jit import Matrix, Vector, compiled, inlined
from arm_envs.compiled.lanes import less, maximum, minimum, select
from arm_envs.compiled.linalg import inverse
from arm_envs.compiled.small import assign, clip, copy, largest, smallest, zeros_like

_PENALTY = 1e3  # the cost of violating a constraint, relative to meeting it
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


@compiled
def least_change(
    mass: Matrix, slopes: Matrix, shortfall: Vector, lower: Vector, upper: Vector
) -> Vector:
    """The change of torque within the bounds for which slopes·change ≥ shortfall, if there is one.

    It is the least in acceleration, weighted by inertia. The constraints are steep penalties.
    """
    inverse_mass, change, active = inverse(mass), zeros_like(lower), zeros_like(shortfall)
    factors, free = copy(inverse_mass), copy(lower)
    for _ in range(4):
        curvature, slope = copy(inverse_mass), zeros_like(lower)
        assign(active, less(slopes @ change, shortfall))
        for i in range(len(shortfall)):
            penalty = active[i] * _PENALTY / (slopes[i] @ (mass @ slopes[i]) + 1e-30)
            slope -= penalty * shortfall[i] * slopes[i]
            for j in range(len(lower)):
                curvature[j] += penalty * slopes[i, j] * slopes[i]
        assign(change, solve_box_qp(curvature, slope, lower, upper, factors, free))
    return change


@inlined
def saturate_by_scaling(bias: Vector, push: Vector, lower: Vector, upper: Vector) -> Vector:
    """bias + push, with all joints falling short alike. It is cruder, but runs on lanes."""
    span = upper - lower
    room = maximum(select(push, upper - bias, bias - lower), _LEAST_ROOM * span)
    share = minimum(smallest(select(span, room / (abs(push) + 1e-300), 1.0)), 1.0)
    return clip(bias + share * push, lower, upper)
