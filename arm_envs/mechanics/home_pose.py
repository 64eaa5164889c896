"""A bent pose between the joint limits, for an arm that was given no `home`."""

import itertools
from typing import Any

import numpy as np

from arm_envs.compiled.jit import Floats

_OFFSETS = np.array([0.0, 0.5, 1.0, -0.5, -1.0])  # shares of a joint's widest bend
_MARGIN = 1e-6  # so that rounding never chooses between two poses that mirror each other
_ROUNDS = 4


def one_turn(arm: Any) -> tuple[Floats, Floats]:
    """The joint limits, narrowed to a turn that lies as near to zero as it can."""
    lower = np.maximum(arm.min_angle, np.minimum(arm.max_angle, np.pi) - 2 * np.pi)
    return lower, np.minimum(arm.max_angle, lower + 2 * np.pi)


def bent_home(arm: Any) -> Floats:
    """From the middle of the limits, bend two joints at a time for as long as that helps.

    A good pose is far from singular ones, has its elbow and hand up, and is near the middle.
    """
    lower, upper = one_turn(arm)
    middle, bend = (lower + upper) / 2, (upper - lower) / 4
    shares, best = np.zeros(arm.n_links), -np.inf
    pairs = [[i, min(i + 1, arm.n_links - 1)] for i in range(arm.n_links)]
    for pair in pairs * _ROUNDS:
        trials = np.tile(shares, (len(_OFFSETS) ** 2, 1))
        trials[:, pair] = list(itertools.product(_OFFSETS, repeat=2))
        scores = _quality(arm, middle + bend * trials) - 0.1 * np.sum(trials**2, axis=1)
        if scores.max() > best + _MARGIN:
            first = np.argmax(scores > scores.max() - _MARGIN / 2)
            shares, best = trials[first], scores[first]
    return np.asarray(middle + bend * shares)


def _quality(arm: Any, poses: Floats) -> Floats:
    jacobian = arm.spatial_jacobian(poses) * np.repeat([1 / arm.reach, 0.3], 3)[:, None]
    logs = np.log(np.linalg.svd(jacobian, compute_uv=False) ** 2 + 1e-3) / 2
    dexterity = logs.sum(axis=1) + logs[:, -1]  # the worst direction counts twice
    down = arm.geometry.gravity[: arm.dimensions]
    heights = arm.joints(poses) @ -down / (np.linalg.norm(down) * arm.reach + 1e-300)
    return np.asarray(dexterity + heights.mean(axis=1) + 2 * heights.min(axis=1))
