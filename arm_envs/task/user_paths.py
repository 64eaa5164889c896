"""Users' own paths, which differ in length, and so lie end to end in one array of points.

A row on such a path is at the point `clock`, and holds the one before `end`. Others' `end` is 0.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from arm_envs.compiled.jit import Array
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.task.start_poses import bent_pose


def complete(arm: SerialArm, given: Mapping[str, Array]) -> Mapping[str, Array]:
    """A user's path starts on the hand too, unless the pose is given."""
    if "path" not in given:
        return given
    if "target" in given:
        raise ValueError("Give a path or a target, not both: a path's first point is the target")
    return given if "q" in given else {**given, "q": bent_pose(arm, given["path"][..., 0, :])}


def assign(simulation: Any, name: str, rows: Array, values: Array) -> None:
    """A target is a path that holds still."""
    if name not in ("path", "target"):
        simulation.put(name, rows, values)
        return
    paths = values[..., None, :] if name == "target" else values
    points, length = paths.reshape(-1, paths.shape[-1]), paths.shape[-2]
    if simulation.data_used + len(points) > len(simulation.data):
        _make_room(simulation, len(points))
    first, simulation.data_used = simulation.data_used, simulation.data_used + len(points)
    simulation.data[first : simulation.data_used] = points
    starts = first + length * np.arange(len(rows)) * (paths.ndim > 2)
    simulation.put("clock", rows, starts)
    simulation.put("end", rows, starts + length)
    simulation.put("target", rows, paths[..., 0, :])
    simulation.put(
        "ahead", rows, held(paths, 1 + simulation.episodes["ahead"].shape[1])[..., 1:, :]
    )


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
