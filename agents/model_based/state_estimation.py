"""From an observation to the model and the situation that a control law is given."""

from agents.base import observation_key
from agents.model_based import feedforward, posture
from agents.model_based.belief import Belief, anticipate, first_belief
from agents.model_based.learning import believed, learn
from agents.model_based.model import Model, Progress, Resistance, Situation, SpeedLimit, overcoming
from arm_envs.compiled.angles import wrap
from arm_envs.compiled.jit import Array, Record, Vector, compiled, inlined
from arm_envs.compiled.small import (
    assign,
    join,
    load,
    optional,
    store,
    view,
    window,
    zero_matrix,
    zeros,
)
from arm_envs.mechanics import chain, dynamics
from arm_envs.mechanics.collision import obstacles_of
from arm_envs.mechanics.inverse_kinematics import stops_in
from arm_envs.task.observation import read, read_joints

_AT_REST = 1e-6  # rad/s
_ENDLESS = 2**62  # steps


@compiled
def estimate_state(
    world: Record, observation: Array, memory: Array, salt: int
) -> tuple[Model, Situation, Resistance | None]:
    """Learn from the observation, and predict the state in which the next command will act.

    Last comes any friction and load that is to be cancelled around the law.
    """
    stages = (
        optional(world, "queue"),
        optional(world, "learning"),
        optional(world, "integral_start"),
    )
    return _estimate(world, observation, memory, salt, *stages)


@inlined
def unfiltered_state(world: Record, observation: Array) -> tuple[Model, Situation]:
    """For methods that show a controller's workings on one observation, with no memory."""
    return _estimate(world, observation, zeros(world.memory_size), 0, None, None, None)[:2]


@inlined
def _estimate(
    world: Record,
    observation: Array,
    memory: Array,
    salt: int,
    queue: Record | None,
    learning: Record | None,
    integral_start: int | None,
) -> tuple[Model, Situation, Resistance | None]:
    layout = world.layout
    episode = optional(world, "episode")
    wrapped, dq = read_joints(layout, observation)
    q = _unwrapped(optional(world, "stops"), optional(layout, "q"), wrapped)
    _resume_episode(episode, layout, observation, memory, q)
    belief = first_belief(world, queue, memory, q)
    if learning is not None:
        known = learn(learning, memory, q, dq)
        assign(dq, known.dq)
        belief = believed(learning, known)
    if integral_start is not None:
        assign(belief.resistance.load, -load(memory, integral_start, q))
    late = anticipate(queue, world, memory, belief, q, dq)

    model = _model(world, belief)
    cancelled = _if_given(optional(world, "cancels_friction"), belief.resistance)
    centre = -overcoming(cancelled, dq, dq)
    mass = zero_matrix(q, q)
    bias = dynamics.mass_and_bias(model.chain, q, dq, mass)
    point = _target(optional(layout, "target"), model, observation, q)
    target = _oriented(optional(layout, "orientation"), observation, point)
    path = feedforward.path_from(
        target, read(optional(layout, "path"), observation), late, model.dt
    )
    now = Situation(
        q,
        dq,
        feedforward.target_at(path, target, 0.0),
        centre - model.max_torque,
        centre + model.max_torque,
        observation_key(observation, salt),
        mass,
        bias,
        path,
        obstacles_of(optional(world, "tables"), read(optional(layout, "circles"), observation)),
        _progress(episode, layout, observation, memory, q, late),
        posture.read(optional(world, "posture"), memory),
    )
    return model, now, cancelled


@inlined
def _model(world: Record, belief: Belief) -> Model:
    sharp = Resistance(*belief.resistance[:2], _AT_REST)
    return Model(
        belief.chain,
        view(world.arm.max_torque),
        chain.reach(belief.chain),
        world.dt,
        belief.substeps,
        stops_in(optional(world, "stops")),
        _speed_limit(optional(world, "speed_limit")),
        _if_given(optional(world, "simulates_friction"), sharp),
    )


@inlined
def _speed_limit(given: Record | None) -> SpeedLimit | None:
    return None if given is None else SpeedLimit(view(given.top), given.time, given.stopping_time)


@inlined
def _if_given(field: bool | None, resistance: Resistance) -> Resistance | None:
    return None if field is None else resistance


@inlined
def _target(part: Record | None, model: Model, observation: Array, q: Vector) -> Vector:
    return chain.hand(model.chain, q) if part is None else read(part, observation)


@inlined
def _oriented(part: Record | None, observation: Array, point: Vector) -> Vector:
    return point if part is None else join(point, read(part, observation))


@inlined
def _unwrapped(stops: Record | None, angles: Record | None, q: Vector) -> Vector:
    """A joint with limits is on the turn that they allow, unless its angle was observed."""
    if angles is not None or stops is None:
        return q
    return view(stops.middle) + wrap(q - view(stops.middle))


@inlined
def _resume_episode(
    episode: Record | None, layout: Record, observation: Array, memory: Array, q: Vector
) -> None:
    """Put q on the turn of the last angles. At step 0, forget the episode before."""
    if episode is not None:
        for i in range(0 if observation[layout.time.start] else len(memory)):
            memory[i] = 0.0
        if memory[episode.start]:
            last_q = window(memory, episode.start + 1, q)
            assign(q, last_q + wrap(q - last_q))
        memory[episode.start] = 1.0 + _episode_step(episode, layout, observation, 0.0)
        store(memory, episode.start + 1, q)


@inlined
def _progress(
    episode: Record | None,
    layout: Record,
    observation: Array,
    memory: Array,
    q: Vector,
    late: float,
) -> Progress:
    if episode is None:
        return Progress(True, 0, _ENDLESS, None, observation[:0])
    step = _episode_step(episode, layout, observation, late)
    goal = observation[layout.goal.start : layout.goal.stop]
    return Progress(False, step, episode.steps - step, load(memory, episode.last_u, q), goal)


@inlined
def _episode_step(episode: Record, layout: Record, observation: Array, late: float) -> int:
    return int(min(max(observation[layout.time.start], 0.0), 2.0) * episode.steps + late + 0.5)
