"""Gain files: a controller and its options, as `arm-bench tune` writes them or users type them."""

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


class Gains(NamedTuple):
    """A controller with its options, and what they were tuned on."""

    controller: str
    options: dict[str, Any]
    tuned_on: SerialArm | None = None
    task: str = _FORMAT_1_TASK
    shield: bool = False  # whether the controller goes in one
    task_signature: dict[str, Any] | None = None  # of a user's task
    action: str = "torque"
    dt: float | None = None

    def differences(self, task: TaskDefinition, dt: float) -> list[str]:
        """In what `task` differs from the one that the gains were tuned on."""
        if self.tuned_on is None and self.task == _FORMAT_1_TASK:
            return []  # a hand-written file that names neither an arm nor a task is meant for any
        signature = self.task_signature  # such a file may only name a user's task
        same = {
            "arm": self.tuned_on is None or self.tuned_on.moves_like(task.arm),
            "task": task.matches(self.task, signature) if signature else self.task == task.name,
            "kind of action": self.action == task.action,
            "dt": self.dt in (None, dt),
        }
        return [name for name in same if not same[name]]


def write_gains(path: Path, gains: Gains) -> None:
    document = {"format": FORMAT, **gains._asdict()}
    document["tuned_on"] = gains.tuned_on and arm_table(gains.tuned_on)
    write_atomically(path, tomli_w.dumps({k: v for k, v in document.items() if v is not None}))


def read_gains(path: Path) -> Gains:
    document = read_toml(path, FORMAT)
    try:
        return _gains_from(document)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _gains_from(document: dict[str, Any]) -> Gains:
    try:
        fields = match_keys(document, Gains._fields)
    except ValueError as error:
        raise ValueError(f"{error}. The controller's options go under [options]") from None
    if "controller" not in fields:
        raise ValueError("the key 'controller' is missing: add a line like controller = \"pd\"")
    for table in ("options", "tuned_on", "task_signature"):
        if not isinstance(fields.get(table, {}), dict):
            raise ValueError(f"{table!r} must be a table: put [{table}] above its lines")
    fields["controller"] = str(fields["controller"]).strip().lower()
    settings = controller_class(fields["controller"]).Options
    fields["options"] = match_keys(fields.get("options", {}), vars(settings()))
    settings(**fields["options"])
    if "tuned_on" in fields:
        fields["tuned_on"] = arm_from(fields["tuned_on"])

    gains = Gains(**fields)
    checks.flag("shield", gains.shield)
    checks.choice("action", gains.action, ACTIONS)
    if gains.dt is not None:
        checks.number("dt", gains.dt, 0, above=True)
    if gains.task_signature is not None:
        if not gains.task_signature.keys() >= {"steps", "goal", "values"}:
            raise ValueError("[task_signature] is damaged: delete it, or tune the gains again")
    elif ":" not in str(gains.task):
        checks.choice("task", gains.task, TASKS)
    return gains
