"""Where the floor lies and what holds the arm up. Both only help the eye, and have no physics."""

import functools
from typing import NamedTuple

import numpy as np

from arm_envs.compiled.jit import Floats
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.task.start_poses import start_range

_POSES = 512
_PEDESTAL, _TALLEST_PEDESTAL = 0.15, 0.6  # arm lengths
_THINNEST = 0.016  # arm lengths: the radius of a pedestal or a housing
_UPRIGHT = 0.9  # the cosine within which an axis counts as vertical


class Ground(NamedTuple):
    axes: Floats  # rows: the floor's two directions, and up
    origin: Floats  # on the floor, under the base
    heading: float  # rad about up: the side on which the arm mostly works
    region: Floats  # (points, 3): the joints and the hand, in poses that episodes start in
    girths: Floats  # (n,): `link_radius`, but never too thin to see
    mount: Floats  # (points, 3): the line of the pedestal, from the base to the floor

    def heights(self, points: Floats) -> Floats:
        return (points - self.origin) @ self.axes[2]

    def under(self, points: Floats) -> Floats:
        return points - self.heights(points)[..., None] * self.axes[2]


@functools.lru_cache(maxsize=16)
def ground_of(arm: SerialArm) -> Ground:
    shape, axes = arm.geometry, _level_axes(arm.geometry.gravity)
    girths = np.maximum(shape.radii, _THINNEST * arm.reach)
    lower, upper = start_range(arm)
    poses = np.random.default_rng(0).uniform(lower, upper, (_POSES, arm.n_links))
    region = arm.joints(poses).reshape(-1, 3)
    around, at_home = ((each - shape.base) @ axes.T for each in (region, arm.joints(arm.home)))

    # A robot's file stands it on the world's origin. An arm that hangs needs a lower floor.
    height, margin = float(shape.base @ axes[2]), 2 * girths[0]
    if not girths[0] <= height <= _TALLEST_PEDESTAL * arm.reach:
        height = max(_PEDESTAL * arm.reach, margin)
    if min(at_home[:, 2].min(), np.quantile(around[:, 2], 0.02)) < -height:
        height = margin - around[:, 2].min()
    widest = np.linalg.eigh(around[:, :2].T @ around[:, :2])[1][:, -1]
    widest *= np.copysign(1, widest @ around[:, :2].mean(axis=0))
    heading = float(np.arctan2(widest[1], widest[0]))

    origin, far_side = shape.base - height * axes[2], np.array([-widest[1], widest[0]]) @ axes[:2]
    mount = _mount(arm, axes[2], far_side, margin, bulk=region.mean(axis=0) - shape.base)
    foot = mount[-1] - (mount[-1] - origin) @ axes[2] * axes[2]
    return Ground(axes, origin, heading, region, girths, np.array([*mount, foot]))


def _level_axes(gravity: Floats) -> Floats:
    """Up is against gravity, or with none along z."""
    strength = np.linalg.norm(gravity)
    up = -gravity / strength if strength else np.array([0.0, 0.0, 1.0])
    first = np.eye(3)[0 if abs(up[0]) < _UPRIGHT else 1]
    second = np.cross(up, first) / np.linalg.norm(np.cross(up, first))
    return np.array([np.cross(second, up), second, up])


def _mount(arm: SerialArm, up: Floats, far_side: Floats, step: float, bulk: Floats) -> list[Floats]:
    """From the base along the first axis, to where a post can go down clear of the arm's `bulk`."""
    base, axis = arm.geometry.base, arm.geometry.axes[0]
    if abs(axis @ up) < _UPRIGHT:
        away = -axis @ bulk if abs(axis @ bulk) > step else axis @ far_side
        return [base, base + 1.5 * step * np.copysign(1, away) * axis]
    if bulk @ up < -step:
        top = base + 1.5 * step * up
        return [base, top, top + 0.6 * arm.reach * far_side]
    return [base]
