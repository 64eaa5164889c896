"""The tracking task: keep the hand on a target that moves along a drawn loop, or a user's path."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from arm_envs.compiled.jit import Array, Integer, Real, Record, Vector, inlined, kernel
from arm_envs.compiled.lanes import (
    WIDTH,
    any_lane,
    counting,
    lanes_for,
    less,
    read_lanes,
    write_lanes,
)
from arm_envs.compiled.small import by_lane, from_lane, join, store_rows, to_lane, view
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.task import path_sampling, reach, user_paths
from arm_envs.task.definition import OWN, POSE, TARGET, Attribute, TaskDefinition
from arm_envs.task.observation import Shape

PREVIEW = 10  # steps
SHOWN = 200  # steps of the path that `path` gives


@inlined
def begin(task: Record, episode: Record, lane: int, key: Integer, given: int) -> None:
    view(episode.streak)[lane] = view(episode.missed)[lane] = 0.0
    if given & (TARGET | OWN):
        return
    q, loop = from_lane(episode.q, lane), from_lane(episode.loop, lane)
    rate = path_sampling.draw(task, key, q, loop, not given & POSE) * task.dt
    view(episode.rate)[lane], view(episode.clock)[lane], view(episode.end)[lane] = rate, 0.0, 0.0
    to_lane(episode.q, lane, q)
    to_lane(episode.loop, lane, loop)
    for first in range(0, PREVIEW + 1, WIDTH):
        points = by_lane(path_sampling.point(task.arm, loop, rate * counting(first)))
        for k in range(lanes_for(PREVIEW + 1 - first)):
            into = view(episode.ahead)[first + k - 1] if first + k else view(episode.target)
            for i in range(len(points)):
                into[i, lane] = points[i, k]


@inlined
def proceed(task: Record, episode: Record, points: Array) -> None:
    """Move the target on, and look one step further."""
    ahead, clock = read_lanes(episode.ahead), read_lanes(episode.clock) + 1.0
    phase = read_lanes(episode.rate) * (clock + PREVIEW)
    newest = path_sampling.point(task.arm, read_lanes(episode.loop), phase)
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


@inlined
def score(task: Record, episode: Record, distance: Real, action: Vector) -> tuple[Real, ...]:
    for_distance, for_effort, other, _ = reach.score(task, episode, distance, action)
    missed = read_lanes(episode.missed) + less(task.tolerance, distance)
    write_lanes(episode.missed, missed)
    return for_distance, for_effort, other, less(missed, 0.5)


@inlined
def observe(task: Record, episode: Record, observation: Vector) -> Vector:
    return join(observation, read_lanes(episode.ahead))


def upcoming(simulation: Any, row: int, steps: int = SHOWN) -> Array:
    """A row's target now and after each of so many steps."""
    clock, end = (int(simulation.get(name, row)) for name in ("clock", "end"))
    if end:
        return user_paths.held(simulation.data[min(clock, end - 1) : end], steps + 1)
    path = np.empty((steps + 1, simulation.arm.dimensions))
    _draw_points(simulation.task, simulation.episodes, row, path)
    return path


@kernel
def _draw_points(tasks: Array, episodes: Array, row: int, path: Array) -> None:
    episode, lane = episodes[row // WIDTH], row % WIDTH
    for first in range(0, len(path), WIDTH):
        phase = view(episode.rate)[lane] * (view(episode.clock)[lane] + counting(first))
        points = path_sampling.point(tasks[0].arm, from_lane(episode.loop, lane), phase)
        store_rows(path, first, lanes_for(len(path) - first), 0, points)


class _Tracking(TaskDefinition):
    def new_data(self, rows: int) -> Array:
        return np.zeros((0, self.arm.dimensions))  # the points of users' paths

    def complete(self, given: Mapping[str, Array]) -> Mapping[str, Array]:
        return user_paths.complete(self.arm, given)

    def assign(self, simulation: Any, name: str, rows: Array, values: Array) -> None:
        user_paths.assign(simulation, name, rows, values)

    def scenery(self, simulation: Any, row: int) -> dict[str, Any]:
        return super().scenery(simulation, row) | {"path": upcoming(simulation, row)}


ATTRIBUTES = {
    "path": Attribute("The target now and after each of 200 steps, a row for each.", upcoming)
}
_HOOKS = reach.hooks_with_target(begin, score, observe, proceed=proceed)


def define(arm: SerialArm) -> TaskDefinition:
    # `clock` counts the path's steps, and `rate` is a loop's phase in each. See `user_paths` too.
    fields: dict[str, Shape] = dict.fromkeys(("missed", "clock", "rate", "end"), ())
    ahead = (PREVIEW, arm.dimensions)
    fields |= {"ahead": ahead, "loop": (path_sampling.TERMS, arm.n_links)}
    return _Tracking(
        name="track",
        arm=arm,
        layout=reach.layout(arm, path=ahead),
        hooks=_HOOKS,
        fields=reach.fields(arm) | fields,
        settings=reach.settings(arm),
        options=reach.options(arm) | {"path": (-1, arm.dimensions)},
        info=reach.INFO,
        scoring="track",
        worst_reward=reach.WORST_REWARD,
    )
