"""Checks of the state that users give: reset options, and values that they assign."""

from typing import Any

import numpy as np

from arm_envs import checks
from arm_envs.compiled.jit import Array
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.task.observation import MAX_SPEED, MAX_TARGET, Shape
from arm_envs.task.start_poses import warn_outside_working_range


def checked(arm: SerialArm, name: str, value: Any, shape: Shape, rows: int) -> Array:
    """A new array in `shape`, where -1 is any length but 0; or with one such for each row."""
    limits = {"q": 1e12, "dq": MAX_SPEED, "force": 1e12, "goal": 1e38}
    limit = limits.get(name, MAX_TARGET * arm.reach + np.abs(arm.geometry.base).max())
    array = checks.vectors(name, value, shape[-1], limit)
    wanted = (rows, *shape) if array.ndim > len(shape) else shape
    if array.ndim != len(wanted) or not all(
        size == asked or (asked < 0 < size) for size, asked in zip(array.shape, wanted, strict=True)
    ):
        shapes = f"{shape}" + (f" or {rows, *shape}" if rows > 1 else "")
        raise ValueError(
            f"{name} must have the shape {shapes.replace('-1', 'k')}; got {array.shape}"
        )
    if name == "q" and arm.has_stops:
        _check_stops(arm, array)
    return array


def _check_stops(arm: SerialArm, q: Array) -> None:
    if (past := (q < arm.min_angle) | (q > arm.max_angle)).any():
        joint = np.nonzero(past)[-1][0]
        raise ValueError(
            f"q must lie between the stops (the joint limits): joint {joint} has them at "
            f"{arm.min_angle[joint]:g} and {arm.max_angle[joint]:g}; got {q[past][0]:g}"
        )
    warn_outside_working_range(arm, "q", q)
