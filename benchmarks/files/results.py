"""results.json and episodes.csv."""

import csv
import datetime
import io
import itertools
import json
import platform
from collections.abc import Iterator, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from arm_envs.task.threads import available_cores
from benchmarks.scoring.episodes import SCORES
from benchmarks.scoring.row import Row

FORMAT = 1
RESULTS, EPISODES, REPORT = "results.json", "episodes.csv", "report.html"
_COLUMNS = ("format", "env", "scenario", "agent", "training_seed", *(SCORES.names or ()))
_FORMULA_STARTS = ("=", "+", "-", "@")
_LINES_AT_ONCE = 10_000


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


def results_json(meta: dict[str, Any], **sections: Any) -> str:
    return (
        json.dumps({"format": FORMAT, "meta": meta, **sections}, indent=1, allow_nan=False) + "\n"
    )


def episodes_csv(rows: Sequence[Row]) -> Iterator[str]:
    """In pieces, so that the text of a million episodes is never in memory at once."""
    lines = itertools.chain([_COLUMNS], _episode_lines(rows))
    while piece := list(itertools.islice(lines, _LINES_AT_ONCE)):
        csv.writer(text := io.StringIO()).writerows(piece)
        yield text.getvalue()


def _episode_lines(rows: Sequence[Row]) -> Iterator[tuple[Any, ...]]:
    for row in rows:
        labels = FORMAT, row.task.env, row.task.scenario_name, _as_text(row.contender.name)
        for entry, scores in zip(row.entries, row.scores, strict=True):
            training_seed = entry.training["seed"] if entry.training else ""
            for episode in () if row.error else scores:
                values = (int(x) if isinstance(x, bool) else x for x in episode.item())
                yield (*labels, training_seed, *values)


def _as_text(name: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    return f"'{name}" if name[:1].isspace() or name.startswith(_FORMULA_STARTS) else name


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()
