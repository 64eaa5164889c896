"""How far the links, as segments, are from circles. A circle is x, y and radius, in m."""

from typing import NamedTuple

from arm_envs.compiled.angles import cos_sin
from arm_envs.compiled.jit import Matrix, Real, Vector, inlined
from arm_envs.compiled.lanes import minimum, sqrt
from arm_envs.compiled.small import clip, smallest, zeros_like
from arm_envs.mechanics.dynamics import Chain
from arm_envs.mechanics.kinematics import sum_outward, to_links


class Links(NamedTuple):
    lengths: Vector
    cos: Vector
    sin: Vector
    x: Vector  # of each link's own joint
    y: Vector


@inlined
def links_at(lengths: Vector, q: Vector) -> Links:
    cos, sin = cos_sin(to_links(q))
    across, up = lengths * cos, lengths * sin
    return Links(lengths, cos, sin, to_links(across) - across, to_links(up) - up)


@inlined
def links_of(chain: Chain, q: Vector) -> Links:
    return links_at(chain.lengths, q)


@inlined
def on_curve(start: Vector, via: Vector, end: Vector, share: Real) -> Vector:
    """A detour in joint space: the parabola from `start` to `end` that bends toward `via`."""
    return start + share * (2.0 * (1.0 - share) * (via - start) + share * (end - start))


@inlined
def nearest_points(links: Links, circle: Vector) -> tuple[Vector, Vector, Vector]:
    """For each link, how far along it its nearest point is, and the x and y from there on."""
    x, y = circle[0] - links.x, circle[1] - links.y
    along = clip(x * links.cos + y * links.sin, 0.0, links.lengths)
    return along, x - along * links.cos, y - along * links.sin


@inlined
def link_clearances(links: Links, circle: Vector) -> Vector:
    """Negative for a link that cuts the circle."""
    _, x, y = nearest_points(links, circle)
    return sqrt(x * x + y * y) - circle[2]


@inlined
def clearance_from(links: Links, circle: Vector) -> Real:
    _, x, y = nearest_points(links, circle)
    return sqrt(smallest(x * x + y * y)) - circle[2]


@inlined
def clearance(links: Links, circles: Matrix) -> Real:
    least = clearance_from(links, circles[0])
    for i in range(1, len(circles)):
        least = minimum(clearance_from(links, circles[i]), least)
    return least


@inlined
def clearance_slope(links: Links, circle: Vector, link: int) -> Vector:
    """The derivative of one link's clearance by q."""
    along, x, y = nearest_points(links, circle)
    levers = zeros_like(along)
    for i in range(link + 1):
        levers[i] = along[i] if i == link else links.lengths[i]
    away = (x[link] * links.sin - y[link] * links.cos) * levers
    return sum_outward(away) / sqrt(x[link] * x[link] + y[link] * y[link] + 1e-24)
