"""Reaching with another reward, and with no speeds in the observation.

A controller needs the speeds, so it refuses this task. A policy can learn it:

    arm-bench train --task examples/reach_without_speeds.py:REACH --algo ppo
    python examples/reach_without_speeds.py
"""

from typing import Any

import gymnasium as gym
import numpy as np

import arm_envs


def draw(arm: arm_envs.Arm, rng: np.random.Generator) -> dict[str, np.ndarray]:
    radius = arm.reach * rng.uniform(0.3, 0.9)
    angle = rng.uniform(-np.pi, np.pi)
    return {"goal": radius * np.array([np.cos(angle), np.sin(angle)])}


def cost(s: Any) -> np.ndarray:
    return np.concatenate((s.hand - s.goal, 0.02 * s.dq))


def reward(s: Any) -> float:
    """From 0 far away to 1 on the goal."""
    distance = np.linalg.norm(s.hand - s.goal)
    return 0.5 * (np.exp(-distance / 0.3) + np.exp(-distance / 0.03))


def success(s: Any) -> Any:
    return np.linalg.norm(s.hand - s.goal) < 0.03


def observe(s: Any) -> np.ndarray:
    return np.concatenate((np.cos(s.q), np.sin(s.q), s.goal, s.goal - s.hand, s.u))


REACH = arm_envs.Task(draw=draw, cost=cost, reward=reward, success=success, observe=observe)


def main() -> None:
    env = gym.make("ArmTask-v0", task=REACH)
    observation, _ = env.reset(seed=0)
    earned = sum(float(env.step(np.zeros(3))[1]) for _ in range(REACH.steps))
    print(
        f"An observation has {len(observation)} numbers. With no torque the return is {earned:.1f}"
    )


if __name__ == "__main__":
    main()
