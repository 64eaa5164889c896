"""Isaac Lab's Franka Reach, as a `Task`. docs/results.md lists what differs from the original.

arm-bench train --task examples/franka_reach.py:REACH --algo apg
python examples/franka_reach.py runs/apg ilqr    # scores them in MuJoCo
"""

import argparse
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np

import agents
import arm_envs

ARM = arm_envs.SpatialArm(**arm_envs.PANDA.to_dict(), servo_kp=80, servo_kd=4)
SPEED_LIMIT = ARM.speed_limit
DEFAULT_POSE = np.array([0, -0.569, 0, -2.81, 0, 3.037, 0.741])
FINGERS = 0.1034  # m from the frame `panda_hand`, which the targets are for, to our Panda's hand


def draw(arm: arm_envs.SpatialArm, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The goal is a point, and then the yaw as the last joint's angle with the elbow upright."""
    start = np.clip(DEFAULT_POSE * rng.uniform(0.5, 1.5, 7), arm.min_angle, arm.max_angle)
    return {"goal": rng.uniform((0.35, -0.2, 0.15, -np.pi), (0.65, 0.2, 0.5, np.pi)), "q": start}


def errors(s: Any) -> tuple[np.ndarray, np.ndarray]:
    """In the position, and in the rotation matrix. The target points down."""
    yaw = np.arctan2(s.goal[1], s.goal[0]) + np.pi / 4 - s.goal[3]
    cos = np.cos(yaw)
    sin = np.sin(yaw)
    rotation = np.array(((cos, sin, 0.0), (sin, -cos, 0.0), (0.0, 0.0, -1.0)))
    position = s.hand - FINGERS * s.hand_rotation[:, 2]
    return position - s.goal[:3], (s.hand_rotation - rotation).ravel()


def like_a_length(error: np.ndarray, smoothing: float) -> np.ndarray:
    """Residuals whose summed squares grow as the error's length, so that small errors count."""
    return error / (np.sum(error**2) + smoothing**2) ** 0.25


def cost(s: Any) -> np.ndarray:
    position, rotation = errors(s)
    # The shorter way to turn may end at the last joint's limit.
    turn = np.array((max(abs(s.q[6] - s.goal[3]) - 0.5, 0.0),))
    overspeed = np.maximum(np.abs(s.dq) / SPEED_LIMIT - 0.8, 0.0)
    pose = np.concatenate((like_a_length(position, 0.005), 0.45 * like_a_length(rotation, 0.05)))
    return np.concatenate((pose, 0.45 * turn, 2 * overspeed, 0.03 * s.dq))


def distance_and_angle(s: Any) -> tuple[Any, Any]:
    position, rotation = errors(s)
    return np.linalg.norm(position), 2 * np.arcsin(min(np.linalg.norm(rotation) / 8**0.5, 1.0))


def success(s: Any) -> Any:
    distance, angle = distance_and_angle(s)
    return distance < 0.05 and angle < 0.2


REACH = arm_envs.Task(
    draw=draw, cost=cost, success=success, steps=120, arm=ARM, dt=1 / 30, action="position"
)


def play_in_mujoco(agent: Any, seed: int) -> tuple[bool, float, float]:
    """Whether the episode succeeds within the speed limits, and its last distance and angle."""
    import mujoco  # here, so that the task does without it

    model = mujoco.MjModel.from_xml_string(ARM.to_mjcf())
    model.opt.timestep = REACH.dt / 20
    data = mujoco.MjData(model)
    drawn = draw(ARM, np.random.default_rng(seed))
    data.qpos, hand, state, too_fast = drawn["q"], data.site("hand"), None, False
    for step in range(REACH.steps):
        mujoco.mj_kinematics(model, data)
        observation = np.r_[data.qpos, data.qvel, hand.xpos, drawn["goal"], step / REACH.steps]
        action, state = agent.predict(observation, state)
        setpoint = ARM.min_angle + (action + 1) / 2 * (ARM.max_angle - ARM.min_angle)
        for _ in range(20):
            data.ctrl = ARM.servo_kp * (setpoint - data.qpos) - ARM.servo_kd * data.qvel
            mujoco.mj_step(model, data)
        too_fast |= (np.abs(data.qvel) > 1.1 * SPEED_LIMIT).any()
    mujoco.mj_kinematics(model, data)
    s = SimpleNamespace(hand=hand.xpos, hand_rotation=hand.xmat.reshape(3, 3), goal=drawn["goal"])
    return success(s) and not too_fast, *distance_and_angle(s)


def main() -> None:
    parser = argparse.ArgumentParser(description="Score agents on Franka Reach in MuJoCo.")
    parser.add_argument("agents", nargs="*", default=["ilqr"], help="planners, or trained folders")
    parser.add_argument("--episodes", type=int, default=100)
    flags = parser.parse_args()
    env = gym.make("ArmTask-v0", task=REACH)
    for name in flags.agents:
        agent = agents.load(name, env)
        scores = np.array([play_in_mujoco(agent, seed) for seed in range(flags.episodes)])
        _, distance, angle = np.median(scores, axis=0)
        print(
            f"{name}: {scores[:, 0].mean():.1%} success, "
            f"with a median error of {1e3 * distance:.2f} mm and {1e3 * angle:.1f} mrad"
        )


if __name__ == "__main__":
    main()
