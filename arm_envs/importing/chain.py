"""Finding the arm in a model: which joints form its chain, and where its hand is.

Model files seldom state either, so both are read from names, masses and shapes.
"""

import dataclasses
import itertools
import math
import re
from collections.abc import Callable, Collection, Sequence

import numpy as np

from arm_envs import checks
from arm_envs.importing.model import (
    GROUND,
    HINGE,
    MIN_DISTANCE,
    SLIDING,
    AmbiguousModelError,
    Frame,
    Joint,
    Link,
    Model,
    Vector,
    listed,
)

MAX_SKEW = 0.005  # rad: files round π/2 to 1.57 and π to 3.14, and such errors add up
_FLOATING = ("free", "floating", "planar")
_SHORT = 0.7  # a frame nearer than this share of the link's extent is not at its end
_MIDDLE = "the middle of "
_BALANCED = 0.03  # arm lengths: with its centre of mass this near the axis, a link only rolls
_HAND = {"hand", "tool", "tooltip", "tcp", "grasp", "pinch", "ee", "eef", "effector", "endeffector"}
_TIP = {"tip", "fingertip"}
_WRIST_PREFIXES = ("grip", "grasp", "flange", "attachment", "palm")
_FINGER = {"finger", "fingertip", "leftfinger", "rightfinger", "thumb", "jaw", "claw", "knuckle"}
_TURNING = {"wrist", "roll", "pitch", "yaw", "rotate", "rotation"}
_SENSOR = {"camera", "cam", "optical", "sensor", "range", "accelerometer", "ft", "force", "laser"}
_MARKER = {"x", "y", "z", "axis"}  # sites that draw a frame's axes
_MID_LINK = {"com", "cog", "imu"}


def choose_chain(
    model: Model, joints: Sequence[str] | None, hand: str | None, notes: list[str]
) -> list[int]:
    """Hinges from the base outwards: those named, or else those from the base to the hand."""
    chain = _to_hand(model, hand) if joints is None else _named(model, joints)
    kept = [model.joints[index] for index in chain]
    for joint in kept:
        if joint.kind != HINGE:
            raise AmbiguousModelError(
                f"{joint.name} is a {joint.kind} joint, and an arm has hinges. To lock it, leave "
                "it out of `joints` (--joints)"
            )
    for coupling in dict.fromkeys(joint.coupling for joint in kept if joint.coupling):
        coupled = listed(joint.name for joint in kept if joint.coupling == coupling)
        if joints is None:
            raise AmbiguousModelError(
                f"an arm has no closed loop and its joints move freely, but a coupling binds "
                f"{coupled}: {coupling}. Naming the `joints` (--joints) drops the coupling"
            )
        notes.append(f"A coupling of {coupled} is dropped: {coupling}.")
    notes += _notes_on_other_joints(model, chain)
    return chain


def skew(first: Joint, second: Joint) -> float:
    """The angle in rad between two axes, whatever their signs."""
    across = np.linalg.norm(np.cross(first.axis, second.axis))
    return math.atan2(across, abs(first.axis @ second.axis))


def are_parallel(joints: Sequence[Joint]) -> bool:
    return all(skew(joints[0], joint) <= MAX_SKEW for joint in joints)


def fingers(model: Model, wrist: int) -> list[int]:
    """The first joint of each finger, or of the one moving jaw, if this joint carries a gripper."""
    branches = model.children(wrist)
    if not branches or len(_hinges(model, model.path(wrist))) < 2:
        return []
    if len(branches) == 1:
        return branches if _is_jaw(model, wrist, branches[0]) else []
    return branches if _are_fingers(model, wrist, branches) else []


def _are_fingers(model: Model, wrist: int, branches: list[int]) -> bool:
    if all(_is_finger_joint(model, branch) for branch in branches):
        return True
    trees = [model.subtree(branch) for branch in branches]
    with_hand = sum(_has_frame(model, tree, _is_hand) for tree in trees)
    if not with_hand and _has_frame(model, [wrist], _is_hand):
        return True
    if with_hand == 1:  # that branch is the arm, and the others are attached to it
        return False
    # Otherwise fingers are light and short, and alike or many.
    beyond = set().union(*trees)
    sizes = [len(tree) for tree in trees]
    is_light = _mass(model, beyond) <= _mass(model, model.path(wrist)) / 4
    to_fingers = max(model.distance(branch) for branch in branches)
    is_short = max(map(model.distance, beyond)) <= 2 * to_fingers
    is_even = max(sizes) - min(sizes) <= 1 or len(branches) > 2
    return is_light and is_short and is_even


def _is_jaw(model: Model, wrist: int, joint: int) -> bool:
    """A joint that is named so, or that comes after the hand. In a planar chain none is."""
    beyond = model.subtree(joint)
    is_planar = are_parallel(_hinges(model, [*model.path(wrist), *beyond]))
    if is_planar or _has_frame(model, beyond, _is_hand):
        return False
    follows_hand = _has_frame(model, [wrist], _is_hand_or_tip)
    if _is_finger_joint(model, joint):  # but the joint that turns a whole gripper may be named so
        return follows_hand or len(model.children(joint)) < 2
    return follows_hand and not _has_frame(model, beyond, _is_near_hand)


def _is_finger_joint(model: Model, index: int) -> bool:
    """By its name. In a robot that is itself a finger, every joint has such a name."""
    first = model.joints[model.path(index)[0]]
    return _is_like_a_finger(model.joints[index].name) and not _is_like_a_finger(first.name)


def _named(model: Model, joints: Sequence[str]) -> list[int]:
    known = model.names(range(len(model.joints)))
    chain = sorted(known.index(checks.choice("joint", name, known)) for name in joints)
    if not chain:
        raise ValueError("joints must name at least one joint")
    for inner, outer in itertools.pairwise(chain):
        if inner == outer:
            raise ValueError(f"joints names {known[inner]} twice")
        if inner not in model.path(outer):
            raise ValueError(f"{known[inner]} and {known[outer]} are on different branches")
    return chain


def _to_hand(model: Model, hand: str | None) -> list[int]:
    if not model.joints:
        raise ValueError("there is no joint that moves")
    if hand is None:
        path = _trunk(model)
    else:
        path = model.path(max(model.frames_named(hand), key=lambda f: f.is_hint).parent_joint)
        wrists = (index for index in path if len(fingers(model, index)) > 1)
        path = model.path(next(wrists, _last(path)))
    chain = [index for index in path if model.joints[index].kind not in (SLIDING, *_FLOATING)]
    if not chain:
        moved = "anything" if hand is None else f"`hand` {hand!r}"
        raise ValueError(f"no hinge moves {moved}, and an arm is a chain of hinges")
    return chain


def _last(path: list[int]) -> int:
    return path[-1] if path else GROUND


def _trunk(model: Model) -> list[int]:
    """The joints from the ground to the gripper, or else to the end of the only arm."""
    path: list[int] = []
    while branches := [b for b in model.children(_last(path)) if _turns(model, b)]:
        if path and fingers(model, path[-1]):
            break
        path.append(_main_branch(model, _last(path), branches))
    return path


def _turns(model: Model, branch: int) -> bool:
    return any(model.joints[index].kind in (HINGE, "ball") for index in model.subtree(branch))


def _main_branch(model: Model, fork: int, branches: list[int]) -> int:
    """The only branch that leads to a hand, or the only one with several hinges."""

    def has_hand(branch: int) -> bool:
        return _has_frame(model, model.subtree(branch), _is_near_hand)

    def is_long(branch: int) -> bool:
        return len(_hinges(model, model.subtree(branch))) >= 2

    # A prop beside the arm, such as a door or a movable target, may have any name.
    for test in (is_long, has_hand) if fork == GROUND else (has_hand, is_long):
        branches = list(filter(test, branches)) or branches
    if len(branches) == 1:
        return branches[0]
    where = "at its base" if fork == GROUND else f"after {model.joints[fork].name}"
    raise AmbiguousModelError(
        f"the robot branches {where} into {listed(model.names(branches))}, and an arm is one "
        "chain. Choose one by giving its end as `hand` (--hand), such as "
        + listed(_end_of(model, branch) for branch in branches)
    )


def _end_of(model: Model, branch: int) -> str:
    """A frame to suggest: the first that is named like a hand, or else the last."""
    tree = model.subtree(branch)
    frames = [f for f in model.frames if f.parent_joint in tree and f.is_hint]
    frames = [frame for frame in frames if not _is_accessory(frame.name)] or frames
    frames.sort(key=lambda frame: len(model.path(frame.parent_joint)))
    hands = [f for test in (_is_hand, _is_near_hand) for f in frames if test(f.name)]
    return (hands or frames[::-1])[0].name


def _hinges(model: Model, joints: Collection[int]) -> list[Joint]:
    return [model.joints[index] for index in joints if model.joints[index].kind == HINGE]


def _mass(model: Model, joints: Collection[int]) -> float:
    return sum(body.mass for body in model.bodies if body.parent_joint in joints)


def _has_frame(model: Model, joints: Collection[int], is_named: Callable[[str], bool]) -> bool:
    return any(
        is_named(frame.name) and not _is_accessory(frame.name)
        for frame in model.frames
        if frame.parent_joint in joints and frame.is_hint
    )


def _notes_on_other_joints(model: Model, chain: list[int]) -> list[str]:
    attached = model.subtree(chain[0]) | set(model.path(chain[0]))
    locked = [model.joints[index] for index in sorted(attached - set(chain))]
    kinds = {
        "The base floats in the file, but is fixed here": [
            joint.name for joint in locked if joint.kind in _FLOATING
        ],
        "An arm has only hinges, so these sliding joints are locked at zero": [
            joint.name for joint in locked if joint.kind == SLIDING
        ],
        "Locked at zero": [j.name for j in locked if j.kind not in (SLIDING, *_FLOATING)],
        "Zero is outside the range of": [j.name for j in locked if not j.lower <= 0 <= j.upper],
        "Left out, as no part of the arm": model.names(
            index for index in range(len(model.joints)) if index not in attached
        ),
    }
    return [f"{kind}: {listed(joints)}." for kind, joints in kinds.items() if joints]


class LastLink:
    """Everything that the last joint moves. If all axes are parallel, distances are across them."""

    def __init__(self, model: Model, chain: list[int], link: Link) -> None:
        joints = [model.joints[index] for index in chain]
        self._model = model
        self._chain = chain
        self._link = link
        self._joint = joints[-1]
        self._subtree = model.subtree(chain[-1])
        self._is_planar = are_parallel(joints)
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
            raise AmbiguousModelError(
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
            if frame.is_hint and is_named(frame.name) and not _is_mid_link(frame.name)
        ]

    def _by_name(self) -> Frame | None:
        """A frame named like a hand, or else where the chain branches into fingers."""
        if self._is_planar:
            on_axis = self._hints(_is_hand) if self._rolls else []  # as a SCARA's tool is
            return self._farthest(self._apart(self._hints(_is_hand_or_tip)) or on_axis)
        roots = fingers(self._model, self._chain[-1])
        on_fingers = set().union(*map(self._model.subtree, roots))
        for is_named in (_is_hand_or_tip, _is_near_hand):
            frames = [f for f in self._hints(is_named) if f.parent_joint not in on_fingers]
            if found := self._farthest([f for f in frames if not _is_accessory(f.name)]):
                return found
        if len(roots) > 1:
            middle = np.mean([self._model.joints[root].point for root in roots], axis=0)
            return self._place(_MIDDLE + listed(self._model.names(roots)), middle)
        return self._farthest(self._apart(self._hints(_is_tip)))

    def _by_extent(self) -> Frame | None:
        """The farthest frame, or else the end of the shapes, unless the link goes well beyond."""
        frames = self._apart(self._hints())
        frames = [f for f in frames if self._is_planar or not _is_accessory(f.name)]
        ends = [self._place(each.name, end) for each in self._link.primitives for end in each.ends]
        frame = self._farthest(frames)
        end = self._farthest(self._apart(ends))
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


def _has_word(words: set[str]) -> Callable[[str], bool]:
    return lambda name: bool(_words(name) & words)


_is_hand = _has_word(_HAND)
_is_tip = _has_word(_TIP)
_is_hand_or_tip = _has_word(_HAND | _TIP)
_is_mid_link = _has_word(_MID_LINK)
# Such as `hand_camera`, which is not the hand that carries it.
_is_accessory = _has_word(_FINGER | _SENSOR | _MARKER | _MID_LINK)


def _is_near_hand(name: str) -> bool:
    """A hand, or a part beside one, such as a flange or a gripper's housing."""
    return _is_hand_or_tip(name) or any(word.startswith(_WRIST_PREFIXES) for word in _words(name))


def _is_like_a_finger(name: str) -> bool:
    words = _words(name)
    return bool(words & (_FINGER | {"gripper", "grip"})) and not words & _TURNING


def _words(name: str) -> set[str]:
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}
