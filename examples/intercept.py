"""Interception: a ball flies past, and the hand has to be where it is at step 30.

python examples/intercept.py    # writes intercept.gif
arm-bench watch --task examples/intercept.py:INTERCEPT --agents ilqr mppi
"""

from typing import Any

import gymnasium as gym
import numpy as np

import arm_envs
import benchmarks

CATCH = 30  # the step at which the hand meets the ball
DT = 0.02  # s
GRAVITY = np.array([0.0, -3.0])  # m/s², on a ball that is light enough to follow by eye


def draw(arm: arm_envs.Arm, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The goal is where the ball will be caught in m, and then its velocity there in m/s."""
    return {"goal": rng.uniform([0.1, 0.1, -1.0, -0.8], [0.4, 0.4, -0.5, -0.5])}


def ball(s: Any) -> np.ndarray:
    """It follows from the step, so that a planner sees it coming."""
    t = (s.step - CATCH) * DT
    return s.goal[:2] + t * s.goal[2:] + 0.5 * t * t * GRAVITY


def miss(s: Any) -> Any:
    return np.linalg.norm(s.hand - ball(s))


def cost(s: Any) -> np.ndarray:
    return np.concatenate(((s.step == CATCH) * (s.hand - ball(s)), 1e-4 * s.u))


INTERCEPT = arm_envs.Task(
    draw=draw,
    cost=cost,
    success=lambda s: s.step == CATCH and miss(s) < 0.01,
    marks=lambda s: [ball(s)],
    info={"miss": miss},
    steps=CATCH,
    dt=DT,
)


def main() -> None:
    episode = benchmarks.play("ilqr", gym.make("ArmTask-v0", task=INTERCEPT))
    episode.save("intercept.gif")
    print(f"iLQR's hand ended {1000 * episode.info['miss'][-1]:.1f} mm from the ball")


if __name__ == "__main__":
    main()
