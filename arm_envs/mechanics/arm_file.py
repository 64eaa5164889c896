"""Arm files: TOML whose keys are the arguments of `Arm` or of `SpatialArm`."""

import inspect
from pathlib import Path
from typing import Any

import tomli_w

from arm_envs import Arm, SpatialArm
from arm_envs.files import Content, write_together
from arm_envs.formats import match_keys, read_toml
from arm_envs.mechanics.parameters import ABSENT_LIMITS, LABELS
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.mechanics.stock import kind_of

FORMAT = 3
UNITS = {
    "lengths": "m",
    "links": "m",
    "base": "m",
    "link_radius": "m",
    "masses": "kg",
    "com": "m",
    "com_offset": "m",
    "inertias": "kg·m²",
    "armature": "kg·m²",
    "max_torque": "N·m",
    "speed_limit": "rad/s",
    "acceleration_limit": "rad/s²",
    "torque_rate_limit": "N·m/s",
    "damping": "N·m·s",
    "friction": "N·m",
    "min_angle": "rad",
    "max_angle": "rad",
    "home": "rad",
    "servo_kp": "N·m/rad",
    "servo_kd": "N·m·s/rad",
    "gravity": "m/s²",
    "hand_orientation": "w, x, y, z",
}
_EXAMPLES = {"links": "[[0, 0, 0.3], [0.4, 0, 0]]", "axes": "[[0, 0, 1], [0, 1, 0]]"}


def write_arm(path: Path, arm: SerialArm, **beside: Content) -> None:
    """The files `beside` it go by their suffixes, such as png."""
    table = arm_table(arm)
    labels = {name: table.pop(name) for name in LABELS if name in table}
    lines = [tomli_w.dumps({"format": FORMAT, **labels})]
    lines += [_entry(*item) for item in table.items()]
    others = {path.with_suffix(f".{suffix}"): content for suffix, content in beside.items()}
    write_together({path: lines, **others})


def _entry(name: str, value: Any) -> str:
    """With its unit, and a line for each link's vector. Python writes floats as TOML does."""
    unit = f"  # {UNITS[name]}" if name in UNITS else ""
    if not (isinstance(value, list) and isinstance(value[0], list)):
        return f"{name} = {value}{unit}\n"
    return "".join([f"{name} = [{unit}\n", *(f"    {row},\n" for row in value), "]\n"])


def arm_table(arm: SerialArm) -> dict[str, Any]:
    """The arm's arguments for TOML, which has no None: a missing limit is infinite."""
    table = arm.to_dict()
    return table | {name: getattr(arm, name).tolist() for name in ABSENT_LIMITS if name in table}


def read_arm(path: Path) -> SerialArm:
    document = read_toml(path, FORMAT)
    try:
        return arm_from(document)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def arm_from(table: dict[str, Any]) -> SerialArm:
    keys = {kind: inspect.signature(kind).parameters for kind in (Arm, SpatialArm)}
    arguments = match_keys(table, {**keys[Arm], **keys[SpatialArm]})
    kind = kind_of(arguments)
    for name in sorted(arguments.keys() - keys[kind].keys()):
        raise ValueError(
            f"the key {name!r} is for the other kind of arm: a planar arm has lengths, and a "
            "spatial one has links and axes"
        )
    for name, parameter in keys[kind].items():
        if parameter.default is parameter.empty and name not in arguments:
            example = _EXAMPLES.get(name, "[2.0, 1.0]")
            raise ValueError(f"the key {name!r} is missing: add a line like {name} = {example}")
    limits = {name: _limits(name, arguments[name]) for name in ABSENT_LIMITS if name in arguments}
    return kind(**arguments | limits)


def _limits(name: str, value: Any) -> Any:
    if isinstance(value, list):
        return [_limits(name, each) for each in value]
    if str(value).strip().lower() in ("none", "inf", "+inf", "-inf"):
        return None
    if isinstance(value, str):
        raise ValueError(f'{name} is in {UNITS[name]}, or inf or "none" if absent; got {value!r}')
    return value
