"""A planar arm and its task, seen from the side, in the circle that the arm can reach."""

import dataclasses
import functools
import math
from typing import cast

import numpy as np
import pygame
from pygame import Surface, Vector2

from arm_envs.compiled.jit import Floats
from arm_envs.drawing.colours import (
    BACKGROUND,
    FAINT_TEXT,
    GRID,
    INNER_LINK,
    LOAD,
    OUTER_LINK,
    TARGET,
    TEXT,
    WORKSPACE,
    blend,
)
from arm_envs.drawing.shapes import SIZE, capsule, disc, polygon, stroke
from arm_envs.drawing.snapshot import AT_A_STOP, Size, Snapshot, glow
from arm_envs.mechanics.arm import Arm

_REACH_SHARE = 0.43  # of a panel's shorter side
_BANDS = 20  # of a curve, each in one shade
_TEETH = 8
_LEAST_RADIUS = 2.0  # pixels, of an obstacle
_FAR = 1e6  # pixels, well within the whole numbers that pygame draws at


@dataclasses.dataclass(frozen=True)
class FlatView:
    """Between metres and a panel's pixels, as `spatial.view.View` is. Every depth is 1."""

    reach: float

    def project(self, points: Floats, size: Size) -> Floats:
        seen = np.divide(size, 2) + points * (1, -1) * self.scale(1, size)
        return np.insert(seen, 2, 1, axis=-1)

    def point_at(self, x: float, y: float, depth: float, size: Size) -> Floats:
        return ((x, y) - np.divide(size, 2)) * (1, -1) / self.scale(depth, size)

    def scale(self, depth: float, size: Size) -> float:
        return _REACH_SHARE * np.min(size) / self.reach


@functools.lru_cache(maxsize=8)
def _backdrop(size: tuple[int, int]) -> Surface:
    surface = Surface(size, depth=32)
    centre = Vector2(size) / 2
    radius = _REACH_SHARE * min(size)
    surface.fill(BACKGROUND)
    disc(surface, WORKSPACE, centre, radius)
    for share in (0.5, 1.0):
        disc(surface, GRID, centre, share * radius, ring=1)
    for axis in (Vector2(radius, 0), Vector2(0, radius)):
        pygame.draw.line(surface, GRID, centre - axis, centre + axis)
    return surface


def paint_world(panel: Surface, snapshot: Snapshot, view: FlatView) -> None:
    size = panel.get_size()
    unit = min(size) / SIZE
    scale = view.scale(1, size)
    centre = Vector2(size) / 2
    panel.blit(_backdrop(size), (0, 0))

    def place(points: Floats) -> list[Vector2]:
        return [centre + each for each in (points * (scale, -scale)).clip(-_FAR, _FAR).tolist()]

    if (circles := snapshot.circles) is not None:
        radii = np.maximum(circles[:, 2] * scale - 0.5, _LEAST_RADIUS)  # a rim is smoothed outward
        for at, radius, since in zip(
            place(circles[:, :2]), radii, snapshot.since_touch, strict=True
        ):
            at += (0.5, 0.5)  # pygame rounds a centre down to a whole pixel
            ink = TARGET if since < math.inf else FAINT_TEXT
            disc(panel, blend(WORKSPACE, ink, 0.2 + 0.7 * glow(since)), at, radius)
            disc(panel, ink, at, radius, ring=2)
    for points, ink, strengths in snapshot.curves():
        curve = place(points)
        steps = len(curve) // _BANDS + 1
        for first in range(0, len(curve) - 1, steps):
            band = curve[first : first + steps + 1]
            if band[0].distance_to(band[-1]) > 0.5:
                stroke(panel, blend(WORKSPACE, ink, strengths[first + 1]), band)

    joints = place(snapshot.joints)
    _paint_arm(panel, snapshot, joints, unit)
    if snapshot.payload:
        disc(panel, LOAD, joints[-1], unit * snapshot.payload_radius)
    for points, sizes, ink in snapshot.dots(unit / scale):
        for at, radius in zip(place(points), np.resize(sizes, len(points)), strict=True):
            disc(panel, ink, at, unit * radius)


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

    # Symbols for joint limits, passive joints, friction, and centres of mass off the link:
    arm = cast(Arm, snapshot.arm)
    headings = np.cumsum(snapshot.q)
    for i, (joint, hub) in enumerate(zip(joints[:-1], radii.tolist(), strict=False)):
        stops = arm.min_angle[i], arm.max_angle[i]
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
            if strut.length() > (far := sum(panel.get_size())):  # out of the picture
                strut.scale_to_length(far)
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
    return Vector2(1, 0).rotate_rad(-angle)
