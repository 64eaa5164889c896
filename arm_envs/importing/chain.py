"""Choosing which of a model's joints form the arm."""

import itertools
import math
from collections.abc import Callable, Collection, Sequence

import numpy as np

from arm_envs import checks
from arm_envs.importing import names
from arm_envs.importing.model import GROUND, HINGE, SLIDING, Joint, Model, listed

MAX_SKEW = 0.005  # rad: files round π/2 to 1.57 and π to 3.14, and such errors add up
_FLOATING = ("free", "floating", "planar")


def choose_chain(
    model: Model, joints: Sequence[str] | None, hand: str | None, notes: list[str]
) -> list[int]:
    """Hinges from the base outwards: those named, or else those from the base to the hand."""
    chain = _to_hand(model, hand) if joints is None else _named(model, joints)
    kept = [model.joints[index] for index in chain]
    for joint in kept:
        if joint.kind != HINGE:
            raise ValueError(
                f"{joint.name} is a {joint.kind} joint, and an arm has hinges. To lock it, leave "
                "it out of `joints` (--joints)"
            )
    for coupling in dict.fromkeys(joint.coupling for joint in kept if joint.coupling):
        coupled = listed(joint.name for joint in kept if joint.coupling == coupling)
        if joints is None:
            raise ValueError(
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
    with_hand = sum(_has_frame(model, tree, names.is_hand) for tree in trees)
    if not with_hand and _has_frame(model, [wrist], names.is_hand):
        return True
    if with_hand == 1:  # that branch is the arm, and the others are attached to it
        return False
    # Otherwise fingers are light and short, and alike or many.
    beyond, sizes = set().union(*trees), [len(tree) for tree in trees]
    is_light = _mass(model, beyond) <= _mass(model, model.path(wrist)) / 4
    to_fingers = max(model.distance(branch) for branch in branches)
    is_short = max(map(model.distance, beyond)) <= 2 * to_fingers
    is_even = max(sizes) - min(sizes) <= 1 or len(branches) > 2
    return is_light and is_short and is_even


def _is_jaw(model: Model, wrist: int, joint: int) -> bool:
    """A joint that is named so, or that comes after the hand. In a planar chain none is."""
    beyond = model.subtree(joint)
    is_planar = are_parallel(_hinges(model, [*model.path(wrist), *beyond]))
    if is_planar or _has_frame(model, beyond, names.is_hand):
        return False
    follows_hand = _has_frame(model, [wrist], names.is_hand_or_tip)
    if _is_finger_joint(model, joint):  # but the joint that turns a whole gripper may be named so
        return follows_hand or len(model.children(joint)) < 2
    return follows_hand and not _has_frame(model, beyond, names.is_near_hand)


def _is_finger_joint(model: Model, index: int) -> bool:
    """By its name. In a robot that is itself a finger, every joint has such a name."""
    first = model.joints[model.path(index)[0]]
    return names.is_finger_joint(model.joints[index].name) and not names.is_finger_joint(first.name)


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
        return _has_frame(model, model.subtree(branch), names.is_near_hand)

    def is_long(branch: int) -> bool:
        return len(_hinges(model, model.subtree(branch))) >= 2

    # A prop beside the arm, such as a door or a movable target, may have any name.
    for test in (is_long, has_hand) if fork == GROUND else (has_hand, is_long):
        branches = list(filter(test, branches)) or branches
    if len(branches) == 1:
        return branches[0]
    where = "at its base" if fork == GROUND else f"after {model.joints[fork].name}"
    raise ValueError(
        f"the robot branches {where} into {listed(model.names(branches))}, and an arm is one "
        "chain. Choose one by giving its end as `hand` (--hand), such as "
        + listed(_end_of(model, branch) for branch in branches)
    )


def _end_of(model: Model, branch: int) -> str:
    """A frame to suggest: the first that is named like a hand, or else the last."""
    tree = model.subtree(branch)
    frames = [f for f in model.frames if f.parent_joint in tree and f.is_hint]
    frames = [frame for frame in frames if not names.is_accessory(frame.name)] or frames
    frames.sort(key=lambda frame: len(model.path(frame.parent_joint)))
    hands = [f for test in (names.is_hand, names.is_near_hand) for f in frames if test(f.name)]
    return (hands or frames[::-1])[0].name


def _hinges(model: Model, joints: Collection[int]) -> list[Joint]:
    return [model.joints[index] for index in joints if model.joints[index].kind == HINGE]


def _mass(model: Model, joints: Collection[int]) -> float:
    return sum(body.mass for body in model.bodies if body.parent_joint in joints)


def _has_frame(model: Model, joints: Collection[int], is_named: Callable[[str], bool]) -> bool:
    return any(
        is_named(frame.name) and not names.is_accessory(frame.name)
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
