"""The colours of a picture. A new one must find room in a GIF's palette: see `palette`."""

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


def palette(is_spatial: bool) -> bytes:
    """Up to 256 RGB colours, for a GIF: the inks, and their blends as edges and shades."""
    inks = [BACKGROUND, TEXT, FAINT_TEXT, GRID, TRAIL, TARGET, REACHED, PLAN, LOAD]
    inks += [blend(INNER_LINK, OUTER_LINK, i / 6) for i in range(7)]
    ramps = [(WORKSPACE, ink, 15) for ink in inks]
    if is_spatial:
        ramps = [(WORKSPACE, ink, 6) for ink in (TEXT, TRAIL, REACHED, PLAN, LOAD)]
        ramps += [(SHADOW, ink, 32) for ink in (*BODY, TARGET)]
        ramps += [(OBSTACLE, ink, 14) for ink in (SHADOW, LINK, TARGET, REACHED)]
    shades = {blend(dark, ink, i / n) for dark, ink, n in ramps for i in range(n + 1)}
    return b"".join(map(bytes, sorted(shades)))
