"""From a `Model` to an arm, with notes. Only one step differs between planar and spatial arms."""

import cmath
import collections
import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from arm_envs import checks
from arm_envs.importing.body import with_body
from arm_envs.importing.chain import LastLink, are_parallel, choose_chain, skew
from arm_envs.importing.model import (
    GROUND,
    MIN_DISTANCE,
    TINY,
    AmbiguousModelError,
    Frame,
    ImportedArm,
    Joint,
    Link,
    Model,
    Vector,
    listed,
    merge_links,
    rounded,
)
from arm_envs.importing.torques import Loads, torque_limits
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
_NO_ROTOR = (
    "no rotor inertia (armature). Behind a gearbox it can exceed the link's own, so add it to the "
    "arm file"
)


def convert(
    model: Model,
    names: Sequence[str] | None = None,
    hand: str | float | None = None,
    max_torque: ArrayLike | None = None,
    spatial: bool = False,
) -> ImportedArm:
    notes = list(model.notes)
    chain = choose_chain(model, names, hand if isinstance(hand, str) else None, notes)
    joints = [model.joints[index] for index in chain]
    links = merge_links(model, chain, notes)
    frame = LastLink(model, chain, links[-1]).hand(hand, notes)

    is_planar = not spatial and _suits_a_plane(joints, frame.point, notes)
    if len(chain) > (MAX_LINKS if is_planar else MAX_SPATIAL_LINKS):
        raise AmbiguousModelError(
            f"a spatial arm has up to {MAX_SPATIAL_LINKS} joints and a planar one {MAX_LINKS}; got "
            f"{len(chain)}. Give `joints` (--joints) to lock some"
        )
    terms = _joint_terms(joints, notes)
    build = _planar_arm if is_planar else _spatial_arm
    imported = build(links, frame, model.gravity, terms | {"max_torque": 0.0}, notes)
    limits = torque_limits(Loads(links, model.gravity, imported.arm), names, max_torque, notes)
    arm = _with_servos(imported.arm.replace(max_torque=limits), joints)
    if isinstance(arm, SpatialArm):
        carriers = [GROUND, *model.path(chain[0])[:-1]]
        base = [shape for shape in model.shapes if shape.parent_joint in carriers]
        arm = with_body(arm, [base, *(link.shapes for link in links)], notes)
    else:
        notes.append("Shapes and their collisions are dropped.")
    imported = dataclasses.replace(imported, arm=arm)

    notes += _joint_notes(joints)
    if model.compare:  # axes that are not quite parallel have their note already
        tolerance = 10 * max(skew(joints[0], joint) for joint in joints) if is_planar else 0.0
        notes += model.compare(chain, imported, tolerance)
    if (reach := imported.arm.reach) > _LONGEST:
        notes.append(f"The arm is {reach:g} m long. If the file is in mm, convert it to m.")
    notes[:] = dict.fromkeys(notes)
    return imported


def _suits_a_plane(joints: list[Joint], hand: Vector, notes: list[str]) -> bool:
    if len(joints) < 2 or not are_parallel(joints):
        return False
    if np.linalg.norm(joints[0].across @ (hand - joints[-1].point)) > MIN_DISTANCE:
        return True
    notes.append(
        f"The hand lies on the axis of {joints[-1].name}, which only turns it, so the arm is a "
        "spatial one. For a planar one, leave that joint out of `joints` (--joints)."
    )
    return False


def _with_servos(arm: SerialArm, joints: list[Joint]) -> SerialArm:
    """A joint that has no position servo in the file keeps the default gains."""
    kp, kd = np.transpose([(joint.servo_kp, joint.servo_kd) for joint in joints])
    if not (has_servo := kp > 0).any():
        return arm
    return arm.replace(
        servo_kp=np.where(has_servo, kp, arm.servo_kp),
        servo_kd=np.where(has_servo, kd, arm.servo_kd),
    )


def _joint_terms(joints: list[Joint], notes: list[str]) -> dict[str, Any]:
    """The arguments that both kinds of arm have, in the file's angles."""
    terms: dict[str, Any] = {"joint_names": [joint.name for joint in joints]}
    for term in ("damping", "friction", "armature"):
        terms[term] = [
            checks.number(f"{joint.name}'s {term}", float(getattr(joint, term)), 0)
            for joint in joints
        ]
    for term in ("speed_limit", "acceleration_limit"):
        terms[term] = [getattr(joint, term) for joint in joints]
    stops = np.array([(joint.lower, joint.upper) for joint in joints])
    lower, upper = np.where(np.abs(stops) >= NO_STOP, np.copysign(np.inf, stops), stops).T
    terms |= {"min_angle": lower, "max_angle": upper}
    if joints[0].home is not None:
        terms["home"] = home = np.clip(np.array([joint.home for joint in joints]), lower, upper)
        if moved := [j.name for j, angle in zip(joints, home, strict=True) if j.home != angle]:
            notes.append(f"{listed(moved)}: the home pose is moved to within the limits.")
    return terms


class _Plane:
    """The plane in which a chain moves. Its vectors are complex numbers, x + iy.

    It is seen from the tip of the first joint's axis, with that joint at 0 and gravity along -y.
    In a horizontal plane, x is as near as it can be to the file's x, or else to its y.
    """

    def __init__(self, first: Joint, gravity: Vector) -> None:
        self.origin = first.point
        self.normal = first.axis
        guide = np.eye(3)[int(abs(self.normal[0]) > 0.9)]
        x = guide - self.normal * (guide @ self.normal)
        x /= np.linalg.norm(x)
        self._axes = x + 1j * np.cross(self.normal, x)
        pull = complex(self._axes @ gravity)
        self.gravity = abs(pull) if abs(pull) > _LEVEL else 0.0
        if self.gravity:
            self._axes *= -1j * abs(pull) / pull

    def __call__(self, vector: Vector) -> complex:
        return complex(self._axes @ vector)

    def __str__(self) -> str:
        origin, x, y = (
            " ".join(f"{value:.4g}" for value in np.round(vector, 6) + 0.0)
            for vector in (self.origin, self._axes.real, self._axes.imag)
        )
        return f"In the file's frame, our origin is ({origin}), x is ({x}) and y is ({y})."


def _planar_arm(
    links: list[Link], hand: Frame, gravity: Vector, terms: dict[str, Any], notes: list[str]
) -> ImportedArm:
    joints = [link.joint for link in links]
    plane = _Plane(joints[0], gravity)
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


def _between(joints: list[Joint], plane: _Plane, notes: list[str]) -> list[complex]:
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
    links: list[Link], vectors: list[complex], plane: _Plane, notes: list[str]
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


def _moment(link: Link, plane: _Plane) -> float:
    return max(plane.normal @ link.inertia @ plane.normal, 0.0)


def _has_inertia(link: Link, plane: _Plane) -> bool:
    """Whether a link has inertia of its own about its joint."""
    orbit = link.mass * abs(plane(link.centre)) ** 2
    return (
        _moment(link, plane) + orbit + link.joint.armature
        > 1e-20 + _INERTIA_NOISE * link.inertia.max()
    )


def _require_inertia(arm: Arm, links: list[Link], plane: _Plane) -> None:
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


def _spatial_arm(
    links: list[Link], hand: Frame, gravity: Vector, terms: dict[str, Any], notes: list[str]
) -> ImportedArm:
    points = np.array([*(link.joint.point for link in links), hand.point])
    vectors = np.diff(points, axis=0)
    if np.linalg.norm(vectors, axis=1).sum() <= MIN_DISTANCE:
        raise AmbiguousModelError(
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
        link_radius=_radii(links, vectors),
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


def _radii(links: list[Link], vectors: Vector) -> Vector | None:
    """Of each link's thickest shape. If some links have none, the others' are only details."""
    radii = np.array([max((each.radius for each in link.primitives), default=0) for link in links])
    if not radii[np.linalg.norm(vectors, axis=1) > MIN_DISTANCE].all():
        return None
    return rounded(np.where(radii > 0, radii, radii[radii > 0].min()))


def _joint_notes(joints: list[Joint]) -> list[str]:
    """On what the file leaves out, or seems only to have filled in. Like notes share one line."""
    sharing = collections.defaultdict(list)
    for joint in joints:
        found = [*joint.notes, *_on_range(joint, joints), *_on_speed(joint, joints)]
        if not (joint.armature or joint.is_passive):
            found.append(_NO_ROTOR)
        for note in dict.fromkeys(found):
            sharing[note].append(joint.name)
    return [
        f"{'Every joint' if len(names) == len(joints) > 2 else listed(names)}: {note}."
        for note, names in sharing.items()
    ]


def _on_range(joint: Joint, joints: list[Joint]) -> list[str]:
    stops = [abs(stop) for stop in (joint.lower, joint.upper) if math.isfinite(stop)]
    if any(stop in _DEGREES for stop in stops):
        return ["the limits are read as rad, but look like degrees"]
    if any(stop > 1.5 * math.tau for stop in stops):
        return ["a limit beyond one and a half turns may be a placeholder"]
    same = len(joints) > 1 and all(
        (j.lower, j.upper) == (-joint.upper, joint.upper) for j in joints
    )
    if same and any(abs(joint.upper - turn) < _ROUNDING for turn in _TURNS):
        return [f"the range of ±{joint.upper:.3g} rad may be a placeholder"]
    return []


def _on_speed(joint: Joint, joints: list[Joint]) -> list[str]:
    if (speed := joint.speed_limit) == math.inf:
        return ["no speed limit, so controllers move as fast as the torques allow"]
    is_round = speed in _ROUND_SPEEDS and all(other.speed_limit == speed for other in joints)
    if is_round or not _SLOWEST < speed < _FASTEST:
        return [f"the speed limit of {speed:g} rad/s may be a placeholder"]
    return []
