"""A chain of parallel hinges as an `Arm`."""

import cmath
import itertools
import math
from typing import Any

import numpy as np

from arm_envs.importing.chain import skew
from arm_envs.importing.masses import TINY, Link
from arm_envs.importing.model import (
    MIN_DISTANCE,
    Frame,
    ImportedArm,
    Joint,
    Vector,
    listed,
    rounded,
)
from arm_envs.importing.plane import Plane
from arm_envs.mechanics.arm import Arm

_ROUNDING = 1e-15  # of the moments about other axes, which turning a tensor mixes in


def planar_arm(
    links: list[Link], hand: Frame, gravity: Vector, terms: dict[str, Any], notes: list[str]
) -> ImportedArm:
    joints = [link.joint for link in links]
    plane = Plane(joints[0], gravity)
    vectors = [*_between(joints, plane, notes), plane(hand.point - joints[-1].point)]
    signs = np.sign([joint.axis @ plane.normal for joint in joints])
    offsets = np.array([_angle(to / before) for before, to in itertools.pairwise([1, *vectors])])
    angles = {
        k: signs * terms[k] + offsets for k in ("min_angle", "max_angle", "home") if k in terms
    }
    angles["min_angle"], angles["max_angle"] = np.sort(
        [angles["min_angle"], angles["max_angle"]], axis=0
    )
    arm = Arm(
        lengths=rounded(np.abs(vectors)),
        gravity=rounded(plane.gravity).item(),
        own_angles=bool(offsets.any() or (signs < 0).any()),
        **_inertial_terms(links, vectors, plane, notes),
        **terms | angles,
    )
    _require_inertia(arm, links, plane)
    for joint in joints:
        if (angle := skew(joints[0], joint)) > 1e-10:
            notes.append(f"{joint.name} is taken as parallel, though {angle:.2g} rad off.")
    if not math.isclose(arm.gravity, full := np.linalg.norm(gravity), rel_tol=1e-9):
        lie = "tilted" if arm.gravity else "level"
        notes.append(f"The plane is {lie}: {arm.gravity:.4g} of {full:.4g} m/s² acts along it.")
    notes.append(str(plane))
    return ImportedArm(arm, terms["joint_names"], signs, offsets, notes)


def _between(joints: list[Joint], plane: Plane, notes: list[str]) -> list[complex]:
    """The vector from each joint to the next."""
    vectors: list[complex] = []
    for inner, outer in itertools.pairwise(joints):
        vector = plane(outer.point - inner.point)
        if abs(vector) < TINY:
            vector = TINY * (vectors[-1] / abs(vectors[-1]) if vectors else 1)
        if abs(vector) < MIN_DISTANCE:
            notes.append(f"{inner.name} and {outer.name} share an axis: {abs(vector):.2g} m apart.")
        vectors.append(vector)
    return vectors


def _inertial_terms(
    links: list[Link], vectors: list[complex], plane: Plane, notes: list[str]
) -> dict[str, Any]:
    centres = []
    for link, vector in zip(links, vectors, strict=True):
        centres.append(plane(link.centre) * abs(vector) / vector)
        if link.mass >= TINY and abs(centres[-1]) < MIN_DISTANCE <= abs(vector):
            notes.append(f"The link after {link.joint.name} has its centre of mass on that joint.")
    return {
        "masses": rounded([max(link.mass, TINY) for link in links]),
        "com": rounded(np.real(centres), noise=1e-14),
        "com_offset": rounded(np.imag(centres), noise=1e-14),
        "inertias": rounded(
            [_moment(link, plane) if _has_inertia(link, plane) else TINY for link in links]
        ),
    }


def _moment(link: Link, plane: Plane) -> float:
    return max(plane.normal @ link.inertia @ plane.normal, 0.0)


def _has_inertia(link: Link, plane: Plane) -> bool:
    """Whether a link has inertia of its own about its joint."""
    orbit = link.mass * abs(plane(link.centre)) ** 2
    return (
        _moment(link, plane) + orbit + link.joint.armature > 1e-20 + _ROUNDING * link.inertia.max()
    )


def _require_inertia(arm: Arm, links: list[Link], plane: Plane) -> None:
    """A link may have no inertia if those beyond it resist its every motion."""
    bare = [link for link in links if not _has_inertia(link, plane)]
    if not bare:
        return
    # With each centre of mass in line with the link before, the most motions cancel.
    least = np.linalg.eigvalsh(arm.mass_matrix(-np.arctan2(arm.com_offset, arm.com)))[0]
    if least < 100 * TINY * (1 + arm.reach**2):
        bodies = listed(body.name for link in bare for body in link.bodies)
        raise ValueError(
            f"{listed(link.joint.name for link in bare)} could turn without moving any mass. Give "
            f"{bodies or 'the link'} a mass and an inertia, or lock the joint with `joints`"
        )


def _angle(turn: complex) -> float:
    """The phase in (-π, π], snapped to exactly 0 or π when within rounding error."""
    angle = cmath.phase(turn)
    return 0.0 if abs(angle) < 1e-14 else math.pi if math.pi - abs(angle) < 1e-14 else angle
