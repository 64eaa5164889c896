"""Gain files: a controller and its options, as `arm-bench tune` writes them or users type them."""

import dataclasses
from pathlib import Path
from typing import Any

import tomli_w

from agents.loading import controller_class
from arm_envs import Arm
from arm_envs.files import write_atomically
from benchmarks.ground.tasks.arm_file import arm_from, arm_table
from benchmarks.ground.tasks.typed_toml import match_keys, read_toml

FORMAT = 1


def write_gains(path: Path, controller: str, options: dict[str, Any], arm: Arm) -> None:
    document = {"format": FORMAT, "controller": controller, "options": options}
    write_atomically(path, tomli_w.dumps(document | {"tuned_on": arm_table(arm)}))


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
        return match_keys(raw, ("controller", "options", "tuned_on"))
    except ValueError as error:
        raise ValueError(f"{error}. The controller's options go under [options]") from None
