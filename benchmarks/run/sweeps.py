"""Scores as one disturbance grows while the others are off, and each agent's latency margin."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

from arm_envs import Disturbances
from benchmarks.common.scenarios import Scenario
from benchmarks.common.scoring.methods import SCORINGS
from benchmarks.common.tasks import TaskSetup
from benchmarks.run.row import Row
from benchmarks.run.tables import Result


class Sweep(NamedTuple):
    disturbance: str  # a field of Disturbances
    scenario: str  # whose agents are swept
    values: tuple[float, ...]
    episodes: int  # at most, for each value

    def tasks(self, task: TaskSetup) -> list[TaskSetup]:
        """One for each value, if this task is of the scenario that is swept."""
        values = self.values if task.scenario_name == self.scenario else ()
        grown = [Disturbances(**{self.disturbance: value}) for value in values]  # type: ignore[arg-type]
        return [
            dataclasses.replace(task, scenario=Scenario(self.disturbance, each)) for each in grown
        ]

    def rows(self, rows: Sequence[Row]) -> list[Row]:
        return [
            Row(task, row.agent, row.entries, min(row.episodes, self.episodes))
            for row in rows
            if not row.agent.is_baseline
            for task in self.tasks(row.task)
        ]

    def results(self, swept: Sequence[Row]) -> list[Result]:
        return [
            {
                self.disturbance: getattr(row.task.scenario.disturbances, self.disturbance),
                **row.summary(),
            }
            for row in swept
        ]


PAYLOAD = Sweep("payload", "payload", (0.0, 0.1, 0.2, 0.3, 0.45, 0.6), 100)
# Few episodes, since a planner that has lost control takes ten times as long.
LATENCY = Sweep("latency", "hardware", (0.0, 0.005, 0.01, 0.02, 0.03, 0.04, 0.05, 0.06), 50)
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


def margin_text(margin: float | None) -> str:
    """In ms. A margin that held throughout the sweep may be even wider."""
    if margin is None:
        return "none"
    return "≥" * (margin == LATENCY.values[-1]) + f"{1000 * margin:.0f}"
