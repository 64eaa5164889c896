"""An arm's parameters: the checks that they are physically possible, and a default `home`."""

import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from arm_envs import checks
from arm_envs.compiled.jit import Array, Floats

if TYPE_CHECKING:
    from arm_envs.mechanics.serial_arm import SerialArm

MAX_LINKS = 32
MAX_SPATIAL_LINKS = 16
LARGEST = 1e12
# In the order of an arm's file and of its record. Each kind of arm has most of them.
_PER_LINK = (
    "lengths masses max_torque damping armature com inertias friction min_angle max_angle "
    "com_offset speed_limit home servo_kp servo_kd acceleration_limit torque_rate_limit link_radius"
)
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


def per_link_values(arguments: dict[str, Any], count: int | None = None) -> dict[str, Any]:
    """Check those of the arguments that have a number for each link, and broadcast scalars.

    One whose default comes from the others may be None, and stays so.
    """
    values = {name: arguments[name] for name in _PER_LINK.split() if name in arguments}
    arrays = {
        name: _numbers(name, value)
        for name, value in values.items()
        if value is not None or name not in (*DERIVED, "com", "inertias")
    }
    counts = {} if count is None else {"links": count}
    counts |= {name: len(array) for name, array in arrays.items() if array.ndim}
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise ValueError(f"Every list needs one value for each link, but {listed}")
    for name, array in arrays.items():
        values[name] = np.full(max(counts.values(), default=1), array, float)
        for value in values[name].tolist():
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
    home = values["home" if "home" in arrays else "min_angle"]
    for joint in np.flatnonzero((home < lower) | (home > upper)):
        raise ValueError(
            f"home must lie between the joint limits; joint {joint} has them at "
            f"{lower[joint]:g} and {upper[joint]:g}, and its home at {home[joint]:g}"
        )
    return values


def _numbers(name: str, value: Any) -> Array:
    """None stands for a limit that is absent."""
    absent = ABSENT_LIMITS.get(name)
    if isinstance(value, list | tuple):
        if bool in map(type, value):
            raise ValueError(f"{name} must be numbers; got {value}")
        value = [absent if each is None else each for each in value]
    array = checks.real_array(name, absent if value is None else value)
    if array.ndim > 1:
        raise ValueError(f"{name} must be a number or a flat list; got shape {array.shape}")
    return array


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
