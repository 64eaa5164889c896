"""The JSON that goes with a page, and its record of where the numbers came from."""

import datetime
import json
import platform
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from arm_envs.compiled.threads import available_cores


def describe_run(
    seed: int, settings: dict[str, Any], packages: Sequence[str] = ()
) -> dict[str, Any]:
    """The `meta` of a results file."""
    versions = {"python": platform.python_version()}
    for name in ("arm-envs", "gymnasium", "numpy", "numba", *packages):
        found = next(iter(metadata.distributions(name=name)), None)
        versions[name] = found.version if found else "not installed"
    return {
        "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "versions": versions,
        "hardware": {"cpu": _processor(), "cores": available_cores(), "system": platform.system()},
        "seed": seed,
        "settings": settings,
    }


def data_json(version: int, meta: dict[str, Any], **sections: Any) -> str:
    return (
        json.dumps({"format": version, "meta": meta, **sections}, indent=1, allow_nan=False) + "\n"
    )


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()
