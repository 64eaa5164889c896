"""What acts on a compiled MuJoCo model's joints: motors, tendons and equality constraints."""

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


def add_forces(model: Model, compiled: Any, parent_joints: list[int]) -> None:
    """Set the joints' torque limits and couplings, and name the tendons that are dropped."""
    lookup = _JointLookup(model, compiled, parent_joints)
    _add_motors(model, compiled, lookup)
    for tendon in range(compiled.ntendon):
        name = compiled.tendon(tendon).name or tendon
        for index in lookup.of_tendon(tendon):
            model.joints[index].notes.append(f"the tendon {name} is dropped, with all its forces")
    for equality in np.flatnonzero(compiled.eq_active0 & is_on(compiled, "CONSTRAINT", "EQUALITY")):
        name = compiled.equality(equality).name or equality
        is_drive = lookup.holds_mocap(int(equality))
        for index in lookup.of_equality(int(equality)):
            if is_drive:
                model.joints[index].notes.append("the tie to a mocap body is dropped")
            else:
                model.joints[index].coupling = f"the equality constraint {name}"


class _JointLookup:
    """The joints on which a tendon, a constraint or an actuator acts."""

    def __init__(self, model: Model, compiled: Any, parent_joints: list[int]) -> None:
        self._model, self._compiled, self._parent_joints = model, compiled, parent_joints

    def between(self, bodies: Any) -> set[int]:
        paths = [set(self._model.path(self._parent_joints[body])) for body in bodies]
        return set.union(*paths) - set.intersection(*paths) if paths else set()

    def of_tendon(self, tendon: int) -> set[int]:
        compiled = self._compiled
        start = compiled.tendon_adr[tendon]
        wraps = slice(start, start + compiled.tendon_num[tendon])
        kinds, things = compiled.wrap_type[wraps], compiled.wrap_objid[wraps]
        sites = things[kinds == int(_WRAP.mjWRAP_SITE)]
        joints = things[kinds == int(_WRAP.mjWRAP_JOINT)]
        geoms = things[kinds > int(_WRAP.mjWRAP_SITE)]  # which it wraps around
        bodies = [*compiled.site_bodyid[sites], *compiled.geom_bodyid[geoms]]
        return {*joints.tolist(), *self.between(bodies)}

    def of_equality(self, equality: int) -> set[int]:
        kind, things = _EQ(self._compiled.eq_type[equality]), self._things_of(equality)
        if kind == _EQ.mjEQ_JOINT:
            return set(things)
        if kind == _EQ.mjEQ_TENDON:
            return set().union(*map(self.of_tendon, things))
        return self.between(self._bodies_of(equality))

    def holds_mocap(self, equality: int) -> bool:
        """Whether a constraint ties a body to a mocap body, which moves it but closes no loop."""
        compiled = self._compiled
        if _EQ(compiled.eq_type[equality]) not in (_EQ.mjEQ_WELD, _EQ.mjEQ_CONNECT):
            return False
        roots = compiled.body_rootid[self._bodies_of(equality)]
        return bool((compiled.body_mocapid[roots] >= 0).any())

    def _bodies_of(self, equality: int) -> Any:
        compiled = self._compiled
        things = self._things_of(equality)
        on_sites = compiled.eq_objtype[equality] == int(mujoco.mjtObj.mjOBJ_SITE)
        return compiled.site_bodyid[things] if on_sites else things

    def _things_of(self, equality: int) -> list[int]:
        things = (ids[equality] for ids in (self._compiled.eq_obj1id, self._compiled.eq_obj2id))
        return [int(thing) for thing in things if thing >= 0]

    def of_actuator(self, kind: Any, things: Vector) -> set[int]:
        if kind == _TRN.mjTRN_TENDON:
            return self.of_tendon(things[0])
        if kind in (_TRN.mjTRN_SITE, _TRN.mjTRN_SLIDERCRANK):
            return self.between([self._compiled.site_bodyid[s] if s >= 0 else 0 for s in things])
        return set()


def _add_motors(model: Model, compiled: Any, lookup: _JointLookup) -> None:
    ranges, driven = np.zeros((len(model.joints), 2)), set()
    for index, things in enumerate(compiled.actuator_trnid):
        kind, group = _TRN(compiled.actuator_trntype[index]), int(compiled.actuator_group[index])
        is_enabled = not (0 <= group <= 30 and compiled.opt.disableactuator >> group & 1)
        if kind in (_TRN.mjTRN_JOINT, _TRN.mjTRN_JOINTINPARENT):
            _add_rotor(compiled, index, model.joints[things[0]])
            if is_enabled:
                ranges[things[0]] += _drive(compiled, index, model.joints[things[0]])
                driven.add(things[0])
        elif is_enabled:
            for pulled in lookup.of_actuator(kind, things):
                ranges[pulled] = _UNBOUNDED
                driven.add(pulled)
                _note_drive(model.joints[pulled], "a motor replaces the drive by a tendon or site")
    for index, joint in enumerate(model.joints):
        low, high = ranges[index] if driven else _UNBOUNDED
        if compiled.jnt_actfrclimited[index]:
            low, high = np.clip([low, high], *compiled.jnt_actfrcrange[index])
        if low == high == 0 or 0 < min(-low, high) < math.inf:
            joint.max_torque = abs(min(-low, high))
        joint.has_actuator = index in driven
        joint.is_passive = bool(driven) and index not in driven
        if joint.max_torque and not math.isclose(-low, high):
            _note_drive(joint, f"torques of {low:g} to {high:g} N·m are cut to the weaker side")
        if joint.max_torque and not driven:
            _note_drive(joint, "no actuator drives it, so a motor gets its actuatorfrcrange")
        if index in driven and not is_on(compiled, "ACTUATION"):
            _note_drive(joint, "the motor works, although a <flag> disables actuation")


def _note_drive(joint: Joint, note: str) -> None:
    joint.notes.append(note)
    joint.has_plain_motor = False


def _add_rotor(compiled: Any, index: int, joint: Joint) -> None:
    """An actuator's own armature and damping act on its joint even while it is disabled."""
    gear = compiled.actuator_gear[_address(compiled, "out", index), 0]
    joint.armature += gear**2 * _newer(compiled, "actuator_armature", index)
    if is_on(compiled, "DAMPER"):
        joint.damping += gear**2 * _newer(compiled, "actuator_damping", index)


def _drive(compiled: Any, index: int, joint: Joint) -> Vector:
    """An actuator's range of torque."""
    control, output = _address(compiled, "ctrl", index), _address(compiled, "out", index)
    gear, dynamics = compiled.actuator_gear[output, 0], _DYN(compiled.actuator_dyntype[index])
    force = _UNBOUNDED
    is_biased = compiled.actuator_biastype[index] and compiled.actuator_biasprm[index].any()
    _, stiffness, damping = -(gear**2) * compiled.actuator_biasprm[index, :3]
    if compiled.actuator_gaintype[index] or compiled.actuator_plugin[index] >= 0:
        _note_drive(joint, "a torque motor replaces the muscle or other actuator")
    elif is_biased:
        _note_drive(joint, 'a torque motor replaces the servo, unless action="position"')
        if compiled.actuator_biastype[index] == int(mujoco.mjtBias.mjBIAS_AFFINE):
            joint.servo_kp += stiffness
            joint.servo_kd += max(damping, 0.0)
    else:
        follows = dynamics in (_DYN.mjDYN_NONE, _DYN.mjDYN_FILTER, _DYN.mjDYN_FILTEREXACT)
        if follows and compiled.actuator_ctrllimited[control] and is_on(compiled, "CLAMPCTRL"):
            force = compiled.actuator_ctrlrange[control]
        if compiled.actuator_actlimited[index]:
            force = np.clip(force, *compiled.actuator_actrange[index])
        force = _scaled(force, compiled.actuator_gainprm[index, 0])
    if dynamics != _DYN.mjDYN_NONE:
        _note_drive(joint, "the actuator's own dynamics are dropped")
    if compiled.actuator_forcelimited[index]:
        force = np.clip(force, *compiled.actuator_forcerange[index])
    if gear * compiled.actuator_gainprm[index, 0] < 0:
        _note_drive(joint, "the file's control turns it backwards, and ours does not")
    return _scaled(force, gear)


def _scaled(interval: Vector, factor: float) -> Vector:
    return np.sort(interval * factor) if factor else np.zeros(2)


def _address(compiled: Any, kind: str, index: int) -> int:
    """In newer releases an actuator may have several controls and outputs."""
    return getattr(compiled, f"actuator_{kind}adr", range(index + 1))[index]


def _newer(compiled: Any, field: str, index: int) -> float:
    """An entry of a field that only newer releases of MuJoCo have, or else zero."""
    return getattr(compiled, field)[index] if hasattr(compiled, field) else 0.0
