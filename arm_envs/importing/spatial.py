"""A chain of hinges as a `SpatialArm`, in the file's own frame and angles."""

from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from arm_envs.importing.masses import TINY, Link
from arm_envs.importing.model import MIN_DISTANCE, Frame, ImportedArm, Vector, listed, rounded
from arm_envs.mechanics.spatial_arm import SpatialArm

_NOISE = 1e-15  # what is left of a zero after a few rotations


def spatial_arm(
    links: list[Link], hand: Frame, gravity: Vector, terms: dict[str, Any], notes: list[str]
) -> ImportedArm:
    points = np.array([*(link.joint.point for link in links), hand.point])
    vectors = np.diff(points, axis=0)
    if np.linalg.norm(vectors, axis=1).sum() <= MIN_DISTANCE:
        raise ValueError(
            "the hand and all the joints are at one point. Give `hand` (--hand): a frame, or its "
            f"distance in m from {links[-1].joint.name}"
        )
    x, y, z, w = Rotation.from_matrix(hand.rotation).as_quat(canonical=True)
    arm = SpatialArm(
        links=rounded(vectors, _NOISE),
        axes=rounded([link.joint.axis for link in links], _NOISE),
        masses=rounded([max(link.mass, TINY) for link in links]),
        com=rounded([link.centre for link in links], _NOISE),
        inertias=[_inertia(link) for link in links],
        gravity=gravity + 0.0,
        base=rounded(points[0], _NOISE),
        hand_orientation=rounded([w, x, y, z], _NOISE),
        link_radius=_radii(links, vectors, notes),
        **terms,
    )
    if "home" not in terms:
        notes.append("The file gives no home pose, so it is a bent one between the limits.")
    return ImportedArm(arm, terms["joint_names"], np.ones(len(links)), np.zeros(len(links)), notes)


def _inertia(link: Link) -> Vector:
    size = np.abs(link.inertia).max()
    if np.linalg.eigvalsh(link.inertia)[0] < -1e-10 * size:
        bodies = [body.name for body in link.bodies if np.linalg.eigvalsh(body.inertia)[0] < 0]
        raise ValueError(f"{listed(bodies)} has a negative moment of inertia: correct it")
    return rounded((link.inertia + link.inertia.T) / 2, _NOISE * size)


def _radii(links: list[Link], vectors: Vector, notes: list[str]) -> Vector | None:
    """Of each link's thickest shape. If some links have none, the others' are only details."""
    radii = np.array([max((shape.radius for shape in link.shapes), default=0) for link in links])
    if not (radii[np.linalg.norm(vectors, axis=1) > MIN_DISTANCE] > 0).all():
        notes.append("Some links have no simple shape, so `link_radius` has its default.")
        return None
    notes.append("`link_radius` is that of each link's thickest simple shape.")
    return rounded(np.where(radii > 0, radii, radii[radii > 0].min()))
