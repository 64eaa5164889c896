"""One segment of training: from a checkpoint to the next.

Each segment starts from saved bytes and a seed of its own, so a run gives the same policy however
often it is interrupted, and on whichever workers it runs.
"""

import dataclasses
import math
import time
from typing import Any

import numpy as np
import torch

from agents.learned.policy import Policy
from benchmarks.common.scenarios import Scenario
from benchmarks.common.scoring.episodes import play
from benchmarks.common.tasks import VALIDATION_SEED, TaskSetup
from benchmarks.train import apg, model_free
from benchmarks.train.checkpoint import Checkpoint

SEGMENTS = 20
VALIDATION_EPISODES = 500


def train_segment(run: Checkpoint) -> tuple[Checkpoint, dict[str, bytes]]:
    """The next checkpoint, and the files that make its model usable."""
    recipe = run.recipe
    scenario = Scenario("training", recipe.disturbances)
    task = TaskSetup(
        run.env, run.arm, scenario=scenario, user_task=run.user_task, action=run.action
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
