"""An arm's inverse dynamics as a linear function of its links' inertias.

A link's pseudo-inertia is J = ∫ p·pᵀ dm over its points p = (x, y, z, 1). It holds the link's mass,
first moment and second moments, and a body can have it exactly if it is positive definite.
With T the link's frame, joint j needs the torque Σ over links ⟨(∂T/∂qⱼ)ᵀ·(T̈ − gravity), J⟩.
"""

import numpy as np

from arm_envs import Arm
from arm_envs.compiled.jit import Floats
from arm_envs.mechanics.serial_arm import SerialArm


def link_regressor(arm: SerialArm, q: Floats, dq: Floats, ddq: Floats) -> Floats:
    """(rows, joints, links, 4, 4): each joint's torque for each entry of each link's J."""
    frames = arm.transforms(q)
    spins = np.zeros((arm.n_links, 4, 4))
    spins[:, :3, :3] = np.cross(np.eye(3), arm.geometry.axes[:, None])
    inverses = np.zeros_like(frames)
    inverses[..., :3, :3] = frames[..., :3, :3].mT
    inverses[..., 3, 3] = 1.0
    inverses[..., :3, 3:] = -inverses[..., :3, :3] @ frames[..., :3, 3:]
    twists = frames @ spins @ inverses  # ∂T/∂qⱼ = twistⱼ·T, for the links beyond joint j

    moving = twists * dq[..., None, None]
    velocity = np.cumsum(moving, axis=1)  # Ṫ = velocity·T
    change = twists * ddq[..., None, None] + velocity @ moving - moving @ velocity
    accelerations = (np.cumsum(change, axis=1) + velocity @ velocity) @ frames
    accelerations[..., :3, 3] -= arm.geometry.gravity

    regressor = np.zeros((len(q), arm.n_links, *spins.shape))
    for joint in range(arm.n_links):
        moved = twists[:, joint, None] @ frames[:, joint:]
        regressor[:, joint, joint:] = moved.mT @ accelerations[:, joint:]
    return regressor


def point_masses(masses: Floats, points: Floats) -> Floats:
    """Their pseudo-inertias, (n, 4, 4)."""
    places = np.column_stack([points, np.ones(len(points))])
    return masses[:, None, None] * places[:, :, None] * places[:, None]


def pseudo_inertias(arm: SerialArm) -> Floats:
    """(n, 4, 4), about each link's joint."""
    inertias = arm.geometry.inertias
    pseudo = point_masses(arm.masses, arm.geometry.centres)
    pseudo[:, :3, :3] += (
        np.trace(inertias, axis1=1, axis2=2)[:, None, None] / 2 * np.eye(3) - inertias
    )
    return pseudo


def inertial_arguments(like: SerialArm, pseudo: Floats) -> dict[str, Floats]:
    """The reverse: the arguments that give an arm of this kind those pseudo-inertias."""
    masses = pseudo[:, 3, 3]
    centres = pseudo[:, :3, 3] / masses[:, None]
    second = (pseudo - point_masses(masses, centres))[:, :3, :3]
    second = (second + second.mT) / 2
    inertias = np.trace(second, axis1=1, axis2=2)[:, None, None] * np.eye(3) - second
    if isinstance(like, Arm):
        along, across, _ = centres.T
        return {"masses": masses, "com": along, "com_offset": across, "inertias": inertias[:, 2, 2]}
    return {"masses": masses, "com": centres, "inertias": inertias}
