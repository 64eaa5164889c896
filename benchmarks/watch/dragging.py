"""What a mouse button takes hold of: the target, an obstacle, the hand or the view."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from arm_envs.drawing.spatial.view import View
from benchmarks.common.scoring.methods import scoring_of
from benchmarks.watch.stage import Stage

Pixel = tuple[int, int]

_OBSTACLE_RADIUS, _TARGET_RADIUS = 6, 20  # pixels from its centre, within which any can be grabbed
_CLICK = 3  # pixels that the pointer may move in a click
_RADIANS_PER_PIXEL = 0.008
_NOTCH = 0.03  # arm lengths of depth, for one notch of the wheel


@dataclasses.dataclass
class Grip:
    """A point that follows the pointer, at a depth that only the wheel changes."""

    stage: Stage
    origin: np.ndarray  # the pointer's position when the point is at its panel's corner
    depth: float
    move: Callable[[np.ndarray], None]

    def drag(self, pixel: Pixel) -> None:
        x, y = pixel - self.origin
        self.move(self.stage.view.point_at(x, y, self.depth, self.stage.panel))

    def push_away(self, notches: float) -> None:
        notch = _NOTCH * self.stage.task.arm.reach
        self.depth = max(self.depth + notch * notches, notch)


class Orbit:
    """The view turns with the pointer."""

    def __init__(self, stage: Stage, pixel: Pixel) -> None:
        self._stage, self._start, self._last = stage, pixel, pixel
        self.is_a_click = True

    def drag(self, pixel: Pixel) -> None:
        self.is_a_click &= math.dist(pixel, self._start) <= _CLICK
        if not self.is_a_click and isinstance(view := self._stage.view, View):
            right, down = np.subtract(pixel, self._last) * _RADIANS_PER_PIXEL
            self._stage.view, self._last = view.orbited(-right, down), pixel


def grab(stage: Stage, pixel: Pixel) -> Grip | Orbit | None:
    """The obstacle under the pointer, or else the target. In space a miss takes the view."""
    corner, player = stage.panel_at(pixel)
    scene, view, at = player.scene(), stage.view, pixel - corner
    under = []
    for i, (*centre, radius) in enumerate(() if scene.circles is None else scene.circles):
        *seen, depth = view.project(np.array(centre), stage.panel)
        if math.dist(seen, at) <= max(radius * view.scale(depth, stage.panel), _OBSTACLE_RADIUS):
            move = functools.partial(stage.move_obstacle, i)
            under.append(
                ((depth, math.dist(seen, at)), Grip(stage, corner + at - seen, depth, move))
            )
    if isinstance(view, View) and scene.target is not None:
        *seen, depth = view.project(scene.target, stage.panel)
        if (distance := math.dist(seen, at)) <= _TARGET_RADIUS:
            # Its sights show through a sphere, so a pointer right on them means the target.
            rank = 0 if distance <= _OBSTACLE_RADIUS else depth
            under.append(
                ((rank, distance), Grip(stage, corner + at - seen, depth, stage.move_target))
            )
    if ahead := [each for each in under if each[1].depth > 0]:
        return min(ahead, key=lambda each: each[0])[1]
    return Orbit(stage, pixel) if isinstance(view, View) else grab_target(stage, pixel)


def grab_target(stage: Stage, pixel: Pixel) -> Grip | None:
    """The target, if the task has one, comes to the pointer."""
    if not scoring_of(stage.task).drag:
        return None
    corner, player = stage.panel_at(pixel)
    return Grip(stage, corner, _depth(stage, player.env.target), stage.move_target)


def grab_hand(stage: Stage, pixel: Pixel) -> Grip:
    """The far end of a spring on the hand."""
    corner, player = stage.panel_at(pixel)
    return Grip(stage, corner, _depth(stage, player.scene().joints[-1]), stage.pull_toward)


def _depth(stage: Stage, point: np.ndarray) -> float:
    """Ahead of the eye, even if the view has zoomed past the point."""
    return float(max(stage.view.project(point, stage.panel)[2], _NOTCH * stage.task.arm.reach))
