"""Gymnasium environments in which a torque-driven planar arm reaches for a target.

Importing this package registers them: `gym.make("Arm3Link-v0")`.
"""

from typing import TYPE_CHECKING

from arm_envs import lazy, registration
from arm_envs.task.disturbances import Disturbances
from arm_envs.task.user_task import Task

if TYPE_CHECKING:
    from arm_envs.importing.files import import_arm
    from arm_envs.mechanics.arm import Arm
    from arm_envs.mechanics.stock import THREE_LINK, TWO_LINK
    from arm_envs.task.observation import decode

__all__ = ["THREE_LINK", "TWO_LINK", "Arm", "Disturbances", "Task", "decode", "import_arm"]
__version__ = "1.1.0"

__getattr__, __dir__ = lazy.exports(
    __name__,
    {
        "Arm": "mechanics.arm",
        "TWO_LINK": "mechanics.stock",
        "THREE_LINK": "mechanics.stock",
        "torch": "torch",
        "decode": "task.observation",
        "import_arm": "importing.files",
    },
)
registration.register()
