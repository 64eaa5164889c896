"""A pinhole camera that orbits a point, and the choice of its first place."""

import dataclasses
import functools
import math
from typing import Self

import numpy as np

from arm_envs.compiled.jit import Floats, Real
from arm_envs.drawing.snapshot import Size
from arm_envs.drawing.spatial.solids import floor_of, hides, nearest_points, solids_of
from arm_envs.mechanics.collision_tables import body_centres
from arm_envs.mechanics.scene import Scene
from arm_envs.mechanics.spatial_arm import SpatialArm
from arm_envs.task.start_poses import start_range

_FOCAL_LENGTH = 1.6  # a panel's shorter sides, for a field of view of 35°
_NEAREST = 1e-4  # m: the least depth that a point is projected at
_AZIMUTHS = np.radians([-58, 58, -90, 90, -122, 122])  # from the arm's heading
_ELEVATION = math.radians(19)
_ELEVATIONS = math.radians(2), math.radians(90)
_DISTANCES = 0.3, 30.0  # arm lengths
_MARGIN = 0.08  # arm lengths around what is framed
_NEAR = 1.15  # arm lengths from the base, within which the scene is framed
_POSES = 128


@dataclasses.dataclass(frozen=True)
class View:
    """A point's depth is how far it lies ahead of the eye, in m. `size` is a panel's, in pixels."""

    reach: float  # m, of the arm
    centre: tuple[float, ...]  # m
    distance: float  # m
    azimuth: float  # rad, counter-clockwise about z, from x to the eye
    elevation: float  # rad

    @functools.cached_property
    def axes(self) -> Floats:
        """Rows: right, down and ahead."""
        outward = np.array([math.cos(self.azimuth), math.sin(self.azimuth), 0])
        ahead = -math.cos(self.elevation) * outward - (0, 0, math.sin(self.elevation))
        right = -outward[1], outward[0], 0
        return np.array([right, np.cross(ahead, right), ahead])

    @functools.cached_property
    def eye(self) -> Floats:
        return self.centre - self.distance * self.axes[2]

    def project(self, points: Floats, size: Size) -> Floats:
        """Each point's x and y in pixels, and its depth."""
        seen = (points - self.eye) @ self.axes.T
        seen[..., :2] = np.divide(size, 2) + seen[..., :2] * self.scale(seen[..., 2:], size)
        return seen

    def point_at(self, x: float, y: float, depth: float, size: Size) -> Floats:
        """The inverse of `project`."""
        across = ((x, y) - np.divide(size, 2)) / self.scale(depth, size)
        return self.eye + np.append(across, depth) @ self.axes

    def scale(self, depth: Real, size: Size) -> Real:
        """Pixels to the metre."""
        return _FOCAL_LENGTH * np.min(size) / np.maximum(depth, _NEAREST)

    def orbited(self, around: float, upward: float) -> Self:
        """By these angles in rad. The eye stays above the centre."""
        elevation = np.clip(self.elevation + upward, *_ELEVATIONS)
        return dataclasses.replace(self, azimuth=self.azimuth + around, elevation=elevation)

    def zoomed(self, factor: float) -> Self:
        distance = np.clip(self.distance / factor, *np.multiply(_DISTANCES, self.reach))
        return dataclasses.replace(self, distance=distance)

    def framing(self, points: Floats) -> Self:
        """From the same side, as near as it gets with these points in sight."""
        seen = points @ self.axes.T
        slope = 0.5 / _FOCAL_LENGTH
        # Each edge of the picture is a plane through the eye, pushed in until it meets a point.
        low = (seen[:, :2] + slope * seen[:, 2:]).min(axis=0) - _MARGIN * self.reach
        high = (seen[:, :2] - slope * seen[:, 2:]).max(axis=0) + _MARGIN * self.reach
        centre = np.append((low + high) / 2, seen[:, 2].mean())
        distance = centre[2] - ((low - high) / (2 * slope)).min()
        return dataclasses.replace(self, centre=tuple(centre @ self.axes), distance=distance)


@functools.lru_cache(maxsize=16)
def working_region(arm: SpatialArm) -> Floats:
    """The joints and the hand, in poses that episodes start in, (poses, n + 1, 3)."""
    lower, upper = start_range(arm)
    return arm.joints(np.random.default_rng(0).uniform(lower, upper, (_POSES, arm.n_links)))


@functools.lru_cache(maxsize=16)
def first_view(arm: SpatialArm, scene: Scene) -> View:
    """Of the working region and the scene near it, from the side on which the least is hidden."""
    poses = working_region(arm)
    region = poses.reshape(-1, 3)
    obstacles = solids_of(scene.obstacles)
    near = nearest_points(obstacles, poses[:, -1]).reshape(-1, 3)
    feet = region * (1, 1, 0) + (0, 0, floor_of(scene))
    points = np.vstack([region, feet, near, body_centres(arm, arm.home)])
    points = points[np.linalg.norm(points - arm.base, axis=1) < _NEAR * arm.reach]

    x, y, _ = region.mean(axis=0) - arm.base
    azimuths = math.atan2(y, x) + _AZIMUTHS
    views = [View(arm.reach, (), 1, each, _ELEVATION).framing(points) for each in azimuths]
    sample = np.random.default_rng(0).choice(points, 4 * _POSES)
    return min(views, key=lambda view: hides(obstacles, sample, view.eye).sum())
