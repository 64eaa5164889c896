"""What a task adds to a picture: the target's path, and obstacles that glow when touched."""

import functools
import math

import numpy as np
import pygame
from numpy.typing import NDArray
from pygame import Surface, Vector2

from arm_envs.drawing.colours import FAINT_TEXT, REACHED, TARGET, WORKSPACE
from arm_envs.drawing.scene import Scene
from arm_envs.drawing.shapes import Colour, blend, stroke

_PATH_BAND = 10  # steps drawn in one shade
_FADING = 12  # steps over which the glow fades, so that a skipped frame cannot hide a touch
_LEAST_RADIUS, _RIM, _HALO = 2.0, 1.6, 10.0  # pixels


def paint_scenery(panel: Surface, scene: Scene, scale: float) -> None:
    """`scale` is in pixels to the metre."""
    size = panel.get_width()
    if scene.path is not None:
        points = size / 2 + scene.path * (scale, -scale)
        _path(panel, points, REACHED if scene.success else TARGET)
    for i, (x, y, radius) in enumerate(() if scene.circles is None else scale * scene.circles):
        since = math.inf if scene.since_touch is None else scene.since_touch[i]
        ink, glow = TARGET if since < math.inf else FAINT_TEXT, max(1 - since / _FADING, 0)
        panel.blit(*_circle(size / 2 + x, size / 2 - y, radius, ink, glow, size))


def _path(panel: Surface, points: NDArray[np.float64], ink: Colour) -> None:
    """The path fades into the future. Where it crosses itself, the earlier part lies on top."""
    for first in reversed(range(0, len(points) - 1, _PATH_BAND)):
        band = points[first : first + _PATH_BAND + 1]
        if np.ptp(band, axis=0).max() > 0.5:
            colour = blend(WORKSPACE, ink, 0.2 + 0.65 * math.exp(-4 * first / len(points)))
            stroke(panel, colour, [Vector2(point) for point in band.tolist()])


@functools.lru_cache(maxsize=64)
def _circle(
    x: float, y: float, radius: float, ink: Colour, glow: float, size: int
) -> tuple[Surface, tuple[int, int]]:
    """The part of the circle that lies within the panel, and the position at which to draw it."""
    radius = max(radius, _LEAST_RADIUS)
    columns, rows = (
        np.arange(max(int(at - radius - _HALO), 0), min(int(at + radius + _HALO) + 2, size))
        for at in (x, y)
    )
    picture = Surface((len(columns), len(rows)), pygame.SRCALPHA)
    if not (len(columns) and len(rows)):
        return picture, (0, 0)
    depth = radius - np.hypot(columns[:, None] - x, rows - y)  # inside the rim
    within = 0.9 - (0.7 - 0.5 * glow) * np.clip(depth - _RIM + 0.5, 0, 1)
    around = 0.5 * glow * np.clip(1 + depth / _HALO, 0, 1) ** 2
    cover = around + (within - around) * np.clip(depth + 0.5, 0, 1)
    picture.fill(ink)
    pygame.surfarray.pixels_alpha(picture)[:] = np.round(255 * cover)
    return picture, (int(columns[0]), int(rows[0]))
