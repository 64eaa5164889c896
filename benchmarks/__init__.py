"""The `arm-bench` command, and its benchmark as one call: `benchmarks.evaluate`."""

from typing import TYPE_CHECKING

from arm_envs import lazy

if TYPE_CHECKING:
    from benchmarks.evaluation import evaluate

__all__ = ["evaluate"]
__getattr__ = lazy.exports(__name__, {"evaluate": "evaluation"})
