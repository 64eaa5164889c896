"""The `arm-bench` command, and some of its jobs as calls: `evaluate`, `play` and `identify`."""

import importlib.util
from pathlib import Path
from typing import TYPE_CHECKING, Any

from arm_envs import lazy

if TYPE_CHECKING:
    from benchmarks.common.episode import Episode, play
    from benchmarks.identification.identify import identify
    from benchmarks.run.evaluation import evaluate

__all__ = ["Episode", "evaluate", "identify", "play"]
_find, __dir__ = lazy.exports(
    __name__,
    {
        "Episode": "common.episode",
        "play": "common.episode",
        "evaluate": "run.evaluation",
        "identify": "identification.identify",
    },
)


def __getattr__(name: str) -> Any:
    if name in __all__:
        require_own_agents()
    return _find(name)


def require_own_agents() -> None:
    """Other distributions and users' files have that name too, so look without importing."""
    spec = importlib.util.find_spec("agents")
    origin = Path(spec.origin) if spec and spec.origin else None
    if origin is None or origin.name != "__init__.py" or b"arm_envs" not in origin.read_bytes():
        raise ValueError(
            f"`import agents` finds {origin or 'nothing'}, not the package of arm-envs. Rename "
            "that file or folder, or if it is another distribution's (such as openai-agents), "
            "install arm-envs in a virtual environment of its own"
        )
