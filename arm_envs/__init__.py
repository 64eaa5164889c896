"""Gymnasium environments in which a robot arm reaches for a target.

Importing this package registers them: `gym.make("Arm3Link-v0")`.
"""

from typing import TYPE_CHECKING

from arm_envs import lazy, registration
from arm_envs.task.disturbances import Disturbances
from arm_envs.task.user_task import Task

if TYPE_CHECKING:
    from arm_envs.importing.files import import_arm
    from arm_envs.loading import load_arm
    from arm_envs.mechanics.arm import Arm
    from arm_envs.mechanics.scene import Box, Cylinder, Scene, Sphere, load_scene
    from arm_envs.mechanics.spatial_arm import SpatialArm
    from arm_envs.mechanics.stock import PANDA, SO101, THREE_LINK, TWO_LINK, UR5E
    from arm_envs.task.observation import decode

__all__ = [
    "PANDA",
    "SO101",
    "THREE_LINK",
    "TWO_LINK",
    "UR5E",
    "Arm",
    "Box",
    "Cylinder",
    "Disturbances",
    "Scene",
    "SpatialArm",
    "Sphere",
    "Task",
    "decode",
    "import_arm",
    "load_arm",
    "load_scene",
]
__version__ = "2.0.0"

__getattr__, __dir__ = lazy.exports(
    __name__,
    {
        "Arm": "mechanics.arm",
        "SpatialArm": "mechanics.spatial_arm",
        **dict.fromkeys(["TWO_LINK", "THREE_LINK", "PANDA", "UR5E", "SO101"], "mechanics.stock"),
        **dict.fromkeys(["Scene", "Box", "Cylinder", "Sphere", "load_scene"], "mechanics.scene"),
        "torch": "torch",
        "load_arm": "loading",
        "decode": "task.observation",
        "import_arm": "importing.files",
    },
)
registration.register()
