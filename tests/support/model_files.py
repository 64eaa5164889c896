"""Model files for the importer's tests, and MuJoCo's reading of them."""

import mujoco
import numpy as np
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from arm_envs import SpatialArm

INERTIAL = (
    '<inertial><origin xyz="0.2 0 0"/><mass value="1.5"/>'
    '<inertia ixx="0.01" iyy="0.02" izz="0.025" ixy="0" ixz="0" iyz="0"/></inertial>'
)
LIMIT = '<limit lower="-2" upper="2.5" effort="20" velocity="3"/>'


def words(numbers):
    return " ".join(repr(float(number)) for number in np.ravel(numbers))


def link(name, inside=INERTIAL):
    return f'<link name="{name}">{inside}</link>\n'


def joint(
    name, parent, child, kind="revolute", xyz="0.4 0 0", rpy="0 0 0", axis="0 1 0", more=LIMIT
):
    return (
        f'<joint name="{name}" type="{kind}"><parent link="{parent}"/><child link="{child}"/>'
        f'<origin xyz="{xyz}" rpy="{rpy}"/><axis xyz="{axis}"/>{more}</joint>\n'
    )


def urdf(*more, tool=True, **elbow):
    """An upright arm of 0.4 and 0.3 m."""
    parts = [link("base", ""), link("upper"), link("fore"), joint("shoulder", "base", "upper")]
    parts.append(joint("elbow", "upper", "fore", **elbow))
    if tool:
        parts += [link("tool", ""), joint("flange", "fore", "tool", "fixed", "0.3 0 0", more="")]
    return f'<robot name="arm">\n{"".join([*parts, *more])}</robot>'


MOTORS = "".join(f'<motor joint="{j}" gear="10" ctrlrange="-2 2"/>' for j in ("shoulder", "elbow"))


def mjcf(top="", elbow="", fore="", world="", motors=MOTORS):
    """The same lengths, with capsules for masses."""
    return f"""<mujoco>{top}<worldbody>{world}
    <body name="upper"><joint name="shoulder" axis="0 1 0"/>
      <geom type="capsule" fromto="0 0 0 0.4 0 0" size="0.03"/>
      <body name="fore" pos="0.4 0 0"><joint name="elbow" axis="0 1 0" {elbow}/>
        <geom type="capsule" fromto="0 0 0 0.3 0 0" size="0.02"/>{fore}
    </body></body></worldbody><actuator>{motors}</actuator></mujoco>"""


def random_chain(random, count, planar):
    """For each joint: its frame in the one before, an axis, and whether it is one of the arm's."""
    normal, world = Rotation.random(rng=random).apply([0, 0, 1]), Rotation.identity()
    for kept in random.permutation([True] * count + [False] * 2):
        turn = Rotation.random(rng=random)
        world = world * turn
        axis = world.inv().apply(normal) if kept and planar else random.normal(size=3)
        yield random.uniform(-0.4, 0.4, 3), turn, axis * random.choice([-2, -1, 1]), kept


def random_inertia(random):
    points = random.normal(0, 0.1, (5, 3))
    return np.sum(points**2) * np.eye(3) - points.T @ points


def random_urdf(seed, count, products=True, planar=True):
    """The text, and the arm's joints. Other joints, fixed or not, lie between and beside them."""
    random, parts, names = np.random.default_rng([seed, count]), [link("l0", "")], []

    def inertial():
        inertia = random_inertia(random) * (1 if products else np.eye(3))
        terms = [f'i{"xyz"[i]}{"xyz"[j]}="{inertia[i, j]}"' for i in range(3) for j in range(i, 3)]
        xyz, rpy = words(random.uniform(-0.3, 0.3, 3)), words(random.uniform(-3, 3, 3))
        return (
            f'<inertial><origin xyz="{xyz}" rpy="{rpy}"/><mass value="{random.uniform(0.2, 3)}"/>'
            f"<inertia {' '.join(terms)}/></inertial>"
        )

    for i, (xyz, turn, axis, kept) in enumerate(random_chain(random, count, planar)):
        kind = random.choice(["revolute", "continuous"] if kept else ["fixed", "prismatic"])
        more = LIMIT + f'<dynamics damping="{random.random()}" friction="{random.random()}"/>'
        pose = words(xyz), words(turn.as_euler("xyz")), words(axis)
        parts += [
            link(f"l{i + 1}", inertial()),
            joint(f"j{i}", f"l{i}", f"l{i + 1}", kind, *pose, more),
        ]
        parts += [link(f"side{i}", inertial()), joint(f"k{i}", f"l{i + 1}", f"side{i}", "revolute")]
        names += [f"j{i}"] * int(kept)
    parts += [
        link("tool", inertial()),
        joint("flange", f"l{i + 1}", "tool", "fixed", "0.1 0.2 0.3", "0.4 0.5 0.6"),
    ]
    return f'<robot name="random">{"".join(random.permutation(parts))}</robot>', names


def random_mjcf(seed, count, planar=True):
    """In degrees, with `ref`, joints away from their bodies' origins, and gravity any way."""
    random, text, names = np.random.default_rng([seed, count]), "", []
    for i, (xyz, turn, axis, kept) in enumerate(random_chain(random, count, planar)):
        text += f'<body pos="{words(xyz)}" quat="{words(turn.as_quat(scalar_first=True))}">'
        if kept:
            ref, damping, armature, friction = random.random(4)
            text += (
                f'<joint name="j{i}" axis="{words(axis)}" pos="{words(random.normal(0, 0.1, 3))}" '
                f'ref="{60 * ref}" damping="{damping}" armature="{armature}" '
                f'frictionloss="{friction}"/>'
            )
            names.append(f"j{i}")
        for shape in ("box", "capsule"):
            size, pos, euler = random.uniform(0.02, 0.1, 3), random.normal(0, 0.1, 3), 90 * xyz
            text += f'<geom type="{shape}" size="{words(size)}" pos="{words(pos)}" '
            text += f'euler="{words(euler)}"/>'
    text += '<body name="tool" pos="0.1 0.2 0.3" euler="10 20 30"/>' + "</body>" * (i + 1)
    motors = "".join(f'<motor joint="{name}" gear="20" ctrlrange="-1 1"/>' for name in names)
    return (
        f'<mujoco><option gravity="{words(random.normal(0, 5, 3))}"/>'
        '<default><joint range="-100 140"/></default>'
        f"<worldbody>{text}</worldbody><actuator>{motors}</actuator></mujoco>"
    ), names


def assert_agrees_with_mujoco(imported, text, hand=None, atol=1e-9):
    """M, g, C, the joints' own terms and the hand's motion and pose. Other joints are at zero."""
    spec = mujoco.MjSpec.from_string(text)
    spec.compiler.fusestatic = False
    model, arm, signs = spec.compile(), imported.arm, imported.signs
    data, joints = mujoco.MjData(model), [model.joint(name) for name in imported.joints]
    angles, dofs = [each.qposadr[0] for each in joints], [each.dofadr[0] for each in joints]
    for theirs, speeds in np.random.default_rng(0).uniform(-2, 2, (3, 2, arm.n_links)):
        data.qpos[angles], data.qvel[dofs] = theirs, speeds
        mujoco.mj_forward(model, data)
        q, dq, mass = signs * theirs + imported.offsets, signs * speeds, np.eye(model.nv)
        for row in mass:
            mujoco.mj_mulM(model, data, row, row.copy())
        ours = np.outer(signs, signs) * arm.mass_matrix(q)
        assert_allclose(ours, mass[np.ix_(dofs, dofs)], rtol=0, atol=atol)
        bias = signs * (arm.gravity_torque(q) + arm.coriolis(q, dq))
        assert_allclose(bias, data.qfrc_bias[dofs], rtol=0, atol=atol)
        if hand:
            jacobian, own = np.zeros((3, model.nv)), arm.jacobian(q) * signs
            mujoco.mj_jacBody(model, data, jacobian, None, model.body(hand).id)
            assert_allclose(own.T @ own, jacobian[:, dofs].T @ jacobian[:, dofs], atol=atol)
        if hand and isinstance(arm, SpatialArm):
            assert_allclose(arm.hand(theirs), data.body(hand).xpos, rtol=0, atol=atol)
            turn = arm.hand_rotation(theirs).ravel()
            assert_allclose(turn, data.body(hand).xmat, rtol=0, atol=atol)
    assert_allclose(arm.damping, model.dof_damping[dofs])
    assert_allclose(arm.friction, model.dof_frictionloss[dofs])
    stops = np.sort((np.array([arm.min_angle, arm.max_angle]) - imported.offsets) * signs, axis=0)
    for ours, each in zip(stops.T, joints, strict=True):
        if np.isfinite(ours).any() or (each.limited[0] and "continuous" not in text):
            assert_allclose(ours, each.range)
