"""A `Model`'s chain of parallel hinges as an `Arm`."""

import cmath
import collections
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from arm_envs import checks
from arm_envs.importing.chain import MIN_DISTANCE, choose_chain, skew
from arm_envs.importing.hand import LastLink
from arm_envs.importing.masses import MergedLink, merge_links
from arm_envs.importing.model import ImportedArm, Joint, Model, listed
from arm_envs.importing.plane import Plane
from arm_envs.mechanics.arm import Arm
from arm_envs.mechanics.mjcf import NO_STOP

_TINY = 1e-12  # m or kg, for a link that has none: `Arm` needs some
_DEGREES = range(30, 361, 5)
_LONGEST = 20.0  # m: an arm longer than this suggests that the file is in mm
_OUT_OF_SCALE = 25  # a torque limit this many times over or under the load is likely a placeholder


def planar_arm(
    model: Model,
    names: Sequence[str] | None = None,
    hand: str | float | None = None,
    max_torque: ArrayLike | None = None,
) -> ImportedArm:
    notes = list(model.notes)
    chain = choose_chain(model, names, notes)
    joints = [model.joints[index] for index in chain]
    plane = Plane(joints[0], model.gravity)
    parts = merge_links(model, chain, plane, notes)

    links = _links(joints, plane, notes)
    missing = []  # reported together, so that the user can fix both at once
    try:
        links.append(
            LastLink(model, chain[-1], plane).hand(hand, parts[-1].centre, links[-1], notes)
        )
    except ValueError as error:
        missing.append(str(error))
    try:
        torques = _torques(joints, names, max_torque, notes)
    except ValueError as error:
        missing.append(str(error))
    if missing:
        raise ValueError(". Also, ".join(missing))

    signs = np.sign([joint.axis @ plane.normal for joint in joints])
    offsets = np.array([_angle(link / before) for before, link in itertools.pairwise([1, *links])])
    arm = Arm(
        lengths=_rounded(np.abs(links)),
        max_torque=torques,
        gravity=_rounded([plane.gravity])[0],
        **_inertial_terms(joints, parts, links, notes),
        **_joint_terms(joints, signs, offsets),
    )
    _require_inertia(arm, joints, parts)
    notes += _joint_notes(joints)
    if max_torque is None:
        notes += _placeholder_notes(arm, joints)
    imported = ImportedArm(arm, model.names(chain), signs, offsets, notes)
    if model.compare:  # axes that are not quite parallel have their note already
        tolerance = 10 * max(skew(joints[0], joint) for joint in joints)
        notes += model.compare(chain, imported, tolerance)
    notes[:] = dict.fromkeys([*notes, *_general_notes(arm, model, plane)])
    return imported


def _links(joints: list[Joint], plane: Plane, notes: list[str]) -> list[complex]:
    """The vector from each joint to the next."""
    links: list[complex] = []
    for inner, outer in itertools.pairwise(joints):
        link = plane(outer.point) - plane(inner.point)
        if abs(link) < _TINY:
            link = _TINY * (links[-1] / abs(links[-1]) if links else 1)
        if abs(link) < MIN_DISTANCE:
            notes.append(f"{inner.name} and {outer.name} share an axis: {abs(link):.2g} m apart.")
        links.append(link)
    return links


def _torques(
    joints: list[Joint], order: Sequence[str] | None, given: ArrayLike | None, notes: list[str]
) -> Any:
    names, own = [joint.name for joint in joints], [joint.max_torque for joint in joints]
    if order is not None and list(order) != names:
        notes.append(f"The joints are put in order from the base: {listed(names)}.")
    if given is None:
        unknown = [joint.name for joint in joints if joint.max_torque is None]
        if unknown or not any(own):  # exporters write 0 for every effort that nobody filled in
            raise ValueError(
                f"the file gives no usable torque limit for {listed(unknown or names)}. Give "
                f"`max_torque` (--max-torque) in N·m: one value, or {len(joints)}. 0 is passive"
            )
        if passive := [joint.name for joint in joints if not joint.max_torque]:
            notes.append(f"Passive, with no motor or an effort of 0: {listed(passive)}.")
        return own
    values = checks.real_array("max_torque", given)
    if values.shape not in ((), (1,), (len(joints),)):
        raise ValueError(f"max_torque must be one value, or one each for {listed(names)}")
    if any(own):
        theirs = ", ".join("none" if value is None else f"{value:g}" for value in own)
        notes.append(f"`max_torque` replaces the file's limits in N·m: {theirs}.")
    return np.broadcast_to(values, len(joints))[[list(order or names).index(n) for n in names]]


def _inertial_terms(
    joints: list[Joint], parts: list[MergedLink], links: list[complex], notes: list[str]
) -> dict[str, Any]:
    centres = []
    for joint, part, link in zip(joints, parts, links, strict=True):
        centres.append(part.centre * abs(link) / link)
        if len(part.names) > 1:
            notes.append(f"Merged into the link after {joint.name}: {listed(part.names)}.")
        if part.mass < _TINY:
            notes.append(f"The link after {joint.name} has no mass, and gets {_TINY:g} kg.")
        elif abs(part.centre) < MIN_DISTANCE <= abs(link):
            notes.append(f"The link after {joint.name} has its centre of mass on that joint.")
    return {
        "masses": _rounded([max(part.mass, _TINY) for part in parts]),
        "com": _rounded(np.real(centres), noise=1e-14),
        "com_offset": _rounded(np.imag(centres), noise=1e-14),
        "inertias": _rounded(
            [
                part.inertia if _has_inertia(joint, part) else _TINY
                for joint, part in zip(joints, parts, strict=True)
            ]
        ),
    }


def _joint_terms(joints: list[Joint], signs: Any, offsets: Any) -> dict[str, Any]:
    terms = {}
    for term in ("damping", "friction", "armature"):
        terms[term] = [
            checks.number(f"{joint.name}'s {term}", float(getattr(joint, term)), 0)
            for joint in joints
        ]
    stops = np.array([(joint.lower, joint.upper) for joint in joints])
    stops = np.where(np.abs(stops) >= NO_STOP, np.copysign(np.inf, stops), stops)
    lower, upper = np.sort(signs[:, None] * stops + offsets[:, None]).T
    return terms | {"min_angle": lower, "max_angle": upper}


def _has_inertia(joint: Joint, part: MergedLink) -> bool:
    """Whether a link has inertia of its own about its joint."""
    return part.inertia + part.mass * abs(part.centre) ** 2 + joint.armature > 1e-20


def _require_inertia(arm: Arm, joints: list[Joint], parts: list[MergedLink]) -> None:
    """A link may have no inertia if those beyond it resist its every motion."""
    bare = [pair for pair in zip(joints, parts, strict=True) if not _has_inertia(*pair)]
    if not bare:
        return
    # With each centre of mass in line with the link before, the most motions cancel.
    least = np.linalg.eigvalsh(arm.mass_matrix(-np.arctan2(arm.com_offset, arm.com)))[0]
    if least < 100 * _TINY * (1 + arm.reach**2):
        bodies = listed(name for _, part in bare for name in part.names)
        raise ValueError(
            f"{listed(joint.name for joint, _ in bare)} could turn without moving any mass. Give "
            f"{bodies or 'the link'} a mass and an inertia, or lock the joint with `joints`"
        )


def _joint_notes(joints: list[Joint]) -> list[str]:
    sharing = collections.defaultdict(list)
    for joint in joints:
        for note in joint.notes:
            sharing[note].append(joint.name)
        if any(abs(stop) in _DEGREES for stop in (joint.lower, joint.upper)):
            sharing["the limits are read as rad, but look like degrees"].append(joint.name)
    return [f"{listed(names)}: {note}." for note, names in sharing.items()]


def _placeholder_notes(arm: Arm, joints: list[Joint]) -> list[str]:
    """URDF requires an effort limit, so authors who do not know it write 1000 or 1."""
    spread = np.sqrt(arm.com**2 + arm.com_offset**2 + arm.inertias / arm.masses)
    moment = arm.masses @ (np.cumsum(arm.lengths) - arm.lengths + spread)  # kg·m, stretched out
    # A geared joint also needs torque for its own losses at 10 rad/s, and its rotor at 100 rad/s².
    loads = 9.81 * moment + arm.friction + 10 * arm.damping + 100 * arm.armature
    odd, size = arm.max_torque > _OUT_OF_SCALE * loads, "large"
    if arm.max_torque.max() * _OUT_OF_SCALE < arm.gravity * moment:
        odd, size = arm.max_torque > 0, "small"
    if not odd.any():
        return []
    names = listed(joint.name for joint in itertools.compress(joints, odd))
    limits = listed(f"{limit:g}" for limit in arm.max_torque[odd])
    return [
        f"{names}: a torque limit of {limits} N·m is so {size} for an arm of "
        f"{arm.masses.sum():.3g} kg that it may be a placeholder. "
        "`max_torque` (--max-torque) replaces it."
    ]


def _general_notes(arm: Arm, model: Model, plane: Plane) -> list[str]:
    notes, full = [], np.linalg.norm(model.gravity)
    if not math.isclose(arm.gravity, full, rel_tol=1e-9):
        lie = "tilted" if arm.gravity else "level"
        notes.append(f"The plane is {lie}: {arm.gravity:.4g} of {full:.4g} m/s² acts along it.")
    if arm.reach > _LONGEST:
        notes.append(f"The arm is {arm.reach:g} m long. If the file is in mm, convert it to m.")
    return [*notes, str(plane), "Shapes and their collisions are dropped."]


def _angle(turn: complex) -> float:
    """The phase in (-π, π], snapped to exactly 0 or π when within rounding error."""
    angle = cmath.phase(turn)
    return 0.0 if abs(angle) < 1e-14 else math.pi if math.pi - abs(angle) < 1e-14 else angle


def _rounded(values: Any, noise: float = 0.0) -> list[float]:
    """Drop the last digits, so that a length of 0.3 comes out of the rotations as 0.3."""
    return [float(f"{value:.14g}") if abs(value) > noise else 0.0 for value in values]
