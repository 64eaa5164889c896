"""From readings to an estimate of the arm's state. A bad one gives way to what was expected."""

import math

from agents.real_arm import faults
from agents.real_arm.faults import GOOD, JUMPED, MISSING, OUTSIDE, STUCK, UNSTAMPED
from arm_envs.compiled.jit import Array, Record, Vector, inlined, kernel
from arm_envs.compiled.lanes import less, maximum, minimum, select
from arm_envs.compiled.small import assign, clip, largest, load, smallest, store, view
from arm_envs.mechanics import dynamics, servo

# What a call gives: no decision is due; or one is, on a good reading or partly on a prediction.
BETWEEN, MEASURED, GUESSED = range(3)

_ABSURD = 1e9  # rad or rad/s
_PAST_A_LIMIT = 0.2  # rad: no noise, soft stop or calibration puts a joint further
_SLACK = 0.015  # rad by which a good reading may surprise
_SLACK_SPEED = 0.5  # rad/s, likewise
_FASTEST = 20.0  # rad/s by which a joint's speed may differ from the estimate
_USUAL_LATENCY = 0.04  # s
_PRIOR = 0.002  # the misfit that each s away from it starts with
_JOG = 4.0  # rad/s at which a joint may move as a run begins
_COARSEST = 0.0016  # rad: a step of a cheap encoder
_LEAST_MISS = 0.001  # rad: a step of a joint that moves
_SPEED_NOISE = 0.2  # rad/s
_RATTLE = 3.5  # times that, summed over three steps or more
_SLIP_TIME = 0.1  # s
_TRAIL_TIME = 1.0  # s


class Clock:
    """Turns time stamps into the time between calls, and notices a wrong rate."""

    def __init__(self, period: float) -> None:
        self._period = period
        self._stamp = -math.inf  # the last good one
        self._odd_stamp = math.nan  # the last one, if it was bad
        self._unstamped = 0.0  # s since the good one
        self._set_back = 0.0  # s by which the clock was set back. Undoing that is no pause
        self._pace = 1.0  # the recent time between calls, in periods
        self._pauses = 0  # in a row

    def advance(self, stamp: float) -> float:
        """The time since the last call, or 0 if the stamp is not finite or not new.

        Such a call counts as one period. If the next follows on from it, the clock was set back.
        """
        if self._odd_stamp < stamp <= self._stamp:
            self._set_back += self._stamp + self._unstamped - self._odd_stamp
            self._stamp = self._odd_stamp
            self._unstamped = 0.0
        if not self._stamp < stamp < math.inf:
            self._odd_stamp = stamp if math.isfinite(stamp) else math.nan
            self._unstamped += self._period
            return 0.0
        elapsed = max(stamp - self._stamp - self._unstamped, 0.01 * self._period)
        if abs(elapsed - self._set_back) < min(faults.PATIENCE, 0.5 * self._set_back):
            elapsed = self._period
            self._set_back = 0.0
        self._stamp = stamp
        self._odd_stamp = math.nan
        self._unstamped = 0.0
        return elapsed

    def is_off_rate(self, elapsed: float, is_pause: bool) -> bool:
        """Whether calls have kept coming too soon or too late. One late call counts for little."""
        self._pauses = self._pauses + 1 if is_pause else 0
        share = min(self._period / 0.2, 0.05)
        pace = self._pace + min(share * elapsed / self._period, 0.5) - share * self._pace
        self._pace = 1.0 if is_pause else pace
        return self._pauses > 2 or not 0.85 < self._pace < 2.0


@kernel
def start(worlds: Array, records: Array, recent: Array, readings: Array, elapsed: float) -> bool:
    """Begin a run at rest, in a cleared memory, or else note the reading's flaw as the fault.

    `readings` has the angles and the speeds, and then the angles of the last try, if it had any.
    """
    world = worlds[0]
    memory = records[0]
    q = load(readings[0], 0, view(memory.q))
    jump = abs(q - servo.on_turn(world, load(readings[2], 0, q), q))
    flaw = _plain_flaw(world, readings, elapsed)
    store(readings[2], 0, q + (math.nan if largest(flaw) else 0.0))
    flaw = select(flaw, flaw, JUMPED * less(_SLACK + _JOG * elapsed, jump))
    for joint in range(len(q)):
        if flaw[joint]:
            faults.declare(memory, flaw[joint], joint)
            return False

    weight = dynamics.gravity_torque(dynamics.nominal_chain(world.arm), q)
    weight = clip(weight, -view(world.arm.max_torque), view(world.arm.max_torque))
    assign(view(memory.carried), world.adds_gravity * weight)
    holding = clip(weight - view(memory.carried), -view(world.motors), view(world.motors))
    if world.has_servo:
        lower = minimum(view(world.arm.min_angle), q)
        upper = maximum(view(world.arm.max_angle), q)
        assign(holding, clip(q + holding / view(world.kp), lower, upper))
    for field in (memory.q, memory.q_read, memory.angles):
        assign(view(field), q)
    assign(view(memory.speeds), load(readings[1], 0, q))
    assign(view(memory.command), holding)
    for age in range(len(recent)):
        assign(view(recent[age].command), holding)
        recent[age].misfit = _PRIOR * abs(age * world.dt - _USUAL_LATENCY)
    assign(view(memory.resolution), _COARSEST)
    memory.due = world.dt
    return True


@kernel
def follow(
    worlds: Array, records: Array, recent: Array, readings: Array, elapsed: float, has_speeds: bool
) -> int:
    """Take a reading within a run. `elapsed` is as `Clock.advance` gives it."""
    world = worlds[0]
    memory = records[0]
    memory.elapsed += elapsed if elapsed else world.period
    memory.due -= world.period
    expected = _expected(memory)
    angles = load(readings[0], 0, expected)
    q = servo.on_turn(world, angles, expected)
    surprise = q - expected
    speeds = load(readings[1], 0, expected)
    has_sensor = has_speeds and not memory.distrusts

    flaw = _plain_flaw(world, readings, elapsed)
    is_due = memory.due <= 0.5 * world.period
    if is_due:
        _note_change(memory, q, surprise)
        assign(flaw, select(flaw, flaw, STUCK * _is_stuck(world, memory, speeds, surprise)))
    assign(flaw, select(flaw, flaw, JUMPED * _has_jumped(memory, surprise)))
    if not largest(view(memory.flaw)):  # a garbled reading may look right in some of its joints
        if is_due and has_sensor and memory.running and not largest(flaw):
            assign(flaw, JUMPED * less(1.0, _sensor_miss(memory, q - view(memory.q), speeds)))
        assign(flaw, select(flaw, flaw, largest(flaw * less(flaw, STUCK))))
    if largest(flaw) >= JUMPED and elapsed > 2.0 * world.period:  # its stamp may be what is wrong
        memory.elapsed -= elapsed - world.period

    assign(view(memory.flaw), flaw)
    assign(view(memory.angles), select(flaw, view(memory.angles), q))
    is_near = less(abs(surprise), _PAST_A_LIMIT)
    assign(view(memory.turns), select(is_near + less(flaw, 0.5), angles - q, view(memory.turns)))
    if not is_due:
        return BETWEEN
    _estimate(world, memory, recent, q, speeds, has_sensor)
    return GUESSED if largest(flaw) else MEASURED


@inlined
def _expected(memory: Record) -> Vector:
    time = memory.elapsed
    return view(memory.q) + time * (view(memory.dq) + (0.5 + memory.age) * time * view(memory.ddq))


@inlined
def _estimate(
    world: Record, memory: Record, recent: Array, angles: Vector, speeds: Vector, has_sensor: bool
) -> None:
    """The state for a decision. Speeds come from the sensor for as long as it can be trusted."""
    last_q = view(memory.q)
    last_dq = view(memory.dq)
    flaw = view(memory.flaw)
    time = memory.elapsed
    expected = _expected(memory)
    waited = view(memory.unread) + time
    q = select(flaw, expected, angles)
    dq = (expected - last_q) / time + (q - expected) / waited
    assign(speeds, select(flaw, last_dq + time * view(memory.ddq), speeds))
    if has_sensor and not largest(flaw):
        memory.distrusts = _is_unsound(memory, q - last_q, speeds)
    assign(view(memory.speeds), speeds)
    memory.age = 0.5
    if has_sensor and not memory.distrusts:
        memory.age = 0.0
        is_still = less(max(faults.STILL_TIME - time, 0.0), view(memory.still))
        assign(dq, select(is_still, dq, speeds))
    # An adaptive controller learns how old its speeds are, and the nominal model would mislead it.
    lateness = 0.0 if world.is_adaptive else memory.age * time + 0.5 * (world.dt - world.period)
    assign(view(memory.seen_dq), dq + lateness * view(memory.ddq))

    if memory.running:  # the arm may not have begun at rest
        faults.judge(world, memory, recent, q, dq)
    trail = view(memory.trail)
    assign(trail, math.exp(-time / _TRAIL_TIME) * trail + select(flaw, 0.0, last_q - q))
    assign(last_q, q)
    assign(last_dq, dq)
    assign(view(memory.unread), select(flaw, waited, 0.0))
    memory.step = time
    memory.running += time
    memory.elapsed = 0.0
    memory.due += world.dt


@inlined
def _plain_flaw(world: Record, readings: Array, elapsed: float) -> Vector:
    lower = view(world.arm.min_angle)
    upper = view(world.arm.max_angle)
    angles = load(readings[0], 0, lower)
    speeds = load(readings[1], 0, lower)
    is_finite = less(abs(angles), _ABSURD) * less(abs(speeds), _ABSURD)
    is_outside = less(_PAST_A_LIMIT, abs(angles - clip(angles, lower, upper)))
    return select(is_finite, select(is_outside, OUTSIDE, GOOD if elapsed else UNSTAMPED), MISSING)


@inlined
def _has_jumped(memory: Record, surprise: Vector) -> Vector:
    """A surprise is believed only once it has grown twice, as that of a flung joint does."""
    waited = view(memory.unread) + memory.elapsed
    doubt = (0.5 + memory.age) * waited * (view(memory.unsure) + view(memory.grip))
    speed = (_SLACK_SPEED if memory.running else _JOG) + 0.5 * abs(view(memory.dq)) + doubt
    speed += _FASTEST * less(1.5, view(memory.growths))
    return less(_SLACK + waited * speed, abs(surprise))


@inlined
def _note_change(memory: Record, q: Vector, surprise: Vector) -> None:
    """The least change so far is taken for a step of the encoder."""
    change = abs(q - view(memory.q_read))
    resolution = view(memory.resolution)
    assign(view(memory.still), less(change, 1e-12) * (view(memory.still) + memory.elapsed))
    assign(resolution, select(less(1e-12, change), minimum(change, resolution), resolution))
    assign(view(memory.q_read), q)

    ratio = surprise / view(memory.surprise)
    growths = view(memory.growths)
    has_grown = less(1.1, ratio) * less(ratio, 5.0) * less(0.0, view(memory.unread))
    assign(growths, has_grown * (growths + 1.0))
    assign(view(memory.surprise), surprise)


@inlined
def _is_stuck(world: Record, memory: Record, speeds: Vector, surprise: Vector) -> Vector:
    """An angle that has not changed, though its joint has a speed that nothing has stopped.

    If no angle has changed, the others are no better.
    """
    time = memory.elapsed
    is_same = less(0.0, view(memory.still))
    has_just_stopped = less(view(memory.still) + view(memory.unread), 1.5 * time)
    coasted = select(view(memory.is_stuck), surprise, has_just_stopped * time * view(memory.dq))
    missed = minimum(abs(surprise), abs(coasted)) - 0.5 * time * time * view(memory.grip)
    if world.has_servo:  # it stops a joint at will
        ahead = time * view(memory.velocity)
        assign(missed, minimum(missed, select(-surprise, ahead, -ahead)))
    elif not smallest(is_same):  # a command that was on its way may have turned one joint back
        missed -= time * time * view(memory.unsure) / 16.0
    least = _LEAST_MISS + 1.5 * view(memory.resolution)
    stopped = is_same * less(least, missed)
    assign(view(memory.is_stuck), maximum(stopped, smallest(is_same) * largest(stopped)))
    sensed = (not memory.age) * time * (abs(speeds) - _SPEED_NOISE)
    return maximum(view(memory.is_stuck), is_same * less(least, sensed))


@inlined
def _sensor_miss(memory: Record, moved: Vector, speeds: Vector) -> Vector:
    """How far the sensor's speeds are from adding up to the angles' change. 1 is too far."""
    time = memory.elapsed
    usual = view(memory.resolution) + time * (_SPEED_NOISE + time * view(memory.unsure) / 16.0)
    return abs(moved - 0.5 * time * (speeds + view(memory.speeds))) / (2.5 * usual)


@inlined
def _is_unsound(memory: Record, moved: Vector, speeds: Vector) -> bool:
    """Whether the speed sensor keeps disagreeing with the angles.

    With another unit, or if it always reads zero, its speeds do not add up to their change. On a
    rotor that rattles in its gear, its speeds are rougher than theirs, and feedback feeds that.
    An angle that stays the same is no evidence, since its encoder may be what is stuck.
    """
    time = memory.elapsed
    last = view(memory.speeds)
    slip = view(memory.slip)
    travel = view(memory.travel)
    rattle = view(memory.rattle)
    keep = math.exp(-time / _SLIP_TIME)
    mean = moved / time
    counts = less(0.0, abs(moved))
    if largest(view(memory.unread)):  # one false speed is a bad reading, but two are not
        miss = _sensor_miss(memory, moved, speeds)
    else:
        assign(slip, keep * slip + counts * (moved - 0.5 * time * (speeds + last)))
        assign(travel, keep * travel + time * maximum(abs(mean), abs(speeds)))
        unforeseen = minimum(abs(speeds - last), 2.0 * abs(speeds - last - time * view(memory.ddq)))
        excess = unforeseen - 1.5 * abs(mean - view(memory.mean))
        assign(rattle, maximum(rattle + clip(excess / _SPEED_NOISE, 0.0, 2.0) - 0.5, 0.0))
        miss = maximum(abs(slip) / (4.0 * _COARSEST + 0.3 * travel), rattle / _RATTLE)
    assign(view(memory.mean), mean)
    return largest(counts * miss) > 1.0
