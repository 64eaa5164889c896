"""Arms from URDF and MJCF files, with MuJoCo's reading of the same text as the truth."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image
from support import STOPS, changed, irregular_arm, output_of
from support.model_files import (
    INERTIAL,
    LIMIT,
    MOTORS,
    assert_agrees_with_mujoco,
    joint,
    link,
    mjcf,
    random_mjcf,
    random_urdf,
    urdf,
)

import benchmarks
from arm_envs import import_arm, load_arm

BOTH = ["shoulder", "elbow"]
TETRAHEDRON = "v 0 0 0\nv .2 0 0\nv 0 .1 0\nv 0 0 .1\nf 1 3 2\nf 1 2 4\nf 1 4 3\nf 2 3 4\n"


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def load(content, **options):
        Path("robot.xml").write_bytes(content.encode() if isinstance(content, str) else content)
        return import_arm("robot.xml", **options)

    return load


def short(value):
    return value[-25:] if isinstance(value, str) and "<" not in value else ""


@pytest.mark.parametrize("seed", range(12))
def test_random_files_agree_with_mujoco(seed, load):
    text, names = random_mjcf(seed, 2 + seed % 2)
    assert_agrees_with_mujoco(load(text), text, hand="tool")
    text, names = random_urdf(seed, 2 + seed % 2, products=False)
    assert_agrees_with_mujoco(load(text, joints=names), text, hand="tool")
    # MuJoCo finds the principal axes of a full tensor less exactly than we use it.
    text, names = random_urdf(seed, 2 + seed % 2)
    assert_agrees_with_mujoco(load(text, joints=names), text, atol=1e-6)


@pytest.mark.parametrize(
    "changes",
    [{}, {"gravity": 0.0}, {"friction": 0.3, **STOPS}, {"min_angle": [None, -1, None]}],
    ids=str,
)
def test_to_mjcf_round_trips(changes, load):
    arm = changed(irregular_arm(0, 3), max_torque=[9, 0, 3], **changes)
    imported = load(arm.to_mjcf())
    assert (imported.signs == 1).all() and not imported.offsets.any()
    assert imported.arm.joint_names == arm.joint_names
    for name in (arm.to_dict() | imported.arm.to_dict()).keys() - {"joint_names"}:
        assert_allclose(getattr(imported.arm, name), getattr(arm, name), rtol=1e-12, err_msg=name)


WRIST = link("palm") + joint("wrist", "fore", "palm", xyz="0.3 0 0", axis="1 0 0")
FINGERS = "".join(
    link(side, INERTIAL.replace("1.5", "0.1"))
    + joint(f"{side}_slide", "fore", side, "prismatic", f"0.3 0 {z}", axis="0 0 1")
    for side, z in [("left", 0.02), ("right", -0.02)]
)
TARGET = (
    '<body pos="1 1 1"><joint name="x" type="slide"/><joint type="slide" axis="1 0 0"/>'
    '<geom size="0.01"/></body><body pos="2 0 0"><freejoint name="ball"/><geom size="0.1"/></body>'
)
TENDON = '<tendon><fixed name="belt" stiffness="3"><joint joint="elbow" coef="1"/></fixed></tendon>'
GEARED = '<equality><joint name="gears" joint1="elbow" joint2="shoulder"/></equality>'
MOCAP_WELD = '<equality><weld body1="m" body2="fore"/></equality>'
MESH = '<asset><mesh file="parts/shell.obj"/></asset>'
SHELL = '<geom type="mesh" mesh="shell" {}/>'


@pytest.mark.parametrize(
    ("text", "options", "note"),
    [
        (urdf(WRIST), {"joints": BOTH[::-1]}, "Locked at zero: wrist"),
        (urdf(FINGERS, tool=False), {}, "middle of left, right"),
        (urdf(more=LIMIT.replace("20", "0")), {}, "^elbow: passive"),
        (urdf(more=LIMIT + '<mimic joint="shoulder"/>'), {"joints": BOTH}, "elbow mimics shoulder"),
        (urdf(more=LIMIT + '<dynamic damping="1"/>'), {}, "elbow: not read: <dynamic>"),
        (urdf(xyz="0 0.1 0"), {}, "shoulder and elbow share an axis"),
        (urdf(more=LIMIT.replace("2.5", "90")), {}, "elbow: .* look like degrees"),
        (urdf().replace("0.2 0 0", "0 0 0"), {}, "centre of mass on that joint"),
        (urdf(xyz="400 0 0"), {}, "in mm"),
        (urdf(WRIST.replace("revolute", "prismatic")), {}, "sliding joints are locked.*: wrist"),
        (urdf(link("a"), joint("side", "upper", "a")), {}, "Locked at zero: side"),
        (urdf(tool=False), {}, "a point 0.4 m from elbow, estimated"),
        (mjcf(motors=""), {}, "^shoulder, elbow: .* no real torque limit, so it is estimated"),
        (mjcf(motors='<position joint="elbow" ctrlrange="-1 1"/>'), {}, "^elbow: .* estimated"),
        (mjcf(TENDON, motors=MOTORS + '<motor tendon="belt"/>'), {}, "^elbow: .* estimated"),
        (
            mjcf(MOCAP_WELD, world='<body name="m" mocap="true"/>'),
            {},
            "elbow: a coupling.* is dropped",
        ),
        (mjcf(world=TARGET), {}, "Left out.*: x, joint1, ball"),
        (mjcf('<option gravity="0 -9 -3"/>'), {}, "tilted: 3 of"),
        (mjcf('<option><flag gravity="disable"/></option>'), {}, "far end of the shape of fore"),
        (mjcf(elbow='stiffness="2"'), {}, "elbow: the spring"),
        (mjcf(TENDON), {}, "elbow: the spring"),
        (mjcf(GEARED), {"joints": BOTH}, "dropped: the equality constraint gears"),
        (mjcf().replace('"fore"', '"fore" gravcomp="1"'), {}, "gravcomp is dropped from fore"),
        (mjcf('<option viscosity="1"/>'), {}, "drag"),
        (mjcf(fore='<joint name="twist" axis="1 0 0"/>'), {"joints": BOTH}, "zero: twist"),
        (
            mjcf(elbow='armature="0.1"', fore='<joint name="wrist" axis="0 -1 0" pos="0.1 0 0"/>'),
            {"max_torque": 5},
            "after elbow has no mass",
        ),
    ],
    ids=short,
)
def test_what_is_assumed_or_dropped_is_noted_and_the_rest_is_exact(text, options, note, load):
    imported = load(text, **options)
    assert any(re.search(note, each) for each in imported.notes), imported.notes
    assert_agrees_with_mujoco(imported, text, atol=1e-9 * max(1, imported.arm.reach**2))


SECOND_ARM = "".join(
    link(child) + joint(f"{child}_joint", parent, child) for parent, child in [("base", "a"), "ab"]
)
DOUBLING = "".join(f'<!ENTITY e{i + 1} "&e{i};&e{i};">' for i in range(40))
COPIES = '<replicate count="1000">' * 3 + '<geom size="1"/>' + "</replicate>" * 3


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (urdf(SECOND_ARM), {"joints": ["elbow", "a_joint"]}, "different branches"),
        (urdf(more=LIMIT + '<mimic joint="shoulder"/>'), {}, "elbow mimics shoulder"),
        (urdf(), {"joints": ["shoulder", "elbo"]}, "Did you mean 'elbow'"),
        (urdf(), {"joints": ["elbow", "elbow"]}, "elbow twice"),
        (urdf(), {"hand": "upper", "joints": BOTH}, "is not moved by elbow.*tool"),
        (urdf(), {"hand": "base"}, "no hinge moves `hand` 'base'"),
        (urdf(), {"hand": "tol"}, "Did you mean 'tool'"),
        (urdf(), {"joints": []}, "at least one joint"),
        (urdf(SECOND_ARM, tool=False), {}, "at its base into shoulder, a_joint.*such as fore, b$"),
        (urdf(link("a"), joint("side", "upper", "a"), tool=False), {}, "after shoulder into"),
        (urdf(kind="prismatic"), {"joints": BOTH}, "elbow is a sliding joint"),
        (urdf(kind="spherical"), {}, "elbow is a ball joint"),
        (urdf(tool=False).replace("0.2 0 0", "0 0 0"), {}, "nothing shows where.*--hand"),
        (urdf(), {"hand": "fore"}, "lies on the axis"),
        (urdf(), {"hand": -1}, "hand must be"),
        (urdf(), {"max_torque": [1, 2, 3]}, "one each for shoulder, elbow"),
        (urdf().replace(INERTIAL, ""), {}, "without moving any mass. Give upper, fore"),
        (urdf().replace("1.5", "-1.5"), {}, "upper has a negative mass"),
        (urdf().replace("1.5", "1,5"), {}, "link 'upper': value of <mass>.*decimal point"),
        (urdf(xyz="nan 0 0"), {}, "joint 'elbow': xyz of <origin>"),
        (urdf(axis="0 0 0"), {}, "axis 0 0 0"),
        (urdf(kind="hinge"), {}, "joint 'elbow': Unknown joint type"),
        (
            urdf().replace('<mass value="1.5"/>', ""),
            {},
            "'upper': <mass> needs the attribute value",
        ),
        (urdf().replace('<child link="fore"/>', ""), {}, "'elbow': <child> needs the attribute"),
        (urdf(link("fore")), {}, "two links are named 'fore'"),
        (urdf(joint("loop", "tool", "upper")), {}, "closed loop"),
        (urdf(joint("loop", "tool", "base")), {}, "hang from a loop"),
        (urdf(joint("lost", "fore", "hand")), {}, "'hand', which is missing"),
        (urdf(xyz="${length} 0 0"), {}, "xacro robot.xml > robot.urdf"),
        (urdf('<xacro:include filename="a"/>'), {}, "xacro macros"),
        (urdf()[:-20], {}, "line 8 is not valid XML"),
        ("", {}, "not valid XML"),
        ("<sdf/>", {}, "starts with <sdf>"),
        ("<mujoco/>", {}, "no joint that moves"),
        (mjcf(GEARED), {}, "equality constraint gears"),
        (
            mjcf('<equality><connect body1="fore" anchor="0.3 0 0"/></equality>'),
            {},
            "a coupling binds",
        ),
        (mjcf(elbow='type="ball"'), {}, "elbow is a ball joint"),
        (mjcf(elbow='dampng="1"'), {}, "MuJoCo cannot read it.*dampng"),
        (mjcf(MESH, fore=SHELL.format('mass="2"')), {}, "fore takes its inertia from .* 'shell'"),
        (mjcf('<include file="defaults.xml"/>'), {}, "include 'defaults.xml' is not a file"),
        (mjcf('<include file="."/>'), {}, "is not a file"),
        (mjcf('<include file="robot.xml"/>'), {}, "includes itself"),
        (mjcf('<asset><model file="robot.xml"/></asset>'), {}, "includes itself"),
        (mjcf(world=COPIES), {}, "over the limit"),
        (f'<!DOCTYPE robot [<!ENTITY e0 "a">{DOUBLING}]>' + urdf("&e40;"), {}, "entities"),
        ('<!DOCTYPE robot [<!ENTITY e SYSTEM "robot.xml">]>' + urdf("&e;"), {}, "entities"),
        (urdf("<a>" * 300 + "</a>" * 300), {}, "nested 200 deep"),
        (urdf("<a/>" * 50_000), {}, "50,000 elements"),
        (mjcf(world='<replicate count="600"><body/></replicate>'), {}, "1,000 bodies"),
    ],
    ids=short,
)
def test_a_refusal_names_the_file_the_cause_and_the_fix(text, options, cause, load):
    with pytest.raises(ValueError, match=f"^robot.xml: .*{cause}"):
        load(text, **options)


def test_size_is_limited_over_all_includes(load):
    Path("part0.xml").write_text("<mujoco/>")
    for i in range(30):
        Path(f"part{i + 1}.xml").write_text("<a>" + f'<include file="part{i}.xml"/>' * 2 + "</a>")
    for text in (mjcf('<include file="part30.xml"/>'), urdf(" " * 2**24)):
        with pytest.raises(ValueError, match="over the limit of 16 MiB in 200 files"):
            load(text)


@pytest.mark.parametrize(
    ("motor", "elbow", "limit"),
    [
        ("", "", 0),
        ('<motor joint="elbow" gear="-3" ctrlrange="-2 2"/>', "", 6),
        ('<motor joint="elbow" gear="3" ctrlrange="-2 2" forcerange="-1 1"/>', "", 3),
        ('<motor joint="elbow" ctrlrange="-1 4"/>', "", 1),
        ('<motor joint="elbow" ctrlrange="0 4"/><motor joint="elbow" ctrlrange="-4 0"/>', "", 4),
        ('<general joint="elbow" gainprm="7" ctrlrange="-1 1"/>', "", 7),
        ('<position joint="elbow" kp="99" gear="2" ctrlrange="-1 1" forcerange="-4 4"/>', "", 8),
        ('<velocity joint="elbow"/>', 'actuatorfrcrange="-5 5"', 5),
    ],
)
def test_torque_limits_come_from_gears_and_ranges(motor, elbow, limit, load):
    text = mjcf(elbow=elbow, motors=motor + '<motor joint="shoulder" ctrlrange="-9 9"/>')
    assert load(text).arm.max_torque.tolist() == [9, limit]


def test_given_torques_follow_the_given_joints(load):
    imported = load(urdf(), joints=["elbow", "shoulder"], max_torque=[1, 2])
    assert imported.joints == BOTH and imported.arm.max_torque.tolist() == [2, 1]


def test_stops_are_only_those_that_the_file_means(load):
    for text in (
        urdf(kind="continuous"),
        urdf(more='<limit lower="0" upper="0" effort="1"/>'),
        mjcf('<option><flag limit="disable"/></option>', elbow='range="-9 9"'),
    ):
        assert load(text).arm.max_angle[1] == np.inf


def test_a_planar_arm_keeps_its_names_speed_limits_and_home(load):
    arm = load(urdf(more=LIMIT.replace('"3"', '"0"'))).arm
    assert arm.joint_names == tuple(BOTH) and arm.speed_limit.tolist() == [3, np.inf]
    keys = '<keyframe><key qpos="0 0"/><key name="home" qpos="0.3 0.5" ctrl="stale"/></keyframe>'
    text = mjcf(keys).replace('"elbow" axis="0 1 0"', '"elbow" axis="0 -1 0"')
    imported = load(text.replace('"fore" pos="0.4 0 0"', '"fore" pos="0 0 0.4"'))
    assert imported.signs.tolist() == [1, -1] and imported.offsets.all()
    assert_allclose(imported.signs * (imported.arm.home - imported.offsets), [0.3, 0.5])


@pytest.mark.parametrize(
    ("qpos", "home", "note"),
    [
        ("0.3 2", [0.3, np.pi / 2], "elbow: the home pose is moved"),
        ("0.3", [0.3, 0], "is the keyframe 'rest'"),
        ("1 2 3", None, "must be 2 numbers"),
        ("1 nan", None, "must be 2 numbers"),
        ("0,5 1", None, "must be 2 numbers"),
    ],
)
def test_a_keyframe_that_does_not_fit_is_noted(qpos, home, note, load):
    imported = load(mjcf(f'<keyframe><key name="rest" qpos="{qpos}"/></keyframe>', 'range="0 90"'))
    assert note in " ".join(imported.notes) and ("home" in imported.arm.to_dict()) == bool(home)
    if home:
        assert_allclose(imported.arm.home - imported.offsets, home)


@pytest.mark.parametrize("effort", ['effort="0"', ""])
def test_estimated_torques_hold_and_swing_the_arm(effort, load):
    arm = load(urdf().replace('effort="20"', effort)).arm
    needed = np.abs(arm.gravity_torque([0, 0])) + 10 * np.diag(arm.mass_matrix([0, 0]))
    assert (2 * needed < 1.05 * arm.max_torque).all() and (arm.max_torque < 3 * needed).all()


def test_a_joint_with_no_transmission_and_no_effort_is_passive(load):
    motor = '<transmission name="t"><joint name="elbow"/></transmission>'
    shoulder, elbow = load(urdf(motor).replace('effort="20"', "")).arm.max_torque
    assert shoulder == 0 < elbow


BOX = '<visual><origin xyz="0.25 0 0"/><geometry><box size="0.5 0.1 0.1"/></geometry></visual>'


@pytest.mark.parametrize(
    ("text", "hand", "length"),
    [
        (urdf(), None, 0.3),
        (urdf(), 0.7, 0.7),
        (urdf(link("camera", ""), joint("mount", "fore", "camera", "fixed")), None, 0.3),
        (urdf(link("camera", ""), joint("mount", "fore", "camera", "fixed")), "camera", 0.4),
        (urdf(tool=False).replace('"fore">', f'"fore">{BOX}'), None, 0.5),
        (mjcf(fore='<site name="marker" pos="0.1 0 0"/>'), None, 0.3),
        (mjcf(fore='<site name="toolTip" pos="0.1 5 0"/>'), None, 0.1),
    ],
    ids=short,
)
def test_the_hand(text, hand, length, load):
    imported = load(text, hand=hand)
    assert imported.arm.lengths.tolist() == [0.4, length] and imported.offsets[1] == 0


def test_rounded_angles_pass_for_parallel_with_a_note(load):
    imported = load(urdf(rpy="3.14 0 0"))
    assert imported.signs.tolist() == [1, -1] and "0.0016 rad off" in " ".join(imported.notes)


def test_only_meshes_that_weigh_matter(load):
    plain = load(mjcf()).arm
    looks = '<include file="common/skybox.xml"/><asset><texture name="t" type="2d" file="t.png"/>'
    looks += '<material name="m" texture="t"/></asset>'
    loose = f'<body pos="2 0 0"><freejoint/>{SHELL.format("")}</body>'
    assert (
        load(mjcf(MESH + looks, fore=SHELL.format('mass="0" material="m"'), world=loose)).arm
        == plain
    )

    heavy = mjcf(MESH, fore=SHELL.format(""))
    imported = load(heavy)
    assert "fore lacks the mass of its missing mesh 'shell'." in imported.notes
    assert_agrees_with_mujoco(imported, mjcf())
    Path("parts").mkdir()
    Path("parts/shell.obj").write_text(TETRAHEDRON)
    assert_agrees_with_mujoco(load(heavy), heavy)
    assert load(heavy).arm.masses[1] == pytest.approx(plain.masses[1] + 1 / 3)


def test_includes_and_attached_models_are_read(load):
    Path("parts").mkdir()
    Path("parts/all.xml").write_text('<mujoco><include file="joints.xml"/></mujoco>', "utf-16")
    Path("parts/joints.xml").write_text('<mujoco><default><joint damping="3"/></default></mujoco>')
    assert load(mjcf('<include file="parts/all.xml"/>')).arm.damping.tolist() == [3, 3]
    Path("parts/arm.xml").write_text(mjcf(MESH, fore=SHELL.format('mass="0"')), "utf-16")
    scene = load(
        '<mujoco><asset><model name="arm" file="parts/arm.xml"/></asset>'
        '<worldbody><attach model="arm" body="upper" prefix="a/"/></worldbody></mujoco>'
    )
    assert scene.joints == ["a/shoulder", "a/elbow"] and scene.arm == load(mjcf()).arm


@pytest.mark.parametrize("text", [urdf(), mjcf()], ids=["urdf", "mjcf"])
@pytest.mark.parametrize(
    ("declared", "encoding", "name"),
    [
        *[("UTF-8", each, "épaule") for each in ("utf-8-sig", "utf-16", "utf-32-be", "cp1252")],
        ("Shift_JIS", "shift_jis", "肩"),
        ("Shift_JIS", "utf-8", "肩"),
        ("ANSI", "cp1252", "épaule"),
    ],
)
def test_every_way_of_saving_reads_the_same(text, declared, encoding, name, load):
    start = f'\n<!-- R&D ---- 1 -->\n<?xml version="1.0" encoding="{declared}"?>\n'
    saved = (start + text.replace("shoulder", name)).replace("\n", "\r\n").encode(encoding)
    imported = load(saved)
    assert imported.joints == [name, "elbow"] and imported.arm == load(text).arm


def test_the_command_writes_the_arm_and_its_picture(cli):
    Path("pair.urdf").write_text(urdf(SECOND_ARM, tool=False))
    assert "arm-bench import pair.urdf" in cli("run --arm pair.urdf")[2]
    Path("robot.urdf").write_text(urdf(WRIST))
    line = (
        "import robot.urdf --joints shoulder elbow --hand 0.5 --max-torque 30 0 --out my/arm.toml"
    )
    code, printed, _ = cli(line)
    assert code == 0 and "Locked at zero: wrist" in printed
    expected = import_arm("robot.urdf", joints=BOTH, hand=0.5, max_torque=[30, 0]).arm
    assert load_arm(Path("my/arm.toml")) == expected
    assert np.asarray(Image.open("my/arm.png")).std() > 0
    assert "must end in .toml" in cli("import robot.urdf --out robot.urdf")[2]


def test_a_model_file_stands_for_an_arm_file(cli):
    # With no limits, it shares the stock arm's kernels.
    Path("robot.URDF").write_text(urdf().replace("revolute", "continuous").replace('"3"', '"0"'))
    code, _, messages = cli("run --arm robot.URDF --agents lqr --episodes 3")
    assert code == 0 and "\n  The hand is taken to be tool" in messages  # a line for each note
    assert json.loads(Path("results/results.json").read_text())["results"][0]["success_rate"] == 1
    Path("robot.xml").write_text(mjcf())
    with pytest.warns(UserWarning, match="robot.xml: "):
        assert benchmarks.evaluate(["lqr"], arm="robot.xml", episodes=3)[0]["success_rate"] == 1


def test_the_readers_load_only_when_needed(load, monkeypatch):
    heavy = "{'mujoco', 'numba'}"
    assert output_of(f"import sys, arm_envs; print({heavy} & set(sys.modules))") == "set()"
    monkeypatch.delitem(sys.modules, "arm_envs.importing.mjcf", raising=False)
    monkeypatch.setitem(sys.modules, "mujoco", None)
    with pytest.raises(ValueError, match=r'pip install "\.\[mujoco\]"'):
        load(mjcf())
