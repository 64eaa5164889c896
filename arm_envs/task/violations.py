"""What costs any task its success, and also reward: a touch, and a joint that is too fast.

`touching` is the episode's field of that name, or None if there is nothing to touch. `top_speed` is
None on an arm with no speed limit.
"""

import math

from arm_envs.compiled.jit import Array, Matrix, Real, Record, Vector, compiled, inlined, record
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
from arm_envs.compiled.small import join, optional, smallest, store_column, total, view, zeros_like
from arm_envs.mechanics import collision
from arm_envs.registration import DT
from arm_envs.task.definition import (
    OVERSPEED,
    PENALTY,
    REPEAT_COST,
    VIOLATION_COST,
    Outputs,
    TaskDefinition,
)


def rules(task: TaskDefinition, substep: float) -> Record:
    """What the functions below read in `task.violations`. A row of the scores is 0 if absent."""
    rows = {key: row for row, key in enumerate(task.info, 1)}
    return record(
        # Substeps between checks. A link can jump a thin obstacle, but not the floor or a link.
        unwatched=1 if task.has_obstacles else max(int(DT / substep + 1e-6), 1),
        repeat_cost=VIOLATION_COST if task.has_obstacles else REPEAT_COST,
        **{key: rows.get(key, 0) for key in ("clearance", OVERSPEED, PENALTY)},
    )[0]


@inlined
def forget(episode: Record, k: int) -> None:
    """In lane k, for a new episode."""
    _clear(optional(episode, "touching"), k)
    _clear(optional(episode, "touched"), k)
    _clear(optional(episode, "overspeed"), k)


@inlined
def _clear(field: Array | None, k: int) -> None:
    if field is not None:
        view(field)[k] = 0.0


@inlined
def watch(touching: Array | None, task: Record, episode: Record, q: Vector, substeps: int) -> None:
    """Call it before each substep, with the number of those that the step has taken."""
    if touching is None:
        return
    if not substeps:
        write_lanes(touching, spread(0.0))
    elif substeps % task.violations.unwatched == 0:
        now = less(_clearance(task, episode, q, spread(0.0)), 0.0)
        write_lanes(touching, maximum(now, read_lanes(touching)))


@inlined
def judge(task: Record, episode: Record, out: Outputs, has_stepped: bool) -> None:
    """Write `info`. After a step, also amend what the task wrote."""
    reward = _judge_touch(optional(episode, "touching"), task, episode, out, has_stepped)
    reward += _judge_speed(optional(task, "top_speed"), task, episode, out, has_stepped)
    for k in range(out.size if any_lane(-reward) else 0):
        out.scores[0, out.first + k] += lane(reward, k)
    row = task.violations.reward_violation
    if row > 0:
        store_column(out.scores[row:], out.first, out.size, join(reward))


@inlined
def _judge_touch(
    touching: Array | None, task: Record, episode: Record, out: Outputs, has_stepped: bool
) -> Real:
    reward = spread(0.0)
    if touching is not None:
        enough = select(less(counting(0), out.size), math.inf, -math.inf)  # skip lanes with no row
        clearance = _clearance(task, episode, read_lanes(episode.q), enough)
        now = read_lanes(touching)
        if has_stepped:
            now = maximum(less(clearance, 0.0), now)
            write_lanes(touching, now)
            reward -= _fail(episode.touched, now, task, episode, out)
        rows = out.scores[task.violations.clearance :]
        store_column(rows, out.first, out.size, join(clearance, now))
    return reward


@inlined
def _judge_speed(
    top_speed: Array | None, task: Record, episode: Record, out: Outputs, has_stepped: bool
) -> Real:
    reward = spread(0.0)
    if top_speed is not None:
        if has_stepped:
            now = less(0.0, total(less(view(top_speed), abs(read_lanes(episode.dq)))))
            reward -= _fail(episode.overspeed, now, task, episode, out)
        rows = out.scores[task.violations.overspeed :]
        store_column(rows, out.first, out.size, join(read_lanes(episode.overspeed)))
    return reward


@inlined
def _fail(ever: Array, now: Real, task: Record, episode: Record, out: Outputs) -> Real:
    """Returns the cost."""
    cost = now * select(read_lanes(ever), task.violations.repeat_cost, VIOLATION_COST)
    write_lanes(ever, maximum(now, read_lanes(ever)))
    write_lanes(episode.success, read_lanes(episode.success) * (1.0 - read_lanes(ever)))
    store_column(out.flags, out.first, out.size, join(read_lanes(episode.success)))
    return cost


@compiled
def _clearance(task: Record, episode: Record, q: Vector, enough: Real) -> Real:
    circles = _on_lanes(optional(episode, "obstacles"))
    obstacles = collision.obstacles_of(optional(task, "tables"), circles)
    gaps = zeros_like(q) + enough
    collision.search(task.arm, obstacles, q, spread(0.0), gaps, collision.ANY_OBSTACLE)
    return smallest(gaps)


@inlined
def _on_lanes(circles: Array | None) -> Matrix | None:
    return None if circles is None else read_lanes(circles)
