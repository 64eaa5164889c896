"""Training runs from start to end. Workers train; only this process touches the disk."""

import contextlib
import dataclasses
import functools
import math
import time
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from agents.learned.policy import Policy
from agents.learned.policy_file import DESCRIPTION
from arm_envs import checks
from arm_envs.files import write_together
from arm_envs.registration import ENVIRONMENTS, GOAL_ENVS, USER_TASK_ENV
from benchmarks.common import terminal
from benchmarks.common.output import exclusive, require_writable
from benchmarks.common.scenarios import Scenario
from benchmarks.common.scoring.episodes import play
from benchmarks.common.tasks import VALIDATION_SEED, TaskSetup
from benchmarks.common.workers import Job, Pool
from benchmarks.train import checkpoint
from benchmarks.train.checkpoint import Checkpoint, read_checkpoint
from benchmarks.train.recipes import Recipe, recipe_for

MAX_STEPS = 10**11
SEGMENTS = 20
VALIDATION_EPISODES = 500
_FOR_APG = ("payload", "mismatch", "friction", "probability")


@contextlib.contextmanager
def open_runs(
    name: str, task: TaskSetup, seeds: Sequence[int], steps: int | None, out: Path
) -> Iterator[dict[Path, Checkpoint]]:
    """Lock each seed's folder, and give its saved checkpoint, or a new one if it has none."""
    recipe = _under_conditions(recipe_for(name, task.definition), task)
    with_flat_observations = [env for env in (*ENVIRONMENTS, USER_TASK_ENV) if env not in GOAL_ENVS]
    checks.choice("environment to train on", task.env, with_flat_observations)
    if steps is not None:
        recipe = dataclasses.replace(recipe, steps=checks.integer("steps", steps, 1, MAX_STEPS))
    if not seeds:
        raise ValueError("Give at least one seed")
    env = task.env if task.action == "torque" else f"{task.env}-{task.action}"
    folders = {
        out / name / env / f"seed{checks.integer('seed', seed, 0, 2**31 - 1)}": seed
        for seed in seeds
    }
    with contextlib.ExitStack() as locks:
        runs = {}
        for folder, seed in folders.items():
            require_writable(folder)
            locks.enter_context(exclusive(folder / checkpoint.NAME))
            run = _resumed(folder, task, steps) or Checkpoint(
                name, task.env, task.arm, seed, recipe
            )
            runs[folder] = dataclasses.replace(run, user_task=task.user_task, **task.describe())
        yield runs


def _under_conditions(recipe: Recipe, task: TaskSetup) -> Recipe:
    """The recipe with the user's disturbances. What it could not learn from is refused."""
    fields = task.conditions.get("disturbances", {})
    disturbances = dataclasses.replace(recipe.disturbances, **fields)
    if recipe.model_based and (others := [name for name in fields if name not in _FOR_APG]):
        raise ValueError(
            f"apg differentiates a step with no lags, sensors or pushes, so it takes only "
            f"{', '.join(_FOR_APG)} as disturbances. For {others[0]}, choose "
            "another --algo, such as ppo-hardware"
        )
    steps = getattr(recipe, "episode_steps", None) or task.steps
    if fields.get("push") and round(disturbances.push_time / task.dt) >= steps:
        raise ValueError(
            f"This recipe's episodes last {steps * task.dt:g} s, so give a push_time below that"
        )
    return dataclasses.replace(recipe, disturbances=disturbances)


def _resumed(folder: Path, task: TaskSetup, steps: int | None) -> Checkpoint | None:
    if not (folder / checkpoint.NAME).exists():
        if (folder / checkpoint.MODEL).exists() or (folder / DESCRIPTION).exists():
            raise ValueError(f"{folder} holds a model but no checkpoint: choose another --out")
        return None
    run = read_checkpoint(folder / checkpoint.NAME)
    changed = task.differences(vars(run) | {"task": run.task or task.name})  # format 1 names none
    # A finished policy may play other goals, but one run must keep drawing the same ones.
    goals = [
        (each or {}).get("goal", 0) for each in (run.task_signature, task.definition.signature())
    ]
    if not (changed or np.allclose(*goals)):
        changed.append("task")
    if steps not in (None, run.recipe.steps):
        changed.append("budget")
    if changed:
        raise ValueError(
            f"{folder} holds a run of {run.recipe.steps:,} steps on {run.task or run.env}, with "
            f"another {changed[0]}: repeat the command that began it, or choose another --out"
        )
    terminal.messages.print(f"Resuming {folder} from step {run.steps:,}")
    return run


def train(runs: dict[Path, Checkpoint], pool: Pool) -> list[Checkpoint]:
    """Take every run to its budget, saving after each segment."""
    runs = dict(runs)
    ready = deque(folder for folder, run in runs.items() if not run.finished)

    def jobs() -> Iterator[Job | None]:
        while True:
            while ready:
                folder = ready.popleft()
                yield Job(folder, functools.partial(train_segment, runs[folder]))
            yield None

    with terminal.progress() as progress:
        bars = {
            folder: progress.add_task(_status(run), total=run.recipe.steps, completed=run.steps)
            for folder, run in runs.items()
        }
        for folder, (run, exports) in pool.run(jobs()):
            files = exports | {checkpoint.NAME: run.to_bytes()}
            write_together({folder / name: content for name, content in files.items()})
            runs[folder] = run
            progress.update(bars[folder], completed=run.steps, description=_status(run))
            if not run.finished:
                ready.appendleft(folder)
    return list(runs.values())


def _status(run: Checkpoint) -> str:
    return f"{run.name} seed {run.seed}: {run.success_rate:4.0%} success"


def train_segment(run: Checkpoint) -> tuple[Checkpoint, dict[str, bytes]]:
    """The next checkpoint, and the files that make its model usable.

    Each segment starts from saved bytes and a seed of its own, so a run gives the same policy
    however often it is interrupted, and on whichever workers it runs.
    """
    import torch  # here, so that only workers load it

    from benchmarks.train import apg, model_free

    recipe = run.recipe
    scenario = Scenario("training", recipe.disturbances)
    task = TaskSetup(
        run.env, run.arm, "training", scenario, run.user_task, run.action, run.conditions
    )
    segment = run.steps * SEGMENTS // recipe.steps
    stop = -(-(segment + 1) * recipe.steps // SEGMENTS)
    if recipe.whole_episodes:  # a segment starts new episodes, and must get to their last step
        stop = max(stop, run.steps + recipe.envs * task.steps)
    seed = int(np.random.SeedSequence([run.seed, run.steps]).generate_state(1)[0])

    torch.set_num_threads(1)  # networks this small only lose time to threads
    started = time.thread_time()
    learner: Any = (apg if recipe.model_based else model_free).Learner(run, task, stop, seed)
    steps = learner.learn()
    run = dataclasses.replace(run, steps=steps, seconds=run.seconds + time.thread_time() - started)

    policy = learner.policy(run)
    scores = play(
        task, Policy(policy, task.definition), VALIDATION_SEED, VALIDATION_EPISODES
    ).scores
    point = {
        "steps": run.steps,
        "seconds": round(run.seconds, 1),
        "success_rate": float(scores["success"].mean()),
        "return_mean": float(f"{scores['return'].mean():.6g}"),
        "settle_time_mean": round(float(scores["settle_time"].mean()), 4),
        "rms_error_mean": float(f"{scores['rms_error'].mean():.4g}"),
        "touch_rate": float(scores["touched"].mean()),
    }
    # A task with no target has no distance and no settle time.
    point = {name: value for name, value in point.items() if not math.isnan(value)}
    files, private = learner.files(run.finished)
    run = dataclasses.replace(run, curve=[*run.curve, point], files=files | private)
    policy = dataclasses.replace(policy, training=policy.training | run.describe())
    return run, files | policy.contents()
