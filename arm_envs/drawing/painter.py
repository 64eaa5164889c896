"""Snapshots as pictures, with words and torque bars in the corners. This needs no display."""

import math
from collections.abc import Sequence

import numpy as np
import pygame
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
    Colour,
)
from arm_envs.drawing.planar import FlatView
from arm_envs.drawing.shapes import SIZE, disc, shortened, stroke, text, text_width
from arm_envs.drawing.snapshot import Size, Snapshot
from arm_envs.drawing.spatial import world as spatial
from arm_envs.drawing.spatial.view import View, first_view

_BLOCK = 16  # pixels: video encoders want a multiple of it


def view_of(snapshot: Snapshot) -> View | FlatView:
    """How its arm and its scene are seen by default."""
    arm = snapshot.arm
    return FlatView(arm.reach) if snapshot.scene is None else first_view(arm, snapshot.scene)


def panels(
    snapshots: Sequence[Snapshot],
    columns: int = 1,
    size: Size = SIZE,
    view: View | FlatView | None = None,
    overlay: bool = True,
) -> Surface:
    """The snapshots in a grid of panels, each of this size, and with `overlay` their readings."""
    width, height = np.broadcast_to(size, 2).tolist()
    picture = Surface((columns * width, math.ceil(len(snapshots) / columns) * height), depth=32)
    if len(snapshots) % columns:
        picture.fill(BACKGROUND)
    for i, snapshot in enumerate(snapshots):
        panel = picture.subsurface((i % columns * width, i // columns * height, width, height))
        if isinstance(seen := view or view_of(snapshot), View):
            spatial.paint_world(panel, snapshot, seen)
        else:
            planar.paint_world(panel, snapshot, seen)
        _paint_target(panel, snapshot, seen)
        if overlay:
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


def pixels(picture: Surface) -> np.ndarray:
    """A new RGB array, (height, width, 3)."""
    width, height = picture.get_size()
    array = np.empty((height, width, 3), np.uint8)
    pygame.image.frombuffer(array.data, (width, height), "RGB").blit(picture, (0, 0))
    return array


def _paint_target(panel: Surface, snapshot: Snapshot, view: View | FlatView) -> None:
    """A ring as wide as the tolerance, in four ticks. With no target, success rings the hand."""
    size = panel.get_size()
    unit = min(size) / SIZE
    point = snapshot.joints[-1] if snapshot.target is None else snapshot.target
    x, y, depth = view.project(point, size)
    if depth <= 0 or math.hypot(x, y) > 2 * sum(size):
        return
    at = Vector2(x, y)
    ink = snapshot.target_ink
    if snapshot.target is not None:
        radius = min(snapshot.tolerance * view.scale(depth, size), max(size))
        disc(panel, ink, at, radius, ring=2 if radius > 2 else 0)
        for angle in range(45, 360, 90):
            ray = Vector2(1, 0).rotate(angle)
            inner = at + ray * (radius + 5 * unit)
            stroke(panel, ink, [inner, inner + 8 * unit * ray])
    elif snapshot.success:
        disc(panel, ink, at, 9 * unit, ring=2)


def _paint_readings(panel: Surface, snapshot: Snapshot) -> None:
    share = min(panel.get_size()) / SIZE
    unit = max(share, min(0.7, 0.2 + share))  # text shrinks less than the picture
    inside = panel.get_rect().inflate(-20 * unit, -20 * unit)
    small = round(19 * unit)
    large = round(27 * unit)

    def stack(corner: str, *lines: tuple[object, str, Colour, int]) -> None:
        """Write the lines whose first entry is true, from that corner toward the middle."""
        x, y = getattr(inside, corner)
        for is_shown, words, colour, font in lines:
            if is_shown:
                text(panel, words, colour, font, **{corner: (x, y)})
                y += 0.9 * (font if corner.startswith("top") else -font)

    headline = "success" if snapshot.success else ""
    if snapshot.target is not None:
        headline = f"{1000 * math.dist(snapshot.joints[-1], snapshot.target):.1f} mm"
    colour = REACHED if snapshot.success else TEXT
    stack(
        "topright",
        (True, headline, colour, large),
        (snapshot.angle is not None, f"{math.degrees(snapshot.angle or 0):.1f}°", colour, large),
        (True, f"{snapshot.time:.2f} s", FAINT_TEXT, small),
    )
    label = shortened(snapshot.label, large, inside.width - text_width("1000.0 mm", large))
    goal = [f"{each:.2f}" for each in (() if snapshot.goal is None else snapshot.goal)]
    if len(goal) > 4:
        goal[4:] = ["…"]
    is_excused = snapshot.success or snapshot.touched or snapshot.overspeed
    stack(
        "topleft",
        (label, label, TEXT, large),
        (goal, " ".join(["goal", *goal]), FAINT_TEXT, small),
        (snapshot.touched, "touching" if snapshot.touching else "touched", TARGET, small),
        (snapshot.overspeed, "too fast", TARGET, small),
        (snapshot.path is not None and snapshot.time and not is_excused, "strayed", TARGET, small),
    )
    stack(
        "bottomright",
        (snapshot.payload, f"payload {snapshot.payload:.2f} kg", LOAD, small),
        (snapshot.latency, f"latency {1000 * snapshot.latency:.0f} ms", FAINT_TEXT, small),
        (snapshot.motor_lag, f"lag {1000 * snapshot.motor_lag:.0f} ms", FAINT_TEXT, small),
        (snapshot.friction.any(), "friction", LOAD, small),
    )

    text(panel, "torque", FAINT_TEXT, small, bottomleft=inside.bottomleft)
    pitch = min(13 * unit, 110 * unit / len(snapshot.action))
    width = max(0.7 * pitch, 1)
    half = 22 * unit
    zero = inside.bottom - small - half
    for i, action in enumerate(snapshot.action):
        left = inside.left + i * pitch
        height = abs(action) * half
        if not snapshot.arm.max_torque[i]:
            disc(panel, TEXT, Vector2(left + width / 2, zero), width / 2, ring=1)
            continue
        panel.fill(GRID, (left, zero - half, width, 2 * half))
        bar = (left, zero - height if action > 0 else zero, width, max(height, 1))
        panel.fill(TARGET if abs(action) > 0.999 else OUTER_LINK, bar)
