"""The window, with its mouse and keys."""

from arm_envs.drawing import painter, shapes
from arm_envs.drawing.colours import BACKGROUND, FAINT_TEXT, TEXT
from arm_envs.drawing.spatial.view import View
from arm_envs.drawing.window import Window, largest_size, pygame
from benchmarks.common.scoring.methods import scoring_of
from benchmarks.common.tasks import TaskSetup
from benchmarks.watch import dragging
from benchmarks.watch.stage import Stage

_SLOW_FACTOR = 5
_LINE, _FONT = 20, 19  # pixels
_KEYS_WIDTH = 448  # pixels that the longest line takes in that font. A narrower window shrinks it
_KEYS = "space: pause    . : step    S: slow    R: reset    N: next    Esc: quit"
_ZOOM = 1.12  # for one notch of the wheel


def help_lines(task: TaskSetup) -> list[str]:
    drag, push = scoring_of(task).drag, "right drag: push the hand"
    if task.arm.dimensions == 2:
        return [(drag and f"left drag: {drag}    ") + push, _KEYS]
    things = "the target or a sphere" if "circles" in task.definition.layout else "the target"
    moving = [f"drag {things}: move it    click: put the target there"] if drag else []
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
        self.running, self.paused, self.slow, self._dragged = True, False, False, False
        self._held: dict[int, dragging.Grip | dragging.Orbit] = {}  # by button
        self._pointer, self._frames = (0, 0), 0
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
        if event.type in (pygame.QUIT, pygame.WINDOWCLOSE):
            self.running = False
        elif event.type == pygame.KEYDOWN:
            self._press(event.key)
        elif event.type == pygame.MOUSEMOTION:
            self._pointer = event.pos
        elif event.type == pygame.MOUSEWHEEL:
            self._turn_wheel(event.y)
        elif event.type == pygame.MOUSEBUTTONDOWN and event.pos[1] < self._height:
            self._pointer = event.pos
            grabs = {pygame.BUTTON_LEFT: dragging.grab, pygame.BUTTON_RIGHT: dragging.grab_hand}
            if event.button in grabs and (held := grabs[event.button](self.stage, event.pos)):
                self._held[event.button] = held
        elif event.type == pygame.MOUSEBUTTONUP and event.button in self._held:
            self._pointer = event.pos
            self._release(event.button)

    def _release(self, button: int) -> None:
        self._apply_mouse()  # a quick click goes down and up within one frame
        held = self._held.pop(button)
        is_a_click = isinstance(held, dragging.Orbit) and held.is_a_click
        if button == pygame.BUTTON_RIGHT:
            self.stage.pull_toward(None)
        elif is_a_click and (target := dragging.grab_target(self.stage, self._pointer)):
            target.drag(self._pointer)
            self._dragged = True

    def _turn_wheel(self, notches: float) -> None:
        if not isinstance(view := self.stage.view, View):
            return
        grips = [held for held in self._held.values() if isinstance(held, dragging.Grip)]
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
                self.stage.view = painter.view_of(self.stage.task.arm)
            case pygame.K_UP | pygame.K_DOWN:  # a touchpad cannot scroll in a drag
                self._turn_wheel(1 if key == pygame.K_UP else -1)

    def _apply_mouse(self) -> None:
        for held in self._held.values():
            self._dragged |= isinstance(held, dragging.Grip)
            held.drag(self._pointer)

    def _draw(self) -> pygame.Surface:
        picture, task = self.stage.picture(), self.stage.task
        self._canvas.fill(BACKGROUND)
        self._canvas.blit(picture, (0, 0))
        status = [task.title, task.scenario_name, f"seed {self.stage.seed}"]
        status += ["paused"] * self.paused + [f"1/{_SLOW_FACTOR} speed"] * self.slow
        font = min(_FONT, _FONT * picture.get_width() // _KEYS_WIDTH)
        for i, line in enumerate(["    ".join(status), *self._help]):
            corner = (10, picture.get_height() + 6 + i * _LINE)
            colour = FAINT_TEXT if i else TEXT
            shapes.text(self._canvas, line, colour, font, topleft=corner)
        return self._canvas
