"""From a reading to an estimate of the arm's state. A bad one gives way to its prediction."""

import math

from agents.real_arm import faults, screening
from agents.real_arm.faults import GOOD, JUMPED, MISSING, OUTSIDE, UNSTAMPED
from agents.real_arm.prediction import ABSURD, Tick, compare
from arm_envs.compiled.angles import wrap
from arm_envs.compiled.jit import Array, Record, Vector, inlined, kernel
from arm_envs.compiled.lanes import less, maximum, minimum, select
from arm_envs.compiled.small import assign, clip, largest, load, optional, view
from arm_envs.mechanics import dynamics, servo

# What a tick gives: nothing yet, a first estimate, a good one, or one that is partly a prediction.
BLIND, FIRST, MEASURED, GUESSED = range(4)

_LONGEST_GAP = 0.25  # s between readings, or 5 periods, after which the driver starts anew
_LOAD_TIME, _FADING_TIME = 0.08, 2.0  # s in which a load is learned, and forgotten
_STILL_TIME = 0.25  # s after which a joint that stands still tells nothing of its load
_PAST_A_LIMIT = 0.3  # rad: no noise or soft stop puts a joint further
_UNDRIVEN = 3.0  # rad/s that a joint may gain in a tick while commands have no effect


@kernel
def take_reading(
    worlds: Array, records: Array, recent: Array, reading: Array, has_speeds: bool, is_live: bool
) -> int:
    """`reading` is the stamp, the angles and the speeds. `is_live` says that commands acted."""
    world, memory = worlds[0], records[0]
    q = view(memory.q)
    angles, speeds = load(reading, 1, q), load(reading, 1 + len(q), q)
    is_stamped = _advance_clock(world, memory, reading[0])
    is_finite = less(abs(angles), ABSURD) * less(abs(speeds), ABSURD)
    flaw = select(is_finite, GOOD if is_stamped else UNSTAMPED, MISSING)
    angles, speeds = select(is_finite, angles, view(memory.read_q)), select(is_finite, speeds, 0.0)
    if memory.started and is_live and memory.period <= max(_LONGEST_GAP, 5.0 * world.dt):
        return _follow(world, memory, recent, angles, speeds, has_speeds, flaw)
    return _start(world, memory, angles, speeds, has_speeds, flaw, is_live)


@inlined
def _advance_clock(world: Record, memory: Record, stamp: float) -> bool:
    """A stamp that is no later than the last counts as one period, to be taken off the next.

    If the next one follows on from it, the clock has been set back.
    """
    elapsed = stamp - memory.stamp - memory.unstamped
    if stamp <= memory.stamp and stamp > memory.odd_stamp and memory.unstamped:
        elapsed, memory.stamp = stamp - memory.odd_stamp, -math.inf
    if abs(stamp) < math.inf and (stamp > memory.stamp or not memory.started):
        shortest = min(stamp - memory.stamp, 0.25 * world.dt)
        memory.period = max(elapsed, shortest) if memory.started else world.dt
        memory.stamp, memory.unstamped = stamp, 0.0
        return True
    memory.period, memory.odd_stamp = world.dt, stamp
    memory.unstamped += world.dt
    return False


@inlined
def _start(
    world: Record,
    memory: Record,
    angles: Vector,
    speeds: Vector,
    has_speeds: bool,
    flaw: Vector,
    is_live: bool,
) -> int:
    """Take the reading as it is, with no prediction to hold it against."""
    lower, upper, middle = view(world.arm.min_angle), view(world.arm.max_angle), view(world.middle)
    q = view(memory.q) + wrap(angles - view(memory.q))
    if not memory.started:
        is_free = less(ABSURD, upper - lower)
        moves = maximum(is_free, less(_PAST_A_LIMIT, abs(angles - clip(angles, lower, upper))))
        assign(q, select(moves, middle + wrap(angles - middle), angles))
        assign(view(memory.turns), is_free * (angles - q))
    elif not is_live and not largest(view(memory.untrusted)):
        farthest = memory.period * (abs(view(memory.dq)) + _UNDRIVEN)
        flaw = select(flaw, flaw, JUMPED * less(farthest, abs(q - view(memory.q))))
    flaw = _outside(world, q, flaw)
    assign(view(memory.flaw), flaw)
    assign(view(memory.untrusted), select(flaw, view(memory.untrusted) + world.dt, 0.0))
    if is_live:
        faults.check_readings(world, memory)
    memory.running = 0.0
    if largest(flaw):
        return GUESSED if memory.started else BLIND
    if memory.started and not has_speeds:
        speeds = (q - view(memory.q)) / memory.period * (not is_live)
    for field in (memory.q, memory.trusted_q):
        assign(view(field), q)
    for field in (memory.dq, memory.trusted_dq, memory.read_dq, memory.mean_dq):
        assign(view(field), speeds)
    assign(view(memory.read_q), angles)
    screening.expect_anything(memory)
    memory.started = 1.0
    return FIRST


@inlined
def _outside(world: Record, q: Vector, flaw: Vector) -> Vector:
    past = q - clip(q, view(world.arm.min_angle), view(world.arm.max_angle))
    return select(flaw, flaw, OUTSIDE * less(_PAST_A_LIMIT, abs(past)))


@inlined
def _follow(
    world: Record,
    memory: Record,
    recent: Array,
    angles: Vector,
    speeds: Vector,
    has_speeds: bool,
    flaw: Vector,
) -> int:
    tick = compare(world, memory, recent, angles, speeds, has_speeds)
    flaw = screening.screen(world, memory, tick, has_speeds, _outside(world, tick.q, flaw))
    q, dq = select(flaw, tick.expected_q, tick.q), select(flaw, tick.expected_dq, tick.dq)
    memory.repeated = not largest(tick.moved)
    if has_speeds:
        faults.check_speeds(memory, tick.moved, 0.5 * (speeds + view(memory.read_dq)))

    last_q, last_dq, chain = view(memory.q), view(memory.dq), dynamics.nominal_chain(world.arm)
    ddq = (dq - last_dq) / memory.period
    shown = dynamics.inverse_dynamics(chain, 0.5 * (last_q + q), 0.5 * (last_dq + dq), ddq)
    counts = (1.0 - abs(tick.limit)) * (1.0 - less(0.0, flaw + view(memory.untrusted)))
    assign(view(memory.torque), _applied(optional(world, "servo"), memory, q, dq))
    _learn_load(world, memory, tick, shown, counts)

    assign(view(memory.mean_dq), select(flaw, dq, (q - view(memory.trusted_q)) / tick.waited))
    assign(view(memory.q), q)
    assign(view(memory.dq), dq)
    assign(view(memory.flaw), flaw)
    assign(view(memory.untrusted), select(flaw, tick.waited, 0.0))
    assign(view(memory.trusted_q), select(flaw, view(memory.trusted_q), q))
    assign(view(memory.trusted_dq), select(flaw, view(memory.trusted_dq), dq))
    assign(view(memory.read_q), angles)
    assign(view(memory.read_dq), speeds)
    faults.check_motors(world, memory, recent, shown, counts, abs(tick.limit))
    faults.check_readings(world, memory)
    return GUESSED if largest(flaw) else MEASURED


@inlined
def _learn_load(world: Record, memory: Record, tick: Tick, shown: Vector, counts: Vector) -> None:
    """It is what no recent command explains of the torque that the motion has `shown`."""
    moves, still, others = less(0.0, abs(tick.moved)), view(memory.still), view(memory.load)
    assign(still, select(moves, 0.0, still + memory.period))
    rate = counts * less(still, _STILL_TIME) * minimum(memory.period / _LOAD_TIME, 1.0)
    others += rate * (shown - others - clip(shown - others, tick.least, tick.most))
    assign(others, clip(others, -view(world.strength), view(world.strength)))
    faded = view(memory.largest_load) * math.exp(-memory.period / _FADING_TIME)
    assign(view(memory.largest_load), maximum(moves * abs(others), faded))
    misfit = view(memory.misfit)
    misfit += rate * moves * (abs(shown - view(memory.torque)) / view(world.strength) - misfit)


@inlined
def _applied(gains: Record | None, memory: Record, q: Vector, dq: Vector) -> Vector:
    if gains is None:
        return view(memory.command)
    loop = servo.servo_at(gains, view(memory.command))
    return servo.mean_torque(loop, view(memory.q), view(memory.dq), q, dq, memory.period)
