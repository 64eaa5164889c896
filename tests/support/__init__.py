"""Helpers for several test files."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import gymnasium as gym
import numpy as np

from arm_envs import Arm

ROOT = Path(__file__).parents[2]
FIXTURES = ROOT / "tests" / "fixtures"
STOCK_ENVS = ["Arm2Link-v0", "Arm3Link-v0"]
STOPS = {"min_angle": [-2.6, 0, -1.5], "max_angle": [2.6, 2.6, 1.5]}


def irregular_arm(seed, links, **changes):
    """An arm with no value at its default, but for friction and stops."""
    random = np.random.default_rng([seed, links])
    lengths, masses = random.uniform(0.2, 1.0, links), random.uniform(0.3, 3.0, links)
    arguments = {
        "damping": random.uniform(0, 0.5, links),
        "gravity": random.uniform(1, 12),
        "com": lengths * random.uniform(-0.2, 1.2, links),
        "inertias": masses * lengths**2 * random.uniform(0.03, 0.15, links),
        "armature": random.uniform(0, 0.1, links),
        "com_offset": lengths * random.uniform(-0.3, 0.3, links),
    }
    return Arm(lengths, masses, 50.0, **arguments | changes)


def central_differences(function, x, step=1e-6):
    columns = [(function(x + d) - function(x - d)) / (2 * step) for d in step * np.eye(len(x))]
    return np.stack(columns, axis=-1)


def rollout(agent, env, seed=0, keep_state=True, **start):
    """Play a vector environment's episodes. Returns the last info, and q at every step."""
    observations, _ = env.reset(seed=seed, options=start)
    state, poses = None, []
    for _ in range(100):
        actions, next_state = agent.predict(observations, state)
        state = next_state if keep_state else None
        observations, _, _, _, info = env.step(actions)
        poses.append(env.q)
    return info, np.array(poses)


def sample_observations(env_id="Arm3Link-v0", rows=5, steps=3):
    env = gym.make_vec(env_id, rows)
    env.reset(seed=11)
    env.action_space.seed(0)
    return [env.step(0.3 * env.action_space.sample())[0] for _ in range(steps)][-1]


def python(code, *, cwd=None, timeout=300, **variables):
    """Run code in a new interpreter. A variable given as None is removed."""
    merged = {name: value for name, value in (os.environ | variables).items() if value is not None}
    command = [sys.executable, "-c", textwrap.dedent(code)]
    return subprocess.run(
        command, cwd=cwd, env=merged, capture_output=True, text=True, timeout=timeout
    )


def output_of(code, **options):
    done = python(code, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def changed(arm, **changes):
    return type(arm)(**arm.to_dict() | changes)


def episodes_of(agent, env, seed=0, **start):
    """Play a vector environment's episodes. Returns `info`, q, reward and action, by step."""
    (observations, _), state, steps = env.reset(seed=seed, options=start), None, []
    for _ in range(env.max_episode_steps):
        actions, state = agent.predict(observations, state)
        observations, rewards, _, _, info = env.step(actions)
        steps.append(info | {"q": env.q, "reward": rewards, "action": actions})
    return {key: np.array([step[key] for step in steps]) for key in steps[0]}


def clearances(arm, q, circles):
    """By brute force, for poses (..., n) and their circles (..., 3, 3)."""
    joints, shares = arm.joints(q), np.linspace(0, 1, 400)[:, None, None]
    points = joints[..., None, :-1, :] + shares * np.diff(joints, axis=-2)[..., None, :, :]
    gaps = points[..., None, :] - circles[..., None, None, :, :2]
    return (np.linalg.norm(gaps, axis=-1) - circles[..., None, None, :, 2]).min(axis=(-1, -2, -3))
