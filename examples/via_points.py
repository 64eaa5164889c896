"""Via points: the hand visits three points on a schedule, smoothly, and stops on the last.

python examples/via_points.py
arm-bench watch --task examples/via_points.py:VIA_POINTS --agents ilqr mppi
"""

from typing import Any

import gymnasium as gym
import numpy as np

import agents
import arm_envs

POINTS = 3
INTERVAL = 30  # steps from one point to the next
STEPS = POINTS * INTERVAL


def draw(arm: arm_envs.Arm, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The points are the hands of poses near the start, so the arm can get to them all."""
    start = rng.uniform(0.3, 1.2, arm.n_links)
    poses = start + rng.uniform(-0.7, 0.7, (POINTS, arm.n_links))
    return {"goal": arm.hand(poses).ravel(), "q": start}


def error(s: Any) -> np.ndarray:
    """From the point that is due next to the hand."""
    index = min((s.step - 1) // INTERVAL, POINTS - 1)
    return s.hand - s.goal[2 * index : 2 * index + 2]


def cost(s: Any) -> np.ndarray:
    due = s.step % INTERVAL == 0
    last = s.step == STEPS
    return np.concatenate((due * error(s), 0.05 * last * s.dq, 3e-4 * (s.u - s.last_u)))


def missed(s: Any) -> Any:
    return s.step % INTERVAL == 0 and np.linalg.norm(error(s)) > 0.01


def success(s: Any) -> Any:
    """A miss ends the episode, so an episode that gets this far has met the other points."""
    return s.step == STEPS and not missed(s)


VIA_POINTS = arm_envs.Task(draw=draw, cost=cost, success=success, terminated=missed, steps=STEPS)


def main() -> None:
    env = gym.make("ArmTask-v0", task=VIA_POINTS)
    agent = agents.ILQR(env)
    for seed in range(5):
        observation, info = env.reset(seed=seed)
        state = None
        ended = False
        while not ended:
            action, state = agent.predict(observation, state)
            observation, _, terminated, truncated, info = env.step(action)
            ended = terminated or truncated
        print(f"Seed {seed}:", "met every point" if info["is_success"] else "missed a point")


if __name__ == "__main__":
    main()
