"""The benchmark as one call."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from arm_envs import Task, checks
from arm_envs.files import write_together
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.user_code import unmasked
from benchmarks.common.agent_loading.specs import resolve_all
from benchmarks.common.output import require_writable
from benchmarks.common.pages.data import describe_run
from benchmarks.common.tasks import choose_tasks, first_episode
from benchmarks.common.workers import open_pool
from benchmarks.run import results as files
from benchmarks.run.benchmark import default_specs, measure, plan_rows
from benchmarks.run.compiling import compiling_ahead
from benchmarks.run.sweeps import SWEEPS

MAX_EPISODES = 1_000_000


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
    nominal = choose_tasks(_listed(env), arm, task=task, action=action)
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
    results = [row.summary() for row in rows]

    if out is not None:
        settings: dict[str, Any] = {"episodes": episodes, "workers": pool.size}
        settings["action"] = tasks[0].action
        settings["scenarios"] = list(dict.fromkeys(each.scenario_name for each in tasks))
        settings["agents"] = list(
            dict.fromkeys(c.name for own in named_agents.values() for c in own)
        )
        settings["arms"] = {each.env: each.arm.to_dict() for each in tasks}
        if signature := tasks[0].definition.signature():
            settings |= {"task": tasks[0].name, "task_signature": signature}
        meta = describe_run(int(seed), settings)
        swept = {sweep: sweep.results(own) for sweep, own in sweeps.items()}
        write_together(
            {
                Path(out, files.EPISODES): files.episodes_csv(rows),
                Path(out, files.REPORT): report_html(meta, rows, results, swept),
                Path(out, files.RESULTS): files.results_json(meta, results, swept),
            }
        )
    return results


def _listed(names: Any) -> list[str]:
    return list(names) if isinstance(names, list | tuple) else [names]
