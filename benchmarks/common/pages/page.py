"""A page with no script and nothing to fetch, and the JSON that goes with it.

Every string in a page is escaped.
"""

import dataclasses
import datetime
import json
import platform
import re
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2

from arm_envs.compiled.threads import available_cores
from benchmarks.common.terminal import Table

if TYPE_CHECKING:  # Matplotlib loads slowly, and the JSON does without it
    from benchmarks.common.pages.charts import Chart


@dataclasses.dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    tables: Sequence[Table] = ()
    charts: Sequence["Chart"] = ()
    points: Sequence[str] = ()  # a list of sentences, above the tables
    folded: bool = False  # until the reader opens it


def render_page(title: str, meta: dict[str, Any], sections: Sequence[Section]) -> str:
    source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return template.render(title=title, meta=meta, sections=sections)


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
    found = re.search(r"^model name\s*: (.*)", info.read_text() if info.exists() else "", re.M)
    return found[1] if found else platform.processor() or platform.machine()
