"""A URDF file, cut down to what ROS's parser reads without complaint, and then parsed by it."""

import math
import re
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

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
_WORDS = ("name", "type", "link", "joint")
_LOOKS = ("visual", "collision", "material", "contact", "calibration")


def parse_link(element: Element) -> tuple[Any, list[str]]:
    """The link, and what in it was not read."""
    return _parse(urdf.Link, element)


def parse_joint(element: Element) -> tuple[Any, list[str]]:
    """The joint, and what in it was not read."""
    if element.get("type") in ("spherical", "ball"):  # PyBullet's and Drake's additions
        element.set("type", "floating")
    return _parse(urdf.Joint, element)


def parse_shapes(link: Element) -> list[Any]:
    """A link's boxes, cylinders and spheres. They only hint at the hand: bad ones are skipped."""
    shapes = []
    for shape in [*link.findall("visual"), *link.findall("collision")]:
        collision = Element("collision")
        collision.extend(shape)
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
            _require_numbers(tag, name, value)
        part.set(name, value.strip())
    unread += [f"{name} of <{tag}>" for name in element.attrib if name not in attributes]
    for child in element:
        if child.tag not in _CHILDREN.get(tag, ()):
            unread += [f"<{child.tag}>"] * (child.tag not in _LOOKS)
        elif part.find(child.tag) is not None:
            unread.append(f"a second <{child.tag}>")
        else:
            _known_part(child, unread, part)
    return part


def _require_numbers(tag: str, name: str, value: str) -> None:
    count = 3 if name in ("xyz", "rpy", "size") else 1
    try:
        numbers = [float(word) for word in value.split()]
    except ValueError:
        numbers = []
    largest = math.inf if tag == "limit" else 1e12
    if len(numbers) != count or not all(abs(number) <= largest for number in numbers):
        wanted = "three finite numbers with spaces between" if count == 3 else "a finite number"
        hint = ". Write a decimal point, not a comma" if re.search(r"\d,\d", value) else ""
        raise ValueError(f"{name} of <{tag}> must be {wanted}; got {value!r:.80}{hint}")
