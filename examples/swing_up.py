"""Swing up and hold the acrobot and the pendubot, scored by the rules of DFKI's leaderboard.

iLQR plans each swing once, and the plan's gains then steer the arm along it and balance it.
The robots and the rules are those of the simulation performance leaderboard, version 2:
https://dfki-ric-underactuated-lab.github.io/real_ai_gym_leaderboard/

    python examples/swing_up.py
"""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

import agents
import arm_envs

Policy = Callable[[int, np.ndarray], np.ndarray]  # (step, observation) -> action

DT = 0.002
STEPS = 5000
HANGING = {"q": [-np.pi / 2, 0.0], "dq": [0.0, 0.0], "target": [0.0, 0.5]}
MAX_TORQUE = 6.0  # N·m
HEIGHT = 0.45  # m, which the hand must stay above
SCALES = {"time": 20, "energy": 60, "torque": 20, "smoothness": 0.1, "speed": 400}

MOTORS = {"acrobot": [0.0, MAX_TORQUE], "pendubot": [MAX_TORQUE, 0.0]}
# The score favours a slow swing. With much less haste, though, the top is not worth the effort.
HASTE = {"acrobot": 2.3, "pendubot": 1.4}
HORIZON = 2500
HOLD = 1750  # the plan is at rest by this step, and its end too far off to weaken the gains


def make_env(robot: str, **options: Any) -> gym.Env:
    masses = np.array([0.52346, 0.62557])
    com = np.array([0.2, 0.25569])
    inertias = np.array([0.031887, 0.050870]) - masses * com**2  # published about the joints
    arm = arm_envs.Arm([0.2, 0.3], masses, MOTORS[robot], com=com, inertias=inertias)
    return gym.make("ArmReach-v0", arm=arm, dt=DT, substeps=1, max_episode_steps=STEPS, **options)


def plan_swing(env: gym.Env, haste: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The planned states, torques and gains."""

    def cost(
        q: np.ndarray, dq: np.ndarray, u: np.ndarray, hand: np.ndarray, target: np.ndarray
    ) -> np.ndarray:
        return np.concatenate((haste * (hand - target), 0.2 * dq, u))

    observation, _ = env.reset(options=HANGING)
    plan = agents.ILQR(env, cost=cost, horizon=HORIZON).plan(observation)
    return plan.states, plan.torques, plan.gains


def follow(states: np.ndarray, torques: np.ndarray, gains: np.ndarray) -> Policy:
    def policy(step: int, observation: np.ndarray) -> np.ndarray:
        t = min(step, HOLD)
        q, dq, _ = arm_envs.decode(observation)
        error = np.concatenate((q, dq)) - states[t]
        error[:2] = (error[:2] + np.pi) % (2 * np.pi) - np.pi
        return np.clip((torques[t] + gains[t] @ error) / MAX_TORQUE, -1, 1)

    return policy


def run(env: gym.Env, policy: Policy, start: dict = HANGING) -> tuple[np.ndarray, ...]:
    """The angles and speeds before each step and after the last, and each step's torques."""
    observations = [env.reset(seed=0, options=start)[0]]
    actions = []
    for step in range(STEPS):
        actions.append(policy(step, observations[-1]))
        observations.append(env.step(actions[-1])[0])
    q, dq, _ = arm_envs.decode(observations)
    return np.unwrap(q, axis=0), dq, np.array(actions) * env.get_wrapper_attr("arm").max_torque


def measure(arm: arm_envs.Arm, q: np.ndarray, dq: np.ndarray, u: np.ndarray) -> dict[str, float]:
    """The leaderboard's five terms. The time is infinite unless the hand ends up high enough."""
    low = arm.hand(q)[:, 1] <= HEIGHT
    return {
        "time": np.inf if low[-1] else DT * (np.flatnonzero(low).max(initial=-1) + 1),
        "energy": np.abs(u * np.diff(q, axis=0)).sum(),
        "torque": DT * np.sum(u**2),
        "smoothness": np.diff(u, axis=0).std(axis=0).sum(),
        "speed": DT * np.sum(dq[:-1] ** 2),
    }


def score(terms: dict[str, float]) -> float:
    if terms["time"] == np.inf:
        return 0.0
    return 1 - np.mean([np.tanh(np.pi * terms[name] / scale) for name, scale in SCALES.items()])


def main() -> None:
    print(f"{'':8}", *(f"{name:>10}" for name in [*SCALES, "score"]))
    for robot, haste in HASTE.items():
        env = make_env(robot)
        policy = follow(*plan_swing(env, haste))
        terms = measure(env.get_wrapper_attr("arm"), *run(env, policy))
        print(
            f"{robot:8}", *(f"{value:10.4g}" for value in terms.values()), f"{score(terms):10.3f}"
        )


if __name__ == "__main__":
    main()
