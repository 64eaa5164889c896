"""Scenes as pictures. This needs neither a display nor a sound device."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import pygame
from numpy.typing import NDArray
from pygame import Surface, Vector2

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
from arm_envs.drawing.marks import paint_marks
from arm_envs.drawing.scene import Scene
from arm_envs.drawing.scenery import paint_scenery
from arm_envs.drawing.shapes import (
    Colour,
    arrow,
    blend,
    capsule,
    disc,
    polygon,
    shortened,
    stroke,
    text,
    text_width,
)

SIZE = 480
_REACH_SHARE = 0.43  # of a panel's width
_TRAIL_BAND = 4  # steps drawn in one shade
_BLOCK = 16  # pixels: video encoders want a multiple of it


def panels(scenes: Sequence[Scene], columns: int = 1, size: int = SIZE) -> Surface:
    """The scenes in a grid of squares, `size` pixels each."""
    picture = Surface((columns * size, math.ceil(len(scenes) / columns) * size), depth=32)
    picture.fill(BACKGROUND)
    for i, scene in enumerate(scenes):
        panel = picture.subsurface((i % columns * size, i // columns * size, size, size))
        panel.blit(_backdrop(size), (0, 0))
        _paint_world(panel, scene)
        _paint_readings(panel, scene)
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


def palette() -> bytes:
    """Up to 256 RGB colours for a GIF: the picture's colours, and their anti-aliased blends."""
    inks = [BACKGROUND, TEXT, FAINT_TEXT, GRID, TRAIL, TARGET, REACHED, PLAN, LOAD]
    inks += [blend(INNER_LINK, OUTER_LINK, i / 6) for i in range(7)]
    shades = {blend(WORKSPACE, ink, i / 15) for ink in inks for i in range(16)}
    return bytes(channel for shade in sorted(shades) for channel in shade)


def to_world(pixel: tuple[float, float], size: int, reach: float) -> NDArray[np.float64]:
    """The point in metres under a pixel of a panel."""
    return np.array([pixel[0] - size / 2, size / 2 - pixel[1]]) * reach / (_REACH_SHARE * size)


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


def _paint_world(panel: Surface, scene: Scene) -> None:
    size = panel.get_width()
    unit, scale = size / SIZE, _REACH_SHARE * size / scene.arm.reach

    def place(points: NDArray[np.float64]) -> list[Vector2]:
        on_screen = np.clip(size / 2 + np.atleast_2d(points) * (scale, -scale), -size, 2 * size)
        return [Vector2(point) for point in on_screen.tolist()]

    paint_scenery(panel, scene, scale)
    trail, joints = place(scene.trail), place(scene.joints)
    for first in range(0, len(trail) - 1, _TRAIL_BAND):
        band = trail[first : first + _TRAIL_BAND + 1]
        if band[0].distance_to(band[-1]) > 0.5:
            freshness = (first + len(band)) / len(trail)
            stroke(panel, blend(WORKSPACE, TRAIL, 0.4 + 0.6 * freshness), band)
    for point in place(scene.plan) if scene.plan is not None else ():
        disc(panel, PLAN, point, 2.4 * unit)

    _paint_arm(panel, scene, joints, unit)
    if scene.payload:
        disc(panel, LOAD, joints[-1], unit * min(6 + 14 * scene.payload ** (1 / 3), 30))
    disc(panel, TEXT, joints[-1], 5 * unit)
    if strength := math.hypot(*scene.force):
        reach = Vector2(scene.force[0], -scene.force[1]) / strength * 28 * math.log1p(strength)
        arrow(panel, TRAIL, joints[-1], joints[-1] + unit * reach, 2.2 * unit)

    if scene.target is not None:
        colour, radius = REACHED if scene.success else TARGET, min(scene.tolerance * scale, size)
        _paint_target(panel, colour, place(scene.target)[0], radius, unit)
    elif scene.success:
        disc(panel, REACHED, joints[-1], 9 * unit, ring=2)


def _paint_target(panel: Surface, colour: Colour, at: Vector2, radius: float, unit: float) -> None:
    disc(panel, colour, at, radius, ring=2 if radius > 2 else 0)
    for angle in range(45, 360, 90):
        ray = Vector2(1, 0).rotate(angle)
        inner, outer = at + ray * (radius + 6 * unit), at + ray * (radius + 12 * unit)
        capsule(panel, colour, inner, outer, 1.3 * unit, 1.3 * unit)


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


def _paint_readings(panel: Surface, scene: Scene) -> None:
    size = panel.get_width()
    unit = max(size / SIZE, min(0.7, 0.2 + size / SIZE))  # text shrinks less than the picture
    margin, small, large = 10 * unit, round(19 * unit), round(27 * unit)
    headline = "success" * scene.success
    if scene.target is not None:
        headline = f"{1000 * math.dist(scene.joints[-1], scene.target):.1f} mm"
    if scene.goal is not None:
        numbers = " ".join(f"{each:.2f}" for each in scene.goal[:4]) + " …" * (len(scene.goal) > 4)
        corner = (margin, margin + large * bool(scene.label))
        text(panel, f"goal {numbers}", FAINT_TEXT, small, topleft=corner)
    colour = REACHED if scene.success else TEXT
    label = shortened(scene.label, large, size - 2 * margin - text_width("1000.0 mm", large))
    text(panel, label, TEXT, large, topleft=(margin, margin))
    text(panel, headline, colour, large, topright=(size - margin, margin))
    text(panel, f"{scene.time:.2f} s", FAINT_TEXT, small, topright=(size - margin, margin + large))
    strayed = scene.path is not None and scene.time > 0 and not scene.success
    if scene.touched or strayed:  # say why the episode can no longer succeed
        words = "touching" if scene.touching else "touched" if scene.touched else "strayed"
        text(panel, words, TARGET, small, topleft=(margin, margin + large * bool(scene.label)))
    disturbances = [
        (scene.payload, f"payload {scene.payload:.2f} kg", LOAD),
        (scene.latency, f"latency {1000 * scene.latency:.0f} ms", FAINT_TEXT),
        (scene.motor_lag, f"lag {1000 * scene.motor_lag:.0f} ms", FAINT_TEXT),
        (scene.friction.any(), "friction", LOAD),
    ]
    for line, (_, words, colour) in enumerate(
        disturbance for disturbance in disturbances if disturbance[0]
    ):
        corner = (size - margin, size - margin - 0.8 * small * line)
        text(panel, words, colour, small, bottomright=corner)

    pitch, half = min(13 * unit, 110 * unit / len(scene.action)), 22 * unit
    zero = size - margin - small - half
    text(panel, "torque", FAINT_TEXT, small, bottomleft=(margin, size - margin))
    for i, action in enumerate(scene.action):
        left, width, height = margin + i * pitch, max(0.7 * pitch, 1), abs(action) * half
        if not scene.arm.max_torque[i]:
            disc(panel, TEXT, Vector2(left + width / 2, zero), width / 2, ring=1)
            continue
        panel.fill(GRID, (left, zero - half, width, 2 * half))
        bar = (left, zero - height * (action > 0), width, max(height, 1))
        panel.fill(TARGET if abs(action) > 0.999 else OUTER_LINK, bar)
