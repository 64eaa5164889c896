"""The commands on spatial arms. All have seven joints, so that they share compiled kernels."""

import json

import numpy as np

import benchmarks
from arm_envs.mechanics.stock import as_arm
from benchmarks.random_arms import random_robot


def test_random_robots_are_seeded_strong_enough_and_can_be_controlled():
    assert random_robot(0, 7) == random_robot(0, 7) != random_robot(1, 7)
    for arm in (random_robot(seed, 7) for seed in range(4)):
        poses = np.random.default_rng(1).uniform(arm.min_angle, arm.max_angle, (2000, 7))
        assert (np.abs(arm.gravity_torque(poses)) < arm.max_torque).all()
        assert np.isfinite(arm.speed_limit).all() and arm.armature.all()
        assert as_arm(json.loads(json.dumps(arm.to_dict()))) == arm
        assert benchmarks.evaluate("pd", arm=arm, episodes=10)[0]["success_rate"] == 1
