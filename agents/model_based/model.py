"""What a control law is given: a `Model` of the arm, which it can simulate, and a `Situation`."""

import math
from typing import Any, NamedTuple

from arm_envs.compiled.angles import wrap
from arm_envs.compiled.jit import Array, Matrix, Record, Vector, inlined, record
from arm_envs.compiled.lanes import spread
from arm_envs.compiled.small import assign, get_lane, load, optional, store, view, zeros_like
from arm_envs.mechanics import chain as chains
from arm_envs.mechanics import dynamics, friction_and_limits
from arm_envs.mechanics.collision import Obstacles
from arm_envs.mechanics.inverse_kinematics import Stops, stops_in
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.mechanics.stiffness import ample_substeps
from arm_envs.registration import DT
from arm_envs.task.definition import TaskDefinition

_AT_REST = 1e-6  # rad/s


class Resistance(NamedTuple):
    friction: Vector  # N·m, dry
    load: Vector  # N·m that act beside the motors'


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

    step: int  # steps that will have passed when the command acts
    steps_left: int
    last_u: Vector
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
    progress: Progress | None  # in a user's `Task`
    posture: Any = None  # a `posture.Posture` if the goal pose is remembered


@inlined
def changed(
    now: Situation, q: Vector, dq: Vector, target: Vector, spent: Vector, mass: Matrix, bias: Vector
) -> Situation:
    """In another state, or with some of the torque spent on something else."""
    lower = now.lower - spent
    upper = now.upper - spent
    unchanged = now.path, now.obstacles, now.progress, now.posture
    return Situation(q, dq, target, lower, upper, now.key, mass, bias, *unchanged)


@inlined
def model_in(
    world: Record, chain: dynamics.Chain, friction: Vector, load: Vector, substeps: int
) -> Model:
    arm = world.arm
    stops = stops_in(optional(world, "stops"))
    reach = chains.reach(chain)
    resistance = _resistance(optional(world, "simulates_friction"), friction, load)
    limit = view(arm.max_torque)
    speed_limit = _speed_limit(optional(world, "speed_limit"))
    return Model(chain, limit, reach, world.dt, substeps, stops, speed_limit, resistance)


@inlined
def _speed_limit(given: Record | None) -> SpeedLimit | None:
    return None if given is None else SpeedLimit(view(given.top), given.time, given.stopping_time)


@inlined
def _resistance(simulated: bool | None, friction: Vector, load: Vector) -> Resistance | None:
    return None if simulated is None else Resistance(friction, load)


@inlined
def overcoming(resistance: Resistance | None, dq: Vector, next_dq: Vector) -> Vector:
    """The torque that the resistance takes while the speed changes evenly to `next_dq`."""
    if resistance is None:
        return zeros_like(dq)
    sliding = (dq + next_dq) / (abs(dq) + abs(next_dq) + _AT_REST)
    return resistance.friction * sliding - resistance.load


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
    on_lanes = simulate_lanes(model, spread(q), spread(dq), spread(torque))
    next_q = zeros_like(q)
    next_dq = zeros_like(q)
    get_lane(on_lanes[0], 0, next_q)
    get_lane(on_lanes[1], 0, next_dq)
    return next_q, next_dq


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


def stride_fields(arm: SerialArm, dt: float, substeps: int) -> dict[str, Any]:
    """For how long a rollout holds each torque. Steps of 1 ms would only be slow, and chatter."""
    return {"stride": max(dt, DT), "substeps": substeps if dt >= DT else ample_substeps(arm, DT)}


@inlined
def stride(
    model: Model, options: Record, q: Vector, dq: Vector, torque: Vector
) -> tuple[Vector, Vector]:
    """One step of a rollout on lanes, by `stride_fields`."""
    substeps = max(options.substeps, model.substeps)
    return _step(model.resistance, model.chain, q, dq, torque, options.stride, substeps)


def progress_settings(task: TaskDefinition, start: int) -> tuple[dict[str, Any], int]:
    """The part of a controller's settings that this needs, and where its memory ends."""
    if "time" not in task.layout:
        return {}, start
    last_u = start + 1 + task.arm.n_links
    fields = record(steps=task.steps, start=start, last_u=last_u)
    return {"episode": fields[0]}, last_u + task.arm.n_links


@inlined
def resume_episode(
    episode: Record | None, layout: Record, observation: Array, memory: Array, q: Vector
) -> None:
    """Put q on the turn of the last angles. At step 0, forget the episode before."""
    if episode is not None:
        for i in range(0 if observation[layout.time.start] else len(memory)):
            memory[i] = 0.0
        if memory[episode.start]:
            last_q = load(memory, episode.start + 1, q)
            assign(q, last_q + wrap(q - last_q))
        memory[episode.start] = 1.0 + _episode_step(episode, layout, observation, 0.0)
        store(memory, episode.start + 1, q)


@inlined
def read_progress(
    episode: Record | None,
    layout: Record,
    observation: Array,
    memory: Array,
    q: Vector,
    late: float,
) -> Progress | None:
    if episode is None:
        return None
    step = _episode_step(episode, layout, observation, late)
    goal = observation[layout.goal.start : layout.goal.stop]
    return Progress(step, episode.steps - step, load(memory, episode.last_u, q), goal)


@inlined
def _episode_step(episode: Record, layout: Record, observation: Array, late: float) -> int:
    return int(min(max(observation[layout.time.start], 0.0), 2.0) * episode.steps + late + 0.5)


@inlined
def remember_torque(episode: Record | None, memory: Array, command: Vector) -> None:
    if episode is not None:
        store(memory, episode.last_u, command)


@inlined
def steps_within_episode(progress: Progress | None, steps: int) -> int:
    """So many steps of a plan, or fewer if the episode ends sooner."""
    return steps if progress is None else max(min(steps, progress.steps_left), 1)


@inlined
def last_command(progress: Progress | None) -> Vector | None:
    """None where no cost can see it."""
    return None if progress is None else progress.last_u


@inlined
def last_command_on_lanes(progress: Progress | None, like: Vector) -> Vector:
    return zeros_like(like) if progress is None else spread(progress.last_u)
