"""Fits to logs of arms that we know."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from support import changed, irregular_arm, output_of
from support.logs import misjudged, model_errors, noisy, record, save, sweeps
from support.model_files import urdf

from arm_envs import Arm, import_arm, load_arm
from benchmarks import identify
from benchmarks.identification.fitting import torques

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

TWO = Arm([0.4, 0.3], [2.0, 1.2], 200, [0.2, 0.1], armature=0.02, friction=[0.4, 0.2])
THREE = changed(irregular_arm(11, 3), max_torque=1000, gravity=9.81, friction=[0.5, 0.3, 0.2])
ARMS = {
    "two": TWO,
    "three": THREE,
    "table top": changed(THREE, gravity=0),
    "no losses": changed(TWO, damping=0, friction=0, armature=0),
    "stops": changed(TWO, min_angle=[-2, -0.4], max_angle=[0, 1.2]),
    "passive": changed(TWO, max_torque=[200, 0]),
}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def log():
    return noisy(record(TWO, seconds=12))


def wrapped(angles):
    return np.angle(np.exp(1j * angles))


def fitted(log, guess=None, **options):
    return identify(save("log.csv", log), guess or misjudged(TWO, 0), **options)


@pytest.mark.parametrize("name", ARMS)
def test_mass_matrix_and_gravity_come_close_in_every_pose(name):
    arm = ARMS[name]
    result = fitted(noisy(record(arm, 3, seconds=15), 3), misjudged(arm, 3), angle_unit="rad")
    # Without gravity, this log barely shows the folded pose, where M is a 25th of its usual size.
    assert max(model_errors(result.arm, arm)) < (0.07 if name == "table top" else 0.02)
    assert result.error_after < min(0.02, result.error_before / 10) and result.latency == 0
    for kept in ("lengths", "max_torque", "gravity", "min_angle", "max_angle"):
        assert np.all(getattr(result.arm, kept) == getattr(arm, kept))


def test_the_fitted_arm_keeps_all_that_is_not_fitted(log):
    own = {"joint_names": ["shoulder", "elbow"], "speed_limit": [3.0, None], "home": [0.3, 1.0]}
    own |= {"servo_kp": [70.0, 30.0], "servo_kd": [4.0, 2.0]}
    assert own.items() <= fitted(log, changed(misjudged(TWO, 0), **own)).arm.to_dict().items()


def test_a_simulation_that_diverges_is_said_in_words(log):
    result = fitted(log, Arm(TWO.lengths, [2.0, 1e-5], 200, damping=0.1))
    assert result.error_before == np.inf and result.error_after < 0.02
    assert ["guess", "diverged", "diverged", "diverged"] in result.tables[1].rows


def test_losses_are_found_from_a_guess_without_any(log):
    arm = fitted(log, Arm(TWO.lengths, 1.0, 200)).arm
    assert_allclose([arm.friction, arm.damping], [TWO.friction, TWO.damping], rtol=0.15)


def test_simulation_predicts_better_than_regression_where_the_model_lacks_a_torque(monkeypatch):
    log = record(TWO, 1, 15, push=lambda t: np.array([0.8, 0.3]) * np.sin(np.array([14, 17]) * t))
    warnings.filterwarnings("ignore", "The logs leave")
    both = fitted(log, TWO)
    monkeypatch.setattr(torques, "_refined_if_better", lambda trial: trial.x)
    assert both.error_after < 0.97 * fitted(log, TWO).error_after
    assert max(model_errors(both.arm, TWO)) < 0.02


def test_noise_in_the_torque_does_not_make_the_arm_heavier():
    arm = ARMS["no losses"]
    result = fitted(noisy(record(arm, seconds=30, rate=50), torque=0.04), arm)
    assert max(model_errors(result.arm, arm)) < 0.02


FLAWS = {
    "no speeds": lambda t, q, dq, u: (t, q, None, u),
    "coarse encoder": lambda t, q, dq, u: (t, np.round(q / 0.006) * 0.006, None, u),
    "filtered speeds": lambda t, q, dq, u: (t, q, lfilter([0.2], [1, -0.8], dq, axis=0), u),
    "gaps": lambda *log: [each[log[0] % 3 > 0.4] for each in log],
    "repeated rows": lambda *log: [np.repeat(each, 2, axis=0) for each in log],
    "coarse clock": lambda t, q, dq, u: (t[np.arange(len(t)) // 4 * 4], q, dq, u),
    "restarted clock": lambda t, q, dq, u: (t % 5.005, q, dq, u),
    "newest first": lambda *log: [each[::-1] for each in log],
    "long rest": lambda t, q, dq, u: (
        np.arange(10 * len(t)) / 100,
        *(
            np.vstack([x, np.tile(last, (9 * len(t), 1))])
            for x, last in ((q, q[-1]), (dq, [0, 0]), (u, TWO.gravity_torque(q[-1]) + 0.15))
        ),
    ),
    "frozen sensor": lambda t, q, dq, u: (t, np.where((t % 6 < 0.5)[:, None], 0.3, q), dq, u),
}


@pytest.mark.parametrize("flaw", FLAWS)
def test_ordinary_flaws_do_no_harm(flaw, log):
    assert max(model_errors(fitted(FLAWS[flaw](*log)).arm, TWO)) < 0.02


@pytest.mark.parametrize(
    ("rate", "jitter", "seconds"), [(20, 0, 30), (50, 0, 20), (200, 0.7, 8), (2000, 0, 2.5)]
)
def test_any_rate_will_do(rate, jitter, seconds):
    result = fitted(noisy(record(TWO, seconds=seconds, rate=rate, jitter=jitter)))
    assert max(model_errors(result.arm, TWO)) < 0.02


def test_late_torques_are_found_and_allowed_for():
    result = fitted(noisy(record(TWO, latency=0.03)))
    assert result.latency == pytest.approx(0.03, abs=0.001)
    assert max(model_errors(result.arm, TWO)) < 0.02


def test_bad_segments_are_named_and_do_not_spoil_the_fit():
    result = fitted(noisy(record(TWO, seconds=15, push=lambda t: 2.0 * (t % 5 > 4.3))))
    assert max(model_errors(result.arm, TWO)) < 0.02
    assert "counted for little: log.csv: line 4" in result.notes[-1]


def test_the_errors_are_those_of_rows_that_were_not_fitted():
    """These rows come from another arm, which the fit would match if it saw them."""
    time, q, dq, u = record(TWO, seconds=12)
    is_held_out = np.arange(len(time)) // 61 % 5 == 2
    result = fitted((time, q, dq, u + is_held_out[:, None] * [0.3, -0.4]))
    assert result.torque_error_after == pytest.approx(np.hypot(0.3, 0.4) / 2**0.5, rel=0.03)


def test_a_sensors_offset_is_found_and_does_not_pass_for_gravity(log):
    time, q, dq, u = log
    result = fitted((time, q, dq, u + np.array([0.8, -0.25])))
    assert_allclose(result.torque_offsets, [0.8, -0.25], atol=0.02)
    assert max(model_errors(result.arm, TWO)) < 0.02 and result.error_after < 0.01


def test_what_the_logs_cannot_tell_is_named_and_stays_at_the_guess():
    arm = changed(TWO, gravity=0)
    guess = changed(arm, masses=[5.0, 1.2], com=[0.0, 0.15], inertias=[0.1067, 0.009])
    result = fitted(noisy(record(arm)), guess)
    assert {"masses[0]", "com_offset[0]", "armature[0]"} <= set(result.loose)
    assert not {"friction[0]", "friction[1]", "damping[1]"} & set(result.loose)
    assert result.arm.masses[0] == pytest.approx(5.0, rel=0.01)


def test_a_swing_without_torque_cannot_weigh_the_arm():
    arm = changed(TWO, max_torque=0, friction=0, damping=0.01)
    with pytest.warns(UserWarning, match="leave M uncertain"):
        result = fitted(noisy(record(arm)), arm, angle_unit="rad")
    assert_allclose(result.arm.masses, arm.masses, rtol=0.3)


def test_a_log_that_gains_energy_still_gives_a_possible_arm(log):
    time, q, dq, u = log
    with warnings.catch_warnings(action="ignore"):
        arm = fitted((time, q, dq, u - 2 * TWO.damping * dq - 2 * TWO.friction * np.sign(dq))).arm
    assert arm.inertias.min() > 0 and 0 <= arm.damping.min() <= arm.damping.max() < 0.01


def test_columns_units_signs_and_zeros(log, cli):
    time, q, dq, u = log
    signs, offsets = np.array([1, -1]), np.array([-1.5, 3.0])
    theirs = np.degrees(wrapped(signs * (q - offsets))), np.degrees(signs * dq), signs * u
    table = np.column_stack([1000 * time, *theirs])
    np.savetxt("theirs.csv", table, delimiter=";", header="T;A;B;VA;VB;TA;TB", comments="")
    misjudged(TWO, 0).save("guess.toml")
    code, said, warned = cli(
        "identify theirs.csv --arm guess.toml --time t --angles a b --speeds va vb --torques ta tb "
        "--time-unit ms --angle-unit deg --signs 1 -1 --offsets -1.5 3"
    )
    assert code == 0 and "warning" not in warned and "100%" in warned
    assert "held-out" in said and "not determine" in said
    assert max(model_errors(load_arm("fitted.toml"), fitted(log).arm)) < 0.003
    assert load_arm("fitted.toml").own_angles
    assert Path("fitted.html").read_text("utf-8").count("<img") == 2
    assert "arm-bench run --arm fitted.toml --action torque --dt 1/50 --agents" in said


@pytest.mark.parametrize(
    ("signs", "offsets", "own"),
    [([1, 1], [0, 0], False), ([1, -1], [0, 0], True), ([1, 1], [1, 0], True)],
)
def test_an_arm_whose_log_needed_signs_or_offsets_has_its_own_angles(signs, offsets, own, log):
    time, q, dq, u = log
    reported = time, signs * (q - offsets), signs * dq, signs * u
    assert fitted(reported, signs=signs, offsets=offsets).arm.own_angles == own


def test_wrapped_angles_are_put_between_the_stops():
    arm = changed(TWO, min_angle=[-4.5, None], max_angle=[-3.3, None])
    time, q, dq, u = noisy(record(arm))
    assert fitted((time, wrapped(q), dq, u), arm).error_after < 0.02


@pytest.mark.parametrize(
    ("slip", "advice"),
    [
        ({"signs": [1, -1]}, "poor.* --signs 1 1"),
        ({"offsets": [np.pi / 2, 0]}, "poor.* --offsets 0 0"),
    ],
)
def test_a_wrong_sign_or_zero_is_refused_with_its_correction(slip, advice, log):
    with pytest.raises(ValueError, match=advice):
        fitted(log, TWO, out="fitted.toml", **slip)
    assert not list(Path().glob("fitted*"))


def test_a_wrong_zero_that_fits_gets_its_correction(log):
    with pytest.warns(UserWarning, match=r"joint1's zero is off: add -1\.0"):
        fitted(log, TWO, offsets=[0, 1.0])


def test_a_log_is_in_its_model_files_angles_unless_a_driver_wrote_it():
    Path("arm.urdf").write_text(urdf(axis="0 -1 0").replace('effort="20"', 'effort="200"'))
    model = import_arm("arm.urdf")
    assert model.signs.min() == -1 and model.offsets.any()
    arm = changed(model.arm, armature=0.01, damping=0.05, friction=0.1)
    time, q, _, u = noisy(record(arm, rate=50, jitter=0.2))
    save("file.csv", (time, model.signs * (q - model.offsets), None, model.signs * u))
    table = np.column_stack([np.full(len(time), 2), time, q, u])[time % 4 > 0.3]
    np.savetxt("driver.csv", table, "%.6g", ",", header="format,time,q0,q1,u0,u1", comments="")
    for log in ("file.csv", "driver.csv"):
        with pytest.warns(UserWarning, match="URDF has no gravity"):
            assert max(model_errors(identify(log, "arm.urdf").arm, arm)) < 0.02


def test_a_fit_that_fails_names_the_cause(log):
    time, q, dq, u = log
    with pytest.raises(ValueError, match=r"poor.*--torque-scale"):
        fitted((time, q, dq, u / 1000), TWO)
    with pytest.raises(ValueError, match=r"differ too much in size.* SI units"):
        fitted(log, changed(TWO, damping=1e9))


def test_amps_without_their_scale_are_refused(log):
    time, q, dq, u = log
    with pytest.raises(ValueError, match=r"0\.08.* times as heavy.*--torque-scale"):
        fitted((time, q, dq, u / 12), TWO)
    light = fitted((time, q, dq, u / 12), TWO, torque_scale=1).arm
    assert_allclose(12 * light.mass_matrix(q[0]), TWO.mass_matrix(q[0]), rtol=0.05)


def test_torques_far_out_of_step_are_refused():
    time, q, dq, ddq = sweeps(TWO, 0, 0.3)
    u = TWO.inverse_dynamics(q, dq, ddq)
    with pytest.raises(ValueError, match="out of step"):
        fitted((time[20:], q[20:], dq[20:], u[:-20]))


def test_refusals_write_nothing(log, cli):
    TWO.save("guess.toml")
    save("log.csv", log)
    save("short.csv", [each[:50] for each in log])
    save("still.csv", (log[0], 1e-3 * log[1], 1e-3 * log[2], log[3]))
    for words, cause in {
        "short.csv": "short.csv: line 2 on: too little",
        "still.csv": "still.csv: line 2 on: the arm barely moves",
        "absent.csv": "absent.csv: No such file",
        "log.csv --out guess.toml": "would overwrite guess.toml",
        "log.csv --signs 1": "each of 2 joints",
        "log.csv --signs 1 2": "Unknown sign 2",
        "log.csv --offsets -90 0": "in rad",
        "log.csv --torque-scale 1 2 3": "one for each of 2 joints",
        "log.csv --torque-scale 0": "and not 0",
        "log.csv --angles q0 q0": "q0 is given twice",
    }.items():
        with warnings.catch_warnings(action="ignore"):
            code, _, message = cli(f"identify {words} --arm guess.toml")
        assert code == 1 and cause in message
    assert not list(Path().glob("fitted*")) and load_arm(Path("guess.toml")) == TWO


def test_help_does_not_load_the_optimiser():
    assert output_of("import sys, benchmarks.cli; print('scipy' in sys.modules)") == "False"
