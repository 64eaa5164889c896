"""From a `Model` to an arm, with notes. Only one step differs between planar and spatial arms."""

import cmath
import collections
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from arm_envs import checks
from arm_envs.importing.body import with_body
from arm_envs.importing.chain import LastLink, choose_chain
from arm_envs.importing.model import (
    MIN_DISTANCE,
    TINY,
    AmbiguousModelError,
    Frame,
    ImportedArm,
    Joint,
    Link,
    Linkage,
    Model,
    Vector,
    listed,
    names,
    skew,
)
from arm_envs.importing.torques import given_limits, limits_from_file
from arm_envs.mechanics.arm import Arm
from arm_envs.mechanics.mjcf import NO_STOP
from arm_envs.mechanics.parameters import MAX_LINKS, MAX_SPATIAL_LINKS
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.mechanics.spatial_arm import SpatialArm

_LONGEST = 20.0  # m: an arm longer than this suggests that the file is in mm
_INERTIA_NOISE = 1e-15  # of the moments about other axes, which turning a tensor mixes in
_LEVEL = 1e-11  # m/s² along the plane, below which gravity is only rounding error
_NOISE = 1e-15  # what is left of a zero after a few rotations
_DEGREES = range(30, 361, 5)
_SLOWEST = 0.1  # rad/s: no arm's joint is rated below this
_FASTEST = 60.0  # nor above this
_ROUND_SPEEDS = (1, 10)  # rad/s
_TURNS = (math.pi, math.tau)
_ROUNDING = 0.01  # rad

_Built = tuple[SerialArm, Vector, Vector]  # an arm, its signs and its offsets


def convert(
    model: Model,
    order: list[str] | None = None,
    hand: str | float | None = None,
    max_torque: ArrayLike | None = None,
    spatial: bool = False,
) -> ImportedArm:
    """The arguments are `import_arm`'s, with its `joints` as `order`. The model is used up."""
    joints = choose_chain(model, order, hand if isinstance(hand, str) else None)
    linkage = Linkage(model, joints)
    notes = model.notes
    frame = LastLink(linkage).hand(hand)
    is_planar = not spatial and _suits_a_plane(linkage, frame.point)
    if len(joints) > (MAX_LINKS if is_planar else MAX_SPATIAL_LINKS):
        raise AmbiguousModelError(
            f"a spatial arm has up to {MAX_SPATIAL_LINKS} joints and a planar one {MAX_LINKS}; got "
            f"{len(joints)}. Give `joints` (--joints) to lock some"
        )
    build = _planar_arm if is_planar else _spatial_arm
    arm, signs, offsets = build(linkage, frame, _shared_terms(linkage))

    kept = list(arm.joint_names)
    if order not in (None, kept):
        notes.append(f"The joints are put in order from the base: {listed(kept)}.")
    if max_torque is None:
        arm = arm.replace(max_torque=limits_from_file(linkage, arm))
    else:
        arm = arm.replace(max_torque=given_limits(linkage, max_torque, order))
    if any(has_servo := linkage.values("servo_kp") > 0):  # the others keep the default gains
        arm = arm.replace(
            servo_kp=np.where(has_servo, linkage.values("servo_kp"), arm.servo_kp),
            servo_kd=np.where(has_servo, linkage.values("servo_kd"), arm.servo_kd),
        )
    if isinstance(arm, SpatialArm):
        carriers = [model.ground, *joints[0].path[:-1]]
        base = [shape for body in model.bodies if body.joint in carriers for shape in body.shapes]
        arm = with_body(arm, [base, *(link.shapes for link in linkage.links)], notes)

    notes += _joint_notes(joints)
    imported = ImportedArm(arm, kept, signs, offsets, notes)
    if model.compare:
        model.compare(linkage, imported)
    if arm.reach > _LONGEST:
        notes.append(f"The arm is {arm.reach:g} m long. If the file is in mm, convert it to m.")
    notes[:] = dict.fromkeys(notes)
    return imported


def _suits_a_plane(linkage: Linkage, hand: Vector) -> bool:
    *others, last = linkage.joints
    if not (others and linkage.is_parallel):
        return False
    if np.linalg.norm(linkage.view @ (hand - last.point)) > MIN_DISTANCE:
        return True
    linkage.notes.append(
        f"The hand lies on the axis of {last.name}, which only turns it, so the arm is a "
        "spatial one. For a planar one, leave that joint out of `joints` (--joints)."
    )
    return False


def _shared_terms(linkage: Linkage) -> dict[str, Any]:
    """The arguments that both kinds of arm have, in the file's angles, and as yet no motors."""
    terms: dict[str, Any] = {
        "joint_names": [joint.name for joint in linkage.joints],
        "masses": _rounded([max(link.mass, TINY) for link in linkage.links]),
        "max_torque": 0.0,
    }
    for term in ("damping", "friction", "armature"):
        terms[term] = [
            checks.number(f"{joint.name}'s {term}", float(getattr(joint, term)), 0)
            for joint in linkage.joints
        ]
    for term in ("speed_limit", "acceleration_limit"):
        terms[term] = linkage.values(term)
    stops = np.array([linkage.values("lower"), linkage.values("upper")])
    stops[np.abs(stops) >= NO_STOP] *= np.inf
    terms["min_angle"], terms["max_angle"] = stops
    if np.isfinite(home := linkage.values("home")).all():
        terms["home"] = home.clip(*stops)
        linkage.note(terms["home"] != home, "the home pose is moved to within the limits")
    return terms


def _planar_arm(linkage: Linkage, hand: Frame, terms: dict[str, Any]) -> _Built:
    """Vectors in the plane are complex numbers, x + iy."""
    joints = linkage.joints
    notes = linkage.notes
    normal = joints[0].axis
    plane, gravity = _plane(linkage)
    vectors: list[complex] = []
    ends: list[Joint | Frame] = [*joints[1:], hand]
    for inner, outer in zip(joints, ends, strict=True):
        vector = complex(plane @ (outer.point - inner.point))
        if abs(vector) < TINY:
            vector = TINY * (vectors[-1] / abs(vectors[-1]) if vectors else 1)
        if abs(vector) < MIN_DISTANCE:
            notes.append(f"{inner.name} and {outer.name} share an axis: {abs(vector):.2g} m apart.")
        vectors.append(vector)

    centres = []
    inertias = []
    bare = []  # the links with no inertia of their own about their joints
    for link, vector in zip(linkage.links, vectors, strict=True):
        centre = complex(plane @ link.centre)
        if link.mass >= TINY and abs(centre) < MIN_DISTANCE <= abs(vector):
            notes.append(f"The link after {link.joint.name} has its centre of mass on that joint.")
        about_joint = link.moment(normal) + link.mass * abs(centre) ** 2 + link.joint.armature
        if about_joint <= 1e-20 + _INERTIA_NOISE * link.inertia.max():
            bare.append(link)
        centres.append(centre * abs(vector) / vector)
        inertias.append(TINY if link in bare else link.moment(normal))
        if (angle := skew(joints[0], link.joint)) > 1e-10:
            notes.append(f"{link.joint.name} is taken as parallel, though {angle:.2g} rad off.")

    signs = np.sign(linkage.values("axis") @ normal)
    offsets = np.array([_angle(to / before) for before, to in itertools.pairwise([1, *vectors])])
    stops = signs * [terms["min_angle"], terms["max_angle"]] + offsets
    terms["min_angle"], terms["max_angle"] = np.sort(stops, axis=0)
    if "home" in terms:
        terms["home"] = signs * terms["home"] + offsets
    arm = Arm(
        lengths=_rounded(np.abs(vectors)),
        gravity=_rounded(gravity).item(),
        com=_rounded(np.real(centres), 1e-14),
        com_offset=_rounded(np.imag(centres), 1e-14),
        inertias=_rounded(inertias),
        own_angles=any(offsets) or -1 in signs,
        **terms,
    )
    if bare:
        _require_inertia(arm, bare)
    notes.append("Shapes and their collisions are dropped.")
    return arm, signs, offsets


def _plane(linkage: Linkage) -> tuple[Vector, float]:
    """The axes x + iy of the plane in which the chain moves, and the m/s² of gravity along it.

    It is seen from the tip of the first joint's axis, with gravity along -y. In a horizontal
    plane, x is as near as it can be to the file's x, or else to its y.
    """
    first = linkage.joints[0]
    guide = np.eye(3)[int(abs(first.axis[0]) > 0.9)]
    x = guide - first.axis * (guide @ first.axis)
    x /= np.linalg.norm(x)
    axes = x + 1j * np.cross(first.axis, x)
    pull = complex(axes @ linkage.model.gravity)
    if gravity := abs(pull) if abs(pull) > _LEVEL else 0.0:
        axes *= -1j * gravity / pull
    if not math.isclose(gravity, full := math.hypot(*linkage.model.gravity), rel_tol=1e-9):
        lie = "tilted" if gravity else "level"
        linkage.notes.append(f"The plane is {lie}: {gravity:.4g} of {full:.4g} m/s² acts along it.")
    origin, right, up = (
        " ".join(f"{value:.4g}" for value in vector.round(6) + 0.0)
        for vector in (first.point, axes.real, axes.imag)
    )
    linkage.notes.append(
        f"In the file's frame, our origin is ({origin}), x is ({right}) and y is ({up})."
    )
    return axes, gravity


def _require_inertia(arm: Arm, bare: list[Link]) -> None:
    """A link may have no inertia if those beyond it resist its every motion."""
    # With each centre of mass in line with the link before, the most motions cancel.
    least = np.linalg.eigvalsh(arm.mass_matrix(-np.arctan2(arm.com_offset, arm.com)))[0]
    if least < 100 * TINY * (1 + arm.reach**2):
        bodies = names(body for link in bare for body in link.bodies)
        raise ValueError(
            f"{names(link.joint for link in bare)} could turn without moving any mass. Give "
            f"{bodies or 'the link'} a mass and an inertia, or lock the joint with `joints`"
        )


def _angle(turn: complex) -> float:
    """The phase in (-π, π], snapped to exactly 0 or π when within rounding error."""
    angle = cmath.phase(turn)
    return 0.0 if abs(angle) < 1e-14 else math.pi if math.pi - abs(angle) < 1e-14 else angle


def _spatial_arm(linkage: Linkage, hand: Frame, terms: dict[str, Any]) -> _Built:
    links = linkage.links
    points = np.vstack([linkage.values("point"), hand.point])
    vectors = np.diff(points, axis=0)
    lengths = np.linalg.norm(vectors, axis=1)
    if lengths.sum() <= MIN_DISTANCE:
        raise AmbiguousModelError(
            "the hand and all the joints are at one point. Give `hand` (--hand): a frame, or its "
            f"distance in m from {links[-1].joint.name}"
        )
    # Of each link's thickest shape. If some links have none, the others' are only details.
    radii = np.array([max((each.radius for each in link.primitives), default=0) for link in links])
    if radii[lengths > MIN_DISTANCE].all():
        terms["link_radius"] = _rounded(np.where(radii, radii, radii[radii > 0].min()))
    turn = Rotation.from_matrix(hand.rotation).as_quat(canonical=True)
    arm = SpatialArm(
        links=_rounded(vectors, _NOISE),
        axes=_rounded(linkage.values("axis"), _NOISE),
        com=_rounded([link.centre for link in links], _NOISE),
        inertias=list(map(_inertia, links)),
        gravity=linkage.model.gravity + 0.0,
        base=_rounded(points[0], _NOISE),
        hand_orientation=_rounded(np.roll(turn, 1), _NOISE),
        **terms,
    )
    if "home" not in terms:
        linkage.notes.append("The file gives no home pose, so it is a bent one between the limits.")
    return arm, np.ones(len(links)), np.zeros(len(links))


def _inertia(link: Link) -> Vector:
    size = np.abs(link.inertia).max()
    if np.linalg.eigvalsh(link.inertia)[0] < -1e-10 * size:
        bodies = names(body for body in link.bodies if np.linalg.eigvalsh(body.inertia)[0] < 0)
        raise ValueError(f"{bodies} has a negative moment of inertia: correct it")
    return _rounded((link.inertia + link.inertia.T) / 2, _NOISE * size)


def _rounded(values: ArrayLike, noise: float = 0.0) -> Vector:
    """Drop the last digits, so that a length of 0.3 comes out of the rotations as 0.3."""
    digits = [float(f"{value:.14g}") if abs(value) > noise else 0.0 for value in np.ravel(values)]
    return np.reshape(digits, np.shape(values))


def _joint_notes(joints: list[Joint]) -> Iterator[str]:
    """Like notes share one line."""
    sharing = collections.defaultdict(list)
    for joint in joints:
        for note in dict.fromkeys([*joint.notes, *_doubts(joint, joints)]):
            sharing[note].append(joint)
    for note, own in sharing.items():
        yield f"{'Every joint' if len(own) == len(joints) > 2 else names(own)}: {note}."


def _doubts(joint: Joint, joints: list[Joint]) -> Iterator[str]:
    """On what the file leaves out, or seems only to have filled in."""
    stops = [abs(stop) for stop in (joint.lower, joint.upper) if math.isfinite(stop)]
    is_shared = len(joints) > 1 and all(-j.lower == j.upper == joint.upper for j in joints)
    if any(stop in _DEGREES for stop in stops):
        yield "the limits are read as rad, but look like degrees"
    elif any(stop > 1.5 * math.tau for stop in stops):
        yield "a limit beyond one and a half turns may be a placeholder"
    elif is_shared and any(abs(joint.upper - turn) < _ROUNDING for turn in _TURNS):
        yield f"the range of ±{joint.upper:.3g} rad may be a placeholder"
    speed = joint.speed_limit
    is_round = speed in _ROUND_SPEEDS and all(other.speed_limit == speed for other in joints)
    if speed == math.inf:
        yield "no speed limit, so controllers move as fast as the torques allow"
    elif is_round or not _SLOWEST < speed < _FASTEST:
        yield f"the speed limit of {speed:g} rad/s may be a placeholder"
    if not (joint.armature or joint.is_passive):
        yield (
            "no rotor inertia (armature). Behind a gearbox it can exceed the link's own, so add "
            "it to the arm file"
        )
