"""An arm as a MuJoCo model."""

from collections.abc import Mapping
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring


def to_mjcf(arm: Mapping[str, Any], time_step: float) -> str:
    """MJCF for `Arm.to_dict()`. Controls are torques in N·m, and the site `hand` is the tip."""
    root = Element("mujoco", model="arm")
    gravity = f"0 {-arm['gravity']} 0"
    SubElement(root, "option", gravity=gravity, integrator="RK4", timestep=str(time_step))
    body, motors = SubElement(root, "worldbody"), SubElement(root, "actuator")
    offset = 0.0
    for i, length in enumerate(arm["lengths"]):
        body = SubElement(body, "body", name=f"link{i}", pos=f"{offset} 0 0")
        damping, armature = str(arm["damping"][i]), str(arm["armature"][i])
        SubElement(
            body, "joint", name=f"joint{i}", axis="0 0 1", damping=damping, armature=armature
        )
        # Only the moment about z acts in the plane; equal ones always pass MuJoCo's checks.
        moments = " ".join([str(max(arm["inertias"][i], 1e-14))] * 3)
        mass, centre = str(arm["masses"][i]), f"{arm['com'][i]} 0 0"
        SubElement(body, "inertial", pos=centre, mass=mass, diaginertia=moments)
        shape = {"type": "capsule", "fromto": f"0 0 0 {length} 0 0", "size": str(length / 20)}
        SubElement(body, "geom", shape, contype="0", conaffinity="0")
        limit = arm["max_torque"][i]
        SubElement(motors, "motor", joint=f"joint{i}", ctrlrange=f"{-limit} {limit}")
        offset = length
    SubElement(body, "site", name="hand", pos=f"{offset} 0 0")
    indent(root)
    return tostring(root, encoding="unicode")
