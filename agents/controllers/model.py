"""What a control law is given."""

from typing import Any, NamedTuple

from arm_envs.compiled.jit import Matrix, Record, Vector, inlined
from arm_envs.compiled.small import optional, total, view
from arm_envs.mechanics import dynamics
from arm_envs.mechanics.arm import Arm
from arm_envs.mechanics.inverse_kinematics import Stops, stops_in
from arm_envs.mechanics.stiffness import ample_substeps
from arm_envs.registration import DT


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
    lower: Vector  # the torque on offer, once friction and any estimated load are cancelled
    upper: Vector
    key: int  # for random draws: fixed by the observation
    mass: Matrix  # M
    bias: Vector  # C + g + b·q̇
    path: Any  # a `following.Path` if the target moves, and else None
    circles: Matrix | None  # to keep clear of: rows of x, y and radius


@inlined
def changed(
    now: Situation, q: Vector, dq: Vector, spent: Vector, mass: Matrix, bias: Vector
) -> Situation:
    """In another state, or with some of the torque spent on something else."""
    lower, upper = now.lower - spent, now.upper - spent
    return Situation(q, dq, now.target, lower, upper, now.key, mass, bias, now.path, now.circles)


@inlined
def model_in(world: Record, chain: dynamics.Chain) -> Model:
    arm, stops = world.arm, stops_in(optional(world, "stops"))
    reach = total(view(arm.lengths))
    return Model(chain, view(arm.max_torque), reach, world.dt, world.substeps, stops)


@inlined
def simulate(model: Model, q: Vector, dq: Vector, torque: Vector) -> tuple[Vector, Vector]:
    """The next q and q̇."""
    return dynamics.step(model.chain, q, dq, torque, model.dt, model.substeps)


@inlined
def simulate_lanes(model: Model, q: Vector, dq: Vector, torque: Vector) -> tuple[Vector, Vector]:
    """As `simulate`, with the machine code that the environments have."""
    return dynamics.step(dynamics.on_lanes(model.chain), q, dq, torque, model.dt, model.substeps)


def stride_fields(arm: Arm, dt: float, substeps: int) -> dict[str, Any]:
    """For how long a rollout holds each torque. Steps of 1 ms would only be slow, and chatter."""
    return {"stride": max(dt, DT), "substeps": substeps if dt >= DT else ample_substeps(arm, DT)}


@inlined
def stride(
    model: Model, options: Record, q: Vector, dq: Vector, torque: Vector
) -> tuple[Vector, Vector]:
    """One step of a rollout on lanes, by `stride_fields`."""
    chain = dynamics.on_lanes(model.chain)
    return dynamics.step(chain, q, dq, torque, options.stride, options.substeps)
