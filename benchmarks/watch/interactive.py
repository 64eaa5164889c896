"""The window, with its mouse and keys."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from arm_envs.drawing import painter, shapes
from arm_envs.drawing.colours import BACKGROUND, FAINT_TEXT, TEXT
from arm_envs.drawing.spatial.view import View
from arm_envs.drawing.window import Window, largest_size, pygame
from benchmarks.common.tasks import TaskSetup
from benchmarks.watch.stage import Stage

_SLOW_FACTOR = 5
_LINE = 20  # pixels
_FONT = 19  # pixels
_KEYS_WIDTH = 448  # pixels that the longest line takes in that font. A narrower window shrinks it
_KEYS = "space: pause    . : step    S: slow    R: reset    N: next    Esc: quit"
_ZOOM = 1.12  # for one notch of the wheel
Pixel = tuple[int, int]

_OBSTACLE_RADIUS = 6  # pixels from its centre, within which any can be grabbed
_TARGET_RADIUS = 20  # likewise
_CLICK = 3  # pixels that the pointer may move in a click
_RADIANS_PER_PIXEL = 0.008
_NOTCH = 0.03  # arm lengths of depth, for one notch of the wheel


def help_lines(task: TaskSetup) -> list[str]:
    push = "right drag: push the hand"
    things = "the target"
    if "circles" in task.definition.layout:
        things += " or a sphere" if task.arm.is_spatial else " or a circle"
    if not task.arm.is_spatial:
        return [f"left drag: move {things}    {push}" if task.has_target else push, _KEYS]
    moving = [f"drag {things}: move it    click: put the target there"] if task.has_target else []
    return [
        "drag the background: orbit    wheel: zoom    V: first view",
        *moving,
        f"{push}    wheel in a drag: nearer, farther",
        _KEYS,
    ]


class Viewer:
    """Plays one episode after another. A drag lifts a built-in task's time limit."""

    def __init__(self, stage: Stage, episodes: int | None) -> None:
        self.stage = stage
        self._end = None if episodes is None else stage.seed + episodes
        self.running = True
        self.paused = False
        self.slow = False
        self._dragged = False
        self._held: dict[int, Grip | Orbit] = {}  # by button
        self._pointer = (0, 0)
        self._frames = 0
        self._help = help_lines(stage.task)
        footer = (len(self._help) + 1) * _LINE + 10
        widest, tallest = largest_size()
        stage.fit(widest, tallest - footer)
        width, self._height = stage.picture().get_size()
        self._canvas = pygame.Surface((width, self._height + footer), depth=32)

    def run(self) -> None:
        window = Window(self._canvas.get_size())
        try:
            while self.running:
                window.show(self.frame(), 1 / self.stage.task.dt)
        finally:
            window.close()

    def frame(self) -> pygame.Surface:
        for event in pygame.event.get():
            self._handle(event)
        self._apply_mouse()
        self._frames += 1
        if not self.paused and not (self.slow and self._frames % _SLOW_FACTOR):
            self._advance()
        return self._draw()

    def _advance(self) -> None:
        if not self.stage.is_over or (self._dragged and not self.stage.has_ended):
            self.stage.step()
        else:
            self._restart(self.stage.seed + 1)

    def _restart(self, seed: int) -> None:
        self._dragged = False
        if seed == self._end:
            self.running = False
        else:
            self.stage.reset(seed)

    def _handle(self, event: pygame.event.Event) -> None:
        self._pointer = getattr(event, "pos", self._pointer)
        match event.type:
            case pygame.QUIT | pygame.WINDOWCLOSE:
                self.running = False
            case pygame.KEYDOWN:
                self._press(event.key)
            case pygame.MOUSEWHEEL:
                self._turn_wheel(event.y)
            case pygame.MOUSEBUTTONDOWN if event.button in _GRABS and event.pos[1] < self._height:
                if held := _GRABS[event.button](self.stage, event.pos):
                    self._held[event.button] = held
            case pygame.MOUSEBUTTONUP if event.button in self._held:
                self._release(event.button)

    def _release(self, button: int) -> None:
        self._apply_mouse()  # a quick click goes down and up within one frame
        held = self._held.pop(button)
        is_a_click = isinstance(held, Orbit) and held.is_a_click
        if button == pygame.BUTTON_RIGHT:
            self.stage.pull_toward(None)
        elif is_a_click and (target := fetch(self.stage, self._pointer)):
            target.drag(self._pointer)
            self._dragged = True

    def _turn_wheel(self, notches: float) -> None:
        if not isinstance(view := self.stage.view, View):
            return
        grips = [held for held in self._held.values() if isinstance(held, Grip)]
        for grip in grips:
            grip.push_away(notches)
        if not grips:
            self.stage.view = view.zoomed(_ZOOM**notches)

    def _press(self, key: int) -> None:
        match key:
            case pygame.K_ESCAPE:
                self.running = False
            case pygame.K_SPACE:
                self.paused = not self.paused
            case pygame.K_PERIOD | pygame.K_RIGHT:
                self.paused = True
                self._advance()
            case pygame.K_s:
                self.slow = not self.slow
            case pygame.K_r:
                self._restart(self.stage.seed)
            case pygame.K_n:
                self._restart(self.stage.seed + 1)
            case pygame.K_v:
                self.stage.view = painter.view_of(self.stage.players[0].snapshot())
            case pygame.K_UP | pygame.K_DOWN:  # a touchpad cannot scroll in a drag
                self._turn_wheel(1 if key == pygame.K_UP else -1)

    def _apply_mouse(self) -> None:
        for held in self._held.values():
            self._dragged |= isinstance(held, Grip)
            held.drag(self._pointer)

    def _draw(self) -> pygame.Surface:
        task = self.stage.task
        self._canvas.fill(BACKGROUND)
        self._canvas.blit(self.stage.picture(), (0, 0))
        status = [task.title, task.scenario_name, f"seed {self.stage.seed}"]
        if self.paused:
            status.append("paused")
        if self.slow:
            status.append(f"1/{_SLOW_FACTOR} speed")
        font = min(_FONT, _FONT * self._canvas.get_width() // _KEYS_WIDTH)
        for i, line in enumerate(["    ".join(status), *self._help]):
            corner = (10, self._height + 6 + i * _LINE)
            colour = FAINT_TEXT if i else TEXT
            shapes.text(self._canvas, line, colour, font, topleft=corner)
        return self._canvas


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
        self._stage = stage
        self._start = pixel
        self._last = pixel
        self.is_a_click = True

    def drag(self, pixel: Pixel) -> None:
        self.is_a_click &= math.dist(pixel, self._start) <= _CLICK
        if not self.is_a_click and isinstance(view := self._stage.view, View):
            right, down = np.subtract(pixel, self._last) * _RADIANS_PER_PIXEL
            self._stage.view = view.orbited(-right, down)
            self._last = pixel


def grab(stage: Stage, pixel: Pixel) -> Grip | Orbit | None:
    """The obstacle under the pointer, or else the target. In space a miss takes the view."""
    corner, player = stage.panel_at(pixel)
    snapshot = player.snapshot()
    view = stage.view
    at = pixel - corner
    under = {}
    for i, circle in enumerate(() if snapshot.circles is None else snapshot.circles):
        *seen, depth = view.project(circle[:-1], stage.panel)
        radius = max(circle[-1] * view.scale(depth, stage.panel), _OBSTACLE_RADIUS)
        if (distance := math.dist(seen, at)) <= radius and depth > 0:
            move = functools.partial(stage.move_obstacle, i)
            under[depth, distance] = Grip(stage, corner + at - seen, depth, move)
    if isinstance(view, View) and snapshot.target is not None:
        *seen, depth = view.project(snapshot.target, stage.panel)
        if (distance := math.dist(seen, at)) <= _TARGET_RADIUS and depth > 0:
            # Its sights show through a sphere, so a pointer right on them means the target.
            rank = 0 if distance <= _OBSTACLE_RADIUS else depth
            under[rank, distance] = Grip(stage, corner + at - seen, depth, stage.move_target)
    if under:
        return under[min(under)]
    return Orbit(stage, pixel) if isinstance(view, View) else fetch(stage, pixel)


def fetch(stage: Stage, pixel: Pixel, pulls: bool = False) -> Grip | None:
    """The target, if there is one, comes to the pointer; or the far end of a spring on the hand."""
    corner, player = stage.panel_at(pixel)
    snapshot = player.snapshot()
    if (point := snapshot.joints[-1] if pulls else snapshot.target) is None:
        return None
    # Ahead of the eye, even if the view has zoomed past the point.
    depth = max(stage.view.project(point, stage.panel)[2], _NOTCH * stage.task.arm.reach)
    return Grip(stage, corner, depth, stage.pull_toward if pulls else stage.move_target)


_GRABS: dict[int, Any] = {
    pygame.BUTTON_LEFT: grab,
    pygame.BUTTON_RIGHT: functools.partial(fetch, pulls=True),
}
