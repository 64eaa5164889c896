"""What a task adds to a picture: the target's path, and obstacles that glow when touched."""

import numpy as np
from numpy.typing import NDArray
from pygame import Surface, Vector2

from arm_envs.drawing import symbols
from arm_envs.drawing.colours import REACHED, TARGET
from arm_envs.drawing.scene import Scene
from arm_envs.drawing.shapes import Colour, stroke

_PATH_BAND = 10  # steps drawn in one shade


def paint_scenery(panel: Surface, scene: Scene, scale: float) -> None:
    """`scale` is in pixels to the metre."""
    size = panel.get_width()
    if scene.path is not None:
        points = size / 2 + scene.path * (scale, -scale)
        _path(panel, points, REACHED if scene.success else TARGET)
    for i, (x, y, radius) in enumerate(() if scene.circles is None else scale * scene.circles):
        ink, glow = symbols.obstacle_look(scene, i)
        panel.blit(*symbols.circle(size / 2 + x, size / 2 - y, radius, ink, glow, size))


def _path(panel: Surface, points: NDArray[np.float64], ink: Colour) -> None:
    """The path fades into the future. Where it crosses itself, the earlier part lies on top."""
    for first in reversed(range(0, len(points) - 1, _PATH_BAND)):
        band = points[first : first + _PATH_BAND + 1]
        if np.ptp(band, axis=0).max() > 0.5:
            colour = symbols.path_colour(ink, first / len(points))
            stroke(panel, colour, [Vector2(point) for point in band.tolist()])
