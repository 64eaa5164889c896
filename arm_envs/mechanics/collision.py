"""How far an arm is from its obstacles and from itself, for eight poses at a time.

A planar arm's links are line segments, and its obstacles are circles. A spatial arm's links are
trees of spheres, in which each node encloses those below it. `collision_tables` lists the pairs of
trees and solids that count. A search opens a node only while it may be the nearest in some lane.
"""

import math
from typing import Any, NamedTuple

from arm_envs.compiled.jit import Array, Matrix, Real, Vector, compiled, inlined, kernel
from arm_envs.compiled.lanes import (
    WIDTH,
    any_lane,
    lanes_for,
    less,
    maximum,
    minimum,
    select,
    spread,
    sqrt,
)
from arm_envs.compiled.linalg import add_to_diagonal
from arm_envs.compiled.small import (
    assign,
    empty_matrix,
    floats_at,
    join,
    load_rows,
    smallest,
    store_rows,
    view,
    window,
    zero_matrix,
    zeros_like,
)
from arm_envs.mechanics import capsules
from arm_envs.mechanics import chain as chains
from arm_envs.mechanics.spatial.kinematics import link_frames

# The tables are one array of floats, which refer to each other by their places in it. It starts
# with the number of pairs, the floor's height, and a node that is a mere point. The pairs follow.
PAIRS, HEIGHT, POINT, FIRST_PAIR = 0, 1, 2, 8
# A node is a centre in its link's frame, a radius, and its children, which lie side by side.
RADIUS, FIRST_CHILD, CHILDREN, NODE_SIZE = range(3, 7)
MOST_CHILDREN = 8
# A solid is a centre, its three axes, and half of its sides. A cylinder's first side is its
# diameter. The surface lies `ROUNDING` beyond those, so a sphere is a rounded point.
AXES, HALF_SIDES, ROUNDING, IS_CYLINDER = 3, 12, 15, 16
# A pair is a link and its tree; and then another link and its tree, SOLID and the solid, or FLOOR
# and the size of the first tree. They are never nearer than LEAST, and no margin above MOST_MARGIN
# applies, since some links are close to each other by design.
LINK, TREE, OTHER, OTHER_TREE, LEAST, MOST_MARGIN, PAIR_SIZE = range(7)
SOLID, FLOOR = -1, -2

# What a search is for. For ANY_OBSTACLE the arm itself counts only in a touch, which is quicker.
EACH_LINK, _ANY_LINK, ANY_OBSTACLE, _FIRST_TOUCH = range(4)
_MOST_WAITING = 96  # nodes beside the way down two trees


class Obstacles(NamedTuple):
    tables: int | None  # their address. A planar arm has none
    circles: Matrix | None  # an episode's own: rows of a centre and a radius


@inlined
def obstacles_of(tables: int | None, circles: Matrix | None) -> Obstacles | None:
    """None if there is nothing to touch."""
    return _only_circles(circles) if tables is None else Obstacles(tables, circles)


@inlined
def _only_circles(circles: Matrix | None) -> Obstacles | None:
    return None if circles is None else Obstacles(None, circles)


@inlined
def clearance(
    chain: Any, obstacles: Obstacles | None, q: Vector, margin: Real, enough: float
) -> Real:
    """The least distance in m, less the margin; or `enough`, if that is less. q is on lanes."""
    gaps = zeros_like(q) + enough
    search(chain, obstacles, q, spread(margin), gaps, _ANY_LINK)
    return smallest(gaps)


@inlined
def is_clear(chain: Any, obstacles: Obstacles | None, q: Vector, margin: Real) -> bool:
    """Whether every lane's pose keeps the margin."""
    gaps = zeros_like(q)
    search(chain, obstacles, q, spread(margin), gaps, _FIRST_TOUCH)
    return not any_lane(less(smallest(gaps), 0.0))


@inlined
def link_clearances(
    chain: Any, obstacles: Obstacles | None, q: Vector, margin: Real, enough: float
) -> Vector:
    """As `clearance`, for each link. Between two links, it counts for the outer one."""
    gaps = zeros_like(q) + enough
    search(chain, obstacles, q, spread(margin), gaps, EACH_LINK)
    return gaps


@inlined
def from_circles(chain: Any, tables: int | None, circles: Matrix, q: Vector) -> Real:
    """As `clearance`, from those alone."""
    gaps = zeros_like(q) + math.inf
    _search_circles(chain, tables, circles, q, spread(0.0), gaps, _ANY_LINK)
    return smallest(gaps)


@inlined
def search(
    chain: Any, obstacles: Obstacles | None, q: Vector, margin: Real, gaps: Vector, aim: int
) -> int:
    """Lower `gaps` to what is found. Returns the last of the tables' pairs that did so, or -1.

    For EACH_LINK there may be twice as many: first those to the obstacles, and then to the arm.
    """
    if obstacles is None:
        return -1
    _search_circles(chain, obstacles.tables, obstacles.circles, q, margin, gaps, aim)
    return _search_tables(obstacles.tables, chain, q, margin, gaps, aim)


@inlined
def _search_tables(
    tables: int | None, chain: Any, q: Vector, margin: Real, gaps: Vector, aim: int
) -> int:
    return -1 if tables is None else _search_pairs(tables, _frames(chain, q), margin, gaps, aim)


@inlined
def _search_planar(
    chain: Any, tables: None, circles: Matrix, q: Vector, margin: Real, gaps: Vector, aim: int
) -> None:
    links = capsules.links_of(chain, q)
    outer = window(gaps, 0, q)
    for i in range(len(circles)):
        assign(outer, minimum(capsules.link_clearances(links, circles[i]) - margin, outer))


@inlined
def _frames(chain: Any, q: Vector) -> Matrix:
    """Each link's three axes and its origin, (n + 1, 4, 3). The last is the fixed base's."""
    axes, joints = link_frames(chain, q)
    frames = empty_matrix(joints, zero_matrix(4, joints[0]))
    for i in range(len(q)):
        frames[i] = window(join(axes[i], joints[i] + view(chain.base)), 0, frames[i])
    fixed = zeros_like(axes[0])
    add_to_diagonal(fixed, 1.0)
    frames[len(q)] = window(join(fixed, view(chain.base)), 0, frames[0])
    return frames


@inlined
def _row(tables: int, place: float) -> Vector:
    """The floats from there on. Reading them copies nothing."""
    return floats_at(tables + 8 * int(place), join(zero_matrix(IS_CYLINDER, join(0.0)), 0.0))


@compiled
def _search_pairs(tables: int, frames: Matrix, margin: Real, gaps: Vector, aim: int) -> int:
    own_half = len(gaps) - (len(frames) - 1)
    last = -1
    for i in range(int(_row(tables, 0)[PAIRS])):
        pair = _row(tables, FIRST_PAIR + PAIR_SIZE * i)
        link = int(pair[LINK])
        slot = link + own_half * (pair[OTHER] >= 0) if aim == EACH_LINK else 0
        kept = minimum(margin, pair[MOST_MARGIN])
        bound = gaps[slot] + kept
        if aim == ANY_OBSTACLE and (pair[OTHER] >= 0 or pair[MOST_MARGIN] == 0):
            bound = select(less(bound, 0.0), -math.inf, 0.0)
        if not any_lane(less(pair[LEAST], bound)):
            continue
        if pair[OTHER] == FLOOR:
            distance = _above_floor(tables, pair, frames[link], bound)
        else:
            distance = _nearest(tables, pair, frames, bound)
        if any_lane(less(distance, bound)):
            gaps[slot] = minimum(distance - kept, gaps[slot])
            last = i
            if aim == _FIRST_TOUCH:
                break
    return last


@inlined
def _search_spatial(
    chain: Any, tables: int, spheres: Matrix | None, q: Vector, margin: Real, gaps: Vector, aim: int
) -> None:
    """Each sphere's centre takes the place of the base. The links' trees come after the pairs."""
    if spheres is not None:
        trees = _row(tables, FIRST_PAIR + PAIR_SIZE * _row(tables, 0)[PAIRS])
        frames = _frames(chain, q)
        for i in range(len(spheres)):
            frames[len(q), 3] = window(spread(spheres[i]), 0, frames[0, 3])
            kept = margin + spheres[i, 3]
            for link in range(len(q)):
                slot = link if aim == EACH_LINK else 0
                pair = join(link, trees[link], len(q), POINT)
                if trees[link]:
                    distance = _nearest(tables, pair, frames, gaps[slot] + kept)
                    gaps[slot] = minimum(distance - kept, gaps[slot])


_search_circles = chains.by_kind(_search_planar, _search_spatial)


@inlined
def _above_floor(tables: int, pair: Vector, frame: Matrix, bound: Real) -> Real:
    """As `_nearest`. A height is so cheap that going through all the leaves beats a search."""
    least = spread(math.inf)
    for i in range(int(pair[OTHER_TREE])):
        node = _row(tables, pair[TREE] + NODE_SIZE * i)
        if not (i and node[CHILDREN]):
            height = _centre(frame, node)[2] - (node[RADIUS] + _row(tables, 0)[HEIGHT])
            if not node[CHILDREN]:
                least = minimum(height, least)
            elif not any_lane(less(height, bound)):
                break
    return least


@inlined
def _nearest(tables: int, pair: Vector, frames: Matrix, bound: Real) -> Real:
    """The pair's distance where that is below `bound`, and elsewhere infinity."""
    # Each is a run of nodes, their number and link, and one node or solid and its link.
    waiting = empty_matrix(zero_matrix(_MOST_WAITING, join(0.0)), join(0.0, 0.0, 0.0, 0.0, 0.0))
    waiting[0] = join(pair[TREE], 1.0, pair[LINK], pair[OTHER_TREE], pair[OTHER])
    distances = empty_matrix(zero_matrix(MOST_CHILDREN, join(0.0)), join(bound))
    is_solid = pair[OTHER] == SOLID
    least = bound
    count = 1
    while count:
        count -= 1
        first = waiting[count, 0]
        size = int(waiting[count, 1])
        link = waiting[count, 2]
        theirs = waiting[count, 3]
        their_link = waiting[count, 4]
        other = _row(tables, theirs)
        frame = frames[int(link)]
        # With no branch on any distance, the processor works on several at once.
        if is_solid:
            for i in range(size):
                node = _row(tables, first + NODE_SIZE * i)
                distances[i, 0] = from_solid(other, _centre(frame, node)) - node[RADIUS]
        else:
            centre = _centre(frames[int(their_link)], other)
            for i in range(size):
                node = _row(tables, first + NODE_SIZE * i)
                way = _centre(frame, node) - centre
                distances[i, 0] = sqrt(way @ way) - (node[RADIUS] + other[RADIUS])
        can_open = not is_solid and other[CHILDREN] > 0
        for i in range(size):
            ours = first + NODE_SIZE * i
            node = _row(tables, ours)
            if not (can_open or node[CHILDREN]):
                least = minimum(distances[i, 0], least)
            elif any_lane(less(distances[i, 0], least)):
                job = join(node[FIRST_CHILD], node[CHILDREN], link, theirs, their_link)
                if can_open and (other[RADIUS] > node[RADIUS] or not node[CHILDREN]):
                    job = join(other[FIRST_CHILD], other[CHILDREN], their_link, ours, link)
                waiting[count] = job
                count += 1
    return select(less(least, bound), least, math.inf)


@inlined
def _centre(frame: Matrix, node: Vector) -> Vector:
    return frame[3] + node[0] * frame[0] + node[1] * frame[1] + node[2] * frame[2]


@inlined
def from_solid(solid: Vector, point: Vector) -> Real:
    """Negative inside it."""
    like = join(0.0, 0.0, 0.0)
    own = window(solid, AXES, zero_matrix(3, like)) @ (point - window(solid, 0, like))
    if solid[IS_CYLINDER]:
        own[0] = sqrt(own[0] * own[0] + own[1] * own[1])
        own[1] = 0.0
    beyond = abs(own) - window(solid, HALF_SIDES, like)
    outside = maximum(beyond, 0.0)
    return sqrt(outside @ outside) + minimum(-smallest(-beyond), 0.0) - solid[ROUNDING]


@inlined
def nearest_pair(chain: Any, obstacles: Obstacles | None, q: Vector, margin: float) -> int:
    """Which of the tables' pairs is deepest within the margin at the one pose q, or -1."""
    gaps = zeros_like(spread(q))
    return search(chain, obstacles, spread(q), spread(margin), gaps, _ANY_LINK)  # type: ignore[no-any-return]


@kernel
def clearances(
    arms: Array, tables: int, poses: Array, distances: Array, margin: float, enough: float
) -> None:
    for first in range(0, len(poses), WIDTH):
        count = lanes_for(len(poses) - first)
        q = load_rows(poses, first, count, 0, view(arms[0].lengths))
        least = clearance(arms[0], Obstacles(tables, None), q, margin, enough)
        store_rows(distances, first, count, 0, join(least))
