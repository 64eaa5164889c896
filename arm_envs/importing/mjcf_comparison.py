"""Comparing an imported arm with MuJoCo's own dynamics for its file, term by term.

    M·q̈ + bias = spring + damper + gravcomp + fluid + other passive + actuator + constraint

Anything in a file that affects the motion appears in one of these terms, even if our reader does
not know of it. The comparison is in joint space, so the model need not be planar.
"""

import copy
from collections.abc import Iterator

import mujoco
import numpy as np

from arm_envs.importing.model import ImportedArm, Model, Vector, listed, names_of

_POSES = 8
_ROUNDING = 1e-9
_ACCELERATION = 100.0  # rad/s²: a joint's inertia times this is the scale of its torques
_FULL_CONTROL = 1e9  # MuJoCo clamps it to each actuator's range
_OVERSHOOT = 0.05  # rad: a stop that gives way by less counts as hard
_CREEP = 0.05  # rad/s: friction that is at full strength by this speed counts as dry
_DEFAULT_SOFTNESS = (0.02, 1, 0.9, 0.95, 0.001, 0.5, 2)  # MuJoCo's solref and solimp
_PASSIVE = ("spring", "damper", "gravcomp", "fluid")
_CAUSES = {
    "mass": "the mass matrix is not the file's, as with a tendon's armature",
    "bias": "the gravity and Coriolis torques are not the file's",
    "spring": "the spring (stiffness) is dropped",
    "damper": "damping that is nonlinear or in a tendon is dropped",
    "gravcomp": "gravcomp is dropped from {compensated}",
    "fluid": "the drag of the medium (density, viscosity, wind) is dropped",
    "passive": "a passive force is dropped, as of a plugin",
    "actuator": (
        "a plain torque motor replaces the file's actuators, and a servo's gains act only under "
        'action="position"'
    ),
    "constraint": "a coupling, a tendon's limit or friction, a margin or soft friction is dropped",
}


def differences(
    compiled: mujoco.MjModel,
    model: Model,
    chain: list[int],
    imported: ImportedArm,
    tolerance: float,
) -> list[str]:
    """A note on each term that differs. M and the bias may differ by the share `tolerance`."""
    joints = [model.joints[index] for index in chain]
    plant = _Plant(compiled, chain, imported)
    states = list(_states(imported))
    # MuJoCo's limits and friction are always soft. Report that only if the file sets the softness.
    tuned_stops = _is_tuned(compiled.jnt_solref, compiled.jnt_solimp)[chain]
    tuned_friction = _is_tuned(compiled.dof_solref, compiled.dof_solimp)[compiled.jnt_dofadr[chain]]
    pose, speeds = states[0]
    states.append((pose, np.where(tuned_friction, _CREEP, speeds)))
    theirs = _stacked([plant.terms(q, dq) for q, dq in states])
    # A drive with no limit in the file is compared up to the limit that the arm was given.
    limits = np.array([joint.max_torque for joint in joints], float)
    is_open = np.isnan(limits)
    given = imported.arm.max_torque * [joint.has_actuator for joint in joints]
    limits[is_open] = given[is_open]
    theirs["actuator"][:, is_open] = theirs["actuator"].clip(-given, given)[:, is_open]
    ours = _stacked([_own_terms(imported, limits, q, dq) for q, dq in states])
    inertia = np.abs(theirs["mass"]).max(axis=0)
    compensated = listed(model.bodies[body].name for body in np.flatnonzero(compiled.body_gravcomp))
    notes = []
    for term, cause in _CAUSES.items():
        gap = np.abs(theirs[term] - ours.get(term, 0.0)).max(axis=0)
        scale = inertia if term == "mass" else inertia * _ACCELERATION + abs(theirs[term]).max(0)
        share = _ROUNDING + tolerance * (term in ("mass", "bias"))
        if (differs := ~(gap <= share * scale + _ROUNDING)).any():
            notes.append(
                f"{names_of(joints, differs)}: {cause.format(compensated=compensated)}. "
                f"MuJoCo differs by up to {gap[differs].max():.3g} "
                f"{'kg·m²' if term == 'mass' else 'N·m'}."
            )
    loads = imported.arm.max_torque + np.abs(imported.arm.gravity_torque(pose))
    if (soft := plant.stop_torques(pose) <= loads * tuned_stops).any():
        notes.append(
            f"{names_of(joints, soft)}: our stops are hard, but under full torque MuJoCo's give "
            f"way by over {_OVERSHOOT} rad (solreflimit, solimplimit)."
        )
    return notes


def _is_tuned(solref: Vector, solimp: Vector) -> Vector:
    return (np.hstack([solref, solimp]) != _DEFAULT_SOFTNESS).any(axis=1)


def _states(imported: ImportedArm) -> Iterator[tuple[Vector, Vector]]:
    """Sample states (q, q̇): random ones within the joint limits, then two next to the limits."""
    arm = imported.arm
    random = np.random.default_rng(0)
    middle = np.clip(imported.offsets, arm.min_angle, arm.max_angle)
    low = np.maximum(arm.min_angle, middle - np.pi)
    high = np.minimum(arm.max_angle, middle + np.pi)
    for share in [*random.random((_POSES, arm.n_links)), 1e-6, 1 - 1e-6]:
        speeds = random.uniform(2, 5, arm.n_links) * random.choice([-1, 1], arm.n_links)
        yield low + share * (high - low), speeds


def _own_terms(imported: ImportedArm, limits: Vector, q: Vector, dq: Vector) -> dict[str, Vector]:
    """The terms that an arm has, with its motors at full torque each way, and at none."""
    arm = imported.arm
    return {
        "mass": arm.mass_matrix(q),
        "bias": arm.gravity_torque(q) + arm.coriolis(q, dq),
        "damper": -arm.damping * dq,
        "actuator": np.outer([-1, 0, 1], limits * imported.signs),
        "constraint": -arm.friction * np.sign(dq),
    }


def _stacked(samples: list[dict[str, Vector]]) -> dict[str, Vector]:
    """Each term with a column for each joint."""
    return {term: np.vstack([sample[term] for sample in samples]) for term in samples[0]}


class _Plant:
    """MuJoCo's model in our coordinates, with no collisions and the other joints held at zero."""

    def __init__(self, compiled: mujoco.MjModel, chain: list[int], imported: ImportedArm) -> None:
        self._model = model = copy.copy(compiled)
        model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONTACT)
        model.opt.enableflags = 0  # so that nothing sleeps
        model.jnt_actgravcomp[:] = 0  # so that all gravcomp counts as passive
        self._data = at_zero(model)
        self._chain = chain
        self._imported = imported
        self._dofs = model.jnt_dofadr[chain]

    def terms(self, q: Vector, dq: Vector) -> dict[str, Vector]:
        model = self._model
        data = self._data
        self._set_state(q, dq)
        terms = {
            name: self._ours(getattr(data, f"qfrc_{name}"))
            for name in ("bias", "passive", "constraint", *_PASSIVE)
        }
        terms["passive"] -= sum(terms[name] for name in _PASSIVE)
        rows = np.zeros((len(q), model.nv))
        torques = []
        for row, dof, sign in zip(rows, self._dofs, self._imported.signs, strict=True):
            mujoco.mj_mulM(model, data, row, sign * (np.arange(model.nv) == dof))
        for control in (-_FULL_CONTROL, 0, _FULL_CONTROL):
            data.ctrl[:] = control
            mujoco.mj_fwdActuation(model, data)
            torques.append(self._ours(data.qfrc_actuator))
        return terms | {"mass": self._ours(rows), "actuator": np.array(torques)}

    def stop_torques(self, pose: Vector) -> Vector:
        """The torque of each joint's weaker limit in MuJoCo, at rest `_OVERSHOOT` beyond ours."""
        arm = self._imported.arm
        data = self._data
        torques = np.full(len(pose), np.inf)
        for stops in (arm.min_angle - _OVERSHOOT, arm.max_angle + _OVERSHOOT):
            self._set_state(np.where(np.isfinite(stops), stops, pose), 0 * pose)
            is_stop = data.efc_type == int(mujoco.mjtConstraint.mjCNSTR_LIMIT_JOINT)
            held = [data.efc_force[is_stop & (data.efc_id == j)].sum() for j in self._chain]
            torques = np.minimum(torques, np.where(np.isfinite(stops), held, np.inf))
        return torques

    def _set_state(self, q: Vector, dq: Vector) -> None:
        """At q̈ = 0, inverse dynamics gives the constraints' forces exactly, with no solver."""
        signs = self._imported.signs
        data = self._data
        data.qpos[self._model.jnt_qposadr[self._chain]] = signs * (q - self._imported.offsets)
        data.qvel[self._dofs] = signs * dq
        mujoco.mj_inverse(self._model, data)

    def _ours(self, forces: Vector) -> Vector:
        return forces[..., self._dofs] * self._imported.signs


def at_zero(compiled: mujoco.MjModel) -> mujoco.MjData:
    """`MjData` with hinges and slides at zero, and other joints at their defaults."""
    data = mujoco.MjData(compiled)
    data.qpos[compiled.jnt_qposadr[compiled.jnt_type >= int(mujoco.mjtJoint.mjJNT_SLIDE)]] = 0
    mujoco.mj_kinematics(compiled, data)
    return data
