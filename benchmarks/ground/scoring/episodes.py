"""The one loop that every agent's episodes go through, and each episode's scores."""

import dataclasses
from typing import Any

import numpy as np

from arm_envs.registration import DT, EPISODE_STEPS
from benchmarks.ground.scoring.runaways import step_and_stop_runaways
from benchmarks.ground.tasks.task import Task

PATHS = 8  # hand paths kept for the report
DIVERGED_REWARD = -2.0  # less than any step earns
SCORES = np.dtype(
    [
        ("seed", np.int64),
        ("success", bool),
        ("final_error", float),  # m
        ("settle_time", float),  # s
        ("effort", float),
        ("return", float),
        ("diverged", bool),
    ]
)


@dataclasses.dataclass(frozen=True)
class Played:
    """A batch of episodes."""

    scores: np.ndarray  # SCORES, one for each episode
    distances: np.ndarray  # (steps, episodes)
    paths: np.ndarray  # (up to PATHS, steps + 1, 2), of the hand; NaN once diverged
    targets: np.ndarray  # (up to PATHS, 2)


def play(task: Task, agent: Any, seed: int, episodes: int) -> Played:
    """Play the episodes with the seeds from `seed` on, as one batch.

    From the step at which an episode diverges, it scores the worst there is: the hand as far from
    the target as it can be, full effort, and `DIVERGED_REWARD`.
    """
    env = task.make_vec(episodes)
    observations, state = task.reset(env, seed), None
    distances, poses = np.empty((EPISODE_STEPS, episodes)), [env.q[:PATHS]]
    scores = np.zeros(episodes, SCORES)
    diverged = np.zeros((EPISODE_STEPS + 1, episodes), bool)  # at each pose
    for step in range(EPISODE_STEPS):
        starts = np.full(episodes, step == 0)
        actions, state = agent.predict(
            observations, state=state, episode_start=starts, deterministic=True
        )
        if np.shape(actions) != env.action_space.shape:
            raise ValueError(
                f"predict gets a batch of {episodes} observations, and must return actions of "
                f"shape {env.action_space.shape}; got {np.shape(actions)}"
            )
        (observations, rewards, _, _, info), halted = step_and_stop_runaways(env.step, env, actions)
        diverged[step + 1 :, halted] = True
        lost, farthest = diverged[step + 1], task.arm.reach + np.hypot(*env.target.T)
        efforts = np.mean(np.clip(actions, -1, 1) ** 2, axis=1, dtype=float)
        distances[step] = np.where(lost, farthest, info["distance"])
        scores["return"] += np.where(lost, DIVERGED_REWARD, rewards)
        scores["effort"] += np.where(lost, 1.0, efforts)
        poses.append(env.q[:PATHS])

    scores["seed"] = seed + np.arange(episodes)
    scores["diverged"] = diverged[-1]
    scores["success"] = info["is_success"] & ~scores["diverged"]
    scores["final_error"] = distances[-1]
    scores["settle_time"] = settle_times(distances <= env.tolerance, scores["success"])
    scores["effort"] /= EPISODE_STEPS
    paths = task.arm.hand(np.stack(poses, axis=1))
    paths[diverged.T[:PATHS]] = np.nan
    return Played(scores, distances, paths, env.target[:PATHS])


def settle_times(within: np.ndarray, success: np.ndarray) -> np.ndarray:
    """k·dt for the first step k, from 1, that the hand stays within from; the length on failure."""
    steps_held = np.cumprod(within[::-1], axis=0).sum(axis=0)
    return DT * np.where(success, len(within) - steps_held + 1, len(within))


def summarize(scores: np.ndarray) -> dict[str, float]:
    return {
        "success_rate": float(scores["success"].mean()),
        "final_error_median": float(np.median(scores["final_error"])),
        "settle_time_mean": float(scores["settle_time"].mean()),
        "effort_mean": float(scores["effort"].mean()),
        "return_mean": float(scores["return"].mean()),
    }
