"""From a `Model` to an arm. Only the last step differs between planar and spatial arms."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from arm_envs import checks
from arm_envs.importing.chain import are_parallel, choose_chain, skew
from arm_envs.importing.hand import LastLink
from arm_envs.importing.joint_notes import joint_notes
from arm_envs.importing.masses import merge_links
from arm_envs.importing.model import MIN_DISTANCE, ImportedArm, Joint, Model, Vector, listed
from arm_envs.importing.planar import planar_arm
from arm_envs.importing.spatial import spatial_arm
from arm_envs.importing.torques import Loads, torque_limits
from arm_envs.mechanics.mjcf import NO_STOP
from arm_envs.mechanics.parameters import MAX_LINKS, MAX_SPATIAL_LINKS
from arm_envs.mechanics.serial_arm import SerialArm

_LONGEST = 20.0  # m: an arm longer than this suggests that the file is in mm


def convert(
    model: Model,
    names: Sequence[str] | None = None,
    hand: str | float | None = None,
    max_torque: ArrayLike | None = None,
    spatial: bool = False,
) -> ImportedArm:
    notes = list(model.notes)
    chain = choose_chain(model, names, hand if isinstance(hand, str) else None, notes)
    joints = [model.joints[index] for index in chain]
    links = merge_links(model, chain, notes)
    frame = LastLink(model, chain, links[-1]).hand(hand, notes)

    is_planar = not spatial and _suits_a_plane(joints, frame.point, notes)
    if len(chain) > (MAX_LINKS if is_planar else MAX_SPATIAL_LINKS):
        raise ValueError(
            f"a spatial arm has up to {MAX_SPATIAL_LINKS} joints and a planar one {MAX_LINKS}; got "
            f"{len(chain)}. Give `joints` (--joints) to lock some"
        )
    terms = _joint_terms(joints, notes)
    build = planar_arm if is_planar else spatial_arm
    imported = build(links, frame, model.gravity, terms | {"max_torque": 0.0}, notes)
    limits = torque_limits(Loads(links, model.gravity, imported.arm), names, max_torque, notes)
    arm = _with_servos(imported.arm.replace(max_torque=limits), joints)
    imported = dataclasses.replace(imported, arm=arm)

    notes += joint_notes(joints)
    if model.compare:  # axes that are not quite parallel have their note already
        tolerance = 10 * max(skew(joints[0], joint) for joint in joints) if is_planar else 0.0
        notes += model.compare(chain, imported, tolerance)
    if (reach := imported.arm.reach) > _LONGEST:
        notes.append(f"The arm is {reach:g} m long. If the file is in mm, convert it to m.")
    notes[:] = dict.fromkeys([*notes, "Shapes and their collisions are dropped."])
    return imported


def _suits_a_plane(joints: list[Joint], hand: Vector, notes: list[str]) -> bool:
    if len(joints) < 2 or not are_parallel(joints):
        return False
    if np.linalg.norm(joints[0].across @ (hand - joints[-1].point)) > MIN_DISTANCE:
        return True
    notes.append(
        f"The hand lies on the axis of {joints[-1].name}, which only turns it, so the arm is a "
        "spatial one. For a planar one, leave that joint out of `joints` (--joints)."
    )
    return False


def _with_servos(arm: SerialArm, joints: list[Joint]) -> SerialArm:
    """A joint that has no position servo in the file keeps the default gains."""
    kp, kd = np.transpose([(joint.servo_kp, joint.servo_kd) for joint in joints])
    if not (has_servo := kp > 0).any():
        return arm
    return arm.replace(
        servo_kp=np.where(has_servo, kp, arm.servo_kp),
        servo_kd=np.where(has_servo, kd, arm.servo_kd),
    )


def _joint_terms(joints: list[Joint], notes: list[str]) -> dict[str, Any]:
    """The arguments that both kinds of arm have, in the file's angles."""
    terms: dict[str, Any] = {"joint_names": [joint.name for joint in joints]}
    for term in ("damping", "friction", "armature"):
        terms[term] = [
            checks.number(f"{joint.name}'s {term}", float(getattr(joint, term)), 0)
            for joint in joints
        ]
    for term in ("speed_limit", "acceleration_limit"):
        terms[term] = [getattr(joint, term) for joint in joints]
    stops = np.array([(joint.lower, joint.upper) for joint in joints])
    lower, upper = np.where(np.abs(stops) >= NO_STOP, np.copysign(np.inf, stops), stops).T
    terms |= {"min_angle": lower, "max_angle": upper}
    if joints[0].home is not None:
        terms["home"] = home = np.clip(np.array([joint.home for joint in joints]), lower, upper)
        if moved := [j.name for j, angle in zip(joints, home, strict=True) if j.home != angle]:
            notes.append(f"{listed(moved)}: the home pose is moved to within the limits.")
    return terms
