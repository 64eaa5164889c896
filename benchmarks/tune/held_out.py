"""Gains against the defaults, on episodes that the search never saw."""

from typing import Any

from benchmarks.ground.console.tables import Table, millimetres
from benchmarks.ground.scoring.episodes import play, summarize
from benchmarks.tune.objective import Objective

EPISODES = 500


def compare(objective: Objective, options: dict[str, Any]) -> Table:
    rows = []
    for name, gains in {"before": {}, "after": options}.items():
        scores = summarize(play(objective.task, objective.build(gains), 0, EPISODES).scores)
        rows.append(
            [
                name,
                f"{100 * scores['success_rate']:.1f}",
                millimetres(scores["final_error_median"]),
                f"{scores['settle_time_mean']:.3f}",
                f"{scores['effort_mean']:.3f}",
            ]
        )
    title = f"{objective.task.env}, {EPISODES} episodes not tuned on"
    return Table(title, ["gains", "success %", "error mm", "settle s", "effort"], rows)
