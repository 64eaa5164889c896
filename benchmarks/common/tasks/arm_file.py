"""Arm files: TOML whose keys are `Arm`'s arguments."""

import inspect
from pathlib import Path
from typing import Any

import tomli_w

from arm_envs import Arm
from arm_envs.files import write_atomically
from arm_envs.mechanics.parameters import ABSENT_LIMITS
from benchmarks.common.tasks.typed_toml import match_keys, read_toml

FORMAT = 1
UNITS = {
    "lengths": "m",
    "masses": "kg",
    "com": "m",
    "com_offset": "m",
    "inertias": "kg·m²",
    "armature": "kg·m²",
    "max_torque": "N·m",
    "damping": "N·m·s",
    "friction": "N·m",
    "min_angle": "rad",
    "max_angle": "rad",
}


def write_arm(path: Path, arm: Arm) -> None:
    write_atomically(path, tomli_w.dumps({"format": FORMAT, **arm_table(arm)}))


def arm_table(arm: Arm) -> dict[str, Any]:
    """`Arm`'s arguments for TOML, which has no None: a missing joint limit is infinite."""
    table = arm.to_dict()
    return table | {name: getattr(arm, name).tolist() for name in ABSENT_LIMITS if name in table}


def read_arm(path: Path) -> Arm:
    document = read_toml(path, FORMAT)
    try:
        return arm_from(document)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def arm_from(table: dict[str, Any]) -> Arm:
    parameters = inspect.signature(Arm).parameters
    arguments = match_keys(table, parameters)
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in arguments:
            raise ValueError(f"the key {name!r} is missing: add a line like {name} = [2.0, 1.0]")
    limits = {
        name: _joint_limits(name, arguments[name]) for name in ABSENT_LIMITS if name in arguments
    }
    return Arm(**arguments | limits)


def _joint_limits(name: str, value: Any) -> Any:
    if isinstance(value, list):
        return [_joint_limits(name, each) for each in value]
    if str(value).strip().lower() in ("none", "inf", "+inf", "-inf"):
        return None
    if isinstance(value, str):
        raise ValueError(
            f'{name} takes angles in rad, and inf or "none" for no limit; got {value!r}'
        )
    return value
