"""Other distributions, and users' own files, are also called `agents`."""

import importlib.util
from pathlib import Path


def require_own_agents() -> None:
    """Look without importing: another `agents` could be anybody's code."""
    spec = importlib.util.find_spec("agents")
    origin = Path(spec.origin) if spec and spec.origin else None
    if origin is None or origin.name != "__init__.py" or b"arm_envs" not in origin.read_bytes():
        raise ValueError(
            f"`import agents` finds {origin or 'nothing'}, not the package of arm-envs. Rename "
            "that file or folder, or if it is another distribution's (such as openai-agents), "
            "install arm-envs in a virtual environment of its own"
        )
