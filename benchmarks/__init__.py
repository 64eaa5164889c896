"""The `arm-bench` command, and its benchmark as one call: `benchmarks.evaluate`."""

from typing import TYPE_CHECKING, Any

from arm_envs import lazy
from benchmarks.name_clash import require_own_agents

if TYPE_CHECKING:
    from benchmarks.evaluation import evaluate

__all__ = ["evaluate"]
_find, __dir__ = lazy.exports(__name__, {"evaluate": "evaluation"})


def __getattr__(name: str) -> Any:
    if name in __all__:
        require_own_agents()
    return _find(name)
