"""The benchmark as one call: time every agent alone, then play its episodes on the pool."""

import functools
import math
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from rich.progress import Progress

from agents import loading
from agents.baselines import AMPLITUDES
from agents.loading import UnfitError
from agents.specs import Entry, NamedAgent, default_controllers, resolve_all
from arm_envs import Disturbances, Task, checks
from arm_envs.files import write_together
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.user_code import unmasked
from benchmarks.common import terminal
from benchmarks.common.output import require_writable
from benchmarks.common.pages.page import describe_run
from benchmarks.common.scoring.episodes import Played, attempt, play, time_calls
from benchmarks.common.scoring.methods import SETTLE, scoring_of
from benchmarks.common.tasks import TaskSetup, changed_fields, choose_tasks, first_episode
from benchmarks.common.workers import Job, Pool, open_pool
from benchmarks.run import results as files
from benchmarks.run.compiling import compiling_ahead
from benchmarks.run.results import SWEEPS, Row

MAX_EPISODES = 1_000_000
BATCH = 100  # episodes in a job. It is fixed, so scores do not depend on the workers
TIMED_EPISODES = 10
_ADAPTED_TO = {"payload", "mismatch", "push", "latency", "motor_lag", "friction"}


@unmasked()
def evaluate(
    agents: Any = None,
    env: str | Sequence[str] = (),
    *,
    arm: SerialArm | str | os.PathLike[str] | None = None,
    scenario: str | Sequence[str] = "nominal",
    episodes: int = 200,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
    task: Task | str | None = None,
    action: str | None = None,
    dt: float | None = None,
    tolerance: float | None = None,
    disturbances: Disturbances | Mapping[str, Any] | None = None,
) -> list[dict[str, Any]]:
    """Score agents on the same seeded episodes, as `arm-bench run` does.

    Args:
        agents: a list, or a dict by name, of: what `--agents` takes, objects with SB3's `predict`,
            or factories that take the environment. By default, all shipped agents that suit each
            task. With no workers, objects and factories play in this process.
        env: environment ids, of any tasks. By default both stock arms reach.
        arm: an `Arm` or a `SpatialArm`; an arm, URDF or MJCF file; or a stock arm's name, such as
            "panda". It reaches, unless `env` is ArmPose-v0, ArmTrack-v0 or ArmObstacles-v0.
        scenario: scenario names, or "all".
        episodes: for each agent, environment and scenario.
        seed: chooses the episodes. Different seeds share none.
        out: a folder for report.html, episodes.csv and results.json. By default none is written.
        workers, scheduler: local processes, or a Dask scheduler's address, to play episodes on.
        progress: show progress bars.
        task: an `arm_envs.Task`, or its name as module:NAME, in place of `env`. It is played on
            `arm`, or else on its own.
        action: "torque", or "position" for the set-points of the joints' servos. By default it is
            "torque", or that of `task`.
        dt, tolerance: as `gym.make` takes them. An episode keeps its number of steps.
        disturbances: a `Disturbances`, or a dict of its fields. Those that it sets replace each
            scenario's, so that with `nominal` they are the only ones.

    Returns:
        The `results` of results.json, in metres and seconds. An agent that raised, returned NaN
        or killed its process has its `error` set, and None for its scores. A score that the task
        does not have is None too. An error in one of a Task's functions is raised as a ValueError.
    """
    episodes = checks.integer("episodes", episodes, 1, MAX_EPISODES)
    first = first_episode(seed)
    if out is not None:
        require_writable(Path(out), [files.RESULTS, files.EPISODES, files.REPORT])
    given = None if agents is None else resolve_all(agents)
    nominal = choose_tasks(
        _listed(env),
        arm,
        task,
        action=action,
        dt=dt,
        tolerance=tolerance,
        disturbances=disturbances,
    )
    by_env = {each.env: each.under_each(_listed(scenario)) for each in nominal}
    tasks = [each for own in by_env.values() for each in own]
    named_agents = {
        name: resolve_all(default_specs(own)) if given is None else given
        for name, own in by_env.items()
    }
    if not all(named_agents.values()):
        raise ValueError("Give at least one agent")

    with open_pool(workers, scheduler) as pool:
        wanted = SWEEPS if out is not None else ()
        points = [point for sweep in wanted for each in tasks for point in sweep.tasks(each)]
        with compiling_ahead([*tasks, *points], named_agents):
            rows = plan_rows(tasks, named_agents, episodes)  # which builds agents, and so compiles
            if out is not None:
                from benchmarks.run.report import report_html  # Matplotlib loads slowly
        sweeps = {sweep: sweep.rows(rows) for sweep in wanted}
        measure(rows, [row for own in sweeps.values() for row in own], first, pool, progress)
    results = [row.result for row in rows]

    if out is not None:
        settings = {
            "episodes": episodes,
            "workers": pool.size,
            "action": tasks[0].action,
            "conditions": tasks[0].conditions,
            "scenarios": list(dict.fromkeys(each.scenario_name for each in tasks)),
            "agents": list(dict.fromkeys(a.name for own in named_agents.values() for a in own)),
            "arms": {each.env: each.arm.to_dict() for each in tasks},
        }
        if signature := tasks[0].definition.signature():
            settings |= {"task": tasks[0].name, "task_signature": signature}
        meta = describe_run(int(seed), settings)
        swept = {sweep: sweep.results(own) for sweep, own in sweeps.items()}
        write_together(
            {
                Path(out, files.EPISODES): files.episodes_csv(rows),
                Path(out, files.REPORT): report_html(meta, rows, swept),
                Path(out, files.RESULTS): files.results_json(meta, results, swept),
            }
        )
    return results


def _listed(names: Any) -> list[str]:
    return list(names) if isinstance(names, list | tuple) else [names]


def default_specs(tasks: Sequence[TaskSetup]) -> list[str]:
    """All shipped agents that suit one environment, with options for its disturbances."""
    disturbances = [task.scenario.disturbances for task in tasks]
    forms = [""]
    if any(changed_fields(each).keys() & _ADAPTED_TO for each in disturbances):
        forms.append(":adaptive")
    forms += [f":delay={delay}" for delay in sorted({d.delay for d in disturbances} - {0})]
    policies = [
        name
        for name in sorted(loading.shipped_names(), key=lambda name: "-" in name)  # variants last
        if _was_trained_on(name, tasks[0])
    ]
    controllers = default_controllers(tasks[0].make())
    to_shield = scoring_of(tasks[0]).need_shield
    specs = []
    for form in forms:
        specs += [name + form for name in controllers]
        specs += [
            f"{name}{form}{',' if form else ':'}shield" for name in controllers if name in to_shield
        ]
    if ":adaptive" in forms and "pd" in controllers:  # the baseline that adaptation has to beat
        specs.append("pid:shield" if to_shield else "pid")
    if tasks[0].action == "position" and tasks[0].has_target:
        specs.append("ik")
    return [*specs, *policies, *(f"{name}:shield" for name in policies if to_shield), *AMPLITUDES]


def _was_trained_on(policy: str, task: TaskSetup) -> bool:
    try:
        files = loading.find_policies(policy, task.definition, task.dt).values()
    except UnfitError:
        return False
    return any(file.is_for(task.definition) for file in files)


def plan_rows(
    tasks: Sequence[TaskSetup], named_agents: Mapping[str, Sequence[NamedAgent]], episodes: int
) -> list[Row]:
    """A row for each task and each agent that suits it. An agent that suits none is an error."""
    rows = []
    refusals = {}
    for task in tasks:
        count = min(episodes, task.scenario.distinct_episodes or episodes)
        for named in named_agents[task.env]:
            try:
                rows.append(Row(task, named, named.entries(task.make()), count))
            except UnfitError as error:
                refusals[named.name, task.env] = error
    for (name, env), refusal in refusals.items():
        if all(row.agent.name != name for row in rows):
            raise refusal
        warnings.warn(f"Left out on {env}: {refusal}", stacklevel=1)
    return rows


def measure(
    timed: Sequence[Row], untimed: Sequence[Row], seed: int, pool: Pool, show: bool
) -> None:
    """Fill in the rows. Timing comes before the episodes, while the pool is idle."""
    with terminal.progress(show) as progress:
        bar = _Bar(progress, "Timing single calls", len(timed))
        for row in timed:
            bar.begin(row)
            job = _job(None, row, _time_entries, row.task, row.entries, seed, row.episodes)
            times = pool.run_alone(job, lost=str)
            if isinstance(times, str):
                row.error = times
            else:
                row.times = times
            bar.end(row, 1)
        bar.finish()
        _play_rows([*timed, *untimed], seed, pool, progress)
        _add_settle_bounds(timed, seed, progress)


def _add_settle_bounds(rows: Sequence[Row], seed: int, progress: Progress) -> None:
    episodes = {
        row.task: row.episodes
        for row in rows
        if row.task.arm.has_speed_limit and SETTLE in scoring_of(row.task).columns
    }
    if not episodes:
        return
    from benchmarks.common.scoring.settle_bound import mean_settle_bound  # SciPy loads slowly

    tasks = progress.track(episodes, description="Bounding the settle times")
    bounds = {task: mean_settle_bound(task, seed, episodes[task]) for task in tasks}
    for row in rows:
        row.settle_bound = bounds.get(row.task)


def _play_rows(rows: Sequence[Row], seed: int, pool: Pool, progress: Progress) -> None:
    bar = _Bar(progress, "Playing episodes", sum(row.scores.size for row in rows))
    jobs = _batches(rows, seed, bar)
    errors = []
    for (index, entry, first), outcome in pool.run(lambda: next(jobs, None), lost=str):
        row = rows[index]
        bar.end(row, min(BATCH, row.episodes - first))
        if isinstance(outcome, str):
            errors.append((index, entry, first, outcome))
            row.error = outcome
        else:
            row.add(entry, first, outcome)
    bar.finish()
    for index, _, _, error in sorted(errors, reverse=True):  # the earliest, whichever ended first
        rows[index].error = error


class _Bar:
    """A progress bar that names the agents that are running."""

    def __init__(self, progress: Progress, title: str, total: int) -> None:
        self._progress = progress
        self._title = title
        self._total = total
        self._bar = progress.add_task(title, total=total)
        self._shown = ""
        self._running: list[str] = []

    def begin(self, row: Row) -> None:
        self._running.append(row.agent.name)
        self._name_agents()

    def end(self, row: Row, amount: int) -> None:
        self._running.remove(row.agent.name)
        self._progress.advance(self._bar, amount)
        if self._running:
            self._name_agents()

    def finish(self) -> None:
        self._progress.update(self._bar, completed=self._total, description=self._title)

    def _name_agents(self) -> None:
        if (text := f"{self._title}: {', '.join(dict.fromkeys(self._running))}") != self._shown:
            self._shown = text  # drawn at once: the agent may hang before the next refresh
            self._progress.update(self._bar, description=text, refresh=True)


def _batches(rows: Sequence[Row], seed: int, bar: _Bar) -> Iterator[Job]:
    for index, row in enumerate(rows):
        for number, entry in enumerate(row.entries):
            for first in range(0, row.episodes, BATCH):
                if not row.error:
                    bar.begin(row)
                    batch = row.task, entry, seed + first, min(BATCH, row.episodes - first)
                    yield _job((index, number, first), row, _play_batch, *batch)


def _job(key: Any, row: Row, work: Callable[..., Any], *arguments: Any) -> Job:
    return Job(key, functools.partial(attempt, work, *arguments), row.agent.isolated)


def _play_batch(task: TaskSetup, entry: Entry, seed: int, episodes: int) -> Played:
    with warnings.catch_warnings(action="ignore"):  # timing has shown them already
        agent = entry.build(task.make())
    return play(task, agent, seed, episodes)


def _time_entries(task: TaskSetup, entries: list[Entry], seed: int, episodes: int) -> np.ndarray:
    each = math.ceil(min(TIMED_EPISODES, episodes) / len(entries))
    agents = (entry.build(task.make()) for entry in entries)
    return np.concatenate([time_calls(task, agent, seed, each) for agent in agents])
