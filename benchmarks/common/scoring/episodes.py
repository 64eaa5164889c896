"""The one loop that every agent's episodes go through, and each episode's scores."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from arm_envs.registration import DT
from benchmarks.common.scoring.divergence import step_and_halt_diverged
from benchmarks.common.tasks.task import TaskSetup

PATHS = 8  # episodes whose motion is kept for the report
_FULL_SWING = 2.0  # of an action, from one limit to the other
SCORES = np.dtype(
    [
        ("seed", np.int64),
        ("success", bool),
        ("final_error", float),  # m
        ("settle_time", float),  # s
        ("effort", float),
        ("return", float),
        ("diverged", bool),
        ("chatter", float),
        ("rms_error", float),  # m
        ("touched", bool),  # a new score goes last: these are the columns of episodes.csv
    ]
)
# What a result says of many episodes: by name, a statistic of their scores.
SUMMARIES: dict[str, Callable[[np.ndarray], Any]] = {
    "success_rate": lambda scores: scores["success"].mean(),
    "final_error_median": lambda scores: np.median(scores["final_error"]),
    "settle_time_mean": lambda scores: scores["settle_time"].mean(),
    "effort_mean": lambda scores: scores["effort"].mean(),
    "return_mean": lambda scores: scores["return"].mean(),
    "chatter_mean": lambda scores: scores["chatter"].mean(),
    "rms_error_mean": lambda scores: scores["rms_error"].mean(),
    "touch_rate": lambda scores: scores["touched"].mean(),
    "stuck_rate": lambda scores: np.mean(~(scores["success"] | scores["touched"])),
}


@dataclasses.dataclass(frozen=True)
class Played:
    """A batch of episodes."""

    scores: np.ndarray  # SCORES, one for each episode
    distances: np.ndarray  # (steps, episodes)
    paths: np.ndarray  # (up to PATHS, steps + 1, 2), of the hand; NaN once diverged
    targets: np.ndarray  # (up to PATHS, 2)
    angles: np.ndarray  # (up to PATHS, steps + 1, n); NaN once diverged
    actions: np.ndarray  # (up to PATHS, steps, n), likewise: clipped, and 0 for a passive joint
    scenery: list[dict[str, Any]]  # up to PATHS: each one's `path` or `circles`, if it has any


def play(task: TaskSetup, agent: Any, seed: int, episodes: int) -> Played:
    """Play the episodes with the seeds from `seed` on, as one batch.

    From the step at which an episode diverges, it scores the worst there is: the hand as far from
    the target as it can be, full effort and chatter, a touch, and the task's `worst_reward`.
    """
    env = task.make_vec(episodes)
    observations, state = task.reset(env, seed), None
    distances, poses = np.empty((task.steps, episodes)), [env.q[:PATHS]]
    scores = np.zeros(episodes, SCORES)
    scenery = [task.definition.scenery(env._simulation, row) for row in range(len(poses[0]))]
    diverged = np.zeros((task.steps + 1, episodes), bool)  # at each pose
    driven, commands = (
        task.arm.max_torque > 0,
        np.empty((task.steps, episodes, task.arm.n_links)),
    )
    for step in range(task.steps):
        actions, state = ask(agent, env, observations, state, step)
        (observations, rewards, _, _, info), halted = step_and_halt_diverged(env.step, env, actions)
        diverged[step + 1 :, halted] = True
        lost = diverged[step + 1]
        farthest = task.arm.reach + np.hypot(*env.target.T) if lost.any() else 0.0
        commands[step] = clipped = np.clip(actions, -1, 1)
        efforts = np.mean(clipped**2, axis=1, dtype=float)
        distances[step] = np.where(lost, farthest, info["distance"])
        scores["return"] += np.where(lost, task.definition.worst_reward or 0.0, rewards)
        scores["effort"] += np.where(lost, 1.0, efforts)
        if "cost" in info:
            scores["touched"] |= lost | (info["cost"] > 0)
        poses.append(env.q[:PATHS])

    scores["seed"] = seed + np.arange(episodes)
    scores["diverged"] = diverged[-1]
    scores["success"] = info["is_success"] & ~scores["diverged"]
    scores["final_error"] = distances[-1]
    scores["rms_error"] = np.sqrt(np.mean(distances**2, axis=0))
    scores["settle_time"] = settle_times(distances <= env.tolerance, scores["success"])
    scores["effort"] /= task.steps
    commands *= driven
    changes = np.abs(np.diff(commands, axis=0)).sum(axis=2) / max(driven.sum(), 1)
    scores["chatter"] = np.where(diverged[2:], _FULL_SWING, changes).mean(axis=0)

    angles = np.stack(poses, axis=1)
    paths = task.arm.hand(angles)
    paths[diverged.T[:PATHS]] = angles[diverged.T[:PATHS]] = commands[diverged[1:]] = np.nan
    kept = commands[:, :PATHS].swapaxes(0, 1).copy()
    return Played(scores, distances, paths, env.target[:PATHS], angles, kept, scenery)


def ask(agent: Any, env: Any, observations: Any, state: Any, step: int) -> tuple[Any, Any]:
    """The agent's actions for a step of the vector `env`, and its next state."""
    starts = np.full(env.num_envs, step == 0)
    try:
        actions, state = agent.predict(
            observations, state=state, episode_start=starts, deterministic=True
        )
    except (ValueError, IndexError) as error:
        if step:
            raise
        shape = getattr(observations, "shape", "a dict of arrays")
        raise ValueError(f"{error} (predict gets a batch of observations, here {shape})") from error
    if np.shape(actions) != env.action_space.shape:
        raise ValueError(
            f"predict gets a batch of {env.num_envs} observations, and must return actions of "
            f"shape {env.action_space.shape}; got {np.shape(actions)}"
        )
    return actions, state


def settle_times(within: np.ndarray, success: np.ndarray) -> np.ndarray:
    """k·dt for the first step k, from 1, that the hand stays within from; the length on failure."""
    steps_held = np.cumprod(within[::-1], axis=0).sum(axis=0)
    return DT * np.where(success, len(within) - steps_held + 1, len(within))


def summarize(scores: np.ndarray) -> dict[str, float]:
    return {name: float(of(scores)) for name, of in SUMMARIES.items()}
