"""A 3D mechanism, independent of its file format, and the arm that is imported from it.

Every vector is in the world frame, with all joints at zero. A `parent_joint` is the index of the
nearest joint that moves an item, or GROUND.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from arm_envs import checks
from arm_envs.importing.shapes import Shape
from arm_envs.mechanics.serial_arm import SerialArm

GROUND = -1
HINGE = "hinge"
SLIDING = "sliding"
MIN_DISTANCE = 1e-9  # m: points that are closer than this count as one
Vector = NDArray[Any]
TINY = 1e-12  # m or kg, for a link that has none: an arm needs some


class AmbiguousModelError(ValueError):
    """The file is sound, but the user has to choose its joints or its hand."""


@dataclasses.dataclass
class Joint:
    name: str
    kind: str  # HINGE, SLIDING, or a word such as "ball"
    parent_joint: int
    point: Vector
    axis: Vector  # of length 1
    rotation: Vector  # (3, 3): the axes of the link that it moves, as columns
    lower: float = -math.inf
    upper: float = math.inf
    damping: float = 0.0
    friction: float = 0.0
    armature: float = 0.0
    servo_kp: float = 0.0  # 0 if the file has no position servo for it
    servo_kd: float = 0.0
    speed_limit: float = math.inf
    acceleration_limit: float = math.inf
    home: float | None = None
    max_torque: float | None = None  # None if the file doesn't say, and 0 if it is passive
    is_passive: bool = False  # whether the file has motors, but none for this joint
    has_actuator: bool = False  # MJCF's, whose limit is optional, and so no placeholder
    coupling: str = ""  # what couples it to other joints, if anything
    notes: list[str] = dataclasses.field(default_factory=list)  # reported if the joint is kept

    @property
    def across(self) -> Vector:
        """(3, 3): the projection that removes a vector's part along the axis."""
        return np.eye(3) - np.outer(self.axis, self.axis)


@dataclasses.dataclass
class Body:
    name: str
    parent_joint: int
    mass: float
    centre: Vector
    inertia: Vector  # (3, 3), about the centre
    fault: str = ""  # why it cannot be part of an arm, if so
    notes: list[str] = dataclasses.field(default_factory=list)  # reported if the body is kept


@dataclasses.dataclass
class Frame:
    """A candidate for the hand (the end effector)."""

    name: str
    parent_joint: int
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
    signs: NDArray[np.float64]
    offsets: NDArray[np.float64]  # rad
    notes: list[str]  # all that was assumed or dropped


@dataclasses.dataclass
class Model:
    gravity: Vector
    joints: list[Joint] = dataclasses.field(default_factory=list)  # each after its parent
    bodies: list[Body] = dataclasses.field(default_factory=list)
    frames: list[Frame] = dataclasses.field(default_factory=list)
    shapes: list[Shape] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)
    # Notes on how an arm differs from the file's own simulator, given its chain and a tolerance.
    compare: Callable[[list[int], ImportedArm, float], list[str]] | None = None

    def path(self, joint: int) -> list[int]:
        """The joints from the ground to this one."""
        path = []
        while joint != GROUND:
            path.append(joint)
            joint = self.joints[joint].parent_joint
        return path[::-1]

    def distance(self, joint: int) -> float:
        """m along the path to this joint, from the path's first."""
        points = [self.joints[index].point for index in self.path(joint)]
        return sum(itertools.starmap(math.dist, itertools.pairwise(points)))

    def children(self, joint: int) -> list[int]:
        return [index for index, each in enumerate(self.joints) if each.parent_joint == joint]

    def subtree(self, joint: int) -> set[int]:
        """This joint and all its descendants."""
        found = {joint}
        for index in range(joint + 1, len(self.joints)):
            if self.joints[index].parent_joint in found:
                found.add(index)
        return found

    def names(self, joints: Iterable[int]) -> list[str]:
        return [self.joints[index].name for index in joints]

    def frames_named(self, name: str) -> list[Frame]:
        """A site, a body, a shape and a joint may share a name."""
        if frames := [frame for frame in self.frames if frame.name == name]:
            return frames
        moving = [frame.name for frame in self.frames[::-1] if frame.parent_joint != GROUND]
        raise checks.unknown("hand", name, list(dict.fromkeys(moving))[:200])


def listed(names: Iterable[str], most: int = 32) -> str:
    unique = list(dict.fromkeys(names))
    more = f" and {len(unique) - most} more" if len(unique) > most else ""
    return ", ".join(unique[:most]) + more


def names_of(joints: list[Joint], chosen: Vector) -> str:
    return listed(joint.name for joint in itertools.compress(joints, chosen))


def rounded(values: ArrayLike, noise: float = 0.0) -> Vector:
    """Drop the last digits, so that a length of 0.3 comes out of the rotations as 0.3."""
    digits = [float(f"{value:.14g}") if abs(value) > noise else 0.0 for value in np.ravel(values)]
    return np.reshape(digits, np.shape(values))


class Link(NamedTuple):
    joint: Joint  # the one that turns it
    mass: float
    centre: Vector  # from the joint
    inertia: Vector  # (3, 3), about the centre
    bodies: list[Body]
    shapes: list[Shape]

    @property
    def primitives(self) -> list[Shape]:
        return [shape for shape in self.shapes if shape.kind != "mesh"]

    @property
    def moment(self) -> float:
        """kg·m², about a line through the centre that is parallel to the joint's axis."""
        return max(float(self.joint.axis @ self.inertia @ self.joint.axis), 0.0)


def merge_links(model: Model, chain: list[int], notes: list[str]) -> list[Link]:
    """The bodies that move rigidly with each of the chain's joints, as one link."""
    owners = {GROUND: GROUND}
    for index, joint in enumerate(model.joints):
        owners[index] = index if index in chain else owners[joint.parent_joint]
    links = []
    for index in chain:
        joint = model.joints[index]
        bodies = [body for body in model.bodies if owners[body.parent_joint] == index]
        shapes = [shape for shape in model.shapes if owners[shape.parent_joint] == index]
        for body in bodies:
            _check(body, joint, notes)
        links.append(Link(joint, *_merge(bodies, joint.point), bodies, shapes))
        if len(bodies) > 1:
            merged = listed(body.name for body in bodies)
            notes.append(f"Merged into the link after {joint.name}: {merged}.")
        if links[-1].mass < TINY:
            notes.append(f"The link after {joint.name} has no mass, and gets {TINY:g} kg.")
    return links


def _check(body: Body, joint: Joint, notes: list[str]) -> None:
    if body.fault:
        raise ValueError(f"{body.name} {body.fault}")
    least, middle, most = np.linalg.eigvalsh(body.inertia)
    if body.mass < 0 or joint.axis @ body.inertia @ joint.axis < -1e-12 * abs(most):
        raise ValueError(f"{body.name} has a negative mass or moment of inertia: correct it")
    notes += body.notes
    if least + middle < 0.99 * most:
        notes.append(f"No real body has {body.name}'s inertia. It is used as it stands.")


def _merge(bodies: list[Body], origin: Vector) -> tuple[float, Vector, Vector]:
    """The mass, the centre of mass, and the inertia about it by the parallel axis theorem."""
    masses = np.array([body.mass for body in bodies])
    centres = np.reshape([body.centre - origin for body in bodies], (-1, 3))
    centre = masses @ centres / masses.sum() if masses.any() else np.zeros(3)
    spread = masses * (centres - centre).T @ (centres - centre)
    inertia = sum(body.inertia for body in bodies) + np.trace(spread) * np.eye(3) - spread
    return float(masses.sum()), centre, inertia
