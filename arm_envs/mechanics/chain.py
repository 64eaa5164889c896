"""The kinematics that both kinds of arm have, each under one name.

Each takes a `Chain`, or an arm's record. A point has d = 2 or 3 coordinates.
"""

from typing import Any

from arm_envs.compiled.jit import has_field, inlined, overloaded
from arm_envs.compiled.small import total, view
from arm_envs.mechanics import planar
from arm_envs.mechanics.spatial import kinematics as spatial


def by_kind(for_planar: Any, for_spatial: Any) -> Any:
    """One function of a chain, from one for each kind of chain."""
    return overloaded(has_field("twists"), for_spatial, for_planar)


@inlined
def reach(chain: Any) -> float:
    """The arm's length, in m."""
    return total(view(chain.lengths))  # type: ignore[no-any-return]


# (chain): the position of the first joint.
origin = by_kind(planar.origin, spatial.origin)
# (chain, q): x, the position of the hand, or end effector.
hand = by_kind(planar.hand, spatial.hand)
# (chain, q): x, and J, (d, n), with ẋ = J·q̇.
hand_and_jacobian = by_kind(planar.hand_and_jacobian, spatial.hand_and_jacobian)
# (chain, q, dq): J̇·q̇, the hand's acceleration when no joint accelerates.
hand_drift = by_kind(planar.hand_drift, spatial.hand_drift)
# (chain, q): the gradient of ½·log det(J·Jᵀ); J in arm lengths; and (J·Jᵀ)⁻¹·J, the transposed J⁺.
manipulability = by_kind(planar.manipulability, spatial.manipulability)

# (chain, q): where each link starts, (d, n), and its direction, (d, n).
segments = by_kind(planar.segments, spatial.segments)
link_radii = by_kind(planar.link_radii, spatial.link_radii)
# (chain, Δq): a bound on how far any point of the arm travels while the joints turn so, in m.
most_travel = by_kind(planar.most_travel, spatial.most_travel)
# (chain, q, link, along, force): the joints' torques from a force that acts so far along a link.
point_torque = by_kind(planar.point_torque, spatial.point_torque)

# (chain, Δq): L·Δq, how far or how fast each link turns. In a plane the joints' turns add up along
# the chain. About axes that differ they do not, and L is the identity.
link_motion = by_kind(planar.link_motion, spatial.unchanged)
# The inverse of that.
joint_motion = by_kind(planar.joint_motion, spatial.unchanged)
# (chain, i, j): an entry of Lᵀ·L.
link_motion_gram = by_kind(planar.link_motion_gram, spatial.link_motion_gram)
