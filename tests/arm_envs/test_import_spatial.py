"""Spatial arms from model files: which joints and which hand, with MuJoCo as the truth."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image
from scipy.spatial.transform import Rotation
from support.model_files import (
    INERTIAL,
    LIMIT,
    assert_agrees_with_mujoco,
    joint,
    link,
    random_mjcf,
    random_urdf,
    urdf,
)

from arm_envs import PANDA, Arm, SpatialArm, import_arm, load_arm
from arm_envs.importing import conversion
from arm_envs.mechanics.parameters import RATINGS

ARM = ["j1", "j2", "j3", "j4"]
WRIST = np.array([0, 0, 1.2])
LIGHT = INERTIAL.replace("1.5", "0.05")


def load(text, max_torque=20, **options):
    """Given torques spare the search for a home pose, which compiles for each number of joints."""
    Path("robot.xml").write_text(text)
    return import_arm("robot.xml", max_torque=max_torque, **options)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder_and_with_no_body(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(conversion, "with_body", lambda arm, *_: arm)  # test_import_body has it


def robot(*more, axes=("0 0 1", "0 1 0", "0 1 0", "0 0 1"), base="l0", inside=INERTIAL):
    """Upright, with joints 0.3 m apart. Each link's centre of mass is 0.1 m above its joint."""
    parts = [link("l0", "")]
    for i, axis in enumerate(axes, 1):
        parts.append(link(f"l{i}", inside.replace("0.2 0 0", "0 0 0.1")))
        parent = f"l{i - 1}" if i > 1 else base
        parts.append(joint(f"j{i}", parent, f"l{i}", xyz="0 0 0.3", axis=axis))
    return f'<robot name="robot">{"".join([*parts, *more])}</robot>'


def frame(name, parent="l4", xyz="0 0 0.2", rpy="0 0 0"):
    return link(name, "") + joint(f"to_{name}", parent, name, "fixed", xyz, rpy, more="")


def part(name, parent="l4", xyz="0 0 0.1", kind="revolute", inside=LIGHT, more=LIMIT):
    """A joint, and a link that is named after it in capitals."""
    child = name.upper()
    return link(child, inside) + joint(name, parent, child, kind, xyz, axis="1 0 0", more=more)


def pair(names="ab", **options):
    places = ["0 0.03 0.1", "0 -0.03 0.1"]
    return "".join(part(n, xyz=xyz, **options) for n, xyz in zip(names, places, strict=True))


def hand_at_zero(arm):
    return arm.base + arm.links.sum(axis=0)


def check_random_files(seed, count, **options):
    text, names = random_mjcf(seed, count, planar=False)
    imported = load(text, **options)
    assert imported.joints == names == list(imported.arm.joint_names)
    assert (imported.signs == 1).all() and not imported.offsets.any()
    assert not [note for note in imported.notes if "MuJoCo" in note]
    assert_agrees_with_mujoco(imported, text, hand="tool")
    text, names = random_urdf(seed, count, products=False, planar=False)
    imported = load(text, hand="tool", **options)
    assert imported.joints == names and (imported.arm.speed_limit == 3).all()
    assert_agrees_with_mujoco(imported, text, hand="tool")
    assert load(text, joints=names, **options).arm == imported.arm
    # MuJoCo finds the principal axes of a full tensor less exactly than we use it.
    text, names = random_urdf(seed, count, planar=False)
    assert_agrees_with_mujoco(load(text, joints=names, **options), text, atol=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_random_files_agree_with_mujoco(seed):
    check_random_files(seed, 7, max_torque=None)


@pytest.mark.parametrize("count", [1, 16])
def test_chains_of_one_joint_and_of_the_most_agree_with_mujoco(count):
    check_random_files(count, count)


def test_a_planar_chain_is_spatial_on_request():
    text, _ = random_mjcf(0, 7)
    imported = load(text, spatial=True)
    assert isinstance(imported.arm, SpatialArm)
    assert_agrees_with_mujoco(imported, text, hand="tool")
    with pytest.raises(ValueError, match="spatial must be true or false"):
        load(text, spatial="no")


def test_to_mjcf_round_trips():
    arm = load(PANDA.to_mjcf(), max_torque=None).arm
    assert arm.joint_names == PANDA.joint_names
    for name in PANDA.to_dict().keys() - {"joint_names", "link_radius", "body", *RATINGS}:
        assert_allclose(getattr(arm, name), getattr(PANDA, name), atol=1e-12, err_msg=name)
    is_long = PANDA.lengths > 0
    assert_allclose(arm.link_radius[is_long], PANDA.link_radius[is_long])


def test_a_floating_base_is_fixed_where_the_file_puts_it():
    text, names = random_mjcf(0, 7, planar=False)
    base = '<worldbody><body pos="1 2 3" euler="20 0 0"><freejoint name="root"/><geom size="0.1"/>'
    text = text.replace("<worldbody>", base).replace("</worldbody>", "</body></worldbody>")
    imported = load(text)
    assert imported.joints == names
    assert "The base floats in the file, but is fixed here: root." in imported.notes
    assert_agrees_with_mujoco(imported, text, hand="tool")


TIPS = frame("a_tip", "A") + frame("b_tip", "B")
MIMIC = LIMIT + '<mimic joint="j2"/>'
FINGERS = ["left_finger", "right_finger"]
CAMERA = part("pan", "l2") + part("tilt", "PAN")


@pytest.mark.parametrize(
    ("parts", "height"),
    [
        (frame("tool0"), 0.2),
        (frame("link_eef", xyz="0 0 0"), 0),
        (frame("hand", xyz="0 0 0.1") + frame("hand_tcp") + frame("hand_camera", xyz="0 0 1"), 0.2),
        (frame("ee") + frame("ee_z", xyz="0 0 0.3"), 0.2),
        (frame("flange", xyz="0 0 0.05") + frame("marker"), 0.05),
        (frame("l5") + frame("camera", xyz="0 0 1"), 0.2),
        ("", 0),
        (frame("tcp") + pair(kind="prismatic"), 0.2),
        (frame("tcp") + pair(inside=INERTIAL) + TIPS, 0.2),
        (pair() + TIPS, 0.1),
        (pair(FINGERS, inside=INERTIAL), 0.1),
        (pair(more=MIMIC) + part("c", "A") + part("d", "B"), 0.1),
        (frame("end_effector") + part("j5"), 0.2),
        (frame("gripperframe") + part("gripper") + frame("gripper_pad", "GRIPPER"), 0.2),
        (part("Jaw"), 0),
        (frame("tool") + CAMERA, 0.2),
        (frame("tool") + part("piston", "l1", more=MIMIC), 0.2),
        (frame("tool") + part("knee", "l0") + part("ankle", "KNEE"), 0.2),
        (part("quill", kind="prismatic") + frame("tool", "QUILL"), 0.3),
    ],
    ids=lambda value: (
        "-".join(re.findall('<link name="(.*?)"', value)) if value == str(value) else ""
    ),
)
def test_the_arm_ends_at_the_hand_and_carries_the_rest(parts, height):
    imported = load(robot(parts))
    assert imported.joints == ARM
    assert_allclose(hand_at_zero(imported.arm), WRIST + np.array([0, 0, height]), atol=1e-12)
    if "knee" not in parts:
        carried = sum(map(float, re.findall('<mass value="(.*?)"', parts)))
        assert imported.arm.masses.sum() == pytest.approx(6 + carried)


@pytest.mark.parametrize(
    ("parts", "options", "joints"),
    [
        (part("j5"), {}, [*ARM, "j5"]),
        (part("gripper_roll"), {}, [*ARM, "gripper_roll"]),
        (part("gripper") + pair(parent="GRIPPER"), {}, [*ARM, "gripper"]),
        (frame("hand") + part("j5") + frame("tcp", "J5"), {}, [*ARM, "j5"]),
        (pair() + frame("tool", "A"), {}, [*ARM, "a"]),
        (part("rail", kind="prismatic") + part("j5", "RAIL"), {}, [*ARM, "j5"]),
        (frame("tool") + frame("mark", "l3"), {"hand": "mark"}, ARM[:3]),
        (frame("tool") + CAMERA, {"hand": "TILT"}, ["j1", "j2", "pan", "tilt"]),
        (pair() + TIPS, {"hand": "a_tip"}, ARM),
        (part("jaw"), {"joints": ["jaw", *ARM]}, [*ARM, "jaw"]),
        (frame("tool"), {"joints": ["j1", "j3"]}, ["j1", "j3"]),
        (frame("tool"), {"joints": ["j2"]}, ["j2"]),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, list) else "",
)
def test_which_joints_are_the_arms(parts, options, joints):
    imported = load(robot(parts), **options)
    assert imported.joints == joints and isinstance(imported.arm, SpatialArm)


def test_the_hand_has_its_frames_axes_even_at_a_given_distance():
    text = robot(frame("tool", xyz="0.3 0 0.4", rpy="0.1 0.2 0.3"))
    turn = Rotation.from_euler("xyz", [0.1, 0.2, 0.3]).as_quat(scalar_first=True)
    for hand, last_link in [(None, [0.3, 0, 0.4]), (1.0, [0.6, 0, 0.8])]:
        arm = load(text, hand=hand).arm
        assert_allclose(arm.links[-1], last_link)
        assert_allclose(arm.hand_orientation, turn)
    assert_allclose(load(robot(), hand=0.25).arm.links[-1], [0, 0, 0.25])


def test_the_kind_of_arm():
    assert isinstance(load(robot(frame("tool")), joints=["j2", "j3"]).arm, Arm)
    assert isinstance(load(urdf(rpy="0.02 0 0")).arm, SpatialArm)
    # A SCARA's last joint only turns its tool, which a planar arm cannot describe.
    scara = robot(frame("tool", "l3"), axes=["0 0 1"] * 3).replace('"0 0 0.3"', '"0.3 0 0"')
    imported = load(scara)
    assert isinstance(imported.arm, SpatialArm) and "on the axis of j3" in " ".join(imported.notes)
    assert_allclose(hand_at_zero(imported.arm), [0.9, 0, 0.2])
    assert load(scara, joints=["j1", "j2"]).arm.lengths.tolist() == [0.3, 0.3]


def test_a_pendulum_with_no_frames_ends_where_a_rod_would():
    rod = INERTIAL.replace("0.01", "0.004").replace("0.02", "0.00125", 1).replace("0.025", "0.004")
    arm = load(robot(axes=["0 1 0"], inside=rod)).arm
    assert_allclose(arm.links, [[0, 0, 0.15]])  # 1.5 kg · (0.1 m)² / 12 = 0.00125 kg·m²


def test_links_are_as_thick_as_their_shapes_if_all_have_some():
    shape = "<collision><geometry>{}</geometry></collision>"
    box = shape.format('<box size="0.02 0.14 0.3"/>')
    tube = shape.format('<cylinder radius="0.06" length="0.3"/>')
    text = robot(frame("tool"), inside=INERTIAL + tube).replace('"l2">', f'"l2">{box}')
    assert load(text).arm.link_radius.tolist() == [0.06, 0.07, 0.06, 0.06]
    assert_allclose(load(text.replace(tube, "")).arm.link_radius, 0.04 * 1.1)


LEGS = "".join(
    part(n, "l0") + part(f"{n}2", n.upper()) + frame(f"{n}_foot", f"{n.upper()}2") for n in "ab"
)
ARMS = pair(inside=INERTIAL) + frame("a_hand", "A") + frame("b_hand", "B")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (robot(LEGS, axes=[]), r"at its base into a, b, .*--hand\), such as a_foot, b_foot$"),
        (robot(ARMS), "branches after j4 into a, b, .*such as a_hand, b_hand$"),
        (robot(part("j5", more=MIMIC)), "closed loop.*j5 mimics j2.*--joints"),
        (robot(axes=["0 0 1", "0 1 0"] * 9), "up to 16 joints.*got 18"),
        (robot(axes=["0 0 1"]), "nothing shows where the link after j1 ends.*--hand"),
        (
            robot(frame("ee", "l2", "0 0 0"), axes=["0 0 1", "0 1 0"]).replace("0 0 0.3", "0 0 0"),
            "one point",
        ),
        (robot(part("j5", inside="")), "j5 could turn without moving any mass"),
        (robot().replace('ixx="0.01"', 'ixx="-0.01"'), "l1 has a negative moment"),
        (robot(part("a", "l0", kind="prismatic"), axes=[]), "no hinge"),
    ],
    ids=lambda value: "" if "<" in value else value[:20],
)
def test_a_refusal_names_the_cause_and_the_fix(text, cause):
    with pytest.raises(ValueError, match=f"^robot.xml: .*{cause}"):
        load(text)


def test_the_command_prints_and_writes_a_spatial_arm(cli):
    Path("robot.xml").write_text(PANDA.to_mjcf())
    code, printed, _ = cli("import robot.xml")
    assert code == 0 and "a spatial arm with 7 joints" in printed
    assert "(0.307 0 0.487) m" in printed  # Franka's ready pose
    Path("flat.xml").write_text(random_mjcf(0, 7)[0])
    assert "a spatial arm" in cli("import flat.xml --spatial")[1]
    assert cli("import robot.xml --out arm.toml")[0] == 0
    assert load_arm(Path("arm.toml")) == import_arm("robot.xml").arm
    assert np.asarray(Image.open("arm.png")).std() > 0
