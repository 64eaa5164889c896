"""The `arm-bench` command, and two of its jobs as one call each: `evaluate` and `identify`."""

from typing import TYPE_CHECKING, Any

from arm_envs import lazy
from benchmarks.common.console.name_clash import require_own_agents

if TYPE_CHECKING:
    from benchmarks.identification.identify import identify
    from benchmarks.run.evaluation import evaluate

__all__ = ["evaluate", "identify"]
_find, __dir__ = lazy.exports(
    __name__, {"evaluate": "run.evaluation", "identify": "identification.identify"}
)


def __getattr__(name: str) -> Any:
    if name in __all__:
        require_own_agents()
    return _find(name)
