"""The benchmark as one call: time every agent alone, then play its episodes on the pool."""

import math
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from rich.progress import Progress

from agents import loading
from agents.baselines import AMPLITUDES
from agents.environment import UnfitError
from agents.specs import Entry, NamedAgent, resolve, resolve_all
from arm_envs import Disturbances, Task, checks
from arm_envs.files import write_together
from arm_envs.loading import ArmSource
from arm_envs.mechanics.scene import SceneSource
from arm_envs.user_code import unmasked
from benchmarks.common import terminal
from benchmarks.common.contenders import default_controllers, fitted, need_shield
from benchmarks.common.output import require_writable
from benchmarks.common.pages.page import describe_run, render_page
from benchmarks.common.scoring.episodes import PATHS, Played, agents_job, batches, play, time_calls
from benchmarks.common.scoring.methods import SETTLE, scoring_of
from benchmarks.common.tasks import TaskSetup, changed_fields, choose_tasks, first_episode
from benchmarks.common.workers import Job, Pool, open_pool
from benchmarks.run.compiling import compiling_ahead
from benchmarks.run.results import SWEEPS, Row, episodes_csv, results_json

MAX_EPISODES = 1_000_000
BATCH = 100  # episodes in a job. It is fixed, so scores do not depend on the workers
TIMED_EPISODES = 10
_FILES = ("episodes.csv", "report.html", "results.json")
_ADAPTED_TO = {"payload", "mismatch", "push", "latency", "motor_lag", "friction"}


@unmasked()
def evaluate(
    agents: Any = None,
    env: str | Sequence[str] = (),
    *,
    arm: ArmSource | None = None,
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
    scene: SceneSource | None = None,
    figures: str | None = None,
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
        action: the kind of action, as `gym.make` takes it, for the agents that can take any. By
            default it is "torque", or that of `task`. An agent with a kind of its own keeps that.
        dt, tolerance: as `gym.make` takes them. An episode keeps its number of steps.
        disturbances: a `Disturbances`, or a dict of its fields. Those that it sets replace each
            scenario's, so that with `nominal` they are the only ones.
        scene: an `arm_envs.Scene` or a scene file, for a spatial arm.
        figures: "pdf", "svg" or "png", to save each of the report's figures in `out`/figures.

    Returns:
        The `results` of results.json, in metres and seconds. An agent that raised, returned NaN
        or killed its process has its `error` set, and None for its scores. A score that the task
        does not have is None too. An error in one of a Task's functions is raised as a ValueError.
    """
    episodes = checks.integer("episodes", episodes, 1, MAX_EPISODES)
    first = first_episode(seed)
    if out is not None:
        require_writable(Path(out), _FILES)
    if figures is not None:
        checks.choice("type of figures", figures, ("pdf", "svg", "png"))
        if out is None:
            raise ValueError("figures go into a folder: give out= too")
        require_writable(Path(out, "figures"))
    given = None if agents is None else resolve_all(agents)
    if given == []:
        raise ValueError("Give at least one agent")
    nominal = choose_tasks(
        _listed(env),
        arm,
        task,
        action=action,
        dt=dt,
        tolerance=tolerance,
        disturbances=disturbances,
        scene=scene,
    )
    by_env = {each.env: each.under_each(_listed(scenario)) for each in nominal}
    tasks = list(chain(*by_env.values()))
    named_agents = {name: given or resolve_all(default_specs(own)) for name, own in by_env.items()}

    with open_pool(workers, scheduler) as pool:
        wanted = SWEEPS if out is not None else ()
        points = [point for sweep in wanted for each in tasks for point in sweep.tasks(each)]
        with compiling_ahead([*tasks, *points], named_agents):
            rows = plan_rows(tasks, named_agents, episodes)  # which builds agents, and so compiles
            if out is not None:
                from benchmarks.run.report import (  # Matplotlib loads slowly
                    report_sections,
                    save_figures,
                )
        sweeps = {sweep: sweep.rows(rows) for sweep in wanted}
        measure(rows, chain(*sweeps.values()), first, pool, progress)
    results = [row.result for row in rows]

    if out is not None:
        settings = {
            "episodes": episodes,
            "workers": pool.size,
            "scenarios": list(dict.fromkeys(each.scenario_name for each in tasks)),
            "agents": list(dict.fromkeys(named.name for named in chain(*named_agents.values()))),
            "arms": {each.env: each.arm.to_dict() for each in tasks},
            **tasks[0].describe(),
        }
        if not tasks[0].user_task:  # a run may have several built-in ones
            del settings["task"]
        meta = describe_run(int(seed), settings)
        swept = {sweep: sweep.results(own) for sweep, own in sweeps.items()}
        sections = report_sections(rows, swept)
        texts = (
            episodes_csv(rows),
            render_page("arm-envs benchmark", meta, sections),
            results_json(meta, results, swept),
        )
        write_together({Path(out, name): text for name, text in zip(_FILES, texts, strict=True)})
        if figures:
            save_figures(sections, Path(out, "figures"), figures)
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
    task = tasks[0]
    shipped = sorted(loading.shipped_names(), key=lambda name: "-" in name)  # variants last
    policies = [name for name in shipped if _was_trained_on(name, task)]
    controllers = default_controllers(task)
    to_shield = need_shield(task)
    specs = []
    for form in forms:
        specs += [name + form for name in controllers]
        specs += [
            f"{name}{form}{',' if form else ':'}shield" for name in controllers if name in to_shield
        ]
    if ":adaptive" in forms and "pd" in controllers:  # the baseline that adaptation has to beat
        specs.append("pid:shield" if to_shield else "pid")
    if task.action == "position" and task.has_target:
        specs.append("ik")
    return [*specs, *policies, *(f"{name}:shield" for name in policies if to_shield), *AMPLITUDES]


def _was_trained_on(policy: str, task: TaskSetup) -> bool:
    try:
        return fitted(task, resolve(policy))[1][0].as_trained
    except UnfitError:
        return False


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
                rows.append(Row(named, *fitted(task, named), count))
            except UnfitError as error:
                refusals[named.name, task.env] = error
    for (name, env), refusal in refusals.items():
        if all(row.agent.name != name for row in rows):
            raise refusal
        warnings.warn(f"Left out on {env}: {refusal}", stacklevel=1)
    return rows


def measure(
    timed: Sequence[Row], untimed: Iterable[Row], seed: int, pool: Pool, show: bool
) -> None:
    """Fill in the rows. Timing comes before the episodes, while the pool is idle."""
    timings = [
        agents_job((row, 0, 0), row.agent, _time_entries, row.task, row.entries, seed, row.episodes)
        for row in timed
    ]
    with terminal.progress(show) as progress:
        _run("Timing single calls", timings, Pool(pool.processes), progress)
        _run("Playing episodes", list(_batches([*timed, *untimed], seed)), pool, progress)
        limited = [row for row in timed if row.task.arm.has_speed_limit]
        if bounded := [row for row in limited if SETTLE in scoring_of(row.task).columns]:
            from benchmarks.common.scoring.settle_bound import mean_settle_bound  # SciPy is slow

            for row in progress.track(bounded, description="Bounding the settle times"):
                row.settle_bound = mean_settle_bound(row.task, seed, row.episodes)


def _run(title: str, jobs: list[Job], pool: Pool, progress: Progress) -> None:
    """Jobs whose keys are a row and a place in it, under a bar that names the latest agent."""
    bar = progress.add_task(title, total=len(jobs))

    def started() -> Iterator[Job]:
        for job in jobs:
            if not (row := job.key[0]).errors:
                # At once, since the agent may hang.
                progress.update(bar, description=f"{title}: {row.agent.name}", refresh=True)
                yield job

    for (row, *place), outcome in pool.run(started()):
        row.add(*place, outcome)
        progress.advance(bar)
    progress.update(bar, completed=len(jobs), description=title)


def _batches(rows: Iterable[Row], seed: int) -> Iterator[Job]:
    for row in rows:
        for number, entry in enumerate(row.entries):
            for first in range(0, row.episodes, BATCH):
                seeds = range(seed, seed + row.episodes)[first : first + BATCH]
                yield agents_job(
                    (row, number, first), row.agent, _play_batch, row.task, entry, seeds
                )


def _play_batch(task: TaskSetup, entry: Entry, seeds: range) -> Played:
    with warnings.catch_warnings(action="ignore"):  # timing has shown them already
        agent = entry.build(task.make())
    parts = [play(task, agent, each.start, len(each)) for each in batches(agent, seeds)]
    scores, distances, pictured = zip(*parts, strict=True)
    return Played(np.hstack(scores), np.hstack(distances), [*chain(*pictured[:PATHS])])


def _time_entries(task: TaskSetup, entries: list[Entry], seed: int, episodes: int) -> np.ndarray:
    each = math.ceil(min(TIMED_EPISODES, episodes) / len(entries))
    return np.hstack([time_calls(task, entry.build(task.make()), seed, each) for entry in entries])
