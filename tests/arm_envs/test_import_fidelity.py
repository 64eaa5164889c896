"""Whatever a model file says that changes an arm's motion is carried over, noted or refused."""

import re
from pathlib import Path

import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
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
    words,
)

from arm_envs import Arm, import_arm
from arm_envs.importing import mjcf as mjcf_reader

BOTH = ["shoulder", "elbow"]
RADIANS = '<compiler angle="radian"/>'


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def load(text, **options):
        Path("robot.xml").write_text(text)
        return import_arm("robot.xml", **options)

    return load


def differences(imported):
    return [note for note in imported.notes if "MuJoCo" in note]


def assert_noted(imported, pattern):
    assert any(re.search(pattern, note) for note in imported.notes), imported.notes


def tendon(attributes):
    return f'<tendon><fixed {attributes}><joint joint="elbow" coef="2"/></fixed></tendon>'


def settled_elbow(text, control):
    model = mujoco.MjModel.from_xml_string(text)
    data = mujoco.MjData(model)
    data.ctrl[1] = control
    mujoco.mj_step(model, data, 5000)
    return data.qpos[1]


@pytest.mark.parametrize(
    "text",
    [
        *(random_mjcf(seed, 2 + seed % 2)[0] for seed in range(6)),
        *(
            mjcf(f'<option><flag {flag}="disable"/></option>', 'damping="1" frictionloss="0.2"')
            for flag in ("gravity", "constraint", "frictionloss", "contact")
        ),
        mjcf('<option integrator="implicitfast" solver="PGS" jacobian="sparse"/>', 'range="-9 9"'),
        mjcf(world='<geom type="plane" size="1 1 1"/>'),
        mjcf(world='<body gravcomp="1"><joint stiffness="5"/><geom size="0.1"/></body>'),
        mjcf(elbow='ref="30" springref="50" actuatorfrcrange="-3 3"'),
        mjcf().replace('"elbow" axis="0 1 0"', '"elbow" axis="0.002 -1 0.003"'),
        mjcf(motors=MOTORS + '<motor joint="elbow" forcerange="-1 1"/>'),
    ],
    ids=lambda text: "",
)
def test_an_arm_that_is_the_files_has_no_differences(text, load):
    assert not differences(load(text))
    assert [path.name for path in Path().iterdir()] == ["robot.xml"]  # MuJoCo logs its warnings


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (mjcf(tendon('armature="0.05"')), "^elbow: the mass matrix .* 0.2 kg·m²"),
        (mjcf(RADIANS, 'stiffness="3" range="-1 2"'), "^elbow: the spring .* 6 N·m"),
        (mjcf(elbow='stiffness="1e-5"'), "^elbow: the spring"),
        (mjcf(tendon('damping="1"')), "^elbow: damping that is"),
        (mjcf(tendon('frictionloss="0.25"')), "^elbow: .*tendon's limit or friction.* 0.5 N·m"),
        (mjcf(tendon('range="-1 1"')), "^elbow: .*tendon's limit"),
        (mjcf(elbow='range="-9 9" margin="1"'), "^elbow: .*margin"),
        (mjcf(elbow='frictionloss="1" solimpfriction="0.01 0.01"'), "^elbow: .*soft friction"),
        (mjcf('<option density="1.2" wind="3 0 0"/>'), "^shoulder, elbow: the drag"),
        (
            mjcf(elbow='actuatorgravcomp="true"').replace('"fore"', '"fore" gravcomp="0.5"'),
            "^shoulder, elbow: gravcomp is dropped from fore",
        ),
    ],
    ids=lambda value: "" if "<" in value else value,
)
def test_a_difference_from_mujoco_has_its_joints_cause_and_size(text, note, load):
    (found,) = differences(load(text))
    assert re.search(note, found)


@pytest.mark.parametrize(
    ("actuator", "differs"),
    [
        ('<motor joint="elbow"/>', False),
        ('<motor joint="elbow" gear="-1"/>', True),
        ('<motor joint="elbow" gear="-3" ctrlrange="-2 2"/>', True),
        ('<motor joint="elbow" ctrlrange="-1 4"/>', True),
        ('<motor joint="elbow" ctrlrange="0 4"/>', True),
        ('<general joint="elbow" dyntype="filter" dynprm="0.1"/>', True),
        ('<general joint="elbow" dyntype="filter" dynprm="0.1" ctrlrange="-2 2"/>', True),
        ('<position joint="elbow" kp="50"/>', True),
        ('<velocity joint="elbow" forcerange="-4 4"/>', True),
        ('<muscle joint="elbow" lengthrange="-1 1"/>', True),
    ],
)
def test_a_drive_that_is_no_plain_motor_is_a_difference(actuator, differs, load):
    found = differences(load(mjcf(motors='<motor joint="shoulder" ctrlrange="-9 9"/>' + actuator)))
    assert len(found) == differs
    assert all(re.match("elbow: .* replaces the file's actuators", note) for note in found)


@pytest.mark.parametrize(
    ("field", "value", "note"),
    [
        ("armature", 0.2, "mass matrix"),
        ("damping", 0.2, "damping"),
        ("friction", 0.2, "friction"),
        ("max_torque", 15, "actuators"),
        ("upper", 0.9, "our stops"),
        ("upper", 1.2, "margin"),
        ("point", np.array([0.41, 0, 0]), "gravity and Coriolis"),
    ],
)
def test_the_comparison_finds_whatever_the_reader_gets_wrong(field, value, note, load, monkeypatch):
    describe = mjcf_reader.describe

    def misread(compiled):
        model = describe(compiled)
        setattr(model.joints[1], field, value)
        return model

    monkeypatch.setattr(mjcf_reader, "describe", misread)
    assert_noted(load(mjcf(RADIANS, 'range="-1 1"')), f"elbow: .*{note}")


STILL = RADIANS + '<option gravity="0 0 0"/><default><joint damping="2"/></default>'


@pytest.mark.parametrize("margin", [0.3, -0.2])
def test_a_margin_moves_the_stops_to_where_mujoco_rests(margin, load):
    text = mjcf(STILL, f'range="-1 2" margin="{margin}"')
    imported = load(text)
    rests = [settled_elbow(text, control) for control in (-0.1, 0.1)]
    assert_allclose([imported.arm.min_angle[1], imported.arm.max_angle[1]], rests, atol=0.01)
    assert not differences(imported)


@pytest.mark.parametrize(("time_constant", "is_soft"), [(0.02, False), (0.2, True)])
def test_a_stop_that_gives_way_is_noted(time_constant, is_soft, load):
    text = mjcf(STILL, f'range="-1 1" armature="0.1" solreflimit="{time_constant} 1"')
    assert (settled_elbow(text, 2) > 1.05) == is_soft
    assert any("stops are hard" in note for note in load(text).notes) == is_soft


@pytest.mark.parametrize(
    "option", ["<option/>", '<option actuatorgroupdisable="2"/>'], ids=["enabled", "disabled"]
)
@pytest.mark.parametrize("target", ["joint", "jointinparent"])
def test_an_actuators_armature_and_damping_always_act(option, target, load):
    rotor = f'<motor {target}="elbow" group="2" gear="4" ctrlrange="-1 1" armature="0.02" '
    imported = load(mjcf(option, motors=MOTORS + rotor + 'damping="0.1"/>'))
    assert_allclose([imported.arm.armature[1], imported.arm.damping[1]], [0.32, 1.6])
    assert not differences(imported)


MESH = '<asset><mesh file="shell.stl"/></asset>'
SHELL = '<geom type="mesh" mesh="shell" contype="0" conaffinity="0" {}/>'
LOOSE = '<body pos="2 0 0"><freejoint/>{}</body></worldbody>'


@pytest.mark.parametrize(
    ("setting", "text", "cause"),
    [
        ('discardvisual="true"', mjcf(MESH, fore=SHELL.format('mass="3"')), "fore takes"),
        ('boundmass="0.1"', mjcf(MESH, fore=f"<body name='cap'>{SHELL.format('')}</body>"), "cap"),
        (
            'settotalmass="5"',
            mjcf(MESH).replace("</worldbody>", LOOSE.format(SHELL.format(""))),
            "settotalmass",
        ),
    ],
    ids=["discardvisual", "boundmass", "settotalmass"],
)
def test_no_compiler_setting_hides_a_missing_mesh(setting, text, cause, load):
    text = text.replace("</worldbody>", LOOSE.format('<geom size="0.1"/>'))
    with pytest.raises(ValueError, match=f"{cause}.* missing mesh 'shell'"):
        load(text.replace("<mujoco>", f"<mujoco><compiler {setting}/>"))


def with_quaternions(text, scale=1.0):
    def quaternion(match):
        turn = Rotation.from_euler("xyz", [float(word) for word in match[1].split()])
        return f'quat_xyzw="{words(scale * turn.as_quat())}"'

    return re.sub('rpy="(.*?)"', quaternion, text).replace("<robot ", '<robot version="1.1" ')


@pytest.mark.parametrize(("seed", "scale"), [(0, 1), (1, -1), (2, 3)])
def test_quaternions_turn_joints_and_inertias_as_rpy_does(seed, scale, load):
    text, names = random_urdf(seed, 2 + seed % 2, products=False)
    imported = load(with_quaternions(text, scale), joints=names)
    assert_agrees_with_mujoco(imported, text, hand="tool")
    assert not any("quat_xyzw" in note for note in imported.notes)


@pytest.mark.parametrize("pitch", [np.pi / 2, -np.pi / 2, np.pi / 2 - 5e-8])
def test_a_quaternion_is_exact_at_a_pitch_of_a_right_angle(pitch, load):
    text = urdf(rpy=f"0.7 {pitch} {0.7 * np.sign(pitch)}")
    assert_agrees_with_mujoco(load(with_quaternions(text)), text, hand="tool")


@pytest.mark.parametrize(
    ("turn", "cause"),
    [
        ('quat_xyzw="0 0 0 0"', "must not be zero"),
        ('quat_xyzw="0 0 1"', "must be 4 finite numbers"),
        ('rpy="0 0 0" quat_xyzw="0 1 0 1"', "remove one"),
    ],
)
def test_a_bad_quaternion_is_refused(turn, cause, load):
    with pytest.raises(ValueError, match=f"joint 'elbow': .*quat_xyzw.*{cause}"):
        load(urdf(rpy="?").replace('rpy="?"', turn))


def transmission(inside):
    return f'<transmission name="t"><joint name="elbow"/>{inside}</transmission>'


ROTOR = '<actuator><drake:gear_ratio value="100"/><drake:rotor_inertia value="5e-5"/></actuator>'
WRIST = link("palm") + joint("wrist", "fore", "palm", rpy="?", axis="1 0 0")


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (urdf(WRIST.replace('rpy="?"', 'ryp="0 1 0"')), "wrist: not read: ryp of <origin>"),
        (urdf(more=LIMIT + "<dynamics>3</dynamics>"), "elbow: not read: the text in <dynamics>"),
        (urdf(more=LIMIT.replace("/>", ' jerk="9"/>')), "elbow: not read: jerk of <limit>"),
        (urdf(more=LIMIT + '<safety_controller k_velocity="9"/>'), "elbow: .*<safety_controller>"),
        (urdf(kind="continuous"), "elbow: a continuous joint has no stops"),
        (urdf(transmission('<joint name="shoulder"/>')), "shoulder, elbow: .*several joints"),
        (urdf(transmission("<motorInertia>1</motorInertia>")), "elbow: .*<motorInertia>"),
        (urdf(), "^shoulder, elbow: no rotor inertia"),
        (mjcf(elbow='armature="0.1"'), "^shoulder: no rotor inertia"),
        (mjcf(), "^shoulder, elbow: no speed limit"),
        (urdf(more=LIMIT.replace('"3"', '"1000"')), "^elbow: .* 1000 rad/s may be a placeholder"),
        (urdf().replace('"3"', '"1"'), "^shoulder, elbow: .* 1 rad/s may be a placeholder"),
        (urdf(more=LIMIT.replace("2.5", "1e4")), "^elbow: .* turns may be a placeholder"),
        (urdf().replace('"-2"', '"-3.14"').replace("2.5", "3.14"), "±3.14 rad may be a place"),
        (urdf('<mujoco><option gravity="0 0 0"/></mujoco>'), "Not read: <mujoco>"),
        (
            urdf().replace(INERTIAL, INERTIAL + '<contact><inertia_scaling value="3"/></contact>'),
            "fore: not read: <inertia_scaling>",
        ),
        (urdf().replace("<robot ", '<robot version="2.0" '), "version '2.0' is unknown"),
        (with_quaternions(urdf()).replace('version="1.1"', ""), "ROS ignores it"),
        (
            mjcf(motors="").replace("<joint ", '<joint actuatorfrcrange="-5 5" '),
            "replaces the file's act",
        ),
        (mjcf('<option><flag actuation="disable"/></option>'), "replaces the file's act"),
    ],
    ids=lambda value: "" if value.startswith("<") else value,
)
def test_what_is_not_read_is_noted(text, note, load):
    assert_noted(load(text, joints=BOTH), note)


def test_drakes_rotor_and_gains_are_carried_over(load):
    gains = '<drake:controller_gains p="300" d="7"/></actuator>'
    arm = load(urdf(transmission(ROTOR.replace("</actuator>", gains)))).arm
    assert_allclose([arm.armature, arm.servo_kp, arm.servo_kd], [[0, 0.5], [100, 300], [5, 7]])
    with pytest.raises(ValueError, match="value of <drake:gear_ratio> must be a finite number"):
        load(urdf(transmission(ROTOR.replace("100", "many"))))


@pytest.mark.parametrize(
    "servo",
    [
        '<position joint="elbow" kp="200" kv="15"/>',
        '<position joint="elbow" kp="200"/>',
        '<position joint="elbow" kp="50" dampratio="1" gear="-3"/>',
        '<position joint="elbow" kp="200"/><velocity joint="elbow" kv="9"/>',
        '<general joint="elbow" biastype="affine" gainprm="80" biasprm="0 -80 -4"/>',
    ],
)
def test_a_servo_gives_mujocos_torque(servo, load):
    text = mjcf(motors='<motor joint="shoulder" ctrlrange="-20 20"/>' + servo)
    arm, model = load(text).arm, mujoco.MjModel.from_xml_string(text)
    data = mujoco.MjData(model)
    data.qpos[1], data.qvel[1] = 0.3, 0.7
    mujoco.mj_forward(model, data)
    assert data.qfrc_actuator[1] == pytest.approx(-0.3 * arm.servo_kp[1] - 0.7 * arm.servo_kd[1])
    assert (arm.servo_kp[0], arm.servo_kd[0]) == (100, 5)


@pytest.mark.parametrize("name", ["acceleration", "drake:acceleration"])
def test_an_acceleration_limit_is_carried_over(name, load):
    imported = load(urdf(more=LIMIT.replace("/>", f' {name}="8.5"/>')))
    assert imported.arm.acceleration_limit.tolist() == [np.inf, 8.5]
    assert "not read" not in " ".join(imported.notes)


def with_efforts(efforts, axes="zyyxyxy", kind="revolute"):
    parts = [link("l0", "")]
    for i, (effort, axis) in enumerate(zip(efforts, axes, strict=False)):
        limit = f'<limit lower="-2" upper="2" effort="{effort}" velocity="3"/>'
        along = words([axis == each for each in "xyz"])
        parts += [
            link(f"l{i + 1}"),
            joint(f"j{i}", f"l{i}", f"l{i + 1}", kind, axis=along, more=limit),
        ]
    parts += [link("tool", ""), joint("flange", f"l{i + 1}", "tool", "fixed", "0.2 0 0.1", more="")]
    return f'<robot name="arm">{"".join(parts)}</robot>'


@pytest.mark.parametrize(
    "text",
    [
        with_efforts([0] * 6 + [100]),
        with_efforts([0, 0, 10]),
        with_efforts([1] * 7),
        with_efforts([10, 10, 10, 1, 1, 1, 1]),
        with_efforts([11] * 3),
        with_efforts([1, 1], "yy"),
        with_efforts([1e5] * 3),
    ],
    ids=["zeros", "two zeros", "ones", "two values", "holds only home", "planar", "huge"],
)
def test_placeholder_efforts_give_way_to_motors_that_suit_the_arm(text, load):
    imported = load(text)
    arm = imported.arm
    poses = np.random.default_rng(1).uniform(-2, 2, (500, arm.n_links))
    needs = np.abs(arm.gravity_torque(poses)).max(axis=0)
    assert (needs < arm.max_torque).all() and arm.max_torque.max() < 20 * needs.max()
    assert_noted(imported, "estimated .*--max-torque")


@pytest.mark.parametrize(
    ("efforts", "options"),
    [
        ([0, 2], {"axes": "yy"}),
        ([2, 0], {"axes": "yy"}),
        ([5, 0, 0], {"axes": "yyy"}),
        ([2, 2], {"axes": "yy", "kind": "continuous"}),
        ([300, 300, 200, 90, 90, 30, 0], {}),
    ],
)
def test_motors_that_are_weak_or_missing_on_purpose_stay_so(efforts, options, load):
    assert load(with_efforts(efforts, **options)).arm.max_torque.tolist() == efforts


def test_an_mjcf_motor_keeps_its_limit(load):
    for gear in (0.01, 500):
        assert load(mjcf().replace('"10"', f'"{gear}"')).arm.max_torque.tolist() == [2 * gear] * 2


def test_a_capsule_shows_where_the_last_link_ends(load):
    shape = '<origin xyz="0.25 0 0" quat_xyzw="0 1 0 1"/>'
    shape += '<geometry><capsule radius="0.02" length="0.5"/></geometry>'
    text = urdf(tool=False).replace('"fore">', f'"fore"><collision>{shape}</collision>')
    assert load(text).arm.lengths[1] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("text", "options", "note"),
    [
        (urdf(), {}, None),
        (urdf(more=LIMIT.replace("20", "1000")), {}, "^elbow: .* 1000 N·m is so large"),
        (urdf(more=LIMIT.replace("20", "1000")), {"max_torque": 1000}, None),
        (urdf().replace('"20"', '"0.1"'), {}, "^shoulder, elbow: .* 0.1 N·m is so small"),
        (mjcf().replace('"10"', '"500"'), {}, "^shoulder, elbow: .* so large"),
        (mjcf('<default><joint armature="1"/></default>').replace('"10"', '"500"'), {}, None),
    ],
    ids=["fair", "large", "given", "small", "mjcf", "geared"],
)
def test_a_placeholder_effort_is_noted(text, options, note, load):
    found = [each for each in load(text, **options).notes if "placeholder" in each]
    assert len(found) == bool(note)
    assert all(re.search(f"{note}.*--max-torque", each) for each in found)


@pytest.mark.parametrize(
    "changes",
    [
        {"lengths": [1e-12, 0.3]},
        {"lengths": [0.4, 1e-300]},
        {"lengths": [1e-6, 1e4]},
        {"masses": [1e-30, 1], "inertias": 0},
        {"com": [5e-7, 0], "com_offset": [0, -5e-7]},
        {"min_angle": [2e9, None], "max_angle": [None, -1e12]},
        {"min_angle": -1e12, "max_angle": 1e12, "max_torque": [0, 1e-300]},
    ],
    ids=str,
)
def test_every_arm_compiles_in_mujoco_and_agrees(changes):
    usual = {"lengths": [0.4, 0.3], "masses": [2, 1], "max_torque": 5, "armature": 0.1}
    arm, q = Arm(**usual | changes), np.array([0.3, -1.1])
    model = mujoco.MjModel.from_xml_string(arm.to_mjcf())
    data, mass = mujoco.MjData(model), np.eye(2)
    data.qpos = q
    mujoco.mj_inverse(model, data)
    for row in mass:
        mujoco.mj_mulM(model, data, row, row.copy())
    assert_allclose(mass, arm.mass_matrix(q), rtol=1e-9, atol=1e-12)
    assert_allclose(data.qfrc_bias, arm.gravity_torque(q), rtol=1e-9, atol=1e-12)
    for ours, theirs in zip([arm.min_angle, arm.max_angle], model.jnt_range.T, strict=True):
        assert_allclose(theirs[np.isfinite(ours)], ours[np.isfinite(ours)])
