"""From a `SpatialArm`'s arguments to the constants of its `Chain`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from arm_envs.compiled.jit import Array, Floats
from arm_envs.compiled.plain import with_attributes
from arm_envs.mechanics import dynamics
from arm_envs.mechanics.spatial.rotations import matrix_of

_AS_GIVEN = ("masses", "max_torque", "damping", "armature", "friction", "min_angle", "max_angle")


def chain_fields(arm: dict[str, Any]) -> tuple[dict[str, Floats], Floats]:
    """The fields of the arm's record; and its links' frames with all joints at zero, (n, 3, 3)."""
    z = arm["axes"]
    x = np.array([_normal(*pair) for pair in zip(z, [*z[1:], z[-1]], strict=True)])
    frames = np.stack([x, np.cross(z, x), z], axis=1)
    turns = frames @ np.concatenate([frames[:1], frames[:-1]]).swapaxes(1, 2)
    twists = np.column_stack([turns[:, 2, 2], -turns[:, 2, 1]])
    inertias = frames @ arm["inertias"] @ frames.swapaxes(1, 2)
    moments, directions = np.linalg.eigh(inertias)
    second = moments.sum(axis=1, keepdims=True) / 2 - moments  # the largest comes first
    spreads = directions[..., :2] * np.sqrt(np.maximum(second[:, :2] - second[:, 2:], 0))[:, None]
    fields = {name: arm[name] for name in (*_AS_GIVEN, "link_radius", "base", "gravity")}
    return fields | {
        "base_frame": frames[0],
        "hand_frame": matrix_of(arm["hand_orientation"]).T @ frames[-1].T,
        "twists": twists / np.linalg.norm(twists, axis=1, keepdims=True),
        "offsets": np.arctan2(-turns[:, 1, 0], turns[:, 0, 0]),
        "links": np.einsum("nij,nj->ni", frames, arm["links"]),
        "centres": np.einsum("nij,nj->ni", frames, arm["com"]),
        "spreads": spreads.swapaxes(1, 2),
        "even_spread": second[:, 2],
    }, frames


def _normal(first: Floats, second: Floats) -> Floats:
    """A unit vector at right angles to both, accurate even if they are nearly parallel."""
    if np.linalg.norm(normal := np.cross(first, second)) < 1e-15:
        normal = np.cross(first, np.eye(3)[np.abs(first).argmin()])
    normal -= first * (normal @ first)
    return np.asarray(normal / np.linalg.norm(normal))


def cylinders(links: Floats, masses: Floats, radii: Floats) -> Floats:
    """The inertias of solid cylinders along the links. One with no length is a ball."""
    squares = np.sum(links**2, axis=1)[:, None, None]
    along = links[:, :, None] * links[:, None] / np.maximum(squares, 1e-300)
    thickness = radii[:, None, None] ** 2
    rods = (squares / 12 + thickness / 4) * (np.eye(3) - along) + thickness / 2 * along
    return np.asarray(masses[:, None, None] * np.where(squares, rods, 0.4 * thickness * np.eye(3)))


def checked_inertias(inertias: Floats) -> Floats:
    for link, inertia in enumerate(inertias):
        rounding = 1e-9 * np.abs(inertia).max()
        if (
            np.abs(inertia - inertia.T).max() > rounding
            or np.linalg.eigvalsh(inertia)[0] < -rounding
        ):
            raise ValueError(
                f"inertias must be symmetric, with no negative moment; link {link} has "
                f"{inertia.tolist()}"
            )
    return (inertias + inertias.swapaxes(1, 2)) / 2


def require_inertia(arms: Array, names: Sequence[str], inertias: Floats) -> None:
    """Refuse an arm that could move without moving any mass. This compiles nothing."""
    arm = with_attributes(arms)[0]
    own = np.linalg.eigvalsh(inertias)[:, 0] + arm.armature
    least = 1e-11 * arm.masses.sum() * arm.lengths.sum() ** 2
    if own.min() > least:
        return
    q, mass = np.sin(np.arange(1.0, len(names) + 1) ** 2), np.zeros((len(names),) * 2)
    dynamics.mass_matrix(dynamics.nominal_chain(arm), q, mass)
    values, motions = np.linalg.eigh(mass)
    if values[0] < least:
        loose = ", ".join(np.array(names)[np.abs(motions[:, 0]) > 0.1])
        raise ValueError(
            f"{loose} could turn without moving any mass: give the link an inertia about that "
            "axis, or the joint an armature"
        )
