"""Writing arm files: TOML whose keys are the arguments of `Arm` or of `SpatialArm`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import tomli_w

from arm_envs.files import Content, write_together
from arm_envs.mechanics.parameters import ABSENT_LIMITS, LABELS

if TYPE_CHECKING:
    from arm_envs.mechanics.serial_arm import SerialArm

FORMAT = 3
UNITS = {
    "lengths": "m",
    "links": "m",
    "base": "m",
    "link_radius": "m",
    "body": "link, then centre and radius in m",
    "masses": "kg",
    "com": "m",
    "com_offset": "m",
    "inertias": "kg·m²",
    "armature": "kg·m²",
    "max_torque": "N·m",
    "speed_limit": "rad/s",
    "acceleration_limit": "rad/s²",
    "torque_rate_limit": "N·m/s",
    "damping": "N·m·s",
    "friction": "N·m",
    "min_angle": "rad",
    "max_angle": "rad",
    "home": "rad",
    "servo_kp": "N·m/rad",
    "servo_kd": "N·m·s/rad",
    "gravity": "m/s²",
    "hand_orientation": "w, x, y, z",
}


def write_arm(path: Path, arm: "SerialArm", **beside: Content) -> None:
    """The files `beside` it go by their suffixes, such as png."""
    table = arm_table(arm)
    labels = {name: table.pop(name) for name in LABELS if name in table}
    lines = [tomli_w.dumps({"format": FORMAT, **labels})]
    lines += [_entry(*item) for item in table.items()]
    others = {path.with_suffix(f".{suffix}"): content for suffix, content in beside.items()}
    write_together({path: lines, **others})


def _entry(name: str, value: Any) -> str:
    """With its unit, and a line for each link's vector. Python writes floats as TOML does."""
    unit = f"  # {UNITS[name]}" if name in UNITS else ""
    if not (isinstance(value, list) and isinstance(value[0], list)):
        return f"{name} = {value}{unit}\n"
    return "".join([f"{name} = [{unit}\n", *(f"    {row},\n" for row in value), "]\n"])


def arm_table(arm: "SerialArm") -> dict[str, Any]:
    """The arm's arguments for TOML, which has no None: a missing limit is infinite."""
    table = arm.to_dict()
    return table | {name: getattr(arm, name).tolist() for name in ABSENT_LIMITS if name in table}
