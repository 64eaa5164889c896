"""Controllers that drive an arm through its position servos."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import changed, episodes_of, rollout

import agents
from agents.learned import outputs
from agents.loading import CONTROLLERS
from arm_envs import THREE_LINK
from benchmarks.common.scenarios import SCENARIOS

HARDWARE = SCENARIOS["hardware"].disturbances


def make(env_id="Arm3Link-v0", rows=50, **options):
    return gym.make_vec(env_id, rows, action="position", **options)


@pytest.mark.parametrize("name", CONTROLLERS)
def test_every_controller_reaches_with_no_sag(name):
    env = make(rows=20 if name in ("ilqr", "mppi") else 200)
    info, _ = rollout(agents.load(name, env), env)
    assert info["is_success"].mean() >= 0.98 and np.median(info["distance"]) < 1e-3


@pytest.mark.parametrize("env_id", ["Arm3Link-v0", "ArmPanda-v0"])
def test_adaptive_osc_reaches_under_hardware_and_finds_the_latency(env_id):
    env = make(env_id, disturbances=HARDWARE)
    agent, (observations, _), state = agents.OSC(env, adaptive=True), env.reset(seed=0), None
    for _ in range(100):
        actions, state = agent.predict(observations, state)
        observations, *_, info = env.step(actions)
    found, drawn = agent.estimates(state), env.simulation.episodes["conditions"]
    late = (drawn["latency"] + drawn["motor_lag"]).ravel()[:50]
    assert info["is_success"].mean() >= 0.98
    assert np.median(np.abs(found.latency + found.motor_lag - late)) < 0.006


def test_set_points_cancel_the_lag_on_a_path():
    env = make("Arm3LinkTrack-v0")
    distances = episodes_of(agents.OSC(env), env)["distance"]
    assert np.sqrt(np.mean(distances**2, axis=0)).max() < 1e-3


@pytest.mark.parametrize("options", [{"delay": 2}, {"adaptive": True}])
@pytest.mark.parametrize("shielded", [False, True])
def test_passing_pi_with_late_commands_is_like_passing_any_other_angle(options, shielded):
    arm = changed(THREE_LINK, gravity=0.0)
    env = make("ArmReach-v0", 2, arm=arm, disturbances={"delay": 2})
    agent, start = agents.PD(env, **options), np.array([[2.6, 0.8, 0.5], [-0.4, 0.8, 0.5]])
    agent = agents.Shield(agent, env) if shielded else agent
    info, poses = rollout(agent, env, q=start, target=arm.hand(start + np.array([1.2, 0, 0])))
    assert info["is_success"].all() and poses[-1, 0, 0] > np.pi
    assert_allclose(poses[:, 0] - start[0], poses[:, 1] - start[1], atol=1e-3)


@pytest.mark.parametrize(("kp", "step"), [(None, 0.68), (0.1, 2.5)])
def test_a_networks_output_leads_a_joint_past_pi_and_never_backwards(kp, step):
    env, q = make("ArmReach-v0", 1, arm=changed(THREE_LINK, servo_kp=kp)), np.array([3, -3, 0.0])
    observations, actions = env.reset(options={"q": q})[0], np.array([[1.0, -1.0, 0.0]])
    outputs.to_actions(outputs.settings_for(env.definition, env.dt), observations, actions)
    assert_allclose(np.pi * actions[0], q + (step - 2 * np.pi) * np.sign(q), atol=1e-5)


@pytest.mark.parametrize("kp", [[20, 7, 1], 1e4])
def test_soft_and_stiff_servos_need_no_tuning(kp):
    env = make("ArmReach-v0", arm=changed(THREE_LINK, servo_kp=kp))
    assert rollout(agents.OSC(env), env)[0]["is_success"].mean() >= 0.9


def test_a_joint_without_limits_goes_the_short_way():
    env = make(rows=1)
    info, poses = rollout(
        agents.PD(env), env, q=[2.9, 0.2, 0], target=THREE_LINK.hand([-2.6, 0.2, 0])
    )
    assert info["is_success"].all() and poses[-1, 0, 0] > np.pi


def test_osc_changes_its_elbow_where_a_limit_leaves_no_other_pose():
    arm = changed(THREE_LINK, min_angle=-2.9, max_angle=2.9)
    env = gym.make_vec("ArmReach-v0", 500, arm=arm)
    assert rollout(agents.OSC(env), env)[0]["is_success"].all()


def test_a_shield_keeps_set_points_clear_of_the_obstacles():
    env = make("Arm3LinkObstacles-v0", 30)
    bare, shielded = (
        episodes_of(each, env) for each in (agents.PD(env), agents.Shield(agents.PD(env), env))
    )
    assert bare["cost"].any(axis=0).mean() > 0.7 and not shielded["cost"].any()
    assert shielded["is_success"][-1].mean() > 0.2


def test_a_pickled_controller_still_gives_set_points():
    env = make(rows=2)
    agent, observations = agents.PD(env), env.reset(seed=0)[0]
    assert_array_equal(
        pickle.loads(pickle.dumps(agent)).predict(observations)[0], agent.predict(observations)[0]
    )


def test_at_rest_on_the_target_the_set_point_is_the_pose_plus_the_sag():
    env, q = make(rows=1), np.array([0.4, 0.9, 0.5])
    observations, _ = env.reset(options={"q": q, "target": THREE_LINK.hand(q)})
    expected = q + THREE_LINK.gravity_torque(q) / THREE_LINK.servo_kp
    assert_allclose(np.pi * agents.PD(env).predict(observations)[0][0], expected, atol=1e-4)


def test_an_agent_for_torques_is_refused_by_a_shield():
    with pytest.raises(ValueError, match='made for action="torque"'):
        agents.Shield(agents.PD(THREE_LINK), make())


def test_a_policy_for_torques_is_refused_but_ignores_the_gains_of_unused_servos():
    with pytest.raises(ValueError, match='is for action="torque"'):
        agents.load("ppo", make())
    with pytest.warns(UserWarning, match="moves differently"):
        assert agents.load("ppo", changed(THREE_LINK, servo_kp=9.0)).training["seed"] == 0
