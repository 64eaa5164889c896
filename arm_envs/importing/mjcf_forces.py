"""What acts on a compiled MuJoCo model's joints: motors, tendons and equality constraints."""

import math
from collections.abc import Iterable

import mujoco
import numpy as np

from arm_envs.importing.model import Joint, Model, Vector

_UNBOUNDED = np.array([-math.inf, math.inf])
_TRN, _DYN, _EQ, _WRAP = mujoco.mjtTrn, mujoco.mjtDyn, mujoco.mjtEq, mujoco.mjtWrap
_FOLLOWING_THE_CONTROL = (_DYN.mjDYN_NONE, _DYN.mjDYN_FILTER, _DYN.mjDYN_FILTEREXACT)


def is_on(compiled: mujoco.MjModel, *flags: str) -> bool:
    """Whether none of these is disabled."""
    bits = (int(getattr(mujoco.mjtDisableBit, f"mjDSBL_{flag}")) for flag in flags)
    return not any(compiled.opt.disableflags & bit for bit in bits)


def add_couplings(model: Model, compiled: mujoco.MjModel) -> None:
    for index in np.flatnonzero(compiled.eq_active0 & is_on(compiled, "CONSTRAINT", "EQUALITY")):
        name = compiled.equality(index).name or index
        for joint in _coupled_joints(model, compiled, index):
            model.joints[joint].coupling = f"the equality constraint {name}"


def _coupled_joints(model: Model, compiled: mujoco.MjModel, equality: int) -> set[int]:
    kind = _EQ(compiled.eq_type[equality])
    both = compiled.eq_obj1id[equality], compiled.eq_obj2id[equality]
    things = [thing for thing in both if thing >= 0]
    if kind == _EQ.mjEQ_JOINT:
        return set(things)
    if kind == _EQ.mjEQ_TENDON:
        return {joint for tendon in things for joint in _tendon_joints(model, compiled, tendon)}
    on_sites = compiled.eq_objtype[equality] == int(mujoco.mjtObj.mjOBJ_SITE)
    bodies = compiled.site_bodyid[things] if on_sites else things
    if (compiled.body_mocapid[compiled.body_rootid[bodies]] >= 0).any():
        return set()  # a tie to a mocap body moves the arm, but closes no loop
    return _joints_between(model, bodies)


def _tendon_joints(model: Model, compiled: mujoco.MjModel, tendon: int) -> set[int]:
    start = compiled.tendon_adr[tendon]
    wraps = slice(start, start + compiled.tendon_num[tendon])
    kinds = compiled.wrap_type[wraps]
    things = compiled.wrap_objid[wraps]
    sites = things[kinds == int(_WRAP.mjWRAP_SITE)]
    joints = things[kinds == int(_WRAP.mjWRAP_JOINT)]
    geoms = things[kinds > int(_WRAP.mjWRAP_SITE)]  # which it wraps around
    bodies = [*compiled.site_bodyid[sites], *compiled.geom_bodyid[geoms]]
    return {*joints, *_joints_between(model, bodies)}


def _pulled_joints(
    model: Model, compiled: mujoco.MjModel, kind: mujoco.mjtTrn, things: Vector
) -> set[int]:
    """Those on which an actuator acts through a tendon or a site."""
    if kind == _TRN.mjTRN_TENDON:
        return _tendon_joints(model, compiled, things[0])
    if kind in (_TRN.mjTRN_SITE, _TRN.mjTRN_SLIDERCRANK):
        return _joints_between(model, [compiled.site_bodyid[s] if s >= 0 else 0 for s in things])
    return set()


def _joints_between(model: Model, bodies: Iterable[int]) -> set[int]:
    paths = [set(model.path(model.bodies[body].parent_joint)) for body in bodies]
    return set.union(*paths) - set.intersection(*paths) if paths else set()


def add_motors(model: Model, compiled: mujoco.MjModel) -> None:
    """How a drive differs from our torque motor is for the comparison with MuJoCo to say."""
    ranges = np.zeros((len(model.joints), 2))
    driven = set()
    for index, things in enumerate(compiled.actuator_trnid):
        kind = _TRN(compiled.actuator_trntype[index])
        group = int(compiled.actuator_group[index])
        is_enabled = not (0 <= group <= 30 and compiled.opt.disableactuator >> group & 1)
        if kind in (_TRN.mjTRN_JOINT, _TRN.mjTRN_JOINTINPARENT):
            joint = model.joints[things[0]]
            gear = compiled.actuator_gear[compiled.actuator_outadr[index], 0]
            # An actuator's own armature and damping act even while it is disabled.
            joint.armature += gear**2 * compiled.actuator_armature[index]
            joint.damping += gear**2 * compiled.actuator_damping[index] * is_on(compiled, "DAMPER")
            if is_enabled:
                ranges[things[0]] += _drive(compiled, index, gear, joint)
                driven.add(things[0])
        elif is_enabled:
            for pulled in _pulled_joints(model, compiled, kind, things):
                ranges[pulled] = _UNBOUNDED
                driven.add(pulled)
                model.joints[pulled].notes.append("a motor replaces the drive by a tendon or site")
    for index, joint in enumerate(model.joints):
        low, high = ranges[index] if driven else _UNBOUNDED
        if compiled.jnt_actfrclimited[index]:
            low, high = np.clip([low, high], *compiled.jnt_actfrcrange[index])
        if low == high == 0 or 0 < min(-low, high) < math.inf:
            joint.max_torque = abs(min(-low, high))
        joint.has_actuator = index in driven
        joint.is_passive = bool(driven) and index not in driven


def _drive(compiled: mujoco.MjModel, index: int, gear: float, joint: Joint) -> Vector:
    """An actuator's range of torque. A servo's gains are added to the joint's."""
    force = _UNBOUNDED
    has_fixed_gain = not compiled.actuator_gaintype[index] and compiled.actuator_plugin[index] < 0
    is_biased = compiled.actuator_biastype[index] and compiled.actuator_biasprm[index].any()
    if has_fixed_gain and compiled.actuator_biastype[index] == int(mujoco.mjtBias.mjBIAS_AFFINE):
        _, stiffness, damping = -(gear**2) * compiled.actuator_biasprm[index, :3]
        joint.servo_kp += stiffness
        joint.servo_kd += max(damping, 0.0)
    if has_fixed_gain and not is_biased:
        control = compiled.actuator_ctrladr[index]
        follows = _DYN(compiled.actuator_dyntype[index]) in _FOLLOWING_THE_CONTROL
        if follows and compiled.actuator_ctrllimited[control] and is_on(compiled, "CLAMPCTRL"):
            force = compiled.actuator_ctrlrange[control]
        if compiled.actuator_actlimited[index]:
            force = np.clip(force, *compiled.actuator_actrange[index])
        force = _scaled(force, compiled.actuator_gainprm[index, 0])
    if compiled.actuator_forcelimited[index]:
        force = np.clip(force, *compiled.actuator_forcerange[index])
    return _scaled(force, gear)


def _scaled(interval: Vector, factor: float) -> Vector:
    return np.sort(interval * factor) if factor else np.zeros(2)
