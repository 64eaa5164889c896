"""M(q), C(q, q̇) and g(q) in their textbook form, for any planar or spatial arm.

    M(q)·q̈ + C(q, q̇) + g(q) + b·q̇ = u

An arm's own methods give the same numbers by faster algorithms. Units are SI, and n is the number
of joints. Run it with `python examples/textbook_dynamics.py`.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from arm_envs import PANDA, THREE_LINK, Arm, SpatialArm

Floats = NDArray[np.float64]


def link_jacobians(arm: Arm | SpatialArm, q: Floats) -> list[tuple[Floats, Floats, Floats]]:
    """For each link: Jv and Jω of its centre of mass, each (3, n), and its rotation R, (3, 3).

    Column j of Jω is joint j's axis, and that of Jv is axis × (centre - joint). The columns of the
    joints beyond the link are zero.
    """
    shape = arm.geometry  # its vectors are those at q = 0, in three dimensions
    joints = np.zeros((arm.n_links, 3))
    axes = np.zeros((arm.n_links, 3))
    position = shape.base
    R = np.eye(3)
    links = []
    for i in range(arm.n_links):
        R = R @ Rotation.from_rotvec(q[i] * shape.axes[i]).as_matrix()
        joints[i] = position
        axes[i] = R @ shape.axes[i]
        centre = position + R @ shape.centres[i]
        links.append((np.cross(axes, centre - joints).T, axes.T.copy(), R))
        position = position + R @ shape.links[i]
    return links


def mass_matrix(arm: Arm | SpatialArm, q: Floats) -> Floats:
    """M = Σ (m·Jvᵀ·Jv + Jωᵀ·R·I·Rᵀ·Jω) + diag(armature), (n, n), in kg·m²."""
    M = np.diag(arm.armature)
    for i, (Jv, Jw, R) in enumerate(link_jacobians(arm, q)):
        inertia = R @ arm.geometry.inertias[i] @ R.T
        M = M + arm.masses[i] * Jv.T @ Jv + Jw.T @ inertia @ Jw
    return M


def coriolis(arm: Arm | SpatialArm, q: Floats, dq: Floats) -> Floats:
    """Cᵢ = Σⱼₖ (∂Mᵢⱼ/∂qₖ - ½·∂Mⱼₖ/∂qᵢ)·q̇ⱼ·q̇ₖ, (n,), in N·m, by central differences of M."""
    h = 1e-5  # rad
    slopes = np.array(  # slopes[k] is ∂M/∂qₖ
        [(mass_matrix(arm, q + d) - mass_matrix(arm, q - d)) / (2 * h) for d in h * np.eye(len(q))]
    )
    return np.einsum("kij,j,k->i", slopes, dq, dq) - np.einsum("ijk,j,k->i", slopes, dq, dq) / 2


def gravity_torque(arm: Arm | SpatialArm, q: Floats) -> Floats:
    """g = -Σ m·Jvᵀ·gravity, (n,), in N·m: the torque that holds the arm still."""
    g = np.zeros(arm.n_links)
    for i, (Jv, _, _) in enumerate(link_jacobians(arm, q)):
        g -= arm.masses[i] * Jv.T @ arm.geometry.gravity
    return g


if __name__ == "__main__":
    for name, arm in (("THREE_LINK", THREE_LINK), ("PANDA", PANDA)):
        q, dq = np.random.default_rng(0).uniform(-1, 1, (2, arm.n_links))
        print(f"The largest differences from {name}'s own methods:")
        print(f"  M {abs(mass_matrix(arm, q) - arm.mass_matrix(q)).max():.0e} kg·m²")
        print(f"  C {abs(coriolis(arm, q, dq) - arm.coriolis(q, dq)).max():.0e} N·m")
        print(f"  g {abs(gravity_torque(arm, q) - arm.gravity_torque(q)).max():.0e} N·m")
