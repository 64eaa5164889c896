"""The limit that obstacles set: the straight way from the arm to where it would stop stays free.

A way that is not free first slides along whatever is near, and is then cut short. The margin grows
along it, as errors do, so the arm is slow where it has little room.

Each link has two *gaps*: its room beyond the margin toward the scene, and toward the arm itself.
One that starts in a touch has that depth as its limit, until it is out.
"""

import math

from agents.solvers.differences import value_and_jacobian
from arm_envs.compiled.jit import Array, Matrix, Real, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import WIDTH, counting, lane, less, maximum, minimum, select, spread
from arm_envs.compiled.small import (
    assign,
    clip,
    copy,
    get_lane,
    join,
    largest,
    optional,
    smallest,
    view,
    zeros_like,
)
from arm_envs.mechanics import capsules, chain, collision
from arm_envs.mechanics.collision import Obstacles

# In arm lengths. Ways are measured by `most_travel`, which is about three times too high.
_MARGIN = 0.002
_NEAR = 0.01  # a way slides along what has a smaller gap
_FIRST_CHECK = 0.002  # along a way. The k-th is k² times as far
_LEAST_LEVER = 0.02  # for each rad: a link that the joints can hardly move away stays where it is
_DENIED = 0.015  # an agent that asks for so much more than it gets is pushing
_PROGRESS = 0.02  # an arm that has moved so far is getting past, unless it is pressed along

_WIDENING = 0.05  # of the way so far: the margin, where that is more
_STEEP = 0.25  # of a way: if sliding takes more, the arm is pressed against the obstacle
_NUDGE = 1e-5  # rad


@inlined
def correction(world: Record, memory: Record, stop: Vector, goal: Vector, urge: float) -> Vector:
    """What to add to the pose `goal`, for an arm that would come to rest at `stop` if it braked.

    The agent is denied `urge` times as much.
    """
    circles = _matrix(optional(world, "circles"))
    scene = collision.obstacles_of(optional(world, "tables"), circles)
    return _correction(world, memory, scene, stop, goal, urge)


@inlined
def _matrix(field: Array | None) -> Matrix | None:
    return None if field is None else view(field)


@compiled
def _correction(
    world: Record, memory: Record, scene: Obstacles | None, stop: Vector, goal: Vector, urge: float
) -> Vector:
    if scene is None:
        return zeros_like(goal)
    q = view(memory.q)
    least = view(memory.least_gaps)
    gaps = _gaps_at(world, scene, q)
    # Spheres are bumpy, so the way out of a touch may lead a little deeper again.
    assign(least, minimum(maximum(least, 2.0 * gaps) if memory.running else gaps, 0.0))
    room = smallest(gaps - least)
    limits = minimum(least, gaps) - 0.5 * _MARGIN

    wanted = goal - q
    way = wanted if _free_share(world, scene, q, stop - q, limits) == 1.0 else stop - q
    is_pressed = False
    if room < 0.0 or _free_share(world, scene, q, way, least) < 1.0:
        slid = _slid(world, scene, q, way, least, 0.0)
        is_pressed = room < _MARGIN and largest(slid - way) > _STEEP * largest(way)
        way = slid * _free_share(world, scene, q, slid, limits)
        for _ in range(3):  # back to the margin. A link may be near in several places
            way += _slid(world, scene, q + way, 0.0 * q, least, _MARGIN)

    denied = _length(world, way - wanted)
    memory.denied = urge * denied / _DENIED
    if _length(world, q - view(memory.stopped_at)) > _PROGRESS and not is_pressed:
        assign(view(memory.stopped_at), q)
        memory.pushing = 0.0
    memory.pushing = max(memory.pushing + math.copysign(world.dt, memory.denied - 1.0), 0.0)
    if memory.pushing and denied:
        _note_obstacle(world, memory, scene, q + (wanted - way) * min(_DENIED / denied, 1.0))
    return way - wanted


@inlined
def _length(world: Record, way: Vector) -> float:
    return chain.most_travel(world.arm, way) / world.reach


@compiled
def _gaps(poses: Vector, world: Record, scene: Obstacles, margin: Real) -> Vector:
    """For poses on lanes. None is above `_NEAR`."""
    gaps = zeros_like(join(poses, poses)) + _NEAR * world.reach
    collision.search(world.arm, scene, poses, margin * world.reach, gaps, collision.EACH_LINK)
    return gaps / world.reach


@inlined
def _gaps_at(world: Record, scene: Obstacles, q: Vector) -> Vector:
    gaps = join(q, q)
    get_lane(_gaps(spread(q), world, scene, spread(_MARGIN)), 0, gaps)
    return gaps


@compiled
def _free_share(world: Record, scene: Obstacles, q: Vector, way: Vector, limits: Vector) -> float:
    """How much of the way keeps every gap above its limit."""
    length = _length(world, way)
    free = 0.0
    spare = 0.5 * _MARGIN
    first = 1
    while free < length:
        travel = minimum(_FIRST_CHECK * counting(first) * counting(first), length)
        margin = maximum(_WIDENING * travel, _MARGIN)
        spares = smallest(_gaps(q + travel / length * way, world, scene, margin) - limits)
        for k in range(WIDTH):
            if lane(spares, k) < 0.0:
                free += (lane(travel, k) - free) * spare / (spare - lane(spares, k))
                return free / length
            free = lane(travel, k)
            spare = lane(spares, k)
        first += WIDTH
    return 1.0


@compiled
def _slid(
    world: Record, scene: Obstacles, q: Vector, way: Vector, limits: Vector, deepest: float
) -> Vector:
    """A way like this one, at whose end no gap is below its limit, to first order.

    Of a gap that is below it at q, it makes up no more than `deepest`.
    """
    gaps = _gaps_at(world, scene, q)
    room = maximum(gaps - limits, -deepest)
    if not largest(way) and smallest(room) >= 0.0:
        return copy(way)
    slopes = value_and_jacobian(_gaps, q, _NUDGE, (world, scene, spread(_MARGIN)))[1]

    lower = minimum(view(world.arm.min_angle) - q, minimum(way, 0.0))
    upper = maximum(view(world.arm.max_angle) - q, maximum(way, 0.0))
    slid = copy(way)
    for _ in range(4):
        for i in range(len(room)):
            excess = max(-(slopes[i] @ slid) - room[i], 0.0)
            push = excess / (slopes[i] @ slopes[i] + _LEAST_LEVER**2)
            assign(slid, clip(slid + push * slopes[i], lower, upper))
    return slid


@inlined
def _note_obstacle(world: Record, memory: Record, scene: Obstacles, pose: Vector) -> None:
    """Which pair or circle is in the way at that pose."""
    spares = _gaps_at(world, scene, pose) - view(memory.least_gaps)
    tightest = spread(select(less(smallest(spares), spares), -math.inf, 0.0))  # no other can fall
    margin = spread(_NEAR * world.reach)
    memory.pair = collision.search(
        world.arm, scene, spread(pose), margin, tightest, collision.EACH_LINK
    )
    memory.circle = _nearest_circle(world, scene.circles, pose)


@inlined
def _nearest_circle(world: Record, circles: Matrix | None, q: Vector) -> int:
    if circles is None:
        return -1
    links = capsules.links_of(world.arm, q)
    nearest = 0
    least = math.inf
    for i in range(len(circles)):
        gap = smallest(capsules.link_clearances(links, circles[i]))
        if gap < least:
            nearest = i
            least = gap
    return nearest
