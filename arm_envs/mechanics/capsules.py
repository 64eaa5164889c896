"""How far the links, as capsules, are from a circle or a sphere: its centre, and then its radius.

This is a planar arm's whole shape. Of a spatial arm, it is only what trained policies see.
"""

from typing import Any, NamedTuple

from arm_envs.compiled.jit import Matrix, Vector, inlined
from arm_envs.compiled.lanes import sqrt
from arm_envs.compiled.small import clip, transposed, view, zeros_like
from arm_envs.mechanics import chain as chains


class Links(NamedTuple):
    lengths: Vector
    starts: Matrix  # (d, n)
    directions: Matrix  # (d, n)
    radii: Vector


@inlined
def links_of(chain: Any, q: Vector) -> Links:
    starts, directions = chains.segments(chain, q)
    return Links(view(chain.lengths), starts, directions, chains.link_radii(chain))


@inlined
def nearest_points(links: Links, circle: Vector) -> tuple[Vector, Matrix, Vector]:
    """How far along each link its nearest point is, the way from there on, and how long that is."""
    ways = circle[0] - links.starts
    along = zeros_like(ways[0])
    squares = zeros_like(ways[0])
    for k in range(len(ways)):
        ways[k] = circle[k] - links.starts[k]
        along += ways[k] * links.directions[k]
    along = clip(along, 0.0, links.lengths)
    for k in range(len(ways)):
        ways[k] -= along * links.directions[k]
        squares += ways[k] * ways[k]
    return along, ways, sqrt(squares)


@inlined
def link_clearances(links: Links, circle: Vector) -> Vector:
    """Negative for a link that cuts the circle."""
    return nearest_points(links, circle)[2] - links.radii - circle[len(circle) - 1]


@inlined
def clearance_slope(chain: Any, q: Vector, links: Links, circle: Vector, link: int) -> Vector:
    """The derivative of one link's clearance by q."""
    along, ways, distances = nearest_points(links, circle)
    away = transposed(ways)[link] / -(distances[link] + 1e-12)
    return chains.point_torque(chain, q, link, along[link], away)
