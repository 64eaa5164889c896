"""The kinematics of a `Chain`, for use outside the mechanics package.

Controllers call these, and never read a chain's fields, so they work for any kind of chain.
"""

from arm_envs.compiled.angles import cos_sin, wrap
from arm_envs.compiled.jit import Matrix, Vector, compiled, inlined
from arm_envs.compiled.small import clip, join, largest, total, zero_matrix, zeros_like
from arm_envs.mechanics import inverse_kinematics as inverse
from arm_envs.mechanics import kinematics
from arm_envs.mechanics.dynamics import Chain
from arm_envs.mechanics.inverse_kinematics import Stops


@inlined
def reach(chain: Chain) -> float:
    """The arm's length, in m."""
    return total(chain.lengths)  # type: ignore[no-any-return]


@inlined
def hand(chain: Chain, q: Vector) -> Vector:
    """The position of the hand, or end effector."""
    return kinematics.hand(chain.lengths, q)


@inlined
def hand_and_jacobian(chain: Chain, q: Vector) -> tuple[Vector, Matrix]:
    return kinematics.hand_and_jacobian(chain.lengths, q)


@inlined
def hand_drift(chain: Chain, q: Vector, dq: Vector) -> Vector:
    """J̇·q̇."""
    return kinematics.hand_drift(chain.lengths, q, dq)


@inlined
def link_motion(chain: Chain, joint_motion: Vector) -> Vector:
    """L·Δq: how far or how fast each link turns, as seen from the base."""
    return kinematics.to_links(joint_motion)


@inlined
def joint_motion(chain: Chain, link_motion: Vector) -> Vector:
    """The inverse of `link_motion`."""
    return kinematics.to_joints(link_motion)


@inlined
def link_motion_transposed(chain: Chain, by_link: Vector) -> Vector:
    """Lᵀ·v, which turns a gradient in link angles into a gradient in joint angles."""
    return kinematics.sum_outward(by_link)


@inlined
def link_motion_gram(chain: Chain, i: int, j: int) -> int:
    """An entry of Lᵀ·L."""
    return len(chain.lengths) - (i if i > j else j)


@inlined
def inverse_kinematics(
    chain: Chain, target: Vector, q: Vector, stops: Stops | None, slack: float
) -> Vector:
    """A pose near q whose hand is on the target, or nearest it. `slack` ends the search early."""
    return inverse.inverse_kinematics(chain.lengths, target, q, stops, slack)


@inlined
def nearest_solution(
    chain: Chain, target: Vector, q: Vector, seed: Vector, stops: Stops | None, slack: float
) -> Vector:
    """Like `inverse_kinematics`, but it searches only from the initial guess `seed`."""
    return inverse.nearest_solution(chain.lengths, target, q, seed, stops, slack)


@inlined
def any_solution(chain: Chain, target: Vector, seed: Vector) -> Vector:
    """A pose on the target that is close to `seed`, ignoring the joint limits."""
    return inverse.project_onto_target(chain.lengths, target, seed)


@inlined
def other_elbow(chain: Chain, q: Vector, target: Vector) -> Vector:
    """An initial guess for the solution whose elbow bends the other way."""
    return inverse.mirrored(q, target)


@inlined
def within_workspace(chain: Chain, point: Vector, margin: float) -> Vector:
    """The nearest point that lies `margin` arm lengths inside the workspace, ignoring limits."""
    return inverse.within_ring(chain.lengths, point, margin)


@compiled
def least_turning(chain: Chain, target: Vector, q: Vector, stops: Stops | None) -> Vector:
    """Inverse kinematics by Newton's method in link angles, so that each link turns little."""
    lengths, angles, jacobian = chain.lengths, kinematics.to_links(q), zero_matrix(2, q)
    for _ in range(30):
        cos, sin = cos_sin(angles)
        gap = target - join(lengths @ cos, lengths @ sin)
        if largest(gap) < 1e-9 * total(lengths):
            break
        jacobian[0], jacobian[1] = -lengths * sin, lengths * cos
        angles += inverse.least_motion(lengths, jacobian, gap)
    pose = q + kinematics.to_joints(wrap(angles - kinematics.to_links(q)))
    return pose if stops is None else clip(pose, stops.lower, stops.upper)


@inlined
def manipulability(chain: Chain, q: Vector) -> tuple[Vector, Matrix, Matrix]:
    """The gradient of ½·log det(J·Jᵀ); J in arm lengths; and (J·Jᵀ)⁻¹·J, the transposed J⁺.

    Turning joint i turns column j of J as much as it turns column max(i, j).
    """
    jacobian = hand_and_jacobian(chain, q)[1] / reach(chain)
    x, y, slope, inverted = jacobian[0], jacobian[1], zeros_like(q), zeros_like(jacobian)
    xx, xy, yy = x @ x + 1e-6, x @ y, y @ y + 1e-6
    inverted[0] = (yy * x - xy * y) / (xx * yy - xy * xy)
    inverted[1] = (xx * y - xy * x) / (xx * yy - xy * xy)
    for i in range(len(q)):
        for j in range(len(q)):
            slope[i] += inverted[1, j] * x[max(i, j)] - inverted[0, j] * y[max(i, j)]
    return slope, jacobian, inverted
