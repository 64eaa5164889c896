"""The benchmark: time every agent alone, then play its episodes on the pool."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from agents import loading
from arm_envs import Disturbances
from arm_envs.registration import DT
from benchmarks.ground.console import terminal
from benchmarks.ground.contenders.contender import Contender, Entry, UnfitError
from benchmarks.ground.contenders.floors import AMPLITUDES
from benchmarks.ground.scoring.episodes import Played, play
from benchmarks.ground.scoring.timing import time_calls
from benchmarks.ground.tasks.scenarios import Scenario
from benchmarks.ground.tasks.task import Task
from benchmarks.ground.workers.pool import Job, Pool
from benchmarks.run.row import Row

BATCH = 100  # episodes in a job. It never depends on the workers, and so neither do the scores
TIMED_EPISODES = 10
SWEPT_PAYLOADS = (0.0, 0.1, 0.2, 0.3, 0.45, 0.6)  # kg


def default_specs(tasks: Sequence[Task]) -> list[str]:
    """Every shipped agent that fits, and the controllers' coping forms where they matter."""
    disturbances = [task.scenario.disturbances for task in tasks]
    forms = [""]
    forms += [":adaptive"] if any(d.payload or d.mismatch or d.push for d in disturbances) else []
    forms += [f":delay={delay}" for delay in sorted({d.delay for d in disturbances} - {0})]
    policies = [
        name
        for name in sorted(loading.shipped_names(), key=lambda name: "-" in name)  # variants last
        if any(loading.find_policies(name, t.arm, DT) for t in tasks)
    ]
    return (
        [name + form for form in forms for name in loading.CONTROLLERS] + policies + [*AMPLITUDES]
    )


def plan_rows(tasks: Sequence[Task], contenders: Sequence[Contender], episodes: int) -> list[Row]:
    """A row for each agent on each task that it fits. One that fits none is an error."""
    rows, refusals = [], {}
    for task in tasks:
        count = min(episodes, task.scenario.distinct_episodes or episodes)
        for contender in contenders:
            try:
                rows.append(Row(task, contender, contender.entries(task), count))
            except UnfitError as error:
                refusals[contender.name, task.env] = error
    for (name, env), refusal in refusals.items():
        if all(row.contender.name != name for row in rows):
            raise refusal
        warnings.warn(f"Left out on {env}: {refusal}", stacklevel=1)
    return rows


def payload_sweep(rows: Sequence[Row]) -> list[Row]:
    """For each row of the payload scenario, one batch at each of several fixed masses."""
    sweep = []
    for row in rows:
        if row.task.scenario_name == "payload" and not row.contender.is_floor:
            for mass in SWEPT_PAYLOADS:
                scenario = Scenario(f"{mass} kg", Disturbances(payload=mass))
                task = dataclasses.replace(row.task, scenario=scenario)
                sweep.append(Row(task, row.contender, row.entries, min(row.episodes, BATCH)))
    return sweep


def measure(
    timed: Sequence[Row], untimed: Sequence[Row], seed: int, pool: Pool, show: bool
) -> None:
    """Fill in the rows. Timing comes first, while the pool is idle."""
    rows = [*timed, *untimed]
    with terminal.progress(show) as progress:
        for row in progress.track(timed, description="Timing single calls"):
            times = _attempt(functools.partial(_time_row, row, seed))
            row.error, row.times = (times, row.times) if isinstance(times, str) else (None, times)

        bar = progress.add_task("Playing episodes", total=sum(row.scores.size for row in rows))
        jobs, errors = _jobs(rows, seed), []
        for (index, entry, first), outcome in pool.run(lambda: next(jobs, None)):
            if isinstance(outcome, str):
                errors.append((index, entry, first, outcome))
                rows[index].error = outcome
            else:
                rows[index].add(entry, first, outcome)
                progress.advance(bar, len(outcome.scores))
        progress.update(bar, completed=progress.tasks[bar].total)
    for index, _, _, error in sorted(errors, reverse=True):  # the earliest, on any pool
        rows[index].error = error


def _jobs(rows: Sequence[Row], seed: int) -> Iterator[Job[tuple[int, int, int]]]:
    for index, row in enumerate(rows):
        for number, entry in enumerate(row.entries):
            for first in range(0, row.episodes, BATCH):
                if not row.error:
                    count = min(BATCH, row.episodes - first)
                    work = functools.partial(_play_batch, row.task, entry, seed + first, count)
                    yield (index, number, first), functools.partial(_attempt, work)


def _play_batch(task: Task, entry: Entry, seed: int, episodes: int) -> Played:
    with warnings.catch_warnings(action="ignore"):  # timing has shown them already
        agent = entry.build(task.make())
    return play(task, agent, seed, episodes)


def _time_row(row: Row, seed: int) -> np.ndarray:
    episodes = math.ceil(min(TIMED_EPISODES, row.episodes) / len(row.entries))
    agents = (entry.build(row.task.make()) for entry in row.entries)
    return np.concatenate([time_calls(row.task, agent, seed, episodes) for agent in agents])


def _attempt(work: Callable[[], Any]) -> Any:
    """The result, or as text why the agent failed."""
    try:
        return work()
    except (Exception, SystemExit) as error:
        return " ".join(f"{type(error).__name__}: {error}".split())
