"""Anti-aliased shapes and text, in pixels."""

import functools
import itertools
from collections.abc import Sequence

import pygame
from pygame import Surface, Vector2

from arm_envs.drawing.colours import Colour

SIZE = 480  # pixels across a full panel


def disc(surface: Surface, colour: Colour, centre: Vector2, radius: float, ring: int = 0) -> None:
    circle = getattr(pygame.draw, "aacircle", pygame.draw.circle)  # only pygame-ce smooths it
    circle(surface, colour, centre, max(1, round(radius)), ring)


def polygon(surface: Surface, colour: Colour, corners: Sequence[Vector2]) -> None:
    # A fill snaps its corners down to whole pixels, so shift it to sit under the smooth outline.
    pygame.draw.polygon(surface, colour, [corner + Vector2(0.5, 0.5) for corner in corners])
    pygame.draw.aalines(surface, colour, True, corners)


def capsule(
    surface: Surface, colour: Colour, start: Vector2, end: Vector2, radius: float, end_radius: float
) -> None:
    """A bar with round ends, tapering from one radius to the other."""
    if start != end:
        side = (end - start).normalize().rotate(90)

        def outline(inset: float) -> list[Vector2]:
            near = side * max(radius - inset, 0)
            far = side * max(end_radius - inset, 0)
            return [start + near, end + far, end - far, start - near]

        polygon(surface, colour, outline(1.4))  # well inside, since a fill's edge is jagged
        for inset in (0.9, 0.5):
            pygame.draw.aalines(surface, colour, True, outline(inset))
    disc(surface, colour, start, radius)
    disc(surface, colour, end, end_radius)


def stroke(surface: Surface, colour: Colour, points: Sequence[Vector2]) -> None:
    """A line through the points, about two pixels wide."""
    points = [*points, points[-1]]  # given only two, pygame-ce reads a third from stray memory
    for shift in itertools.product((-0.5, 0.5), repeat=2):
        pygame.draw.aalines(surface, colour, False, [point + shift for point in points])


def text(
    surface: Surface, words: str, colour: Colour, size: int, **anchor: tuple[float, float]
) -> None:
    """`anchor` is a keyword of pygame's Rect, such as `topleft=(8, 8)`."""
    if words:
        picture = _rendered(words, colour, size)
        surface.blit(picture, picture.get_rect(**anchor))


def text_width(words: str, size: int) -> int:
    return _rendered(words, (0, 0, 0), size).get_width()


@functools.lru_cache(maxsize=64)
def shortened(words: str, size: int, width: float) -> str:
    """As much of the text's end as fits in `width` pixels. The end of a path tells the most."""
    endings = (f"…{words[i:]}" if i else words for i in range(len(words)))
    return next((ending for ending in endings if text_width(ending, size) <= width), "")


@functools.lru_cache(maxsize=512)
def _rendered(words: str, colour: Colour, size: int) -> Surface:
    # A font is never kept: after anyone's pygame.quit(), using it would crash plain pygame.
    pygame.font.init()
    return pygame.font.Font(None, size).render(words, True, colour)
