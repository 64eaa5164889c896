"""How the parts of a task look, on both kinds of arm. Sizes are in pixels of a full panel."""

import functools
import math

import numpy as np
import pygame
from pygame import Surface, Vector2

from arm_envs.drawing.colours import FAINT_TEXT, TARGET, TRAIL, WORKSPACE
from arm_envs.drawing.shapes import SIZE, Colour, blend, capsule
from arm_envs.drawing.snapshot import Snapshot

AT_A_STOP = 2e-3  # rad from it
LEAST_RADIUS = 2.0  # of an obstacle
_RIM = 1.6
_HALO = 10.0
_FADING = 12  # steps over which the glow fades, so that a skipped frame cannot hide a touch


def trail_colour(freshness: float) -> Colour:
    return blend(WORKSPACE, TRAIL, 0.4 + 0.6 * freshness)


def path_colour(ink: Colour, share_ahead: float) -> Colour:
    return blend(WORKSPACE, ink, 0.2 + 0.65 * math.exp(-4 * share_ahead))


def payload_radius(mass: float) -> float:
    return min(6 + 14 * math.cbrt(mass), 30)


def push_length(force: float) -> float:
    return 28 * math.log1p(force)


def obstacle_look(snapshot: Snapshot, index: int) -> tuple[Colour, float]:
    """Its colour, and its glow from 0 to 1."""
    since = math.inf if snapshot.since_touch is None else snapshot.since_touch[index]
    return TARGET if since < math.inf else FAINT_TEXT, max(1 - since / _FADING, 0)


def paint_sights(panel: Surface, colour: Colour, at: Vector2, radius: float) -> None:
    """Four ticks around the target."""
    unit = panel.get_width() / SIZE
    for angle in range(45, 360, 90):
        ray = Vector2(1, 0).rotate(angle)
        inner = at + ray * (radius + 6 * unit)
        outer = at + ray * (radius + 12 * unit)
        capsule(panel, colour, inner, outer, 1.3 * unit, 1.3 * unit)


@functools.lru_cache(maxsize=64)
def circle(
    x: float, y: float, radius: float, ink: Colour, glow: float, size: int
) -> tuple[Surface, tuple[int, int]]:
    """The part of the circle that lies within the panel, and the position at which to draw it."""
    radius = max(radius, LEAST_RADIUS)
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
