"""Resets and steps for a batch of episodes. Steps go eight arms at a time, on SIMD lanes."""

import math

import numpy as np

from arm_envs.compiled.draws import subkey
from arm_envs.compiled.jit import Array, Record, Vector, compiled, inlined, kernel
from arm_envs.compiled.lanes import WIDTH, lane, spread, sqrt, with_lane
from arm_envs.compiled.small import (
    assign,
    get_lane,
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


@kernel
def restart(tasks: Array, episodes: Array, rows: Array) -> None:
    """Begin the next episode in each of `rows`."""
    for row in rows:
        episode = episodes[row]
        episode.key = subkey(episode.key, -2)
        episode.steps = episode.streak = 0
        assign(view(episode.force), 0.0)
        reach.draw_start(tasks[0], subkey(episode.key, conditions.START), episode)


@kernel
def look(tasks: Array, episodes: Array, rows: Array, observations: Array, distances: Array) -> None:
    """Write the observation and the true distance of each of `rows`."""
    task = tasks[0]
    for row in rows:
        episode = episodes[row]
        _sense(task, episode, observations[row])
        gap = view(episode.target) - kinematics.hand(view(task.arm.lengths), view(episode.q))
        distances[row] = math.sqrt(gap @ gap)


@kernel
def loads(tasks: Array, episodes: Array, row: int) -> tuple[float, float, float]:
    """A row's payload, and the x and y of the force on its hand."""
    force = conditions.hand_force(tasks[0], episodes[row])
    return conditions.payload(tasks[0], episodes[row]), force[0], force[1]


@kernel
def step(
    tasks: Array,
    before: Array,
    after: Array,
    queue: Array,
    actions: Array,
    observations: Array,
    scores: Array,
    flags: Array,
    start: int,
    stop: int,
) -> int:
    """Step rows `start` to `stop` from `before` into `after`, so a failure changes nothing.

    Returns ALL_WELL, or the first row whose action is NaN or whose motion diverged.
    """
    task = tasks[0]
    lengths = view(task.arm.lengths)
    for first in range(start, stop, WIDTH):
        count = min(WIDTH, stop - first)
        q = spread(0.0) * lengths
        dq, action, applied = zeros_like(q), zeros_like(q), zeros_like(q)
        target = spread(0.0) * view(before[first].target)
        for k in range(count):
            row = first + k
            command = load(actions[row], 0, lengths)
            for i in range(len(command)):
                if math.isnan(command[i]):
                    return row
                command[i] = min(max(command[i], -1.0), 1.0)
            set_lane(action, k, command)
            if task.delay:
                assign(command, _delayed(task, before[row], queue[row], command))
            set_lane(applied, k, command)
            set_lane(q, k, view(before[row].q))
            set_lane(dq, k, view(before[row].dq))
            set_lane(target, k, view(before[row].target))

        chain = _true_chain(task, before, first, count)
        torque = applied * view(task.arm.max_torque)
        next_q, next_dq = dynamics.step(chain, q, dq, torque, task.dt, task.substeps)
        hand = kinematics.hand(lengths, next_q)
        observation = reach.observe(next_q, next_dq, target, hand)
        distance = sqrt((target - hand) @ (target - hand))
        effort = spread(reach.effort_reward(task, action))

        for k in range(count):
            row = first + k
            after[row] = before[row]
            episode = after[row]
            get_lane(next_q, k, view(episode.q))
            get_lane(next_dq, k, view(episode.dq))
            for i in range(len(q)):
                if not abs(view(episode.dq)[i]) <= reach.MAX_SPEED:
                    return row
            _score(task, episode, lane(distance, k), lane(effort, k), scores, flags, row)
            if task.noisy:
                _sense(task, episode, observations[row])
            else:
                for i in range(len(observation)):
                    observations[row, i] = lane(observation[i], k)
    return ALL_WELL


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
def _delayed(task: Record, episode: Record, ring: Array, command: Vector) -> Vector:
    """Queue a command, and return the one that is due. The slot written holds none still needed."""
    slots, n = task.delay + 1, len(command)
    store(ring, episode.steps % slots * n, command)
    due = episode.steps - conditions.delay(task, episode)
    return load(ring, due % slots * n, command) if due >= 0 else zeros_like(command)


@inlined
def _score(
    task: Record,
    episode: Record,
    distance: float,
    effort_reward: float,
    scores: Array,
    flags: Array,
    row: int,
) -> None:
    episode.steps += 1
    episode.streak = episode.streak + 1 if distance <= task.tolerance else 0
    distance_reward = reach.distance_reward(task, distance)
    scores[REWARD, row] = distance_reward + effort_reward
    scores[DISTANCE, row] = distance
    scores[DISTANCE_REWARD, row] = distance_reward
    scores[EFFORT_REWARD, row] = effort_reward
    flags[SUCCESS, row] = episode.streak >= reach.HOLD_STEPS
    flags[TRUNCATED, row] = episode.steps >= task.max_steps


@compiled
def _sense(task: Record, episode: Record, observation: Array) -> None:
    """The hand too is worked out from the sensed angles, so nothing leaks the clean ones."""
    q, dq = conditions.sensed(task, episode)
    hand = kinematics.hand(view(task.arm.lengths), q)
    store(observation, 0, reach.observe(q, dq, view(episode.target), hand))
