"""Choosing which of a model's joints form the arm."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from arm_envs import checks
from arm_envs.importing.model import GROUND, HINGE, Joint, Model, listed
from arm_envs.mechanics.parameters import MAX_LINKS

MAX_SKEW = 0.005  # rad: files round π/2 to 1.57 and π to 3.14, and such errors add up
MIN_DISTANCE = 1e-9  # m: points that are closer than this in the plane count as one


def choose_chain(model: Model, names: Sequence[str] | None, notes: list[str]) -> list[int]:
    """Parallel hinges from the base outwards: those named, or else the model's only arm."""
    chain = _only_arm(model) if names is None else _named(model, names)
    joints = [model.joints[index] for index in chain]
    for joint in joints:
        if joint.kind != HINGE:
            raise _refusal(model, f"{joint.name} is a {joint.kind} joint, and an arm has hinges")
    for joint in joints:
        if (angle := skew(joints[0], joint)) > MAX_SKEW:
            cause = f"{joint.name} is {math.degrees(angle):.3g}° from parallel to {joints[0].name}"
            raise _refusal(model, f"{cause}, so the arm is not planar")
        if angle > 1e-10:
            notes.append(f"{joint.name} is taken as parallel, though {angle:.2g} rad off.")
    if not 2 <= len(chain) <= MAX_LINKS:
        raise _refusal(model, f"an arm has 2 to {MAX_LINKS} joints; got {len(chain)}")
    for coupling in dict.fromkeys(joint.coupling for joint in joints if joint.coupling):
        coupled = listed(joint.name for joint in joints if joint.coupling == coupling)
        if names is None:
            cause = f"an arm's joints move freely, but a coupling binds {coupled}: {coupling}"
            raise _refusal(model, f"{cause}. Naming the joints drops the coupling")
        notes.append(f"A coupling of {coupled} is dropped: {coupling}.")
    notes += _notes_on_other_joints(model, chain)
    return chain


def skew(first: Joint, second: Joint) -> float:
    """The angle in rad between two axes, whatever their signs."""
    across = np.linalg.norm(np.cross(first.axis, second.axis))
    return math.atan2(across, abs(first.axis @ second.axis))


def _named(model: Model, names: Sequence[str]) -> list[int]:
    known = model.names(range(len(model.joints)))
    chain = sorted(known.index(checks.choice("joint", name, known)) for name in names)
    for inner, outer in itertools.pairwise(chain):
        if inner == outer:
            raise ValueError(f"joints names {known[inner]} twice")
        if inner not in model.path(outer):
            raise _refusal(model, f"{known[inner]} and {known[outer]} are on different branches")
    return chain


def _only_arm(model: Model) -> list[int]:
    """The only mechanism with two or more hinges, up to its gripper. A movable target has fewer."""
    trees = [model.subtree(root) for root in _child_joints(model, GROUND)]
    hinges = [sum(model.joints[index].kind == HINGE for index in tree) for tree in trees]
    arms = [tree for tree, count in zip(trees, hinges, strict=True) if count >= 2]
    if len(arms) > 1:
        bases = listed(model.names(map(min, arms)))
        raise _refusal(model, f"there are {len(arms)} mechanisms, which start at {bases}")
    if not trees:
        raise ValueError("there is no joint that moves")
    trunk = [min(arms[0] if arms else trees[int(np.argmax(hinges))])]
    while len(branches := _child_joints(model, trunk[-1])) == 1:
        trunk += branches
    if branches and not _is_gripper(model, trunk, branches):
        names = listed(model.names(branches))
        raise _refusal(model, f"the chain branches after {model.joints[trunk[-1]].name}: {names}")
    return trunk


def _child_joints(model: Model, parent_joint: int) -> list[int]:
    return [index for index, joint in enumerate(model.joints) if joint.parent_joint == parent_joint]


def _is_gripper(model: Model, trunk: list[int], branches: list[int]) -> bool:
    """Whether the branches look like fingers: light, at the arm's end, and of similar length."""
    fingers = [model.subtree(branch) for branch in branches]
    sizes, all_fingers = [len(finger) for finger in fingers], set().union(*fingers)
    own, theirs = (
        sum(body.mass for body in model.bodies if body.parent_joint in part)
        for part in (trunk, all_fingers)
    )
    return len(trunk) >= 2 and theirs <= own / 4 and max(sizes) - min(sizes) <= 1


def _notes_on_other_joints(model: Model, chain: list[int]) -> list[str]:
    attached = model.subtree(chain[0]) | set(model.path(chain[0]))
    locked = [model.joints[index] for index in sorted(attached - set(chain))]
    kinds = {
        "Locked at zero": [joint.name for joint in locked],
        "Zero is outside the range of": [j.name for j in locked if not j.lower <= 0 <= j.upper],
        "Left out, as no part of the arm": model.names(
            index for index in range(len(model.joints)) if index not in attached
        ),
    }
    return [f"{kind}: {listed(names)}." for kind, names in kinds.items() if names]


def _refusal(model: Model, cause: str) -> ValueError:
    options = [" ".join(model.names(chain)) for chain in _planar_chains(model)[:4]]
    if not options:
        return ValueError(f"{cause}. No two hinges of one chain are parallel and apart")
    return ValueError(
        f"{cause}. Give `joints` (--joints) to lock the others. These would do: "
        + "; or ".join(options)
    )


def _planar_chains(model: Model) -> list[tuple[int, ...]]:
    """Chains of adjacent parallel hinges, longest first. Failing that, allow joints between."""
    parent_joints = {joint.parent_joint for joint in model.joints}
    paths = [model.path(index) for index in range(len(model.joints)) if index not in parent_joints]
    for may_skip in (False, True):
        chains = {chain for path in paths[:50] for chain in _parallel_sets(model, path, may_skip)}
        if chains:
            return sorted(chains, key=lambda chain: (-len(chain), chain))
    return []


def _parallel_sets(model: Model, path: list[int], may_skip: bool) -> list[tuple[int, ...]]:
    sets: list[list[int]] = []
    for index in path[: 4 * MAX_LINKS]:
        joint = model.joints[index]
        if joint.kind != HINGE:
            continue
        for members in sets:
            first, last = model.joints[members[0]], model.joints[members[-1]]
            if skew(first, joint) <= MAX_SKEW and (may_skip or joint.parent_joint == members[-1]):
                apart = np.linalg.norm(np.cross(joint.point - last.point, first.axis))
                members += [index] * bool(apart > MIN_DISTANCE)
                break
        else:
            sets.append([index])
    return [tuple(members[:MAX_LINKS]) for members in sets if len(members) >= 2]
