"""A ray caster for `solids`, over a floor with a grid.

The picture is cut into blocks, and those into tiles, each with a list of the few solids that may
show in it. One ray goes through each pixel. Every part on its way gives a hit: a colour, a
distance, and how much of the pixel it covers. Those are mixed by what lies before what.
"""

import numpy as np

from arm_envs.compiled.jit import Array, Real, Record, Vector, compiled, inlined, kernel
from arm_envs.compiled.lanes import (
    WIDTH,
    any_lane,
    counting,
    lane,
    less,
    maximum,
    minimum,
    read_lanes,
    rint,
    select,
    spread,
    sqrt,
    write_lanes,
)
from arm_envs.compiled.small import clip, join, smallest, total, view
from arm_envs.drawing.colours import BACKGROUND, FLOOR_LINE, SHADOW
from arm_envs.drawing.spatial.solids import SHADOWS

# On lanes: red, green, blue, the distance and the cover.
HIT = np.dtype([("lanes", float, (5, WIDTH)), ("layer", int)])
_LAMP = -0.42, -0.62, -0.66  # the way to it, in the view's axes: over the viewer's left shoulder
_DARKEST = 0.3  # a share of the way from shadow to a colour
_FLOOR = 0.42  # a share of the way from the background to the colour of its lines
_VEIL = 0.25  # of a hit is lost behind one of an earlier layer

_TILE = 8  # pixels
_BLOCK = WIDTH * _TILE
_FAR = 1e30


@kernel
def cast(
    cameras: Array, solids: Array, lists: Array, hits: Array, pixels: Array, is_new: bool
) -> None:
    """Paint a new picture, or else only the tiles that show a solid which moves.

    `lists`, (3, WIDTH, solids), starts as rows of 0, 1, 2 and so on. `hits` has room for each
    solid and the floor.
    """
    camera = cameras[0]
    width, height, _ = pixels.shape
    for top in range(0, height, _BLOCK):
        for left in range(0, width, _BLOCK):
            block = left // _BLOCK % WIDTH
            if block == 0:
                blocks = _sift(camera, solids, lists[0, 0], lists[1], left, top, _BLOCK)
            in_block = lists[1, block, : int(lane(blocks, block))]
            for y in range(top, top + _BLOCK, _TILE):
                tiles = _sift(camera, solids, in_block, lists[2], left, y, _TILE)
                for i in range(WIDTH):
                    in_tile = lists[2, i, : int(lane(tiles, i))]
                    if len(in_tile) or is_new:
                        _paint_tile(camera, solids, in_tile, hits, pixels, left + i * _TILE, y)


@compiled
def _sift(
    camera: Record, solids: Array, listed: Array, kept: Array, left: int, top: int, side: int
) -> Real:
    """List what may show in each square of a row, one to a lane. Returns how many, if any moves."""
    rays, to_floor = _ray(camera, join(left + side * counting(0), top) + (side - 1) / 2)
    angle = 0.71 * (side - 1) / camera.focus
    footprint = to_floor * angle / maximum(-rays[2] - angle, 0.05)
    counts = spread(0.0)
    changes = spread(0.0)
    for k in listed:
        solid = solids[k]
        origins, ways = _line(camera, rays, to_floor, solid.layer)
        depth = (view(solid.centre) - view(camera.eye)) @ view(camera.axes)[2]
        farthest = abs(depth) + total(view(solid.half))
        margin = footprint if solid.layer == SHADOWS else spread(angle * farthest)
        is_near = less(0.0, _meet(solid, origins, ways, solid.blur + margin)[1])
        if any_lane(is_near):
            for i in range(WIDTH):
                kept[i, int(lane(counts, i))] = k
            counts += is_near
            changes += is_near * solid.moves
    return select(changes, counts, 0.0)


@inlined
def _paint_tile(
    camera: Record, solids: Array, listed: Array, hits: Array, pixels: Array, left: int, top: int
) -> None:
    width, height, _ = pixels.shape
    for y in range(top, min(top + _TILE, height)):
        for x in range(left, min(left + _TILE, width), WIDTH):
            count = _trace(camera, solids, listed, join(counting(x), y), hits)
            colours = _mixed(hits, count, camera.pixel)
            for i in range(min(WIDTH, width - x)):
                for k in range(3):
                    pixels[x + i, y, k] = int(lane(colours[k], i) + 0.5)


@inlined
def _ray(camera: Record, pixel: Vector) -> tuple[Vector, Real]:
    """Its direction, and how far it goes to the floor."""
    ray = join(pixel - view(camera.middle), camera.focus) @ view(camera.axes)
    ray = ray * (1.0 / sqrt(ray @ ray))
    return ray, (view(camera.eye)[2] - view(camera.floor)[2]) / maximum(-ray[2], 1e-9)


@inlined
def _line(camera: Record, rays: Vector, to_floor: Real, layer: int) -> tuple[Vector, Vector]:
    """Where a layer's rays start, and their way. Light falls straight down on the floor."""
    if layer == SHADOWS:
        origins = view(camera.eye) + to_floor * rays + join(0.0, 0.0, camera.radius)
        return origins, 0.0 * rays - join(0.0, 0.0, 1.0)
    return view(camera.eye) + 0.0 * rays, rays


@inlined
def _trace(camera: Record, solids: Array, listed: Array, pixel: Vector, hits: Array) -> int:
    """Write the hits, with the floor's first. Returns how many."""
    rays, to_floor = _ray(camera, pixel)
    write_lanes(hits[0].lanes, join(_floor(camera, pixel, rays, to_floor), to_floor, 1.0))
    hits[0].layer = SHADOWS
    count = 1
    k = 0
    while k < len(listed):
        first = solids[listed[k]]
        origins, ways = _line(camera, rays, to_floor, first.layer)
        distance = spread(_FAR)
        cover = spread(0.0)
        normal = 0.0 * rays
        while k < len(listed) and solids[listed[k]].part == first.part:
            solid = solids[listed[k]]
            to_solid, own_cover, own_normal = _meet(solid, origins, ways, solid.blur)
            distance = minimum(select(own_cover, to_solid, _FAR), distance)
            cover = maximum(minimum(own_cover, 1.0) * solid.opacity, cover)
            normal += own_normal
            k = k + 1
        cover = select(distance, cover, 0.0)  # none behind the eye
        if first.layer == SHADOWS:
            cover = cover * less(distance, camera.radius)
            distance = to_floor - camera.pixel
        if any_lane(cover):
            colour = _lit(view(first.colour), view(camera.axes) @ normal, first.glow)
            write_lanes(hits[count].lanes, join(colour, distance, cover))
            hits[count].layer = first.layer
            count = count + 1
    return count


@inlined
def _mixed(hits: Array, count: int, pixel: float) -> Vector:
    """The colour. Where two surfaces cut each other, they blend over `pixel` metres."""
    sums = spread(join(0.0, 0.0, 0.0, 0.0))
    for i in range(count):
        hit = read_lanes(hits[i].lanes)
        share = hit[4]
        for j in range(count):
            if j != i:
                other = read_lanes(hits[j].lanes)
                hiding = other[4] * clip(0.5 + (hit[3] - other[3]) * (1.0 / pixel), 0.0, 1.0)
                share *= 1.0 - hiding * (_VEIL if hits[j].layer < hits[i].layer else 1.0)
        sums += share * join(hit[0], hit[1], hit[2], 1.0)
    return sums * (1.0 / sums[3])


@inlined
def _meet(solid: Record, origins: Vector, ways: Vector, blur: Real) -> tuple[Real, Real, Vector]:
    """How far along each line the solid begins, its cover, and its share of the part's normal.

    The cover is 0 for a line that passes `blur` outside the solid, and 1 for one as far inside.
    """
    starts = origins - view(solid.centre)
    if view(solid.round)[2]:
        radius = view(solid.half)[0]
        middle, room = _chord(starts, ways, radius + blur)
        room = maximum(room, 0.0)
        distance = middle - sqrt(room)
        normal = solid.weight * room * room * (starts + distance * ways)
        return distance, room * (0.25 / (radius * blur)), normal
    starts = view(solid.axes) @ starts
    own_ways = view(solid.axes) @ ways
    core = maximum(view(solid.half) - blur, 0.0)
    distance, outer = _span(solid, starts, own_ways, core + 2.0 * blur)
    inner = _span(solid, starts, own_ways, core)[1]
    points = starts + distance * own_ways
    across = points * view(solid.round)
    along = points - across
    beyond = maximum(1.0 - core[0] / sqrt(across @ across + 1e-30), 0.0)
    normal = (beyond * across + along - clip(along, -core, core)) @ view(solid.axes)
    return distance, outer / (outer - inner + 1e-30), normal


@inlined
def _span(solid: Record, starts: Vector, ways: Vector, half: Vector) -> tuple[Real, Real]:
    """Where lines enter a box or a cylinder, and their length in it: negative for a miss."""
    steps = 1.0 / (ways + 1e-30)
    enters = -smallest(abs(steps) * half + steps * starts)
    leaves = smallest(abs(steps) * half - steps * starts)
    if view(solid.round)[0]:
        across = ways * view(solid.round)
        stretch = 1.0 / sqrt(across @ across + 1e-30)
        middle, room = _chord(starts * view(solid.round), across * stretch, half[0])
        inside = room / sqrt(abs(room) + 1e-30)
        enters = maximum((middle - inside) * stretch, enters)
        leaves = minimum((middle + inside) * stretch, leaves)
    return enters, leaves - enters


@inlined
def _chord(starts: Vector, ways: Vector, radius: Real) -> tuple[Real, Real]:
    """Of each line through a ball at the origin: how far to its middle, and its half squared."""
    middle = -(starts @ ways)
    return middle, middle * middle - starts @ starts + radius * radius


@inlined
def _lit(colour: Vector, normal: Vector, glow: float) -> Vector:
    """The light wraps around a surface, so that no side is black."""
    facing = join(*_LAMP) @ normal / sqrt(normal @ normal + 1e-300)
    wrapped = 0.5 + 0.5 * facing
    shade = (1.0 - glow) * (1.0 - _DARKEST) * (1.0 - wrapped * wrapped * (2.0 - wrapped))
    return colour + shade * (join(*SHADOW) - colour)


@inlined
def _floor(camera: Record, pixel: Vector, rays: Vector, distance: Real) -> Vector:
    """It fades away from the arm, and toward the readings and the next panel."""
    place = view(camera.eye) + distance * rays - view(camera.floor)
    aside = pixel / view(camera.middle) - 1.0
    clear = 1.0 - aside * aside * aside * aside
    fade = maximum(1.0 - place @ place / camera.radius**2, 0.0) * clear[0] * clear[1]
    line = spread(0.0)
    for k in range(2 if any_lane(fade) else 0):
        squares = place[k] / camera.square
        slope = rays[k] / (rays[2] - 1e-30)
        apart = camera.focus * camera.square / (distance * sqrt(1.0 + slope * slope))  # pixels
        on_a_line = 1.0 - abs(squares - rint(squares)) * apart
        line = maximum(on_a_line * minimum(0.1 * apart, 1.0), line)  # they fade where they crowd
    strength = fade * fade * (3.0 - 2.0 * fade) * (_FLOOR + (1.0 - _FLOOR) * line)
    return (1.0 - strength) * join(*BACKGROUND) + strength * join(*FLOOR_LINE)
