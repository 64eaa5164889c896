"""Gain files: a controller and its options, as `arm-bench tune` writes them or users type them."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

from agents.loading import controller_class
from arm_envs import checks
from arm_envs.files import write_atomically
from arm_envs.formats import match_keys, read_toml
from arm_envs.loading import arm_from
from arm_envs.mechanics.arm_file import arm_table
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.registration import ACTIONS, TASKS
from arm_envs.task.definition import TaskDefinition

FORMAT = 4
_FORMAT_1_TASK = "reach"


class Purpose(NamedTuple):
    """The task that gains were tuned on, and whether the controller goes in a shield."""

    task: str = _FORMAT_1_TASK
    shield: bool = False
    task_signature: dict[str, Any] | None = None  # of a user's task
    action: str = "torque"

    def is_for(self, task: TaskDefinition) -> bool:
        if self.task_signature is None:  # a hand-written file may only name a user's task
            return self.task == task.name
        return task.matches(self.task, self.task_signature)


def write_gains(
    path: Path,
    controller: str,
    options: dict[str, Any],
    arm: SerialArm,
    purpose: Purpose | None = None,
) -> None:
    document = {"format": FORMAT, **(purpose or Purpose())._asdict(), "controller": controller}
    document |= {"options": options, "tuned_on": arm_table(arm)}
    write_atomically(path, tomli_w.dumps({k: v for k, v in document.items() if v is not None}))


def read_purpose(path: Path) -> Purpose:
    raw = read_toml(path, FORMAT)
    try:
        document = _top_level(raw)
        task, signature = document.get("task", _FORMAT_1_TASK), document.get("task_signature")
        if signature is None and ":" not in str(task):
            checks.choice("task", task, TASKS)
        if signature is not None and not (
            isinstance(signature, dict) and signature.keys() >= {"steps", "goal", "values"}
        ):
            raise ValueError("[task_signature] is damaged: delete it, or tune the gains again")
        shield = checks.flag("shield", document.get("shield", False))
        action = checks.choice("action", document.get("action", "torque"), ACTIONS)
        return Purpose(str(task), shield, signature, action)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def read_gains(path: Path) -> tuple[str, dict[str, Any], SerialArm | None]:
    """The controller's name, its options, and the arm that they were tuned on, if given."""
    raw = read_toml(path, FORMAT)
    try:
        document = _top_level(raw)
        if "controller" not in document:
            raise ValueError("the key 'controller' is missing: add a line like controller = \"pd\"")
        for table in ("options", "tuned_on"):
            if not isinstance(document.get(table, {}), dict):
                raise ValueError(f"{table!r} must be a table: put [{table}] above its lines")
        name = str(document["controller"]).strip().lower()
        settings = controller_class(name).Options
        names = [field.name for field in dataclasses.fields(settings)]
        options = match_keys(document.get("options", {}), names)
        settings(**options)
        return name, options, arm_from(document["tuned_on"]) if "tuned_on" in document else None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _top_level(raw: dict[str, Any]) -> dict[str, Any]:
    try:
        return match_keys(raw, ("controller", "options", "tuned_on", *Purpose._fields))
    except ValueError as error:
        raise ValueError(f"{error}. The controller's options go under [options]") from None
