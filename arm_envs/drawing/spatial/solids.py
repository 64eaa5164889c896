"""Shaded capsules and cylinders, each of which hides exactly what lies behind it.

A ball is a capsule with no length, and a line is a thin one.
"""

from typing import Any

import numpy as np
import pygame
from pygame import Surface

from arm_envs.compiled.jit import Array
from arm_envs.drawing.spatial import rays
from arm_envs.drawing.spatial.ground import ground_of
from arm_envs.drawing.spatial.view import View

_SOLID = np.dtype(
    [(name, float, 3) for name in ("start", "end", "axis", "colour")]
    + [(name, float) for name in ("length", "radius", "flat_ends", "glow")]
    + [(name, float, 2) for name in ("low", "high")]  # the corners of its pixels
)
_THINNEST = 0.55  # pixels of radius: a thinner line could slip between the rays


def solids(
    starts: Any, ends: Any, radii: Any, colours: Any, flat_ends: bool = False, glow: Any = 0.0
) -> Array:
    """One for each start, (..., 3). With a glow of 1 there is no shading."""
    made = np.zeros(np.size(starts) // 3, _SOLID)
    made["start"], made["end"], made["radius"] = starts, ends, radii
    made["colour"], made["flat_ends"], made["glow"] = colours, flat_ends, glow
    return made


def joined(*parts: Array) -> Array:
    return np.frombuffer(b"".join(part.tobytes() for part in parts), _SOLID)  # quicker than NumPy


def paint_solids(panel: Surface, world: Array, seen_by: View) -> None:
    size, seen, ground = panel.get_width(), world.copy(), ground_of(seen_by.arm)
    ends = seen_by.from_eye(np.array([world["start"], world["end"]]))
    seen["start"], seen["length"] = ends[0], np.linalg.norm(ends[1] - ends[0], axis=1)
    seen["axis"] = (ends[1] - ends[0]) / np.maximum(seen["length"], 1e-300)[:, None]

    least = _THINNEST / seen_by.scale(ends[..., 2].min(axis=0), size)
    seen["radius"] = np.maximum(world["radius"], least)

    # The box around each end projects to within its corners.
    radii = seen["radius"][:, None]
    scales = seen_by.scale(np.array([ends[..., 2:] - radii, ends[..., 2:] + radii]), size)
    seen["low"] = size / 2 - 1 + ((ends[..., :2] - radii) * scales).min(axis=(0, 1))
    seen["high"] = size / 2 + 1 + ((ends[..., :2] + radii) * scales).max(axis=(0, 1))

    floor = np.append(seen_by.axes @ ground.axes[2], ground.heights(seen_by.eye))
    lists, corners = np.empty(2 * len(seen), int), np.empty((4, rays.TILE + 1, rays.TILE + 1))
    rays.cast(seen, floor, lists, corners, pygame.surfarray.pixels3d(panel))
