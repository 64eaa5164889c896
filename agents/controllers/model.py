"""What a control law is given."""

from typing import NamedTuple

from arm_envs.compiled.jit import Record, Vector, inlined
from arm_envs.compiled.small import total, view
from arm_envs.mechanics import dynamics


class Model(NamedTuple):
    """The arm as the controller believes it to be."""

    chain: dynamics.Chain
    max_torque: Vector
    reach: float
    dt: float
    substeps: int


class Situation(NamedTuple):
    """The instant at which the command will act."""

    q: Vector
    dq: Vector
    target: Vector
    lower: Vector  # the range of torque on offer, once any estimated load is cancelled
    upper: Vector
    key: int  # for random draws: fixed by the observation


@inlined
def model_in(settings: Record) -> Model:
    arm = settings.arm
    chain, reach = dynamics.nominal_chain(arm), total(view(arm.lengths))
    return Model(chain, view(arm.max_torque), reach, settings.dt, settings.substeps)


@inlined
def simulate(model: Model, q: Vector, dq: Vector, torque: Vector) -> tuple[Vector, Vector]:
    """The next q and q̇, for floats or lanes."""
    return dynamics.step(model.chain, q, dq, torque, model.dt, model.substeps)
