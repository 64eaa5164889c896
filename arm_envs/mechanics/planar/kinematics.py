"""Forward kinematics and Jacobians. θ = cumsum(q) are the links' angles from +x.

`chain` has the docs of the functions that both kinds of arm have.
"""

from typing import Any

from arm_envs.compiled.angles import cos_sin
from arm_envs.compiled.jit import Matrix, Real, Vector, inlined
from arm_envs.compiled.small import copy, join, total, view, zero_matrix, zeros_like


@inlined
def to_links(joint_values: Vector) -> Vector:
    """Link angles θ from joint angles q, and likewise their speeds and accelerations."""
    values = copy(joint_values)
    for i in range(1, len(values)):
        values[i] += values[i - 1]
    return values


@inlined
def to_joints(link_values: Vector) -> Vector:
    """The inverse of `to_links`."""
    values = copy(link_values)
    for i in range(1, len(values)):
        values[i] -= link_values[i - 1]
    return values


@inlined
def sum_outward(link_values: Vector) -> Vector:
    """For each joint, the sum over the links that it carries."""
    values = copy(link_values)
    for i in range(len(values) - 2, -1, -1):
        values[i] += values[i + 1]
    return values


@inlined
def hand(chain: Any, q: Vector) -> Vector:
    """x = Σ lᵢ·(cos θᵢ, sin θᵢ)."""
    lengths, (cos, sin) = view(chain.lengths), cos_sin(to_links(q))
    return join(lengths @ cos, lengths @ sin)


@inlined
def hand_and_jacobian(chain: Any, q: Vector) -> tuple[Vector, Matrix]:
    """Column i of J is the vector from joint i to the hand, turned 90°."""
    lengths, (cos, sin) = view(chain.lengths), cos_sin(to_links(q))
    across, up = sum_outward(lengths * cos), sum_outward(lengths * sin)
    jacobian = zero_matrix(2, q)
    jacobian[0], jacobian[1] = -up, across
    return join(across[0], up[0]), jacobian


@inlined
def hand_drift(chain: Any, q: Vector, dq: Vector) -> Vector:
    cos, sin = cos_sin(to_links(q))
    link_speed = to_links(dq)
    centripetal = -view(chain.lengths) * link_speed * link_speed
    return join(centripetal @ cos, centripetal @ sin)


@inlined
def origin(chain: Any) -> Vector:
    return join(0.0, 0.0)


@inlined
def segments(chain: Any, q: Vector) -> tuple[Matrix, Matrix]:
    lengths, (cos, sin) = view(chain.lengths), cos_sin(to_links(q))
    across, up = lengths * cos, lengths * sin
    starts, directions = zero_matrix(2, q), zero_matrix(2, q)
    starts[0], starts[1] = to_links(across) - across, to_links(up) - up
    directions[0], directions[1] = cos, sin
    return starts, directions


@inlined
def link_radii(chain: Any) -> Vector:
    return zeros_like(view(chain.lengths))


@inlined
def most_travel(chain: Any, turns: Vector) -> float:
    return view(chain.lengths) @ abs(to_links(turns))  # type: ignore[no-any-return]


@inlined
def point_torque(chain: Any, q: Vector, link: int, along: Real, force: Vector) -> Vector:
    (cos, sin), levers = cos_sin(to_links(q)), zeros_like(q)
    for i in range(link + 1):
        levers[i] = along if i == link else view(chain.lengths)[i]
    return sum_outward((force[1] * cos - force[0] * sin) * levers)


@inlined
def link_motion(chain: Any, joint_motion: Vector) -> Vector:
    return to_links(joint_motion)


@inlined
def joint_motion(chain: Any, link_motion: Vector) -> Vector:
    return to_joints(link_motion)


@inlined
def link_motion_transposed(chain: Any, by_link: Vector) -> Vector:
    return sum_outward(by_link)


@inlined
def link_motion_gram(chain: Any, i: int, j: int) -> int:
    return len(view(chain.lengths)) - (i if i > j else j)


@inlined
def manipulability(chain: Any, q: Vector) -> tuple[Vector, Matrix, Matrix]:
    """Turning joint i turns column j of J as much as it turns column max(i, j)."""
    jacobian = hand_and_jacobian(chain, q)[1] / total(view(chain.lengths))
    x, y, slope, inverted = jacobian[0], jacobian[1], zeros_like(q), zeros_like(jacobian)
    xx, xy, yy = x @ x + 1e-6, x @ y, y @ y + 1e-6
    inverted[0] = (yy * x - xy * y) / (xx * yy - xy * xy)
    inverted[1] = (xx * y - xy * x) / (xx * yy - xy * xy)
    for i in range(len(q)):
        for j in range(len(q)):
            slope[i] += inverted[1, j] * x[max(i, j)] - inverted[0, j] * y[max(i, j)]
    return slope, jacobian, inverted
