"""Gain files: a controller and its options, as `arm-bench tune` writes them or users type them."""

import dataclasses
from pathlib import Path
from typing import Any

import tomli_w

from agents.loading import controller_class
from arm_envs import Arm, checks
from arm_envs.files import write_atomically
from arm_envs.registration import TASKS
from benchmarks.common.tasks.arm_file import arm_from, arm_table
from benchmarks.common.tasks.typed_toml import match_keys, read_toml

FORMAT = 2  # adds `task` and `shield`. A file that needs neither is still written as 1


def write_gains(
    path: Path,
    controller: str,
    options: dict[str, Any],
    arm: Arm,
    task: str = "reach",
    shield: bool = False,
) -> None:
    plain = task == "reach" and not shield
    document: dict[str, Any] = (
        {"format": 1} if plain else {"format": FORMAT, "task": task, "shield": shield}
    )
    document |= {"controller": controller, "options": options, "tuned_on": arm_table(arm)}
    write_atomically(path, tomli_w.dumps(document))


def read_use(path: Path) -> tuple[str, bool]:
    """The task that the gains were tuned on, and whether the controller goes in a shield."""
    raw = read_toml(path, FORMAT)
    try:
        document = _top_level(raw)
        task = checks.choice("task", document.get("task", "reach"), TASKS)
        return task, checks.flag("shield", document.get("shield", False))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def read_gains(path: Path) -> tuple[str, dict[str, Any], Arm | None]:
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
        return match_keys(raw, ("controller", "options", "tuned_on", "task", "shield"))
    except ValueError as error:
        raise ValueError(f"{error}. The controller's options go under [options]") from None
