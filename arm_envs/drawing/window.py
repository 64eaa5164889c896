"""A pygame window that can be closed without closing any other."""

import os
import sys
import time
import weakref
from typing import Any

import pygame

_HEADLESS_DRIVERS = ("offscreen", "dummy")
_SCREEN_SHARE = 0.94, 0.85  # of its width and height; the rest is for the title bar and task bars


class Window:
    def __init__(self, size: tuple[int, int]) -> None:
        require_display()
        if pygame.display.get_driver() == "x11":  # a plain copy is faster than (software) OpenGL
            os.environ.setdefault("SDL_FRAMEBUFFER_ACCELERATION", "0")
        self._window: Any
        self._renderer: Any = None
        if hasattr(pygame, "Window"):
            self._window = pygame.Window("arm-envs", size)
        else:  # in plain pygame, extra windows have no surface and need a renderer
            from pygame._sdl2 import video

            self._window = video.Window("arm-envs", size)
            self._renderer = video.Renderer(self._window, accelerated=0)
        self._due = time.perf_counter()
        close = weakref.WeakMethod(self.close)  # other environments call pygame.quit() on closing
        pygame.register_quit(lambda: (alive := close()) and alive())

    @property
    def is_open(self) -> bool:
        return self._window is not None

    def show(self, picture: pygame.Surface, frames_per_second: float) -> None:
        if self._renderer:
            from pygame._sdl2 import video

            video.Texture.from_surface(self._renderer, picture).draw()
            self._renderer.present()
        else:
            self._window.get_surface().blit(picture, (0, 0))
            self._window.flip()
        # Deadlines follow each other, so sleeping a little too long does not slow the rate.
        now = time.perf_counter()
        self._due = max(self._due + 1 / frames_per_second, now)
        time.sleep(self._due - now)

    def hide_if_asked(self) -> None:
        """Keep the window responsive and obey its close button, leaving events in the queue."""
        for event in pygame.event.get(pygame.WINDOWCLOSE):
            if getattr(event, "window", None) == self._window:
                self._window.hide()
            pygame.event.post(event)

    def close(self) -> None:
        self._renderer = None
        if self.is_open and pygame.display.get_init():
            self._window.destroy()
        self._window = None  # now, since freeing it later could destroy one that took its place


def largest_size() -> tuple[int, int]:
    """The size in pixels of the largest window that fits on the screen."""
    require_display()
    width, height = pygame.display.get_desktop_sizes()[0]
    return int(_SCREEN_SHARE[0] * width), int(_SCREEN_SHARE[1] * height)


def require_display(advice: str = 'use render_mode="rgb_array" instead') -> None:
    if not _start_display():
        raise RuntimeError(f"There is no display to open a window on: {advice}")


def _start_display() -> bool:
    """A headless driver counts only if SDL_VIDEODRIVER asks for it."""
    chosen = os.environ.get("SDL_VIDEODRIVER")
    has_server = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    if sys.platform == "linux" and not (chosen or has_server):
        return False
    os.environ.setdefault("SDL_NO_SIGNAL_HANDLERS", "1")  # leave Ctrl-C and kill to the program
    os.environ.setdefault("SDL_MOUSE_FOCUS_CLICKTHROUGH", "1")  # the first click counts too
    try:
        pygame.display.init()
    except pygame.error:
        return False
    return bool(chosen) or pygame.display.get_driver() not in _HEADLESS_DRIVERS
