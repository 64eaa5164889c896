"""The window, with its mouse and keys."""

from collections.abc import Callable
from typing import Any

from arm_envs.drawing import painter, shapes
from arm_envs.drawing.window import Window, largest_size, pygame
from arm_envs.registration import DT
from benchmarks.common.scoring.methods import scoring_of
from benchmarks.watch.stage import Stage

_SLOW_FACTOR = 5
_LINE, _FONT = 20, 19  # pixels
_KEYS_WIDTH = 448  # pixels that the longest line takes in that font. A narrower window shrinks it
_KEYS = (
    "{left_drag}right drag: push the hand",
    "space: pause    . : step    S: slow    R: reset    N: next    Esc: quit",
)
_FOOTER = (len(_KEYS) + 1) * _LINE + 10


class Viewer:
    """Plays one episode after another. A drag lifts a built-in task's time limit."""

    def __init__(self, stage: Stage, episodes: int | None) -> None:
        self.stage = stage
        self._end = None if episodes is None else stage.seed + episodes
        self.running, self.paused, self.slow, self._dragged = True, False, False, False
        self._grabs: dict[int, tuple[int, int]] = {}  # where each held button went down
        self._pointer, self._frames = (0, 0), 0
        self._drag: Callable[[Any], None]  # what the left button took hold of
        widest, tallest = largest_size()
        stage.fit(widest, tallest - _FOOTER)
        width, height = stage.picture().get_size()
        self._canvas = pygame.Surface((width, height + _FOOTER), depth=32)

    def run(self) -> None:
        window = Window(self._canvas.get_size())
        try:
            while self.running:
                window.show(self.frame(), 1 / DT)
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
        if event.type in (pygame.QUIT, pygame.WINDOWCLOSE):
            self.running = False
        elif event.type == pygame.KEYDOWN:
            self._press(event.key)
        elif event.type == pygame.MOUSEMOTION:
            self._pointer = event.pos
        elif event.type == pygame.MOUSEBUTTONDOWN:
            has_no_use = event.button == pygame.BUTTON_LEFT and not scoring_of(self.stage.task).drag
            if event.pos[1] < self._canvas.get_height() - _FOOTER and not has_no_use:
                self._pointer = self._grabs[event.button] = event.pos
                if event.button == pygame.BUTTON_LEFT:
                    self._drag = self.stage.grab(event.pos)
        elif event.type == pygame.MOUSEBUTTONUP:
            self._pointer = event.pos
            self._apply_mouse()  # a quick click goes down and up within one frame
            self._grabs.pop(event.button, None)
            for player in self.stage.players if event.button == pygame.BUTTON_RIGHT else ():
                player.pull_toward(None)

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

    def _apply_mouse(self) -> None:
        for button in self._grabs.keys() & {pygame.BUTTON_LEFT, pygame.BUTTON_RIGHT}:
            self._dragged = True
            point = self.stage.point_at(self._pointer, self._grabs[button])
            if button == pygame.BUTTON_LEFT:
                self._drag(point)
            else:
                for player in self.stage.players:
                    player.pull_toward(point)

    def _draw(self) -> pygame.Surface:
        picture, task = self.stage.picture(), self.stage.task
        self._canvas.fill(painter.BACKGROUND)
        self._canvas.blit(picture, (0, 0))
        status = [task.title, task.scenario_name, f"seed {self.stage.seed}"]
        status += ["paused"] * self.paused + [f"1/{_SLOW_FACTOR} speed"] * self.slow
        left_drag = scoring_of(task).drag and f"left drag: {scoring_of(task).drag}    "
        keys = [line.format(left_drag=left_drag) for line in _KEYS]
        font = min(_FONT, _FONT * picture.get_width() // _KEYS_WIDTH)
        for i, line in enumerate(["    ".join(status), *keys]):
            corner = (10, picture.get_height() + 6 + i * _LINE)
            colour = painter.FAINT_TEXT if i else painter.TEXT
            shapes.text(self._canvas, line, colour, font, topleft=corner)
        return self._canvas
