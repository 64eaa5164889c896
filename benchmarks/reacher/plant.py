"""Gymnasium's MuJoCo `Reacher-v5`, driven by our controllers.

Any planar arm takes the same two steps: import it as an `Arm`, and rearrange its observations.
"""

from typing import Any

import gymnasium as gym
import numpy as np

import agents
from arm_envs.importing.conversion import convert
from arm_envs.importing.mjcf import describe
from arm_envs.mechanics.serial_arm import SerialArm

ENV = "Reacher-v5"
MOTOR_SHARE = 0.2  # the best of several, on other seeds than those reported


def arm_of(model: Any) -> SerialArm:
    """The arm in Reacher's `MjModel`, as `import_arm` finds it in the file."""
    return convert(describe(model)).arm


def observation_of(reacher: np.ndarray) -> np.ndarray:
    """From (cos q, sin q, target, q̇, hand - target) to (cos q, sin q, q̇, target, target - hand)."""
    angles, target, speeds, overshoot = np.split(reacher, [4, 6, 8], axis=-1)
    return np.concatenate([angles, speeds, target, -overshoot], axis=-1)


def controller_for(name: str, model: Any) -> Any:
    """iLQR and MPPI use Reacher's reward, -distance - |action|², and know its joint limit.

    The other controllers have no cost on torque, so they are given weaker motors instead.
    """
    arm = arm_of(model)
    if name == "mppi":  # its distances are in arm lengths, and have no weight
        return agents.MPPI(
            arm,
            effort_weight=1 / arm.reach,
            speed_weight=0.0,
            horizon=28,  # these three were chosen as MOTOR_SHARE was
            iterations=6,
            smoothing=0.05,
        )
    if name != "ilqr":
        return agents.load(name, arm.replace(max_torque=MOTOR_SHARE * arm.max_torque))
    return agents.ILQR(
        arm.replace(min_angle=None, max_angle=None),  # MuJoCo's stop is soft, so it is a cost
        horizon=40,
        distance_weight=arm.reach,  # its distances are in arm lengths
        smoothing=0.002,
        effort_weight=1.0,
        arrival_weight=0.0,
        speed_weight=0.0,
        final_speed_weight=0.0,
        max_angles=(np.inf, arm.max_angle[1]),
    )


def returns(name: str, seeds: range) -> np.ndarray:
    """Each episode's return, for a controller's name or "zero"."""
    env: Any = gym.make(ENV)
    model = env.unwrapped.model
    agent = controller_for(name, model)
    share = agent.arm.max_torque / arm_of(model).max_torque
    totals = np.zeros(len(seeds))
    for i, seed in enumerate(seeds):
        observation, _ = env.reset(seed=seed)
        state = None
        truncated = False
        while not truncated:
            action, state = agent.predict(observation_of(observation), state)
            observation, reward, _, truncated, _ = env.step(share * action)
            totals[i] += reward
    env.close()
    return totals
