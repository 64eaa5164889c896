"""A path of straight lines in joint space that touches nothing, by RRT-Connect.

One tree grows from the start, and one from all the goal poses. In turn, one takes a step toward a
random pose, and the other heads straight for that step (Kuffner and LaValle, 2000).
"""

import math
from typing import Any, NamedTuple

from agents.model_based.free_poses import search_range
from agents.model_based.model import Model
from arm_envs.compiled.jit import Array, Integer, Matrix, Real, Vector, compiled, inlined
from arm_envs.compiled.lanes import WIDTH, counting, least_lane, maximum, minimum, spread, sqrt
from arm_envs.compiled.random_streams import subkey, uniform
from arm_envs.compiled.small import assign, empty, join, load, store, window, zero_matrix
from arm_envs.mechanics import chain, collision
from arm_envs.mechanics.collision import Obstacles
from arm_envs.mechanics.inverse_kinematics import Stops, narrowed, random_pose

_LEFT = 0.25  # of the margin
_SPACING = 0.14  # arm lengths between checked poses, by a bound that is about three times too high
_STEP = 1.0  # rad: the longest that a tree takes
_ASIDE = 0.5  # rad from the straight line, within which the first random poses lie
_WIDENING = 0.02  # rad more for each later one
_OPENING = 1.0  # rad from a cramped end, over which the margin grows back
_SHRINKING = 0.7  # from one margin that an end is tried with to the next


class FreeSpace(NamedTuple):
    """The poses that keep a margin, which shrinks near an end that has less room."""

    chain: Any
    obstacles: Obstacles | None
    stops: Stops
    ends: Matrix  # the start, and then the goals
    used: int  # of the ends
    margin: float  # m
    margins: Vector  # at each end
    spacing: float  # m


@compiled
def free_space(
    model: Model, obstacles: Obstacles | None, ends: Matrix, count: int, margin: float, care: float
) -> FreeSpace:
    """With more `care`, the checks lie closer together."""
    margins = join(zero_matrix(ends, join(0.0)))
    stops = search_range(model.stops, ends[0])
    for i in range(count):
        margins[i] = margin_at(model.chain, obstacles, ends[i], margin)
        assign(stops.lower, minimum(stops.lower, ends[i]))
        assign(stops.upper, maximum(stops.upper, ends[i]))
    spacing = _SPACING * model.reach / care
    return FreeSpace(model.chain, obstacles, stops, ends, count, margin, margins, spacing)


@inlined
def final_check(space: FreeSpace) -> FreeSpace:
    """Closer checks, for a motion that may have used up some of the margin between the others."""
    margins = minimum(_LEFT * space.margins, space.margins)
    return FreeSpace(*space[:-3], _LEFT * space.margin, margins, 0.4 * space.spacing)


@compiled
def margin_at(arm: Any, obstacles: Obstacles | None, pose: Vector, margin: float) -> float:
    """`margin`, or less where the pose has little room. In a touch it is below the clearance."""
    shrunk = margin
    for _ in range(8):
        if collision.is_clear(arm, obstacles, spread(pose), shrunk / _SHRINKING):
            return shrunk
        shrunk *= _SHRINKING
    return 1.1 * least_lane(collision.clearance(arm, obstacles, spread(pose), 0.0, 0.0))


@inlined
def margin_near(way: Vector, least: float, margin: float) -> Real:
    """So far from an end at which `margin` has shrunk to `least`."""
    return minimum(least + (margin - least) / _OPENING * sqrt(way @ way), margin)


@compiled
def are_free(space: FreeSpace, poses: Vector) -> bool:
    """All of those on the lanes."""
    margin = spread(space.margin)
    for i in range(space.used):
        if space.margins[i] < space.margin:
            near = margin_near(poses - space.ends[i], space.margins[i], space.margin)
            margin = minimum(near, margin)
    return collision.is_clear(space.chain, space.obstacles, poses, margin)


@inlined
def rounds_for(space: FreeSpace, travel: float) -> int:
    """Of eight checks each, over so many m. An absurd observation must not take for ever."""
    return int(minimum(travel / (8 * space.spacing), 1e4)) + 1


@compiled
def is_free_between(space: FreeSpace, start: Vector, end: Vector) -> bool:
    """Each round looks at poses from all along the line, so that most lines fail in the first."""
    rounds = rounds_for(space, chain.most_travel(space.chain, end - start))
    for i in range(rounds):
        for first in range(0, 8, WIDTH):
            share = (counting(first) + 1.0 - i / rounds) / 8.0
            if not are_free(space, start + share * (end - start)):
                return False
    return True


@compiled
def find_path(space: FreeSpace, tries: int, key: Integer) -> Array:
    """Its corners, (k, n), from the start to a goal. If there is none in so many tries, k is 0."""
    start = space.ends[0]
    n = len(start)
    # A node is a pose, and its parent or -1. The goals' tree is the second.
    trees = empty((2, tries + space.used, n + 1))
    sizes = join(1.0, space.used - 1.0)
    for i in range(space.used):
        store(trees[min(i, 1), max(i - 1, 0)], 0, join(space.ends[i], -1.0))
    for i in range(1, space.used):
        if is_free_between(space, start, space.ends[i]):
            return _corners(space, trees, 0, i - 1)

    for attempt in range(tries):
        draws = subkey(key, attempt)
        own = int(sizes[1] < sizes[0] + space.used)  # the smaller one is the one that is hemmed in
        own = own if attempt % 4 else 1 - own
        # Near the straight line at first, so that the path is short.
        goal = space.ends[1 + attempt % (space.used - 1)]
        middle = start + uniform(draws, -1, 0.0, 1.0) * (goal - start)
        pose = random_pose(narrowed(space.stops, middle, _ASIDE + _WIDENING * attempt), draws)
        near = _nearest(trees[own], int(sizes[own]), pose)
        node = load(trees[own, near], 0, start)
        way = pose - node
        step = _STEP * uniform(draws, n, 0.1, 1.0)
        assign(pose, node + way * min(step / math.sqrt(way @ way), 1.0))
        if not is_free_between(space, node, pose):
            continue
        new = int(sizes[own])
        store(trees[own, new], 0, join(pose, near))
        sizes[own] += 1.0
        other = _nearest(trees[1 - own], int(sizes[1 - own]), pose)
        if is_free_between(space, load(trees[1 - own, other], 0, start), pose):
            return _corners(space, trees, other if own else new, new if own else other)
    return empty((0, n))


@inlined
def _nearest(tree: Array, size: int, pose: Vector) -> int:
    best = 0
    least = math.inf
    for i in range(size):
        way = window(tree[i], 0, pose) - pose
        if way @ way < least:
            least = way @ way
            best = i
    return best


@compiled
def _corners(space: FreeSpace, trees: Array, last: int, first: int) -> Array:
    """Join the start's tree at node `last` to the other at `first`, and cut needless corners."""
    like = space.ends[0]
    n = len(like)
    middle = trees.shape[1]
    path = empty((2 * middle, n))
    begin = end = middle
    while last >= 0:
        begin -= 1
        store(path[begin], 0, trees[0, last, :n])
        last = int(trees[0, last, n])
    while first >= 0:
        store(path[end], 0, trees[1, first, :n])
        end += 1
        first = int(trees[1, first, n])
    kept = at = begin
    while at < end - 1:
        to = end - 1
        here = load(path[kept], 0, like)
        while to > at + 1 and not is_free_between(space, here, load(path[to], 0, like)):
            to -= 1
        kept += 1
        store(path[kept], 0, path[to])
        at = to
    return path[begin : kept + 1]
