"""Users' tasks for several test files. They share sizes, so that they share compiled kernels."""

import numpy as np
from support import ROOT

from arm_envs import Task
from arm_envs.task.user_task import load_task

THROW = load_task(f"{ROOT}/examples/throw.py:THROW")
VIA_POINTS = load_task(f"{ROOT}/examples/via_points.py:VIA_POINTS")
WITHOUT_SPEEDS = load_task(f"{ROOT}/examples/reach_without_speeds.py:REACH")


def draw_point(arm, rng):
    return {"goal": rng.uniform(0.2, 0.4, 2)}


def to_the_goal(s):
    return np.concatenate((s.hand - s.goal, 0.02 * s.dq))


def _draw_point(arm, rng):
    return {"goal": rng.uniform([0.3, -0.2, 0.2], [0.55, 0.2, 0.5])}


def _point_down(s):
    tilt = s.hand_rotation[:, 2] - np.array([0.0, 0.0, -1.0])
    return np.concatenate((s.hand - s.goal, 0.2 * tilt, 0.02 * s.hand_velocity, 0.01 * s.dq))


def _points_down(s):
    return np.linalg.norm(s.hand - s.goal) < 0.01 and s.hand_rotation[2, 2] < -0.99


POINT_DOWN = Task(draw=_draw_point, cost=_point_down, success=_points_down, steps=70)  # for a Panda
