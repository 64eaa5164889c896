"""The colours of a picture."""

Colour = tuple[int, int, int]

BACKGROUND = (17, 22, 32)
TEXT = (226, 232, 242)
FAINT_TEXT = (136, 148, 170)
WORKSPACE = (24, 31, 45)
GRID = (40, 50, 69)
INNER_LINK = (66, 133, 224)
OUTER_LINK = (138, 205, 250)
TRAIL = (255, 196, 92)
TARGET = (255, 110, 110)
REACHED = (84, 220, 150)
PLAN = (196, 150, 255)
LOAD = (176, 140, 104)  # a payload, and friction

# Only in pictures of spatial arms:
FLOOR_LINE = (66, 81, 108)
SHADOW = (10, 13, 20)
LINK = (84, 152, 234)
OBSTACLE = (104, 115, 138)
BODY = OUTER_LINK, LINK, (204, 214, 230), FLOOR_LINE  # the links in turn, and the base
AXES = TARGET, REACHED, OUTER_LINK  # x, y and z


def blend(first: Colour, second: Colour, share: float) -> Colour:
    red, green, blue = (round(a + (b - a) * share) for a, b in zip(first, second, strict=True))
    return red, green, blue
