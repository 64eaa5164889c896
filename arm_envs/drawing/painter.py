"""Scenes as pictures. This needs neither a display nor a sound device."""

import math
from collections.abc import Sequence

import numpy as np
import pygame
from numpy.typing import NDArray
from pygame import Surface

from arm_envs.drawing.colours import BACKGROUND
from arm_envs.drawing.planar import world as planar
from arm_envs.drawing.readings import paint_readings
from arm_envs.drawing.scene import Scene
from arm_envs.drawing.shapes import SIZE
from arm_envs.drawing.spatial import world as spatial
from arm_envs.drawing.spatial.view import View, first_view
from arm_envs.mechanics.serial_arm import SerialArm

_BLOCK = 16  # pixels: video encoders want a multiple of it


def view_of(arm: SerialArm) -> View | planar.FlatView:
    """How an arm is seen by default."""
    return first_view(arm) if arm.is_spatial else planar.FlatView(arm.reach)


def panels(
    scenes: Sequence[Scene],
    columns: int = 1,
    size: int = SIZE,
    view: View | planar.FlatView | None = None,
) -> Surface:
    """The scenes in a grid of squares, `size` pixels each."""
    picture = Surface((columns * size, math.ceil(len(scenes) / columns) * size), depth=32)
    picture.fill(BACKGROUND)
    for i, scene in enumerate(scenes):
        panel = picture.subsurface((i % columns * size, i // columns * size, size, size))
        if isinstance(seen := view or view_of(scene.arm), View):
            spatial.paint_world(panel, scene, seen)
        else:
            planar.paint_world(panel, scene)
        paint_readings(panel, scene)
    return picture


def grid(count: int, room: tuple[int, int]) -> tuple[int, int]:
    """The columns and the panel size at which `count` panels are largest within `room` pixels."""

    def score(columns: int) -> tuple[int, int, int]:
        rows = math.ceil(count / columns)
        fitting = min(SIZE, room[0] // columns, room[1] // rows)
        return max(fitting - fitting % _BLOCK, _BLOCK), -rows * columns, columns

    size, _, columns = max(map(score, range(1, count + 1)))
    return columns, size


def pixels(picture: Surface) -> NDArray[np.uint8]:
    """A new RGB array, (height, width, 3)."""
    flat = np.frombuffer(pygame.image.tobytes(picture, "RGB"), np.uint8)
    return flat.reshape(picture.get_height(), picture.get_width(), 3).copy()


def palette(arm: SerialArm) -> bytes:
    """Up to 256 RGB colours, for a GIF of this kind of arm."""
    shades = spatial.shades() if arm.is_spatial else planar.shades()
    return bytes(channel for shade in sorted(shades) for channel in shade)
