"""A mechanism in space, whatever file it came from.

Every vector is in the world's frame, with all joints at zero. A `carrier` is the index of the
nearest joint that moves a thing, or GROUND.
"""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

from numpy.typing import NDArray

GROUND = -1
HINGE = "hinge"
Vector = NDArray[Any]


@dataclasses.dataclass
class Joint:
    name: str
    kind: str  # HINGE, or a word such as "sliding"
    carrier: int
    point: Vector
    axis: Vector  # of length 1
    lower: float = -math.inf
    upper: float = math.inf
    damping: float = 0.0
    friction: float = 0.0
    armature: float = 0.0
    max_torque: float | None = None  # None if the file doesn't say, and 0 if it is passive
    tie: str = ""  # what binds it to other joints
    notes: list[str] = dataclasses.field(default_factory=list)  # for an arm that keeps it


@dataclasses.dataclass
class Body:
    name: str
    carrier: int
    mass: float
    centre: Vector
    inertia: Vector  # (3, 3), about the centre
    fault: str = ""  # why no arm can carry it
    notes: list[str] = dataclasses.field(default_factory=list)  # for an arm that carries it


@dataclasses.dataclass
class Place:
    """Where the hand might be."""

    name: str
    carrier: int
    point: Vector
    is_hint: bool = True  # whether a guess may rest on it


@dataclasses.dataclass
class Model:
    gravity: Vector
    joints: list[Joint] = dataclasses.field(default_factory=list)  # each after its carrier
    bodies: list[Body] = dataclasses.field(default_factory=list)
    frames: list[Place] = dataclasses.field(default_factory=list)
    shape_ends: list[Place] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)

    def path(self, joint: int) -> list[int]:
        """The joints from the ground to this one."""
        path = []
        while joint != GROUND:
            path.append(joint)
            joint = self.joints[joint].carrier
        return path[::-1]

    def subtree(self, joint: int) -> set[int]:
        """This joint, and all that ride on it."""
        found = {joint}
        for index in range(joint + 1, len(self.joints)):
            if self.joints[index].carrier in found:
                found.add(index)
        return found

    def names(self, joints: Iterable[int]) -> list[str]:
        return [self.joints[index].name for index in joints]


def listed(names: Iterable[str], most: int = 32) -> str:
    unique = list(dict.fromkeys(names))
    more = f" and {len(unique) - most} more" if len(unique) > most else ""
    return ", ".join(unique[:most]) + more
