"""Resets and steps for a batch of episodes of any task, eight at a time on SIMD lanes.

An `episode` here is a record of eight, with the lane as each field's last axis. Observations and
actions are flat, one row after the other.
"""

import functools
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from arm_envs.compiled import threads
from arm_envs.compiled.draws import subkey
from arm_envs.compiled.jit import (
    ALL_WELL,
    Array,
    Kernel,
    Real,
    Record,
    Vector,
    compiled,
    inlined,
    kernel,
)
from arm_envs.compiled.lanes import (
    WIDTH,
    first_lane,
    lane,
    lanes_for,
    less,
    read_lanes,
    sqrt,
    write_lanes,
)
from arm_envs.compiled.small import (
    clip,
    copy_record,
    join,
    load_flat,
    optional,
    store_column,
    store_flat,
    view,
)
from arm_envs.task import conditions
from arm_envs.task.observation import MAX_SPEED, encode
from arm_envs.task.starts import draw_pose

# The rows of a step's `scores` and `flags`.
REWARD, DISTANCE, DISTANCE_REWARD, EFFORT_REWARD = range(4)
SUCCESS, TRUNCATED = range(2)


class Kernels(NamedTuple):
    restart: Kernel
    look: Kernel
    step: Kernel
    step_together: Kernel


def episode_type(rules: ModuleType, n_links: int, disturbed: bool) -> np.dtype[np.void]:
    def on_lanes(shapes: dict[str, tuple[int, ...]]) -> list[Any]:
        return [(name, float, (*shape, WIDTH)) for name, shape in shapes.items()]

    # `force` is the user's own, on the hand. The key fixes every draw, and the next episode's key.
    shapes = {"q": (n_links,), "dq": (n_links,), "target": (2,), "force": (2,), "steps": ()}
    fields = [*on_lanes(shapes | rules.FIELDS), ("key", np.uint64, (WIDTH,))]
    return np.dtype(fields + [("conditions", on_lanes(conditions.fields(n_links)))] * disturbed)


@functools.cache
def kernels_for(rules: ModuleType, move: Any) -> Kernels:
    """For a task, and one of `motion`'s ways to move."""

    @kernel
    def restart(tasks: Array, episodes: Array, rows: Array) -> None:
        """Begin the next episode in each of `rows`, at rest."""
        task = tasks[0]
        for i in range(len(rows)):
            episode, k = episodes[rows[i] // WIDTH], rows[i] % WIDTH
            key = episode.key[k] = subkey(episode.key[k], -2)
            q = draw_pose(task, subkey(key, conditions.START))
            for j in range(len(q)):
                view(episode.q)[j, k], view(episode.dq)[j, k] = q[j], 0.0
            view(episode.force)[0, k] = view(episode.force)[1, k] = view(episode.steps)[k] = 0.0
            conditions.draw(optional(task, "conditions"), optional(episode, "conditions"), k, key)
            rules.begin(task, episode, k, subkey(key, conditions.START))

    @kernel
    def look(
        tasks: Array, episodes: Array, rows: Array, observations: Array, scores: Array
    ) -> None:
        """Write the observation and the distance of each of `rows`, and of its neighbours."""
        done = -1
        for i in range(len(rows)):
            block = rows[i] // WIDTH
            if block != done:
                first, size = block * WIDTH, lanes_for(tasks[0].rows - block * WIDTH)
                distance = _observe(tasks[0], episodes[block], observations, first, size)
                store_column(scores, first, size, join(0.0, distance))
            done = block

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
        """Step these rows from `before` into `after`, so that a failure changes nothing.

        Returns ALL_WELL, or a row whose action is NaN or whose motion diverged.
        """
        task = tasks[0]
        limit = view(task.arm.max_torque)
        for first in range(start, stop, WIDTH):
            episode, size = after[first // WIDTH], lanes_for(stop - first)
            copy_record(episode, before[first // WIDTH])
            command = load_flat(actions, first, size, limit)
            action = clip(command, -1.0, 1.0) * less(0.0, limit)
            move(task, episode, action * limit, (queue, first, size))
            dq, steps = read_lanes(episode.dq), read_lanes(episode.steps) + 1.0
            sound = less(-1.0, command @ command) * less(dq @ dq, MAX_SPEED * MAX_SPEED)
            if first_lane(1.0 - sound) < size:
                return first + first_lane(1.0 - sound)

            write_lanes(episode.steps, steps)
            distance = _observe(task, episode, observations, first, size)
            for_distance, for_effort, success = rules.score(task, episode, distance, action)
            reward = for_distance + for_effort
            store_column(scores, first, size, join(reward, distance, for_distance, for_effort))
            store_column(flags, first, size, join(success, less(task.max_steps - 1, steps)))
        return ALL_WELL

    return Kernels(restart, look, step, threads.together(step))


@compiled
def _observe(task: Record, episode: Record, observations: Array, first: int, size: int) -> Real:
    """Write the observations, and return the true distances."""
    q, dq, target = read_lanes(episode.q), read_lanes(episode.dq), read_lanes(episode.target)
    observation, hand = encode(view(task.arm.lengths), q, dq, target)
    observation = _as_sensed(optional(task, "conditions"), task, episode, size, observation)
    store_flat(observations, first, size, observation)
    return sqrt((target - hand) @ (target - hand))


@inlined
def _as_sensed(
    given: Record | None, task: Record, episode: Record, size: int, clean: Vector
) -> Vector:
    """The hand too is worked out from the sensed angles, so nothing leaks the clean ones."""
    if given is not None and (given.noisy or given.encoder_step):
        q, dq = conditions.sensed(given, episode.conditions, episode, size)
        return encode(view(task.arm.lengths), q, dq, read_lanes(episode.target))[0]
    return clean


@kernel
def loads(tasks: Array, episodes: Array, row: int) -> tuple[float, float]:
    """The x and y of the force on a row's hand."""
    episode = episodes[row // WIDTH]
    given, drawn = optional(tasks[0], "conditions"), optional(episode, "conditions")
    force = conditions.hand_force(given, drawn, episode)
    return lane(force[0], row % WIDTH), lane(force[1], row % WIDTH)
