"""Finding the arm in a model: which joints form its chain, and where its hand is.

Model files seldom state either, so both are read from names, masses and shapes.
"""

import itertools
import math
import re
from collections.abc import Callable, Collection, Iterable

import numpy as np

from arm_envs import checks
from arm_envs.importing.model import (
    HINGE,
    MIN_DISTANCE,
    SLIDING,
    AmbiguousModelError,
    Frame,
    Joint,
    Linkage,
    Model,
    Vector,
    are_parallel,
    names,
)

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


def choose_chain(model: Model, given: list[str] | None, hand: str | None) -> list[Joint]:
    """Hinges from the base outwards: those given, or else those from the base to the hand."""
    chain = _to_hand(model, hand) if given is None else _named(model, given)
    for joint in chain:
        if joint.kind != HINGE:
            raise AmbiguousModelError(
                f"{joint.name} is a {joint.kind} joint, and an arm has hinges. To lock it, leave "
                "it out of `joints` (--joints)"
            )
        if joint.coupling and given is None:
            raise AmbiguousModelError(
                f"an arm has no closed loop and its joints move freely, but a coupling binds "
                f"{joint.name}: {joint.coupling}. Naming the `joints` (--joints) drops the coupling"
            )
        if joint.coupling:
            joint.notes.append(f"a coupling is dropped: {joint.coupling}")

    attached = chain[0].subtree.union(chain[0].path)
    locked = [joint for joint in model.joints if joint in attached and joint not in chain]
    others = {
        "The base floats in the file, but is fixed here": (
            j for j in locked if j.kind in _FLOATING
        ),
        "An arm has only hinges, so these sliding joints are locked at zero": (
            j for j in locked if j.kind == SLIDING
        ),
        "Locked at zero": _turning(locked),
        "Zero is outside the range of": (j for j in locked if not j.lower <= 0 <= j.upper),
        "Left out, as no part of the arm": (j for j in model.joints if j not in attached),
    }
    for kind, joints in others.items():
        if found := names(joints):
            model.notes.append(f"{kind}: {found}.")
    return chain


def _named(model: Model, given: list[str]) -> list[Joint]:
    known = [joint.name for joint in model.joints]
    places = sorted(known.index(checks.choice("joint", name, known)) for name in given)
    if not (chain := [model.joints[place] for place in places]):
        raise ValueError("joints must name at least one joint")
    for inner, outer in itertools.pairwise(chain):
        if inner is outer:
            raise ValueError(f"joints names {inner.name} twice")
        if inner not in outer.path:
            raise ValueError(f"{inner.name} and {outer.name} are on different branches")
    return chain


def _to_hand(model: Model, hand: str | None) -> list[Joint]:
    """Without a name, the chain leads to the gripper, or else to the end of the only arm."""
    if not model.joints:
        raise ValueError("there is no joint that moves")
    if hand is None:
        end = model.ground
        while branches := [branch for branch in end.children if _turning(branch.subtree)]:
            if _fingers(model, end):
                break
            end = _main_branch(model, end, branches)
    else:
        end = max(model.frames_named(hand), key=lambda frame: frame.is_hint).joint
        end = next((wrist for wrist in end.path if len(_fingers(model, wrist)) > 1), end)
    if not (chain := _turning(end.path)):
        moved = "anything" if hand is None else f"`hand` {hand!r}"
        raise ValueError(f"no hinge moves {moved}, and an arm is a chain of hinges")
    return chain


def _main_branch(model: Model, fork: Joint, branches: list[Joint]) -> Joint:
    """The only branch that leads to a hand, or the only one with several hinges."""
    long = [branch for branch in branches if len(_hinges(branch.subtree)) >= 2]
    with_hand = [each for each in branches if _has_frame(model, each.subtree, _is_near_hand)]
    # A prop beside the arm, such as a door or a movable target, may have any name.
    for fitting in (with_hand, long) if fork.path else (long, with_hand):
        branches = [branch for branch in branches if branch in fitting] or branches
    if len(branches) == 1:
        return branches[0]
    where = f"after {fork.name}" if fork.path else "at its base"
    raise AmbiguousModelError(
        f"the robot branches {where} into {names(branches)}, and an arm is one chain. Choose one "
        "by giving its end as `hand` (--hand), such as "
        + names(_end_of(model, branch) for branch in branches)
    )


def _end_of(model: Model, branch: Joint) -> Frame:
    """A frame to suggest: the first that is named like a hand, or else the last."""
    frames = [frame for frame in model.frames if frame.joint in branch.subtree and frame.is_hint]
    frames = _named_like(_is_main, frames) or frames
    frames.sort(key=lambda frame: len(frame.joint.path))
    return (_named_like(_is_hand, frames) or _named_like(_is_near_hand, frames) or frames[::-1])[0]


def _fingers(model: Model, wrist: Joint) -> list[Joint]:
    """The first joint of each finger, or of the one moving jaw, if this joint carries a gripper."""
    if not wrist.children or len(_hinges(wrist.path)) < 2:
        return []
    is_gripper = _has_jaw if len(wrist.children) == 1 else _has_fingers
    return wrist.children if is_gripper(model, wrist) else []


def _has_fingers(model: Model, wrist: Joint) -> bool:
    branches = wrist.children
    if all(map(_is_finger_joint, branches)):
        return True
    with_hand = sum(_has_frame(model, branch.subtree, _is_hand) for branch in branches)
    if not with_hand and _has_frame(model, [wrist], _is_hand):
        return True
    if with_hand == 1:  # that branch is the arm, and the others are attached to it
        return False
    # Otherwise fingers are light and short, and alike or many.
    beyond = wrist.subtree - {wrist}
    sizes = [len(branch.subtree) for branch in branches]
    is_light = _mass(model, beyond) <= _mass(model, wrist.path) / 4
    is_short = max(map(_way_to, beyond)) <= 2 * max(map(_way_to, branches))
    is_even = max(sizes) - min(sizes) <= 1 or len(branches) > 2
    return is_light and is_short and is_even


def _has_jaw(model: Model, wrist: Joint) -> bool:
    """A joint that is named so, or that comes after the hand. In a planar chain none is."""
    (jaw,) = wrist.children
    is_planar = are_parallel(_hinges([*wrist.path, *jaw.subtree]))
    if is_planar or _has_frame(model, jaw.subtree, _is_hand):
        return False
    follows_hand = _has_frame(model, [wrist], _is_hand_or_tip)
    if _is_finger_joint(jaw):  # but the joint that turns a whole gripper may be named so
        return follows_hand or len(jaw.children) < 2
    return follows_hand and not _has_frame(model, jaw.subtree, _is_near_hand)


def _is_finger_joint(joint: Joint) -> bool:
    """By its name. In a robot that is itself a finger, every joint has such a name."""
    return _is_like_a_finger(joint.name) and not _is_like_a_finger(joint.path[0].name)


def _turning(joints: Iterable[Joint]) -> list[Joint]:
    return [joint for joint in joints if joint.kind in (HINGE, "ball")]


def _hinges(joints: Iterable[Joint]) -> list[Joint]:
    return [joint for joint in joints if joint.kind == HINGE]


def _way_to(end: Joint) -> float:
    """m along its path, from the first joint."""
    return sum(math.dist(a.point, b.point) for a, b in itertools.pairwise(end.path))


def _mass(model: Model, joints: Collection[Joint]) -> float:
    return sum(body.mass for body in model.bodies if body.joint in joints)


def _has_frame(model: Model, joints: Collection[Joint], is_named: Callable[[str], bool]) -> bool:
    return any(
        is_named(frame.name) and _is_main(frame.name)
        for frame in model.frames
        if frame.joint in joints and frame.is_hint
    )


class LastLink:
    """Everything that the last joint moves. Distances are those in the linkage's view."""

    def __init__(self, linkage: Linkage) -> None:
        self._linkage = linkage
        self._link = linkage.links[-1]
        self._joint = joint = linkage.joints[-1]
        self._is_planar = linkage.is_parallel
        self._centre = linkage.view @ self._link.centre
        self._frames = [frame for frame in linkage.model.frames if frame.joint in joint.subtree]
        self._hints = [f for f in self._frames if f.is_hint and not _words(f.name) & _MID_LINK]
        # At least two other joints must move a hand that lies on the last one's axis.
        self._rolls = len(linkage.joints) > 2 and (
            math.hypot(*joint.across @ self._link.centre)
            < _BALANCED * np.linalg.norm(linkage.steps, axis=1).sum()
        )

    def hand(self, given: str | float | None) -> Frame:
        if isinstance(given, str):
            return self._named(given)
        guess = self._by_name() or self._by_extent() or self._by_mass()
        if given is not None:
            return self._at_distance(checks.number("hand", given, MIN_DISTANCE, 1e6), guess)
        if not guess:
            raise AmbiguousModelError(
                f"nothing shows where the link after {self._joint.name} ends. Give `hand` "
                f"(--hand): its distance in m from that joint{self._choices()}"
            )
        note = f"The hand is taken to be {guess.name}. `hand` (--hand) chooses another."
        self._linkage.notes.append(note)
        return guess

    def _offset(self, frame: Frame) -> Vector:
        return self._linkage.view @ (frame.point - self._joint.point)

    def _distance(self, frame: Frame) -> float:
        return math.hypot(*self._offset(frame))

    def _apart(self, frames: list[Frame]) -> list[Frame]:
        return [frame for frame in frames if self._distance(frame) > MIN_DISTANCE]

    def _place(self, name: str, point: Vector) -> Frame:
        """A point that has no frame in the file takes its axes from the last link."""
        return Frame(name, self._joint, point, self._joint.rotation)

    def _choices(self) -> str:
        choices = names(self._apart(self._frames))
        return choices and f", or one of {choices}"

    def _named(self, name: str) -> Frame:
        matches = [each for each in self._linkage.model.frames_named(name) if each in self._frames]
        if self._is_planar:
            usable = self._apart(matches) or (matches if len(self._linkage.joints) > 2 else [])
        else:
            usable = sorted(matches, key=lambda frame: not frame.is_hint)
        if usable:
            return usable[0]
        cause = "lies on the axis of" if matches else "is not moved by"
        raise ValueError(
            f"`hand` {name!r} {cause} {self._joint.name}. Give a distance in m{self._choices()}"
        )

    def _at_distance(self, length: float, guess: Frame | None) -> Frame:
        axis = self._joint.axis
        view = self._linkage.view
        directions = [(self._offset(guess), f"towards {guess.name}")] if guess else []
        if self._rolls and not self._is_planar and abs(axis @ self._centre) > MIN_DISTANCE:
            directions.append((axis * np.sign(axis @ self._centre), "along its axis"))
        directions.append((self._centre, "towards the last link's centre of mass"))
        directions += [(step, "in line with the link before") for step in self._linkage.steps[::-1]]
        directions.append((view[view.diagonal().argmax()], "in no particular direction"))
        direction, towards = next(d for d in directions if math.hypot(*d[0]) > MIN_DISTANCE)
        self._linkage.notes.append(f"The hand is {length:g} m from {self._joint.name}, {towards}.")
        point = self._joint.point + length * direction / np.linalg.norm(direction)
        return Frame("", self._joint, point, (guess or self._joint).rotation)

    def _by_name(self) -> Frame | None:
        """A frame named like a hand, or else where the chain branches into fingers."""
        hints = self._hints
        if self._is_planar:
            on_axis = _named_like(_is_hand, hints) if self._rolls else []  # as a SCARA's tool is
            return self._farthest(self._apart(_named_like(_is_hand_or_tip, hints)) or on_axis)
        roots = _fingers(self._linkage.model, self._joint)
        on_wrist = [frame for frame in hints if frame.joint is self._joint or not roots]
        for is_named in (_is_hand_or_tip, _is_near_hand):
            if found := self._farthest(_named_like(is_named, _named_like(_is_main, on_wrist))):
                return found
        if len(roots) > 1:
            middle = np.mean([root.point for root in roots], axis=0)
            return self._place(_MIDDLE + names(roots), middle)
        return self._farthest(self._apart(_named_like(_is_tip, hints)))

    def _by_extent(self) -> Frame | None:
        """The farthest frame, or else the end of the shapes, unless the link goes well beyond."""
        frames = self._hints if self._is_planar else _named_like(_is_main, self._hints)
        ends = [self._place(each.name, end) for each in self._link.primitives for end in each.ends]
        frame = self._farthest(self._apart(frames))
        end = self._farthest(self._apart(ends))
        centre = math.hypot(*self._centre)
        extent = self._distance(end) if end else 0.0
        if frame and self._distance(frame) >= _SHORT * max(centre, extent):
            return frame
        if end and extent >= _SHORT * centre:
            name = f"the far end of the shape of {end.name.removeprefix(_MIDDLE)}"
            return self._place(name, end.point)
        return None

    def _by_mass(self) -> Frame | None:
        """The end of a rod with the link's centre of mass and inertia, unless it only rolls."""
        unknown = "since the file does not show where the last link ends"
        if self._rolls:
            return self._place(f"{self._joint.name} itself, {unknown}", self._joint.point)
        if (centre := float(np.linalg.norm(self._centre))) <= MIN_DISTANCE:
            return None
        moment = self._link.moment(self._joint.axis)
        length = centre + min(centre, math.sqrt(3 * moment / self._link.mass))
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
        middle = self._place(_MIDDLE + names(farthest), np.mean(list(places.values()), axis=0))
        return middle if self._distance(middle) >= most / 2 else None


def _named_like(is_named: Callable[[str], bool], frames: list[Frame]) -> list[Frame]:
    return [frame for frame in frames if is_named(frame.name)]


def _has_word(words: set[str]) -> Callable[[str], bool]:
    return lambda name: bool(_words(name) & words)


_is_hand = _has_word(_HAND)
_is_tip = _has_word(_TIP)
_is_hand_or_tip = _has_word(_HAND | _TIP)


def _is_main(name: str) -> bool:
    """No accessory, such as `hand_camera`, which is not the hand that carries it."""
    return not _words(name) & (_FINGER | _SENSOR | _MARKER | _MID_LINK)


def _is_near_hand(name: str) -> bool:
    """A hand, or a part beside one, such as a flange or a gripper's housing."""
    return _is_hand_or_tip(name) or any(word.startswith(_WRIST_PREFIXES) for word in _words(name))


def _is_like_a_finger(name: str) -> bool:
    words = _words(name)
    return bool(words & (_FINGER | {"gripper", "grip"})) and not words & _TURNING


def _words(name: str) -> set[str]:
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}
