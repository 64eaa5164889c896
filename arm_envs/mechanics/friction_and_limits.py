"""Dry (Coulomb) friction and joint limits, or stops, on top of `dynamics`.

The integration is event-driven. Between two events each joint is either locked or slides against a
constant friction, so RK4 keeps its order. An event is a joint that meets a stop, or whose speed
reaches zero. The step is split there, any impact is inelastic, and the locked joints are chosen
again.

Each SIMD lane has its own events, and its result does not depend on the other lanes.
"""

from typing import NamedTuple

from arm_envs.compiled.jit import (
    Matrix,
    Real,
    Record,
    Vector,
    by_parts,
    compiled,
    inlined,
    overloaded,
)
from arm_envs.compiled.lanes import any_lane, holds_duals, less, maximum, minimum, select, spread
from arm_envs.compiled.linalg import factor_free, solve
from arm_envs.compiled.small import (
    assign,
    clip,
    copy,
    empty_matrix,
    total,
    view,
    zero_matrix,
    zeros_like,
)
from arm_envs.mechanics.chain import by_kind
from arm_envs.mechanics.dynamics import Chain, finish_runge_kutta, mass_and_bias
from arm_envs.mechanics.servo import Servo, first_only, net_torque

_UNLIMITED = 1e100  # the torque that a stop can resist
_BISECTIONS = 6
_LEAST_SHARE = 0.125  # of the time left, before a joint that was just released has an event


class Constraints(NamedTuple):
    friction: Vector  # N·m, on lanes
    lower: Vector  # rad, or -inf
    upper: Vector


class _Mode(NamedTuple):
    chain: Chain
    servo: Servo | None
    free: Vector  # a flag for each joint that is not locked


@inlined
def constraints_of(arm: Record, added_friction: Vector | Real) -> Constraints:
    friction = spread(view(arm.friction)) + added_friction
    return Constraints(friction, spread(view(arm.min_angle)), spread(view(arm.max_angle)))


@inlined
def sign(x: Vector) -> Vector:
    return less(0.0, x) - less(x, 0.0)


@inlined
def step(
    chain: Chain,
    constraints: Constraints,
    q: Vector,
    dq: Vector,
    u: Vector,
    dt: float,
    substeps: int,
) -> tuple[Vector, Vector]:
    """As `dynamics.step`."""
    next_q = copy(q)
    next_dq = copy(dq)
    for _ in range(substeps):
        advance(chain, constraints, next_q, next_dq, u, zeros_like(u), spread(dt / substeps), None)
    return next_q, next_dq


@inlined
def acceleration(
    chain: Chain, constraints: Constraints, q: Vector, dq: Vector, u: Vector
) -> Vector:
    """q̈ at this instant."""
    mass = zero_matrix(q, q)
    net = net_torque(None, chain, q, dq, u, mass)
    friction, lower, upper = constraints
    least, most = _constraint_bounds(friction, lower, upper, q, dq)
    return solve_complementarity(mass, net, least, most)[0]


@compiled
def _advance(
    chain: Chain,
    constraints: Constraints,
    q: Vector,
    dq: Vector,
    u: Vector,
    ramp: Vector,
    h: Real,
    servo: Servo | None,
) -> None:
    if not any_lane(h):
        return
    # A joint that starts beyond its stop can come back, but go no farther.
    lower = minimum(q, constraints.lower)
    upper = maximum(q, constraints.upper)
    assign(q, minimum(maximum(q, lower), upper))
    time_left = h + zeros_like(q)[0]
    mass = empty_matrix(q, q)
    attempts = 2 * len(q) + 2
    _absorb_impacts(chain, lower, upper, q, dq, False)
    for attempt in range(attempts):
        torque = u + (h - time_left) * ramp
        net = net_torque(servo, chain, q, dq, torque, mass)
        least, most = _constraint_bounds(constraints.friction, lower, upper, q, dq)
        ddq, direction = solve_complementarity(mass, net, least, most)
        mode = _Mode(chain, servo, abs(direction))
        torque += mode.free * select(direction, least, most)
        speed = _start_of_mode(dq, mode, mass, q, torque, ddq)
        slip_sign = less(0.0, constraints.friction) * select(abs(dq), sign(dq), direction)

        next_q, next_dq = _integrate_mode(mode, q, speed, ddq, torque, ramp, time_left)
        hits = less(upper, next_q) - less(next_q, lower)
        halts = less(slip_sign * next_dq, 0.0)
        share = zeros_like(q)[0] + 1.0
        if attempt < attempts - 1 and any_lane(total(abs(hits) + halts)):
            limits = select(hits, upper, lower)
            moved = next_q - q
            first = time_left * speed
            last = time_left * next_dq
            to_hit = _crossing(
                abs(hits), hits * (limits - q), -hits * moved, -hits * first, -hits * last
            )
            bend = slip_sign * (6.0 * moved - 3.0 * (first + last))
            change = slip_sign * (last - first)
            to_halt = _crossing(halts, slip_sign * first, change, change + bend, change - bend)
            soonest = select(abs(dq), 0.0, _LEAST_SHARE)
            to_hit = maximum(to_hit, soonest)
            to_halt = maximum(to_halt, soonest)
            for i in range(len(q)):
                share = minimum(minimum(to_hit[i], to_halt[i]), share)
            hits *= 1.0 - less(share, to_hit)
            halts *= 1.0 - less(share, to_halt)
            next_q, next_dq = _integrate_mode(mode, q, speed, ddq, torque, ramp, time_left * share)

        landed = select(abs(hits), select(hits, upper, lower), clip(next_q, lower, upper))
        assign(q, select(time_left, landed, q))
        assign(dq, select(time_left, select(halts, 0.0, next_dq), dq))
        _absorb_impacts(chain, lower, upper, q, dq, attempt >= len(q))
        time_left *= 1.0 - share
        if not any_lane(time_left):
            break


# Advance q and dq in place by one substep of h, under the torque u + ramp·t and any servo's.
advance = by_kind(_advance, by_parts(_advance, written=(2, 3)))


@inlined
def _same_start(dq: Vector, mode: _Mode, mass: Matrix, q: Vector, u: Vector, ddq: Vector) -> Vector:
    return dq


@inlined
def _dual_start(dq: Vector, mode: _Mode, mass: Matrix, q: Vector, u: Vector, ddq: Vector) -> Vector:
    """The values stay as they are, but a locked joint's speed must pass its derivative on."""
    speed = _solve_free(mass, mode.free, mass @ dq)
    _accelerate(mode, q, speed, u, ddq)
    return speed


_start_of_mode = overloaded(holds_duals, _dual_start, _same_start)


@inlined
def _constraint_bounds(
    friction: Vector, lower: Vector, upper: Vector, q: Vector, dq: Vector
) -> tuple[Vector, Vector]:
    """The least and the most torque that friction and the stops can put on each joint."""
    sliding = -friction * sign(dq)
    least = select(abs(dq), sliding, -select(less(q, upper), friction, _UNLIMITED))
    most = select(abs(dq), sliding, select(less(lower, q), friction, _UNLIMITED))
    return least, most


@compiled
def _absorb_impacts(
    chain: Chain, lower: Vector, upper: Vector, q: Vector, dq: Vector, sticky: bool
) -> None:
    """Apply the stops' impulses: project `dq` onto the allowed speeds, in the metric of M.

    Two joints can knock each other off their stops endlessly (Zeno behaviour). `sticky` ends that
    by holding each joint on the stop that it touches.
    """
    least = select(less(q, upper), 0.0, -_UNLIMITED)
    most = select(less(lower, q), 0.0, _UNLIMITED)
    impacts = total(less(least * dq, 0.0) + less(most * dq, 0.0))
    if any_lane(impacts):
        if sticky:
            assign(most, most - least)
            assign(least, -most)
        mass = zero_matrix(q, q)
        mass_and_bias(chain, q, dq, mass)
        after = solve_complementarity(mass, mass @ dq, least, most)[0]
        assign(dq, select(impacts, after, dq))


@compiled
def solve_complementarity(
    mass: Matrix, net: Vector, least: Vector, most: Vector
) -> tuple[Vector, Vector]:
    """Solve M·x = net + λ, where λ opposes x within its bounds, by pivoting (Murty, 1974).

    Returns x, and each joint's direction: 1 where λ is `least`, -1 where it is `most`, 0 if locked.
    """
    choice = less(least, most)
    direction = 1.0 - choice
    motion = zeros_like(net)
    for turn in range(8 * len(net)):
        assign(motion, _solve_free(mass, abs(direction), net + select(direction, least, most)))
        needed = mass @ motion - net
        wanted = less(needed, least) - less(most, needed)
        change = select(abs(direction), -direction * choice * less(direction * motion, 0.0), wanted)
        if not any_lane(total(abs(change))):
            break
        direction += change if turn < 2 else first_only(change)
    return motion, direction


@compiled
def _solve_free(mass: Matrix, free: Vector, right: Vector) -> Vector:
    """M⁻¹·right over the free joints, and 0 for the locked ones."""
    reduced = empty_matrix(right, right)
    factor_free(mass, free, reduced)
    return solve(reduced, select(free, right, 0.0))


@compiled
def _accelerate(mode: _Mode, q: Vector, dq: Vector, u: Vector, ddq: Vector) -> None:
    mass = empty_matrix(q, q)
    net = net_torque(mode.servo, mode.chain, q, dq, u, mass)
    assign(ddq, _solve_free(mass, mode.free, net))


@compiled
def _integrate_mode(
    mode: _Mode, q: Vector, dq: Vector, ddq: Vector, u: Vector, ramp: Vector, h: Real
) -> tuple[Vector, Vector]:
    next_q = copy(q)
    next_dq = copy(dq)
    finish_runge_kutta(_accelerate, mode, next_q, next_dq, u, ramp, h, ddq)
    return next_q, next_dq


@compiled
def _crossing(wanted: Vector, start: Vector, rise: Vector, first: Vector, last: Vector) -> Vector:
    """Where from 0 to 1 a cubic falls through zero, or 1 for a joint that is not `wanted`.

    The cubic goes from `start` to `start + rise`, with the slopes `first` and `last`.
    """
    square = 3.0 * rise - 2.0 * first - last
    cube = first + last - 2.0 * rise
    place = zeros_like(start)
    before = copy(start)
    after = start + rise
    width = 1.0
    for _ in range(_BISECTIONS):
        width *= 0.5
        middle = place + width
        value = start + middle * (first + middle * (square + middle * cube))
        crossed = less(value, 0.0)
        assign(place, select(crossed, place, middle))
        assign(before, select(crossed, before, value))
        assign(after, select(crossed, value, after))
    return select(wanted, place + width * clip(before / (before - after), 0.0, 1.0), 1.0)
