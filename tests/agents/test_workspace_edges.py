"""A path at, over or through an edge of the workspace: the hand keeps to the nearest point."""

import functools

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.spatial import KDTree
from support import changed, episodes_of

import agents
from agents.loading import CONTROLLERS
from arm_envs import THREE_LINK, TWO_LINK

TIME = np.linspace(0, 1, 201)
SMOOTH = 10 * TIME**3 - 15 * TIME**4 + 6 * TIME**5
THERE_AND_BACK = np.sin(np.pi * SMOOTH)
LIMITED = changed(THREE_LINK, min_angle=[-0.5, 0, -1], max_angle=[1.2, 1.8, 1])


def polar(radius, angle):
    return np.stack([radius * np.cos(angle + 0 * TIME), radius * np.sin(angle + 0 * TIME)], axis=1)


def at_full_stretch(reach):
    return [
        polar(reach - 0.1 + 0.1 * THERE_AND_BACK, 0.7),
        polar(reach - 0.1 + 0.105 * THERE_AND_BACK, 0.0),
        polar(reach - 0.05 + 0.06 * THERE_AND_BACK, 2 * SMOOTH),
        polar(reach, 2 * SMOOTH),
        polar(reach + 0.05, 3 * SMOOTH),
    ]


CASES = {
    "two links at full stretch": (TWO_LINK, at_full_stretch(TWO_LINK.reach)),
    "three links at full stretch": (THREE_LINK, at_full_stretch(THREE_LINK.reach)),
    "the hole around the base": (
        changed(TWO_LINK, lengths=[0.4, 0.2], com=[0.2, 0.1]),
        [polar(0.3 - 0.105 * THERE_AND_BACK, 0.5), polar(0.25 - 0.07 * THERE_AND_BACK, 2 * SMOOTH)],
    ),
    "joint limits": (
        LIMITED,
        [
            polar(0.58, -0.6 - 0.8 * SMOOTH),
            polar(0.6 - 0.3 * THERE_AND_BACK, 0.3),
            polar(0.65, 1.2 + 0.9 * SMOOTH),
        ],
    ),
}


@functools.cache
def grid_of(arm):
    angles = np.linspace(arm.min_angle, arm.max_angle, 60).T
    poses = np.stack(np.meshgrid(*angles), axis=-1).reshape(-1, 3)
    return poses, KDTree(arm.hand(poses), balanced_tree=False, compact_nodes=False)


def least_distances(arm, points):
    if np.isfinite(arm.min_angle).any():
        return grid_of(arm)[1].query(points)[0]
    radii = np.linalg.norm(points, axis=-1)
    return abs(radii - radii.clip(2 * arm.lengths.max() - arm.reach, arm.reach))


@pytest.mark.parametrize(
    ("name", "case"),  # each kind of arm costs a compile for each controller
    [
        *((name, "three links at full stretch") for name in CONTROLLERS),
        *(("pd", case) for case in CASES if "three" not in case),
        ("ilqr", "joint limits"),
    ],
)
def test_the_hand_follows_the_nearest_point(name, case):
    arm, paths = CASES[case]
    env = gym.make_vec("ArmTrack-v0", len(paths), arm=arm)
    played = episodes_of(agents.load(name, env), env, path=np.array(paths))
    assert (played["distance"].T - least_distances(arm, np.array(paths)[:, 1:])).max() < 0.01


def test_inverse_kinematics_between_stops_comes_as_near_as_scipy():
    targets = np.random.default_rng(0).uniform(-0.9, 0.9, (60, 2))
    poses, tree = grid_of(LIMITED)
    bounds = [*zip(LIMITED.min_angle, LIMITED.max_angle, strict=True)]
    found = LIMITED.hand(LIMITED.inverse_kinematics(targets, [0.3, 0.9, 0.0]))
    for target, hand in zip(targets, found, strict=True):
        start = poses[tree.query(target)[1]]
        best = minimize(
            lambda q, x=target: np.linalg.norm(LIMITED.hand(q) - x), start, bounds=bounds
        )
        assert np.linalg.norm(hand - target) < best.fun + 1e-5
