"""What acts on a compiled MuJoCo model's joints: motors, springs, tendons and constraints."""

import math
from typing import Any

import mujoco
import numpy as np

from arm_envs.importing.model import Joint, Model, Vector

_UNBOUNDED = np.array([-math.inf, math.inf])
_TRN, _DYN, _EQ, _WRAP = mujoco.mjtTrn, mujoco.mjtDyn, mujoco.mjtEq, mujoco.mjtWrap


def is_on(compiled: Any, *flags: str) -> bool:
    """Whether none of these is disabled. Not every release of MuJoCo has every flag."""
    bits = (int(getattr(mujoco.mjtDisableBit, f"mjDSBL_{flag}", 0)) for flag in flags)
    return not any(compiled.opt.disableflags & bit for bit in bits)


def add_forces(model: Model, compiled: Any, carriers: list[int]) -> None:
    """Set the joints' torque limits and ties, and note the forces that an `Arm` does not have."""
    wiring = _Wiring(model, compiled, carriers)
    _add_motors(model, compiled, wiring)
    for index, joint in enumerate(model.joints):
        if compiled.jnt_stiffness[index] or _newer(compiled, "jnt_stiffnesspoly", index).any():
            joint.notes.append("the spring (stiffness) is dropped")
        if _newer(compiled, "dof_dampingpoly", compiled.jnt_dofadr[index]).any():
            joint.notes.append("nonlinear damping is dropped")
    for tendon in range(compiled.ntendon):
        name = compiled.tendon(tendon).name or tendon
        for index in wiring.of_tendon(tendon):
            model.joints[index].notes.append(f"the tendon {name} is dropped, with all its forces")
    for equality in np.flatnonzero(compiled.eq_active0 & is_on(compiled, "CONSTRAINT", "EQUALITY")):
        name = compiled.equality(equality).name or equality
        for index in wiring.of_equality(int(equality)):
            model.joints[index].tie = f"the equality constraint {name}"
    if compiled.opt.density or compiled.opt.viscosity:
        model.notes.append("The drag of the medium (density, viscosity) is dropped.")
    if (compiled.body_plugin >= 0).any():
        model.notes.append("The forces of plugins are dropped.")


class _Wiring:
    """The joints on which a tendon, a constraint or an actuator acts."""

    def __init__(self, model: Model, compiled: Any, carriers: list[int]) -> None:
        self._model, self._compiled, self._carriers = model, compiled, carriers

    def between(self, bodies: Any) -> set[int]:
        paths = [set(self._model.path(self._carriers[body])) for body in bodies]
        return set.union(*paths) - set.intersection(*paths) if paths else set()

    def of_tendon(self, tendon: int) -> set[int]:
        compiled = self._compiled
        start = compiled.tendon_adr[tendon]
        wraps = slice(start, start + compiled.tendon_num[tendon])
        kinds, things = compiled.wrap_type[wraps], compiled.wrap_objid[wraps]
        sites = things[kinds == int(_WRAP.mjWRAP_SITE)]
        joints = things[kinds == int(_WRAP.mjWRAP_JOINT)]
        return {*joints.tolist(), *self.between(compiled.site_bodyid[sites])}

    def of_equality(self, equality: int) -> set[int]:
        compiled = self._compiled
        kind = _EQ(compiled.eq_type[equality])
        things = [ids[equality] for ids in (compiled.eq_obj1id, compiled.eq_obj2id)]
        things = [int(thing) for thing in things if thing >= 0]
        if kind == _EQ.mjEQ_JOINT:
            return set(things)
        if kind == _EQ.mjEQ_TENDON:
            return set().union(*map(self.of_tendon, things))
        on_sites = compiled.eq_objtype[equality] == int(mujoco.mjtObj.mjOBJ_SITE)
        return self.between(compiled.site_bodyid[things] if on_sites else things)

    def of_actuator(self, kind: Any, things: Vector) -> set[int]:
        if kind == _TRN.mjTRN_TENDON:
            return self.of_tendon(things[0])
        if kind in (_TRN.mjTRN_SITE, _TRN.mjTRN_SLIDERCRANK):
            return self.between([self._compiled.site_bodyid[s] if s >= 0 else 0 for s in things])
        return set()


def _add_motors(model: Model, compiled: Any, wiring: _Wiring) -> None:
    ranges, driven = np.zeros((len(model.joints), 2)), set()
    for index, things in enumerate(compiled.actuator_trnid):
        kind, group = _TRN(compiled.actuator_trntype[index]), int(compiled.actuator_group[index])
        if 0 <= group <= 30 and compiled.opt.disableactuator >> group & 1:
            continue
        if kind in (_TRN.mjTRN_JOINT, _TRN.mjTRN_JOINTINPARENT):
            ranges[things[0]] += _drive(compiled, index, model.joints[things[0]])
            driven.add(things[0])
        for pulled in wiring.of_actuator(kind, things):
            ranges[pulled] = _UNBOUNDED
            driven.add(pulled)
            model.joints[pulled].notes.append("a motor replaces the drive by a tendon or site")
    if not driven:
        ranges[:] = _UNBOUNDED
    if not is_on(compiled, "ACTUATION"):
        model.notes.append("The motors work, although a <flag> disables actuation.")
    for index, joint in enumerate(model.joints):
        low, high = ranges[index]
        if compiled.jnt_actfrclimited[index]:
            low, high = np.clip([low, high], *compiled.jnt_actfrcrange[index])
        if low == high == 0 or 0 < min(-low, high) < math.inf:
            joint.max_torque = abs(min(-low, high))
        if joint.max_torque and not math.isclose(-low, high):
            joint.notes.append(f"torques of {low:g} to {high:g} N·m are cut to the weaker side")


def _drive(compiled: Any, index: int, joint: Joint) -> Vector:
    """An actuator's range of torque. Its own armature and damping go to the joint."""
    # In newer releases an actuator may have several controls and outputs, so each has an address.
    control, output = (
        getattr(compiled, f"actuator_{name}adr", range(index + 1))[index]
        for name in ("ctrl", "out")
    )
    gear, dynamics = compiled.actuator_gear[output, 0], _DYN(compiled.actuator_dyntype[index])
    joint.armature += gear**2 * _newer(compiled, "actuator_armature", index)
    if is_on(compiled, "DAMPER"):
        joint.damping += gear**2 * _newer(compiled, "actuator_damping", index)
    if _newer(compiled, "actuator_dampingpoly", index).any():
        joint.notes.append("nonlinear damping is dropped")
    force = _UNBOUNDED
    is_biased = compiled.actuator_biastype[index] and compiled.actuator_biasprm[index].any()
    if is_biased or compiled.actuator_gaintype[index] or compiled.actuator_plugin[index] >= 0:
        joint.notes.append("a torque motor replaces the servo, muscle or other actuator")
    else:
        follows = dynamics in (_DYN.mjDYN_NONE, _DYN.mjDYN_FILTER, _DYN.mjDYN_FILTEREXACT)
        if follows and compiled.actuator_ctrllimited[control] and is_on(compiled, "CLAMPCTRL"):
            force = compiled.actuator_ctrlrange[control]
        if compiled.actuator_actlimited[index]:
            force = np.clip(force, *compiled.actuator_actrange[index])
        force = _scaled(force, compiled.actuator_gainprm[index, 0])
    if dynamics != _DYN.mjDYN_NONE:
        joint.notes.append("the actuator's own dynamics are dropped")
    if compiled.actuator_forcelimited[index]:
        force = np.clip(force, *compiled.actuator_forcerange[index])
    if gear * compiled.actuator_gainprm[index, 0] < 0:
        joint.notes.append("the file's control turns it backwards, and ours does not")
    return _scaled(force, gear)


def _scaled(interval: Vector, factor: float) -> Vector:
    return np.sort(interval * factor) if factor else np.zeros(2)


def _newer(compiled: Any, field: str, index: int) -> Any:
    """An entry of a field that older releases of MuJoCo lack, and there zero."""
    return getattr(compiled, field)[index] if hasattr(compiled, field) else np.float64(0)
