"""Resets and steps for a batch of episodes of any task, eight at a time on SIMD lanes.

An `episode` here is a record of eight, with the lane as each field's last axis. Observations and
actions are flat, one row after the other.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from arm_envs.compiled import threads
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
from arm_envs.compiled.random_streams import subkey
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
from arm_envs.task import randomization
from arm_envs.task.definition import POSE, SPEED, TaskDefinition
from arm_envs.task.observation import MAX_SPEED, encode
from arm_envs.task.start_poses import draw_pose

# The rows of a step's `scores`, which the task's own `info` follows, and of its `flags`.
SCORES = ("reward", "distance", "reward_distance", "reward_effort")
REWARD, DISTANCE, DISTANCE_REWARD, EFFORT_REWARD = range(len(SCORES))
SUCCESS, TRUNCATED = range(2)


class Kernels(NamedTuple):
    restart: Kernel
    look: Kernel
    step: Kernel
    step_together: Kernel


def episode_type(rules: TaskDefinition, n_links: int, disturbed: bool) -> np.dtype[np.void]:
    def on_lanes(shapes: dict[str, tuple[int, ...]]) -> list[Any]:
        return [(name, float, (*shape, WIDTH)) for name, shape in shapes.items()]

    # `force` is the user's own, on the hand. The key fixes every draw, and the next episode's key.
    shapes = {"q": (n_links,), "dq": (n_links,), "target": (2,), "force": (2,), "steps": ()}
    fields = [
        *on_lanes(shapes | {"success": ()} | rules.fields(n_links)),
        ("key", np.uint64, (WIDTH,)),
    ]
    return np.dtype(fields + [("conditions", on_lanes(randomization.fields(n_links)))] * disturbed)


@functools.cache
def kernels_for(rules: TaskDefinition, move: Any) -> Kernels:
    """For a task, and one of `motion`'s ways to move."""
    begin, proceed, watch, score = rules.begin, rules.proceed, rules.watch, rules.score
    observe, report = rules.observe, rules.report

    @kernel
    def restart(
        tasks: Array, episodes: Array, rows: Array, given: Array, start: int, stop: int
    ) -> int:
        """Begin the next episode in these of `rows`. What is `given` for each is there already."""
        task = tasks[0]
        for i in range(start, stop):
            episode, k = episodes[rows[i] // WIDTH], rows[i] % WIDTH
            key = episode.key[k] = subkey(episode.key[k], -2)
            q = draw_pose(task, subkey(key, randomization.START))
            for j in range(len(q)):
                if not given[i] & POSE:
                    view(episode.q)[j, k] = q[j]
                if not given[i] & SPEED:
                    view(episode.dq)[j, k] = 0.0
            view(episode.force)[0, k] = view(episode.force)[1, k] = 0.0
            view(episode.steps)[k] = view(episode.success)[k] = 0.0
            randomization.draw(
                optional(task, "conditions"), optional(episode, "conditions"), k, key
            )
            begin(task, episode, k, subkey(key, randomization.START), given[i])
        return ALL_WELL

    @compiled
    def sense(task: Record, episode: Record, observations: Array, first: int, size: int) -> Real:
        """Write the observations, and return the true distances."""
        q, dq, target = read_lanes(episode.q), read_lanes(episode.dq), read_lanes(episode.target)
        observation, hand = encode(view(task.arm.lengths), q, dq, target)
        observation = _as_sensed(optional(task, "conditions"), task, episode, size, observation)
        store_flat(observations, first, size, observe(task, episode, observation))
        return sqrt((target - hand) @ (target - hand))

    @kernel
    def look(
        tasks: Array, episodes: Array, rows: Array, observations: Array, scores: Array
    ) -> None:
        """Write the observation and the scores of each of `rows`, and of its neighbours."""
        task, done = tasks[0], -1
        for i in range(len(rows)):
            block = rows[i] // WIDTH
            if block != done:
                first, size = block * WIDTH, lanes_for(task.rows - block * WIDTH)
                distance = sense(task, episodes[block], observations, first, size)
                unscored = join(0.0, distance, 0.0, 0.0)
                store_column(scores, first, size, report(task, episodes[block], unscored))
            done = block

    @kernel
    def step(
        tasks: Array,
        before: Array,
        after: Array,
        queue: Array,
        points: Array | None,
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
            proceed(task, episode, points)
            move(task, episode, action * limit, (queue, first, size), watch)
            dq, steps = read_lanes(episode.dq), read_lanes(episode.steps) + 1.0
            sound = less(-1.0, command @ command) * less(dq @ dq, MAX_SPEED * MAX_SPEED)
            if first_lane(1.0 - sound) < size:
                return first + first_lane(1.0 - sound)

            write_lanes(episode.steps, steps)
            distance = sense(task, episode, observations, first, size)
            for_distance, for_effort, other, success = score(task, episode, distance, action)
            write_lanes(episode.success, success)
            scored = join(for_distance + for_effort + other, distance, for_distance, for_effort)
            store_column(scores, first, size, report(task, episode, scored))
            store_column(flags, first, size, join(success, less(task.max_steps - 1, steps)))
        return ALL_WELL

    return Kernels(restart, look, step, threads.together(step))


@inlined
def _as_sensed(
    given: Record | None, task: Record, episode: Record, size: int, clean: Vector
) -> Vector:
    """The hand too is worked out from the sensed angles, so nothing leaks the clean ones."""
    if given is not None and (given.noisy or given.encoder_step):
        q, dq = randomization.sensed(given, episode.conditions, episode, size)
        return encode(view(task.arm.lengths), q, dq, read_lanes(episode.target))[0]
    return clean


@kernel
def loads(tasks: Array, episodes: Array, row: int) -> tuple[float, float]:
    """The x and y of the force on a row's hand."""
    episode = episodes[row // WIDTH]
    given, drawn = optional(tasks[0], "conditions"), optional(episode, "conditions")
    force = randomization.hand_force(given, drawn, episode)
    return lane(force[0], row % WIDTH), lane(force[1], row % WIDTH)
