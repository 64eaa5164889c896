"""Comparing an imported arm with MuJoCo's own dynamics for its file, term by term.

    M·q̈ + bias = spring + damper + gravcomp + fluid + other passive + actuator + constraint

Anything in a file that affects the motion appears in one of these terms, even if our reader does
not know of it. The comparison is in joint space, so the model need not be planar.
"""

import copy
import itertools

import mujoco
import numpy as np

from arm_envs.importing.model import ImportedArm, Linkage, Vector, names, skew

_POSES = 11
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
    "gravcomp": "gravcomp is dropped from {}",
    "fluid": "the drag of the medium (density, viscosity, wind) is dropped",
    "passive": "a passive force is dropped, as of a plugin",
    "actuator": (
        "a plain torque motor replaces the file's actuators, and a servo's gains act only under "
        'action="position"'
    ),
    "constraint": "a coupling, a tendon's limit or friction, a margin or soft friction is dropped",
}


def note_differences(compiled: mujoco.MjModel, linkage: Linkage, imported: ImportedArm) -> None:
    """A note on each term that differs."""
    arm = imported.arm
    plant = _Plant(compiled, list(map(linkage.model.joints.index, linkage.joints)), imported)
    # MuJoCo's limits and friction are always soft. Report that only if the file sets the softness.
    tuned_stops = _is_tuned(compiled.jnt_solref, compiled.jnt_solimp)[plant.joints]
    tuned_friction = _is_tuned(compiled.dof_solref, compiled.dof_solimp)[plant.dofs]
    q, dq = _states(imported)
    dq[0, tuned_friction] = _CREEP
    samples = list(map(plant.terms, q, dq))
    theirs = {term: np.array([sample[term] for sample in samples]) for term in _CAUSES}
    # A drive with no limit in the file is compared up to the limit that the arm was given.
    limits = linkage.values("max_torque")
    is_open = np.isnan(limits)
    given = arm.max_torque * linkage.values("has_actuator")
    limits[is_open] = given[is_open]
    theirs["actuator"][..., is_open] = theirs["actuator"].clip(-given, given)[..., is_open]
    ours = {
        "mass": arm.mass_matrix(q),
        "bias": arm.gravity_torque(q) + arm.coriolis(q, dq),
        "damper": -arm.damping * dq,
        "actuator": np.outer([-1, 0, 1], limits * imported.signs),
        "constraint": -arm.friction * np.sign(dq),
    }
    # A planar arm's axes that are not quite parallel have their note already.
    tilt = 0 if arm.is_spatial else max(skew(linkage.joints[0], each) for each in linkage.joints)
    inertia = _largest(theirs["mass"])
    compensated = names(itertools.compress(linkage.model.bodies, compiled.body_gravcomp))
    for term, cause in _CAUSES.items():
        gap = _largest(theirs[term] - ours.get(term, 0.0))
        scale = inertia if term == "mass" else inertia * _ACCELERATION + _largest(theirs[term])
        share = _ROUNDING + (10 * tilt if term in ("mass", "bias") else 0)
        differs = ~(gap <= share * scale + _ROUNDING)
        size = f"{gap[differs].max(initial=0):.3g} {'kg·m²' if term == 'mass' else 'N·m'}"
        linkage.note(differs, f"{cause.format(compensated)}. MuJoCo differs by up to {size}")
    loads = arm.max_torque + np.abs(arm.gravity_torque(q[0]))
    linkage.note(
        plant.stop_torques(q[0]) <= loads * tuned_stops,
        f"our stops are hard, but under full torque MuJoCo's give way by over {_OVERSHOOT} rad "
        "(solreflimit, solimplimit)",
    )


def _is_tuned(solref: Vector, solimp: Vector) -> Vector:
    return (np.hstack([solref, solimp]) != _DEFAULT_SOFTNESS).any(axis=1)


def _largest(values: Vector) -> Vector:
    """The magnitude, for each joint."""
    return np.abs(values).reshape(-1, values.shape[-1]).max(axis=0)


def _states(imported: ImportedArm) -> tuple[Vector, Vector]:
    """Rows of q and q̇: random ones within the joint limits, then two next to the limits."""
    arm = imported.arm
    random = np.random.default_rng(0)
    middle = np.clip(imported.offsets, arm.min_angle, arm.max_angle)
    low = np.maximum(arm.min_angle, middle - np.pi)
    high = np.minimum(arm.max_angle, middle + np.pi)
    shares = random.random((_POSES, arm.n_links))
    shares[-2:] = [[1e-6], [1 - 1e-6]]
    speeds = random.choice([-5.0, -3.5, -2.0, 2.0, 3.5, 5.0], shares.shape)
    return low + shares * (high - low), speeds


class _Plant:
    """MuJoCo's model in our coordinates, with no collisions and the other joints held at zero."""

    def __init__(self, compiled: mujoco.MjModel, joints: list[int], imported: ImportedArm) -> None:
        self._model = model = copy.copy(compiled)
        model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONTACT)
        model.opt.enableflags = 0  # so that nothing sleeps
        model.jnt_actgravcomp[:] = 0  # so that all gravcomp counts as passive
        self._data = at_zero(model)
        self._imported = imported
        self.joints = joints
        self.dofs = model.jnt_dofadr[joints]

    def terms(self, q: Vector, dq: Vector) -> dict[str, Vector]:
        """The motors' are at full torque each way, and at none."""
        model = self._model
        data = self._set_state(q, dq)
        signs = self._imported.signs
        terms = {
            name: getattr(data, f"qfrc_{name}").copy()
            for name in ("bias", "passive", "constraint", *_PASSIVE)
        }
        terms["passive"] -= sum(terms[name] for name in _PASSIVE)
        terms["mass"] = np.eye(model.nv)[self.dofs] * signs[:, None]
        for row in terms["mass"]:
            mujoco.mj_mulM(model, data, row, row.copy())
        terms["actuator"] = np.zeros((3, model.nv))
        for row, direction in enumerate([-1, 0, 1]):
            data.ctrl = direction * _FULL_CONTROL
            mujoco.mj_fwdActuation(model, data)
            terms["actuator"][row] = data.qfrc_actuator
        return {name: forces[..., self.dofs] * signs for name, forces in terms.items()}

    def stop_torques(self, pose: Vector) -> Vector:
        """The torque of each joint's weaker limit in MuJoCo, at rest `_OVERSHOOT` beyond ours."""
        arm = self._imported.arm
        torques = []
        for stops in (arm.min_angle - _OVERSHOOT, arm.max_angle + _OVERSHOOT):
            data = self._set_state(np.where(np.isfinite(stops), stops, pose), 0 * pose)
            is_stop = data.efc_type == int(mujoco.mjtConstraint.mjCNSTR_LIMIT_JOINT)
            held = [data.efc_force[is_stop & (data.efc_id == j)].sum() for j in self.joints]
            torques.append(np.where(np.isfinite(stops), held, np.inf))
        return np.minimum(*torques)

    def _set_state(self, q: Vector, dq: Vector) -> mujoco.MjData:
        """At q̈ = 0, inverse dynamics gives the constraints' forces exactly, with no solver."""
        signs = self._imported.signs
        data = self._data
        data.qpos[self._model.jnt_qposadr[self.joints]] = signs * (q - self._imported.offsets)
        data.qvel[self.dofs] = signs * dq
        mujoco.mj_inverse(self._model, data)
        return data


def at_zero(compiled: mujoco.MjModel) -> mujoco.MjData:
    """`MjData` with hinges and slides at zero, and other joints at their defaults."""
    data = mujoco.MjData(compiled)
    data.qpos[compiled.jnt_qposadr[compiled.jnt_type >= int(mujoco.mjtJoint.mjJNT_SLIDE)]] = 0
    mujoco.mj_kinematics(compiled, data)
    return data
