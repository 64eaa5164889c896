"""The benchmark as one call."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from arm_envs import Arm, checks
from arm_envs.files import write_together
from benchmarks.common.agent_loading.specs import resolve_all
from benchmarks.common.console.interrupts import unmasked
from benchmarks.common.console.output import require_writable
from benchmarks.common.pages.data import describe_run
from benchmarks.common.tasks.task import MAX_SEED, choose_tasks
from benchmarks.common.workers.pool import open_pool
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
    arm: Arm | str | os.PathLike[str] | None = None,
    scenario: str | Sequence[str] = "nominal",
    episodes: int = 200,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> list[dict[str, Any]]:
    """Score agents on the same seeded episodes, as `arm-bench run` does.

    Args:
        agents: a list, or a dict by name, of: what `--agents` takes, objects with SB3's `predict`,
            or factories that take the environment. By default all that ships for each task.
        env: environment ids, of any tasks. By default both stock arms reach.
        arm: an `Arm`, or an arm, URDF or MJCF file. It reaches, unless `env` is ArmTrack-v0 or
            ArmObstacles-v0.
        scenario: scenario names, or "all".
        episodes: for each agent, environment and scenario. They have the seeds from `seed` on.
        out: a folder for report.html, episodes.csv and results.json. By default none is written.
        workers, scheduler: local processes, or a Dask scheduler's address, to play episodes on.
        progress: show progress bars.

    Returns:
        The `results` of results.json, in metres and seconds. An agent that raised, returned NaN
        or killed its process has its `error` set, and None for its scores.
    """
    episodes = checks.integer("episodes", episodes, 1, MAX_EPISODES)
    seed = checks.integer("seed", seed, 0, MAX_SEED)
    if out is not None:
        require_writable(Path(out), [files.RESULTS, files.EPISODES, files.REPORT])
    nominal = choose_tasks(_listed(env), arm)
    by_env = {task.env: task.under_each(_listed(scenario)) for task in nominal}
    tasks = [task for own in by_env.values() for task in own]
    if agents is None:
        contenders = {name: resolve_all(default_specs(own)) for name, own in by_env.items()}
    else:
        contenders = dict.fromkeys(by_env, resolve_all(agents))
    if not all(contenders.values()):
        raise ValueError("Give at least one agent")

    with open_pool(workers, scheduler) as pool:
        wanted = SWEEPS if out is not None else ()
        points = [point for sweep in wanted for task in tasks for point in sweep.tasks(task)]
        with compiling_ahead([*tasks, *points], contenders):
            rows = plan_rows(tasks, contenders, episodes)  # which builds agents, and so compiles
            if out is not None:
                from benchmarks.run.report import report_html  # Matplotlib loads slowly
        sweeps = {sweep: sweep.rows(rows) for sweep in wanted}
        measure(rows, [row for own in sweeps.values() for row in own], seed, pool, progress)
    results = [row.summary() for row in rows]

    if out is not None:
        settings: dict[str, Any] = {"episodes": episodes, "workers": pool.size}
        settings["scenarios"] = list(dict.fromkeys(task.scenario_name for task in tasks))
        settings["agents"] = list(dict.fromkeys(c.name for own in contenders.values() for c in own))
        settings["arms"] = {task.env: task.arm.to_dict() for task in tasks}
        meta = describe_run(seed, settings)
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
