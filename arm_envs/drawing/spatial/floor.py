"""A grid that fades into the background, and the shadows that a lamp straight above casts on it."""

import functools
import math

import numpy as np
import pygame
from pygame import Surface

from arm_envs.compiled.jit import Array, inlined, kernel
from arm_envs.compiled.lanes import maximum, minimum, rint, sqrt
from arm_envs.compiled.small import clip, join
from arm_envs.drawing.colours import BACKGROUND, FLOOR, FLOOR_LINE, SHADOW
from arm_envs.drawing.shapes import Colour, blend
from arm_envs.drawing.spatial.view import FOCAL_LENGTH, View, ground_of

_RADIUS = 1.5  # arm lengths, at which the floor has faded out
_BLUR = 0.012  # arm lengths, to each side of a shadow's edge
_DARKNESS = 0.6


def shades() -> set[Colour]:
    ramps = (BACKGROUND, FLOOR), (FLOOR, FLOOR_LINE), (SHADOW, BACKGROUND)
    return {blend(*ramp, i / 16) for ramp in ramps for i in range(17)}


def grid_spacing(reach: float) -> float:
    """In m: 1, 2 or 5 times a power of ten, for 4 to 10 squares to the arm's length."""
    power = 10.0 ** math.floor(math.log10(reach / 4))
    return max(step for step in (power, 2 * power, 5 * power) if step <= reach / 3.999)


def paint_floor(panel: Surface, casters: Array, view: View) -> None:
    """`casters` are the solids that have shadows."""
    size = panel.get_width()
    ground = ground_of(view.arm)
    picture, places = _floor(view, size)
    panel.blit(picture, (0, 0))

    ends = np.array([casters["start"], casters["end"]])
    blur = _BLUR * view.arm.reach
    radii = casters["radius"][:, None]
    corners = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) @ ground.axes[:2]
    outline = view.project(ground.under(ends) + corners[:, None, None] * (radii + blur), size)
    boxes = np.hstack([outline.min(axis=(0, 1))[:, :2], outline.max(axis=(0, 1))[:, :2] + 2])
    shadows = np.hstack([*(ends - ground.origin) @ ground.axes[:2].T, radii])
    boxes = np.clip(boxes, 0, size).astype(int) * (ground.heights(ends).max(axis=0) > 0)[:, None]
    _darken(shadows, boxes, blur, places, np.zeros(size), pygame.surfarray.pixels3d(panel))


@functools.lru_cache(maxsize=2)
def _floor(view: View, size: int) -> tuple[Surface, Array]:
    """The bare floor, and for each row of pixels where on it the row starts, and a pixel's step."""
    ground = ground_of(view.arm)
    reach = view.arm.reach
    picture = Surface((size, size), depth=32)
    places = np.full((size, 4), 1e30)
    picture.fill(BACKGROUND)
    eye = ground.axes @ (view.eye - ground.origin)
    axes = view.axes @ ground.axes.T
    pixels = pygame.surfarray.pixels3d(picture)
    _draw_grid(eye, axes, grid_spacing(reach), _RADIUS * reach, places, pixels)
    return picture, places


@kernel
def _draw_grid(
    eye: Array, axes: Array, spacing: float, radius: float, places: Array, pixels: Array
) -> None:
    """`eye` and the view's `axes` are in the floor's axes. The view has no roll."""
    size = len(pixels)
    focus = FOCAL_LENGTH * size
    right = join(axes[0, 0], axes[0, 1])
    for y in range(size):
        fall = -(y - size / 2) * axes[1, 2] - focus * axes[2, 2]
        if fall < 1e-3:  # above the horizon
            continue
        step = eye[2] / fall  # m to a pixel
        down = join(axes[1, 0], axes[1, 1])  # the direction along the row
        ahead = (y - size / 2) * down + focus * join(axes[2, 0], axes[2, 1])
        for k in range(2):
            places[y, k] = eye[k] + step * (ahead[k] - size / 2 * right[k])
            places[y, 2 + k] = step * right[k]
        for x in range(size):
            ray = ahead + (x - size / 2) * right
            place = join(eye[0], eye[1]) + step * ray
            fade = (1.0 - (place @ place) / (radius * radius)) * _clear_of_edges(x, y, size)
            if fade > 0.0:
                fade = fade * fade * (3.0 - 2.0 * fade)
                line = 0.0
                by_row = down + ray * (axes[1, 2] / fall)
                for k in range(2):
                    pixel = step * sqrt(right[k] * right[k] + by_row[k] * by_row[k])
                    line = maximum(_on_a_line(place[k] / spacing, pixel / spacing), line)
                for k in range(3):
                    shade = FLOOR[k] + line * (FLOOR_LINE[k] - FLOOR[k]) - BACKGROUND[k]
                    pixels[x, y, k] = int(BACKGROUND[k] + fade * shade + 0.5)


@inlined
def _clear_of_edges(x: int, y: int, size: int) -> float:
    """From 0 to 1. The floor fades toward the readings, and toward the next panel."""
    across = (2.0 * x / size - 1.0) ** 2
    down = (2.0 * y / size - 1.0) ** 2
    return (1.0 - across * across) * (1.0 - down * down * down * down)


@inlined
def _on_a_line(place: float, pixel: float) -> float:
    """From 0 to 1, with both in squares. Lines fade where they crowd."""
    return float(maximum(1.0 - abs(place - rint(place)) / pixel, 0.0) * minimum(0.1 / pixel, 1.0))


@kernel
def _darken(
    shadows: Array, boxes: Array, blur: float, places: Array, row: Array, pixels: Array
) -> None:
    """A shadow is a capsule on the floor: two ends and a radius. `row` is zeros to work in."""
    for y in range(len(row)):
        first = len(row)
        last = 0
        step = join(places[y, 2], places[y, 3])
        for i in range(len(shadows)):
            if boxes[i, 1] <= y < boxes[i, 3]:
                start = join(shadows[i, 0], shadows[i, 1])
                way = join(shadows[i, 2], shadows[i, 3]) - start
                per_length = way / (way @ way + 1e-30)
                sharpness = 0.5 / blur
                first = min(first, boxes[i, 0])
                last = max(last, boxes[i, 2])
                from_start = join(places[y, 0], places[y, 1]) - start
                for x in range(boxes[i, 0], boxes[i, 2]):
                    offset = from_start + float(x) * step
                    gap = offset - clip(offset @ per_length, 0.0, 1.0) * way
                    row[x] = maximum(0.5 + sharpness * (shadows[i, 4] - sqrt(gap @ gap)), row[x])
        for x in range(first, last):
            if row[x] > 0.0:
                for k in range(3):
                    shade = float(pixels[x, y, k])
                    shade += _DARKNESS * minimum(row[x], 1.0) * (SHADOW[k] - shade)
                    pixels[x, y, k] = int(shade + 0.5)
                row[x] = 0.0
