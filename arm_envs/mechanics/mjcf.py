"""An arm as a MuJoCo model."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from arm_envs.compiled.jit import Floats
from arm_envs.mechanics.spatial.rotations import quaternion_of

NO_STOP = 1e9  # rad: MuJoCo has no joint with just one stop
_LEAST = 1e-14  # kg and kg·m²: MuJoCo refuses a moving body with much less
_SHORTEST_SHAPE = 1e-6  # m: MuJoCo refuses a capsule whose ends are much nearer
# MuJoCo's constraints are soft. These make them as hard and inelastic as its time step allows.
_HARD = {"solref": "1e-5 4", "solimp": "0.9999 0.9999 0.001"}


class Shape(NamedTuple):
    """Either kind of arm in three dimensions, with every joint at zero. See `SpatialArm`."""

    base: Floats
    links: Floats
    axes: Floats
    centres: Floats
    inertias: Floats
    radii: Floats
    hand_orientation: Floats
    gravity: Floats


def to_mjcf(shape: Shape, arm: Mapping[str, Any], names: Sequence[str], time_step: float) -> str:
    """MJCF for an arm's arguments. Controls are torques in N·m, and the site `hand` is the tip."""
    root = Element("mujoco", model="arm")
    SubElement(root, "compiler", angle="radian")
    gravity = _words(shape.gravity)
    SubElement(root, "option", gravity=gravity, integrator="RK4", timestep=str(time_step))
    body = SubElement(root, "worldbody")
    motors = SubElement(root, "actuator")
    for i, (name, start) in enumerate(zip(names, [shape.base, *shape.links], strict=False)):
        body = SubElement(body, "body", name=f"link{i}", pos=_words(start))
        SubElement(body, "joint", _joint(arm, i), name=name, axis=_words(shape.axes[i]))
        mass = str(max(arm["masses"][i], _LEAST))
        centre = _words(shape.centres[i])
        SubElement(body, "inertial", _principal(name, shape.inertias[i]), pos=centre, mass=mass)
        if np.linalg.norm(shape.links[i]) >= _SHORTEST_SHAPE and shape.radii[i]:
            size = {"fromto": f"0 0 0 {_words(shape.links[i])}", "size": str(shape.radii[i])}
            SubElement(body, "geom", size, type="capsule", contype="0", conaffinity="0")
        limit = arm["max_torque"][i]
        # A passive joint keeps its place among the controls.
        drive = {"ctrlrange": f"{-limit} {limit}"} if limit else {"gear": "0"}
        SubElement(motors, "motor", drive, joint=name)
    hand = {"pos": _words(shape.links[-1]), "quat": _words(shape.hand_orientation)}
    SubElement(body, "site", hand, name="hand")
    if "home" in arm:
        SubElement(SubElement(root, "keyframe"), "key", name="home", qpos=_words(arm["home"]))
    indent(root)
    return tostring(root, encoding="unicode")


def _words(values: Any) -> str:
    return " ".join(repr(float(value) + 0.0) for value in values)


def _principal(name: str, inertia: Floats) -> dict[str, str]:
    """MuJoCo would find the principal axes itself, but only to about seven digits."""
    moments, axes = np.linalg.eigh(inertia)
    least, middle, most = moments = np.maximum(moments, _LEAST)
    if least + middle < most * (1 - 1e-9):
        raise ValueError(
            f"MuJoCo refuses the inertia of the link after {name}, which no real body has: its "
            f"two smaller principal moments add up to {least + middle:.3g}, less than {most:.3g}"
        )
    moments[2] = min(most, least + middle)
    axes *= np.sign(np.linalg.det(axes))
    # Half a turn changes nothing, but keeps MuJoCo from rounding a frame within 1e-6 to the body's.
    axes *= (-1, -1, 1) if np.trace(axes) > 2.9 else 1
    return {"quat": _words(quaternion_of(axes.T)), "diaginertia": _words(moments)}


def _joint(arm: Mapping[str, Any], i: int) -> dict[str, str]:
    joint = {"damping": str(arm["damping"][i]), "armature": str(arm["armature"][i])}
    if arm["friction"][i]:
        joint["frictionloss"] = str(arm["friction"][i])
        joint |= {f"{name}friction": value for name, value in _HARD.items()}
    lower = arm["min_angle"][i]
    upper = arm["max_angle"][i]
    if math.isfinite(lower) or math.isfinite(upper):
        lower = lower if math.isfinite(lower) else min(-NO_STOP, 2 * upper)
        upper = upper if math.isfinite(upper) else max(NO_STOP, 2 * lower)
        joint["range"] = f"{lower} {upper}"
        joint |= {f"{name}limit": value for name, value in _HARD.items()}
    return joint
