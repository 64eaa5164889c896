"""From a built-in task's name, or a user's `Task`, to its definition on an arm."""

import dataclasses
import importlib
from types import ModuleType

from arm_envs import checks
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.registration import ACTIONS, TASKS
from arm_envs.task.definition import OVERSPEED, TaskDefinition
from arm_envs.task.user_task import Task


def module_of(name: str) -> ModuleType:
    return importlib.import_module(f"arm_envs.task.{checks.choice('task', name, TASKS)}")


def definition_of(task: str | Task, arm: SerialArm, action: str = "torque") -> TaskDefinition:
    own: TaskDefinition
    if isinstance(task, str):
        own = module_of(task).define(arm)
    else:
        from arm_envs.task import user_definition  # like a built-in task, it loads when asked for

        own = user_definition.define(task, arm)
    return dataclasses.replace(
        own,
        info=(*own.info, OVERSPEED) if arm.has_speed_limit else own.info,
        action=checks.choice("action", action, ACTIONS),
        made_by=definition_of,
    )
