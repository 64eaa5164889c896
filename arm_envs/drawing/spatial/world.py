"""A spatial arm, its scene and its task, as solids. A line is a string of small balls."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import cast

import numpy as np
import pygame
from numpy.typing import ArrayLike
from pygame import Surface

from arm_envs.compiled.jit import Array, Floats, record
from arm_envs.compiled.lanes import WIDTH
from arm_envs.drawing import colours
from arm_envs.drawing.shapes import SIZE
from arm_envs.drawing.snapshot import AT_A_STOP, Snapshot, glow
from arm_envs.drawing.spatial import rays
from arm_envs.drawing.spatial.solids import (
    ARM,
    FITTINGS,
    MARKS,
    OBSTACLES,
    SHADOWS,
    balls,
    floor_of,
    hides,
    joined,
    solids_of,
)
from arm_envs.drawing.spatial.view import View, working_region
from arm_envs.mechanics.collision_tables import body_centres
from arm_envs.mechanics.scene import Scene
from arm_envs.mechanics.spatial.rotations import matrix_of
from arm_envs.mechanics.spatial_arm import SpatialArm

_FLOOR_RADIUS = 1.5  # arm lengths, at which it has faded out
_SMOOTHING = 0.06  # arm lengths: a ball this far behind another has 1/e of its say in the shading
_IN_THE_WAY = 0.4  # of the hand's places: an obstacle that hides more turns to glass
_CROWD = 300  # spheres, from which the cells for their shadows are 0.06 arm lengths wide
_MOST_BEADS = 1500  # in a curve


def paint_world(panel: Surface, snapshot: Snapshot, view: View) -> None:
    arm = cast(SpatialArm, snapshot.arm)
    size = panel.get_size()
    backdrop, camera, still = _backdrop(arm, snapshot.scene, view, size)
    circles = np.empty((0, 4)) if snapshot.circles is None else snapshot.circles
    obstacles = joined(balls(circles[:, :3], circles[:, 3]), still)
    for solid, since in zip(obstacles, snapshot.since_touch, strict=False):
        if since < math.inf:
            solid["colour"] = colours.TARGET
            solid["glow"] = 0.7 * glow(since)
            solid["moves"] = True
    # Marks keep their size as the view zooms, and below half a full panel they shrink no further.
    unit = 1 / view.scale(view.distance, min(SIZE, 2 * min(size)))
    panel.blit(backdrop, (0, 0))
    solids = joined(obstacles, _body(arm, snapshot, view), *_marks(arm, snapshot, unit))
    _cast(panel, camera, solids)


@functools.lru_cache(maxsize=4)
def _backdrop(
    arm: SpatialArm, scene: Scene, view: View, size: tuple[int, int]
) -> tuple[Surface, Array, Array]:
    """The picture of the scene alone, the camera's record, and the scene's obstacles."""
    round_lengths = np.array([1, 2, 5]) * 10.0 ** math.floor(math.log10(arm.reach / 4))
    camera = record(
        eye=view.eye,
        axes=view.axes,
        middle=np.divide(size, 2),
        focus=view.scale(1, size),  # pixels
        pixel=1 / view.scale(view.distance, size),  # m, at the view's centre
        floor=np.append(arm.base[:2], floor_of(scene)),
        radius=_FLOOR_RADIUS * arm.reach,
        square=round_lengths[round_lengths < arm.reach / 3.999].max(),  # of the floor's grid
    )
    obstacles = solids_of(scene.obstacles)
    hidden = hides(obstacles, working_region(arm)[:, -1], view.eye).mean(axis=1)
    obstacles["opacity"][hidden > _IN_THE_WAY] = 0.2
    picture = Surface(size, depth=32)
    _cast(picture, camera, obstacles, is_new=True)
    obstacles["moves"] = False
    return picture, camera, obstacles


def _cast(panel: Surface, camera: Array, solids: Array, is_new: bool = False) -> None:
    """A part is one obstacle, or else a run of solids of one colour."""
    pixel = camera["pixel"]
    shadows = solids[solids["has_shadow"]]
    shadows[["layer", "colour", "glow", "opacity"]] = SHADOWS, colours.SHADOW, 1, 0.6
    shadows["half"] += 2 * pixel  # which closes the gaps that `_body_plan` leaves
    solids = joined(shadows, solids)
    solids["half"] = np.maximum(solids["half"], 0.6 * pixel)
    solids["blur"] = np.where(solids["layer"] == SHADOWS, 3, 0.6) * pixel
    changes = np.diff(solids["colour"], axis=0, prepend=0).any(axis=1)
    solids["part"] = np.cumsum(changes | (solids["layer"] == OBSTACLES))
    lists = np.tile(np.arange(len(solids)), (3, WIDTH, 1))
    hits = np.empty(len(solids) + 1, rays.HIT)
    rays.cast(camera, solids, lists, hits, pygame.surfarray.pixels3d(panel), is_new)


def _body(arm: SpatialArm, snapshot: Snapshot, view: View) -> Array:
    """The links take turns in three colours, and all turn red in a touch."""
    order, has_shadow = _body_plan(arm)
    links, *_, radii = arm.body[order].T
    centres = body_centres(arm, snapshot.q)[order]
    turns = np.where(links < 0, 3, (arm.n_links - links) % 3).astype(int)
    inks = np.array(colours.BODY)[turns]
    if snapshot.touching:
        inks = 0.25 * inks + np.multiply(0.75, colours.TARGET)
    depths = centres @ view.axes[2] - radii
    weights = np.exp((depths.min() - depths) / (_SMOOTHING * arm.reach))
    return balls(centres, radii, layer=ARM, colour=inks, weight=weights, has_shadow=has_shadow)


@functools.lru_cache(maxsize=16)
def _body_plan(arm: SpatialArm) -> tuple[Array, Array]:
    """The spheres' order, by link. In a crowd, only the largest in each cell needs a shadow."""
    order = np.lexsort([-arm.body[:, 4], arm.body[:, 0]])
    cell = 0.06 * arm.reach * min(len(order) / _CROWD, 1)
    firsts = np.unique(arm.body[order, :4] // (1, cell, cell, cell), axis=0, return_index=True)[1]
    return order, np.isin(range(len(order)), firsts)


def _marks(arm: SpatialArm, snapshot: Snapshot, unit: float) -> Iterator[Array]:
    """Their sizes are in pixels of a full panel, each of which is `unit` metres."""
    hand = snapshot.joints[-1]

    def dots(centres: Floats, radii: ArrayLike, colour: ArrayLike, **fields: ArrayLike) -> Array:
        fields = {"layer": MARKS, "colour": colour, "glow": 1, "has_shadow": False} | fields
        return balls(centres, np.multiply(unit, radii), **fields)

    def axes(origin: Floats, rotation: Floats, radii: list[float]) -> Iterator[Array]:
        for axis, colour in zip(rotation.T, colours.AXES, strict=True):
            yield dots(origin + np.outer(range(len(radii)), unit * axis), radii, colour)

    gaps = np.minimum(abs(snapshot.q - arm.min_angle), abs(snapshot.q - arm.max_angle))
    yield dots(snapshot.joints[:-1][gaps < AT_A_STOP], 9, colours.TARGET)
    inks = np.where(snapshot.friction[:, None], colours.LOAD, colours.SHADOW)
    inks[arm.max_torque == 0] = colours.TEXT
    yield dots(snapshot.joints[:-1], 4.5, inks, layer=FITTINGS)

    for points, ink, strengths in snapshot.curves():
        lengths = np.linalg.norm(np.diff(points, axis=0, prepend=points[:1]), axis=1).cumsum()
        along = np.linspace(0, lengths[-1], int(min(lengths[-1] / unit, _MOST_BEADS)))
        *beads, shades = (np.interp(along, lengths, each) for each in (*points.T, strengths))
        yield dots(np.transpose(beads), 1.1, ink, opacity=shades)
    if snapshot.payload:
        radius = unit * snapshot.payload_radius
        yield balls(hand, radius, layer=FITTINGS, colour=colours.LOAD)
    yield from itertools.starmap(dots, snapshot.dots(unit))
    ink = snapshot.target_ink
    aims = snapshot.marks
    if (target := snapshot.target) is not None:
        aims = target[None]
        yield dots(target, 5, ink)
        if snapshot.orientation is not None:
            yield from axes(hand, arm.hand_rotation(snapshot.q), [2.0] * 30)
            yield from axes(target, matrix_of(snapshot.orientation), [0.9] * 44 + [2.8])
    for point in () if aims is None else aims:
        drop = np.linspace((*point[:2], floor_of(snapshot.scene)), point, 24)
        yield dots(drop, [3, *[1] * 23], ink, opacity=0.7)
