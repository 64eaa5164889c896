"""An MJCF file as a `Model`, by way of MuJoCo's own compiler."""

import functools
import re
from pathlib import Path
from xml.etree.ElementTree import Element

import mujoco
import numpy as np

from arm_envs.importing import mjcf_forces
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
    Shape,
    Vector,
)
from arm_envs.importing.xml_file import Reader

_KINDS = ("free", "ball", SLIDING, HINGE)  # by mjtJoint
_MAX_MESH_BYTES = 64 * 2**20
_TINY_MASS = 1e-13  # kg: MuJoCo refuses a moving body that has none
_GEOM = mujoco.mjtGeom
# The half sizes to a shape's ends along its x, y and z, from its `size`.
_ENDS = {
    _GEOM.mjGEOM_SPHERE: lambda size: (0, 0, 0),
    _GEOM.mjGEOM_CAPSULE: lambda size: (0, 0, size[1]),
    _GEOM.mjGEOM_CYLINDER: lambda size: (0, 0, size[1]),
    _GEOM.mjGEOM_ELLIPSOID: tuple,
    _GEOM.mjGEOM_BOX: tuple,
}
_PLACEHOLDER = 99  # the `priority` that marks a geom whose shape is not the file's


def read_mjcf(root: Element, path: Path, reader: Reader) -> Model:
    document = Document(root, path, reader)
    try:
        spec = mujoco.MjSpec.from_string(document.text, include=document.models)
        missing_mass = _remove_unneeded_meshes(spec)
        compiled = spec.compile()
    except (ValueError, mujoco.FatalError) as error:
        # Its line numbers are those of the text that it was given, and not the file's.
        cause = " ".join(re.sub(r",? line \d+", "", str(error)).split())
        raise ValueError(f"MuJoCo cannot read it: {cause}") from None
    model = describe(compiled)
    model.notes += document.notes
    _add_home(model, compiled, document.keyframes)
    model.compare = functools.partial(differences, compiled, model)
    for geom, mesh, has_own_mass in missing_mass:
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


def _remove_unneeded_meshes(spec: mujoco.MjSpec) -> list[tuple[mujoco.MjsGeom, str, bool]]:
    """Keep only meshes that give a body its inertia. Returns the geoms whose mesh is missing."""
    available = {_mesh_name(mesh) for mesh in spec.meshes}
    needed, missing_mass = set(), []
    for geom in spec.geoms:
        weighs = _gives_inertia(geom, getattr(geom, "compiler", spec.compiler))
        if weighs and geom.meshname in available:
            needed.add(geom.meshname)
        elif geom.meshname or geom.hfieldname:
            if weighs:
                missing_mass.append((geom, geom.meshname or geom.hfieldname, geom.mass > 0))
            geom.type, geom.meshname, geom.hfieldname = _GEOM.mjGEOM_SPHERE, "", ""
            geom.size, geom.mass, geom.priority = [1, 0, 0], _TINY_MASS * weighs, _PLACEHOLDER
    for mesh in list(spec.meshes):
        if _mesh_name(mesh) not in needed:
            spec.delete(mesh)
    if sum(Path(mesh.file).stat().st_size for mesh in spec.meshes if mesh.file) > _MAX_MESH_BYTES:
        raise ValueError(f"the meshes that give masses are over {_MAX_MESH_BYTES >> 20} MiB")
    return missing_mass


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
    mujoco.mj_kinematics(compiled, data)
    model = Model(compiled.opt.gravity * mjcf_forces.is_on(compiled, "GRAVITY"))
    for index in range(compiled.nbody):
        body = compiled.body(index)
        parent_joint = model.bodies[body.parentid[0]].parent_joint if index else GROUND
        for joint in range(body.jntadr[0], body.jntadr[0] + body.jntnum[0]):
            model.joints.append(_joint(compiled, data, joint, parent_joint))
            parent_joint = joint
        name, axes = body.name or f"body {index}", data.ximat[index].reshape(3, 3)
        inertia = axes * body.inertia @ axes.T
        model.bodies.append(
            Body(name, parent_joint, body.mass[0], data.xipos[index].copy(), inertia)
        )
    _add_frames_and_shapes(model, compiled, data)
    mjcf_forces.add_motors(model, compiled)
    mjcf_forces.add_couplings(model, compiled)
    return model


def _joint(compiled: mujoco.MjModel, data: mujoco.MjData, index: int, parent_joint: int) -> Joint:
    if not (name := compiled.joint(index).name):
        name = f"joint{index}"
        while mujoco.mj_name2id(compiled, mujoco.mjtObj.mjOBJ_JOINT, name) >= 0:
            name += "_"
    point, axis = data.xanchor[index].copy(), data.xaxis[index].copy()
    rotation = data.xmat[compiled.jnt_bodyid[index]].reshape(3, 3).copy()
    joint = Joint(name, _KINDS[compiled.jnt_type[index]], parent_joint, point, axis, rotation)
    dof = compiled.jnt_dofadr[index]
    joint.armature = compiled.dof_armature[dof]
    joint.damping = compiled.dof_damping[dof] * mjcf_forces.is_on(compiled, "DAMPER")
    joint.friction = compiled.dof_frictionloss[dof]
    joint.friction *= mjcf_forces.is_on(compiled, "CONSTRAINT", "FRICTIONLOSS")
    if compiled.jnt_limited[index] and mjcf_forces.is_on(compiled, "CONSTRAINT", "LIMIT"):
        joint.lower, joint.upper = compiled.jnt_range[index]
        if (margin := compiled.jnt_margin[index]) and 2 * margin < joint.upper - joint.lower:
            joint.lower, joint.upper = joint.lower + margin, joint.upper - margin
            joint.notes.append(f"the margin moves the stops inwards by {margin:g} rad")
    return joint


def _add_frames_and_shapes(model: Model, compiled: mujoco.MjModel, data: mujoco.MjData) -> None:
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
        geom, centre, axes = compiled.geom(index), data.geom_xpos[index], data.geom_xmat[index]
        if geom.name:
            add(geom.name, body, centre, axes, is_hint=False)
        if (sizes := _ENDS.get(_GEOM(geom.type[0]))) and geom.priority[0] != _PLACEHOLDER:
            halves = (axes.reshape(3, 3) * sizes(geom.size)).T
            ends = centre + np.vstack([halves, -halves])
            radius = np.median(geom.size) if sizes is tuple else geom.size[0]
            owner = model.bodies[body]
            model.shapes.append(Shape(owner.name, owner.parent_joint, ends, radius))
