"""Snapshots as pictures, with words and torque bars in the corners. This needs no display."""

import math
from collections.abc import Sequence

import numpy as np
import pygame
from numpy.typing import NDArray
from pygame import Surface, Vector2

from arm_envs.drawing import planar
from arm_envs.drawing.colours import (
    BACKGROUND,
    FAINT_TEXT,
    GRID,
    LOAD,
    OUTER_LINK,
    REACHED,
    TARGET,
    TEXT,
)
from arm_envs.drawing.shapes import SIZE, disc, shortened, text, text_width
from arm_envs.drawing.snapshot import Snapshot
from arm_envs.drawing.spatial import world as spatial
from arm_envs.drawing.spatial.view import View, first_view
from arm_envs.mechanics.serial_arm import SerialArm

_BLOCK = 16  # pixels: video encoders want a multiple of it


def view_of(arm: SerialArm) -> View | planar.FlatView:
    """How an arm is seen by default."""
    return first_view(arm) if arm.is_spatial else planar.FlatView(arm.reach)


def panels(
    snapshots: Sequence[Snapshot],
    columns: int = 1,
    size: int = SIZE,
    view: View | planar.FlatView | None = None,
) -> Surface:
    """The snapshots in a grid of squares, `size` pixels each."""
    picture = Surface((columns * size, math.ceil(len(snapshots) / columns) * size), depth=32)
    picture.fill(BACKGROUND)
    for i, snapshot in enumerate(snapshots):
        panel = picture.subsurface((i % columns * size, i // columns * size, size, size))
        if isinstance(seen := view or view_of(snapshot.arm), View):
            spatial.paint_world(panel, snapshot, seen)
        else:
            planar.paint_world(panel, snapshot)
        _paint_readings(panel, snapshot)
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


def _paint_readings(panel: Surface, snapshot: Snapshot) -> None:
    size = panel.get_width()
    unit = max(size / SIZE, min(0.7, 0.2 + size / SIZE))  # text shrinks less than the picture
    margin = 10 * unit
    small = round(19 * unit)
    large = round(27 * unit)
    below_label = margin + large if snapshot.label else margin
    headline = "success" if snapshot.success else ""
    if snapshot.target is not None:
        headline = f"{1000 * math.dist(snapshot.joints[-1], snapshot.target):.1f} mm"
    if snapshot.goal is not None:
        numbers = " ".join(f"{each:.2f}" for each in snapshot.goal[:4])
        more = " …" if len(snapshot.goal) > 4 else ""
        text(panel, f"goal {numbers}{more}", FAINT_TEXT, small, topleft=(margin, below_label))
    colour = REACHED if snapshot.success else TEXT
    label = shortened(snapshot.label, large, size - 2 * margin - text_width("1000.0 mm", large))
    text(panel, label, TEXT, large, topleft=(margin, margin))
    text(panel, headline, colour, large, topright=(size - margin, margin))
    corner = (size - margin, margin + large)
    if snapshot.angle is not None:
        corner = (size - margin, margin + 0.8 * large)
        text(panel, f"{math.degrees(snapshot.angle):.1f}°", colour, large, topright=corner)
        corner = (size - margin, margin + 1.8 * large)
    text(panel, f"{snapshot.time:.2f} s", FAINT_TEXT, small, topright=corner)
    for line, words in enumerate(_faults(snapshot), snapshot.goal is not None):
        text(panel, words, TARGET, small, topleft=(margin, below_label + 0.8 * small * line))
    disturbances = [
        (snapshot.payload, f"payload {snapshot.payload:.2f} kg", LOAD),
        (snapshot.latency, f"latency {1000 * snapshot.latency:.0f} ms", FAINT_TEXT),
        (snapshot.motor_lag, f"lag {1000 * snapshot.motor_lag:.0f} ms", FAINT_TEXT),
        (snapshot.friction.any(), "friction", LOAD),
    ]
    shown = [(words, colour) for is_on, words, colour in disturbances if is_on]
    for line, (words, colour) in enumerate(shown):
        corner = (size - margin, size - margin - 0.8 * small * line)
        text(panel, words, colour, small, bottomright=corner)

    pitch = min(13 * unit, 110 * unit / len(snapshot.action))
    half = 22 * unit
    zero = size - margin - small - half
    text(panel, "torque", FAINT_TEXT, small, bottomleft=(margin, size - margin))
    for i, action in enumerate(snapshot.action):
        left = margin + i * pitch
        width = max(0.7 * pitch, 1)
        height = abs(action) * half
        if not snapshot.arm.max_torque[i]:
            disc(panel, TEXT, Vector2(left + width / 2, zero), width / 2, ring=1)
            continue
        panel.fill(GRID, (left, zero - half, width, 2 * half))
        bar = (left, zero - height if action > 0 else zero, width, max(height, 1))
        panel.fill(TARGET if abs(action) > 0.999 else OUTER_LINK, bar)


def _faults(snapshot: Snapshot) -> list[str]:
    """Why the episode can no longer succeed."""
    faults = []
    if snapshot.touched:
        faults.append("touching" if snapshot.touching else "touched")
    if snapshot.overspeed:
        faults.append("too fast")
    if not faults and snapshot.path is not None and snapshot.time > 0 and not snapshot.success:
        faults.append("strayed")
    return faults
