"""Arm files: TOML whose keys are `Arm`'s arguments."""

import inspect
from pathlib import Path
from typing import Any

from arm_envs import Arm
from benchmarks.ground.tasks.typed_toml import match_keys, read_toml

FORMAT = 1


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
    return Arm(**arguments)
