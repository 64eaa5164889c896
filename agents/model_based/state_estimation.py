"""From an observation to the model and the situation that a control law is given."""

from agents.base import observation_key
from agents.model_based import feedforward, posture
from agents.model_based.belief import Belief, anticipate, first_belief, friction_offset
from agents.model_based.learning import believed, learn
from agents.model_based.model import Model, Situation, model_in, read_progress, resume_episode
from arm_envs.compiled.angles import wrap
from arm_envs.compiled.jit import Array, Record, Vector, compiled, inlined
from arm_envs.compiled.small import (
    assign,
    join,
    optional,
    total,
    view,
    window,
    zero_matrix,
    zeros,
    zeros_like,
)
from arm_envs.mechanics import chain, dynamics
from arm_envs.mechanics.collision import obstacles_of
from arm_envs.task.observation import read, read_joints


@compiled
def estimate_state(
    world: Record, observation: Array, memory: Array, salt: int
) -> tuple[Belief, Model, Situation]:
    """Learn from the observation, and predict the state in which the next command will act."""
    queue = optional(world, "queue")
    q, dq = _joints(world, observation, memory)
    belief = first_belief(world, queue, memory, q)
    belief = _learned(optional(world, "learning"), world, memory, belief, q, dq)
    _add_integral(optional(world, "integral_start"), memory, belief.load)
    model = model_in(world, belief.chain, belief.friction, belief.load, belief.substeps)
    anticipate(queue, world, memory, belief, q, dq)
    centre = friction_offset(optional(world, "cancels_friction"), world, belief, dq)
    late = _steps_late(queue, belief)
    key = observation_key(observation, salt)
    return belief, model, _situation(world, model, observation, memory, q, dq, centre, late, key)


@inlined
def unfiltered_state(world: Record, observation: Array) -> tuple[Model, Situation]:
    """For methods that show a controller's workings on one observation, with no memory."""
    memory = zeros(world.memory_size)
    q, dq = _joints(world, observation, memory)
    key = observation_key(observation, 0)
    model = model_in(
        world, dynamics.nominal_chain(world.arm), view(world.arm.friction), 0.0 * q, world.substeps
    )
    return model, _situation(world, model, observation, memory, q, dq, zeros_like(q), 0.0, key)


@inlined
def _situation(
    world: Record,
    model: Model,
    observation: Array,
    memory: Array,
    q: Vector,
    dq: Vector,
    centre: Vector,
    late: float,
    key: int,
) -> Situation:
    mass = zero_matrix(q, q)
    parts = world.layout
    bias = dynamics.mass_and_bias(model.chain, q, dq, mass)
    point = _target(optional(parts, "target"), model, observation, q)
    target = _oriented(optional(parts, "orientation"), observation, point)
    path = feedforward.path_from(target, read(optional(parts, "path"), observation), late, model.dt)
    return Situation(
        q,
        dq,
        feedforward.target_at(path, target, 0.0),
        centre - model.max_torque,
        centre + model.max_torque,
        key,
        mass,
        bias,
        path,
        obstacles_of(optional(world, "tables"), read(optional(parts, "circles"), observation)),
        read_progress(optional(world, "episode"), parts, observation, memory, q, late),
        posture.read(optional(world, "posture"), memory),
    )


@inlined
def _target(part: Record | None, model: Model, observation: Array, q: Vector) -> Vector:
    return chain.hand(model.chain, q) if part is None else read(part, observation)


@inlined
def _oriented(part: Record | None, observation: Array, point: Vector) -> Vector:
    return point if part is None else join(point, read(part, observation))


@inlined
def _add_integral(start: int | None, memory: Array, load: Vector) -> None:
    if start is not None:
        load -= window(memory, start, load)


@inlined
def _steps_late(queue: Record | None, belief: Belief) -> float:
    return 0.0 if queue is None else total(belief.pending) * queue.stride


@inlined
def _learned(
    prior: Record | None, world: Record, memory: Array, first: Belief, q: Vector, dq: Vector
) -> Belief:
    """The belief after this observation. `dq` is replaced by its estimate."""
    if prior is None:
        return first
    known = learn(world, memory, q, dq)
    assign(dq, known.dq)
    return believed(world, known)


@inlined
def _joints(world: Record, observation: Array, memory: Array) -> tuple[Vector, Vector]:
    wrapped, dq = read_joints(world.layout, observation)
    q = _unwrapped(optional(world, "stops"), optional(world.layout, "q"), wrapped)
    resume_episode(optional(world, "episode"), world.layout, observation, memory, q)
    return q, dq


@inlined
def _unwrapped(stops: Record | None, angles: Record | None, q: Vector) -> Vector:
    """A joint with limits is on the turn that they allow, unless its angle was observed."""
    if angles is not None:
        return q
    return q if stops is None else view(stops.middle) + wrap(q - view(stops.middle))
