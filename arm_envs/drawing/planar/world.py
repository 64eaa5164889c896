"""A planar arm and its task, in the circle that the arm can reach."""

import dataclasses
import functools
import math

import numpy as np
import pygame
from numpy.typing import NDArray
from pygame import Surface, Vector2

from arm_envs.drawing import symbols
from arm_envs.drawing.colours import (
    BACKGROUND,
    FAINT_TEXT,
    GRID,
    INNER_LINK,
    LOAD,
    OUTER_LINK,
    PLAN,
    REACHED,
    TARGET,
    TEXT,
    TRAIL,
    WORKSPACE,
)
from arm_envs.drawing.planar.marks import paint_marks
from arm_envs.drawing.planar.scenery import paint_scenery
from arm_envs.drawing.scene import Scene
from arm_envs.drawing.shapes import SIZE, Colour, arrow, blend, capsule, disc, polygon, stroke

_REACH_SHARE = 0.43  # of a panel's width
_TRAIL_BAND = 4  # steps drawn in one shade


@dataclasses.dataclass(frozen=True)
class FlatView:
    """Between metres and a panel's pixels, as `spatial.view.View` is. Every depth is 1."""

    reach: float

    def project(self, point: NDArray[np.float64], size: int) -> NDArray[np.float64]:
        return np.append(size / 2 + point * (1, -1) * self.scale(1, size), 1)

    def point_at(self, x: float, y: float, depth: float, size: int) -> NDArray[np.float64]:
        return np.array([x - size / 2, size / 2 - y]) / self.scale(depth, size)

    def scale(self, depth: float, size: int) -> float:
        return _REACH_SHARE * size / self.reach


def shades() -> set[Colour]:
    """The picture's colours, and their anti-aliased blends."""
    inks = [BACKGROUND, TEXT, FAINT_TEXT, GRID, TRAIL, TARGET, REACHED, PLAN, LOAD]
    inks += [blend(INNER_LINK, OUTER_LINK, i / 6) for i in range(7)]
    return {blend(WORKSPACE, ink, i / 15) for ink in inks for i in range(16)}


@functools.lru_cache(maxsize=8)
def _backdrop(size: int) -> Surface:
    surface, centre, radius = (
        Surface((size, size), depth=32),
        Vector2(size / 2),
        _REACH_SHARE * size,
    )
    surface.fill(BACKGROUND)
    disc(surface, WORKSPACE, centre, radius)
    for share in (0.5, 1.0):
        disc(surface, GRID, centre, share * radius, ring=1)
    for axis in (Vector2(radius, 0), Vector2(0, radius)):
        pygame.draw.line(surface, GRID, centre - axis, centre + axis)
    return surface


def paint_world(panel: Surface, scene: Scene) -> None:
    size = panel.get_width()
    panel.blit(_backdrop(size), (0, 0))
    unit, scale = size / SIZE, _REACH_SHARE * size / scene.arm.reach

    def place(points: NDArray[np.float64]) -> list[Vector2]:
        on_screen = np.clip(size / 2 + np.atleast_2d(points) * (scale, -scale), -size, 2 * size)
        return [Vector2(point) for point in on_screen.tolist()]

    paint_scenery(panel, scene, scale)
    trail, joints = place(scene.trail), place(scene.joints)
    for first in range(0, len(trail) - 1, _TRAIL_BAND):
        band = trail[first : first + _TRAIL_BAND + 1]
        if band[0].distance_to(band[-1]) > 0.5:
            stroke(panel, symbols.trail_colour((first + len(band)) / len(trail)), band)
    for point in place(scene.plan) if scene.plan is not None else ():
        disc(panel, PLAN, point, 2.4 * unit)

    _paint_arm(panel, scene, joints, unit)
    if scene.payload:
        disc(panel, LOAD, joints[-1], unit * symbols.payload_radius(scene.payload))
    disc(panel, TEXT, joints[-1], 5 * unit)
    if strength := math.hypot(*scene.force):
        reach = Vector2(scene.force[0], -scene.force[1]) / strength * symbols.push_length(strength)
        arrow(panel, TRAIL, joints[-1], joints[-1] + unit * reach, 2.2 * unit)

    if scene.target is not None:
        colour, radius = REACHED if scene.success else TARGET, min(scene.tolerance * scale, size)
        disc(panel, colour, at := place(scene.target)[0], radius, ring=2 if radius > 2 else 0)
        symbols.paint_sights(panel, colour, at, radius)
    elif scene.success:
        disc(panel, REACHED, joints[-1], 9 * unit, ring=2)


def _paint_arm(panel: Surface, scene: Scene, joints: list[Vector2], unit: float) -> None:
    links, base = len(joints) - 1, joints[0]
    foot = [(-9, 0), (9, 0), (20, 26), (-20, 26)]
    polygon(panel, GRID, [base + unit * Vector2(corner) for corner in foot])
    radii = np.linspace(11, 5, links + 1) * unit * min(1.0, (4 / links) ** 0.5)
    for i in range(links):
        colour = blend(INNER_LINK, OUTER_LINK, i / (links - 1))
        capsule(panel, colour, joints[i], joints[i + 1], radii[i], radii[i + 1])
        disc(panel, BACKGROUND, joints[i], 0.45 * radii[i])
    paint_marks(panel, scene, joints, radii.tolist())
