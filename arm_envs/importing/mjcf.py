"""An MJCF file as a `Model`, by way of MuJoCo's own compiler."""

import functools
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import mujoco
import numpy as np

from arm_envs.importing.mjcf_comparison import at_zero, differences
from arm_envs.importing.mjcf_document import Document
from arm_envs.importing.model import (
    GROUND,
    HINGE,
    SLIDING,
    Body,
    Frame,
    Joint,
    Model,
    Vector,
)
from arm_envs.importing.shapes import Shape
from arm_envs.importing.xml_file import Reader
from arm_envs.mechanics.spatial.rotations import matrix_of

_KINDS = ("free", "ball", SLIDING, HINGE)  # by mjtJoint
_MAX_MESH_BYTES = 64 * 2**20
_TINY_MASS = 1e-13  # kg: MuJoCo refuses a moving body that has none
_GEOM = mujoco.mjtGeom
# Which numbers of a geom's `size` are its half extents along its x, y and z.
_SIZES = {"sphere": [0, 0, 0], "capsule": [0, 0, 1], "cylinder": [0, 0, 1]}
_UNBOUNDED = np.array([-math.inf, math.inf])
_TRN = mujoco.mjtTrn
_DYN = mujoco.mjtDyn
_EQ = mujoco.mjtEq
_WRAP = mujoco.mjtWrap
_FOLLOWING_THE_CONTROL = (_DYN.mjDYN_NONE, _DYN.mjDYN_FILTER, _DYN.mjDYN_FILTEREXACT)


class _MeshGeom(NamedTuple):
    """A geom that MuJoCo compiles without its mesh."""

    geom: mujoco.MjsGeom
    mesh: Path | str  # a file, or the name of a mesh that is missing
    placement: Vector  # (4, 4), from the file's frame to the geom's
    weighs: bool
    has_own_mass: bool


def read_mjcf(root: Element, path: Path, reader: Reader) -> Model:
    document = Document(root, path, reader)
    try:
        spec = mujoco.MjSpec.from_string(document.text, include=document.models)
        removed = _remove_unneeded_meshes(spec)
        compiled = spec.compile()
    except (ValueError, mujoco.FatalError) as error:
        # Its line numbers are those of the text that it was given, and not the file's.
        cause = " ".join(re.sub(r",? line \d+", "", str(error)).split())
        raise ValueError(f"MuJoCo cannot read it: {cause}") from None
    model = describe(compiled)
    model.notes += document.notes
    _add_home(model, compiled, document.keyframes)
    model.compare = functools.partial(differences, compiled, model)
    _add_shapes(model, compiled, {each.geom.id: each for each in removed})
    for geom, mesh, _, weighs, has_own_mass in removed:
        if not weighs:
            continue
        body = model.bodies[compiled.geom_bodyid[geom.id]]
        fault = f"takes its inertia from the missing mesh {mesh!r}: add it or an <inertial>"
        if spec.compiler.settotalmass > 0:
            raise ValueError(f"settotalmass scales every body, and {body.name} {fault}")
        if has_own_mass or body.mass < 1e-9 + spec.compiler.boundmass:
            body.fault = fault
        body.notes.append(f"{body.name} lacks the mass of its missing mesh {mesh!r}.")
    return model


def _add_home(model: Model, compiled: mujoco.MjModel, keyframes: list[tuple[str, str]]) -> None:
    """From the keyframe named home, or else the first. As in MuJoCo, it may stop short."""
    if not keyframes:
        return
    name, text = max(keyframes, key=lambda key: key[0].lower() == "home")
    try:
        qpos = [float(word) for word in text.split()]
    except ValueError:
        qpos = []
    if not (0 < len(qpos) <= compiled.nq and np.isfinite(qpos).all()):
        model.notes.append(f"The keyframe {name!r} is not read: it must be {compiled.nq} numbers.")
        return
    qpos += compiled.qpos0[len(qpos) :].tolist()
    for joint, address in zip(model.joints, compiled.jnt_qposadr, strict=True):
        joint.home = qpos[address]
    model.notes.append(f"The home pose is the keyframe {name!r}.")


def _remove_unneeded_meshes(spec: mujoco.MjSpec) -> list[_MeshGeom]:
    """Keep only the files that give a body its inertia: MuJoCo is slow and strict with meshes."""
    meshes = {_mesh_name(mesh): mesh for mesh in spec.meshes}
    needed = set()
    removed = []
    for geom in spec.geoms:
        weighs = _gives_inertia(geom, getattr(geom, "compiler", spec.compiler))
        mesh = meshes.get(geom.meshname)
        if mesh and (weighs or not mesh.file):
            needed.add(geom.meshname)
        elif name := geom.meshname or geom.hfieldname:
            placement = np.eye(4)
            if mesh:
                turn = matrix_of(mesh.refquat / np.linalg.norm(mesh.refquat)).T
                placement[:3] = np.diag(mesh.scale) @ np.column_stack([turn, -turn @ mesh.refpos])
            source = Path(mesh.file) if mesh else name
            removed.append(_MeshGeom(geom, source, placement, weighs, geom.mass > 0))
            geom.type = _GEOM.mjGEOM_SPHERE
            geom.meshname = ""
            geom.hfieldname = ""
            geom.size = [1, 0, 0]
            geom.mass = _TINY_MASS * weighs
    for mesh in list(spec.meshes):
        if _mesh_name(mesh) not in needed:
            spec.delete(mesh)
    if sum(Path(mesh.file).stat().st_size for mesh in spec.meshes if mesh.file) > _MAX_MESH_BYTES:
        raise ValueError(f"the meshes that give masses are over {_MAX_MESH_BYTES >> 20} MiB")
    return removed


def _mesh_name(mesh: mujoco.MjsMesh) -> str:
    return mesh.name or Path(mesh.file).stem


def _gives_inertia(geom: mujoco.MjsGeom, compiler: mujoco.MjsCompiler) -> bool:
    source = ("inertial", "geoms", "either")[int(compiler.inertiafromgeom)]
    if source == "inertial" or (source == "either" and geom.parent.explicitinertial):
        return False
    first, last = compiler.inertiagrouprange
    has_mass = geom.density > 0 if np.isnan(geom.mass) else geom.mass > 0
    return bool(has_mass and first <= geom.group <= last and geom.parent.name != "world")


def describe(compiled: mujoco.MjModel) -> Model:
    """Convert an `MjModel`, with hinges and slides at zero and other joints at their defaults."""
    data = at_zero(compiled)
    model = Model(compiled.opt.gravity * _is_on(compiled, "GRAVITY"))
    for index in range(compiled.nbody):
        body = compiled.body(index)
        parent_joint = model.bodies[body.parentid[0]].parent_joint if index else GROUND
        for joint in range(body.jntadr[0], body.jntadr[0] + body.jntnum[0]):
            model.joints.append(_joint(compiled, data, joint, parent_joint))
            parent_joint = joint
        name = body.name or f"body {index}"
        axes = data.ximat[index].reshape(3, 3)
        inertia = axes * body.inertia @ axes.T
        model.bodies.append(
            Body(name, parent_joint, body.mass[0], data.xipos[index].copy(), inertia)
        )
    _add_frames(model, compiled, data)
    _add_motors(model, compiled)
    _add_couplings(model, compiled)
    return model


def _joint(compiled: mujoco.MjModel, data: mujoco.MjData, index: int, parent_joint: int) -> Joint:
    if not (name := compiled.joint(index).name):
        name = f"joint{index}"
        while mujoco.mj_name2id(compiled, mujoco.mjtObj.mjOBJ_JOINT, name) >= 0:
            name += "_"
    point = data.xanchor[index].copy()
    axis = data.xaxis[index].copy()
    rotation = data.xmat[compiled.jnt_bodyid[index]].reshape(3, 3).copy()
    joint = Joint(name, _KINDS[compiled.jnt_type[index]], parent_joint, point, axis, rotation)
    dof = compiled.jnt_dofadr[index]
    joint.armature = compiled.dof_armature[dof]
    joint.damping = compiled.dof_damping[dof] * _is_on(compiled, "DAMPER")
    joint.friction = compiled.dof_frictionloss[dof]
    joint.friction *= _is_on(compiled, "CONSTRAINT", "FRICTIONLOSS")
    if compiled.jnt_limited[index] and _is_on(compiled, "CONSTRAINT", "LIMIT"):
        joint.lower, joint.upper = compiled.jnt_range[index]
        if (margin := compiled.jnt_margin[index]) and 2 * margin < joint.upper - joint.lower:
            joint.lower += margin
            joint.upper -= margin
            joint.notes.append(f"the margin moves the stops inwards by {margin:g} rad")
    return joint


def _add_frames(model: Model, compiled: mujoco.MjModel, data: mujoco.MjData) -> None:
    def add(name: str, body: int, point: Vector, axes: Vector, is_hint: bool = True) -> None:
        rotation = axes.reshape(3, 3).copy()
        parent_joint = model.bodies[body].parent_joint
        model.frames.append(Frame(name, parent_joint, point.copy(), rotation, is_hint))

    for index, body in enumerate(compiled.site_bodyid):
        name = compiled.site(index).name or f"site {index}"
        add(name, body, data.site_xpos[index], data.site_xmat[index])
    for index, body in enumerate(model.bodies):
        add(body.name, index, data.xpos[index], data.xmat[index])
    for index, body in enumerate(compiled.geom_bodyid):
        if name := compiled.geom(index).name:
            add(name, body, data.geom_xpos[index], data.geom_xmat[index], is_hint=False)


def _add_shapes(model: Model, compiled: mujoco.MjModel, removed: dict[int, _MeshGeom]) -> None:
    """What belongs to a tree with no joint, as a floor or a table does, is scenery."""
    data = at_zero(compiled)
    trees = compiled.body_rootid[compiled.jnt_bodyid]
    for geom in map(compiled.geom, range(compiled.ngeom)):
        kind = _GEOM(geom.type[0]).name.removeprefix("mjGEOM_").lower()
        if kind == "plane" or compiled.body_rootid[geom.bodyid[0]] not in trees:
            model.notes.append("Geoms outside the robot's tree of bodies are left out, as scenery.")
            continue
        pose = np.eye(4)
        pose[:3, :3] = data.geom_xmat[geom.id].reshape(3, 3)
        pose[:3, 3] = data.geom_xpos[geom.id]
        mesh: Path | Vector | str = ""
        if without := removed.get(geom.id):
            kind = "mesh"
            mesh = without.mesh
            pose = pose @ without.placement
        elif kind in ("mesh", "sdf"):
            kind = "mesh"
            own = compiled.mesh(geom.dataid[0])
            faces = compiled.mesh_face[own.faceadr[0] :][: compiled.mesh_facenum[own.id]]
            mesh = compiled.mesh_vert[own.vertadr[0] + faces]
        body = model.bodies[geom.bodyid[0]]
        size = geom.size[_SIZES.get(kind, [0, 1, 2])]
        collides = bool(geom.contype or geom.conaffinity)
        model.shapes.append(Shape(body.name, body.parent_joint, kind, pose, size, collides, mesh))


def _is_on(compiled: mujoco.MjModel, *flags: str) -> bool:
    """Whether none of these is disabled."""
    bits = (int(getattr(mujoco.mjtDisableBit, f"mjDSBL_{flag}")) for flag in flags)
    return not any(compiled.opt.disableflags & bit for bit in bits)


def _add_couplings(model: Model, compiled: mujoco.MjModel) -> None:
    for index in np.flatnonzero(compiled.eq_active0 & _is_on(compiled, "CONSTRAINT", "EQUALITY")):
        name = compiled.equality(index).name or index
        for joint in _coupled_joints(model, compiled, int(index)):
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


def _add_motors(model: Model, compiled: mujoco.MjModel) -> None:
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
            joint.damping += gear**2 * compiled.actuator_damping[index] * _is_on(compiled, "DAMPER")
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
        if follows and compiled.actuator_ctrllimited[control] and _is_on(compiled, "CLAMPCTRL"):
            force = compiled.actuator_ctrlrange[control]
        if compiled.actuator_actlimited[index]:
            force = np.clip(force, *compiled.actuator_actrange[index])
        force = _scaled(force, compiled.actuator_gainprm[index, 0])
    if compiled.actuator_forcelimited[index]:
        force = np.clip(force, *compiled.actuator_forcerange[index])
    return _scaled(force, gear)


def _scaled(interval: Vector, factor: float) -> Vector:
    return np.sort(interval * factor) if factor else np.zeros(2)
