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

from arm_envs.importing.mjcf_comparison import at_zero, note_differences
from arm_envs.importing.mjcf_document import Document
from arm_envs.importing.model import HINGE, SLIDING, Body, Frame, Joint, Model, Vector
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
    model.compare = functools.partial(note_differences, compiled)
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
    for body in map(compiled.body, range(compiled.nbody)):
        mover = model.bodies[body.parentid[0]].joint if body.id else model.ground
        for index in body.jntadr[0] + np.arange(body.jntnum[0]):
            mover = _joint(compiled, data, index, mover)
            model.joints.append(mover)
        placed = data.body(body.id)
        axes = placed.ximat.reshape(3, 3)
        inertia = axes * body.inertia @ axes.T
        name = body.name or f"body {body.id}"
        model.bodies.append(Body(name, mover, body.mass[0], placed.xipos, inertia))

    for kind, owners in (
        ("site", compiled.site_bodyid),
        ("body", np.arange(compiled.nbody)),
        ("geom", compiled.geom_bodyid),
    ):
        for index, owner in enumerate(owners):
            placed = getattr(data, kind)(index)
            if placed.name or kind != "geom":
                name = placed.name or f"{kind} {index}"
                axes = placed.xmat.reshape(3, 3)
                mover = model.bodies[owner].joint
                model.frames.append(Frame(name, mover, placed.xpos, axes, is_hint=kind != "geom"))
    _add_motors(model, compiled)
    for index in np.flatnonzero(compiled.eq_active0 & _is_on(compiled, "CONSTRAINT", "EQUALITY")):
        for joint in _coupled_joints(model, compiled, int(index)):
            joint.coupling = f"the equality constraint {compiled.equality(index).name or index}"
    return model


def _joint(compiled: mujoco.MjModel, data: mujoco.MjData, index: int, parent: Joint) -> Joint:
    own = compiled.joint(index)
    if not (name := own.name):
        name = f"joint{index}"
        while mujoco.mj_name2id(compiled, mujoco.mjtObj.mjOBJ_JOINT, name) >= 0:
            name += "_"
    axes = data.xmat[compiled.jnt_bodyid[index]].reshape(3, 3)
    joint = Joint(name, _KINDS[own.type[0]], parent, data.xanchor[index], data.xaxis[index], axes)
    joint.armature = own.armature[0]
    joint.damping = own.damping[0] * _is_on(compiled, "DAMPER")
    joint.friction = own.frictionloss[0] * _is_on(compiled, "CONSTRAINT", "FRICTIONLOSS")
    if own.limited and _is_on(compiled, "CONSTRAINT", "LIMIT"):
        joint.lower, joint.upper = own.range
        if (margin := own.margin[0]) and 2 * margin < joint.upper - joint.lower:
            joint.lower += margin
            joint.upper -= margin
            joint.notes.append(f"the margin moves the stops inwards by {margin:g} rad")
    return joint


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
        body.shapes.append(Shape(body.name, kind, pose, size, collides, mesh))


def _is_on(compiled: mujoco.MjModel, *flags: str) -> bool:
    """Whether none of these is disabled."""
    bits = (int(getattr(mujoco.mjtDisableBit, f"mjDSBL_{flag}")) for flag in flags)
    return not any(compiled.opt.disableflags & bit for bit in bits)


def _coupled_joints(model: Model, compiled: mujoco.MjModel, equality: int) -> Iterable[Joint]:
    kind = _EQ(compiled.eq_type[equality])
    both = compiled.eq_obj1id[equality], compiled.eq_obj2id[equality]
    things = [thing for thing in both if thing >= 0]
    if kind == _EQ.mjEQ_JOINT:
        return [model.joints[index] for index in things]
    if kind == _EQ.mjEQ_TENDON:
        return [joint for tendon in things for joint in _tendon_joints(model, compiled, tendon)]
    on_sites = compiled.eq_objtype[equality] == int(mujoco.mjtObj.mjOBJ_SITE)
    bodies = compiled.site_bodyid[things] if on_sites else things
    if any(compiled.body_mocapid[compiled.body_rootid[bodies]] >= 0):
        return []  # a tie to a mocap body moves the arm, but closes no loop
    return _joints_between(model, bodies)


def _tendon_joints(model: Model, compiled: mujoco.MjModel, tendon: int) -> set[Joint]:
    wraps = compiled.tendon_adr[tendon] + np.arange(compiled.tendon_num[tendon])
    kinds = compiled.wrap_type[wraps]
    things = compiled.wrap_objid[wraps]
    sites = things[kinds == int(_WRAP.mjWRAP_SITE)]
    joints = things[kinds == int(_WRAP.mjWRAP_JOINT)]
    geoms = things[kinds > int(_WRAP.mjWRAP_SITE)]  # which it wraps around
    bodies = [*compiled.site_bodyid[sites], *compiled.geom_bodyid[geoms]]
    return _joints_between(model, bodies) | {model.joints[index] for index in joints}


def _pulled_joints(
    model: Model, compiled: mujoco.MjModel, kind: mujoco.mjtTrn, things: Vector
) -> set[Joint]:
    """Those on which an actuator acts through a tendon or a site."""
    if kind == _TRN.mjTRN_TENDON:
        return _tendon_joints(model, compiled, things[0])
    if kind in (_TRN.mjTRN_SITE, _TRN.mjTRN_SLIDERCRANK):
        return _joints_between(model, [compiled.site_bodyid[s] if s >= 0 else 0 for s in things])
    return set()


def _joints_between(model: Model, bodies: Iterable[int]) -> set[Joint]:
    paths = [set(model.bodies[body].joint.path) for body in bodies]
    return set.union(*paths) - set.intersection(*paths) if paths else set()


def _add_motors(model: Model, compiled: mujoco.MjModel) -> None:
    """How a drive differs from our torque motor is for the comparison with MuJoCo to say."""
    ranges: dict[Joint, Vector] = {}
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
                ranges[joint] = ranges.get(joint, 0) + _drive(compiled, index, gear, joint)
        elif is_enabled:
            for pulled in _pulled_joints(model, compiled, kind, things):
                ranges[pulled] = _UNBOUNDED
                pulled.notes.append("a motor replaces the drive by a tendon or site")
    for index, joint in enumerate(model.joints):
        low, high = ranges.get(joint, (0.0, 0.0)) if ranges else _UNBOUNDED
        if compiled.jnt_actfrclimited[index]:
            low, high = np.clip([low, high], *compiled.jnt_actfrcrange[index])
        if low == high == 0 or 0 < min(-low, high) < math.inf:
            joint.max_torque = abs(min(-low, high))
        joint.has_actuator = joint in ranges
        joint.is_passive = bool(ranges) and joint not in ranges


def _drive(compiled: mujoco.MjModel, index: int, gear: float, joint: Joint) -> Vector:
    """An actuator's range of torque. A servo's gains are added to the joint's."""
    own = compiled.actuator(index)
    force = _UNBOUNDED
    has_fixed_gain = not own.gaintype and compiled.actuator_plugin[index] < 0
    if has_fixed_gain and own.biastype == int(mujoco.mjtBias.mjBIAS_AFFINE):
        _, stiffness, damping = -(gear**2) * own.biasprm[:3]
        joint.servo_kp += stiffness
        joint.servo_kd += max(damping, 0.0)
    if has_fixed_gain and not (own.biastype and own.biasprm.any()):
        control = compiled.actuator_ctrladr[index]
        follows = _DYN(own.dyntype[0]) in _FOLLOWING_THE_CONTROL
        if follows and compiled.actuator_ctrllimited[control] and _is_on(compiled, "CLAMPCTRL"):
            force = compiled.actuator_ctrlrange[control]
        if own.actlimited:
            force = force.clip(*own.actrange)
        force = _scaled(force, own.gainprm[0])
    if own.forcelimited:
        force = force.clip(*own.forcerange)
    return _scaled(force, gear)


def _scaled(interval: Vector, factor: float) -> Vector:
    return np.sort(interval * factor) if factor else np.zeros(2)
