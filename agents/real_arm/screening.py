"""Which joints' readings are not to be believed.

Since the model may be what is wrong, a reading that is merely surprising is refused only once.
"""

from agents.real_arm.faults import JUMPED, PATIENCE, STUCK
from agents.real_arm.prediction import Tick
from arm_envs.compiled.jit import Record, Vector, inlined
from arm_envs.compiled.lanes import less, maximum, minimum, select
from arm_envs.compiled.linalg import inverse
from arm_envs.compiled.small import assign, clip, largest, view, zeros_like

_LEAST_ANGLE, _LEAST_SPEED = 0.004, 0.2  # rad and rad/s: smaller errors never surprise
_SPREADS = 5.0  # times the usual error
_SPREAD_TIME = 0.3  # s in which that is learned
_FIRST_SHARE = 0.2
_COARSEST = 0.002  # rad: an encoder of 12 bits is finer
_LEAST_FRICTION, _MOST_FRICTION = 0.03, 0.2  # of a joint's strength
_MISFITS = 3.0
_SPEEDING_UP = 1.0  # rad/s²
_MOVING, _SLACK, _RATTLING = 0.1, 1.0, 0.7  # rad/s


@inlined
def expect_anything(memory: Record) -> None:
    assign(view(memory.spreads), _LEAST_SPEED)
    assign(view(memory.resolution), _COARSEST)
    assign(view(memory.shares), _FIRST_SHARE)
    assign(view(memory.misfit), _MOST_FRICTION / _MISFITS)


@inlined
def screen(world: Record, memory: Record, tick: Tick, has_speeds: bool, flaw: Vector) -> Vector:
    """Each joint's `flaw`, or else any that the prediction shows."""
    jumped = less(0.0, flaw)
    if largest(view(memory.untrusted)):
        jumped = maximum(_impossible(memory, tick, has_speeds), jumped)
    elif not largest(flaw):
        # If one joint's is wrong, those that look right may be wrong too.
        assign(jumped, largest(_surprising(memory, tick, has_speeds)))
        if has_speeds and not largest(jumped):
            _note_rattling(memory, tick)
    is_stuck = _stuck(world, memory, tick, has_speeds, jumped)
    return select(flaw, flaw, select(is_stuck, STUCK, JUMPED * jumped))


@inlined
def _stuck(world: Record, memory: Record, tick: Tick, has_speeds: bool, jumped: Vector) -> Vector:
    """A flag for an angle that stays the same, where no recent command would hold it still."""
    is_same = 1.0 - less(0.0, abs(tick.moved))
    dq = (1.0 - is_same) * select(jumped, tick.expected_dq, tick.dq)
    needed = tick.bias - view(world.arm.damping) * view(memory.dq) - view(memory.load)
    resolution = view(memory.resolution)
    assign(resolution, select(is_same, resolution, minimum(abs(tick.moved), resolution)))
    change, rounding = dq - view(memory.mean_dq), 1.5 * resolution / memory.period
    needed += tick.mass @ (change - clip(change, -rounding, rounding)) / memory.period
    excess = clip(needed, tick.least, tick.most) - needed
    is_unlikely = less(_borne_at_rest(world, memory), abs(excess))
    is_unlikely *= 1.0 - less(0.0, tick.limit * excess)  # unless a joint limit takes it
    is_unlikely *= not largest(view(memory.untrusted))
    is_stuck = maximum(is_unlikely, 1.0 * _is_repeat(memory, tick, has_speeds, rounding))
    # It stays so while the prediction that has stood in for it is elsewhere, or gathers speed.
    near = 2.0 * _MOVING * minimum(tick.waited, PATIENCE) + resolution
    was_stuck = less(abs(view(memory.flaw) - STUCK), 0.5)
    is_elsewhere = less(near, abs(tick.expected_q - tick.q))
    is_leaving = less(abs(view(memory.dq)) + _SPEEDING_UP * memory.period, abs(tick.expected_dq))
    return is_same * maximum(is_stuck, was_stuck * maximum(is_elsewhere, is_leaving))


@inlined
def _is_repeat(memory: Record, tick: Tick, has_speeds: bool, rounding: Vector) -> bool:
    """Whether nothing has changed although the arm moves. `rounding` is the angles', in rad/s."""
    if largest(tick.moved) or largest(tick.speeds - view(memory.read_dq)):
        return False
    if has_speeds:
        return largest(tick.speeds) > _MOVING  # type: ignore[no-any-return]
    before, ahead = view(memory.mean_dq), (tick.expected_q - view(memory.q)) / memory.period
    lasting = less(0.0, before * ahead) * minimum(abs(before), abs(ahead))
    return largest(less(_MOVING + 2.0 * rounding, lasting)) > 0  # type: ignore[no-any-return]


@inlined
def _borne_at_rest(world: Record, memory: Record) -> Vector:
    """N·m that unknown friction may hold. It is less in a joint that has followed the model."""
    share = minimum(_LEAST_FRICTION + _MISFITS * view(memory.misfit), _MOST_FRICTION)
    known = 2.0 * view(world.arm.friction) + view(memory.largest_load)
    return share * view(world.strength) + known


@inlined
def _impossible(memory: Record, tick: Tick, has_speeds: bool) -> Vector:
    """A flag for an angle to which no speed in between leads from the last good one."""
    period, waited, then = memory.period, tick.waited, view(memory.trusted_dq)
    now = tick.dq if has_speeds else tick.moved / period
    mean = (tick.q - view(memory.trusted_q)) / waited
    slowest = minimum(minimum(then, now), tick.expected_dq)
    fastest = maximum(maximum(then, now), tick.expected_dq)
    noise = _SPREADS * view(memory.spreads)[0] * period / waited
    is_far = less(
        _SLACK + 0.5 * (fastest - slowest) + noise, abs(mean - clip(mean, slowest, fastest))
    )
    # After a fault, readings that have come to life again are better than none.
    is_revived = less(PATIENCE + 2.0 * period, waited) * less(0.0, abs(tick.moved))
    return is_far * (1.0 - is_revived)


@inlined
def _surprising(memory: Record, tick: Tick, has_speeds: bool) -> Vector:
    """A flag for a reading that is much further from what was expected than usual."""
    period, mobility, unsure = memory.period, inverse(tick.mass), zeros_like(tick.q)
    for i in range(len(unsure)):  # rad/s by which the unknown latency may change a speed
        unsure = maximum(period * (tick.most[i] - tick.least[i]) * abs(mobility[i]), unsure)
    if not has_speeds:
        off = abs(tick.q - tick.expected_q) / period
        return _exceeds(memory, 0, off, _LEAST_ANGLE / period, unsure)
    # Speeds tell where the angles should be far better than the model does.
    off = abs((tick.q - view(memory.q)) / period - 0.5 * (view(memory.dq) + tick.speeds))
    by_speed = _exceeds(memory, 1, abs(tick.speeds - tick.expected_dq), _LEAST_SPEED, unsure)
    return maximum(by_speed, _exceeds(memory, 0, off, _LEAST_ANGLE / period, unsure))


@inlined
def _exceeds(memory: Record, kind: int, off: Vector, least: float, unsure: Vector) -> Vector:
    """`off` is an error in rad/s. Its usual size is a spread, plus a share of `unsure`.

    Both are learned here, for angles as the kind 0 and for speeds as 1.
    """
    spread, share = view(memory.spreads)[kind], view(memory.shares)[kind]
    allowed = least + _SPREADS * (spread + share * unsure)
    seen, rate = minimum(off, allowed), minimum(memory.period / _SPREAD_TIME, 1.0)
    weight = minimum(3.0 * rate, 1.0) * unsure / (unsure + spread + least)
    share += weight * (minimum(seen / (unsure + 1e-9), _FIRST_SHARE) - share)
    spread += rate * (maximum(seen - share * unsure, 0.0) - spread)
    return less(allowed, off)


@inlined
def _note_rattling(memory: Record, tick: Tick) -> None:
    """A rotor that rattles or rings in its gear has speeds that its link does not share.

    They change more than the angles' differences do, and from then on those are used instead.
    """
    change, surprise = abs(tick.speeds - view(memory.read_dq)), abs(tick.speeds - tick.expected_dq)
    by_sensor = minimum(minimum(change, 2.0 * surprise), 1.0)
    by_angles = minimum(abs(tick.moved / memory.period - view(memory.mean_dq)), 1.0)
    excess = view(memory.roughness)
    assign(excess, maximum(excess + clip(by_sensor - 1.5 * by_angles - _MOVING, -0.1, 0.3), 0.0))
    memory.rattles = maximum(less(_RATTLING, largest(excess)), memory.rattles)
