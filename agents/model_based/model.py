"""What a control law is given: a `Model` of the arm, which it can simulate, and a `Situation`."""

import math
from typing import Any, NamedTuple

from arm_envs.compiled.jit import Array, Matrix, Record, Vector, inlined, record
from arm_envs.compiled.lanes import spread
from arm_envs.compiled.small import halves, in_lane, join, zeros_like
from arm_envs.mechanics import dynamics, friction_and_limits
from arm_envs.mechanics.collision import Obstacles
from arm_envs.mechanics.inverse_kinematics import Stops
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.mechanics.stiffness import ample_substeps
from arm_envs.registration import DT
from arm_envs.task.definition import TaskDefinition

Fields = dict[str, Any]  # of a `record` that a kernel reads, by name


class Resistance(NamedTuple):
    friction: Vector  # N·m, dry
    load: Vector  # N·m that act beside the motors'
    creep: float  # rad/s: below this speed, the friction fades out


class SpeedLimit(NamedTuple):
    top: Vector  # rad/s
    time: float  # s: see `limits`
    stopping_time: float  # s: a joint is never nearer to its stop than it travels in this time


class Model(NamedTuple):
    """The arm as the controller believes it to be."""

    chain: dynamics.Chain
    max_torque: Vector
    reach: float
    dt: float
    substeps: int
    stops: Stops | None
    speed_limit: SpeedLimit | None
    # None if it is cancelled around the law. A plan that a user sees has to simulate it.
    resistance: Resistance | None


class Progress(NamedTuple):
    """How far an episode of a user's `Task` has got, with what its observation leaves out.

    The cost sees the last command, and angles that are not wrapped. So the memory keeps the last
    step plus one, which is zero before the first call, then the last angles and the last command.
    """

    has_target: bool  # in a built-in task, which as far as a law knows has no end
    step: int  # steps that will have passed when the command acts
    steps_left: int
    last_u: Vector | None  # None where no cost can see it
    goal: Array


class Situation(NamedTuple):
    """The instant at which the command will act."""

    q: Vector
    dq: Vector
    target: Vector  # a point or a pose, as in `goals`. In a task that has none, where the hand is
    lower: Vector  # the torque on offer, once friction and any estimated load are cancelled
    upper: Vector
    key: int  # for random draws: fixed by the observation
    mass: Matrix  # M
    bias: Vector  # C + g + b·q̇
    path: Any  # a `feedforward.Path` if the target moves, and else None
    obstacles: Obstacles | None  # all that the arm can touch
    progress: Progress
    posture: Any = None  # a `posture.Posture` if the goal pose is remembered


@inlined
def changed(
    now: Situation, q: Vector, dq: Vector, target: Vector, spent: Vector, mass: Matrix, bias: Vector
) -> Situation:
    """In another state, or with some of the torque spent on something else."""
    lower = now.lower - spent
    upper = now.upper - spent
    return Situation(q, dq, target, lower, upper, now.key, mass, bias, *now[8:])


@inlined
def direction(before: Vector, after: Vector, creep: float) -> Vector:
    """The mean of sign(q̇) while q̇ changes evenly, softened near rest."""
    return (before + after) / (abs(before) + abs(after) + creep)


@inlined
def overcoming(resistance: Resistance | None, dq: Vector, next_dq: Vector) -> Vector:
    """The torque that the resistance takes while the speed changes evenly to `next_dq`."""
    if resistance is None:
        return zeros_like(dq)
    return resistance.friction * direction(dq, next_dq, resistance.creep) - resistance.load


@inlined
def simulate(model: Model, q: Vector, dq: Vector, torque: Vector) -> tuple[Vector, Vector]:
    """The next q and q̇."""
    return _simulate_one(model.resistance, model, q, dq, torque)


@inlined
def _simulate_one(
    resistance: Resistance | None, model: Model, q: Vector, dq: Vector, torque: Vector
) -> tuple[Vector, Vector]:
    if resistance is None:
        return dynamics.step(model.chain, q, dq, torque, model.dt, model.substeps)
    return halves(in_lane(join(*simulate_lanes(model, spread(q), spread(dq), spread(torque))), 0))


@inlined
def simulate_lanes(model: Model, q: Vector, dq: Vector, torque: Vector) -> tuple[Vector, Vector]:
    """As `simulate`, with the machine code that the environments have."""
    return _step(model.resistance, model.chain, q, dq, torque, model.dt, model.substeps)


@inlined
def _step(
    resistance: Resistance | None,
    chain: dynamics.Chain,
    q: Vector,
    dq: Vector,
    torque: Vector,
    dt: float,
    substeps: int,
) -> tuple[Vector, Vector]:
    """Without the joint limits: a plan keeps to them by a penalty on how far it exceeds them."""
    if resistance is None:
        return dynamics.step(dynamics.on_lanes(chain), q, dq, torque, dt, substeps)
    far = zeros_like(q) + math.inf
    rubbing = friction_and_limits.Constraints(spread(resistance.friction), -far, far)
    acting = torque + resistance.load
    return friction_and_limits.step(dynamics.on_lanes(chain), rubbing, q, dq, acting, dt, substeps)


def stride_fields(arm: SerialArm, dt: float, substeps: int) -> Fields:
    """For how long a rollout holds each torque. Steps of 1 ms would only be slow, and chatter."""
    return {"stride": max(dt, DT), "substeps": substeps if dt >= DT else ample_substeps(arm, DT)}


@inlined
def stride(
    model: Model, options: Record, q: Vector, dq: Vector, torque: Vector
) -> tuple[Vector, Vector]:
    """One step of a rollout on lanes, by `stride_fields`."""
    substeps = max(options.substeps, model.substeps)
    return _step(model.resistance, model.chain, q, dq, torque, options.stride, substeps)


def progress_settings(task: TaskDefinition, start: int) -> tuple[Fields, int]:
    """The part of a controller's settings that this needs, and where its memory ends."""
    if "time" not in task.layout:
        return {}, start
    last_u = start + 1 + task.arm.n_links
    fields = record(steps=task.steps, start=start, last_u=last_u)
    return {"episode": fields[0]}, last_u + task.arm.n_links


@inlined
def steps_within_episode(progress: Progress, steps: int) -> int:
    """So many steps of a plan, or fewer if the episode ends sooner."""
    return max(min(steps, progress.steps_left), 1)
