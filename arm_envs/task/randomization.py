"""Domain randomization: drawing an episode's disturbances, and their effect on arm and sensors.

`given` is the record of `disturbances.kernel_fields`. It is None for a nominal task, which then has
none of this code. Otherwise an episode's `conditions` hold the `fields` that were drawn for it.
"""

from arm_envs.compiled.jit import Integer, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import less, read_lanes, rint, select, spread
from arm_envs.compiled.random_streams import direction, normal_pair, subkey, uniform
from arm_envs.compiled.small import by_lane, to_lane, view, zeros_like
from arm_envs.mechanics import dynamics

# Each has a stream of its own, so switching one on changes no other.
START, PAYLOAD, MISMATCH, NOISE, DELAY, PUSH, LATENCY, MOTOR_LAG, FRICTION, ENCODER = range(10)


def fields(n_links: int, dimensions: int) -> dict[str, tuple[int, ...]]:
    numbers = ("payload", "noisy", "encoder_step", "delay", "latency", "motor_lag")
    # The last two are the command that acts at the start, and now.
    vectors = ("mass_scale", "damping_scale", "friction", "holding", "acting")
    return dict.fromkeys(numbers, ()) | dict.fromkeys(vectors, (n_links,)) | {"push": (dimensions,)}


@inlined
def _stream(given: Record, key: Integer, kind: int) -> tuple[float, Integer]:
    """A flag for whether this kind is on in the episode, and the key to draw it with."""
    key = subkey(key, kind)
    return less(uniform(key, 0, 0.0, 1.0), given.probability), subkey(key, 1)


@inlined
def _within(given: Record, key: Integer, kind: int, limits: Vector, index: int) -> float:
    on, key = _stream(given, key, kind)
    return on * uniform(key, index, limits[0], limits[1])


@inlined
def draw(given: Record | None, episode: Record, lane: int, key: Integer) -> None:
    if given is None:
        return
    drawn = episode.conditions
    view(drawn.payload)[lane] = _within(given, key, PAYLOAD, view(given.payload), 0)
    view(drawn.latency)[lane] = _within(given, key, LATENCY, view(given.latency), 0)
    view(drawn.motor_lag)[lane] = _within(given, key, MOTOR_LAG, view(given.motor_lag), 0)
    view(drawn.noisy)[lane] = _stream(given, key, NOISE)[0] * given.noisy
    view(drawn.encoder_step)[lane] = _stream(given, key, ENCODER)[0] * given.encoder_step
    view(drawn.delay)[lane] = _stream(given, key, DELAY)[0] * given.delay
    off_by = view(given.mismatch)
    for i in range(len(view(drawn.friction))):
        view(drawn.mass_scale)[i, lane] = 1.0 + _within(given, key, MISMATCH, off_by, 2 * i)
        view(drawn.damping_scale)[i, lane] = 1.0 + _within(given, key, MISMATCH, off_by, 2 * i + 1)
        view(drawn.friction)[i, lane] = _within(given, key, FRICTION, view(given.friction), i)
    on, push_key = _stream(given, key, PUSH)
    to_lane(drawn.push, lane, on * given.push * direction(view(drawn.push), push_key, 0))


@inlined
def true_chain(given: Record | None, arm: Record, episode: Record) -> dynamics.Chain:
    """The arms as they really are in the coming step, one to a lane."""
    force = read_lanes(episode.force)
    if given is None:
        ones = zeros_like(read_lanes(episode.q)) + 1.0
        return dynamics.loaded_chain(arm, ones, ones, spread(0.0), force)
    drawn = episode.conditions
    steps = read_lanes(episode.steps)
    is_pushed = less(given.push_start - 1, steps) * less(steps, given.push_stop)
    force += is_pushed * read_lanes(drawn.push)
    mass_scale = read_lanes(drawn.mass_scale)
    damping_scale = read_lanes(drawn.damping_scale)
    return dynamics.loaded_chain(arm, mass_scale, damping_scale, read_lanes(drawn.payload), force)


@compiled
def sensed(given: Record | None, episode: Record, size: int) -> tuple[Vector, Vector]:
    """q and q̇ as the sensors give them."""
    q = read_lanes(episode.q)
    dq = read_lanes(episode.dq)
    if given is None:
        return q, dq
    for lane in range(size):
        if view(episode.conditions.noisy)[lane]:
            key = _stream(given, episode.key[lane], NOISE)[1]
            first = int(view(episode.steps)[lane])
            for i in range(len(q)):
                on_angle, on_speed = normal_pair(key, first * len(q) + i)
                by_lane(q)[i, lane] += given.angle_noise * on_angle
                by_lane(dq)[i, lane] += given.speed_noise * on_speed
    step = read_lanes(episode.conditions.encoder_step)
    return select(step, rint(q / step) * step, q), dq
