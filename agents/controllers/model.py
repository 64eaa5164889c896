"""What a control law is given."""

from typing import NamedTuple

from arm_envs.compiled.jit import Matrix, Record, Vector, inlined
from arm_envs.compiled.small import optional, total, view
from arm_envs.mechanics import dynamics
from arm_envs.mechanics.inverse_kinematics import Stops


class Model(NamedTuple):
    """The arm as the controller believes it to be. Friction is cancelled around the law."""

    chain: dynamics.Chain
    max_torque: Vector
    reach: float
    dt: float
    substeps: int
    stops: Stops | None


class Situation(NamedTuple):
    """The instant at which the command will act."""

    q: Vector
    dq: Vector
    target: Vector
    lower: (
        Vector  # the range of torque on offer, once friction and any estimated load are cancelled
    )
    upper: Vector
    key: int  # for random draws: fixed by the observation
    mass: Matrix  # M
    bias: Vector  # C + g + b·q̇


@inlined
def model_in(settings: Record, chain: dynamics.Chain) -> Model:
    arm, stops = settings.arm, _stops_in(optional(settings, "stops"))
    reach = total(view(arm.lengths))
    return Model(chain, view(arm.max_torque), reach, settings.dt, settings.substeps, stops)


@inlined
def _stops_in(stops: Record | None) -> Stops | None:
    return stops if stops is None else Stops(view(stops.lower), view(stops.upper))


@inlined
def simulate(model: Model, q: Vector, dq: Vector, torque: Vector) -> tuple[Vector, Vector]:
    """The next q and q̇."""
    return dynamics.step(model.chain, q, dq, torque, model.dt, model.substeps)


@inlined
def simulate_lanes(model: Model, q: Vector, dq: Vector, torque: Vector) -> tuple[Vector, Vector]:
    """As `simulate`, with the machine code that the environments have."""
    return dynamics.step(dynamics.on_lanes(model.chain), q, dq, torque, model.dt, model.substeps)
