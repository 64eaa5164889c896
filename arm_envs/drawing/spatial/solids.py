"""Shaded capsules and cylinders, each of which hides exactly what lies behind it.

A ball is a capsule with no length, and a line is a thin one.

They are ray cast, in a view's axes and with the eye at the origin. The picture is cut into tiles,
each with a list of the few solids that may show in it. A ray goes through each pixel's corners. If
they meet different faces, more go through the pixel itself.

A surface's shades lie on a line from shadow to white, so that a GIF can hold them.
"""

import math
from typing import Any

import numpy as np
import pygame
from pygame import Surface

from arm_envs.compiled.jit import Array, Real, Record, Vector, inlined, kernel
from arm_envs.compiled.lanes import (
    WIDTH,
    any_lane,
    counting,
    lane,
    less,
    maximum,
    minimum,
    rint,
    select,
    spread,
    sqrt,
    sum_lanes,
)
from arm_envs.compiled.small import assign, clip, join, view
from arm_envs.drawing.colours import SHADOW
from arm_envs.drawing.shapes import Colour, blend
from arm_envs.drawing.spatial.view import FOCAL_LENGTH, NEAREST, View, ground_of

_SOLID = np.dtype(
    [(name, float, 3) for name in ("start", "end", "axis", "colour")]
    + [(name, float) for name in ("length", "radius", "flat_ends", "glow")]
    + [(name, float, 2) for name in ("low", "high")]  # the corners of its pixels
)
_THINNEST = 0.55  # pixels of radius: a thinner line could slip between the rays

TILE = 7  # pixels, so that a row's corners fill the SIMD lanes
_FAR = 1e30

_LAMP = -0.42, -0.62, -0.66  # the way to it, in the view's axes: over the viewer's left shoulder
_TO_HALFWAY = 1 / math.dist(_LAMP, (0, 0, 1))
_DARKEST = 0.3  # a share of the way from shadow to a colour
_GLOSS = 0.35  # and from that colour to white
_UNDERGROUND = 0.55  # of the brightness is left below the floor


def solids(
    starts: Any, ends: Any, radii: Any, colours: Any, flat_ends: bool = False, glow: Any = 0.0
) -> Array:
    """One for each start, (..., 3). With a glow of 1 there is no shading."""
    made = np.zeros(np.size(starts) // 3, _SOLID)
    made["start"] = starts
    made["end"] = ends
    made["radius"] = radii
    made["colour"] = colours
    made["flat_ends"] = flat_ends
    made["glow"] = glow
    return made


def joined(*parts: Array) -> Array:
    return np.frombuffer(b"".join(part.tobytes() for part in parts), _SOLID)  # quicker than NumPy


def paint_solids(panel: Surface, world: Array, seen_by: View) -> None:
    size = panel.get_width()
    seen = world.copy()
    ground = ground_of(seen_by.arm)
    ends = seen_by.from_eye(np.array([world["start"], world["end"]]))
    seen["start"] = ends[0]
    seen["length"] = np.linalg.norm(ends[1] - ends[0], axis=1)
    seen["axis"] = (ends[1] - ends[0]) / np.maximum(seen["length"], 1e-300)[:, None]

    least = _THINNEST / seen_by.scale(ends[..., 2].min(axis=0), size)
    seen["radius"] = np.maximum(world["radius"], least)

    # The box around each end projects to within its corners.
    radii = seen["radius"][:, None]
    scales = seen_by.scale(np.array([ends[..., 2:] - radii, ends[..., 2:] + radii]), size)
    seen["low"] = size / 2 - 1 + ((ends[..., :2] - radii) * scales).min(axis=(0, 1))
    seen["high"] = size / 2 + 1 + ((ends[..., :2] + radii) * scales).max(axis=(0, 1))

    floor = np.append(seen_by.axes @ ground.axes[2], ground.heights(seen_by.eye))
    lists = np.empty(2 * len(seen), int)
    corners = np.empty((4, TILE + 1, TILE + 1))
    cast(seen, floor, lists, corners, pygame.surfarray.pixels3d(panel))


@kernel
def cast(solids: Array, floor: Array, lists: Array, corners: Array, pixels: Array) -> None:
    """`floor` is up and the eye's height. `lists` and `corners` are room to work in."""
    size = len(pixels)
    in_band = lists[: len(solids)]
    in_tile = lists[len(solids) :]
    for top in range(0, size, TILE):
        listed = 0
        first = float(size)
        last = 0.0
        for i in range(len(solids)):
            low = view(solids[i].low)
            high = view(solids[i].high)
            if low[1] < top + TILE and high[1] >= top:
                in_band[listed] = i
                listed = listed + 1
                first = minimum(low[0], first)
                last = maximum(high[0], last)
        for left in range(int(maximum(first, 0.0)), int(minimum(last + 1.0, size)), TILE):
            middle = _ray(left + (TILE - 1) / 2, top + (TILE - 1) / 2, size)
            count = 0
            for k in range(listed):
                solid = solids[in_band[k]]
                is_in_box = view(solid.low)[0] < left + TILE and view(solid.high)[0] >= left
                if is_in_box and _is_near(solid, middle, 0.71 * TILE / (FOCAL_LENGTH * size)):
                    in_tile[count] = in_band[k]
                    count = count + 1
            if count:
                _paint_tile(solids, in_tile[:count], floor, corners, pixels, left, top)


@inlined
def _paint_tile(
    solids: Array, listed: Array, floor: Array, corners: Array, pixels: Array, left: int, top: int
) -> None:
    size = len(pixels)
    for j in range(TILE + 1):
        for i in range(0, TILE + 1, WIDTH):
            rays = _ray(counting(left + i) - 0.5, top + j - 0.5, size)
            seen = _look(solids, listed, floor, rays)
            for k in range(4):
                for each in range(WIDTH):
                    corners[k, j, i + each] = lane(seen[k], each)

    # No two of a pixel's rays share a row or a column.
    across = (counting(0) + 0.5) / WIDTH - 0.5
    down = (3.0 * counting(0) + 0.5) / WIDTH - 0.5
    down = down - rint(down)
    for j in range(TILE if top + TILE < size else size - top):
        for i in range(TILE if left + TILE < size else size - left):
            x = left + i
            y = top + j
            face = corners[3, j, i]
            if not face == corners[3, j, i + 1] == corners[3, j + 1, i] == corners[3, j + 1, i + 1]:
                seen = _look(solids, listed, floor, _ray(x + across, y + down, size))
                for k in range(3):
                    shades = select(seen[3], seen[k], float(pixels[x, y, k]))
                    pixels[x, y, k] = int(sum_lanes(shades) / WIDTH + 0.5)
            elif face:
                for k in range(3):
                    pixels[x, y, k] = int((corners[k, j, i] + corners[k, j + 1, i + 1]) / 2 + 0.5)


@inlined
def _ray(x: Real, y: Real, size: int) -> Vector:
    ray = join(x - size / 2, y - size / 2, FOCAL_LENGTH * size)
    return ray * (1.0 / sqrt(ray @ ray))


@inlined
def _is_near(solid: Record, ray: Vector, angle: float) -> bool:
    """Whether the solid may come within so many rad of the ray."""
    start = view(solid.start)
    axis = view(solid.axis)
    offset = start - (start @ ray) * ray
    slant = axis - (axis @ ray) * ray
    gap = offset + clip(-(offset @ slant) / (slant @ slant + 1e-12), 0.0, solid.length) * slant
    farthest = start @ ray + solid.length + solid.radius
    return bool(sqrt(gap @ gap) < solid.radius + angle * farthest)


@inlined
def _look(solids: Array, listed: Array, floor: Array, rays: Vector) -> Vector:
    """The colour that each ray sees, and then a number for that face, which is 0 for none."""
    nearest = spread(_FAR)
    face = spread(0.0)
    glow = spread(0.0)
    normal = 0.0 * rays
    colour = 0.0 * rays
    for k in range(len(listed)):
        solid = solids[listed[k]]
        distance, own_normal, is_end = _hit(solid, rays)
        is_nearer = less(distance, nearest)
        nearest = minimum(distance, nearest)
        if not any_lane(is_nearer):
            continue
        face = select(is_nearer, 2.0 * k + 1.0 + is_end, face)
        glow = select(is_nearer, solid.glow, glow)
        assign(normal, select(is_nearer, own_normal, normal))
        assign(colour, select(is_nearer, view(solid.colour), colour))
    height = floor[3] + nearest * (join(floor[0], floor[1], floor[2]) @ rays)
    return join(lit(colour, normal, glow, less(height, 0.0)), face)


@inlined
def _hit(solid: Record, rays: Vector) -> tuple[Real, Vector, Real]:
    """How far along each ray the solid begins, or _FAR; its normal; and if that is a flat end."""
    start = view(solid.start)
    axis = view(solid.axis)
    radius = solid.radius
    slope = axis @ rays
    ahead = start @ rays
    offset = start @ axis
    a = maximum(1.0 - slope * slope, 1e-12)
    b = ahead - offset * slope
    room = b * b - a * (start @ start - offset * offset - radius * radius)
    to_side = (b - sqrt(maximum(room, 0.0))) / a  # of the cylinder with no ends
    along = to_side * slope - offset
    within = clip(along, 0.0, solid.length)
    centre = start + within * axis
    if solid.flat_ends:
        is_end = less(0.0, abs(along - within))
        to_end = (within + offset) / select(less(abs(slope), 1e-12), 1e-12, slope)
        distance = select(is_end, to_end, to_side)
        outward = (distance * rays - centre) * (1.0 / radius)
        is_hit = select(is_end, less(outward @ outward, 1.0), less(0.0, room))
        normal = select(is_end, select(slope, -1.0, 1.0) * axis, outward)
    else:  # the side touches the ball about `centre` just where the ray meets it
        middle = centre @ rays
        is_end = spread(0.0)
        room = middle * middle - centre @ centre + radius * radius
        distance = middle - sqrt(maximum(room, 0.0))
        is_hit = less(0.0, room)
        normal = (distance * rays - centre) * (1.0 / radius)
    return select(is_hit * less(NEAREST, distance), distance, _FAR), normal, is_end


@inlined
def lit(colour: Vector, normal: Vector, glow: Real, is_underground: Real) -> Vector:
    """The light wraps around a surface, which also has a highlight (Blinn, 1977)."""
    facing = join(_LAMP[0], _LAMP[1], _LAMP[2]) @ normal
    shine = maximum((facing - normal[2]) * _TO_HALFWAY, 0.0)
    wrapped = 0.5 + 0.5 * facing
    for _ in range(5):
        shine = shine * shine
    level = _DARKEST + (1.0 - _DARKEST) * wrapped * wrapped * (2.0 - wrapped) + _GLOSS * shine
    level = (glow + (1.0 - glow) * level) * select(is_underground, _UNDERGROUND, 1.0)
    dark = join(SHADOW[0], SHADOW[1], SHADOW[2])
    shaded = dark + minimum(level, 1.0) * (colour - dark)
    return shaded + maximum(level - 1.0, 0.0) * (255.0 - colour)


def shades_of(colour: Colour, count: int) -> set[Colour]:
    """So many of the shades that `lit` makes of a colour."""
    bright = count // 6
    dark = {blend(colour, SHADOW, 0.8 * i / (count - bright)) for i in range(count - bright)}
    return dark | {blend(colour, (255, 255, 255), _GLOSS * (i + 1) / bright) for i in range(bright)}
