"""A URDF file, cut down to what ROS's parser reads without complaint, and then parsed by it."""

import math
import re
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

from scipy.spatial.transform import Rotation
from urdf_parser_py import urdf
from urdf_parser_py.xml_reflection.core import ParseError

_POSE = {"xyz": "0 0 0", "rpy": "0 0 0"}
# The attributes that are read, each with its default, or None where one must be given.
_ATTRIBUTES: dict[str, dict[str, str | None]] = {
    "link": {"name": None},
    "joint": {"name": None, "type": None},
    "origin": {**_POSE},
    "mass": {"value": None},
    "inertia": dict.fromkeys(["ixx", "iyy", "izz"]) | dict.fromkeys(["ixy", "ixz", "iyz"], "0"),
    "parent": {"link": None},
    "child": {"link": None},
    "axis": {"xyz": "1 0 0"},
    "limit": {"lower": "0", "upper": "0", "effort": "-1", "velocity": "0"},
    "dynamics": {"damping": "0", "friction": "0"},
    "mimic": {"joint": None, "multiplier": "1", "offset": "0"},
    "box": {"size": None},
    "cylinder": {"radius": None, "length": None},
    "sphere": {"radius": None},
}
_CHILDREN = {
    "link": ("inertial",),
    "inertial": ("origin", "mass", "inertia"),
    "joint": ("origin", "axis", "parent", "child", "limit", "dynamics", "mimic"),
    "collision": ("origin", "geometry"),
    "geometry": ("box", "cylinder", "sphere"),
}
_COUNTS = {"xyz": 3, "rpy": 3, "size": 3, "quat_xyzw": 4}
_WORDS = ("name", "type", "link", "joint")
_VISUAL_TAGS = ("visual", "collision", "material", "contact", "calibration")


def parse_link(element: Element) -> tuple[Any, list[str]]:
    """The link, and what in it was not read."""
    return _parse(urdf.Link, element)


def parse_joint(element: Element) -> tuple[Any, list[str]]:
    """The joint, and what in it was not read."""
    if is_ball := element.get("type") in ("spherical", "ball"):  # PyBullet's and Drake's additions
        element.set("type", "floating")
    accelerations = [  # URDF 1.2's and Drake's, which the parser lacks
        numbers("limit", name, limit.attrib.pop(name, "0"))[0]
        for limit in element.findall("limit")[:1]
        for name in ("acceleration", "drake:acceleration")
    ]
    joint, unread = _parse(urdf.Joint, element)
    joint.acceleration = min((each for each in accelerations if 0 < each <= 1e12), default=math.inf)
    joint.type = "ball" if is_ball else joint.type
    return joint, unread


def parse_shapes(link: Element) -> list[Any]:
    """A link's shapes other than meshes. They are only hints: bad ones are skipped."""
    shapes = []
    for shape in [*link.findall("visual"), *link.findall("collision")]:
        collision = Element("collision")
        collision.extend(shape)
        for capsule in collision.iter("capsule"):  # URDF 1.1's, which the parser lacks
            capsule.tag = "cylinder"
        try:
            shapes.append(_parse(urdf.Collision, collision)[0])
        except ValueError:
            continue
    return shapes


def _parse(kind: Any, element: Element) -> tuple[Any, list[str]]:
    unread: list[str] = []
    try:
        return kind.from_xml_string(tostring(_known_part(element, unread))), unread
    except (ValueError, AssertionError, ParseError) as error:
        cause = str(getattr(error, "e", error))
        raise ValueError(f"{element.tag} {element.get('name', '')!r}: {cause}") from None


def _known_part(element: Element, unread: list[str], within: Element | None = None) -> Element:
    tag, attributes = element.tag, _ATTRIBUTES.get(element.tag, {})
    part = Element(tag) if within is None else SubElement(within, tag)
    for name, default in attributes.items():
        value = element.get(name, default)
        if value is None:
            raise ValueError(f"<{tag}> needs the attribute {name}")
        if name not in _WORDS:
            numbers(tag, name, value)
        part.set(name, value.strip())
    if tag == "origin" and "quat_xyzw" in element.attrib:
        part.set("rpy", _quaternion_as_rpy(element))
        attributes = attributes | {"quat_xyzw": None}
    unread += [f"{name} of <{tag}>" for name in element.attrib if name not in attributes]
    if not len(element) and (element.text or "").strip():
        unread.append(f"the text in <{tag}>")
    for child in element:
        if child.tag not in _CHILDREN.get(tag, ()):
            unread += [f"<{child.tag}>"] * (child.tag not in _VISUAL_TAGS)
            unread += [f"<{each.tag}>" for each in child.findall("inertia_scaling")]  # PyBullet's
        elif part.find(child.tag) is not None:
            unread.append(f"a second <{child.tag}>")
        else:
            _known_part(child, unread, part)
    return part


def _quaternion_as_rpy(origin: Element) -> str:
    """URDF 1.1's `quat_xyzw`, which the parser lacks."""
    text = origin.attrib["quat_xyzw"]
    if math.hypot(*(quaternion := numbers("origin", "quat_xyzw", text))) < 1e-12:
        raise ValueError(f"quat_xyzw of <origin> must not be zero; got {text!r:.80}")
    turn = Rotation.from_quat(quaternion)
    if "rpy" in origin.attrib:
        other = Rotation.from_euler("xyz", numbers("origin", "rpy", origin.attrib["rpy"]))
        if not turn.approx_equal(other, atol=1e-3):
            raise ValueError("rpy and quat_xyzw of <origin> turn it differently: remove one")
    # SciPy's `as_euler` rounds near a pitch of 90°. Taking out the yaw first is exact there too.
    x, y, _ = turn.apply([1, 0, 0])
    yaw = math.atan2(y, x)
    rest = (Rotation.from_euler("z", -yaw) * turn).as_matrix()
    return f"{math.atan2(-rest[1, 2], rest[1, 1])} {math.atan2(-rest[2, 0], rest[0, 0])} {yaw}"


def numbers(tag: str, name: str, value: str) -> list[float]:
    count = _COUNTS.get(name, 1)
    try:
        values = [float(word) for word in value.split()]
    except ValueError:
        values = []
    largest = math.inf if tag == "limit" else 1e12
    if len(values) != count or not all(abs(number) <= largest for number in values):
        wanted = f"{count} finite numbers with spaces between" if count > 1 else "a finite number"
        hint = ". Write a decimal point, not a comma" if re.search(r"\d,\d", value) else ""
        raise ValueError(f"{name} of <{tag}> must be {wanted}; got {value!r:.80}{hint}")
    return values
