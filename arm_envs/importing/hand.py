"""Locating the hand (the end effector), which model files seldom state explicitly."""

import re

from arm_envs import checks
from arm_envs.importing.chain import MIN_DISTANCE
from arm_envs.importing.model import Model, NamedPoint, listed
from arm_envs.importing.plane import Plane

_HAND_LIKE = {"hand", "tip", "fingertip", "tool", "tooltip", "tcp", "grasp", "pinch"}
_HAND_LIKE |= {"ee", "eef", "effector", "endeffector"}
_MID_LINK = {"com", "cog", "imu"}
_SHORT = 0.7  # a frame nearer than this share of the link's extent is not at its end


class LastLink:
    """Everything that the last joint moves. Points are in the plane, relative to that joint."""

    def __init__(self, model: Model, last: int, plane: Plane) -> None:
        self._model, self._plane, self._joint = model, plane, model.joints[last]
        self._subtree = model.subtree(last)

    def hand(
        self, given: str | float | None, centre: complex, previous_link: complex, notes: list[str]
    ) -> complex:
        """The hand's position. `centre` is the centre of mass, and `previous_link` a direction."""
        if isinstance(given, str):
            return self._named(given)
        guess = self._guess(abs(centre))
        if given is not None:
            length = checks.number("hand", given, MIN_DISTANCE, 1e6)
            direction, towards = previous_link, "in line with the link before"
            if guess:
                direction, towards = guess[0], f"towards {guess[1]}"
            elif abs(centre) > MIN_DISTANCE:
                direction, towards = centre, "towards the last link's centre of mass"
            notes.append(f"The hand is {length:g} m from {self._joint.name}, {towards}.")
            return length * direction / abs(direction)
        if not guess:
            raise ValueError(
                f"nothing shows where the link after {self._joint.name} ends. Give `hand` "
                f"(--hand): its distance in m from that joint{self._choices()}"
            )
        notes.append(f"The hand is taken to be {guess[1]}. `hand` chooses another.")
        return guess[0]

    def _at(self, place: NamedPoint) -> complex:
        return self._plane(place.point) - self._plane(self._joint.point)

    def _usable(self, places: list[NamedPoint]) -> list[NamedPoint]:
        return [
            p for p in places if p.parent_joint in self._subtree and abs(self._at(p)) > MIN_DISTANCE
        ]

    def _choices(self) -> str:
        names = listed(place.name for place in self._usable(self._model.frames))
        return f", or one of {names}" if names else ""

    def _named(self, name: str) -> complex:
        matches = [place for place in self._model.frames if place.name == name]
        if usable := self._usable(matches):
            return self._at(usable[0])
        cause = "is no frame, site or body"
        if matches:
            is_on_link = any(place.parent_joint in self._subtree for place in matches)
            cause = (
                f"{'lies on the axis of' if is_on_link else 'is not moved by'} {self._joint.name}"
            )
        raise ValueError(f"`hand` {name!r} {cause}. Give a distance in m{self._choices()}")

    def _guess(self, centre: float) -> tuple[complex, str] | None:
        """A frame named like a hand, or else the farthest frame, or else the end of the shapes."""
        frames = self._usable([place for place in self._model.frames if place.is_hint])
        frames = [place for place in frames if not _words(place.name) & _MID_LINK]
        named = self._farthest([place for place in frames if _words(place.name) & _HAND_LIKE])
        frame, end = self._farthest(frames), self._farthest(self._usable(self._model.shape_ends))
        if named:
            return named
        if frame and abs(frame[0]) >= _SHORT * max(centre, abs(end[0]) if end else 0):
            return frame
        if end and abs(end[0]) >= _SHORT * centre:
            return end[0], f"the far end of the shape of {end[1]}"
        return None

    def _farthest(self, places: list[NamedPoint]) -> tuple[complex, str] | None:
        """The farthest point and its name. If several tie, as fingertips do, their mean."""
        most = max((abs(self._at(place)) for place in places), default=0.0)
        farthest = [place for place in places if abs(self._at(place)) > most - MIN_DISTANCE]
        points = {(round(p.real, 9), round(p.imag, 9)): p for p in map(self._at, farthest)}.values()
        if not points or abs(middle := sum(points) / len(points)) < most / 2:
            return None
        names = list(dict.fromkeys(place.name for place in farthest))
        return middle, f"the middle of {listed(names)}" if len(points) > 1 else names[0]


def _words(name: str) -> set[str]:
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}
