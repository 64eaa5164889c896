"""From an observation to the model and the situation that a law is given."""

from agents.base import observation_key
from agents.model_based import feedforward
from agents.model_based.adaptation import friction, layout, prediction
from agents.model_based.adaptation.learning import believed, learn
from agents.model_based.model import Model, Situation, model_in
from arm_envs.compiled.angles import wrap
from arm_envs.compiled.jit import Array, Matrix, Record, Vector, compiled, inlined
from arm_envs.compiled.small import assign, optional, total, view, window, zero_matrix, zeros_like
from arm_envs.mechanics import dynamics
from arm_envs.task import observation as observations


@compiled
def estimate_state(
    world: Record, observation: Array, kept: Array, salt: int
) -> tuple[layout.Belief, Model, Situation]:
    """Learn from the observation, and look ahead to when the next command will act."""
    queue, (q, dq, target) = optional(world, "queue"), _read(world, observation)
    belief = layout.first_belief(world, queue, kept, q)
    belief = _learned(optional(world, "learning"), world, kept, belief, q, dq)
    _add_integral(optional(world, "integral_start"), kept, belief.load)
    model = model_in(world, belief.chain, belief.friction, belief.load)
    prediction.anticipate(queue, world, kept, belief, q, dq)
    centre = friction.offset(optional(world, "cancels_friction"), world, belief, dq)
    late, key = _steps_late(queue, belief), observation_key(observation, salt)
    return belief, model, _situation(world, model, observation, q, dq, target, centre, late, key)


@inlined
def unfiltered_state(world: Record, observation: Array) -> tuple[Model, Situation]:
    """For methods that show a controller's workings on one observation."""
    (q, dq, target), key = _read(world, observation), observation_key(observation, 0)
    model = model_in(world, dynamics.nominal_chain(world.arm), view(world.arm.friction), 0.0 * q)
    return model, _situation(world, model, observation, q, dq, target, zeros_like(q), 0.0, key)


@inlined
def _situation(
    world: Record,
    model: Model,
    observation: Array,
    q: Vector,
    dq: Vector,
    target: Vector,
    centre: Vector,
    late: float,
    key: int,
) -> Situation:
    mass, limit = zero_matrix(q, q), model.max_torque
    bias = dynamics.mass_and_bias(model.chain, q, dq, mass)
    path = feedforward.path_from(
        target, _more(optional(world, "path"), observation, q), late, model.dt
    )
    circles = _more(optional(world, "circles"), observation, q)
    target = feedforward.target_at(path, target, 0.0)
    return Situation(q, dq, target, centre - limit, centre + limit, key, mass, bias, path, circles)


@inlined
def _more(like: Array | None, observation: Array, q: Vector) -> Matrix | None:
    return like if like is None else observations.read_more(observation, len(q), view(like))


@inlined
def _add_integral(start: int | None, kept: Array, load: Vector) -> None:
    if start is not None:
        load -= window(kept, start, load)


@inlined
def _steps_late(queue: Record | None, belief: layout.Belief) -> float:
    return 0.0 if queue is None else total(belief.pending) * queue.stride


@inlined
def _learned(
    prior: Record | None, world: Record, kept: Array, first: layout.Belief, q: Vector, dq: Vector
) -> layout.Belief:
    """The belief after this observation. `dq` is replaced by its estimate."""
    if prior is None:
        return first
    known = learn(world, kept, q, dq)
    assign(dq, known.dq)
    return believed(world.arm, known)


@inlined
def _read(world: Record, observation: Array) -> tuple[Vector, Vector, Vector]:
    q, dq, target = observations.read(observation, view(world.arm.lengths))
    return _unwrapped(optional(world, "stops"), q), dq, target


@inlined
def _unwrapped(stops: Record | None, q: Vector) -> Vector:
    """A joint with stops is on the turn that they allow."""
    return q if stops is None else view(stops.middle) + wrap(q - view(stops.middle))
