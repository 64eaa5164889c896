"""A spatial arm and its task. Marks are solids too, so that the arm can hide them."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np
from pygame import Surface, Vector2

from arm_envs.compiled.jit import Array, Floats
from arm_envs.drawing import symbols
from arm_envs.drawing.colours import (
    AXES,
    FAINT_TEXT,
    FLOOR_LINE,
    LINK,
    LOAD,
    OUTER_LINK,
    PLAN,
    REACHED,
    SHADOW,
    TARGET,
    TEXT,
    TRAIL,
    WORKSPACE,
)
from arm_envs.drawing.shapes import SIZE, Colour, blend, disc
from arm_envs.drawing.snapshot import Snapshot
from arm_envs.drawing.spatial import floor
from arm_envs.drawing.spatial.solids import joined, paint_solids, shades_of, solids
from arm_envs.drawing.spatial.view import NEAREST, View, ground_of
from arm_envs.drawing.symbols import AT_A_STOP
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.mechanics.spatial.rotations import matrix_of
from arm_envs.mechanics.spatial_arm import SpatialArm

# In pixels of a full panel:
_HAND = 4.0
_TARGET = 5.0
_AXIS = 36.0
_SHORTEST_PIECE = 4.0
_DASHES = 14  # of a drop line
_SHADES = 16  # of a curve

# Radii and half lengths, in those of the thicker link at the joint:
_HOUSING = (1.12, 1.15)
_COLLAR = (1.12, 0.4)
_HUB = 0.45, 1.06  # and in its housing's
_ALONG = 0.95  # the cosine within which an axis lies along a link
_THINNEST = 0.008  # arm lengths, of a link's radius
_TOOL = 0.3  # of the last link's radius


def shades() -> set[Colour]:
    """The picture's colours, lit and shaded, and their blends into the floor."""
    shaded = {LINK: 44, TEXT: 40, FAINT_TEXT: 20, FLOOR_LINE: 12, TARGET: 20, REACHED: 12, LOAD: 12}
    inks = TRAIL, PLAN, TARGET, REACHED
    plain = {blend(WORKSPACE, ink, i / 8) for ink in inks for i in range(9)}
    return plain.union([OUTER_LINK], floor.shades(), *map(shades_of, shaded, shaded.values()))


def paint_world(panel: Surface, snapshot: Snapshot, view: View) -> None:
    size = panel.get_width()
    marks = _Marks(snapshot, view, size)
    bodies = joined(_robot(snapshot), *marks.bodies())
    floor.paint_floor(panel, bodies, view)
    for i, (*centre, radius) in enumerate(() if snapshot.circles is None else snapshot.circles):
        ink, glow = symbols.obstacle_look(snapshot, i)
        x, y, depth = view.project(np.array(centre), size)
        if glow and depth > 2 * radius:
            panel.blit(*symbols.circle(x, y, radius * view.scale(depth, size), ink, glow, size))
    paint_solids(panel, joined(bodies, *marks.lines()), view)

    _paint_overlay(panel, snapshot, view)


def _paint_overlay(panel: Surface, snapshot: Snapshot, view: View) -> None:
    """What lies over everything, and so also tells where a hidden target is."""
    size = panel.get_width()

    def outline(point: Floats, radius: float) -> Iterator[tuple[Vector2, float]]:
        """Of a ball, in pixels, if it is in sight."""
        x, y, depth = view.project(point, size)
        if depth > NEAREST and max(abs(x), abs(y)) < 2 * size:
            yield Vector2(x, y), min(radius * view.scale(depth, size), size)

    for at, radius in outline(snapshot.joints[-1], snapshot.arm.geometry.radii[-1]):
        if snapshot.circles is not None:  # the last link's capsule reaches this far
            disc(panel, FLOOR_LINE, at, radius, ring=1)
        if snapshot.target is None and snapshot.success:
            disc(panel, REACHED, at, 9 * size / SIZE, ring=2)
    for at, radius in (
        () if snapshot.target is None else outline(snapshot.target, snapshot.tolerance)
    ):
        ink = REACHED if snapshot.success else TARGET
        ball = _TARGET * size / SIZE
        if radius > ball + 2:
            disc(panel, ink, at, radius, ring=1)
        if (
            snapshot.orientation is None or not snapshot.success
        ):  # they would clutter the matched axes
            symbols.paint_sights(panel, ink, at, max(radius, ball))


class _Marks:
    """The solids of all but the arm. Most keep their size in pixels as the view zooms."""

    def __init__(self, snapshot: Snapshot, view: View, size: int) -> None:
        self.snapshot = snapshot
        self.view = view
        self.size = size
        self.hand = snapshot.joints[-1]
        self.ink = REACHED if snapshot.success else TARGET

    def metres(self, pixels: float, at: Any) -> Any:
        """Below half a full panel, marks shrink no further."""
        depth = self.view.from_eye(at)[..., 2]
        return pixels / self.view.scale(depth, min(SIZE, 2 * self.size))

    def bodies(self) -> Iterator[Array]:
        """What casts a shadow."""
        snapshot = self.snapshot
        hand = self.hand
        yield solids(hand, hand, self.metres(_HAND, hand), TEXT)
        if snapshot.payload:  # just behind the hand, which stays in sight
            radius = self.metres(0.8 * symbols.payload_radius(snapshot.payload), hand)
            back = next(way for way in snapshot.joints[::-1] - hand if way.any())
            centre = hand + 1.3 * radius * back / np.linalg.norm(back)
            yield solids(centre, centre, radius, LOAD)
        for i, (*centre, radius) in enumerate(() if snapshot.circles is None else snapshot.circles):
            ink, glow = symbols.obstacle_look(snapshot, i)
            radius = max(radius, self.metres(symbols.LEAST_RADIUS, centre))
            ink = blend(SHADOW, ink, 0.7 + 0.3 * glow) if ink == TARGET else ink
            yield solids(centre, centre, radius, ink, glow=0.7 * glow)

    def lines(self) -> Iterator[Array]:
        snapshot = self.snapshot
        yield self._curve(snapshot.trail, symbols.trail_colour)
        if snapshot.path is not None:
            yield self._curve(snapshot.path, lambda share: symbols.path_colour(self.ink, share))
        if snapshot.plan is not None:
            plan = self._thinned(snapshot.plan)[0]
            yield self._line(plan, plan, 2.2, PLAN)
        if strength := math.hypot(*snapshot.force):
            yield self._arrow(snapshot.force / strength, symbols.push_length(strength))
        if snapshot.target is not None:
            radius = self.metres(_TARGET, snapshot.target)
            yield solids(snapshot.target, snapshot.target, radius, self.ink, glow=0.6)
            yield from self._drop_line(snapshot.target)
        if snapshot.target is not None and snapshot.orientation is not None:
            yield from self._axes(snapshot.target, matrix_of(snapshot.orientation))

    def _line(self, starts: Any, ends: Any, radius: float, colours: Any) -> Array:
        return solids(starts, ends, self.metres(radius, starts), colours, glow=1.0)

    def _thinned(self, points: Floats) -> tuple[Floats, Floats]:
        """Without the points that crowd, and how far along the others are, from 0 to 1."""
        steps = np.linalg.norm(np.diff(points, axis=0, prepend=points[:1]), axis=1)
        pieces = np.cumsum(steps / self.metres(_SHORTEST_PIECE, points)) // 1
        pieces[-1:] = np.inf  # the end stays
        kept = np.unique(pieces, return_index=True)[1]
        return points[kept], kept / len(points)

    def _curve(self, points: Floats, colour_at: Callable[[float], Colour]) -> Array:
        points, shares = self._thinned(points)
        ramp = np.array([colour_at(i / _SHADES) for i in range(_SHADES + 1)])
        colours = ramp[np.rint(_SHADES * shares[1:]).astype(int)]
        return self._line(points[:-1], points[1:], 1.1, colours)

    def _arrow(self, direction: Floats, pixels: float) -> Array:
        """Its head is a stack of ever smaller discs."""
        along = pixels + np.array([-pixels, *np.linspace(0, 12, 9)])
        points = self.hand + np.outer(along * self.metres(1, self.hand), direction)
        radii = np.array([2.2, *np.linspace(6, 0.7, 8)]) * self.metres(1, self.hand)
        return solids(points[:-1], points[1:], radii, TRAIL, flat_ends=True, glow=1.0)

    def _drop_line(self, point: Floats) -> Iterator[Array]:
        """Dashes down to a spot on the floor."""
        ground = ground_of(self.snapshot.arm)
        foot = ground.under(point)
        ink = blend(WORKSPACE, self.ink, 0.625)
        dashes = np.linspace(foot, point, 2 * _DASHES)
        yield self._line(dashes[::2], dashes[1::2], 0.7, ink)
        top = foot + self.metres(0.2, foot) * ground.axes[2]
        yield solids(foot, top, self.metres(5, foot), ink, flat_ends=True, glow=1.0)

    def _axes(self, target: Floats, wanted: Floats) -> Iterator[Array]:
        """The hand's are short and thick. The target's are long and thin, and end in beads."""
        actual = cast(SpatialArm, self.snapshot.arm).hand_rotation(self.snapshot.q)
        tips = self.hand + self.metres(0.7 * _AXIS, self.hand) * actual.T
        yield self._line(np.tile(self.hand, (3, 1)), tips, 2.0, AXES)
        tips = target + self.metres(_AXIS, target) * wanted.T
        yield self._line(np.tile(target, (3, 1)), tips, 0.9, AXES)
        yield self._line(tips, tips, 2.8, AXES)


def _robot(snapshot: Snapshot) -> Array:
    arm = snapshot.arm
    joints = snapshot.joints
    return joined(_links(arm, joints), _housings(snapshot), _pedestal(arm))


def _links(arm: SerialArm, joints: Floats) -> Array:
    """The last one ends in a thin tool, since its capsule would hide the hand and the target."""
    radii = np.maximum(arm.geometry.radii, _THINNEST * arm.reach)
    *shown, last = np.flatnonzero(arm.lengths > 1e-6 * arm.reach)
    start = joints[last]
    hand = joints[-1]
    radius = radii[last]
    wrist = hand + (start - hand) * min(2.2 * radius / arm.lengths[last], 1)
    return joined(
        solids(joints[shown], joints[1:][shown], radii[shown], LINK),
        solids(start, wrist, radius, LINK),
        solids(wrist, hand, _TOOL * radius, TEXT),
    )


def _housings(snapshot: Snapshot) -> Array:
    arm = snapshot.arm
    back, housing, hub = _housing_shapes(arm)
    turns = arm.link_rotations(snapshot.q)
    axes = np.einsum("nij,nj->ni", turns, arm.geometry.axes)
    centres = snapshot.joints[:-1] + np.einsum("nij,nj->ni", [np.eye(3), *turns[:-1]], back)
    gaps = np.minimum(abs(snapshot.q - arm.min_angle), abs(snapshot.q - arm.max_angle))
    colours = np.where(gaps[:, None] < AT_A_STOP, TARGET, TEXT)
    hubs = np.where(snapshot.friction[:, None] > 0, LOAD, FLOOR_LINE)
    hubs[arm.max_torque == 0] = TEXT

    def cylinders(shape: Floats, colours: Array) -> Array:
        half = shape[:, 1:] * axes
        return solids(centres - half, centres + half, shape[:, 0], colours, flat_ends=True)

    return joined(cylinders(housing, colours), cylinders(hub, hubs))


@functools.lru_cache(maxsize=16)
def _housing_shapes(arm: SerialArm) -> tuple[Floats, Floats, Floats]:
    """Each one's offset from its joint at q = 0, and the radius and half length of it and its hub.

    A joint that rolls about the link before it is a collar on that link, clear of the next joint.
    """
    ground = ground_of(arm)
    before = np.array([ground.mount[0] - ground.mount[1], *arm.geometry.links[:-1]])
    lengths = np.linalg.norm(before, axis=1)
    sizes = np.maximum(ground.girths, np.append(ground.girths[0], ground.girths[:-1]))
    is_along = abs(np.sum(before * arm.geometry.axes, axis=1)) > _ALONG * lengths
    is_collar = is_along & (arm.lengths < 1.5 * sizes) & (lengths > 3 * sizes)
    back = -before * (is_collar * 1.9 * sizes / np.maximum(lengths, sizes))[:, None]
    # Where housings would hide all the links, those that stick out of them are slimmer.
    slim = np.clip(arm.reach / (2 * _HOUSING[1] * sizes.sum()), 0.6, 1)
    scales = sizes[:, None] * np.where(is_along[:, None], 1, (slim, 1))
    housing = scales * np.where(is_collar[:, None], _COLLAR, _HOUSING)
    return back, housing, housing * _HUB


@functools.lru_cache(maxsize=16)
def _pedestal(arm: SerialArm) -> Array:
    ground = ground_of(arm)
    line = ground.mount
    radius = ground.girths[0]
    up = ground.axes[2]
    post = radius * (1.0 if len(line) == 2 else 0.6)
    return joined(
        solids(line[:-2], line[1:-1], post, FLOOR_LINE),
        solids(line[-2], line[-1], post, FLOOR_LINE, flat_ends=True),
        solids(line[-1], line[-1] + 0.3 * radius * up, 1.8 * radius, FLOOR_LINE, True),
    )
