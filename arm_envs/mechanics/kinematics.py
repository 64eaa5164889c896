"""Forward kinematics and Jacobians. θ = cumsum(q) are the links' angles from +x."""

from arm_envs.compiled.angles import cos_sin
from arm_envs.compiled.jit import Matrix, Vector, inlined
from arm_envs.compiled.small import copy, join, zero_matrix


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
def hand(lengths: Vector, q: Vector) -> Vector:
    """x = Σ lᵢ·(cos θᵢ, sin θᵢ)."""
    cos, sin = cos_sin(to_links(q))
    return join(lengths @ cos, lengths @ sin)


@inlined
def hand_and_jacobian(lengths: Vector, q: Vector) -> tuple[Vector, Matrix]:
    """x and J, with ẋ = J·q̇. Column i is the vector from joint i to the hand, turned 90°."""
    cos, sin = cos_sin(to_links(q))
    across, up = sum_outward(lengths * cos), sum_outward(lengths * sin)
    jacobian = zero_matrix(2, q)
    jacobian[0], jacobian[1] = -up, across
    return join(across[0], up[0]), jacobian


@inlined
def hand_drift(lengths: Vector, q: Vector, dq: Vector) -> Vector:
    """J̇·q̇: the hand's acceleration when no joint accelerates."""
    cos, sin = cos_sin(to_links(q))
    link_speed = to_links(dq)
    centripetal = -lengths * link_speed * link_speed
    return join(centripetal @ cos, centripetal @ sin)
