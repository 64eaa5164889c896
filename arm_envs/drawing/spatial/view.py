"""A pinhole camera that orbits a point, and the ground that it sees.

Where the floor lies and what holds the arm up only help the eye, and have no physics.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, Self

import numpy as np

from arm_envs.compiled.jit import Floats
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.task.start_poses import start_range

FOCAL_LENGTH = 1.6  # panel widths, for a field of view of 35°
NEAREST = 1e-4  # m: the least depth that a point is projected at
_AZIMUTH = math.radians(-58)  # from the arm's heading
_ELEVATION = math.radians(19)
_ELEVATIONS = math.radians(2), math.radians(90)
_DISTANCES = 0.3, 30.0  # arm lengths

_POSES = 512
_PEDESTAL = 0.15  # arm lengths
_TALLEST_PEDESTAL = 0.6  # arm lengths
_THINNEST = 0.016  # arm lengths: the radius of a pedestal or a housing
_UPRIGHT = 0.9  # the cosine within which an axis counts as vertical


@dataclasses.dataclass(frozen=True)
class View:
    """A point's depth is how far it lies ahead of the eye, in m. `size` is a panel's, in pixels."""

    arm: SerialArm
    centre: tuple[float, ...]  # m
    distance: float  # m
    azimuth: float  # rad, counter-clockwise about up, from the floor's first direction to the eye
    elevation: float  # rad

    @functools.cached_property
    def axes(self) -> Floats:
        """Rows: right, down and ahead."""
        x, y, up = ground_of(self.arm).axes
        outward = math.cos(self.azimuth) * x + math.sin(self.azimuth) * y
        ahead = -math.cos(self.elevation) * outward - math.sin(self.elevation) * up
        right = np.cross(up, outward)
        return np.array([right, np.cross(ahead, right), ahead])

    @functools.cached_property
    def eye(self) -> Floats:
        return self.centre - self.distance * self.axes[2]

    def from_eye(self, points: Floats) -> Floats:
        """In the view's axes."""
        return (points - self.eye) @ self.axes.T

    def project(self, points: Floats, size: int) -> Floats:
        """Each point's x and y in pixels, and its depth."""
        seen = self.from_eye(points)
        seen[..., :2] = size / 2 + seen[..., :2] * self.scale(seen[..., 2:], size)
        return seen

    def point_at(self, x: float, y: float, depth: float, size: int) -> Floats:
        """The inverse of `project`."""
        across = (np.array([x, y]) - size / 2) / self.scale(depth, size)
        return self.eye + np.append(across, depth) @ self.axes

    def scale(self, depth: Any, size: int) -> Any:
        """Pixels to the metre."""
        return FOCAL_LENGTH * size / np.maximum(depth, NEAREST)

    def orbited(self, around: float, upward: float) -> Self:
        """By these angles in rad. The eye stays above the floor."""
        elevation = float(np.clip(self.elevation + upward, *_ELEVATIONS))
        return dataclasses.replace(self, azimuth=self.azimuth + around, elevation=elevation)

    def zoomed(self, factor: float) -> Self:
        distance = np.clip(self.distance / factor, *np.multiply(_DISTANCES, self.arm.reach))
        return dataclasses.replace(self, distance=float(distance))

    def framing(self, points: Floats) -> Self:
        """From the same side, as near as it gets with these points and their shadows in sight."""
        ground = ground_of(self.arm)
        seen = np.concatenate([points, ground.under(points), ground.mount]) @ self.axes.T
        margin = 0.06 * self.arm.reach
        slope = 0.5 / FOCAL_LENGTH
        # Each edge of the picture is a plane through the eye, pushed in until it meets a point.
        low = (seen[:, :2] + slope * seen[:, 2:]).min(axis=0) - margin
        high = (seen[:, :2] - slope * seen[:, 2:]).max(axis=0) + margin
        eye_depth = ((low - high) / (2 * slope)).min()
        centre = np.append((low + high) / 2, seen[:, 2].mean())
        # Sliding it toward the eye leaves the picture as it is, and keeps orbits above the floor.
        centre[2] += ground.heights(centre @ self.axes).clip(max=0) / math.sin(self.elevation)
        return dataclasses.replace(
            self, centre=tuple(centre @ self.axes), distance=float(centre[2] - eye_depth)
        )


@functools.lru_cache(maxsize=16)
def first_view(arm: SerialArm) -> View:
    """Of the region in which the arm works, from the side, a little ahead and a little above."""
    ground = ground_of(arm)
    view = View(arm, (0, 0, 0), 1, ground.heading + _AZIMUTH, _ELEVATION)
    return view.framing(ground.region)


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
    shape = arm.geometry
    axes = _level_axes(arm.geometry.gravity)
    girths = np.maximum(shape.radii, _THINNEST * arm.reach)
    lower, upper = start_range(arm)
    poses = np.random.default_rng(0).uniform(lower, upper, (_POSES, arm.n_links))
    region = arm.joints(poses).reshape(-1, 3)
    around, at_home = ((each - shape.base) @ axes.T for each in (region, arm.joints(arm.home)))

    # A robot's file stands it on the world's origin. An arm that hangs needs a lower floor.
    height = float(shape.base @ axes[2])
    margin = 2 * girths[0]
    if not girths[0] <= height <= _TALLEST_PEDESTAL * arm.reach:
        height = max(_PEDESTAL * arm.reach, margin)
    if min(at_home[:, 2].min(), np.quantile(around[:, 2], 0.02)) < -height:
        height = margin - around[:, 2].min()
    widest = np.linalg.eigh(around[:, :2].T @ around[:, :2])[1][:, -1]
    widest *= np.copysign(1, widest @ around[:, :2].mean(axis=0))
    heading = float(np.arctan2(widest[1], widest[0]))

    origin = shape.base - height * axes[2]
    far_side = np.array([-widest[1], widest[0]]) @ axes[:2]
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
    base = arm.geometry.base
    axis = arm.geometry.axes[0]
    if abs(axis @ up) < _UPRIGHT:
        away = -axis @ bulk if abs(axis @ bulk) > step else axis @ far_side
        return [base, base + 1.5 * step * np.copysign(1, away) * axis]
    if bulk @ up < -step:
        top = base + 1.5 * step * up
        return [base, top, top + 0.6 * arm.reach * far_side]
    return [base]
