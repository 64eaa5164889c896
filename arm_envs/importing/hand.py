"""Locating the hand (the end effector), which model files seldom state explicitly."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from arm_envs import checks
from arm_envs.importing import names
from arm_envs.importing.chain import are_parallel, fingers
from arm_envs.importing.masses import Link
from arm_envs.importing.model import MIN_DISTANCE, Frame, Model, Vector, listed

_SHORT = 0.7  # a frame nearer than this share of the link's extent is not at its end
_MIDDLE = "the middle of "
_BALANCED = 0.03  # arm lengths: with its centre of mass this near the axis, a link only rolls


class LastLink:
    """Everything that the last joint moves. If all axes are parallel, distances are across them."""

    def __init__(self, model: Model, chain: list[int], link: Link) -> None:
        joints = [model.joints[index] for index in chain]
        self._model, self._chain, self._link, self._joint = model, chain, link, joints[-1]
        self._subtree, self._is_planar = model.subtree(chain[-1]), are_parallel(joints)
        self._view = joints[0].across if self._is_planar else np.eye(3)
        self._before = np.diff([joint.point for joint in joints], axis=0) @ self._view
        self._centre = self._view @ link.centre
        # At least two other joints must move a hand that lies on the last one's axis.
        self._rolls = len(chain) > 2 and bool(
            np.linalg.norm(self._joint.across @ link.centre)
            < _BALANCED * np.linalg.norm(self._before, axis=1).sum()
        )

    def hand(self, given: str | float | None, notes: list[str]) -> Frame:
        if isinstance(given, str):
            return self._named(given)
        guess = self._by_name() or self._by_extent() or self._by_mass()
        if given is not None:
            return self._at_distance(checks.number("hand", given, MIN_DISTANCE, 1e6), guess, notes)
        if not guess:
            raise ValueError(
                f"nothing shows where the link after {self._joint.name} ends. Give `hand` "
                f"(--hand): its distance in m from that joint{self._choices()}"
            )
        notes.append(f"The hand is taken to be {guess.name}. `hand` (--hand) chooses another.")
        return guess

    def _offset(self, frame: Frame) -> Vector:
        return self._view @ (frame.point - self._joint.point)

    def _distance(self, frame: Frame) -> float:
        return float(np.linalg.norm(self._offset(frame)))

    def _apart(self, frames: list[Frame]) -> list[Frame]:
        return [frame for frame in self._carried(frames) if self._distance(frame) > MIN_DISTANCE]

    def _carried(self, frames: list[Frame]) -> list[Frame]:
        return [frame for frame in frames if frame.parent_joint in self._subtree]

    def _place(self, name: str, point: Vector) -> Frame:
        """A point that has no frame in the file takes its axes from the last link."""
        return Frame(name, self._chain[-1], point, self._joint.rotation)

    def _choices(self) -> str:
        choices = listed(frame.name for frame in self._apart(self._model.frames))
        return f", or one of {choices}" if choices else ""

    def _named(self, name: str) -> Frame:
        matches = self._carried(self._model.frames_named(name))
        if self._is_planar:
            usable = self._apart(matches) or (matches if len(self._chain) > 2 else [])
        else:
            usable = sorted(matches, key=lambda frame: not frame.is_hint)
        if usable:
            return usable[0]
        cause = "lies on the axis of" if matches else "is not moved by"
        raise ValueError(
            f"`hand` {name!r} {cause} {self._joint.name}. Give a distance in m{self._choices()}"
        )

    def _at_distance(self, length: float, guess: Frame | None, notes: list[str]) -> Frame:
        outwards = self._joint.axis * math.copysign(1, self._joint.axis @ self._centre)
        directions = [(self._offset(guess), f"towards {guess.name}")] if guess else []
        if self._rolls and not self._is_planar and abs(outwards @ self._centre) > MIN_DISTANCE:
            directions.append((outwards, "along its axis"))
        directions.append((self._centre, "towards the last link's centre of mass"))
        directions += [(link, "in line with the link before") for link in self._before[::-1]]
        directions.append(
            (self._view[np.argmax(np.diag(self._view))], "in no particular direction")
        )
        direction, towards = next(d for d in directions if np.linalg.norm(d[0]) > MIN_DISTANCE)
        notes.append(f"The hand is {length:g} m from {self._joint.name}, {towards}.")
        point = self._joint.point + length * direction / np.linalg.norm(direction)
        return dataclasses.replace(guess or self._place("", point), point=point)

    def _hints(self, is_named: Callable[[str], bool] = bool) -> list[Frame]:
        return [
            frame
            for frame in self._carried(self._model.frames)
            if frame.is_hint and is_named(frame.name) and not names.is_mid_link(frame.name)
        ]

    def _by_name(self) -> Frame | None:
        """A frame named like a hand, or else where the chain branches into fingers."""
        if self._is_planar:
            on_axis = self._hints(names.is_hand) if self._rolls else []  # as a SCARA's tool is
            return self._farthest(self._apart(self._hints(names.is_hand_or_tip)) or on_axis)
        roots = fingers(self._model, self._chain[-1])
        on_fingers = set().union(*map(self._model.subtree, roots))
        for is_named in (names.is_hand_or_tip, names.is_near_hand):
            frames = [f for f in self._hints(is_named) if f.parent_joint not in on_fingers]
            if found := self._farthest([f for f in frames if not names.is_accessory(f.name)]):
                return found
        if len(roots) > 1:
            middle = np.mean([self._model.joints[root].point for root in roots], axis=0)
            return self._place(_MIDDLE + listed(self._model.names(roots)), middle)
        return self._farthest(self._apart(self._hints(names.is_tip)))

    def _by_extent(self) -> Frame | None:
        """The farthest frame, or else the end of the shapes, unless the link goes well beyond."""
        frames = self._apart(self._hints())
        frames = [f for f in frames if self._is_planar or not names.is_accessory(f.name)]
        ends = [self._place(shape.name, end) for shape in self._link.shapes for end in shape.ends]
        frame, end = self._farthest(frames), self._farthest(self._apart(ends))
        centre = float(np.linalg.norm(self._centre))
        extent = self._distance(end) if end else 0.0
        if frame and self._distance(frame) >= _SHORT * max(centre, extent):
            return frame
        if end and extent >= _SHORT * centre:
            return self._place(
                f"the far end of the shape of {end.name.removeprefix(_MIDDLE)}", end.point
            )
        return None

    def _by_mass(self) -> Frame | None:
        """The end of a rod with the link's centre of mass and inertia, unless it only rolls."""
        unknown = "since the file does not show where the last link ends"
        if self._rolls:
            return self._place(f"{self._joint.name} itself, {unknown}", self._joint.point)
        if (centre := float(np.linalg.norm(self._centre))) <= MIN_DISTANCE:
            return None
        length = centre + min(centre, math.sqrt(3 * self._link.moment / self._link.mass))
        name = f"a point {length:.3g} m from {self._joint.name}, estimated from the inertia,"
        beyond = self._centre * (length / centre - 1)
        return self._place(f"{name} {unknown}", self._joint.point + self._link.centre + beyond)

    def _farthest(self, frames: list[Frame]) -> Frame | None:
        """If several points tie, as fingertips do, their mean. At one point, the plainest name."""
        if not frames:
            return None
        most = max(map(self._distance, frames))
        farthest = [frame for frame in frames if self._distance(frame) > most - MIN_DISTANCE]
        places = {tuple(self._offset(frame).round(9)): frame.point for frame in farthest}
        if len(places) == 1:
            return min(farthest, key=lambda frame: len(frame.name))
        name = _MIDDLE + listed(frame.name for frame in farthest)
        middle = self._place(name, np.mean(list(places.values()), axis=0))
        return middle if self._distance(middle) >= most / 2 else None
