"""results.json and episodes.csv."""

import csv
import io
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from benchmarks.common.pages.data import data_json
from benchmarks.common.scoring.episodes import SCORES
from benchmarks.run.row import Row
from benchmarks.run.sweeps import LATENCY, Sweep, latency_margins
from benchmarks.run.tables import Result

FORMAT = 1
RESULTS, EPISODES, REPORT = "results.json", "episodes.csv", "report.html"
_SCORES = SCORES.names or ()
_TASK = _SCORES.index("steps") + 1  # the column `task` is older than the scores that follow it
_COLUMNS = (
    "format",
    "env",
    "scenario",
    "agent",
    "training_seed",
    *_SCORES[:_TASK],
    "task",
    *_SCORES[_TASK:],
    "action",
)
_FORMULA_STARTS = ("=", "+", "-", "@")
_LINES_AT_ONCE = 10_000


def results_json(
    meta: dict[str, Any], results: Sequence[Result], swept: Mapping[Sweep, Sequence[Result]]
) -> str:
    sweeps = {f"{sweep.disturbance}_sweep": own for sweep, own in swept.items()}
    margins = latency_margins(swept[LATENCY])
    return data_json(FORMAT, meta, results=results, **sweeps, latency_margins=margins)


def episodes_csv(rows: Sequence[Row]) -> Iterator[str]:
    """In pieces, so that the text of a million episodes is never in memory at once."""
    lines = itertools.chain([_COLUMNS], _episode_lines(rows))
    while piece := list(itertools.islice(lines, _LINES_AT_ONCE)):
        csv.writer(text := io.StringIO()).writerows(piece)
        yield text.getvalue()


def _episode_lines(rows: Sequence[Row]) -> Iterator[tuple[Any, ...]]:
    for row in rows:
        labels = FORMAT, row.task.env, row.task.scenario_name, _as_text(row.agent.name)
        task = _as_text(row.task.name)
        for entry, scores in zip(row.entries, row.scores, strict=True):
            training_seed = entry.training["seed"] if entry.training else ""
            for episode in () if row.error else scores:
                cells = [*map(_cell, episode.item())]
                yield (
                    *labels,
                    training_seed,
                    *cells[:_TASK],
                    task,
                    *cells[_TASK:],
                    row.task.action,
                )


def _cell(score: float) -> float | str:
    """A score that the task does not have is left empty."""
    return int(score) if isinstance(score, bool) else "" if math.isnan(score) else score


def _as_text(name: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    return f"'{name}" if name[:1].isspace() or name.startswith(_FORMULA_STARTS) else name
