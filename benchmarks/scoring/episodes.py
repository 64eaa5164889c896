"""The one loop that every agent's episodes go through, and each episode's scores."""

import dataclasses
from typing import Any

import numpy as np

from arm_envs.registration import EPISODE_STEPS
from benchmarks.tasks import DT, Task

PATHS = 8  # hand paths kept for the report
SCORES = np.dtype(
    [
        ("seed", np.int64),
        ("success", bool),
        ("final_error", float),  # m
        ("settle_time", float),  # s
        ("effort", float),
        ("return", float),
    ]
)


@dataclasses.dataclass(frozen=True)
class Played:
    """A batch of episodes."""

    scores: np.ndarray  # SCORES, one for each episode
    distances: np.ndarray  # (steps, episodes)
    paths: np.ndarray  # (up to PATHS, steps + 1, 2), of the hand
    targets: np.ndarray  # (up to PATHS, 2)


def play(task: Task, agent: Any, seed: int, episodes: int) -> Played:
    """Play the episodes with the seeds from `seed` on, as one batch."""
    env = task.make_vec(episodes)
    observations, state = task.reset(env, seed), None
    distances, poses = np.empty((EPISODE_STEPS, episodes)), [env.q[:PATHS]]
    scores = np.zeros(episodes, SCORES)
    for step in range(EPISODE_STEPS):
        starts = np.full(episodes, step == 0)
        actions, state = agent.predict(
            observations, state=state, episode_start=starts, deterministic=True
        )
        observations, rewards, _, _, info = env.step(actions)
        distances[step] = info["distance"]
        scores["return"] += rewards
        scores["effort"] += np.mean(np.clip(actions, -1, 1) ** 2, axis=1, dtype=float)
        poses.append(env.q[:PATHS])

    scores["seed"] = seed + np.arange(episodes)
    scores["success"] = info["is_success"]
    scores["final_error"] = distances[-1]
    scores["settle_time"] = settle_times(distances <= env.tolerance, info["is_success"])
    scores["effort"] /= EPISODE_STEPS
    return Played(scores, distances, task.arm.hand(np.stack(poses, axis=1)), env.target[:PATHS])


def settle_times(within: np.ndarray, success: np.ndarray) -> np.ndarray:
    """k·dt for the first step k, from 1, that the hand stays within from; the length on failure."""
    steps_held = np.cumprod(within[::-1], axis=0).sum(axis=0)
    return DT * np.where(success, len(within) - steps_held + 1, len(within))
