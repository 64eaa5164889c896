"""A user's task to time: at step 40, the hand must pass through a point with a given velocity."""

from typing import Any

import numpy as np

import arm_envs


def draw(arm: arm_envs.Arm, rng: np.random.Generator) -> dict[str, np.ndarray]:
    return {"goal": np.r_[rng.uniform(0.2, 0.4, 2), rng.uniform(-1, 1, 2)]}


def cost(s: Any) -> np.ndarray:
    due = 1.0 if s.step == 40 else 0.0
    return np.concatenate(
        (due * (s.hand - s.goal[:2]), 0.1 * due * (s.hand_velocity - s.goal[2:]), 1e-4 * s.u)
    )


def success(s: Any) -> Any:
    return (
        np.linalg.norm(s.hand - s.goal[:2]) < 0.02
        and np.linalg.norm(s.hand_velocity - s.goal[2:]) < 0.2
    )


THROW = arm_envs.Task(draw=draw, cost=cost, success=success, steps=40)
