"""A 3D mechanism, independent of its file format, and the arm that is imported from it.

Every vector is in the world frame, with all joints at zero. A `parent_joint` is the index of the
nearest joint that moves an item, or GROUND.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arm_envs.mechanics.arm import Arm

GROUND = -1
HINGE = "hinge"
Vector = NDArray[Any]


@dataclasses.dataclass
class Joint:
    name: str
    kind: str  # HINGE, or a word such as "sliding"
    parent_joint: int
    point: Vector
    axis: Vector  # of length 1
    lower: float = -math.inf
    upper: float = math.inf
    damping: float = 0.0
    friction: float = 0.0
    armature: float = 0.0
    max_torque: float | None = None  # None if the file doesn't say, and 0 if it is passive
    has_plain_motor: bool = True  # or else a note says how its drive differs from ours
    coupling: str = ""  # what couples it to other joints, if anything
    notes: list[str] = dataclasses.field(default_factory=list)  # reported if the joint is kept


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
class NamedPoint:
    """A candidate position for the hand (the end effector)."""

    name: str
    parent_joint: int
    point: Vector
    is_hint: bool = True  # whether it may be chosen when the user names no hand


@dataclasses.dataclass(frozen=True, eq=False)
class ImportedArm:
    """An arm, and how it relates to its file: our q = signs·(the file's q) + offsets.

    Speeds and torques differ by `signs` alone.
    """

    arm: Arm
    joints: list[str]  # from the base outwards
    signs: NDArray[np.float64]
    offsets: NDArray[np.float64]  # rad
    notes: list[str]  # all that was assumed or dropped


@dataclasses.dataclass
class Model:
    gravity: Vector
    joints: list[Joint] = dataclasses.field(default_factory=list)  # each after its parent
    bodies: list[Body] = dataclasses.field(default_factory=list)
    frames: list[NamedPoint] = dataclasses.field(default_factory=list)
    shape_ends: list[NamedPoint] = dataclasses.field(default_factory=list)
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

    def subtree(self, joint: int) -> set[int]:
        """This joint and all its descendants."""
        found = {joint}
        for index in range(joint + 1, len(self.joints)):
            if self.joints[index].parent_joint in found:
                found.add(index)
        return found

    def names(self, joints: Iterable[int]) -> list[str]:
        return [self.joints[index].name for index in joints]


def listed(names: Iterable[str], most: int = 32) -> str:
    unique = list(dict.fromkeys(names))
    more = f" and {len(unique) - most} more" if len(unique) > most else ""
    return ", ".join(unique[:most]) + more
