"""An imported arm's torque limits: given, read from the file, or estimated from its loads."""

import numpy as np
from numpy.typing import ArrayLike

from arm_envs import checks
from arm_envs.importing.model import Linkage, Vector, listed
from arm_envs.mechanics.parameters import one_turn
from arm_envs.mechanics.serial_arm import SerialArm

_EARTH = 9.81  # m/s²: sizes the motors even if the file has no gravity
_OUT_OF_SCALE = 25  # a torque limit this many times over or under the load is likely a placeholder
_POSES = 200
_FULL_TURN = 6.2  # rad, as files round it
_SPEED = 5.0  # rad/s, of a brisk move
_ACCELERATION = 10.0  # rad/s²
_ADVICE = "`max_torque` (--max-torque) gives the real one"


def given_limits(linkage: Linkage, given: ArrayLike, order: list[str] | None) -> Vector:
    """N·m from the base outwards. Those `given` are in the `order` of the user's names."""
    names = linkage.values("name")
    values = checks.real_array("max_torque", given)
    if values.shape not in ((), (1,), names.shape):
        raise ValueError(f"max_torque must be one value, or one each for {listed(names)}")
    if any((own := linkage.values("max_torque")) > 0):
        theirs = _numbers(own).replace("nan", "none")
        linkage.notes.append(f"`max_torque` replaces the file's limits in N·m: {theirs}.")
    values = np.broadcast_to(values, names.shape)
    return values[list(map(order.index, names))] if order else values


def limits_from_file(linkage: Linkage, arm: SerialArm) -> Vector:
    """URDF requires an effort limit, so authors who do not know it write 0, 1 or 1000."""
    is_driven = ~linkage.values("is_passive")
    is_trusted = linkage.values("has_actuator")
    limits = np.where(is_driven, linkage.values("max_torque"), 0.0)
    unfilled = (limits == 0) & is_driven & ~is_trusted
    # A single, double or triple one has motors that are weak or missing on purpose.
    may_be_a_pendulum = arm.n_links <= (3 if linkage.is_parallel else 2)
    if not any(limits > 0):
        limits[is_driven | ~is_driven.any()] = np.nan
    elif unfilled.mean() >= 0.5 and not may_be_a_pendulum:
        limits[unfilled] = np.nan

    moments, inertias = _outstretched(linkage, arm.masses)
    gravity = np.linalg.norm(linkage.view @ linkage.model.gravity)
    holding = max(_EARTH, gravity) * moments + arm.friction
    swinging = _ACCELERATION * (inertias + arm.armature) + _SPEED * arm.damping
    estimates = np.array([float(f"{2 * torque:.2g}") for torque in holding + swinging])
    # A geared joint also needs torque for its own losses at 10 rad/s, and its rotor at 100 rad/s².
    ample = _EARTH * moments[0] + arm.friction + 10 * arm.damping + 100 * arm.armature
    is_large = limits > _OUT_OF_SCALE * ample
    is_small = _too_small(arm, limits, gravity * moments, may_be_a_pendulum) & (limits < estimates)
    for size, odd in (("large", is_large), ("small", is_small)):
        linkage.note(
            odd,
            f"a torque limit of {_numbers(limits[odd])} N·m is so {size} for an arm of "
            f"{arm.masses.sum():.3g} kg that it looks like a placeholder. {_ADVICE}",
        )
        limits[odd & ~is_trusted] = np.nan
    unknown = np.isnan(limits)
    limits[unknown] = estimates[unknown]
    linkage.note(
        unknown,
        f"the file has no real torque limit, so it is estimated as {_numbers(limits[unknown])} "
        f"N·m, twice what holds and swings the outstretched arm. {_ADVICE}",
    )
    linkage.note(limits == 0, "passive, with no motor or an effort of 0")
    return limits


def _outstretched(linkage: Linkage, masses: Vector) -> tuple[Vector, Vector]:
    """The kg·m and kg·m² that each joint carries, with all the links beyond it in one line."""
    starts = np.cumsum([0, *np.linalg.norm(linkage.steps, axis=1)])
    own = [link.moment(link.joint.axis) for link in linkage.links] / masses
    spreads = np.sqrt([np.sum((linkage.view @ link.centre) ** 2) for link in linkage.links] + own)
    levers = np.triu(starts + spreads - starts[:, None])
    return levers @ masses, levers**2 @ masses


def _too_small(arm: SerialArm, limits: Vector, loads: Vector, may_be_a_pendulum: bool) -> Vector:
    """Those that cannot hold the home pose, or if all are alike, every pose; and their like."""
    is_weak = (limits > 0) & (limits < loads)
    if not is_weak.any():
        return is_weak
    poses = arm.home[None]
    if np.ptp(limits) == 0:
        poses = np.random.default_rng(0).uniform(*one_turn(arm), (_POSES, arm.n_links))
    needs = np.abs(arm.gravity_torque(poses)).max(axis=0)
    swings_up = not limits.all() or arm.max_angle[0] - arm.min_angle[0] > _FULL_TURN
    if swings_up and may_be_a_pendulum:
        needs /= _OUT_OF_SCALE
    return np.isin(limits, limits[is_weak & (limits < needs)])


def _numbers(limits: Vector) -> str:
    return ", ".join(f"{limit:g}" for limit in limits)
