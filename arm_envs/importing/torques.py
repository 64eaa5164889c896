"""An imported arm's torque limits: given, read from the file, or estimated from its loads."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from arm_envs import checks
from arm_envs.importing.chain import are_parallel
from arm_envs.importing.model import TINY, Joint, Link, Vector, listed, names_of
from arm_envs.mechanics.parameters import one_turn
from arm_envs.mechanics.serial_arm import SerialArm

_EARTH = 9.81  # m/s²: sizes the motors even if the file has no gravity
_OUT_OF_SCALE = 25  # a torque limit this many times over or under the load is likely a placeholder
_POSES = 200
_FULL_TURN = 6.2  # rad, as files round it
_SPEED = 5.0  # rad/s, of a brisk move
_ACCELERATION = 10.0  # rad/s²


class Loads:
    """What each joint carries, with all the links beyond it stretched out in one line."""

    def __init__(self, links: list[Link], gravity: Vector, arm: SerialArm) -> None:
        self.arm = arm
        self.joints = joints = [link.joint for link in links]
        view = joints[0].across if are_parallel(joints) else np.eye(3)
        steps = np.linalg.norm(np.diff([joint.point for joint in joints], axis=0) @ view, axis=1)
        starts = np.cumsum([0, *steps])
        masses = np.array([max(link.mass, TINY) for link in links])
        own = np.array([link.moment for link in links]) / masses
        spreads = np.sqrt([np.sum((view @ link.centre) ** 2) for link in links] + own)
        levers = np.triu(starts + spreads - starts[:, None])
        self.mass = masses.sum()
        self.gravity = np.linalg.norm(view @ gravity)
        self.moments = levers @ masses  # kg·m
        self.inertias = levers**2 @ masses  # kg·m²
        self.friction, self.damping, self.armature = np.transpose(
            [(joint.friction, joint.damping, joint.armature) for joint in joints]
        )


def torque_limits(
    loads: Loads, order: Sequence[str] | None, given: ArrayLike | None, notes: list[str]
) -> Vector:
    """N·m from the base outwards. `given` values are in the `order` of the user's names."""
    names = [joint.name for joint in loads.joints]
    if order is not None and list(order) != names:
        notes.append(f"The joints are put in order from the base: {listed(names)}.")
    if given is None:
        return _from_file(loads, notes)
    values = checks.real_array("max_torque", given)
    if values.shape not in ((), (1,), (len(names),)):
        raise ValueError(f"max_torque must be one value, or one each for {listed(names)}")
    if any(own := [joint.max_torque for joint in loads.joints]):
        theirs = ", ".join("none" if value is None else f"{value:g}" for value in own)
        notes.append(f"`max_torque` replaces the file's limits in N·m: {theirs}.")
    return np.broadcast_to(values, len(names))[[list(order or names).index(n) for n in names]]


def _from_file(loads: Loads, notes: list[str]) -> Vector:
    """URDF requires an effort limit, so authors who do not know it write 0, 1 or 1000."""
    joints = loads.joints
    is_driven = np.array([not joint.is_passive for joint in joints])
    is_trusted = np.array([joint.has_actuator for joint in joints])
    limits = np.where(is_driven, np.array([joint.max_torque for joint in joints], float), 0.0)
    unfilled = (limits == 0) & is_driven & ~is_trusted
    if not (limits > 0).any():
        limits[is_driven | ~is_driven.any()] = np.nan
    elif unfilled.mean() >= 0.5 and not _may_be_a_pendulum(joints):
        limits[unfilled] = np.nan
    for size, odd in (("large", _too_large(loads, limits)), ("small", _too_small(loads, limits))):
        if odd.any():
            notes.append(
                f"{names_of(joints, odd)}: a torque limit of "
                f"{listed(f'{limit:g}' for limit in limits[odd])} N·m is so {size} for an arm of "
                f"{loads.mass:.3g} kg that it looks like a placeholder. "
                "`max_torque` (--max-torque) gives the real one."
            )
            limits[odd & ~is_trusted] = np.nan
    if (unknown := np.isnan(limits)).any():
        limits[unknown] = _estimates(loads)[unknown]
        notes.append(
            f"{names_of(joints, unknown)}: the file has no real torque limit, so it is estimated "
            f"as {', '.join(f'{limit:g}' for limit in limits[unknown])} N·m, twice what holds and "
            "swings the outstretched arm. `max_torque` (--max-torque) gives the real one."
        )
    if (passive := limits == 0).any():
        notes.append(f"Passive, with no motor or an effort of 0: {names_of(joints, passive)}.")
    return limits


def _estimates(loads: Loads) -> Vector:
    holding = max(_EARTH, loads.gravity) * loads.moments + loads.friction
    swinging = _ACCELERATION * (loads.inertias + loads.armature) + _SPEED * loads.damping
    return np.array([float(f"{2 * torque:.2g}") for torque in holding + swinging])


def _may_be_a_pendulum(joints: list[Joint]) -> bool:
    """A single, double or triple one, whose motors are weak or missing on purpose."""
    return len(joints) < 3 or (len(joints) == 3 and are_parallel(joints))


def _too_large(loads: Loads, limits: Vector) -> Vector:
    # A geared joint also needs torque for its own losses at 10 rad/s, and its rotor at 100 rad/s².
    needs = _EARTH * loads.moments[0] + loads.friction + 10 * loads.damping + 100 * loads.armature
    return np.asarray(limits > _OUT_OF_SCALE * needs)


def _too_small(loads: Loads, limits: Vector) -> Vector:
    """Those that cannot hold the home pose, or if all are alike, every pose; and their like."""
    arm = loads.arm
    is_weak = (limits > 0) & (limits < loads.gravity * loads.moments)
    if not is_weak.any():
        return is_weak
    poses = arm.home[None]
    if np.ptp(limits) == 0:
        poses = np.random.default_rng(0).uniform(*one_turn(arm), (_POSES, arm.n_links))
    needs = np.abs(arm.gravity_torque(poses)).max(axis=0)
    swings_up = not limits.all() or arm.max_angle[0] - arm.min_angle[0] > _FULL_TURN
    if swings_up and _may_be_a_pendulum(loads.joints):
        needs /= _OUT_OF_SCALE
    return np.isin(limits, limits[is_weak & (limits < needs)]) & (limits < _estimates(loads))
