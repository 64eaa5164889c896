"""Resets and steps for a batch of episodes of any task, eight at a time on SIMD lanes.

An `episode` here is a record of eight, with the lane as each field's last axis. Observations and
actions are flat, one row after the other.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from arm_envs.compiled.jit import (
    ALL_WELL,
    Array,
    Kernel,
    Record,
    Vector,
    inlined,
    kernel,
)
from arm_envs.compiled.lanes import (
    WIDTH,
    first_lane,
    lanes_for,
    less,
    read_lanes,
    write_lanes,
)
from arm_envs.compiled.random_streams import subkey
from arm_envs.compiled.small import (
    clip,
    copy_record,
    load_flat,
    optional,
    to_lane,
    view,
    zeros_like,
)
from arm_envs.mechanics.chain import origin
from arm_envs.mechanics.servo import action_of, command_of, on_turn
from arm_envs.mechanics.velocity_loop import wanted_speeds
from arm_envs.task import randomization, violations
from arm_envs.task.definition import POSE, SPEED, Hooks, Outputs, TaskDefinition
from arm_envs.task.observation import MAX_SPEED
from arm_envs.task.start_poses import draw_pose

# The rows of a step's `flags`. Those of its `scores` are the reward, and then the task's `info`.
SUCCESS, TERMINATED, TRUNCATED = range(3)


class Kernels(NamedTuple):
    restart: Kernel
    look: Kernel
    step: Kernel


def episode_type(definition: TaskDefinition, disturbed: bool) -> np.dtype[np.void]:
    def on_lanes(shapes: dict[str, tuple[int, ...]]) -> list[Any]:
        return [(name, float, (*shape, WIDTH)) for name, shape in shapes.items()]

    # `force` is the user's own, on the hand. The key fixes every draw, and the next episode's key.
    n = definition.arm.n_links
    dimensions = definition.arm.dimensions
    shapes = {"q": (n,), "dq": (n,), "force": (dimensions,), "steps": (), "success": ()}
    # The motors' mean torque in the last step, and the velocity loop's integral.
    shapes |= {"torque": (n,)} if definition.action != "torque" else {}
    shapes |= {"load": (n,)} if definition.takes_velocities else {}
    fields = [*on_lanes(shapes | definition.fields), ("key", np.uint64, (WIDTH,))]
    if disturbed:
        fields.append(("conditions", on_lanes(randomization.fields(n, dimensions))))
    return np.dtype(fields)


@functools.cache
def kernels_for(hooks: Hooks, move: Any) -> Kernels:
    """For a task, and one of `motion`'s steps."""
    begin, look_at, evaluate = hooks

    @kernel
    def restart(
        tasks: Array, episodes: Array, rows: Array, given: Array, start: int, stop: int
    ) -> int:
        """Begin the next episode in these of `rows`. What is `given` for each is there already."""
        task = tasks[0]
        for i in range(start, stop):
            episode = episodes[rows[i] // WIDTH]
            k = rows[i] % WIDTH
            key = episode.key[k] = subkey(episode.key[k], -2)
            start_key = subkey(key, randomization.START)
            if not given[i] & POSE:
                to_lane(episode.q, k, draw_pose(task, start_key))
            if not given[i] & SPEED:
                to_lane(episode.dq, k, zeros_like(view(task.arm.max_torque)))
            to_lane(episode.force, k, zeros_like(origin(task.arm)))
            view(episode.steps)[k] = view(episode.success)[k] = 0.0
            violations.forget(episode, k)
            randomization.draw(optional(task, "conditions"), episode, k, key)
            begin(task, episode, k, start_key, given[i])
        return ALL_WELL

    @kernel
    def look(
        tasks: Array,
        episodes: Array,
        data: Array | None,
        rows: Array,
        observations: Array,
        scores: Array,
        flags: Array,
    ) -> int:
        """Write the observation and the info of each of `rows`, and of its neighbours."""
        task = tasks[0]
        done = -1
        for i in range(len(rows)):
            block = rows[i] // WIDTH
            if block != done:
                first = block * WIDTH
                size = lanes_for(task.rows - first)
                out = Outputs(observations, scores, flags, first, size)
                failed = look_at(task, episodes[block], data, out)
                violations.judge(task, episodes[block], out, False)
                if failed != ALL_WELL:
                    return failed
            done = block
        return ALL_WELL

    @kernel
    def step(
        tasks: Array,
        before: Array,
        after: Array,
        queue: Array,
        data: Array | None,
        actions: Array,
        observations: Array,
        scores: Array,
        flags: Array,
        start: int,
        stop: int,
    ) -> int:
        """Step these rows from `before` into `after`, so that a failure changes nothing.

        Returns ALL_WELL, or a row whose action is NaN, whose motion diverged or whose task failed.
        """
        task = tasks[0]
        for first in range(start, stop, WIDTH):
            episode = after[first // WIDTH]
            size = lanes_for(stop - first)
            copy_record(episode, before[first // WIDTH])
            command = load_flat(actions, first, size, view(task.driven))
            action = clip(command, -1.0, 1.0) * view(task.driven)
            sent = _command(optional(task, "loop"), task, action, read_lanes(episode.q))
            move(task, episode, sent, (queue, first, size))
            dq = read_lanes(episode.dq)
            steps = read_lanes(episode.steps) + 1.0
            sound = less(-1.0, command @ command) * less(dq @ dq, MAX_SPEED * MAX_SPEED)
            if first_lane(1.0 - sound) < size:
                return first + first_lane(1.0 - sound)

            write_lanes(episode.steps, steps)
            out = Outputs(observations, scores, flags, first, size)
            share = _torque_share(optional(episode, "torque"), task, action)
            failed = evaluate(task, episode, data, share, out)
            if failed != ALL_WELL:
                return failed
            violations.judge(task, episode, out, True)
        return ALL_WELL

    return Kernels(restart, look, step)


@inlined
def _command(loop: Record | None, task: Record, action: Vector, q: Vector) -> Vector:
    """The torques, the set-points or the joints' speeds that an action stands for."""
    if loop is not None:
        return wanted_speeds(optional(loop, "hand"), loop, task.arm, action, q)
    gains = optional(task, "servo")
    return on_turn(gains, command_of(gains, action, view(task.arm.max_torque)), q)


@inlined
def _torque_share(torque: Array | None, task: Record, action: Vector) -> Vector:
    """Of `max_torque`. Effort is measured by this, whatever the actions are."""
    if torque is None:
        return action
    return action_of(None, read_lanes(torque), view(task.arm.max_torque))
