"""An arm's parameters: the checks that they are physically possible, and a default `home`."""

import itertools
import math
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np

from arm_envs import checks
from arm_envs.compiled.jit import Floats

if TYPE_CHECKING:
    from arm_envs.mechanics.serial_arm import SerialArm

MAX_LINKS = 32
MAX_SPATIAL_LINKS = 16
LARGEST = 1e12
_POSITIVE = ("lengths", "masses")
_SIGNED = ("com", "com_offset", "min_angle", "max_angle", "home")
RATINGS = ("speed_limit", "acceleration_limit", "torque_rate_limit")  # limits, but not physics
ABSENT_LIMITS = {"min_angle": -math.inf, "max_angle": math.inf} | dict.fromkeys(RATINGS, math.inf)
LABELS: tuple[str, ...] = ("joint_names", "own_angles")  # which do not count in a comparison
DERIVED = ("home", "servo_kp", "servo_kd")  # from the other arguments, if they are not given
# What `to_dict` leaves out.
UNUSED = {"friction": 0.0, **ABSENT_LIMITS, "com_offset": 0.0}

_OFFSETS = np.array([0.0, 0.5, 1.0, -0.5, -1.0])  # shares of a joint's widest bend
_MARGIN = 1e-6  # so that rounding never chooses between two poses that mirror each other
_ROUNDS = 4


def per_link_values(
    given: dict[str, Any], optional: Collection[str], count: int | None = None
) -> dict[str, Any]:
    """Check the arguments that have a number for each link, and broadcast scalars.

    Those that are `optional` may be None, and stay so.
    """
    for name, value in given.items():
        if isinstance(value, list | tuple) and any(isinstance(each, bool) for each in value):
            raise ValueError(f"{name} must be numbers; got {value}")
    given = given | {name: _or_else(given[name], none) for name, none in ABSENT_LIMITS.items()}
    arrays = {
        name: checks.real_array(name, value).astype(np.float64)
        for name, value in given.items()
        if value is not None or name not in optional
    }
    count = _link_count(arrays, count)
    values = {name: np.full(count, array) for name, array in arrays.items()}
    for name, array in values.items():
        for value in array.tolist():
            if value != ABSENT_LIMITS.get(name):
                least = -LARGEST if name in _SIGNED else 0
                checks.number(name, value, least, LARGEST, above=name in _POSITIVE)
    for name in RATINGS:
        values[name][values[name] == 0] = math.inf

    lower = values["min_angle"]
    upper = values["max_angle"]
    for joint in np.flatnonzero(lower >= upper):
        raise ValueError(
            f"min_angle must be below max_angle; joint {joint} has "
            f"{lower[joint]:g} and {upper[joint]:g}"
        )
    home = values.get("home", lower)
    for joint in np.flatnonzero((home < lower) | (home > upper)):
        raise ValueError(
            f"home must lie between the joint limits; joint {joint} has them at "
            f"{lower[joint]:g} and {upper[joint]:g}, and its home at {home[joint]:g}"
        )
    return {name: values.get(name) for name in given}


def _or_else(limits: Any, none: float) -> Any:
    if isinstance(limits, list | tuple):
        return [none if each is None else each for each in limits]
    return none if limits is None else limits


def _link_count(arrays: dict[str, Any], count: int | None) -> int:
    for name, array in arrays.items():
        if array.ndim > 1:
            raise ValueError(f"{name} must be a number or a flat list; got shape {array.shape}")
    counts = {} if count is None else {"links": count}
    counts |= {name: len(array) for name, array in arrays.items() if array.ndim}
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise ValueError(f"Every list needs one value for each link, but {listed}")
    return max(counts.values(), default=1)


def joint_names(names: Any, count: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    is_list = isinstance(names, list | tuple) and all(isinstance(n, str) and n for n in names)
    if not (is_list and len(set(names)) == len(names) == count):
        raise ValueError(f"joint_names must be {count} different names; got {names!r:.200}")
    return tuple(names)


def one_turn(arm: "SerialArm") -> tuple[Floats, Floats]:
    """The joint limits, narrowed to a turn that lies as near to zero as it can."""
    lower = np.maximum(arm.min_angle, np.minimum(arm.max_angle, np.pi) - 2 * np.pi)
    return lower, np.minimum(arm.max_angle, lower + 2 * np.pi)


def bent_home(arm: "SerialArm") -> Floats:
    """From the middle of the limits, bend two joints at a time for as long as that helps.

    A good pose is far from singular ones, has its elbow and hand up, and is near the middle.
    """
    lower, upper = one_turn(arm)
    middle = (lower + upper) / 2
    bend = (upper - lower) / 4
    shares = np.zeros(arm.n_links)
    best = -np.inf
    pairs = [[i, min(i + 1, arm.n_links - 1)] for i in range(arm.n_links)]
    for pair in pairs * _ROUNDS:
        trials = np.tile(shares, (len(_OFFSETS) ** 2, 1))
        trials[:, pair] = list(itertools.product(_OFFSETS, repeat=2))
        scores = _quality(arm, middle + bend * trials) - 0.1 * np.sum(trials**2, axis=1)
        if scores.max() > best + _MARGIN:
            first = np.argmax(scores > scores.max() - _MARGIN / 2)
            shares = trials[first]
            best = scores[first]
    return middle + bend * shares


def _quality(arm: "SerialArm", poses: Floats) -> Floats:
    jacobian = arm.spatial_jacobian(poses) * np.repeat([1 / arm.reach, 0.3], 3)[:, None]
    logs = np.log(np.linalg.svd(jacobian, compute_uv=False) ** 2 + 1e-3) / 2
    dexterity = logs.sum(axis=1) + logs[:, -1]  # the worst direction counts twice
    down = arm.geometry.gravity[: arm.dimensions]
    heights = arm.joints(poses) @ -down / (np.linalg.norm(down) * arm.reach + 1e-300)
    return dexterity + heights.mean(axis=1) + 2 * heights.min(axis=1)
