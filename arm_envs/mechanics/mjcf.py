"""An arm as a MuJoCo model."""

import math
from collections.abc import Mapping
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

NO_STOP = 1e9  # rad: MuJoCo has no joint with just one stop
_LEAST = 1e-14  # kg and kg·m²: MuJoCo refuses a moving body with much less
_SHORTEST_SHAPE = 1e-6  # m: MuJoCo refuses a capsule whose ends are much nearer
# MuJoCo's constraints are soft. These make them as hard and inelastic as its time step allows.
_HARD = {"solref": "1e-5 4", "solimp": "0.9999 0.9999 0.001"}


def to_mjcf(arm: Mapping[str, Any], time_step: float) -> str:
    """MJCF for an `Arm`'s values. Controls are torques in N·m, and the site `hand` is the tip."""
    root = Element("mujoco", model="arm")
    SubElement(root, "compiler", angle="radian")
    gravity = f"0 {-arm['gravity']} 0"
    SubElement(root, "option", gravity=gravity, integrator="RK4", timestep=str(time_step))
    body, motors = SubElement(root, "worldbody"), SubElement(root, "actuator")
    offset = 0.0
    for i, length in enumerate(arm["lengths"]):
        body = SubElement(body, "body", name=f"link{i}", pos=f"{offset} 0 0")
        SubElement(body, "joint", _joint(arm, i), name=f"joint{i}", axis="0 0 1")
        # Only the moment about z acts in the plane; equal ones always pass MuJoCo's checks.
        moments = " ".join([str(max(arm["inertias"][i], _LEAST))] * 3)
        mass, centre = max(arm["masses"][i], _LEAST), f"{arm['com'][i]} {arm['com_offset'][i]} 0"
        # Half a turn changes nothing, but keeps MuJoCo from rounding a centre within 1e-6 m to 0.
        SubElement(
            body, "inertial", pos=centre, quat="0 0 0 1", mass=str(mass), diaginertia=moments
        )
        if length >= _SHORTEST_SHAPE:
            shape = {"type": "capsule", "fromto": f"0 0 0 {length} 0 0", "size": str(length / 20)}
            SubElement(body, "geom", shape, contype="0", conaffinity="0")
        limit = arm["max_torque"][i]
        # A passive joint keeps its place among the controls.
        drive = {"ctrlrange": f"{-limit} {limit}"} if limit else {"gear": "0"}
        SubElement(motors, "motor", drive, joint=f"joint{i}")
        offset = length
    SubElement(body, "site", name="hand", pos=f"{offset} 0 0")
    indent(root)
    return tostring(root, encoding="unicode")


def _joint(arm: Mapping[str, Any], i: int) -> dict[str, str]:
    joint = {"damping": str(arm["damping"][i]), "armature": str(arm["armature"][i])}
    if arm["friction"][i]:
        joint["frictionloss"] = str(arm["friction"][i])
        joint |= {f"{name}friction": value for name, value in _HARD.items()}
    lower, upper = arm["min_angle"][i], arm["max_angle"][i]
    if math.isfinite(lower) or math.isfinite(upper):
        lower = lower if math.isfinite(lower) else min(-NO_STOP, 2 * upper)
        upper = upper if math.isfinite(upper) else max(NO_STOP, 2 * lower)
        joint["range"] = f"{lower} {upper}"
        joint |= {f"{name}limit": value for name, value in _HARD.items()}
    return joint
