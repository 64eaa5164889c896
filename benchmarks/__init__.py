"""The `arm-bench` command, and its benchmark as one call: `benchmarks.evaluate`."""

from typing import TYPE_CHECKING, Any

from arm_envs import lazy
from benchmarks.ground.console.name_clash import require_own_agents

if TYPE_CHECKING:
    from benchmarks.run.evaluation import evaluate

__all__ = ["evaluate"]
_find, __dir__ = lazy.exports(__name__, {"evaluate": "run.evaluation"})


def __getattr__(name: str) -> Any:
    if name in __all__:
        require_own_agents()
    return _find(name)
