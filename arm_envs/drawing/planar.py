"""A planar arm and its task, seen from the side, in the circle that the arm can reach."""

import dataclasses
import functools
import math
from typing import cast

import numpy as np
import pygame
from pygame import Surface, Vector2

from arm_envs.compiled.jit import Floats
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
from arm_envs.drawing.shapes import SIZE, Colour, arrow, blend, capsule, disc, polygon, stroke
from arm_envs.drawing.snapshot import Snapshot
from arm_envs.drawing.symbols import AT_A_STOP
from arm_envs.mechanics.arm import Arm

_REACH_SHARE = 0.43  # of a panel's width
_TRAIL_BAND = 4  # steps drawn in one shade

_PATH_BAND = 10  # steps drawn in one shade

_TEETH = 8


@dataclasses.dataclass(frozen=True)
class FlatView:
    """Between metres and a panel's pixels, as `spatial.view.View` is. Every depth is 1."""

    reach: float

    def project(self, point: Floats, size: int) -> Floats:
        return np.append(size / 2 + point * (1, -1) * self.scale(1, size), 1)

    def point_at(self, x: float, y: float, depth: float, size: int) -> Floats:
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
    surface = Surface((size, size), depth=32)
    centre = Vector2(size / 2)
    radius = _REACH_SHARE * size
    surface.fill(BACKGROUND)
    disc(surface, WORKSPACE, centre, radius)
    for share in (0.5, 1.0):
        disc(surface, GRID, centre, share * radius, ring=1)
    for axis in (Vector2(radius, 0), Vector2(0, radius)):
        pygame.draw.line(surface, GRID, centre - axis, centre + axis)
    return surface


def paint_world(panel: Surface, snapshot: Snapshot) -> None:
    size = panel.get_width()
    panel.blit(_backdrop(size), (0, 0))
    unit = size / SIZE
    scale = _REACH_SHARE * size / snapshot.arm.reach

    def place(points: Floats) -> list[Vector2]:
        on_screen = np.clip(size / 2 + np.atleast_2d(points) * (scale, -scale), -size, 2 * size)
        return [Vector2(point) for point in on_screen.tolist()]

    _paint_scenery(panel, snapshot, scale)
    trail = place(snapshot.trail)
    joints = place(snapshot.joints)
    for first in range(0, len(trail) - 1, _TRAIL_BAND):
        band = trail[first : first + _TRAIL_BAND + 1]
        if band[0].distance_to(band[-1]) > 0.5:
            stroke(panel, symbols.trail_colour((first + len(band)) / len(trail)), band)
    for point in place(snapshot.plan) if snapshot.plan is not None else ():
        disc(panel, PLAN, point, 2.4 * unit)

    _paint_arm(panel, snapshot, joints, unit)
    if snapshot.payload:
        disc(panel, LOAD, joints[-1], unit * symbols.payload_radius(snapshot.payload))
    disc(panel, TEXT, joints[-1], 5 * unit)
    if strength := math.hypot(*snapshot.force):
        reach = (
            Vector2(snapshot.force[0], -snapshot.force[1])
            / strength
            * symbols.push_length(strength)
        )
        arrow(panel, TRAIL, joints[-1], joints[-1] + unit * reach, 2.2 * unit)

    if snapshot.target is not None:
        colour = REACHED if snapshot.success else TARGET
        radius = min(snapshot.tolerance * scale, size)
        disc(panel, colour, at := place(snapshot.target)[0], radius, ring=2 if radius > 2 else 0)
        symbols.paint_sights(panel, colour, at, radius)
    elif snapshot.success:
        disc(panel, REACHED, joints[-1], 9 * unit, ring=2)


def _paint_arm(panel: Surface, snapshot: Snapshot, joints: list[Vector2], unit: float) -> None:
    links = len(joints) - 1
    base = joints[0]
    foot = [(-9, 0), (9, 0), (20, 26), (-20, 26)]
    polygon(panel, GRID, [base + unit * Vector2(corner) for corner in foot])
    radii = np.linspace(11, 5, links + 1) * unit * min(1.0, (4 / links) ** 0.5)
    for i in range(links):
        colour = blend(INNER_LINK, OUTER_LINK, i / (links - 1))
        capsule(panel, colour, joints[i], joints[i + 1], radii[i], radii[i + 1])
        disc(panel, BACKGROUND, joints[i], 0.45 * radii[i])
    _paint_marks(panel, snapshot, joints, radii.tolist())


def _paint_scenery(panel: Surface, snapshot: Snapshot, scale: float) -> None:
    """The target's path, and the obstacles. `scale` is in pixels to the metre."""
    size = panel.get_width()
    if snapshot.path is not None:
        points = size / 2 + snapshot.path * (scale, -scale)
        _path(panel, points, REACHED if snapshot.success else TARGET)
    for i, (x, y, radius) in enumerate(
        () if snapshot.circles is None else scale * snapshot.circles
    ):
        ink, glow = symbols.obstacle_look(snapshot, i)
        panel.blit(*symbols.circle(size / 2 + x, size / 2 - y, radius, ink, glow, size))


def _path(panel: Surface, points: Floats, ink: Colour) -> None:
    """The path fades into the future. Where it crosses itself, the earlier part lies on top."""
    for first in reversed(range(0, len(points) - 1, _PATH_BAND)):
        band = points[first : first + _PATH_BAND + 1]
        if np.ptp(band, axis=0).max() > 0.5:
            colour = symbols.path_colour(ink, first / len(points))
            stroke(panel, colour, [Vector2(point) for point in band.tolist()])


def _paint_marks(
    panel: Surface, snapshot: Snapshot, joints: list[Vector2], hubs: list[float]
) -> None:
    """Symbols for joint limits, friction, passive joints and centres of mass off the link.

    `hubs` are the links' radii at their joints, in pixels.
    """
    arm = cast(Arm, snapshot.arm)
    headings = np.cumsum(snapshot.q)
    for i, (joint, hub) in enumerate(zip(joints[:-1], hubs, strict=False)):
        stops = arm.min_angle[i], arm.max_angle[i]
        if np.isfinite(stops).any():
            _stops(panel, joint, hub, headings[i] - snapshot.q[i], stops, snapshot.q[i])
        if not arm.max_torque[i]:  # a bare bearing, with no motor in it
            disc(panel, BACKGROUND, joint, hub)
            disc(panel, TEXT, joint, hub, ring=max(round(0.2 * hub), 1))
        for tooth in range(_TEETH if snapshot.friction[i] else 0):
            ray = _toward(headings[i] + math.tau * (tooth + 0.5) / _TEETH) * hub
            capsule(panel, LOAD, joint + 1.1 * ray, joint + 1.35 * ray, 0.11 * hub, 0.11 * hub)
        if arm.com_offset[i] or not 0 <= arm.com[i] <= arm.lengths[i]:
            link = joints[i + 1] - joint
            along = arm.com[i] / arm.lengths[i]
            aside = arm.com_offset[i] / arm.lengths[i]
            root = joint + link * min(max(along, 0), 1)
            strut = joint + link * along + link.rotate(-90) * aside - root
            if strut.length() > 2 * panel.get_width():  # far out of the picture
                strut.scale_to_length(2 * panel.get_width())
            _centre_of_mass(panel, root, root + strut, max(0.7 * hub, 4))


def _stops(
    panel: Surface, joint: Vector2, hub: float, zero: float, stops: tuple[float, float], q: float
) -> None:
    """Draw the allowed arc. For a range of over a turn, draw a quarter turn beside each limit."""
    low, high = stops
    arcs = [stops] if high - low < math.tau else [(low, low + 1.6), (high - 1.6, high)]
    for start, end in filter(lambda arc: np.isfinite(arc).all(), arcs):
        points = [joint + 2.3 * hub * _toward(zero + a) for a in np.linspace(start, end, 40)]
        pygame.draw.aalines(panel, FAINT_TEXT, False, points)
    for stop in filter(math.isfinite, stops):
        ray = hub * _toward(zero + stop)
        touched = abs(q - stop) < AT_A_STOP
        colour, width = (TARGET, 0.3 * hub) if touched else (FAINT_TEXT, 0.12 * hub)
        capsule(panel, colour, joint + 1.9 * ray, joint + 2.7 * ray, width, width)


def _centre_of_mass(panel: Surface, root: Vector2, centre: Vector2, radius: float) -> None:
    """The usual centre-of-mass symbol, joined to the link by a line."""
    pygame.draw.aaline(panel, FAINT_TEXT, root, centre)
    disc(panel, FAINT_TEXT, centre, radius)
    for first in (0, 180):
        rim = [centre + Vector2(radius - 1.5, 0).rotate(first + a) for a in (0, 30, 60, 90)]
        polygon(panel, BACKGROUND, [centre, *rim])


def _toward(angle: float) -> Vector2:
    return Vector2(math.cos(angle), -math.sin(angle))
