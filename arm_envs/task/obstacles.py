"""The obstacle task: reach without touching any of three circles, or in space spheres.

Each course can be solved: first a motion is drawn, and then circles that it misses. The motion is
`on_curve`. It is drawn again until it leaves room for a circle on the hand's straight line
from its start to its end.
"""

import math
from collections.abc import Mapping
from typing import Any

from arm_envs.compiled.jit import Array, Integer, Matrix, Real, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import (
    WIDTH,
    counting,
    least_lane,
    maximum,
    minimum,
    read_lanes,
    spread,
)
from arm_envs.compiled.random_streams import direction, subkey, uniform
from arm_envs.compiled.small import (
    assign,
    clip,
    copy,
    from_lane,
    join,
    optional,
    to_lane,
    view,
    window,
    zero_matrix,
)
from arm_envs.mechanics import chain, collision
from arm_envs.mechanics.inverse_kinematics import shortest_turn, stops_in
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.task import reach
from arm_envs.task.definition import OWN, POSE, TARGET, Attribute, TaskDefinition
from arm_envs.task.start_poses import bent_pose, draw_pose

CIRCLES = 3

SMALLEST = 0.05  # arm lengths: the least radius
LARGEST = 0.12  # arm lengths
ROOM = 0.04  # arm lengths that the motion keeps from every circle
_SHORTEST = 0.5  # arm lengths from the hand to the target
_SHORTEST_NEAR_HOME = 0.35  # likewise
_DODGES = 0.6  # the share of episodes whose ends are far out, so that the arm can fold to pass
_OUTER = 0.7  # arm lengths
_DETOUR = 7.0  # rad by which `via` may lie aside, shared among the joints
_POSES = 48  # at which the motion is measured
_GROUPS = _POSES // WIDTH
_TRIES = 400


@inlined
def begin(task: Record, episode: Record, lane: int, key: Integer, given: int) -> None:
    q = from_lane(episode.q, lane)
    via = from_lane(episode.via, lane)
    goal = from_lane(episode.goal, lane)
    found = from_lane(episode.obstacles, lane)
    _draw_course(task, key, given, q, via, goal, found)
    to_lane(episode.q, lane, q)
    to_lane(episode.via, lane, via)
    to_lane(episode.goal, lane, goal)
    to_lane(episode.obstacles, lane, found)
    if not given & TARGET:
        to_lane(episode.target, lane, chain.hand(task.arm, goal))
    view(episode.streak)[lane] = 0.0


@inlined
def observe(task: Record, episode: Record, observation: Vector) -> Vector:
    return join(observation, read_lanes(episode.obstacles))


class _Obstacles(TaskDefinition):
    def complete(self, given: Mapping[str, Array]) -> Mapping[str, Array]:
        if "obstacles" in given and (radius := given["obstacles"][..., -1].min()) < 0:
            raise ValueError(
                f"obstacles are rows of a centre and a radius; got the radius {radius:g}"
            )
        if "target" in given:
            return {**given, "goal": bent_pose(self.arm, given["target"], self.scene)}
        return given

    def scenery(self, simulation: Any, row: int) -> dict[str, Any]:
        return super().scenery(simulation, row) | {"circles": simulation.get("obstacles", row)}


ATTRIBUTES = {"obstacles": Attribute("Each one's centre and radius in m, (3, 3) or (3, 4).")}
_HOOKS = reach.hooks_with_target(begin, reach.score, observe)


def define(arm: SerialArm) -> TaskDefinition:
    # `goal` and `via` are a motion that misses the circles.
    shape = (CIRCLES, arm.dimensions + 1)
    own = {"obstacles": shape}
    fields = {**own, "goal": (arm.n_links,), "via": (arm.n_links,)}
    return reach.with_target(_Obstacles, "obstacles", arm, _HOOKS, own, fields, circles=shape)


@compiled
def _draw_course(
    task: Record, key: Integer, given: int, q: Vector, via: Vector, goal: Vector, found: Matrix
) -> None:
    """Write what was not given. Where no motion fits, the last has its circles elsewhere."""
    arm = task.arm
    size = task.rules.reach
    stops = stops_in(optional(task.rules, "stops"))
    sweep = zero_matrix(_GROUPS, spread(q))
    ring = optional(task.rules, "ring")
    roams = ring is not None
    dodges = roams and uniform(key, -1, 0.0, 1.0) < _DODGES and not given & (TARGET | OWN)
    shortest = size * (_SHORTEST if roams else _SHORTEST_NEAR_HOME)
    for attempt in range(_TRIES):
        draws = subkey(key, attempt)
        is_last = attempt == _TRIES - 1
        dodges &= attempt < _TRIES // 2
        if not given & POSE:
            assign(q, draw_pose(task, subkey(draws, -1)))
        start = chain.hand(arm, q)
        if dodges and start @ start < (_OUTER * size) ** 2:
            continue
        if not given & TARGET:
            assign(goal, _beside(task, draws, q) if dodges else draw_pose(task, subkey(draws, -2)))
        end = chain.hand(arm, goal)
        if not (given & TARGET or is_last) and reach.outside_ring(ring, end, size) > 0:
            continue
        if given & OWN:
            if (given & POSE or _is_clear(task, q, found)) and (
                given & TARGET or _is_clear(task, goal, found)
            ):
                return
            continue
        if attempt < 3 * _TRIES // 4 and (end - start) @ (end - start) < shortest**2:
            continue

        assign(goal, q + shortest_turn(q, goal, stops))
        for j in range(len(q)):
            aside = uniform(draws, j, -_DETOUR, _DETOUR) / len(q)
            if dodges:
                aside = (
                    math.copysign(0.5 * (abs(aside) + _DETOUR / len(q)), q[j]) if j else 0.3 * aside
                )
            via[j] = 0.5 * (q[j] + goal[j]) + aside
        assign(via, clip(via, view(task.arm.min_angle), view(task.arm.max_angle)))
        on_line = start + uniform(draws, -3, 0.3, 0.7) * (end - start)
        if is_last or _may_fit(task, q, via, goal, on_line):
            room = ROOM * size + _sweep(arm, q, via, goal, sweep)
            fits = _gap(task, sweep, on_line) - room >= SMALLEST * size
            if is_last or (fits and _misses_scene(optional(task, "tables"), task, sweep)):
                _place(task, subkey(draws, -4), sweep, room, on_line, found)
                return


@inlined
def _beside(task: Record, key: Integer, q: Vector) -> Vector:
    """A pose that is bent much like `q`, and turned about the base."""
    pose = copy(q)
    key = subkey(key, -2)
    ranges = view(task.start_bounds)
    pose[0] += math.copysign(uniform(key, 0, 0.7, 1.7), uniform(key, -1, -1.0, 1.0))
    for j in range(1, len(q)):
        pose[j] += uniform(key, j, -1.5, 1.5) / len(q)
    return clip(pose, ranges[0], ranges[1])


@inlined
def on_curve(start: Vector, via: Vector, end: Vector, share: Real) -> Vector:
    """A detour in joint space: the parabola from `start` to `end` that bends toward `via`."""
    return start + share * (2.0 * (1.0 - share) * (via - start) + share * (end - start))


@compiled
def _from_circles(task: Record, q: Vector, found: Matrix) -> float:
    """The least clearance of the poses on q's lanes."""
    return least_lane(collision.from_circles(task.arm, optional(task, "tables"), found, q))


@inlined
def _is_clear(task: Record, q: Vector, found: Matrix) -> bool:
    return _from_circles(task, spread(q), found) > ROOM * task.rules.reach  # type: ignore[no-any-return]


@inlined
def _may_fit(task: Record, q: Vector, via: Vector, goal: Vector, centre: Vector) -> bool:
    """A quick look at eight poses, which rules out most motions."""
    for first in range(0, 8, WIDTH):
        poses = on_curve(q, via, goal, (counting(first) + 1.0) / 9.0)
        if _from_circles(task, poses, _point(centre)) < (SMALLEST + ROOM) * task.rules.reach:
            return False
    return True


@inlined
def _point(centre: Vector) -> Matrix:
    circles = zero_matrix(1, join(centre, 0.0))
    circles[0] = join(centre, 0.0)
    return circles


@inlined
def _sweep(arm: Record, q: Vector, via: Vector, goal: Vector, sweep: Matrix) -> float:
    """Fill in poses along the motion. Returns how far the links can stray between two of them."""
    for i in range(len(sweep)):
        sweep[i] = on_curve(q, via, goal, counting(i * WIDTH) / (_POSES - 1))
    first = chain.most_travel(arm, via - q)
    last = chain.most_travel(arm, goal - via)
    return maximum(first, last) / (_POSES - 1)  # type: ignore[no-any-return]


@inlined
def _gap(task: Record, sweep: Matrix, centre: Vector) -> float:
    least = math.inf
    for i in range(len(sweep)):
        least = minimum(_from_circles(task, sweep[i], _point(centre)), least)
    return least


@inlined
def _misses_scene(tables: int | None, task: Record, sweep: Matrix) -> bool:
    if tables is not None:
        scene = collision.Obstacles(tables, None)
        for i in range(len(sweep)):
            if not collision.is_clear(task.arm, scene, sweep[i], 0.5 * ROOM * task.rules.reach):
                return False
    return True


@inlined
def _place(
    task: Record, key: Integer, sweep: Matrix, room: float, on_line: Vector, found: Matrix
) -> None:
    """The first circle on the line, the second near it, the third anywhere: ever farther off."""
    size = task.rules.reach
    for i in range(len(found)):
        for attempt in range(_TRIES):
            draws = subkey(subkey(key, i), attempt)
            far = (0.45 * i + 0.02 * attempt) * math.sqrt(uniform(draws, 1, 0.0, 1.0))
            middle = copy(on_line if i < 2 else chain.origin(task.arm))
            centre = middle + far * size * direction(on_line, draws, 0)
            radius = minimum(
                _gap(task, sweep, centre) - room,
                size * uniform(draws, 2, SMALLEST, LARGEST),
            )
            for j in range(i):
                apart = centre - window(found[j], 0, centre)
                radius = minimum(math.sqrt(apart @ apart) - found[j, len(centre)], radius)
            found[i] = join(centre, radius)
            if radius >= SMALLEST * size:
                break
    for i in range(1, len(found)):  # so that their order tells nothing
        other = int(uniform(key, -i, 0.0, i + 1.0))
        found[i], found[other] = copy(found[other]), copy(found[i])
