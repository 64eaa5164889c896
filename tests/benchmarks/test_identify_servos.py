"""Fits to set-points, from CSV files and from LeRobot's datasets."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
from numpy.testing import assert_allclose
from support import changed
from support.logs import as_text

from arm_envs import TWO_LINK, load_arm
from benchmarks import identify
from benchmarks.identification.reading.log import Layout, read_log
from benchmarks.identification.reading.segments import segments_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

GUESS = changed(TWO_LINK, joint_names=["hip", "knee"], min_angle=-1.5, max_angle=1.5)
TRUE = changed(GUESS, servo_kp=[200, 15], servo_kd=[5, 1], friction=[0.6, 0.15], max_angle=1.6)
LATENCY = 0.045
TICK = 2 * np.pi / 4096
TIME = np.arange(150) / 30


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def episodes():
    """Angles and set-points, (episodes, frames, joints), of moves with pauses, from a stop."""
    random = np.random.default_rng(0)
    poses = np.repeat(random.uniform(-1.2, 1.2, (8, 4, 2)), 2, axis=1)
    poses[:, :2, 1] = 1.7
    place = TIME * 1.39
    share = (0.5 - 0.5 * np.cos(np.pi * (place % 1)))[:, None]
    setpoints = (1 - share) * poses[:, place.astype(int)] + share * poses[:, place.astype(int) + 1]
    q = setpoints[:, 0].clip(max=1.6)
    dq = 0 * q
    angles = []
    for tick in range(40 * len(TIME)):  # the servo's own loop, at 1.2 kHz
        angles.append(q)
        acting = setpoints[:, max(tick - round(1200 * LATENCY), 0) // 40].clip(max=1.6)
        torque = TRUE.servo_kp * (acting - q) - TRUE.servo_kd * dq
        q, dq = TRUE.step(q, dq, torque.clip(-TRUE.max_torque, TRUE.max_torque), 1 / 1200, 1)
    return TICK * np.round(np.stack(angles[::40], axis=1) / TICK), setpoints


def save_dataset(episodes, version="v3.0", scale=180 / np.pi, names=None, **info):
    """As LeRobot saves it, but with the joints in another order, and the gripper between them."""
    folder = Path(f"dataset {version}")
    (folder / "data/chunk-000").mkdir(parents=True, exist_ok=True)
    (folder / "meta").mkdir(exist_ok=True)
    feature = {"names": names or ["knee.pos", "gripper.pos", "hip.pos"], "shape": [3]}
    features = {"action": feature, "observation.state": feature}
    info = {"codebase_version": version, "fps": 30, "features": features} | info
    (folder / "meta/info.json").write_text(json.dumps(info))

    def cells(angles):
        values = np.insert((scale * angles)[:, ::-1], 1, 40.0, axis=1).astype(np.float32)
        return pyarrow.FixedSizeListArray.from_arrays(values.ravel(), 3)

    files = {
        f"episode_{number:06d}": pyarrow.table(
            {
                "action": cells(setpoints),
                "observation.state": cells(angles),
                "frame_index": np.arange(len(angles)),
                "episode_index": np.full(len(angles), number),
            }
        )
        for number, (angles, setpoints) in enumerate(zip(*episodes, strict=True))
    }
    if version == "v3.0":
        files = {"file-000": pyarrow.concat_tables(files.values())}
    for name, table in files.items():
        pyarrow.parquet.write_table(table, folder / f"data/chunk-000/{name}.parquet")
    return folder


def save_csv(angles, setpoints):
    """The clock restarts with each episode."""
    log = np.tile(TIME, len(angles)), np.vstack(angles), None, np.vstack(setpoints)
    (path := Path("log.csv")).write_text(as_text(log).replace(",u", ",set"))
    return path


def assert_is_the_motion(log, episodes):
    segments = segments_of(log)
    assert log.has_setpoints
    assert_allclose([each.time - each.time[0] for each in segments], [TIME] * 8, atol=1e-6)
    assert_allclose(
        [[each.q for each in segments], [each.u for each in segments]], episodes, 0, 1e-5
    )


def test_a_dataset_gives_the_servos_and_commands_that_run(episodes, cli):
    GUESS.save("guess.toml")
    code, said, warned = cli(
        "identify --arm guess.toml --angle-unit deg --out", "my arm.toml", save_dataset(episodes)
    )
    assert code == 0 and "warning" not in warned
    arm = load_arm("my arm.toml")
    assert_allclose(arm.servo_kp, TRUE.servo_kp, rtol=0.03)
    assert_allclose([arm.servo_kd, arm.friction], [TRUE.servo_kd, TRUE.friction], rtol=0.15)
    assert_allclose(arm.max_angle, [1.5, 1.6], atol=0.002)
    fitted = dict.fromkeys(["servo_kp", "servo_kd", "friction", "max_angle"])
    assert arm.to_dict() | fitted == GUESS.to_dict() | fitted
    assert "masses, inertias and damping are the guess's" in said and "widened: knee" in said
    assert Path("my arm.html").read_text("utf-8").count("<img") == 2

    run, tune, train = (shlex.split(line)[1:] for line in said.splitlines()[-3:])
    assert (run[0], tune[0], train[0]) == ("run", "tune", "train")
    assert run[1:9] == tune[1:9] == train[1:9] and "--dt 1/30" in said
    assert float(re.search(r"--disturbances latency=(\S+)", said)[1]) == pytest.approx(
        LATENCY, 0.05
    )
    assert cli(*run, "--episodes", 1)[0] == 0


def test_what_the_logs_cannot_tell_stays_near_the_guess(episodes):
    """The knee rests on its stop throughout."""
    guess = changed(GUESS, servo_kp=[80, 25], min_angle=[-1.5, 1.0], max_angle=[1.5, 1.0001])
    angles, setpoints = (each[:3] * [1, 0] + [0, 1] for each in episodes)
    result = identify(save_csv(angles, setpoints), guess)
    assert {"servo_kp[1]", "friction[1]"} <= set(result.loose) and "servo_kp[0]" not in result.loose
    assert result.arm.servo_kp[1] == pytest.approx(25, rel=0.2)
    assert result.error_after < result.error_before / 2 and result.gravity_error == np.inf


def test_a_joint_without_stops_may_be_wrapped(episodes):
    guess = changed(GUESS, min_angle=[None, -1.5], max_angle=[None, 1.6])
    angles, setpoints = (np.where([True, False], each % (2 * np.pi), each)[:3] for each in episodes)
    result = identify(save_csv(angles, setpoints), guess)
    assert result.error_after < 0.002 and result.latency == pytest.approx(LATENCY, abs=0.005)


def test_setpoints_that_the_arm_does_not_follow_are_refused(episodes):
    angles, setpoints = (each[:2] for each in episodes)
    with pytest.raises(ValueError, match=r"poor.* hip does not follow its set-points"):
        identify(save_csv(angles, setpoints * [-1, 1]), GUESS, out="fitted.toml")
    with pytest.raises(ValueError, match=r"poor.* or not at all"):
        identify(save_csv(angles, angles), GUESS, out="fitted.toml")
    assert not list(Path().glob("fitted*"))


@pytest.mark.parametrize("version", ["v2.1", "v3.0"])
@pytest.mark.parametrize("names", [None, {"motors": ["main_knee", "main_gripper", "main_hip"]}])
def test_a_dataset_is_read_by_its_joints_names(version, names, episodes):
    folder = save_dataset(episodes, version, names=names)
    assert_is_the_motion(read_log(folder, Layout(angle_unit="deg"), GUESS), episodes)


def test_a_calibration_turns_percents_into_angles(episodes):
    motors = {
        "hip": {"drive_mode": 1, "range_min": 700, "range_max": 3300},
        "knee": {"drive_mode": 0, "range_min": 900, "range_max": 3200},
    }
    (path := Path("follower.json")).write_text(json.dumps(motors), "utf-16")
    folder = save_dataset(episodes, scale=200 / TICK / np.array([-2600, 2300]))
    assert_is_the_motion(read_log(folder, Layout(calibration=path), GUESS), episodes)


def test_setpoints_take_the_angles_unit_signs_and_offsets(episodes):
    path = save_csv(*np.degrees((np.array(episodes) - [0.5, 0]) * [1, -1]))
    text = path.read_text().replace("q0,q1", "q0 [deg],q1 [deg]")
    moved = {"signs": [1, -1], "offsets": [0.5, 0]}
    for titles, columns in {"set": (), "goal": ["goal0", 4], "u": ["u0", "u1"]}.items():
        path.write_text(text.replace("set", titles))
        assert_is_the_motion(read_log(path, Layout(setpoints=columns, **moved), GUESS), episodes)


DAMAGES = {
    "it has format v4.0": {"codebase_version": "v4.0"},
    "info.json is damaged, or lacks a key: 'observation.state'": {"features": {}},
    "fps must be": {"fps": 0},
    "it names the joints l_hip, r_hip, knee, and the arm hip, knee": {
        "names": ["l_hip", "r_hip", "knee"]
    },
}


@pytest.mark.parametrize("cause", DAMAGES)
def test_a_damaged_dataset_is_refused(cause, episodes):
    with pytest.raises(ValueError, match=f"dataset v3.0: .*{cause}"):
        identify(save_dataset(episodes, **DAMAGES[cause]), GUESS, angle_unit="deg")


def test_refusals_name_their_cause(episodes):
    folder = save_dataset(episodes)
    log = save_csv(*episodes)
    Path("torques.csv").write_text(log.read_text().replace("set", "u"))
    Path("empty.json").write_text("{}")
    for logs, options, cause in [
        (folder, {}, r"use_degrees=True.* --calibration .* steps of 0\.088, 0\.088$"),
        (folder, {"calibration": "empty.json"}, "a range_min, .* for each of hip, knee"),
        (folder, {"calibration": "empty.json", "angle_unit": "deg"}, "not both"),
        (folder / "data", {}, "the folder of a LeRobot dataset"),
        (log, {"calibration": "empty.json"}, "--calibration is for"),
        (log, {"setpoints": [3, 4], "torques": [5, 6]}, "not both"),
        ([log, "torques.csv"], {}, "one kind at a time"),
    ]:
        with pytest.raises(ValueError, match=cause):
            identify(logs, GUESS, **options)
    with pytest.raises(ValueError, match="above 0 on every joint"):
        identify(log, changed(GUESS, max_torque=[16, 0]))
    log.write_text("\n".join(log.read_text().split("\n")[:90]))
    with pytest.raises(ValueError, match="too little data"):
        identify(log, GUESS)
    next(folder.glob("data/*/*")).write_text("cut short")
    with pytest.raises(ValueError, match=r"file-000\.parquet"):
        identify(folder, GUESS, angle_unit="deg")
