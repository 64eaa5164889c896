"""Balls, cylinders and boxes as records, which is all that a spatial picture is made of."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from arm_envs.compiled.jit import Array, Floats, record
from arm_envs.drawing.colours import OBSTACLE
from arm_envs.mechanics.scene import Box, Cylinder, Obstacle, Scene, Sphere
from arm_envs.mechanics.spatial.rotations import matrix_of

# The layers. A solid shows faintly through those of earlier layers, and any other hides it.
SHADOWS, OBSTACLES, ARM, FITTINGS, MARKS = range(5)

_BALL = record(
    centre=np.zeros(3),
    half=np.zeros(3),  # of its length along each of its axes
    round=np.ones(3),  # 1 for the axes that span its circle or sphere, and 0 for the others
    axes=np.eye(3),  # as rows
    colour=np.array(OBSTACLE, float),
    opacity=1.0,
    glow=0.0,  # at 1 it has no shading
    layer=OBSTACLES,
    part=0,  # the solids of one part follow each other, and look like one smooth surface
    weight=1.0,  # of a ball in that surface's shading
    blur=0.0,  # m to each side of its outline
    has_shadow=True,
    moves=True,
)


def balls(centres: Floats, radii: ArrayLike, **fields: ArrayLike) -> Array:
    """One for each centre, (..., 3), with any other fields."""
    made = np.repeat(_BALL, centres.size // 3)
    made["centre"] = centres.reshape(-1, 3)
    made["half"].T[:] = radii
    for name, value in fields.items():
        made[name] = value
    return made


def solids_of(obstacles: Sequence[Obstacle]) -> Array:
    made = balls(np.array([each.position for each in obstacles]), 0)
    for solid, each in zip(made, obstacles, strict=True):
        solid["axes"] = matrix_of(np.array(each.orientation)).T
        match each:
            case Box(size):
                solid["half"] = np.divide(size, 2)
                solid["round"] = 0
            case Cylinder(radius, height):
                solid["half"] = radius, radius, height / 2
                solid["round"] = 1, 1, 0
            case Sphere(radius):
                solid["half"] = radius
    return made


def floor_of(scene: Scene | None) -> float:
    """Its height in m, or for none one at which it is out of sight."""
    return -1e9 if scene is None or scene.floor is None else scene.floor


def joined(*parts: Array) -> Array:
    """Ten times as quick as NumPy's own way."""
    return np.frombuffer(bytearray().join(parts), _BALL.dtype)  # type: ignore[arg-type]


def nearest_points(solids: Array, points: Floats) -> Floats:
    """Each solid's point that is nearest to each of the points, (solids, points, 3)."""
    own = _in_own_axes(solids, points)
    half = solids["half"][:, None]
    out = np.linalg.norm(own * solids["round"][:, None], axis=2, keepdims=True)
    own = np.where(solids["round"][:, None], own * half / np.maximum(out, half), own)
    return own.clip(-half, half) @ solids["axes"] + solids["centre"][:, None]


def hides(solids: Array, points: Floats, eye: Floats) -> Array:
    """Whether the box around each solid lies between the eye and each point, (solids, points)."""
    start = _in_own_axes(solids, eye)
    way = _in_own_axes(solids, points) - start + 1e-30
    side = np.copysign(solids["half"][:, None], way)
    enters = ((-side - start) / way).max(axis=2)
    return enters.clip(0) < ((side - start) / way).min(axis=2).clip(max=0.999)


def _in_own_axes(solids: Array, points: Floats) -> Floats:
    return (points - solids["centre"][:, None]) @ solids["axes"].swapaxes(1, 2)
