"""A URDF file as a `Model`."""

import collections
import math
import re
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from arm_envs.importing.model import (
    GROUND,
    HINGE,
    SLIDING,
    Body,
    Frame,
    Joint,
    Model,
    Shape,
    Vector,
    listed,
)
from arm_envs.importing.urdf_document import numbers, parse_joint, parse_link, parse_shapes
from arm_envs.importing.xml_file import require_size

_KINDS = {"revolute": HINGE, "continuous": HINGE, "prismatic": SLIDING}
_ONLY_IF_IT_MOVES = ("<limit>", "<dynamics>", "<safety_controller>")
_TRANSMISSION = {"transmission", "type", "joint", "actuator", "hardwareInterface", "robotNamespace"}
_TRANSMISSION |= {"mechanicalReduction", "offset", "role"}
_DRAKE_DRIVE = {"drake:rotor_inertia", "drake:gear_ratio", "drake:controller_gains"}
_MUJOCO_VISUAL_SETTINGS = {
    "meshdir",
    "texturedir",
    "assetdir",
    "strippath",
    "discardvisual",
    "fusestatic",
}


def read_urdf(root: Element) -> Model:
    links, joints = _by_name(root, "link"), _by_name(root, "joint")
    require_size(bodies=len(links))
    model = Model(np.array([0, 0, -9.81]), notes=["URDF has no gravity: 9.81 m/s² along -z."])
    below, roots = _tree(links, [parse_joint(element) for element in joints.values()])
    waiting = [(name, np.eye(4), GROUND) for name in roots]
    for name, pose, parent_joint in waiting:  # the list grows: a breadth-first traversal
        if name in links:
            _add_link(model, links[name], pose, parent_joint)
        for joint, unread in below[name]:
            child_pose = pose @ _transform(joint.origin)
            moves = joint.type != "fixed"
            if moves:
                model.joints.append(_joint(joint, child_pose, parent_joint, unread))
            # A joint that is fixed or locked still positions its descendants.
            if placing := [each for each in unread if not each.endswith(_ONLY_IF_IT_MOVES)]:
                model.notes.append(f"{joint.name}: not read: {listed(placing)}.")
            mover = len(model.joints) - 1 if moves else parent_joint
            model.frames.append(_frame(joint.name, mover, child_pose, is_hint=False))
            waiting.append((joint.child, child_pose, mover))
    if lost := links.keys() - {name for name, _, _ in waiting}:
        raise ValueError(f"the links {listed(sorted(lost))} hang from a loop, and not from a base")
    _couple_mimics(model, joints)
    _add_transmissions(model, root)
    model.notes += _file_notes(root)
    return model


def _file_notes(root: Element) -> list[str]:
    notes, version = [], root.get("version", "1.0").strip()
    if version not in ("1.0", "1.1", "1.2"):
        notes.append(f"The URDF version {version!r:.20} is unknown, and is read as 1.2.")
    if version == "1.0" and root.find(".//origin[@quat_xyzw]") is not None:
        notes.append('quat_xyzw is read, but ROS ignores it unless <robot> has version="1.1".')
    known = ("link", "joint", "material", "transmission")
    if others := [f"<{child.tag}>" for child in root if child.tag not in known]:
        notes.append(f"Not read: {listed(others)}.")
    if settings := [
        f"{name}={value!r:.80}"
        for element in root.findall("mujoco//*")
        for name, value in element.items()
        if name not in _MUJOCO_VISUAL_SETTINGS
    ]:
        notes.append(
            f"These settings in <mujoco> are dropped: {listed(settings)}. "
            "To keep them, save the model as MJCF in MuJoCo, and import that."
        )
    return notes


def _by_name(root: Element, tag: str) -> dict[str, Element]:
    found = {}
    for element in root.findall(tag):
        if (name := element.get("name", "").strip()) in found:
            raise ValueError(f"two {tag}s are named {name!r}: rename one")
        found[name] = element
    return found


def _tree(links: dict[str, Element], joints: list[Any]) -> tuple[dict[str, list[Any]], list[str]]:
    """The joints below each link, and the links that hang from none."""
    below = collections.defaultdict(list)
    above: dict[str, str] = {}
    for joint, unread in joints:
        for link in (joint.parent, joint.child):
            if link not in links and link != "world":  # which Drake and Gazebo provide
                raise ValueError(f"joint {joint.name!r} names the link {link!r}, which is missing")
        if joint.child in above:
            raise ValueError(
                f"link {joint.child!r} hangs from both {above[joint.child]} and {joint.name}. "
                "An arm has no closed loop: remove one"
            )
        above[joint.child] = joint.name
        below[joint.parent].append((joint, unread))
    return below, [name for name in dict.fromkeys([*links, *below]) if name not in above]


def _transform(origin: Any) -> Vector:
    """URDF's roll, pitch and yaw turn about the fixed x, y and z."""
    pose = np.eye(4)
    if origin is not None:
        for angle, (i, j) in zip(origin.rpy, [(1, 2), (2, 0), (0, 1)], strict=True):
            cos, sin = math.cos(angle), math.sin(angle)
            pose[[i, j]] = np.array([[cos, -sin], [sin, cos]]) @ pose[[i, j]]
        pose[:3, 3] = origin.xyz
    return pose


def _frame(name: str, parent_joint: int, pose: Vector, is_hint: bool = True) -> Frame:
    return Frame(name, parent_joint, pose[:3, 3], pose[:3, :3], is_hint)


def _add_link(model: Model, element: Element, pose: Vector, parent_joint: int) -> None:
    link, unread = parse_link(element)
    model.frames.append(_frame(link.name, parent_joint, pose))
    body = Body(link.name, parent_joint, 0.0, pose[:3, 3], np.zeros((3, 3)))
    if link.inertial:
        frame = pose @ _transform(link.inertial.origin)
        body.mass, body.centre = link.inertial.mass, frame[:3, 3]
        if link.inertial.inertia:
            body.inertia = frame[:3, :3] @ link.inertial.inertia.to_matrix() @ frame[:3, :3].T
        else:
            body.notes.append(f"{link.name} has no <inertia>, so it is a point mass.")
    elif len(element):
        body.notes.append(f"{link.name} has no <inertial>, so it weighs nothing.")
    if unread:
        body.notes.append(f"{link.name}: not read: {listed(unread)}.")
    model.bodies.append(body)
    for shape in parse_shapes(element):
        frame, geometry = pose @ _transform(shape.origin), shape.geometry
        size = getattr(geometry, "size", [0, 0, getattr(geometry, "length", 0)])
        halves = (frame[:3, :3] * size).T / 2
        ends = frame[:3, 3] + np.vstack([halves, -halves])
        radius = getattr(geometry, "radius", np.median(size) / 2)
        model.shapes.append(Shape(link.name, parent_joint, ends, radius))


def _joint(given: Any, pose: Vector, parent_joint: int, unread: list[str]) -> Joint:
    kind, axis = _KINDS.get(given.type, given.type), pose[:3, :3] @ (given.axis or [1, 0, 0])
    if not axis.any() and kind == HINGE:
        raise ValueError(f"joint {given.name!r} has the axis 0 0 0: give it a direction")
    axis = axis / (np.linalg.norm(axis) or 1)
    joint = Joint(given.name, kind, parent_joint, pose[:3, 3], axis, pose[:3, :3])
    if given.dynamics:
        joint.damping, joint.friction = given.dynamics.damping, given.dynamics.friction
    joint.acceleration_limit = given.acceleration
    limit = given.limit
    has_range = limit and limit.lower < limit.upper
    if given.type == "continuous":
        if has_range:
            joint.notes.append("a continuous joint has no stops, so lower and upper are dropped")
    elif has_range:
        joint.lower, joint.upper = limit.lower, limit.upper
    else:
        joint.notes.append("no range between lower and upper limits, so no stops")
    if limit and 0 <= limit.effort <= 1e12:
        joint.max_torque = limit.effort
    if limit and 0 < limit.velocity <= 1e12:
        joint.speed_limit = limit.velocity
    if moving := [each for each in unread if each.endswith(_ONLY_IF_IT_MOVES)]:
        joint.notes.append(f"not read: {listed(moving)}")
    return joint


def _couple_mimics(model: Model, elements: dict[str, Element]) -> None:
    by_name = {joint.name: joint for joint in model.joints}
    for follower in model.joints:
        if (mimic := elements[follower.name].find("mimic")) is not None:
            leader = mimic.attrib["joint"].strip()
            follower.coupling = f"{follower.name} mimics {leader}"
            if leader in by_name:
                by_name[leader].notes.append(f"{follower.name} no longer moves with it")


def _add_transmissions(model: Model, root: Element) -> None:
    """A URDF effort is measured at the joint, so a transmission's reduction changes no value."""
    driving = collections.defaultdict(list)
    for transmission in root.findall("transmission"):
        for name in {part.get("name", "").strip() for part in transmission}:
            driving[name].append(transmission)
    for joint in model.joints:
        for transmission in driving.get(joint.name, []):
            _add_drake_drive(joint, transmission)
            joint.notes += _transmission_notes(transmission)
        if driving and joint.name not in driving:
            if joint.max_torque:
                joint.notes.append("driven despite having no <transmission>; if passive, set 0 N·m")
            elif any(other.name in driving for other in model.joints):
                joint.is_passive = True


def _add_drake_drive(joint: Joint, transmission: Element) -> None:
    """Drake gives the rotor's inertia before the gears, and the servo's gains at the joint."""
    parts = {part.tag: part.attrib for part in transmission.iter()}

    def read(tag: str, attribute: str, default: str = "0") -> float:
        return numbers(tag, attribute, parts.get(tag, {}).get(attribute, default))[0]

    gears = read("drake:gear_ratio", "value", "1")
    joint.armature += gears**2 * read("drake:rotor_inertia", "value")
    joint.servo_kp += read("drake:controller_gains", "p")
    joint.servo_kd += read("drake:controller_gains", "d")


def _transmission_notes(transmission: Element) -> list[str]:
    notes, gears = [], transmission.findtext(".//mechanicalReduction", "1").strip()
    if not re.fullmatch(r"1(\.0*)?", gears):
        notes.append(f"the effort is taken as the torque after the reduction of {gears}")
    if len(transmission.findall("joint")) > 1:
        notes.append("a motor of its own replaces the transmission that drives several joints")
    known = _TRANSMISSION | _DRAKE_DRIVE
    others = [f"<{part.tag}>" for part in transmission.iter() if part.tag not in known]
    if others:
        notes.append(f"not read in the transmission: {listed(others)}")
    return notes
