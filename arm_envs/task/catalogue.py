"""From a built-in task's name, or a user's `Task`, to its definition on an arm."""

import dataclasses
import importlib
from types import ModuleType

from arm_envs import checks
from arm_envs.mechanics.collision_tables import default_scene
from arm_envs.mechanics.scene import Scene, SceneSource, load_scene
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.mechanics.spatial_arm import SpatialArm
from arm_envs.registration import ACTIONS, TASKS
from arm_envs.task.definition import (
    OVERSPEED,
    PENALTY,
    TOUCH_FIELDS,
    TOUCH_INFO,
    VIOLATION_COST,
    TaskDefinition,
)
from arm_envs.task.user_task import Task


def module_of(name: str) -> ModuleType:
    return importlib.import_module(f"arm_envs.task.{checks.choice('task', name, TASKS)}")


def definition_of(
    task: str | Task, arm: SerialArm, action: str = "torque", scene: SceneSource | None = None
) -> TaskDefinition:
    """With all that any task has on this arm: its scene, its touches and its speed limits."""
    own: TaskDefinition
    if isinstance(task, str):
        own = module_of(task).define(arm)
    else:
        from arm_envs.task import user_definition  # like a built-in task, it loads when asked for

        own = user_definition.define(task, arm)
    action = checks.choice("action", action, ACTIONS)
    own = dataclasses.replace(own, action=action, scene=_scene(arm, scene), made_by=definition_of)
    info = list(own.info)
    flags: list[str] = []
    if own.can_touch:
        info += TOUCH_INFO
        flags += TOUCH_FIELDS
    if arm.has_speed_limit:
        info.append(OVERSPEED)
        flags.append(OVERSPEED)
    if arm.works_near_home:
        info.append(PENALTY)
    costs = VIOLATION_COST * (own.can_touch + arm.has_speed_limit)
    return dataclasses.replace(
        own,
        info=tuple(info),
        fields=own.fields | dict.fromkeys(flags, ()),
        worst_reward=own.worst_reward and own.worst_reward - costs,
    )


def _scene(arm: SerialArm, scene: SceneSource | None) -> Scene | None:
    if isinstance(arm, SpatialArm):
        return default_scene(arm) if scene is None else load_scene(scene)
    if scene is not None:
        raise ValueError(
            "A scene needs a SpatialArm, and this arm is planar. ArmObstacles-v0 gives it circles"
        )
    return None
