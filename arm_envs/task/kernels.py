"""Resets and steps for a batch of episodes. Steps go eight arms at a time, on SIMD lanes."""

import math

import numpy as np

from arm_envs.compiled.draws import subkey
from arm_envs.compiled.integers import fetch_add, fetch_max
from arm_envs.compiled.jit import Array, Integer, Record, Vector, compiled, inlined, lean_kernel
from arm_envs.compiled.lanes import WIDTH, spread, sqrt, with_lane
from arm_envs.compiled.small import (
    assign,
    by_lane,
    clip,
    get_lane,
    join,
    load,
    set_lane,
    store,
    view,
    zeros_like,
)
from arm_envs.mechanics import dynamics, kinematics
from arm_envs.task import conditions, reach

# The rows of a step's `scores` and `flags`.
REWARD, DISTANCE, DISTANCE_REWARD, EFFORT_REWARD = range(4)
SUCCESS, TRUNCATED = range(2)

ALL_WELL = -1

COUNTERS = 4
_TAKEN, _FROM_BACK, _DONE, _FAILED = range(COUNTERS)
_SHARE = 16 * WIDTH  # rows that a thread takes at a time


def episode_type(n_links: int) -> np.dtype[np.void]:
    """One row's whole state."""
    return np.dtype(
        [
            ("q", float, (n_links,)),
            ("dq", float, (n_links,)),
            ("target", float, (2,)),
            ("force", float, (2,)),  # on the hand, set by the user
            ("key", np.uint64),  # fixes every draw of this episode, and the next one's key
            ("steps", np.int64),
            ("streak", np.int64),  # steps in a row within tolerance
        ],
        align=True,
    )


@lean_kernel
def restart(tasks: Array, episodes: Array, rows: Array) -> None:
    """Begin the next episode in each of `rows`."""
    for row in rows:
        episode = episodes[row]
        episode.key = subkey(episode.key, -2)
        episode.steps = episode.streak = 0
        assign(view(episode.force), 0.0)
        reach.draw_start(tasks[0], subkey(episode.key, conditions.START), episode)


@lean_kernel
def look(tasks: Array, episodes: Array, rows: Array, observations: Array, distances: Array) -> None:
    """Write the observation and the true distance of each of `rows`."""
    task = tasks[0]
    for row in rows:
        episode = episodes[row]
        _sense(task, episode, observations[row])
        gap = view(episode.target) - kinematics.hand(view(task.arm.lengths), view(episode.q))
        distances[row] = math.sqrt(gap @ gap)


@lean_kernel
def loads(tasks: Array, episodes: Array, row: int) -> tuple[float, float, float]:
    """A row's payload, and the x and y of the force on its hand."""
    force = conditions.hand_force(tasks[0], episodes[row])
    return conditions.payload(tasks[0], episodes[row]), force[0], force[1]


@lean_kernel
def step(
    tasks: Array,
    before: Array,
    after: Array,
    queue: Array,
    actions: Array,
    observations: Array,
    scores: Array,
    flags: Array,
    counters: Array,
    leads: bool,
) -> int:
    """Step every row from `before` into `after`, so that a failure changes nothing.

    Any number of threads may call this at once with the same `counters`, which start at zero; a
    thread that works alone needs none. The one that `leads` waits for the rest, and returns
    ALL_WELL or a row whose action is NaN or whose motion diverged.
    """
    rows, arrays = len(before), (before, after, queue, actions, observations, scores, flags)
    if not len(counters):
        return _step_rows(tasks[0], arrays, 0, rows)
    # The leader works from the front and helpers from the back, so that rows mostly stay in the
    # cache of the core that had them a step ago.
    shares, front = (rows + _SHARE - 1) // _SHARE, 0
    while fetch_add(counters, _TAKEN, 1) < shares:
        start = _SHARE * (front if leads else shares - 1 - fetch_add(counters, _FROM_BACK, 1))
        stop, front = min(start + _SHARE, rows), front + 1
        fetch_max(counters, _FAILED, _step_rows(tasks[0], arrays, start, stop) - ALL_WELL)
        fetch_add(counters, _DONE, stop - start)
    done = 0 if leads else rows
    while done < rows:
        done = fetch_add(counters, _DONE, 0)
    return fetch_add(counters, _FAILED, 0) + ALL_WELL


@compiled
def _step_rows(task: Record, arrays: tuple[Array, ...], start: int, stop: int) -> int:
    before, after, queue, actions, observations, scores, flags = arrays
    lengths = view(task.arm.lengths)
    limit = zeros_like(lengths) + 1.0
    for first in range(start, stop, WIDTH):
        count = min(WIDTH, stop - first)
        q, dq, target, command = _gather(before, actions, first, count)
        action = clip(command, -1.0 * limit, limit)
        applied = _delayed(task, before, queue, first, count, action) if task.delay else action
        chain = _true_chain(task, before, first, count)
        torque = applied * view(task.arm.max_torque)
        next_q, next_dq = dynamics.step(chain, q, dq, torque, task.dt, task.substeps)

        hand = kinematics.hand(lengths, next_q)
        observation = by_lane(reach.observe(next_q, next_dq, target, hand))
        outcome = join(sqrt((target - hand) @ (target - hand)), reach.effort_reward(task, action))
        sizes = by_lane(join(command @ command, next_dq @ next_dq))
        for k in range(count):
            if math.isnan(sizes[0, k]) or not sizes[1, k] <= reach.MAX_SPEED**2:
                return first + k
            row = np.uint64(first + k)  # unsigned, which spares each index a check for negatives
            get_lane(next_q, k, view(after[row].q))
            get_lane(next_dq, k, view(after[row].dq))
            scores[DISTANCE, row], scores[EFFORT_REWARD, row] = (
                by_lane(outcome)[0, k],
                by_lane(outcome)[1, k],
            )
            for i in range(len(observation)):
                observations[row, i] = observation[i, k]

    for i in range(start, stop):
        row = np.uint64(i)
        _carry_over(before[row], after[row])
        _score(task, after[row], scores, flags, row)
        if task.noisy:
            _sense(task, after[row], observations[row])
    return ALL_WELL


@inlined
def _gather(episodes: Array, actions: Array, first: int, count: int) -> tuple[Vector, ...]:
    """q, q̇, the target and the action of `count` rows, one to a lane."""
    q, target = spread(0.0) * view(episodes[first].q), spread(0.0) * view(episodes[first].target)
    dq, action = zeros_like(q), zeros_like(q)
    for k in range(count):
        row = np.uint64(first + k)
        set_lane(q, k, view(episodes[row].q))
        set_lane(dq, k, view(episodes[row].dq))
        set_lane(target, k, view(episodes[row].target))
        for i in range(len(q)):
            by_lane(action)[i, k] = actions[row, i]
    return q, dq, target, action


@inlined
def _true_chain(task: Record, episodes: Array, first: int, count: int) -> dynamics.Chain:
    """The arms of `count` rows as they really are, one to a lane."""
    payload = spread(0.0)
    mass_scale = payload * view(task.arm.lengths) + 1.0
    damping_scale, force = 1.0 * mass_scale, payload * view(episodes[first].force)
    for k in range(count if task.loaded else 0):
        episode = episodes[first + k]
        masses, damping = conditions.scales(task, episode)
        set_lane(mass_scale, k, masses)
        set_lane(damping_scale, k, damping)
        set_lane(force, k, conditions.hand_force(task, episode))
        payload = with_lane(payload, k, conditions.payload(task, episode))
    return dynamics.loaded_chain(task.arm, mass_scale, damping_scale, payload, force)


@compiled
def _delayed(
    task: Record, episodes: Array, queue: Array, first: int, count: int, action: Vector
) -> Vector:
    """Queue the commands, and return those that are due. It overwrites only spent ones."""
    slots, n = task.delay + 1, len(action)
    command, applied = zeros_like(view(task.arm.lengths)), zeros_like(action)
    for k in range(count):
        episode, ring = episodes[first + k], queue[first + k]
        get_lane(action, k, command)
        store(ring, episode.steps % slots * n, command)
        due = episode.steps - conditions.delay(task, episode)
        if due >= 0:
            set_lane(applied, k, load(ring, due % slots * n, command))
    return applied


@inlined
def _carry_over(before: Record, after: Record) -> None:
    assign(view(after.target), view(before.target))
    assign(view(after.force), view(before.force))
    after.key, after.steps, after.streak = before.key, before.steps + 1, before.streak


@inlined
def _score(task: Record, episode: Record, scores: Array, flags: Array, row: Integer) -> None:
    """Fill in the rest of a row's scores and flags, from its distance and its effort."""
    distance = scores[DISTANCE, row]
    episode.streak = episode.streak + 1 if distance <= task.tolerance else 0
    scores[DISTANCE_REWARD, row] = reach.distance_reward(task, distance)
    scores[REWARD, row] = scores[DISTANCE_REWARD, row] + scores[EFFORT_REWARD, row]
    flags[SUCCESS, row] = episode.streak >= reach.HOLD_STEPS
    flags[TRUNCATED, row] = episode.steps >= task.max_steps


@compiled
def _sense(task: Record, episode: Record, observation: Array) -> None:
    """The hand too is worked out from the sensed angles, so nothing leaks the clean ones."""
    q, dq = conditions.sensed(task, episode)
    hand = kinematics.hand(view(task.arm.lengths), q)
    store(observation, 0, reach.observe(q, dq, view(episode.target), hand))
