"""Symbols for joint limits, friction, passive joints and centres of mass off the link."""

import math
from typing import cast

import numpy as np
import pygame
from pygame import Surface, Vector2

from arm_envs.drawing.colours import BACKGROUND, FAINT_TEXT, LOAD, TARGET, TEXT
from arm_envs.drawing.scene import Scene
from arm_envs.drawing.shapes import capsule, disc, polygon
from arm_envs.drawing.symbols import AT_A_STOP
from arm_envs.mechanics.arm import Arm

_TEETH = 8


def paint_marks(panel: Surface, scene: Scene, joints: list[Vector2], hubs: list[float]) -> None:
    """`hubs` are the links' radii at their joints, in pixels."""
    arm, headings = cast(Arm, scene.arm), np.cumsum(scene.q)
    for i, (joint, hub) in enumerate(zip(joints[:-1], hubs, strict=False)):
        stops = arm.min_angle[i], arm.max_angle[i]
        if np.isfinite(stops).any():
            _stops(panel, joint, hub, headings[i] - scene.q[i], stops, scene.q[i])
        if not arm.max_torque[i]:  # a bare bearing, with no motor in it
            disc(panel, BACKGROUND, joint, hub)
            disc(panel, TEXT, joint, hub, ring=max(round(0.2 * hub), 1))
        for tooth in range(_TEETH if scene.friction[i] else 0):
            ray = _toward(headings[i] + math.tau * (tooth + 0.5) / _TEETH) * hub
            capsule(panel, LOAD, joint + 1.1 * ray, joint + 1.35 * ray, 0.11 * hub, 0.11 * hub)
        if arm.com_offset[i] or not 0 <= arm.com[i] <= arm.lengths[i]:
            link = joints[i + 1] - joint
            along, aside = arm.com[i] / arm.lengths[i], arm.com_offset[i] / arm.lengths[i]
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
        ray, touched = hub * _toward(zero + stop), abs(q - stop) < AT_A_STOP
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
