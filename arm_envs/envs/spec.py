"""A spec that survives JSON, which is how Minari stores and recovers an environment."""

import dataclasses
import enum
import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.task.user_task import Task, name_of


class StorableSpec(EnvSpec):
    """Keeps the keywords as they were given, and writes each in a plain form that means as much."""

    @classmethod
    def of(cls, spec: EnvSpec) -> "StorableSpec":
        storable = cls(spec.id)
        vars(storable).update(vars(spec))
        return storable

    def to_json(self) -> str:
        plain = json.loads(json.dumps(self.kwargs, default=_plain))
        return EnvSpec.to_json(dataclasses.replace(self, kwargs=plain))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, EnvSpec) and vars(self) == vars(other)


def _plain(value: Any) -> Any:
    if isinstance(value, SerialArm):
        return value.to_dict()
    if isinstance(value, Task):
        if name := name_of(value):
            return name
        raise TypeError("Only a Task that a module holds by name can be stored: use module:NAME")
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, Mapping):
        return dict(value)
    if dataclasses.is_dataclass(value):
        return vars(value)
    raise TypeError(f"{value!r} cannot be written as JSON")
