"""`action="position"`, against SciPy's stiff integrator and MuJoCo's position actuators."""

import pickle

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from support import STOPS, changed

from arm_envs import PANDA, THREE_LINK, Arm
from arm_envs.registration import ENVIRONMENTS


def make(arm=THREE_LINK, **options):
    env = gym.make("ArmReach-v0", arm=arm, action="position", **options).unwrapped
    env.reset(seed=0, options={"q": arm.home})
    return env


def action_for(arm, setpoint):
    lower = np.where(np.isfinite(arm.min_angle), arm.min_angle, -np.pi)
    upper = np.where(np.isfinite(arm.max_angle), arm.max_angle, np.pi)
    return (2 * setpoint - lower - upper) / (upper - lower)


def holding(arm, q):
    return q + arm.gravity_torque(q) / arm.servo_kp


def steps_around_home(arm, size):
    changes = np.random.default_rng(0).uniform(-size, size, (3, arm.n_links))
    return holding(arm, arm.home) + changes.repeat(5, axis=0)


def played(env, setpoints):
    return np.array([(env.step(action_for(env.arm, each)), env.q)[1] for each in setpoints])


def servo_torque(arm, setpoint, q, dq):
    torque = arm.servo_kp * (setpoint - q) - arm.servo_kd * dq
    return np.clip(torque, -arm.max_torque, arm.max_torque)


def solved(arm, setpoints, latency=0.0, lag=1e-6):
    """The angles after each step, and the mean torque in it."""
    n, first = arm.n_links, holding(arm, arm.home)

    def rates(time, x):
        q, dq, acting, _ = x.reshape(4, n)
        sent = setpoints[min(int((time - latency) / 0.02), 14)] if time >= latency else first
        torque = servo_torque(arm, acting, q, dq)
        return np.r_[dq, arm.acceleration(q, dq, torque), (sent - acting) / lag, torque]

    start, times = np.r_[arm.home, np.zeros(n), first, np.zeros(n)], 0.02 * np.arange(16)
    x = solve_ivp(rates, (0, 0.3), start, "LSODA", times, rtol=1e-8, atol=1e-10, max_step=0.005).y.T
    return x[1:, :n], np.diff(x[:, -n:], axis=0) / 0.02


def test_the_gains_default_to_the_motors_and_are_kept_only_if_given():
    assert_allclose(THREE_LINK.servo_kp, [100, 35, 5])
    assert_allclose(changed(PANDA, servo_kp=80).servo_kd, 4.0)
    assert "servo_kp" not in THREE_LINK.to_dict()
    arm = changed(THREE_LINK, servo_kp=[3, 2, 1], servo_kd=0.5)
    assert Arm(**arm.to_dict()) == pickle.loads(pickle.dumps(arm)) == arm != THREE_LINK
    with pytest.raises(ValueError, match="servo_kd"):
        changed(THREE_LINK, servo_kd=-1)
    with pytest.raises(ValueError, match="servo_kp above 0, and joint 1"):
        make(changed(THREE_LINK, servo_kp=[1, 0, 1]))
    with pytest.raises(ValueError, match="Did you mean 'position'"):
        gym.make("Arm3Link-v0", action="positions")


@pytest.mark.parametrize(("size", "tolerance"), [(0.03, 3e-5), (0.4, 1e-3)])
@pytest.mark.parametrize("arm", [THREE_LINK, PANDA], ids=["planar", "panda"])
def test_the_servo_acts_continuously(arm, size, tolerance):
    setpoints = steps_around_home(arm, size)
    assert_allclose(played(make(arm), setpoints), solved(arm, setpoints)[0], atol=tolerance)


@pytest.mark.parametrize(
    ("flaws", "latency", "lag"),
    [
        ({"delay": 2}, 0.04, 1e-6),
        ({"latency": 0.027}, 0.027, 1e-6),
        ({"latency": 0.008, "motor_lag": 0.015}, 0.008, 0.015),
    ],
)
def test_it_is_the_set_point_that_comes_late_and_until_then_the_arm_is_held(flaws, latency, lag):
    setpoints = steps_around_home(THREE_LINK, 0.1)
    poses = played(make(disturbances=flaws), setpoints)
    assert_allclose(poses, solved(THREE_LINK, setpoints, latency, lag)[0], atol=2e-4)


def test_effort_is_that_of_the_servos_mean_torque():
    env, setpoints = make(), steps_around_home(THREE_LINK, 0.05)
    efforts = [env.step(action_for(THREE_LINK, each))[4]["reward_effort"] for each in setpoints]
    shares = solved(THREE_LINK, setpoints)[1] / THREE_LINK.max_torque
    assert_allclose(efforts, -0.01 * np.mean(shares**2, axis=1), rtol=0.01)


@pytest.mark.parametrize(
    "gains", [{"servo_kp": 3e3}, {"servo_kp": 1e8}, {"servo_kp": 1e5, "servo_kd": 30}]
)
def test_stiff_gains_are_stable_in_two_substeps_and_rest_exactly_where_they_should(gains):
    arm = changed(THREE_LINK, **gains)
    env, pose = make(arm), arm.home + np.array([0.2, -0.1, 0.15])
    played(env, [holding(arm, pose)] * 150)
    assert env.substeps == 2
    assert_allclose([env.q, env.dq], [pose, np.zeros(3)], atol=1e-6)


def test_a_stiff_servo_is_near_the_truth_and_more_substeps_remove_the_rest():
    arm = changed(THREE_LINK, servo_kp=30 * THREE_LINK.servo_kp)
    setpoints = steps_around_home(arm, 0.1)
    truth = solved(arm, setpoints)[0]
    assert_allclose(played(make(arm), setpoints), truth, atol=0.015)
    assert_allclose(played(make(arm, substeps=100), setpoints), truth, atol=1e-5)


def test_a_stiff_servo_is_no_stronger_than_its_motor():
    arm = changed(THREE_LINK, servo_kp=1e6)
    env = make(arm)
    env.step(action_for(arm, arm.home + 1.0))
    assert_allclose([env.q, env.dq], arm.step(arm.home, np.zeros(3), arm.max_torque), atol=1e-9)


def test_with_friction_and_stops_it_moves_as_mujocos_position_actuators_do():
    arm = changed(THREE_LINK, friction=0.05 * THREE_LINK.max_torque, home=[0, 0.3, 0], **STOPS)
    model = mujoco.MjModel.from_xml_string(arm.to_mjcf())
    model.opt.timestep, model.actuator_ctrllimited, model.actuator_forcelimited = 5e-5, 0, 1
    model.actuator_forcerange = model.actuator_ctrlrange
    model.actuator_biastype, model.actuator_gainprm[:, 0] = (
        mujoco.mjtBias.mjBIAS_AFFINE,
        arm.servo_kp,
    )
    model.actuator_biasprm[:, 1:3] = -np.c_[arm.servo_kp, arm.servo_kd]
    data, env, lowest = mujoco.MjData(model), make(arm), np.inf
    data.qpos = arm.home
    for setpoint in np.array([[0.4, 0.0, 0.5], [-0.1, 0.4, -0.3]]).repeat(15, axis=0):
        data.ctrl = setpoint
        mujoco.mj_step(model, data, 400)
        env.step(action_for(arm, setpoint))
        assert_allclose(env.q, data.qpos, atol=2e-3)
        lowest = min(lowest, env.q[1])
    assert lowest == 0.0


def test_a_joint_without_limits_goes_the_short_way_and_a_passive_joint_has_no_servo():
    env = make(changed(THREE_LINK, gravity=0.0, max_torque=[20, 7, 0], servo_kp=50))
    env.q = [3.0, 0.0, 0.0]
    played(env, [np.array([-3.0, 0.0, 3.0])] * 150)
    assert_allclose(env.q[:2], [2 * np.pi - 3, 0], atol=1e-3)
    assert abs(env.q[2] - 3.0) > 1.0


def test_a_joint_with_limits_goes_the_long_way():
    env = make(changed(THREE_LINK, gravity=0.0, min_angle=-4.0, max_angle=4.0))
    env.q = [3.0, 0.0, 0.0]
    played(env, [np.array([-3.0, 0.0, 0.0])] * 150)
    assert_allclose(env.q, [-3, 0, 0], atol=1e-3)


@pytest.mark.parametrize("flaws", [{}, {"delay": 2}, {"latency": 0.027, "motor_lag": 0.015}])
def test_set_points_that_wrap_turn_a_joint_as_those_that_do_not(flaws):
    ramp = np.outer(np.arange(150), [0.09, -0.06, 0.0])
    wide = changed(THREE_LINK, min_angle=-20.0, max_angle=20.0, home=THREE_LINK.home)
    wrapped = np.angle(np.exp(1j * ramp))
    poses = played(make(disturbances=flaws), wrapped)
    assert poses[-1, 0] > 4 * np.pi - 0.5
    assert_allclose(poses, played(make(wide, disturbances=flaws), ramp), atol=1e-4)


@pytest.mark.parametrize("env_id", [name for name in ENVIRONMENTS if name.startswith("Arm3Link")])
def test_every_task_has_the_same_episodes_and_a_vector_equals_single_environments(env_id):
    single, torques = gym.make(env_id, action="position"), gym.make(env_id)
    vector = gym.make_vec(env_id, 9, action="position")
    np.testing.assert_equal(single.reset(seed=8), torques.reset(seed=8))
    vector.reset(seed=0)
    for actions in np.random.default_rng(0).uniform(-1, 1, (5, 9, 3)):
        assert vector.step(actions)[1][8] == single.step(actions[8])[1]
    assert_array_equal(vector.q[8], single.unwrapped.q)
    assert pickle.loads(pickle.dumps(single.unwrapped)).action_kind == "position"


def test_the_picture_shows_the_torques_and_not_the_set_points():
    env = make(render_mode="rgb_array")
    played(env, [holding(THREE_LINK, THREE_LINK.home)])
    shares = THREE_LINK.gravity_torque(THREE_LINK.home) / THREE_LINK.max_torque
    assert_allclose(env._camera.snapshot(0).action, shares, atol=1e-9)
