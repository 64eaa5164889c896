"""The classes of the built-in tasks' environments, such as `TrackEnv` and `TrackVectorEnv`.

Each is made on first use, with an attribute for each of its task's `ATTRIBUTES`.
"""

import functools
import re
from typing import Any

from arm_envs.envs.common import StateProperty
from arm_envs.envs.single import ReachEnv
from arm_envs.envs.vector import ReachVectorEnv
from arm_envs.registration import TASKS
from arm_envs.task.catalogue import module_of

__all__ = ["ReachEnv", "ReachVectorEnv"]


@functools.cache
def __getattr__(name: str) -> type:
    match = re.fullmatch(r"(\w+?)(Vector)?Env", name)
    if not match or (task := match[1].lower()) not in TASKS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = module_of(task)
    members: dict[str, Any] = {"__module__": __name__, "__doc__": module.__doc__, "_task": task}
    for field, attribute in getattr(module, "ATTRIBUTES", {}).items():
        members[field] = StateProperty(field, *attribute)
    return type(name, (ReachVectorEnv if match[2] else ReachEnv,), members)
