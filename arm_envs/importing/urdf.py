"""A URDF file as a `Model`."""

import collections
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from scipy.spatial.transform import Rotation

from arm_envs import checks
from arm_envs.importing.model import HINGE, SLIDING, Body, Frame, Joint, Model, Vector, listed
from arm_envs.importing.shapes import Shape
from arm_envs.importing.xml_file import is_local_file, require_size

_KINDS = {
    "revolute": HINGE,
    "continuous": HINGE,
    "prismatic": SLIDING,
    "floating": "floating",
    "planar": "planar",
    "spherical": "ball",  # PyBullet's
    "ball": "ball",  # Drake's
}
# The attributes and children of each tag that are read, or that change no motion.
_KNOWN = {
    "link": "name <inertial>",
    "inertial": "<origin> <mass> <inertia>",
    "origin": "xyz rpy quat_xyzw",
    "mass": "value",
    "inertia": "ixx ixy ixz iyy iyz izz",
    "joint": "name type <origin> <axis> <parent> <child> <limit> <dynamics> <mimic>",
    "axis": "xyz",
    "parent": "link",
    "child": "link",
    "limit": "lower upper effort velocity acceleration drake:acceleration",
    "dynamics": "damping friction",
    "mimic": "joint multiplier offset",
}
_NO_MECHANICS = ("visual", "collision", "material", "contact", "calibration")
_ONLY_IF_IT_MOVES = ("<limit>", "<dynamics>", "<safety_controller>")
_TRANSMISSION = {"transmission", "type", "joint", "actuator", "hardwareInterface", "robotNamespace"}
_TRANSMISSION |= {"mechanicalReduction", "offset", "role"}
_TRANSMISSION |= {"drake:rotor_inertia", "drake:gear_ratio", "drake:controller_gains"}
_SHAPES = ("box", "cylinder", "sphere", "capsule", "ellipsoid", "mesh")
_IN_PACKAGE = r"^(package|model)://|\$\(find "
_ROS_PATHS = {"ROS_PACKAGE_PATH": "", "AMENT_PREFIX_PATH": "share"}
_LARGEST = 1e12  # a limit beyond this stands for none, and any other number is refused


def read_urdf(root: Element, path: Path) -> Model:
    links = _by_name(root, "link")
    require_size(bodies=len(links))
    model = Model(np.array([0, 0, -9.81]))
    model.notes.append("URDF has no gravity: 9.81 m/s² along -z.")
    below, roots = _tree(links, _by_name(root, "joint"))
    waiting = [(name, np.eye(4), model.ground) for name in roots]
    for name, pose, mover in waiting:  # the list grows: a breadth-first traversal
        if name in links:
            with checks.within(f"link {name!r}"):
                _add_link(model, links[name], pose, mover, path.resolve().parent)
        for joint, child in below[name]:
            with checks.within(f"joint {joint.get('name')!r}"):
                child_pose = pose @ _origin(joint)
                waiting.append((child, child_pose, _add_joint(model, joint, child_pose, mover)))
    if lost := links.keys() - {name for name, _, _ in waiting}:
        raise ValueError(f"the links {listed(sorted(lost))} hang from a loop, and not from a base")
    _add_transmissions(model, root)
    model.notes += _file_notes(root)
    return model


def _by_name(root: Element, tag: str) -> dict[str, Element]:
    found = {}
    for element in root.findall(tag):
        if (name := _text(element, "name")) in found:
            raise ValueError(f"two {tag}s are named {name!r}: rename one")
        found[name] = element
    return found


def _tree(
    links: dict[str, Element], joints: dict[str, Element]
) -> tuple[dict[str, list[tuple[Element, str]]], list[str]]:
    """The joints below each link, each with its child, and the links that hang from none."""
    below = collections.defaultdict(list)
    above: dict[str, str] = {}
    for name, joint in joints.items():
        with checks.within(f"joint {joint.get('name')!r}"):
            parent = _text(_child(joint, "parent"), "link")
            child = _text(_child(joint, "child"), "link")
        for link in (parent, child):
            if link not in links and link != "world":  # which Drake and Gazebo provide
                raise ValueError(f"joint {name!r} names the link {link!r}, which is missing")
        if child in above:
            raise ValueError(
                f"link {child!r} hangs from both {above[child]} and {name}. "
                "An arm has no closed loop: remove one"
            )
        above[child] = name
        below[parent].append((joint, child))
    return below, [name for name in dict.fromkeys([*links, *below]) if name not in above]


def _add_link(model: Model, link: Element, pose: Vector, mover: Joint, folder: Path) -> None:
    name = _text(link, "name")
    model.frames.append(Frame(name, mover, pose[:3, 3], pose[:3, :3]))
    body = Body(name, mover, 0.0, pose[:3, 3], np.zeros((3, 3)))
    if (inertial := link.find("inertial")) is not None:
        frame = pose @ _origin(inertial)
        body.mass = _number(_child(inertial, "mass"), "value")
        body.centre = frame[:3, 3]
        if (inertia := inertial.find("inertia")) is not None:
            xx, yy, zz = (_number(inertia, term) for term in ("ixx", "iyy", "izz"))
            xy, xz, yz = (_number(inertia, term, "0") for term in ("ixy", "ixz", "iyz"))
            tensor = [[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]]
            body.inertia = frame[:3, :3] @ tensor @ frame[:3, :3].T
        else:
            body.notes.append(f"{name} has no <inertia>, so it is a point mass.")
    elif len(link):
        body.notes.append(f"{name} has no <inertial>, so it weighs nothing.")
    if unread := listed(_unread(link)):
        body.notes.append(f"{name}: not read: {unread}.")
    model.bodies.append(body)
    for element in link.findall("visual") + link.findall("collision"):
        try:
            body.shapes.append(_shape(element, name, pose, folder))
        except ValueError as error:
            model.notes.append(f"A {element.tag} shape of {name} is left out: {error}.")


def _shape(element: Element, name: str, pose: Vector, folder: Path) -> Shape:
    geometry = next(iter(_child(element, "geometry")), Element("nothing"))
    kind = checks.choice("shape", geometry.tag.removeprefix("drake:"), _SHAPES)
    pose = pose @ _origin(element)
    size = np.ones(3)
    mesh: Path | str = ""
    if kind == "mesh":
        pose[:3, :3] *= _numbers(geometry, "scale", 3, "1 1 1")
        mesh = _find_mesh(_text(geometry, "filename"), folder)
    elif kind == "box":
        size[:] = np.divide(_numbers(geometry, "size", 3), 2)
    elif kind == "ellipsoid":
        size[:] = [_number(geometry, axis) for axis in "abc"]
    else:
        size[:] = _number(geometry, "radius")
        if kind != "sphere":
            size[2] = _number(geometry, "length", "0") / 2
    collides = element.tag == "collision"
    return Shape(name, kind, pose, abs(size), collides, mesh)


def _find_mesh(name: str, folder: Path) -> Path | str:
    """From the file's folder, those around it, or ROS's paths. One that is missing stays a name."""
    path = re.sub(r"^\w+://|\$\(find ([\w-]+)\)", r"\1", name.replace("\\", "/"))
    around = [folder, *folder.parents]
    installed = [
        Path(each, inner)
        for variable, inner in _ROS_PATHS.items()
        for each in os.environ.get(variable, "").split(os.pathsep)
        if each
    ]
    places = [each / path for each in around + installed]
    if re.search(_IN_PACKAGE, name):  # its folder may have been renamed, as a download's is
        package, _, inner = path.partition("/")
        places += [each / inner for each in around if _may_be(package, each)]
    return next(filter(is_local_file, places), name)


def _may_be(package: str, folder: Path) -> bool:
    manifest = folder / "package.xml"
    return not is_local_file(manifest) or f"<name>{package}<".encode() in manifest.read_bytes()


def _add_joint(model: Model, element: Element, pose: Vector, mover: Joint) -> Joint:
    """Returns the nearest joint that moves this one's child."""
    name = _text(element, "name")
    unread = list(_unread(element))
    if _text(element, "type") != "fixed":
        mover = _moving_joint(element, name, pose, mover)
        model.joints.append(mover)
        if moving := listed(each for each in unread if each.endswith(_ONLY_IF_IT_MOVES)):
            mover.notes.append(f"not read: {moving}")
    # A joint that is fixed or locked still positions its descendants.
    if placing := listed(each for each in unread if not each.endswith(_ONLY_IF_IT_MOVES)):
        model.notes.append(f"{name}: not read: {placing}.")
    model.frames.append(Frame(name, mover, pose[:3, 3], pose[:3, :3], is_hint=False))
    return mover


def _moving_joint(element: Element, name: str, pose: Vector, mover: Joint) -> Joint:
    kind = checks.choice("joint type", _text(element, "type"), [*_KINDS, "fixed"])
    axis = pose[:3, :3] @ _numbers(_child(element, "axis"), "xyz", 3, "1 0 0")
    if not axis.any() and _KINDS[kind] == HINGE:
        raise ValueError("it has the axis 0 0 0: give it a direction")
    axis /= np.linalg.norm(axis) or 1
    joint = Joint(name, _KINDS[kind], mover, pose[:3, 3], axis, pose[:3, :3])
    dynamics = _child(element, "dynamics")
    joint.damping = _number(dynamics, "damping", "0")
    joint.friction = _number(dynamics, "friction", "0")
    if (mimic := element.find("mimic")) is not None:
        joint.coupling = f"{name} mimics {_text(mimic, 'joint')}"

    limit = _child(element, "limit")
    lower = _number(limit, "lower", "0")
    upper = _number(limit, "upper", "0")
    if kind == "continuous":
        if lower < upper:
            joint.notes.append("a continuous joint has no stops, so lower and upper are dropped")
    elif lower < upper:
        joint.lower = lower
        joint.upper = upper
    else:
        joint.notes.append("no range between lower and upper limits, so no stops")
    if 0 <= (effort := _number(limit, "effort", "-1")) <= _LARGEST:
        joint.max_torque = effort
    joint.speed_limit = _rating(limit, "velocity")
    joint.acceleration_limit = min(
        _rating(limit, "acceleration"), _rating(limit, "drake:acceleration")
    )
    return joint


def _rating(limit: Element, name: str) -> float:
    value = _number(limit, name, "0")
    return value if 0 < value <= _LARGEST else math.inf


def _origin(parent: Element) -> Vector:
    """(4, 4). URDF's roll, pitch and yaw turn about the fixed x, y and z."""
    origin = _child(parent, "origin")
    pose = np.eye(4)
    rpy = _numbers(origin, "rpy", 3, "0 0 0")
    for angle, (i, j) in zip(rpy, [(1, 2), (2, 0), (0, 1)], strict=True):
        cos = math.cos(angle)
        sin = math.sin(angle)
        pose[[i, j]] = np.array([[cos, -sin], [sin, cos]]) @ pose[[i, j]]
    if "quat_xyzw" in origin.attrib:
        quaternion = _numbers(origin, "quat_xyzw", 4)
        if math.hypot(*quaternion) < 1e-12:
            raise ValueError("quat_xyzw of <origin> must not be zero")
        turn = Rotation.from_quat(quaternion).as_matrix()
        if "rpy" in origin.attrib and not np.allclose(turn, pose[:3, :3], atol=1e-3):
            raise ValueError("rpy and quat_xyzw of <origin> turn it differently: remove one")
        pose[:3, :3] = turn
    pose[:3, 3] = _numbers(origin, "xyz", 3, "0 0 0")
    return pose


def _add_transmissions(model: Model, root: Element) -> None:
    driving = collections.defaultdict(list)
    for transmission in root.findall("transmission"):
        for name in {part.get("name", "").strip() for part in transmission}:
            driving[name].append(transmission)
    for joint in model.joints:
        for transmission in driving.get(joint.name, []):
            _add_drive(joint, transmission)
        if driving and joint.name not in driving:
            if joint.max_torque > 0:
                joint.notes.append("driven despite having no <transmission>; if passive, set 0 N·m")
            elif any(other.name in driving for other in model.joints):
                joint.is_passive = True


def _add_drive(joint: Joint, transmission: Element) -> None:
    """A URDF effort is measured at the joint, so a transmission's reduction changes no value."""

    def read(tag: str, attribute: str, default: str = "0") -> float:
        return _number(next(transmission.iter(tag), Element(tag)), attribute, default)

    # Drake gives the rotor's inertia before the gears, and the servo's gains at the joint.
    gears = read("drake:gear_ratio", "value", "1")
    joint.armature += gears**2 * read("drake:rotor_inertia", "value")
    joint.servo_kp += read("drake:controller_gains", "p")
    joint.servo_kd += read("drake:controller_gains", "d")
    reduction = transmission.findtext(".//mechanicalReduction", "1").strip()
    if not re.fullmatch(r"1(\.0*)?", reduction):
        joint.notes.append(f"the effort is taken as the torque after the reduction of {reduction}")
    if len(transmission.findall("joint")) > 1:
        joint.notes.append(
            "a motor of its own replaces the transmission that drives several joints"
        )
    if others := listed(f"<{x.tag}>" for x in transmission.iter() if x.tag not in _TRANSMISSION):
        joint.notes.append(f"not read in the transmission: {others}")


def _file_notes(root: Element) -> Iterator[str]:
    version = root.get("version", "1.0").strip()
    if version not in ("1.0", "1.1", "1.2"):
        yield f"The URDF version {version!r:.20} is unknown, and is read as 1.2."
    if version == "1.0" and root.findall(".//origin[@quat_xyzw]"):
        yield 'quat_xyzw is read, but ROS ignores it unless <robot> has version="1.1".'
    known = ("link", "joint", "material", "transmission")
    if others := listed(f"<{child.tag}>" for child in root if child.tag not in known):
        yield f"Not read: {others}."


def _unread(element: Element) -> Iterator[str]:
    """What a link or joint has that may change the motion, and is not read."""
    known = _KNOWN[element.tag].split()
    for name in element.attrib:
        if name not in known:
            yield f"{name} of <{element.tag}>"
    if not len(element) and (element.text or "").strip():
        yield f"the text in <{element.tag}>"
    for child in element:
        if child.find("inertia_scaling") is not None:  # PyBullet's, in <contact>
            yield "<inertia_scaling>"
        if child.tag in _NO_MECHANICS:
            continue
        if f"<{child.tag}>" not in known:
            yield f"<{child.tag}>"
        elif child is not element.find(child.tag):
            yield f"a second <{child.tag}>"
        else:
            yield from _unread(child)


def _child(parent: Element, tag: str) -> Element:
    """One that is missing reads as an empty one, which has every default."""
    return next(parent.iterfind(tag), Element(tag))


def _text(element: Element, name: str, default: str | None = None) -> str:
    if (value := element.get(name, default)) is None:
        raise ValueError(f"<{element.tag}> needs the attribute {name}")
    return value.strip()


def _number(element: Element, name: str, default: str | None = None) -> float:
    return _numbers(element, name, 1, default)[0]


def _numbers(element: Element, name: str, count: int, default: str | None = None) -> list[float]:
    text = _text(element, name, default)
    try:
        values = [float(word) for word in text.split()]
    except ValueError:
        values = []
    largest = math.inf if element.tag == "limit" else _LARGEST
    if len(values) != count or not all(abs(value) <= largest for value in values):
        wanted = f"{count} finite numbers with spaces between" if count > 1 else "a finite number"
        hint = ". Write a decimal point, not a comma" if re.search(r"\d,\d", text) else ""
        raise ValueError(f"{name} of <{element.tag}> must be {wanted}; got {text!r:.80}{hint}")
    return values
