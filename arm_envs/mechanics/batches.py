"""The kernels behind `Arm`'s methods. Each runs a function of one pose over the rows of a batch."""

from collections.abc import Callable

from arm_envs.compiled.angles import cos_sin
from arm_envs.compiled.jit import Array, Record, Vector, inlined, kernel
from arm_envs.compiled.small import join, load, store, view, zero_matrix, zeros_like
from arm_envs.mechanics import dynamics, kinematics
from arm_envs.mechanics import inverse_kinematics as inverse

Kernel = Callable[[Array, Array, Array], None]


def _over_rows(function: Callable[[Record, Array, Array], None]) -> Kernel:
    """Make a kernel of `function(arm, inputs, outputs)`, where both are one flat row."""
    inlined(function)

    @kernel
    def run(arms: Array, inputs: Array, outputs: Array) -> None:
        for row in range(len(inputs)):
            function(arms[0], inputs[row], outputs[row])

    return run


@inlined
def _argument(arm: Record, inputs: Array, index: int) -> Vector:
    return load(inputs, index * len(view(arm.lengths)), view(arm.lengths))


@_over_rows
def link_directions(arm: Record, inputs: Array, outputs: Array) -> None:
    cos, sin = cos_sin(kinematics.to_links(_argument(arm, inputs, 0)))
    store(outputs, 0, join(cos, sin))


@_over_rows
def hand_and_jacobian(arm: Record, inputs: Array, outputs: Array) -> None:
    hand, jacobian = kinematics.hand_and_jacobian(view(arm.lengths), _argument(arm, inputs, 0))
    store(outputs, 0, join(hand, jacobian[0], jacobian[1]))


@_over_rows
def mass_matrix(arm: Record, inputs: Array, outputs: Array) -> None:
    q = _argument(arm, inputs, 0)
    mass = zero_matrix(q, q)
    dynamics.mass_matrix(dynamics.nominal_chain(arm), q, mass)
    for i in range(len(q)):
        store(outputs, i * len(q), mass[i])


@_over_rows
def inverse_dynamics(arm: Record, inputs: Array, outputs: Array) -> None:
    q, dq, ddq = _argument(arm, inputs, 0), _argument(arm, inputs, 1), _argument(arm, inputs, 2)
    store(outputs, 0, dynamics.inverse_dynamics(dynamics.nominal_chain(arm), q, dq, ddq))


@_over_rows
def acceleration(arm: Record, inputs: Array, outputs: Array) -> None:
    q, dq, u = _argument(arm, inputs, 0), _argument(arm, inputs, 1), _argument(arm, inputs, 2)
    ddq = zeros_like(q)
    dynamics.accelerate(dynamics.nominal_chain(arm), q, dq, u, ddq)
    store(outputs, 0, ddq)


@_over_rows
def step(arm: Record, inputs: Array, outputs: Array) -> None:
    q, dq, u = _argument(arm, inputs, 0), _argument(arm, inputs, 1), _argument(arm, inputs, 2)
    dt, substeps = inputs[-2], int(inputs[-1])
    next_q, next_dq = dynamics.step(dynamics.nominal_chain(arm), q, dq, u, dt, substeps)
    store(outputs, 0, join(next_q, next_dq))


@_over_rows
def inverse_kinematics(arm: Record, inputs: Array, outputs: Array) -> None:
    q0, target = _argument(arm, inputs, 0), join(inputs[-2], inputs[-1])
    store(outputs, 0, inverse.inverse_kinematics(view(arm.lengths), target, q0))
