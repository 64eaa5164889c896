"""The example that writes Isaac Lab's Franka Reach as a Task."""

import runpy
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from support import ROOT

import agents

example = SimpleNamespace(**runpy.run_path(str(ROOT / "examples/franka_reach.py")))
ARM = example.ARM


def state_at(q, goal):
    return SimpleNamespace(hand=ARM.hand(q), hand_rotation=ARM.hand_rotation(q), goal=goal)


def test_the_errors_are_those_of_the_flange_from_a_pose_that_points_down():
    # By the Panda's Denavit-Hartenberg table, the flange is here with all joints at zero.
    at_zero = state_at(np.zeros(7), np.array([0.088, 0, 0.926, 0]))
    assert_allclose(example.distance_and_angle(at_zero), 0, atol=1e-9)
    random = np.random.default_rng(0)
    for q in random.uniform(ARM.min_angle, ARM.max_angle, (20, 7)):
        s = state_at(q, goal := example.draw(ARM, random)["goal"])
        yaw = np.arctan2(goal[1], goal[0]) + np.pi / 4 - goal[3]
        turn = Rotation.from_euler("xz", [np.pi, yaw]).inv() * Rotation.from_matrix(s.hand_rotation)
        assert example.distance_and_angle(s)[1] == pytest.approx(turn.magnitude())


def test_ilqr_solves_it_in_mujoco():
    env = gym.make("ArmTask-v0", task=example.REACH)
    assert env.unwrapped.dt * example.REACH.steps == pytest.approx(4)
    succeeded, distance, _ = example.play_in_mujoco(agents.ILQR(env), 0)
    assert succeeded and distance < 0.005
