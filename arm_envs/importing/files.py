"""`import_arm`: from a model file to an arm."""

import os
from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element

from numpy.typing import ArrayLike

from arm_envs import checks, extras
from arm_envs.importing.conversion import convert
from arm_envs.importing.model import AmbiguousModelError, ImportedArm, Model
from arm_envs.importing.urdf import read_urdf
from arm_envs.importing.xml_file import Reader


def import_arm(
    path: str | os.PathLike[str],
    *,
    joints: Sequence[str] | None = None,
    hand: str | float | None = None,
    max_torque: ArrayLike | None = None,
    spatial: bool = False,
) -> ImportedArm:
    """Read an arm from a URDF or MJCF file. MJCF needs the extra `mujoco`.

    Two or more parallel hinges give an `Arm`, and any other chain of hinges a `SpatialArm`.

    Args:
        joints: the names of those to keep. The others are locked at zero. By default the arm is
            the chain of hinges from the base to the hand.
        hand: the name of a frame, site or body, or a distance in m from the last joint.
        max_torque: N·m in place of the file's limits, one for all or one for each joint.
        spatial: whether parallel hinges give a `SpatialArm` too.

    Returns:
        `arm`, `joints` (names, from the base), `signs`, `offsets` and `notes` on all that was
        assumed or dropped. Our q = signs·(the file's q) + offsets. A `SpatialArm` keeps the
        file's angles and its world frame.
    """
    if isinstance(joints, str):
        raise ValueError(f"joints must be a list of names; got {joints!r}")
    spatial = checks.flag("spatial", spatial)
    try:
        names = None if joints is None else list(joints)
        return convert(_read_model(Path(path)), names, hand, max_torque, spatial)
    except AmbiguousModelError as error:
        raise AmbiguousModelError(f"{path}: {error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _read_model(path: Path) -> Model:
    reader = Reader()
    root = reader.read(path)
    if any(map(_is_macro, root.iter())):
        raise ValueError(
            f"it has xacro macros. Expand them first: pip install xacro; xacro {path} > robot.urdf"
        )
    if root.tag == "robot":
        return read_urdf(root, path)
    if root.tag == "mujoco":
        extras.require("mujoco", "reading it")
        from arm_envs.importing.mjcf import read_mjcf

        return read_mjcf(root, path, reader)
    raise ValueError(f"it starts with <{root.tag}>, not with URDF's <robot> or MJCF's <mujoco>")


def _is_macro(element: Element) -> bool:
    """A macro in the path of a mesh does no harm."""
    values = (value for name, value in element.items() if name != "filename")
    return element.tag.startswith("xacro:") or any("${" in v or "$(" in v for v in values)
