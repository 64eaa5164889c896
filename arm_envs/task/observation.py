"""The layout of an observation, and how its parts are written and read."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from arm_envs import checks
from arm_envs.compiled.angles import cos_sin
from arm_envs.compiled.jit import (
    Array,
    Floats,
    Record,
    Vector,
    has_field,
    inlined,
    overloaded,
    record,
)
from arm_envs.compiled.small import join, load, view, window
from arm_envs.mechanics import chain
from arm_envs.mechanics.parameters import MAX_LINKS

Shape = tuple[int, ...]

MAX_SPEED = 1000.0  # rad/s, of |q̇|: past it, a simulation counts as diverged
MAX_TARGET = 100.0  # arm lengths from the base, along either axis
# Their lengths are the user's choice. They stay out of compiled types, so that none compiles anew.
_ANY_LENGTH = ("goal", "custom")


@dataclasses.dataclass(frozen=True)
class Layout:
    """The parts of an observation, in order, each with its shape."""

    parts: dict[str, Shape]

    @classmethod
    def of_joints(cls, n: int, dimensions: int, **more: Shape) -> "Layout":
        """The angles and q̇, as `encode_joints` writes them, and then more."""
        angles = ["q"] if dimensions == 3 else ["cos", "sin"]
        return cls(dict.fromkeys([*angles, "dq"], (n,)) | more)

    @classmethod
    def with_target(cls, n: int, dimensions: int, **more: Shape) -> "Layout":
        """As `encode` writes it, and then more. `error` is target - hand."""
        return cls.of_joints(n, dimensions, target=(dimensions,), error=(dimensions,), **more)

    @functools.cached_property
    def _slices(self) -> dict[str, slice]:
        ends = np.cumsum([0, *map(math.prod, self.parts.values())]).tolist()
        return dict(zip(self.parts, map(slice, ends, ends[1:]), strict=False))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.parts.values()))

    def __contains__(self, name: str) -> bool:
        return name in self.parts

    def __getitem__(self, name: str) -> slice:
        return self._slices[name]

    def span(self, first: str, last: str) -> slice:
        """From the start of one part to the end of another."""
        return slice(self[first].start, self[last].stop)

    def bounds(self, reach: float) -> Array:
        """The greatest magnitude of each number. A part that is not named here is in metres."""
        known = {"cos": 1.0, "sin": 1.0, "q": 2e12, "dq": MAX_SPEED, "orientation": 1.0}
        known["rotation"] = math.tau
        known |= dict.fromkeys(("time", *_ANY_LENGTH), math.inf)
        high = np.empty(self.size, np.float32)
        for name, place in self._slices.items():
            high[place] = known.get(name, (MAX_TARGET + 1) * reach)
        return high

    def for_kernels(self) -> Record:
        """A record with a field for each part, for `read`."""
        parts = {}
        for name, place in self._slices.items():
            like = {} if name in _ANY_LENGTH else {"like": np.zeros(self.parts[name])}
            parts[name] = record(start=place.start, stop=place.stop, **like)[0]
        return record(**parts)[0]


@inlined
def _encode_planar(arm: Record, q: Vector, dq: Vector) -> tuple[Vector, Vector]:
    """Turning link by link spares a second round of sines."""
    cos, sin = cos_sin(q)
    n = len(q) - 1
    lengths = view(arm.lengths)
    x = lengths[n] * cos[n]
    y = lengths[n] * sin[n]
    for i in range(n - 1, -1, -1):
        along = x + lengths[i]
        x = cos[i] * along - sin[i] * y
        y = sin[i] * along + cos[i] * y
    return join(cos, sin, dq), join(x, y)


@inlined
def _encode_spatial(arm: Record, q: Vector, dq: Vector) -> tuple[Vector, Vector]:
    return join(q, dq), chain.hand(arm, q)


# (arm, q, dq): the joints' part of an observation, and the hand.
encode_joints = chain.by_kind(_encode_planar, _encode_spatial)


@inlined
def encode(arm: Record, q: Vector, dq: Vector, target: Vector) -> tuple[Vector, Vector]:
    """The observation of an arm and a target, and the hand."""
    joints, hand = encode_joints(arm, q, dq)
    return join(joints, target, target - hand), hand


@inlined
def read(part: Record | None, observation: Array) -> Any:
    """A part of `Layout.for_kernels`, in its shape, or None if the layout has no such part."""
    if part is None:
        return None
    like = view(part.like)
    return window(load(observation, part.start, join(like)), 0, like)


@inlined
def _read_angles(layout: Record, observation: Array) -> tuple[Vector, Vector]:
    return read(layout.q, observation), read(layout.dq, observation)


@inlined
def _read_sines(layout: Record, observation: Array) -> tuple[Vector, Vector]:
    q = read(layout.cos, observation)
    sin = read(layout.sin, observation)
    for i in range(len(q)):
        q[i] = math.atan2(sin[i], q[i])
    return q, read(layout.dq, observation)


# (layout, observation): q, which on a planar arm is in [-π, π], and q̇.
read_joints = overloaded(has_field("q"), _read_angles, _read_sines)

# The planar reach task's layouts, by their sizes.
_REACHING = {
    each.size: each for n in range(2, MAX_LINKS + 1) for each in [Layout.with_target(n, 2)]
}


def decode(observation: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """Return q, q̇ and the target, from a planar arm's reach observation or a batch of them.

    They are float64, in rad from -π to π, in rad/s and in m. A spatial arm's observation needs no
    decoding, since it starts with q, q̇ and the target as they are.
    """
    if isinstance(observation, Mapping):
        raise ValueError("decode takes a flat observation, not a goal environment's dictionary")
    values = checks.real_array("The observation", observation)
    if not (layout := _REACHING.get(values.shape[-1] if values.ndim else 0)):
        raise ValueError(
            f"A planar reach observation of n links has 3n + 4 values; got the shape {values.shape}"
        )
    values = checks.vectors("The observation", values, layout.size)
    cos, sin, dq, target = (values[..., layout[name]] for name in ("cos", "sin", "dq", "target"))
    if (np.abs(np.hypot(cos, sin) - 1) >= 0.1).any():
        raise ValueError(
            "This is no reach observation: it does not start with the cosines and sines of "
            f"{cos.shape[-1]} angles. Is it normalised, another task's, or a spatial arm's?"
        )
    return np.arctan2(sin, cos), dq, target
