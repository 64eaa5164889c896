"""The tracking task: keep the hand on a target that moves along a drawn loop, or a user's path.

A loop is one that the arm can follow, since it is the hand of a motion of the joints,

    q(φ) = loop₀ + Σₖ loop₂ₖ₋₁·cos(k·s) + loop₂ₖ·sin(k·s),    s = φ³ / (φ² + ramp²)

where the phase φ grows evenly with time, and s makes it start at rest.

Users' own paths differ in length, and so lie end to end in one array of points. A row on such a
path is at the point `clock`, and holds the one before `end`. Others' `end` is 0.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from arm_envs.compiled.angles import cos_sin
from arm_envs.compiled.jit import (
    Array,
    Integer,
    Matrix,
    Real,
    Record,
    Vector,
    compiled,
    inlined,
)
from arm_envs.compiled.lanes import (
    WIDTH,
    any_lane,
    counting,
    lanes_for,
    least_lane,
    less,
    maximum,
    minimum,
    read_lanes,
    select,
    spread,
    sqrt,
    sum_lanes,
    write_lanes,
)
from arm_envs.compiled.random_streams import subkey, uniform
from arm_envs.compiled.small import (
    assign,
    by_lane,
    clip,
    copy,
    from_lane,
    join,
    largest,
    optional,
    smallest,
    to_lane,
    transposed,
    view,
    zero_matrix,
    zeros_like,
)
from arm_envs.mechanics import chain as chains
from arm_envs.mechanics import collision, dynamics
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.task import reach
from arm_envs.task.definition import POSE, TARGET, Attribute, Hooks, Outputs, TaskDefinition
from arm_envs.task.start_poses import ROOM, bent_pose, draw_pose

PREVIEW = 10  # steps
SHOWN = 200  # steps of the path that `path` gives

SPEED = 0.6  # arm lengths per second, as the mean over a loop
TERMS = 7
_LENGTH = 2.4  # arm lengths, more or less: one loop in an episode
_TOP_SPEED = 2.3  # the top speed, as a multiple of the mean
_SIDEWAYS = 0.45  # arm lengths: the swing of the base
_BEND = 0.38  # rad: that of the other joints
_WOBBLES = (0.3, 0.4, 0.2)  # the most that is added at random in each harmonic, as a share
_RAMP = 0.5  # rad of phase
_INSIDE = 0.1  # arm lengths: from nearer to a rim, few loops stay within the ring
_LEAST_LEVER = 0.06  # arm lengths that the hand moves for a radian, in its worst direction
_EFFORT = 0.7  # the share of the motors, beyond what holds the arm, that a loop may take
_SPEED_SHARE = 0.5  # of the speed that fails an episode: the most that a loop asks of a joint
_SAMPLES = 24
_TRIES = 100
_CHECKS = 96  # poses of a loop that must be clear
_MOST_HALVINGS = 8
_SPACING = math.tau / (_SAMPLES - 1)
_NUDGE = 1e-3  # rad of phase, for differences


@inlined
def begin(task: Record, episode: Record, lane: int, key: Integer, given: int) -> None:
    view(episode.streak)[lane] = view(episode.missed)[lane] = 0.0
    if given & TARGET:
        return
    q = from_lane(episode.q, lane)
    loop = from_lane(episode.loop, lane)
    rate = _draw_loop(task, key, q, loop, not given & POSE) * task.dt
    view(episode.rate)[lane] = rate
    view(episode.clock)[lane] = view(episode.end)[lane] = 0.0
    to_lane(episode.q, lane, q)
    to_lane(episode.loop, lane, loop)
    for first in range(0, PREVIEW + 1, WIDTH):
        points = by_lane(_loop_point(task.arm, loop, rate * counting(first)))
        for k in range(lanes_for(PREVIEW + 1 - first)):
            into = view(episode.ahead)[first + k - 1] if first + k else view(episode.target)
            for i in range(len(points)):
                into[i, lane] = points[i, k]


@inlined
def evaluate(task: Record, episode: Record, points: Array, action: Vector, out: Outputs) -> int:
    """Move the target on and look one step further, before the step is scored."""
    ahead = read_lanes(episode.ahead)
    clock = read_lanes(episode.clock) + 1.0
    phase = read_lanes(episode.rate) * (clock + PREVIEW)
    newest = _loop_point(task.arm, read_lanes(episode.loop), phase)
    for k in range(WIDTH if any_lane(read_lanes(episode.end)) else 0):
        if view(episode.end)[k]:
            row = int(min(view(episode.clock)[k] + 1.0 + PREVIEW, view(episode.end)[k] - 1.0))
            for i in range(len(newest)):
                by_lane(newest)[i, k] = points[row, i]
    write_lanes(episode.target, ahead[0])
    for i in range(PREVIEW - 1):
        ahead[i] = ahead[i + 1]
    ahead[PREVIEW - 1] = newest
    write_lanes(episode.ahead, ahead)
    write_lanes(episode.clock, clock)
    return _evaluate(task, episode, points, action, out)


@inlined
def score(task: Record, episode: Record, distance: Real, action: Vector) -> tuple[Real, ...]:
    for_distance, for_effort, other, _ = reach.score(task, episode, distance, action)
    missed = read_lanes(episode.missed) + less(task.tolerance, distance)
    write_lanes(episode.missed, missed)
    return for_distance, for_effort, other, less(missed, 0.5)


@inlined
def observe(task: Record, episode: Record, observation: Vector) -> Vector:
    return join(observation, read_lanes(episode.ahead))


def upcoming(simulation: Any, row: int | None) -> Array:
    """A row's target now and after each of the next steps. None is every row."""
    if row is None:
        return np.array([upcoming(simulation, each) for each in range(simulation.rows)])
    clock, end = (int(simulation.get(name, row)) for name in ("clock", "end"))
    if end:
        return held(simulation.data[min(clock, end - 1) : end], SHOWN + 1)
    phases = simulation.get("rate", row) * (clock + np.arange(SHOWN + 1))
    return simulation.arm.hand(_pose(simulation.get("loop", row), phases[:, None]))


class _Tracking(TaskDefinition):
    def new_data(self, rows: int) -> Array:
        return np.zeros((0, self.arm.dimensions))  # the points of users' paths

    def complete(self, given: Mapping[str, Array]) -> Mapping[str, Array]:
        """A user's path starts on the hand too, unless the pose is given."""
        if "path" not in given:
            return given
        if "target" in given:
            raise ValueError(
                "Give a path or a target, not both: a path's first point is the target"
            )
        if "q" in given:
            return given
        return {**given, "q": bent_pose(self.arm, given["path"][..., 0, :], self.scene)}

    def assign(self, simulation: Any, name: str, rows: Array, values: Array) -> None:
        """A target is a path that holds still."""
        if name not in ("path", "target"):
            simulation.put(name, rows, values)
            return
        paths = values[..., None, :] if name == "target" else values
        points = paths.reshape(-1, paths.shape[-1])
        length = paths.shape[-2]
        if simulation.data_used + len(points) > len(simulation.data):
            _make_room(simulation, len(points))
        first = simulation.data_used
        simulation.data_used += len(points)
        simulation.data[first : simulation.data_used] = points
        starts = first + length * np.arange(len(rows)) if paths.ndim > 2 else first
        simulation.put("clock", rows, starts)
        simulation.put("end", rows, starts + length)
        simulation.put("target", rows, paths[..., 0, :])
        simulation.put("ahead", rows, held(paths, 1 + PREVIEW)[..., 1:, :])

    def scenery(self, simulation: Any, row: int) -> dict[str, Any]:
        return super().scenery(simulation, row) | {"path": upcoming(simulation, row)}


ATTRIBUTES = {
    "path": Attribute("The target now and after each of 200 steps, a row for each.", upcoming)
}
_, _look, _evaluate = reach.hooks_with_target(begin, score, observe)
_HOOKS = Hooks(begin, _look, evaluate)


def define(arm: SerialArm) -> TaskDefinition:
    # `clock` counts the path's steps, and `rate` is a loop's phase in each.
    ahead = (PREVIEW, arm.dimensions)
    numbers = dict.fromkeys(("missed", "clock", "rate", "end"), ())
    fields = {**numbers, "ahead": ahead, "loop": (TERMS, arm.n_links)}
    options = {"path": (-1, arm.dimensions)}
    return reach.with_target(_Tracking, "track", arm, _HOOKS, options, fields, path=ahead)


def held(path: Array, count: int) -> Array:
    """So many points of a path, with its last one held."""
    return path[..., np.minimum(np.arange(count), path.shape[-2] - 1), :]


def _make_room(simulation: Any, more: int) -> None:
    """Drop the points that no row will come to, and leave as much room again as is needed."""
    (rows,) = simulation.get("end").nonzero()
    ends = simulation.get("end")[rows].astype(int)
    starts = np.minimum(simulation.get("clock")[rows].astype(int), ends - 1)
    size = simulation.data_used + 1
    needed = np.cumsum(np.bincount(starts, minlength=size) - np.bincount(ends, minlength=size)) > 0
    kept = simulation.data[needed.nonzero()]
    places: Array = np.cumsum(needed) - needed
    simulation.data = np.concatenate([kept, np.zeros((len(kept) + 2 * more, kept.shape[1]))])
    simulation.data_used = len(kept)
    simulation.put("clock", rows, places[starts])
    simulation.put("end", rows, places[ends])


@inlined
def _pose(loop: Matrix, phase: Real) -> Vector:
    cos, sin = cos_sin(phase * phase * phase / (phase * phase + _RAMP * _RAMP))
    q = loop[0] + cos * loop[1] + sin * loop[2]
    now_cos = cos
    now_sin = sin
    for k in range(3, TERMS, 2):
        now_cos, now_sin = now_cos * cos - now_sin * sin, now_sin * cos + now_cos * sin
        q += now_cos * loop[k] + now_sin * loop[k + 1]
    return q


@inlined
def _loop_point(arm: Record, loop: Matrix, phase: Real) -> Vector:
    return chains.hand(arm, _pose(loop, phase))


@compiled
def _draw_loop(task: Record, key: Integer, q: Vector, loop: Matrix, may_move: bool) -> float:
    """Write a loop that starts at `q`, which is drawn too if it `may_move`. Returns φ's rate."""
    least = math.inf
    trial = copy(loop)
    start = copy(q)
    length = 0.0
    for attempt in range(_TRIES):
        if attempt and may_move:
            assign(start, draw_pose(task, subkey(key, -attempt)))
        choosy = may_move and attempt < _TRIES // 2
        if choosy and _awkwardness(optional(task.rules, "ring"), task, start) > -_INSIDE:
            continue
        _draw_swings(task, subkey(key, attempt), start, trial)
        halvings = _keep_clear(optional(task, "tables"), task, start, trial)
        flaw, trial_length = _measure(task, trial)
        flaw += halvings
        if flaw < least:
            least = flaw
            length = trial_length
            assign(q, start)
            assign(loop, trial)
        if not flaw:
            break
    wanted = math.tau * SPEED / maximum(length, 0.2 * _LENGTH)
    return minimum(_fastest_rate(task, loop), wanted)  # type: ignore[no-any-return]


@inlined
def _awkwardness(ring: Record | None, task: Record, q: Vector) -> Real:
    """Positive outside the ring of targets, or with no ring too near to a singular pose."""
    if ring is not None:
        return reach.outside_ring(ring, chains.hand(task.arm, q), task.rules.reach)
    inverted = join(chains.manipulability(task.arm, q)[2])
    return 4.0 * (_LEAST_LEVER - 1.0 / sqrt(inverted @ inverted))


@inlined
def _draw_swings(task: Record, key: Integer, q: Vector, loop: Matrix) -> None:
    """The base swings the hand sideways, and the other joints a quarter period later in and out."""
    lever = transposed(chains.hand_and_jacobian(task.arm, q)[1])[0]
    sizes = zeros_like(q) + _BEND * minimum(3.0 / len(q), 1.0)
    sizes[0] = minimum(_SIDEWAYS * task.rules.reach / sqrt(lever @ lever), 1.5)
    assign(loop, 0.0)
    cos, sin = cos_sin(uniform(key, 0, -math.pi, math.pi))
    for i in range(len(q)):
        draws = subkey(key, 1 + i)
        way = math.copysign(sizes[i], uniform(draws, 0, -1.0, 1.0))
        loop[1, i] = way * (sin if i else cos)
        loop[2, i] = way * (-cos if i else sin)
        for k in range(1, TERMS):
            loop[k, i] += sizes[i] * _WOBBLES[(k - 1) // 2] * uniform(draws, k, -1.0, 1.0)
            loop[0, i] -= loop[k, i] * (k % 2)
    _shrink_to(optional(task.rules, "stops"), q, loop)
    loop[0] += q


@inlined
def _shrink_to(stops: Record | None, q: Vector, swings: Matrix) -> None:
    if stops is not None:
        below = spread(zeros_like(q)) + 0.05
        above = spread(zeros_like(q)) + 0.05
        for first in range(0, _SAMPLES, WIDTH):
            swing = _pose(swings, _SPACING * counting(first))
            below = maximum(-swing, below)
            above = maximum(swing, above)
        fits = minimum((q - view(stops.lower)) / below, (view(stops.upper) - q) / above)
        for i in range(len(q)):
            for k in range(TERMS):
                swings[k, i] *= clip(0.9 * least_lane(fits[i]), 0.0, 1.0)


@inlined
def _keep_clear(tables: int | None, task: Record, q: Vector, loop: Matrix) -> float:
    """Halve a loop that starts at q until it keeps clear. Returns how many times."""
    if tables is None:
        return 0.0
    scene = collision.Obstacles(tables, None)
    for halvings in range(_MOST_HALVINGS):
        is_clear = True
        for first in range(0, _CHECKS, WIDTH):
            poses = _pose(loop, counting(first) * (math.tau + _RAMP) / _CHECKS)
            room = 0.8 * ROOM * task.rules.reach
            is_clear = is_clear and collision.is_clear(task.arm, scene, poses, room)
        if is_clear:
            return 1.0 * halvings
        loop *= 0.5
        loop[0] += 0.5 * q
    return 1.0 * _MOST_HALVINGS


@inlined
def _measure(task: Record, loop: Matrix) -> tuple[float, float]:
    """By how much a loop leaves the ring, is too heavy or is uneven; and its arm lengths."""
    limit = view(task.arm.max_torque)
    chain = dynamics.on_lanes(dynamics.nominal_chain(task.arm))
    flaw = spread(0.0)
    length = spread(0.0)
    longest = spread(0.0)
    for first in range(0, _SAMPLES, WIDTH):
        phase = _SPACING * counting(first)
        q = _pose(loop, phase)
        hand = chains.hand(task.arm, q)
        move = (_loop_point(task.arm, loop, phase + _SPACING) - hand) / task.rules.reach
        weight = largest(select(limit, dynamics.gravity_torque(chain, q) / limit, 0.0))
        awkward = _awkwardness(optional(task.rules, "ring"), task, q)
        flaw = maximum(maximum(awkward, weight - 0.9), flaw)
        length += sqrt(move @ move)
        longest = maximum(sqrt(move @ move), longest)
    whole = sum_lanes(length)
    too_fast = -least_lane(-longest) * _SAMPLES / maximum(whole, 1e-9) - _TOP_SPEED
    uneven = maximum(maximum(too_fast, abs(whole / _LENGTH - 1.0) - 0.4), 0.0)
    return 0.03 * uneven - least_lane(-flaw), whole


@inlined
def _fastest_rate(task: Record, loop: Matrix) -> float:
    """The torque that moves the arm is linear·rate + quadratic·rate², and has to fit in `spare`."""
    arm = task.arm
    chain = dynamics.on_lanes(dynamics.nominal_chain(arm))
    limit = view(arm.max_torque)
    fastest = spread(math.inf)
    for first in range(0, _SAMPLES, WIDTH):
        phase = _SPACING * counting(first)
        before = _pose(loop, phase - _NUDGE)
        q = _pose(loop, phase)
        after = _pose(loop, phase + _NUDGE)
        dq = (after - before) / (2.0 * _NUDGE)
        ddq = (after - 2.0 * q + before) / _NUDGE**2
        hold = dynamics.gravity_torque(chain, q)
        linear = chain.damping * dq
        mass = zero_matrix(q, q)
        bias = dynamics.mass_and_bias(chain, q, dq, mass)
        quadratic = abs(bias + mass @ ddq - hold - linear)
        spare = _EFFORT * maximum(limit - view(arm.friction) - abs(hold), 0.05 * limit)
        rates = 2.0 * spare / (abs(linear) + sqrt(linear * linear + 4.0 * quadratic * spare))
        fastest = minimum(smallest(select(limit, rates, math.inf)), fastest)
        fastest = minimum(_within_speed(optional(task, "top_speed"), dq), fastest)
    return least_lane(fastest)


@inlined
def _within_speed(top_speed: Array | None, dq: Vector) -> Real:
    return math.inf if top_speed is None else _SPEED_SHARE / largest(dq / view(top_speed))
