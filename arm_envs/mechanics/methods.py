"""The kernels behind `Arm`'s methods, and the passing of arguments to them.

A kernel runs over the rows of a batch, eight at a time. It takes the arm, a tuple of inputs and one
of outputs, each (rows, values), then dt and substeps. It returns whether all of them were finite.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from arm_envs import checks
from arm_envs.compiled.jit import Array, Kernel, Matrix, Record, Vector, inlined, kernel
from arm_envs.compiled.lanes import (
    WIDTH,
    counting,
    first_lane,
    lanes_for,
    less,
    maximum,
    select,
    spread,
)
from arm_envs.compiled.small import (
    clip,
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
from arm_envs.mechanics import chain as chains
from arm_envs.mechanics import dynamics, friction_and_limits, sensitivity
from arm_envs.mechanics import inverse_kinematics as inverse
from arm_envs.mechanics.spatial import kinematics as spatial

_FAR_PAST = 0.3  # rad: no noise or soft stop puts a joint further past its stop
_FLOAT = np.dtype(float)
_ANY_STRIDES = np.empty((2, 4))[:, ::2]


class _Call(NamedTuple):
    """The arguments and outputs for up to eight rows, one in each SIMD lane."""

    arm: Record
    chain: dynamics.Chain
    q: Vector
    dq: Vector  # zeros, if it is no input
    u: Vector  # or q̈
    dt: float
    substeps: int
    outputs: tuple[Array, ...]
    first: int
    size: int


def _over_rows(function: Callable[[_Call], bool]) -> Kernel:
    """`function` writes the outputs, and returns whether they are finite."""
    inlined(function)

    def run(
        arms: Array, inputs: tuple[Array, ...], outputs: tuple[Array, ...], dt: float, substeps: int
    ) -> bool:
        arm = arms[0]
        rows = len(outputs[0])
        lanes = dynamics.on_lanes(dynamics.nominal_chain(arm))
        like = view(arm.lengths)
        for first in range(0, rows, WIDTH):
            size = lanes_for(rows - first)
            given = zero_matrix(3, spread(like))
            for i in range(len(inputs)):
                given[i] = load_rows(inputs[i], first, size, 0, like)
                if not _are_finite(given[i], size):
                    return False
            call = _Call(
                arm, lanes, given[0], given[1], given[2], dt, substeps, outputs, first, size
            )
            if not function(call):
                return False
        return True

    run.__name__ = function.__name__
    return kernel(run)


@inlined
def _are_finite(values: Vector, size: int) -> bool:
    return first_lane(total(1.0 - less(abs(values), 1.0000001e300))) >= size


@inlined
def _put(call: _Call, output: int, values: Vector, start: int = 0) -> bool:
    store_rows(call.outputs[output], call.first, call.size, start, values)
    return _are_finite(values, call.size)


@inlined
def _put_matrix(call: _Call, output: int, rows: Matrix) -> bool:
    """Row by row, which is quicker than as one long vector."""
    are_finite = True
    for i in range(len(rows)):
        are_finite &= _put(call, output, rows[i], i * len(rows[i]))
    return are_finite


@_over_rows
def link_frames(call: _Call) -> bool:
    return _put(call, 0, join(spatial.link_frames(call.chain, call.q)[0]))


@_over_rows
def joints(call: _Call) -> bool:
    starts = chains.segments(call.chain, call.q)[0]
    return _put(call, 0, join(transposed(starts), chains.hand(call.chain, call.q)))


@_over_rows
def hand(call: _Call) -> bool:
    return _put(call, 0, chains.hand(call.chain, call.q))


@_over_rows
def jacobian(call: _Call) -> bool:
    return _put(call, 0, join(chains.hand_and_jacobian(call.chain, call.q)[1]))


@_over_rows
def mass_matrix(call: _Call) -> bool:
    mass = zero_matrix(call.q, call.q)
    dynamics.mass_and_bias(call.chain, call.q, call.dq, mass)
    return _put_matrix(call, 0, 0.5 * (mass + transposed(mass)))  # symmetric to the last bit


@_over_rows
def gravity_torque(call: _Call) -> bool:
    return _put(call, 0, dynamics.gravity_torque(call.chain, call.q))


@_over_rows
def inverse_dynamics(call: _Call) -> bool:
    direction = friction_and_limits.sign(select(abs(call.dq), call.dq, call.u))
    smooth = dynamics.inverse_dynamics(call.chain, call.q, call.dq, call.u)
    return _put(call, 0, smooth + view(call.arm.friction) * direction)


@inlined
def _constraints(call: _Call) -> friction_and_limits.Constraints:
    """The arm's, with the stops a turn away where q was clearly wrapped, as by `decode`."""
    friction, lower, upper = friction_and_limits.constraints_of(call.arm, 0.0)
    q = call.q
    past = q - clip(q, lower, upper)
    turn = math.tau * friction_and_limits.sign(past)
    still_past = q - turn - clip(q - turn, lower, upper)
    turn *= less(maximum(abs(still_past), _FAR_PAST), abs(past))
    turn *= len(chains.origin(call.arm)) == 2  # a spatial arm's angles are never wrapped
    used = less(counting(0), call.size)  # in a lane with no row, an event would only take time
    lower = select(used, lower + turn, -math.inf)
    upper = select(used, upper + turn, math.inf)
    return friction_and_limits.Constraints(used * friction, lower, upper)


@_over_rows
def acceleration(call: _Call) -> bool:
    dynamics.accelerate(call.chain, call.q, call.dq, call.u, call.u)
    return _put(call, 0, call.u)


@_over_rows
def acceleration_constrained(call: _Call) -> bool:
    ddq = friction_and_limits.acceleration(call.chain, _constraints(call), call.q, call.dq, call.u)
    return _put(call, 0, ddq)


@_over_rows
def step(call: _Call) -> bool:
    q, dq = dynamics.step(call.chain, call.q, call.dq, call.u, call.dt, call.substeps)
    return _put(call, 0, q) and _put(call, 1, dq)


@_over_rows
def step_constrained(call: _Call) -> bool:
    q, dq = friction_and_limits.step(
        call.chain, _constraints(call), call.q, call.dq, call.u, call.dt, call.substeps
    )
    return _put(call, 0, q) and _put(call, 1, dq)


@inlined
def _put_derivatives(call: _Call, by_input: Matrix) -> bool:
    A = zero_matrix(by_input[0], by_input[0])
    B = zero_matrix(A, call.u)
    sensitivity.split_derivatives(by_input, A, B)
    return _put_matrix(call, 0, A) and _put_matrix(call, 1, B)


@_over_rows
def linearize(call: _Call) -> bool:
    _, chain, q, dq, u, dt, substeps, _, _, _ = call
    by_input = zero_matrix(join(q, dq, u), join(q, dq))
    sensitivity.step_derivatives(chain, q, dq, u, dt, substeps, by_input)
    return _put_derivatives(call, by_input)


@_over_rows
def linearize_constrained(call: _Call) -> bool:
    _, chain, q, dq, u, dt, substeps, _, _, _ = call
    by_input = zero_matrix(join(q, dq, u), join(q, dq))
    sensitivity.constrained_derivatives(chain, _constraints(call), q, dq, u, dt, substeps, by_input)
    return _put_derivatives(call, by_input)


@kernel
def inverse_kinematics(arms: Array, goals: Array, starts: Array, searches: bool | None) -> None:
    """One row at a time, since it branches. Each start becomes its solution."""
    nominal = dynamics.nominal_chain(arms[0])
    stops = _stops_of(arms[0], searches)
    for row in range(len(starts)):
        goal = view(goals[row].goal)
        q0 = load(starts[row], 0, nominal.lengths)
        store(starts[row], 0, inverse.inverse_kinematics(nominal, goal, q0, stops, 0.0))


@inlined
def _stops_of(arm: Record, searches: bool | None) -> inverse.Stops | None:
    if searches is None:
        return None
    return inverse.Stops(view(arm.min_angle), view(arm.max_angle), 0.0 * view(arm.lengths) + 1.0)


class Method:
    """One of the kernels above, for arms of n links. `shapes` are those of one pose's outputs."""

    def __init__(self, run: Kernel, n: int, names: str, *shapes: tuple[int, ...]) -> None:
        self._kernel = run
        self._one = (n,)
        self._names = names.split()
        self._shapes = shapes
        self._sizes = list(map(math.prod, shapes))
        self._are_vectors = len(shapes[0]) == 1

    def __call__(
        self, arm: Array, given: tuple[Any, ...], dt: float = 0.0, substeps: int = 0
    ) -> Any:
        """One pose takes a short cut, since NumPy's calls take longer than the kernel."""
        rows: list[Array] = []
        for value in given:
            if type(value) is not np.ndarray:
                value = checks.real_array(self._names[len(rows)], value)
            if value.dtype is not _FLOAT or value.shape != self._one:
                return self._batch(arm, given, dt, substeps)
            rows.append(value[None])
        first = np.empty((1, self._sizes[0]))
        if len(self._shapes) == 1:
            if self._entry(arm, tuple(rows), (first,), dt, substeps):
                return first[0] if self._are_vectors else first.reshape(self._shapes[0])
        else:
            second = np.empty((1, self._sizes[1]))
            if self._entry(arm, tuple(rows), (first, second), dt, substeps):
                if self._are_vectors:  # indexing is quicker than reshaping
                    return first[0], second[0]
                return first.reshape(self._shapes[0]), second.reshape(self._shapes[1])
        raise self._refusal(given, substeps)

    def _entry(self, arm: Array, inputs: tuple[Array, ...], *others: Any) -> bool:
        """The first call puts the machine code in this method's place."""
        entry = self._kernel.entry(arm, (_ANY_STRIDES,) * len(inputs), *others)
        self._entry = entry  # type: ignore[method-assign]
        return entry(arm, inputs, *others)  # type: ignore[no-any-return]

    def _batch(self, arm: Array, given: tuple[Any, ...], dt: float, substeps: int) -> Any:
        arrays = [
            checks.real_array(name, value).astype(_FLOAT, copy=False)
            for name, value in zip(self._names, given, strict=True)
        ]
        if any(array.shape[-1:] != self._one for array in arrays):
            raise self._refusal(given, substeps)
        batch, inputs = as_rows(*arrays)
        outputs = tuple(np.empty((len(inputs[0]), size)) for size in self._sizes)
        if not self._entry(arm, inputs, outputs, dt, substeps):
            raise self._refusal(given, substeps)
        results = [each.reshape(batch + s) for each, s in zip(outputs, self._shapes, strict=True)]
        return results[0] if len(results) == 1 else tuple(results)

    def _refusal(self, given: tuple[Any, ...], substeps: int) -> ValueError:
        for name, value in zip(self._names, given, strict=True):
            checks.vectors(name, value, *self._one)
        if not substeps:
            return ValueError(
                f"The result is too large for a float: check {' and '.join(self._names)}"
            )
        return ValueError(f"The step diverged with substeps={substeps}: raise substeps")


def as_rows(*arrays: Array) -> tuple[tuple[int, ...], tuple[Array, ...]]:
    """The batch's shape, and each array broadcast to it, as (rows, values)."""
    shapes = {array.shape[:-1] for array in arrays}
    if len(shapes) == 1:
        return shapes.pop(), tuple(array.reshape(-1, array.shape[-1]) for array in arrays)
    try:
        batch = np.broadcast_shapes(*shapes)
    except ValueError:
        listed = [array.shape for array in arrays]
        raise ValueError(f"The arguments' batch dimensions differ: {listed}") from None
    return as_rows(*(np.broadcast_to(array, batch + array.shape[-1:]) for array in arrays))


class Methods:
    """The kernel behind each of `Arm`'s methods."""

    def __init__(self, n: int, dimensions: int, constrained: bool) -> None:
        self.link_frames = Method(link_frames, n, "q", (n, 3, 3))  # of a spatial arm
        self.joints = Method(joints, n, "q", (n + 1, dimensions))
        self.hand = Method(hand, n, "q", (dimensions,))
        self.jacobian = Method(jacobian, n, "q", (dimensions, n))
        self.mass_matrix = Method(mass_matrix, n, "q", (n, n))
        self.gravity_torque = Method(gravity_torque, n, "q", (n,))
        self.inverse_dynamics = Method(inverse_dynamics, n, "q dq ddq", (n,))
        self.acceleration = Method(
            acceleration_constrained if constrained else acceleration, n, "q dq u", (n,)
        )
        self.step = Method(step_constrained if constrained else step, n, "q dq u", (n,), (n,))
        self.linearize = Method(
            linearize_constrained if constrained else linearize,
            n,
            "q dq u",
            (2 * n, 2 * n),
            (2 * n, n),
        )


methods_for = functools.cache(Methods)
