"""A 3D mechanism, independent of its file format, and the arm that is imported from it.

Every vector is in the world frame, with all joints at zero. The joints form a tree, whose root is
the ground. The `joint` of a body or a frame is the nearest one that moves it.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable

import numpy as np

from arm_envs import checks
from arm_envs.importing.shapes import Shape
from arm_envs.mechanics.serial_arm import SerialArm

HINGE = "hinge"
SLIDING = "sliding"
MIN_DISTANCE = 1e-9  # m: points that are closer than this count as one
Vector = np.ndarray
_MAX_SKEW = 0.005  # rad: files round π/2 to 1.57 and π to 3.14, and such errors add up
TINY = 1e-12  # m or kg, for a link that has none: an arm needs some


class AmbiguousModelError(ValueError):
    """The file is sound, but the user has to choose its joints or its hand."""


@dataclasses.dataclass(eq=False)
class Joint:
    name: str
    kind: str  # HINGE, SLIDING, or a word such as "ball"
    parent: "Joint | None"  # None for the ground
    point: Vector
    axis: Vector  # of length 1
    rotation: Vector  # (3, 3): the axes of the link that it moves, as columns

    # What a reader sets, if the file has it.
    lower = -math.inf
    upper = math.inf
    damping = 0.0
    friction = 0.0
    armature = 0.0
    servo_kp = 0.0  # 0 if the file has no position servo for it
    servo_kd = 0.0
    speed_limit = math.inf
    acceleration_limit = math.inf
    home = math.nan
    max_torque = math.nan  # 0 if it is passive
    is_passive = False  # whether the file has motors, but none for this joint
    has_actuator = False  # MJCF's, whose limit is optional, and so no placeholder
    coupling = ""  # what couples it to other joints, if anything

    def __post_init__(self) -> None:
        self.notes: list[str] = []  # reported if the joint is kept
        self.children: list[Joint] = []
        self.subtree: set[Joint] = set()  # this joint and all its descendants
        self.path: list[Joint] = []  # from the ground, which is left out, to this joint
        if self.parent:
            self.parent.children.append(self)
            self.path = [*self.parent.path, self]
        for joint in self.path:
            joint.subtree.add(self)

    @property
    def across(self) -> Vector:
        """(3, 3): the projection that removes a vector's part along the axis."""
        return np.eye(3) - np.outer(self.axis, self.axis)


@dataclasses.dataclass
class Body:
    name: str
    joint: Joint
    mass: float
    centre: Vector
    inertia: Vector  # (3, 3), about the centre
    fault = ""  # why it cannot be part of an arm, if so

    def __post_init__(self) -> None:
        self.notes: list[str] = []  # reported if the body is kept
        self.shapes: list[Shape] = []


@dataclasses.dataclass(eq=False)
class Frame:
    """A candidate for the hand (the end effector)."""

    name: str
    joint: Joint
    point: Vector
    rotation: Vector  # (3, 3): its axes, as columns
    is_hint: bool = True  # whether it may be chosen when the user names no hand


@dataclasses.dataclass(frozen=True, eq=False)
class ImportedArm:
    """An arm, and how it relates to its file: our q = signs·(the file's q) + offsets.

    Speeds and torques differ by `signs` alone.
    """

    arm: SerialArm
    joints: list[str]  # from the base outwards
    signs: Vector
    offsets: Vector  # rad
    notes: list[str]  # all that was assumed or dropped


class Model:
    # Adds notes on how an arm differs from the file's own simulator.
    compare: "Callable[[Linkage, ImportedArm], None] | None" = None

    def __init__(self, gravity: Vector) -> None:
        self.gravity = gravity
        self.ground = Joint("", "", None, np.zeros(3), np.zeros(3), np.eye(3))
        self.joints: list[Joint] = []  # each after its parent
        self.bodies: list[Body] = []
        self.frames: list[Frame] = []
        self.notes: list[str] = []

    def frames_named(self, name: str) -> list[Frame]:
        """A site, a body, a shape and a joint may share a name."""
        if frames := [frame for frame in self.frames if frame.name == name]:
            return frames
        moving = [frame.name for frame in self.frames[::-1] if frame.joint.path]
        raise checks.unknown("hand", name, list(dict.fromkeys(moving))[:200])


class Link:
    """The bodies that move rigidly with one joint of an arm, as one."""

    def __init__(self, joint: Joint, bodies: list[Body]) -> None:
        self.joint = joint
        self.bodies = bodies
        self.shapes = [shape for body in bodies for shape in body.shapes]
        self.primitives = [shape for shape in self.shapes if shape.kind != "mesh"]
        masses = np.array([body.mass for body in bodies])
        centres = np.reshape([body.centre - joint.point for body in bodies], (-1, 3))
        self.mass = masses.sum()
        self.centre = masses @ centres / (self.mass or 1)  # from the joint
        # The inertia about the centre, by the parallel axis theorem.
        spread = masses * (centres - self.centre).T @ (centres - self.centre)
        self.inertia = sum(body.inertia for body in bodies) + np.trace(spread) * np.eye(3) - spread

    def moment(self, axis: Vector) -> float:
        """kg·m², about the line through the centre that has this direction."""
        return max(float(axis @ self.inertia @ axis), 0.0)


class Linkage:
    """The chain of hinges that becomes an arm, with the model's other joints locked."""

    def __init__(self, model: Model, joints: list[Joint]) -> None:
        self.model = model
        self.joints = joints
        self.notes = model.notes
        self.is_parallel = are_parallel(joints)
        # If all axes are parallel, only distances across them count.
        self.view = joints[0].across if self.is_parallel else np.eye(3)
        self.steps = np.diff(self.values("point"), axis=0) @ self.view  # from joint to joint
        moved = [joint.subtree for joint in joints]
        self.links = [
            self._link(joint, own - beyond)
            for joint, own, beyond in zip(joints, moved, [*moved[1:], set()], strict=True)
        ]

    def values(self, name: str) -> Vector:
        """That attribute of each joint."""
        return np.array([getattr(joint, name) for joint in self.joints])

    def note(self, chosen: Vector, text: str) -> None:
        """On the chosen joints, if there are any."""
        if chosen.any():
            self.notes.append(f"{names(itertools.compress(self.joints, chosen))}: {text}.")

    def _link(self, joint: Joint, rigid: set[Joint]) -> Link:
        bodies = [body for body in self.model.bodies if body.joint in rigid]
        for body in bodies:
            if body.fault:
                raise ValueError(f"{body.name} {body.fault}")
            least, middle, most = np.linalg.eigvalsh(body.inertia)
            if body.mass < 0 or joint.axis @ body.inertia @ joint.axis < -1e-12 * abs(most):
                raise ValueError(
                    f"{body.name} has a negative mass or moment of inertia: correct it"
                )
            self.notes += body.notes
            if least + middle < 0.99 * most:
                self.notes.append(
                    f"No real body has {body.name}'s inertia. It is used as it stands."
                )
        link = Link(joint, bodies)
        if len(bodies) > 1:
            self.notes.append(f"Merged into the link after {joint.name}: {names(bodies)}.")
        if link.mass < TINY:
            self.notes.append(f"The link after {joint.name} has no mass, and gets {TINY:g} kg.")
        return link


def skew(first: Joint, second: Joint) -> float:
    """The angle in rad between two axes, whatever their signs."""
    across = np.linalg.norm(np.cross(first.axis, second.axis))
    return math.atan2(across, abs(first.axis @ second.axis))


def are_parallel(joints: list[Joint]) -> bool:
    return all(skew(joints[0], joint) <= _MAX_SKEW for joint in joints)


def listed(words: Iterable[str], most: int = 32) -> str:
    unique = list(dict.fromkeys(words))
    more = f" and {len(unique) - most} more" if len(unique) > most else ""
    return ", ".join(unique[:most]) + more


def names(parts: Iterable[Joint | Body | Frame]) -> str:
    return listed(part.name for part in parts)
