"""An arm's parameters: their defaults, and the checks that they are physically possible."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arm_envs import checks

MAX_LINKS = 32
MAX_SUBSTEPS = 10_000
_POSITIVE = ("lengths", "masses")
_SIGNED = ("com", "com_offset", "min_angle", "max_angle")
ABSENT_STOPS = {"min_angle": -math.inf, "max_angle": math.inf}
# What `Arm.to_dict` leaves out, so that older releases can read an arm that uses none of these.
UNUSED = {"friction": 0.0, **ABSENT_STOPS, "com_offset": 0.0}
_LARGEST = 1e12


def per_link_values(given: dict[str, Any]) -> dict[str, NDArray[np.float64]]:
    """Check `Arm`'s per-link arguments and broadcast scalars. Links default to uniform rods."""
    for name, value in given.items():
        if isinstance(value, list | tuple) and any(isinstance(each, bool) for each in value):
            raise ValueError(f"{name} must be numbers; got {value}")
    given = given | {name: _with_no_stop(given[name], none) for name, none in ABSENT_STOPS.items()}
    arrays = {
        name: checks.real_array(name, value).astype(np.float64)
        for name, value in given.items()
        if value is not None or name not in ("com", "inertias")
    }
    count = _link_count(arrays)
    values = {name: np.full(count, array) for name, array in arrays.items()}
    for name, array in values.items():
        for value in array.tolist():
            if value != ABSENT_STOPS.get(name):
                least = -_LARGEST if name in _SIGNED else 0
                checks.number(name, value, least, _LARGEST, above=name in _POSITIVE)

    lengths, masses = values["lengths"], values["masses"]
    com = values.setdefault("com", lengths / 2)
    inertias = values.setdefault("inertias", masses * lengths**2 / 12)
    for joint in np.flatnonzero(values["min_angle"] >= values["max_angle"]):
        raise ValueError(
            f"min_angle must be below max_angle; joint {joint} has "
            f"{values['min_angle'][joint]:g} and {values['max_angle'][joint]:g}"
        )
    if np.any(inertias + masses * (com**2 + values["com_offset"] ** 2) + values["armature"] <= 0):
        raise ValueError("A link has no inertia about its joint: raise its inertias or its com")
    return {name: values[name] for name in given}


def _with_no_stop(angles: Any, none: float) -> Any:
    if isinstance(angles, list | tuple):
        return [none if each is None else each for each in angles]
    return none if angles is None else angles


def _link_count(arrays: dict[str, NDArray[np.float64]]) -> int:
    for name, array in arrays.items():
        if array.ndim > 1:
            raise ValueError(f"{name} must be a number or a flat list; got shape {array.shape}")
    counts = {name: len(array) for name, array in arrays.items() if array.ndim}
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise ValueError(f"Every list needs one value for each link, but {listed}")
    count = max(counts.values(), default=1)
    if not 2 <= count <= MAX_LINKS:
        raise ValueError(f"lengths must list 2 to {MAX_LINKS} links; got {count}")
    return count


def time_step(dt: Any, substeps: Any) -> tuple[float, int]:
    if type(dt) is float and type(substeps) is int and 0 < dt <= 10 and 0 < substeps < MAX_SUBSTEPS:
        return dt, substeps  # the full checks take longer than a step
    return (
        checks.number("dt", dt, 0, 10, above=True),
        checks.integer("substeps", substeps, 1, MAX_SUBSTEPS),
    )
