"""The kernels behind `Arm`'s methods. Each runs over the rows of a batch, eight at a time.

A kernel takes the arm, a tuple of inputs and one of outputs, each (rows, values), then dt and
substeps. It returns whether every input and output was finite.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from arm_envs.compiled.jit import Array, Kernel, Matrix, Record, Vector, inlined, kernel
from arm_envs.compiled.lanes import WIDTH, counting, first_lane, lanes_for, less, select, spread
from arm_envs.compiled.small import (
    join,
    load,
    load_rows,
    store,
    store_rows,
    total,
    transposed,
    view,
    zero_matrix,
)
from arm_envs.mechanics import chain, dynamics, friction_and_limits, sensitivity
from arm_envs.mechanics import inverse_kinematics as inverse
from arm_envs.mechanics.spatial import kinematics as spatial


class _Call(NamedTuple):
    """The arguments and outputs for up to eight rows, one in each SIMD lane."""

    arm: Record
    chain: dynamics.Chain
    given: Matrix  # the inputs, on lanes
    dt: float
    substeps: int
    outputs: tuple[Array, ...]
    first: int
    size: int


def _over_rows(function: Callable[[_Call], bool]) -> Kernel:
    inlined(function)

    def run(
        arms: Array, inputs: tuple[Array, ...], outputs: tuple[Array, ...], dt: float, substeps: int
    ) -> bool:
        arm, rows = arms[0], len(outputs[0])
        lanes, like = dynamics.on_lanes(dynamics.nominal_chain(arm)), view(arm.lengths)
        for first in range(0, rows, WIDTH):
            size, given = lanes_for(rows - first), zero_matrix(3, spread(like))
            for i in range(len(inputs)):
                given[i] = load_rows(inputs[i], first, size, 0, like)
                if _any_not_finite(given[i], size):
                    return False
            if function(_Call(arm, lanes, given, dt, substeps, outputs, first, size)):
                return False
        return True

    run.__name__ = function.__name__
    return kernel(run)


@inlined
def _any_not_finite(values: Vector, size: int) -> bool:
    return first_lane(total(1.0 - less(abs(values), 1.0000001e300))) < size


@inlined
def _put(call: _Call, output: int, start: int, values: Vector) -> bool:
    """Write `values`, and return whether any is not finite."""
    store_rows(call.outputs[output], call.first, call.size, start, values)
    return _any_not_finite(values, call.size)


@_over_rows
def link_frames(call: _Call) -> bool:
    return _put(call, 0, 0, join(spatial.link_frames(call.chain, call.given[0])[0]))


@_over_rows
def joints(call: _Call) -> bool:
    q = call.given[0]
    starts = chain.segments(call.chain, q)[0]
    return _put(call, 0, 0, join(transposed(starts), chain.hand(call.chain, q)))


@_over_rows
def hand(call: _Call) -> bool:
    return _put(call, 0, 0, chain.hand(call.chain, call.given[0]))


@_over_rows
def jacobian(call: _Call) -> bool:
    return _put(call, 0, 0, join(chain.hand_and_jacobian(call.chain, call.given[0])[1]))


@_over_rows
def mass_matrix(call: _Call) -> bool:
    q = call.given[0]
    mass = zero_matrix(q, q)
    dynamics.mass_and_bias(call.chain, q, call.given[1], mass)
    mass = 0.5 * (mass + transposed(mass))  # symmetric to the last bit
    not_finite = False
    for i in range(len(q)):
        not_finite |= _put(call, 0, i * len(q), mass[i])
    return not_finite


@_over_rows
def gravity_torque(call: _Call) -> bool:
    return _put(call, 0, 0, dynamics.gravity_torque(call.chain, call.given[0]))


@_over_rows
def inverse_dynamics(call: _Call) -> bool:
    q, dq, ddq = call.given[0], call.given[1], call.given[2]
    friction = view(call.arm.friction) * friction_and_limits.sign(select(abs(dq), dq, ddq))
    return _put(call, 0, 0, dynamics.inverse_dynamics(call.chain, q, dq, ddq) + friction)


@_over_rows
def acceleration(call: _Call) -> bool:
    q, dq, u = call.given[0], call.given[1], call.given[2]
    dynamics.accelerate(call.chain, q, dq, u, u)
    return _put(call, 0, 0, u)


@inlined
def _constraints(call: _Call) -> friction_and_limits.Constraints:
    """A lane with no row gets none, since an event in it would only take time."""
    friction, lower, upper = friction_and_limits.unwrapped_constraints(call.arm, call.given[0])
    used = less(counting(0), call.size)
    lower, upper = select(used, lower, -math.inf), select(used, upper, math.inf)
    return friction_and_limits.Constraints(used * friction, lower, upper)


@_over_rows
def acceleration_constrained(call: _Call) -> bool:
    q, dq, u = call.given[0], call.given[1], call.given[2]
    constraints = _constraints(call)
    return _put(call, 0, 0, friction_and_limits.acceleration(call.chain, constraints, q, dq, u))


@inlined
def _put_state(call: _Call, state: tuple[Vector, Vector]) -> bool:
    return _put(call, 0, 0, state[0]) | _put(call, 1, 0, state[1])


@_over_rows
def step(call: _Call) -> bool:
    q, dq, u = call.given[0], call.given[1], call.given[2]
    return _put_state(call, dynamics.step(call.chain, q, dq, u, call.dt, call.substeps))


@_over_rows
def step_constrained(call: _Call) -> bool:
    q, dq, u = call.given[0], call.given[1], call.given[2]
    constraints = _constraints(call)
    return _put_state(
        call, friction_and_limits.step(call.chain, constraints, q, dq, u, call.dt, call.substeps)
    )


@inlined
def _put_derivatives(call: _Call, by_input: Matrix) -> bool:
    x, not_finite = join(call.given[0], call.given[1]), False
    A, B = zero_matrix(x, x), zero_matrix(x, call.given[0])
    sensitivity.split_derivatives(by_input, A, B)
    for i in range(len(x)):
        not_finite |= _put(call, 0, i * len(x), A[i]) | _put(call, 1, i * len(B[i]), B[i])
    return not_finite


@_over_rows
def linearize(call: _Call) -> bool:
    q, dq, u = call.given[0], call.given[1], call.given[2]
    by_input = zero_matrix(join(q, dq, u), join(q, dq))
    sensitivity.step_derivatives(call.chain, q, dq, u, call.dt, call.substeps, by_input)
    return _put_derivatives(call, by_input)


@_over_rows
def linearize_constrained(call: _Call) -> bool:
    q, dq, u = call.given[0], call.given[1], call.given[2]
    by_input = zero_matrix(join(q, dq, u), join(q, dq))
    constraints = _constraints(call)
    sensitivity.constrained_derivatives(
        call.chain, constraints, q, dq, u, call.dt, call.substeps, by_input
    )
    return _put_derivatives(call, by_input)


@kernel
def inverse_kinematics(arms: Array, goals: Array, starts: Array, searches: bool | None) -> None:
    """One row at a time, since it branches. Each start becomes its solution."""
    nominal, stops = dynamics.nominal_chain(arms[0]), _stops_of(arms[0], searches)
    for row in range(len(starts)):
        goal, q0 = view(goals[row].goal), load(starts[row], 0, nominal.lengths)
        store(starts[row], 0, inverse.inverse_kinematics(nominal, goal, q0, stops, 0.0))


@inlined
def _stops_of(arm: Record, searches: bool | None) -> inverse.Stops | None:
    if searches is None:
        return None
    return inverse.Stops(view(arm.min_angle), view(arm.max_angle), 0.0 * view(arm.lengths) + 1.0)
