"""What is measured of each agent on each task, and its files: results.json and episodes.csv."""

import copy
import csv
import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from agents.specs import Entry, NamedAgent
from arm_envs import Disturbances
from arm_envs.files import without_folders
from benchmarks.common.pages.page import data_json
from benchmarks.common.scenarios import Scenario
from benchmarks.common.scoring.episodes import SCORES, Pictured, Played, summarize
from benchmarks.common.scoring.methods import SCORINGS
from benchmarks.common.tasks import TaskSetup, changed_fields

Result = dict[str, Any]  # as in results.json

CURVE_EPISODES = 1000  # of each seed; keeping every distance would cost 20 times the scores' memory
_Z95 = 1.959963984540054
_TIMES = ("predict_time_median", "predict_time_mean", "predict_time_p99", "predict_time_max")
FORMAT = 1
# Of episodes.csv: `SCORES`, and keys of a result. A new column goes last.
_HEADER = (
    "format,env,scenario,agent,training_seed,seed,success,final_error,settle_time,effort,return,"
    "diverged,chatter,rms_error,touched,steps,task,final_angle,overspeed,peak_speed,action,dt,"
    "tolerance"
)
_FORMULA_STARTS = ("=", "+", "-", "@")


class Row:
    """One agent on one task. Each batch has a fixed place, so their order does not matter."""

    def __init__(
        self, agent: NamedAgent, task: TaskSetup, entries: list[Entry], episodes: int
    ) -> None:
        self.task = task
        self.agent = agent
        self.entries = entries
        self.episodes = episodes
        self.scores = np.zeros((len(entries), episodes), SCORES)
        self.errors: dict[tuple[int, int], str] = {}  # by entry and first episode
        self.distances: list[np.ndarray] = []
        self.pictured: Pictured = []
        self.times = np.zeros(0)
        self.settle_bound: float | None = None

    def add(self, entry: int, first: int, outcome: Played | np.ndarray | str) -> None:
        """A batch of episodes, the times of single calls, or why the agent failed."""
        if isinstance(outcome, str):
            self.errors[entry, first] = outcome
        elif isinstance(outcome, np.ndarray):
            self.times = outcome
        else:
            self.scores[entry, first : first + len(outcome.scores)] = outcome.scores
            if first < CURVE_EPISODES:
                self.distances.append(outcome.distances.astype(np.float32))
            if entry == first == 0:
                self.pictured = copy.deepcopy(outcome.pictured)  # or its views keep the whole batch

    @functools.cached_property
    def result(self) -> Result:
        """Read it only once all is measured."""
        task = self.task
        summary = summarize(self.scores)
        notes = dict.fromkeys(note for entry in self.entries for note in entry.note.split("; "))
        result: Result = {
            "env": task.env,
            "task": task.name,
            "action": task.action,
            "dt": task.dt,
            "tolerance": task.tolerance,
            "disturbances": changed_fields(task.scenario.disturbances),
            "title": task.title,
            "scoring": task.definition.scoring,
            "scenario": task.scenario_name,
            "agent": self.agent.name,
            "episodes": self.episodes,
            "error": without_folders(self.errors[min(self.errors)]) if self.errors else None,
            "note": without_folders("; ".join(notes)),
            **dict.fromkeys([*summary, "success_interval", *_TIMES]),
            "settle_bound_mean": self.settle_bound,
            "success_std": None,
            "diverged": int(self.scores["diverged"].sum()),
            "seeds": [],
        }
        if self.errors:
            return result
        result |= summary
        result["success_interval"] = wilson_interval(result["success_rate"], self.episodes)
        if len(times := self.times):
            statistics = np.median(times), times.mean(), np.quantile(times, 0.99), times.max()
            result |= dict(zip(_TIMES, map(float, statistics), strict=True))
        for entry, scores in zip(self.entries, self.scores, strict=True):
            if training := entry.training:
                cost = {f"training_{name}": training[name] for name in ("steps", "seconds")}
                result["seeds"].append({"seed": training["seed"], **summarize(scores), **cost})
        if len(self.entries) > 1:
            result["success_std"] = float(self.scores["success"].mean(axis=1).std(ddof=1))
        return result


def wilson_interval(rate: float, episodes: int) -> list[float]:
    """The 95% interval. A policy's training seeds play the same episodes, which count once."""
    z2_per_n = _Z95**2 / episodes
    centre = (rate + z2_per_n / 2) / (1 + z2_per_n)
    half = math.sqrt(z2_per_n * rate * (1 - rate) + z2_per_n**2 / 4) / (1 + z2_per_n)
    return [min(max(centre - half, 0.0), rate), max(min(centre + half, 1.0), rate)]


class Sweep(NamedTuple):
    disturbance: str  # a field of Disturbances
    scenario: str  # whose agents are swept
    values: tuple[float, ...]
    episodes: int  # at most, for each value
    unit: str  # in a chart
    scale: float = 1.0  # from the values' unit to that

    def tasks(self, task: TaskSetup) -> list[TaskSetup]:
        """One for each value, if this task is of the scenario that is swept."""
        if task.scenario_name != self.scenario:
            return []
        grown = [Disturbances(**{self.disturbance: value}) for value in self.values]  # type: ignore[arg-type]
        return [
            dataclasses.replace(task, scenario=Scenario(self.disturbance, each)) for each in grown
        ]

    def rows(self, rows: Sequence[Row]) -> list[Row]:
        return [
            Row(row.agent, task, row.entries, min(row.episodes, self.episodes))
            for row in rows
            if not row.agent.is_baseline
            for task in self.tasks(row.task)
        ]

    def results(self, swept: Sequence[Row]) -> list[Result]:
        return [
            {
                self.disturbance: getattr(row.task.scenario.disturbances, self.disturbance),
                **row.result,
            }
            for row in swept
        ]


PAYLOAD = Sweep("payload", "payload", (0.0, 0.1, 0.2, 0.3, 0.45, 0.6), 100, "kg")
# Few episodes, since a planner that has lost control takes ten times as long.
LATENCY = Sweep(
    "latency", "hardware", (0.0, 0.005, 0.01, 0.02, 0.03, 0.04, 0.05, 0.06), 50, "ms", 1000
)
SWEEPS = (PAYLOAD, LATENCY)


def latency_margins(swept: Sequence[Result]) -> list[Result]:
    """For each agent and arm, the latency in s up to which it always meets the `requirement`.

    That is None for one that misses it with no latency at all. One that never ran has no entry.
    """
    margins = []
    for (env, agent), group in itertools.groupby(swept, lambda each: (each["env"], each["agent"])):
        if (curve := list(group))[0]["success_rate"] is None:
            continue
        held = itertools.takewhile(SCORINGS[curve[0]["scoring"]].requirement.is_met, curve)
        margin = max((each["latency"] for each in held), default=None)
        margins.append({"env": env, "agent": agent, "margin": margin})
    return margins


def results_json(
    meta: dict[str, Any], results: Sequence[Result], swept: Mapping[Sweep, Sequence[Result]]
) -> str:
    sweeps = {f"{sweep.disturbance}_sweep": own for sweep, own in swept.items()}
    margins = latency_margins(swept[LATENCY])
    return data_json(FORMAT, meta, results=results, **sweeps, latency_margins=margins)


def episodes_csv(rows: Sequence[Row]) -> Iterator[str]:
    """Line by line, so that the text of a million episodes is never in memory at once."""
    writer = csv.writer(SimpleNamespace(write=str))  # so that `writerow` returns its line
    yield writer.writerow(names := _HEADER.split(","))
    in_order = operator.itemgetter(*names)
    for row in rows:
        cells = row.result | {name: _as_text(row.result[name]) for name in ("agent", "task")}
        for entry, scores in zip(row.entries, () if row.errors else row.scores, strict=False):
            cells |= {"format": FORMAT, "training_seed": entry.training and entry.training["seed"]}
            for episode in scores:
                cells.update(zip(episode.dtype.names, map(_cell, episode.item()), strict=True))
                yield writer.writerow(in_order(cells))


def _cell(score: float) -> float | str:
    """A score that the task does not have is left empty."""
    return int(score) if isinstance(score, bool) else "" if math.isnan(score) else score


def _as_text(name: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    return f"'{name}" if name[:1].isspace() or name.startswith(_FORMULA_STARTS) else name
