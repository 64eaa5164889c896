"""Users' tasks for several test files. They share sizes, so that they share compiled kernels."""

import numpy as np
from support import ROOT

from arm_envs.task.user_task import load_task

THROW = load_task(f"{ROOT}/examples/throw.py:THROW")
VIA_POINTS = load_task(f"{ROOT}/examples/via_points.py:VIA_POINTS")
WITHOUT_SPEEDS = load_task(f"{ROOT}/examples/reach_without_speeds.py:REACH")


def draw_point(arm, rng):
    return {"goal": rng.uniform(0.2, 0.4, 2)}


def to_the_goal(s):
    return np.concatenate((s.hand - s.goal, 0.02 * s.dq))
