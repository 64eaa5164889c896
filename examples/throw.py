"""Throwing: at step 40, the hand has to pass through a point with a given velocity.

python examples/throw.py
arm-bench run --task examples/throw.py:THROW
"""

from typing import Any

import gymnasium as gym
import numpy as np

import agents
import arm_envs

RELEASE = 40  # the step at which the hand lets go


def draw(arm: arm_envs.Arm, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The goal is the point of release in m, and then the velocity there in m/s."""
    return {"goal": np.r_[rng.uniform(0.2, 0.4, 2), rng.uniform(-1, 1, 2)]}


def cost(s: Any) -> np.ndarray:
    due = 1.0 if s.step == RELEASE else 0.0
    position_error = s.hand - s.goal[:2]
    velocity_error = s.hand_velocity - s.goal[2:]
    return np.concatenate((due * position_error, 0.1 * due * velocity_error, 1e-4 * s.u))


def success(s: Any) -> Any:
    on_the_point = np.linalg.norm(s.hand - s.goal[:2]) < 0.02
    return on_the_point and np.linalg.norm(s.hand_velocity - s.goal[2:]) < 0.2


def marks(s: Any) -> list[np.ndarray]:
    return [s.goal[:2]]


THROW = arm_envs.Task(draw=draw, cost=cost, success=success, marks=marks, steps=RELEASE)


def main() -> None:
    envs = gym.make_vec("ArmTask-v0", 20, task=THROW)
    agent = agents.ILQR(envs)
    state = None
    observations, _ = envs.reset(seed=0)
    for _ in range(THROW.steps):
        actions, state = agent.predict(observations, state)
        observations, _, _, _, info = envs.step(actions)
    print(f"iLQR succeeded in {info['is_success'].sum()} of 20 throws")


if __name__ == "__main__":
    main()
