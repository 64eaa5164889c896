"""From a path to a quick, smooth motion within an arm's speed, acceleration and torque limits.

A motion is a cubic B-spline whose control points lie `step` seconds apart, one after the other in a
flat array. Its speed and acceleration are averages of the points' first and second differences, so
bounds on those hold at every instant. Three equal points are a standstill.

At first it stops at each corner of the path. Then random stretches of it are replaced by the
quickest way between their ends, wherever that is free (after Hauser and Ng-Thow-Hing, 2010).
"""

import math
from typing import Any

import numpy as np

from agents.model_based.scales import LONG_CHAIN, scales_of
from agents.planning.paths import FreeSpace, are_free, final_check, rounds_for
from arm_envs.compiled.jit import Array, Integer, Record, Vector, compiled, inlined, record
from arm_envs.compiled.lanes import WIDTH, any_lane, less, maximum, minimum, select, spread
from arm_envs.compiled.random_streams import subkey, uniform
from arm_envs.compiled.small import (
    assign,
    clip,
    copy,
    empty,
    in_lane,
    join,
    largest,
    load,
    set_lane,
    smallest,
    store,
    view,
    zeros_like,
)
from arm_envs.mechanics import chain, dynamics
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.registration import DT

MOST_POINTS = 256  # of a finished motion
_DRAFT_POINTS = 8 * MOST_POINTS
_GENTLER = 0.75  # of the acceleration, each time that the motors fall short
_TRIES = 16  # of that
_BRAKING_TRIES = 4  # only: it may be the speed that overtaxes them, and the arm has to stop
_PLAIN_SHORTCUTS = 8  # after so many, most bend, and a step more than the fewest will do
_LEAST_SPARE = 0.1  # of a motor: so an arm that is too weak still tries
_LONGEST_STEP = 0.05  # s, for the sake of a limit on the torque's rate


def limit_fields(arm: SerialArm, dt: float, speed: float, torque: float) -> Record:
    """What a motion keeps to: these shares of the speed limits and of the spare torque."""
    scales = scales_of(arm, dt)
    motors = np.maximum(arm.max_torque - arm.friction, _LEAST_SPARE * arm.max_torque)
    spare = torque * np.maximum(motors - 0.5 * arm.holding_torques, _LEAST_SPARE * motors)
    top_speed = np.minimum(speed * arm.speed_limit, 0.9 * spare / (arm.damping + 1e-9))
    link_speed = math.inf if arm.has_speed_limit else 1.35 * scales.link_speed
    top_speed = np.minimum(top_speed, link_speed)
    acceleration = np.minimum(arm.acceleration_limit, 1.5 * spare / arm.swing_inertias)
    ramp = min(np.max(0.5 * arm.max_torque / arm.torque_rate_limit), _LONGEST_STEP)
    # The slowest joint's half turn takes no more than a third of the points.
    half_turn = np.max(np.pi / top_speed + top_speed / acceleration)
    return record(
        step=max(dt, DT, ramp, 3 * half_turn / MOST_POINTS),
        top_speed=top_speed,
        acceleration=acceleration,
        link_speed=link_speed if arm.n_links > LONG_CHAIN else math.inf,
        motors=motors,
        share=torque,
        torque_rate=torque * arm.torque_rate_limit,
    )[0]


@inlined
def point(points: Array, i: int, like: Vector) -> Vector:
    return load(points, i * len(like), like)


@compiled
def state_at(
    points: Array, count: int, step: float, time: float, like: Vector
) -> tuple[Vector, Vector, Vector]:
    """q, q̇ and q̈. The motion lasts for count - 3 steps, and then stands still."""
    place = min(max(time / step, 0.0), count - 3.0)
    first = min(int(place), count - 4)
    s = place - first
    a = point(points, first, like)
    b = point(points, first + 1, like)
    c = point(points, first + 2, like)
    bend = a - 2.0 * b + c
    jerk = point(points, first + 3, like) - 2.0 * c + b - bend
    slope = 0.5 * (c - a)
    q = b + bend / 6.0 + s * (slope + s * (0.5 * bend + s / 6.0 * jerk))
    return q, (slope + s * (bend + 0.5 * s * jerk)) / step, (bend + s * jerk) / (step * step)


@compiled
def brake(arm: Any, limits: Record, q: Vector, dq: Vector, points: Array) -> int:
    """Write the motion from this state to a standstill, in a straight line. Returns its count."""
    move = dq * limits.step
    store(points, 0, join(q - move, q, q + move))
    change = view(limits.acceleration) * limits.step**2
    for _ in range(_BRAKING_TRIES):
        steps = int(minimum(largest(move / change), MOST_POINTS / 2)) + 1
        for k in range(1, steps + 2):
            slower = move * max(1.0 - k / steps, 0.0)
            store(points, (k + 2) * len(q), point(points, k + 1, q) + slower)
        if steps == 1 or _within_motors(arm, limits, points, steps + 4, q):
            break
        change *= _GENTLER
    return steps + 4 if largest(move) else 4


@compiled
def follow(
    space: FreeSpace,
    limits: Record,
    path: Array,
    shortcuts: int,
    key: Integer,
    points: Array,
    count: int,
) -> int:
    """Go on from the standstill that ends `points` along the path. Returns the count, or 0."""
    like = space.ends[0]
    draft = empty((_DRAFT_POINTS * len(like),))
    piece = empty(draft.shape)
    _move(points, 0, draft, 0, count, like)
    if not largest(point(points, 0, like) - point(points, 2, like)):
        count = 3
    for corner in range(1, len(path)):
        count = _go_straight(space, limits, draft, count, load(path[corner], 0, like))
        if not count:
            return 0
    top = view(limits.top_speed)
    _move(draft, 0, piece, 0, 3, like)
    end = point(draft, count - 1, like)
    fewest = _bridge(limits, piece, 2, end, 0.0 * end, top, view(limits.acceleration), count) + 5
    for attempt in range(shortcuts):
        if count <= fewest + (attempt > _PLAIN_SHORTCUTS):
            break
        draws = subkey(key, attempt)
        # Stretches that run past an end are cut there, so the ends are tried the most.
        middle = uniform(draws, -1, 2.0, count - 3.0)
        half = count * uniform(draws, -2, 0.2, 0.9) ** 2 if attempt else math.inf
        first = int(max(middle - half, 2.0))
        last = int(min(middle + half, count - 3.0))
        bends = attempt > _PLAIN_SHORTCUTS and attempt % 4 > 0 and last - first > 4
        steps = _shortcut(space, limits, draft, first, last, bends, draws, piece)
        if steps:
            _move(draft, last, draft, first + steps, count - last, like)
            _move(piece, 3, draft, first + 1, steps, like)
            count -= last - first - steps
    if count > MOST_POINTS or not is_free(final_check(space), draft, count):
        return 0
    _move(draft, 0, points, 0, count, like)
    return count


@inlined
def _go_straight(space: FreeSpace, limits: Record, points: Array, count: int, end: Vector) -> int:
    """From a standstill to another, with every joint's limits in proportion to its turn."""
    turns = abs(end - point(points, count - 1, end)) + 1e-12
    top = turns * smallest(view(limits.top_speed) / turns)
    acceleration = turns * smallest(view(limits.acceleration) / turns)
    piece = points[(count - 3) * len(end) :]
    steps = 0
    for _ in range(_TRIES):
        steps = _bridge(
            limits, piece, 2, end, 0.0 * end, top, acceleration, _DRAFT_POINTS - count - 3
        )
        if not steps:
            return 0
        store(piece, (steps + 3) * len(end), join(end, end))
        if _within_motors(space.chain, limits, piece, steps + 5, end):
            break
        acceleration *= _GENTLER
    return count + steps + 2


@inlined
def _shortcut(
    space: FreeSpace,
    limits: Record,
    points: Array,
    first: int,
    last: int,
    bends: bool,
    key: Integer,
    piece: Array,
) -> int:
    """The steps of a way between those two points that is no slower, or 0 if there is none.

    `piece` gets them, between the three points up to the first and the two after the last. A way
    that `bends` passes near a point between the two, but faster.
    """
    like = space.ends[0]
    top = view(limits.top_speed)
    acceleration = copy(view(limits.acceleration))
    end = point(points, last, like)
    after = point(points, last + 1, like) - end
    via, move = _via_point(points, first, last, top * limits.step, key)
    _move(points, first - 2, piece, 0, 3, like)
    for _ in range(_TRIES):
        steps = 0
        if bends:
            steps = _bridge(limits, piece, 2, via, move, top, acceleration, last - first - 2) + 1
            store(piece, (steps + 2) * len(like), via + move)
        most = 0 if steps == 1 else last - first - steps
        more = _bridge(limits, piece, steps + 2, end, after, top, acceleration, most)
        steps += more
        _move(points, last + 1, piece, steps + 3, 2, like)
        if not (more and is_free(space, piece, steps + 5)):
            break
        if _within_motors(space.chain, limits, piece, steps + 5, like):
            return steps
        acceleration *= _GENTLER
    return 0


@inlined
def _via_point(
    points: Array, first: int, last: int, top: Vector, key: Integer
) -> tuple[Vector, Vector]:
    """A pose and the move from it, each drawn toward the chord by a random share for each joint."""
    k = int(first + (last - first) * uniform(key, -3, 0.2, 0.8))
    start = point(points, first, top)
    chord = (point(points, last, top) - start) / (last - first)
    via = point(points, k, top)
    move = point(points, k + 1, top) - via
    pull = uniform(key, -4, 0.0, 1.0) ** 2
    for i in range(len(top)):
        via[i] += (
            pull * uniform(key, 2 * i, -0.2, 1.0) * (start[i] + (k - first) * chord[i] - via[i])
        )
        move[i] += uniform(key, 2 * i + 1, 0.0, 1.0) ** 2 * (chord[i] - move[i])
    return via, clip(move * uniform(key, -5, 1.0, 1.6), -top, top)


@compiled
def _bridge(
    limits: Record,
    points: Array,
    first: int,
    end: Vector,
    after: Vector,
    top_speed: Vector,
    acceleration: Vector,
    most: int,
) -> int:
    """Write the fewest steps from a point on to `end`, where the move `after` is to follow.

    Returns how many, or 0 if it takes more than `most`. In each step a joint has a least and a
    greatest move that fits both ends, and any mix of those two motions will do.
    """
    start = point(points, first, end)
    way = end - start
    before = start - point(points, first - 1, end)
    top = top_speed * limits.step
    change = acceleration * limits.step**2
    fewest = max(largest(way / top), largest((after - before) / change) - 1.0, 1.0)
    for steps in range(int(minimum(fewest + 1.0 - 1e-9, most + 1.0)), most + 1):
        least = zeros_like(end)
        greatest = zeros_like(end)
        for k in range(1, steps + 1):
            low, high = _moves(before, after, top, change, k, steps)
            least += low
            greatest += high
        if smallest(minimum(way - least, greatest - way)) < -1e-12:
            continue
        mix = (way - least) / (greatest - least + 1e-300)
        for k in range(1, steps + 1):
            low, high = _moves(before, after, top, change, k, steps)
            start += low + mix * (high - low)
            store(points, (first + k) * len(end), start if k < steps else end)
        return steps
    return 0


@inlined
def _moves(
    before: Vector, after: Vector, top: Vector, change: Vector, k: int, steps: int
) -> tuple[Vector, Vector]:
    early = k * change
    late = (steps + 1 - k) * change
    least = maximum(before - early, after - late)
    most = minimum(before + early, after + late)
    return clip(-top, least, most), clip(top, least, most)


@compiled
def is_free(space: FreeSpace, points: Array, count: int) -> bool:
    """Whether the motion stays within the joint limits, and touches nothing."""
    like = space.ends[0]
    most = space.spacing
    for i in range(2, count - 1):
        here = point(points, i, like)
        if largest(here - clip(here, space.stops.lower, space.stops.upper)) > 1e-9:
            return False
        most = max(most, chain.most_travel(space.chain, here - point(points, i - 1, like)))
    rounds = rounds_for(space, (count - 3) * most)
    poses = spread(like)
    for i in range(rounds):
        for first in range(0, 8, WIDTH):
            for k in range(WIDTH):
                share = (first + k + (i + 0.5) / rounds) / 8
                set_lane(poses, k, state_at(points, count, 1.0, share * (count - 3), like)[0])
            if not are_free(space, poses):
                return False
    return True


@compiled
def _within_motors(arm: Any, limits: Record, points: Array, count: int, like: Vector) -> bool:
    """The acceleration peaks at the control points."""
    on_lanes = dynamics.on_lanes(arm)
    motors = view(limits.motors)
    q = spread(like)
    dq = spread(like)
    ddq = spread(like)
    last = zeros_like(like)
    for first in range(0, count - 2, WIDTH):
        for k in range(WIDTH):
            state = state_at(points, count, limits.step, (first + k) * limits.step, like)
            set_lane(q, k, state[0])
            set_lane(dq, k, state[1])
            set_lane(ddq, k, state[2])
        if any_lane(less(limits.link_speed, largest(chain.link_motion(arm, dq)))):
            return False
        torques = dynamics.inverse_dynamics(on_lanes, q, dq, ddq)
        if any_lane(less(limits.share, largest(torques / motors))):
            weights = dynamics.gravity_torque(on_lanes, q)
            spare = select(torques - weights, motors - weights, motors + weights)
            spare = maximum(spare, _LEAST_SPARE * motors)
            if any_lane(less(limits.share, largest((torques - weights) / spare))):
                return False
        for k in range(WIDTH):
            torque = in_lane(torques, k)
            if first + k and largest((torque - last) / view(limits.torque_rate)) > limits.step:
                return False
            assign(last, torque)
    return True


@inlined
def _move(source: Array, first: int, target: Array, to: int, count: int, like: Vector) -> None:
    store(target, to * len(like), source[first * len(like) :][: count * len(like)])
