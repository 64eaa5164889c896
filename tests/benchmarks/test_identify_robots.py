"""Fits to position-controlled arms whose torques come from MuJoCo, and their error bounds."""

import re
import warnings
from pathlib import Path

import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT, changed, irregular_arm
from support.logs import as_text, save, sweeps
from support.robots import in_mujoco, skewed_arm

from arm_envs import TWO_LINK, Arm, load_arm
from benchmarks import identify
from benchmarks.identification.fitting.equation import Parameters
from benchmarks.identification.fitting.signals import resample
from benchmarks.identification.reading.log import Layout, read_log

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

GEARED = Arm([0.6, 0.57], [13, 6], [330, 150], [20, 10], armature=[2, 0.8], friction=[18, 8])


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def torques(arm, q, dq, ddq):
    if isinstance(arm, Arm):
        model = mujoco.MjModel.from_xml_string(changed(arm, friction=0).to_mjcf())
    else:
        model = in_mujoco(arm)[0]
    data, rows = mujoco.MjData(model), []
    for data.qpos, data.qvel, data.qacc in zip(q, dq, ddq, strict=True):
        mujoco.mj_inverse(model, data)
        rows.append(data.qfrc_inverse.copy())
    return np.array(rows) + arm.friction * np.sign(dq)


def from_cad(arm, seed):
    """As a model file has it: roughly the right links, and no rotors or losses."""
    shares = np.random.default_rng([seed, 3]).uniform(0.75, 1.3, (2, arm.n_links))
    links = {"masses": arm.masses * shares[0], "com": (arm.com.T * shares[1]).T}
    return changed(arm, armature=0, damping=0, friction=0, **links)


def misses(fitted, true):
    """Of M's diagonal and of g, as `identify` states them, in other poses than it takes."""
    poses, norm = (
        np.random.default_rng(1).uniform(-np.pi, np.pi, (200, true.n_links)),
        np.linalg.norm,
    )
    inertia, wanted = (arm.mass_matrix(poses).diagonal(0, 1, 2) for arm in (fitted, true))
    gravity = true.gravity_torque(poses)
    wrong = norm(fitted.gravity_torque(poses) - gravity, axis=1)
    return np.abs(inertia / wanted - 1).max(), wrong.max() / (norm(gravity) / 200**0.5)


@pytest.mark.parametrize("arm", [irregular_arm(0, 3), skewed_arm(0, 1), skewed_arm(0, 7)])
def test_the_regressor_gives_mujocos_torques(arm):
    time, *motion = sweeps(arm, 0, 2.0, 2)
    log = read_log(Path(save("log.csv", (time, motion[0], None, motion[0]))), Layout(), arm)
    parameters = Parameters(arm, resample([log], False, arm))
    motion = np.random.default_rng(0).normal(size=(3, 5, arm.n_links))
    regressor = parameters.slopes(lambda probe: probe.inverse_dynamics(*motion))
    assert_allclose(regressor @ parameters.guessed, torques(arm, *motion), atol=1e-9)
    for name, values in parameters.values(parameters.guessed).items():
        assert_allclose(values, getattr(arm, name, 0), atol=1e-12)


def test_a_robot_is_fitted_from_amps_with_no_header(cli):
    arm, constants = skewed_arm(0, 7, friction=0.5), np.linspace(9, 15, 7)
    time, q, dq, ddq = sweeps(arm, 0, 2.5)
    random, offsets = np.random.default_rng(0), np.linspace(-0.4, 0.5, 7)
    u = torques(arm, q, dq, ddq) + offsets + 0.1 * np.sin(40 * q) + random.normal(0, 0.2, q.shape)
    Path("log.csv").write_text(as_text((time, q, None, u / constants)).split("\n", 1)[1])
    from_cad(arm, 0).save("guess.toml")
    with warnings.catch_warnings(action="ignore"):
        code, said, _ = cli(
            "identify log.csv --arm guess.toml --time 0 --angles 1 2 3 4 5 6 7 "
            "--torques 8 9 10 11 12 13 14 --torque-scale",
            *constants,
        )
    fitted = load_arm(Path("fitted.toml"))
    assert code == 0 and np.all(np.less(misses(fitted, arm), [0.05, 0.02]))
    assert_allclose(fitted.friction, arm.friction, rtol=0.1)
    found = re.search(r"have the offsets (.*) N·m", said)[1].split()
    # The first joint's is much like gravity over its range.
    assert np.all(np.abs(np.array(found, float) - offsets) < [0.2] + [0.03] * 6)
    moments = np.linalg.eigvalsh(fitted.inertias)
    assert moments.min() > 0 and np.all(moments[:, 0] + moments[:, 1] > moments[:, 2])
    page = Path("fitted.html").read_text("utf-8")
    assert page.split("Measured and predicted torques")[1].split("<h2>")[0].count("<img") == 7


@pytest.mark.parametrize("armature", [0.0, 0.3])
def test_a_fit_that_finds_no_rotors_says_so(armature):
    arm = changed(skewed_arm(0, 3), armature=armature)
    time, q, dq, ddq = sweeps(arm, 0, 2.5)
    with warnings.catch_warnings(action="ignore"):
        result = identify(save("log.csv", (time, q, dq, torques(arm, q, dq, ddq))), arm)
    assert any("no rotor inertia" in note for note in result.notes) == (not armature)


def test_a_single_joint_is_fitted():
    arm = skewed_arm(0, 1, friction=0.05)
    time, q, dq, ddq = sweeps(arm, 1, 3.0, 8)
    result = identify(save("log.csv", (time, q, dq, torques(arm, q, dq, ddq))), from_cad(arm, 1))
    assert max(misses(result.arm, arm)) < 0.01
    assert result.torque_error_after < result.torque_error_before / 20


def test_the_docs_go_from_a_fitted_file_to_a_driver_whose_log_can_be_fitted():
    TWO_LINK.save("fitted.toml")
    Path("gains.toml").write_text('controller = "osc"\n[options]\nadaptive = true')
    page = (ROOT / "docs/your-own-arm.md").read_text("utf-8")
    code = re.findall(r"^```py\n(.*?)^```", page, re.M | re.S)[-1]
    true, q, dq = changed(TWO_LINK, masses=TWO_LINK.masses * [1.2, 0.8]), np.ones(2), np.zeros(2)
    names = {"time": 0.0, "q": q, "target": true.hand(q)}
    exec(code.replace("(agent, env, ", "(agent, env, log='log.csv', max_hand_speed=None, "), names)
    targets, command = (
        true.hand(np.random.default_rng(0).uniform(0.3, 2.3, (20, 2))),
        names["command"],
    )
    for tick in range(1, 800):
        q, dq = true.step(q, dq, command)
        command = names["driver"].step(0.02 * tick, q, targets[tick // 40])
    names["driver"].close()
    assert max(misses(identify("log.csv", "fitted.toml").arm, true)) < 0.02


def flawed_log(flaws, seed, pace):
    random, (time, q, dq, ddq) = np.random.default_rng([seed, 4]), sweeps(GEARED, seed, pace)
    u = torques(GEARED, q, dq, ddq) + random.normal(0, 0.5, q.shape)
    if "ripple" in flaws:
        u += [3, 1.5] * np.sin(random.uniform(10, 60, 2) * q)
    if "friction" in flaws:  # it grows with the load, and at low speed
        u += np.sign(dq) * (0.08 * np.abs(u) + 0.3 * GEARED.friction * np.exp(-10 * np.abs(dq)))
    if "offset" in flaws:
        u += random.uniform(-8, 8, 2)
    if "constant" in flaws:
        u *= random.uniform(0.85, 1.15, 2)
    if "zero" in flaws:
        q += random.uniform(-0.05, 0.05, 2)
    return time, q + random.normal(0, 3e-5, q.shape), dq + random.normal(0, 1e-3, q.shape), u


FLAWS = ["ripple", "friction", "offset", "constant", "zero", "ripple friction offset constant zero"]


@pytest.mark.parametrize(
    ("flaws", "pace"), [*((each, 3.0) for each in FLAWS), ("ripple", 0.3), (FLAWS[-1], 0.3)]
)
def test_the_stated_errors_cover_the_real_ones(flaws, pace):
    seed = FLAWS.index(flaws)
    with warnings.catch_warnings(action="ignore"):
        result = identify(save("log.csv", flawed_log(flaws, seed, pace)), from_cad(GEARED, seed))
    real = np.array(misses(result.arm, GEARED))
    assert np.all(real < [result.mass_matrix_error, result.gravity_error])
    if "constant" not in flaws and "zero" not in flaws:
        said = re.search(r"own N·m, M is within (\S+)% and g within (\S+)%", " ".join(result.notes))
        own = np.array(said.groups(), float) / 100
        assert np.all(real < own) and (pace < 1 or own.max() < 0.25)


@pytest.mark.parametrize("has_speeds", [True, False])
def test_stamps_that_arrive_in_bursts_do_not_make_the_arm_light(has_speeds):
    time, q, dq, u = flawed_log("", 0, 2.0)
    received = time[np.arange(len(time)) // 3 * 3] + np.arange(len(time)) % 3 * 1e-4
    log = save("log.csv", (received, q, dq if has_speeds else None, u))
    assert max(misses(identify(log, from_cad(GEARED, 0)).arm, GEARED)) < 0.05


def one_joint_at_a_time(joint):
    time = np.arange(0, 30, 0.01)
    q, dq, ddq = np.zeros((3, len(time), 2)) + np.array([[1.5, 0.3], [0, 0], [0, 0]])[:, None]
    q[:, joint] += np.sin(time / 2)
    dq[:, joint], ddq[:, joint] = np.cos(time / 2) / 2, -np.sin(time / 2) / 4
    u = torques(GEARED, q, dq, ddq) + [3, 1.5] * np.sin(30 * q) * (dq != 0)
    return save(f"{joint}.csv", (time, q, dq, u))


def test_slow_sweeps_leave_the_inertias_near_the_guess_and_name_the_missing_motion():
    with pytest.warns(UserWarning, match="leave M uncertain"):
        result = identify(
            [*map(one_joint_at_a_time, (0, 1))], changed(GEARED, friction=0, damping=0)
        )
    assert np.all(np.less(misses(result.arm, GEARED), [0.2, 0.03]))
    assert_allclose(result.arm.friction, GEARED.friction, rtol=0.1)
    assert any(note.startswith("Missing for joint0, joint1: hard acc") for note in result.notes)


def test_a_joint_that_never_moves_is_named_and_keeps_its_guess():
    with pytest.warns(UserWarning, match="leave M uncertain"):
        result = identify(one_joint_at_a_time(0), GEARED)
    assert "Missing for joint1: any motion." in result.notes
    for name in ("armature", "damping", "friction"):
        assert getattr(result.arm, name)[1] == pytest.approx(getattr(GEARED, name)[1], rel=1e-3)
