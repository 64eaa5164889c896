"""A pinhole camera that orbits a point."""

import dataclasses
import functools
import math
from typing import Any, Self

import numpy as np

from arm_envs.compiled.jit import Floats
from arm_envs.drawing.spatial.ground import ground_of
from arm_envs.mechanics.serial_arm import SerialArm

FOCAL_LENGTH = 1.6  # panel widths, for a field of view of 35°
NEAREST = 1e-4  # m: the least depth that a point is projected at
_AZIMUTH, _ELEVATION = math.radians(-58), math.radians(19)  # the first from the arm's heading
_ELEVATIONS = math.radians(2), math.radians(90)
_DISTANCES = 0.3, 30.0  # arm lengths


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
        return np.asarray(self.centre - self.distance * self.axes[2])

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
        return np.asarray(self.eye + np.append(across, depth) @ self.axes)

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
        margin, slope = 0.06 * self.arm.reach, 0.5 / FOCAL_LENGTH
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
