"""The controllers on spatial arms. Seven joints with limits share the Panda's compiled code."""

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import changed, episodes_of
from support.robots import skewed_arm
from support.tasks import POINT_DOWN

import agents
from agents.loading import CONTROLLERS
from arm_envs import PANDA, THREE_LINK, Scene, Sphere
from benchmarks.common.scenarios import SCENARIOS
from benchmarks.random_arms import random_robot

ROBOTS = {
    "panda": PANDA,
    "no rotors": changed(PANDA, armature=0.0, damping=0.003, home=None),
    "slow joints": changed(PANDA, speed_limit=[0.5, 2, 0.3, 3, 5, 1, 3]),
    "random": random_robot(0, 7),
    "skewed": skewed_arm(0, 7, speed_limit=3.0, min_angle=-2.5, max_angle=2.5),
}
ROWS = {"ilqr": 4, "mppi": 2}


def play(name, env_id, arm=PANDA, rows=16, disturbances=None, **options):
    env = gym.make_vec(env_id, ROWS.get(name, rows), arm=arm, disturbances=disturbances)
    steps = episodes_of(agents.load(name, env, **options), env)
    speeds = np.abs(np.diff(steps["q"], axis=0)) / env.dt
    assert (speeds < 1.06 * arm.speed_limit).all()
    return steps


@pytest.mark.parametrize("name", CONTROLLERS)
@pytest.mark.parametrize("robot", ROBOTS)
def test_every_controller_reaches_a_point_within_the_speed_limits(name, robot):
    missed = ~play(name, "ArmReach-v0", ROBOTS[robot])["is_success"][-1]
    # These two arrive late in about 1 of 200 episodes, and in which depends on the CPU's rounding.
    assert missed.sum() <= (name in ("spsa", "fdsa") and robot == "skewed")


@pytest.mark.parametrize("name", ["pd", "osc", "ilqr"])
@pytest.mark.parametrize("robot", ["panda", "skewed"])
def test_a_pose_is_reached(name, robot):
    steps = play(name, "ArmPose-v0", ROBOTS[robot])
    assert steps["is_success"][-1].all() and steps["angle"][-1].max() < 1e-3


def test_ilqr_is_quicker_than_osc_and_its_plan_is_the_arms_own_motion():
    quick, plain = (
        play(name, "ArmPanda-v0", rows=4)["distance"] > 0.01 for name in ("ilqr", "osc")
    )
    assert quick.sum() < 0.9 * plain.sum()
    plan = agents.ILQR(PANDA).plan(gym.make("ArmPanda-v0").reset(seed=0)[0], 20)
    after = PANDA.step(plan.states[:-1, :7], plan.states[:-1, 7:], plan.torques)
    assert_allclose(np.hstack(after), plan.states[1:], atol=1e-10)


def test_a_law_that_ignores_the_speed_limits_is_held_to_them():
    steps = play("pd", "ArmPanda-v0", kp=2000.0, kv=20.0, goal_angles=PANDA.max_angle)
    assert not steps["overspeed"].any()
    assert_allclose(steps["q"][-1, :, 5], PANDA.max_angle[5], atol=0.1)


def test_goal_angles_are_reached_on_their_own_turn():
    arm = changed(PANDA, min_angle=-7.0, max_angle=7.0, speed_limit=6.0)
    goal = arm.home + 4.5 * np.eye(7)[6]
    assert_allclose(play("pd", "ArmReach-v0", arm, goal_angles=goal)["q"][-1] - goal, 0, atol=1e-3)


def test_a_planar_arm_keeps_to_its_speed_limits_too():
    arm = changed(THREE_LINK, speed_limit=[1.0, 2.0, 1.5])
    assert play("osc", "ArmReach-v0", arm)["is_success"][-1].all()


def test_a_single_pendulum_reaches():
    assert play("osc", "ArmReach-v0", skewed_arm(0, 1, speed_limit=3.0))["is_success"][-1].all()


def test_a_path_is_followed_to_a_fraction_of_a_millimetre():
    assert np.sqrt(np.mean(play("osc", "ArmTrack-v0")["distance"] ** 2)) < 2e-4


def test_ilqr_goes_around_spheres():
    start, goal = PANDA.home + np.outer([-0.8, 0.8], np.eye(7)[0])
    scene = Scene(obstacles=[Sphere(0.08, PANDA.hand(PANDA.home))])  # halfway
    env = gym.make_vec("ArmPanda-v0", 1, scene=scene)
    around, through = (
        episodes_of(agents.load(name, env), env, q=start, target=PANDA.hand(goal))
        for name in ("ilqr", "pd")
    )
    assert around["is_success"][-1].all() and through["cost"].any()


def test_a_shield_keeps_wild_actions_from_spheres_and_within_the_speed_limits():
    class Wild:
        def predict(self, observations, **_):
            return np.sin(observations[:, 14:21] * 1e3), None

    env = gym.make_vec("ArmObstacles-v0", 16, arm=PANDA)
    steps = episodes_of(agents.Shield(Wild(), env), env)
    assert not steps["cost"].any() and not steps["overspeed"].any()
    assert np.ptp(steps["q"], axis=0).mean() > 0.3


def test_adaptation_reaches_on_flawed_hardware():
    flaws = SCENARIOS["hardware"].disturbances
    assert play("osc", "ArmPanda-v0", disturbances=flaws, adaptive=True)["is_success"][-1].all()


def test_a_planner_plays_a_task_that_reads_the_hands_rotation():
    env = gym.make_vec("ArmTask-v0", 1, task=POINT_DOWN, arm=PANDA)
    assert episodes_of(agents.FDSA(env), env)["is_success"][-1].all()


def test_osc_drives_the_panda_in_mujoco():
    model, agent = mujoco.MjModel.from_xml_string(PANDA.to_mjcf()), agents.OSC(PANDA)
    data, target = mujoco.MjData(model), np.array([0.5, 0.2, 0.3])
    data.qpos = PANDA.home
    for _ in range(60):
        mujoco.mj_forward(model, data)
        observation = np.r_[data.qpos, data.qvel, target, target - data.site("hand").xpos]
        data.ctrl = agent.predict(observation)[0] * PANDA.max_torque
        mujoco.mj_step(model, data, 2)
    assert_allclose(data.site("hand").xpos, target, atol=1e-4)


def test_latency_is_learned_from_torques_that_are_small_for_the_motors():
    arm = changed(ROBOTS["no rotors"], max_torque=2000.0)
    env = gym.make_vec("ArmReach-v0", 8, arm=arm, disturbances={"latency": 0.035})
    agent, state, (observations, _) = agents.OSC(env, adaptive=True), None, env.reset(seed=0)
    for _ in range(100):
        actions, state = agent.predict(observations, state)
        observations = env.step(actions)[0]
    found = agent.estimates(state)
    assert_allclose(found.latency + found.motor_lag, 0.035, atol=0.008)


def test_a_pose_is_reached_with_a_wrist_of_much_damping_and_friction():
    arm = changed(ROBOTS["no rotors"], damping=2.0, friction=1.0)
    assert play("osc", "ArmPose-v0", arm, rows=8)["is_success"][-1].all()
