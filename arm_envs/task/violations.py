"""What costs an episode of any task its success: a touch, and a joint that is too fast.

`touching` is the episode's field of that name, or None if there is nothing to touch. `top_speed` is
None on an arm with no speed limit. Their rows of `info` come after the task's own.
"""

import math

from arm_envs.compiled.jit import Array, Matrix, Real, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import (
    any_lane,
    counting,
    lane,
    less,
    maximum,
    read_lanes,
    select,
    spread,
    write_lanes,
)
from arm_envs.compiled.small import join, optional, store_column, total, view
from arm_envs.mechanics import collision
from arm_envs.registration import DT
from arm_envs.task.definition import TOUCH_COST, Outputs, TaskDefinition


def unwatched(task: TaskDefinition, substep: float) -> int:
    """Substeps between checks. A link can jump a thin obstacle, but not the floor or a link."""
    return 1 if task.has_obstacles else max(int(DT / substep + 1e-6), 1)


@inlined
def forget(task: Record, episode: Record, k: int) -> None:
    """In lane k, for a new episode."""
    _clear(optional(episode, "touching"), k)
    _clear(optional(episode, "touched"), k)
    _clear(optional(episode, "overspeed"), k)


@inlined
def _clear(field: Array | None, k: int) -> None:
    if field is not None:
        view(field)[k] = 0.0


@inlined
def begin_step(touching: Array | None) -> None:
    if touching is not None:
        write_lanes(touching, spread(0.0))


@inlined
def watch(touching: Array | None, task: Record, episode: Record, q: Vector, substeps: int) -> None:
    """After so many substeps, if more are to come."""
    if touching is not None and substeps and substeps % task.unwatched == 0:
        now = less(_clearance(task, episode, q, spread(0.0)), 0.0)
        write_lanes(touching, maximum(now, read_lanes(touching)))


@inlined
def judge(task: Record, episode: Record, out: Outputs, has_stepped: bool) -> None:
    """Write `info`. After a step, also amend what the task wrote."""
    top_speed = optional(task, "top_speed")
    end = len(out.scores) - (top_speed is not None)
    _judge_touch(optional(episode, "touching"), task, episode, out, end, has_stepped)
    _judge_speed(top_speed, episode, out, has_stepped)


@inlined
def _judge_touch(
    touching: Array | None, task: Record, episode: Record, out: Outputs, end: int, has_stepped: bool
) -> None:
    if touching is not None:
        enough = select(less(counting(0), out.size), math.inf, -math.inf)  # skip lanes with no row
        clearance = _clearance(task, episode, read_lanes(episode.q), enough)
        now = read_lanes(touching)
        if has_stepped:
            now = maximum(less(clearance, 0.0), now)
            write_lanes(touching, now)
            _fail(episode.touched, now, episode, out)
            for k in range(out.size if any_lane(now) else 0):
                out.scores[0, out.first + k] -= TOUCH_COST * lane(now, k)
        store_column(out.scores[end - 2 :], out.first, out.size, join(clearance, now))


@inlined
def _judge_speed(top_speed: Array | None, episode: Record, out: Outputs, has_stepped: bool) -> None:
    if top_speed is not None:
        if has_stepped:
            now = less(0.0, total(less(view(top_speed), abs(read_lanes(episode.dq)))))
            _fail(episode.overspeed, now, episode, out)
        last = out.scores[len(out.scores) - 1 :]
        store_column(last, out.first, out.size, join(read_lanes(episode.overspeed)))


@inlined
def _fail(ever: Array, now: Real, episode: Record, out: Outputs) -> None:
    write_lanes(ever, maximum(now, read_lanes(ever)))
    write_lanes(episode.success, read_lanes(episode.success) * (1.0 - read_lanes(ever)))
    store_column(out.flags, out.first, out.size, join(read_lanes(episode.success)))


@compiled
def _clearance(task: Record, episode: Record, q: Vector, enough: Real) -> Real:
    circles = _on_lanes(optional(episode, "obstacles"))
    obstacles = collision.obstacles_of(optional(task, "tables"), circles)
    return collision.from_obstacles(task.arm, obstacles, q, enough)


@inlined
def _on_lanes(circles: Array | None) -> Matrix | None:
    return None if circles is None else read_lanes(circles)
