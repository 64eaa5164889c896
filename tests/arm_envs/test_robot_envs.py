"""The tasks on spatial arms, and speed limits on either kind."""

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import data_equivalence
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation
from support import changed
from support.robots import in_mujoco, near_home, turns
from support.tasks import POINT_DOWN

from arm_envs import PANDA, SO101, THREE_LINK, Scene, Sphere, decode
from arm_envs.task.obstacles import on_curve
from benchmarks.common.scenarios import SCENARIOS

EVERYTHING = vars(SCENARIOS["hardware"].disturbances) | {"delay": 1, "angle_noise": 1e-3}
EVERYTHING |= {"push": 20.0, "push_time": 0.04}


def hold(env):
    return PANDA.gravity_torque(env.q) / PANDA.max_torque


def test_starts_and_targets_lie_within_a_radian_or_half_a_second_of_home():
    arm = changed(PANDA, speed_limit=[0.6, *PANDA.speed_limit[1:]], body=PANDA.body[:1])
    env = gym.make_vec("ArmReach-v0", 4000, arm=arm, scene=Scene())
    observations, info = env.reset(seed=0)
    spread = np.array([0.3, 1, 1, 1, 1, 1, 1])
    ends = np.clip([arm.home - spread, arm.home + spread], arm.min_angle, arm.max_angle)
    assert_allclose([env.q.min(axis=0), env.q.max(axis=0)], ends, atol=0.01)
    others = arm.hand(np.random.default_rng(0).uniform(*ends, (4000, 7)))
    for statistic in (np.mean, np.std):
        assert_allclose(statistic(env.target, axis=0), statistic(others, axis=0), atol=0.015)
    error = env.target - arm.hand(env.q)
    assert_allclose(observations, np.hstack([env.q, env.dq, env.target, error]), atol=1e-6)
    assert_allclose(info["distance"], np.linalg.norm(error, axis=1))
    with pytest.raises(ValueError, match="planar"):
        decode(observations)


def test_a_planar_arm_with_a_speed_limit_starts_near_home_too():
    arm = changed(THREE_LINK, speed_limit=1.0, home=[0.5, 1, 1])
    env = gym.make_vec("ArmReach-v0", 500, arm=arm)
    assert env.reset(seed=0)[0].shape == (500, 13)
    assert_allclose(np.abs(env.q - arm.home).max(axis=0), 0.5, atol=0.02)
    assert np.linalg.norm(env.target - arm.hand(arm.home), axis=1).max() < 0.6


def test_a_payload_and_a_force_act_as_in_mujoco():
    env, (model, data) = (
        gym.make("ArmPanda-v0", disturbances={"payload": 2.0}).unwrapped,
        in_mujoco(_with_payload(PANDA, 2.0)),
    )
    env.reset(seed=0, options={"q": PANDA.home})
    env.hand_force, data.qpos = [5, -20, 10], PANDA.home

    def push(model, data):
        data.qfrc_passive += PANDA.force_to_torque(data.qpos, [5, -20, 10])

    mujoco.set_mjcb_passive(push)
    try:
        for action in np.random.default_rng(0).uniform(-0.2, 0.2, (5, 7)):
            env.step(action)
            data.qfrc_applied = action * PANDA.max_torque
            mujoco.mj_step(model, data, 2)
    finally:
        mujoco.set_mjcb_passive(None)
    assert_allclose([env.q, env.dq], [data.qpos, data.qvel], atol=1e-9)


def _with_payload(arm, payload):
    masses, com, inertias = arm.masses.copy(), arm.com.copy(), arm.inertias.copy()
    way, share = arm.links[-1] - com[-1], payload / (masses[-1] + payload)
    inertias[-1] += masses[-1] * share * (way @ way * np.eye(3) - np.outer(way, way))
    masses[-1], com[-1] = masses[-1] + payload, com[-1] + share * way
    return changed(arm, masses=masses, com=com, inertias=inertias)


def test_pushes_come_from_all_directions_alike():
    env = gym.make_vec("ArmPanda-v0", 600, disturbances={"push": 3.0, "push_time": 0.0})
    env.reset(seed=0)
    forces = np.array([env.simulation.loads(row)[1] for row in range(600)])
    assert_allclose(np.linalg.norm(forces, axis=1), 3)
    assert_allclose(forces.T @ forces / 600, 3 * np.eye(3), atol=0.4)


@pytest.mark.parametrize("env_id", ["ArmPanda-v0", "ArmPose-v0", "ArmTrack-v0", "ArmObstacles-v0"])
def test_under_every_disturbance_a_vector_equals_single_environments_bit_for_bit(env_id):
    options = {"arm": PANDA, "disturbances": EVERYTHING, "max_episode_steps": 6}
    envs = [gym.make_vec(env_id, 11, mode, **options) for mode in ("vector_entry_point", "sync")]
    actions = np.random.default_rng(0).uniform(-1, 1, (15, 11, 7))
    ours, theirs = ([env.reset(seed=3), *map(env.step, actions)] for env in envs)
    assert data_equivalence(ours, theirs, exact=True)
    assert all(envs[0].observation_space.contains(step[0]) for step in ours)


def test_a_spec_survives_json_with_a_spatial_arm():
    env = gym.make("ArmPose-v0", arm=changed(PANDA, gravity=1.62))
    assert gym.make(EnvSpec.from_json(env.spec.to_json())).unwrapped.arm == env.unwrapped.arm


@pytest.mark.parametrize(
    "options", [{"id": "ArmPanda-v0"}, {"id": "ArmTask-v0", "task": POINT_DOWN}]
)
def test_an_episode_that_was_too_fast_is_no_success_until_the_reset(options):
    env = gym.make_vec(num_envs=2, arm=PANDA, **options)
    hand = PANDA.hand(PANDA.home)
    start = {"q": PANDA.home, "goal" if "task" in options else "target": hand}
    for speeds, failed in (([1.09, -1.15], [0, 1]), ([0, 0], [0, 0])):
        _, info = env.reset(options=start | {"dq": np.outer(speeds, np.eye(7)[0] * 2.175)})
        assert not info["overspeed"].any()
        for _ in range(12):
            info = env.step(hold(env))[-1]
            env.q, env.dq = PANDA.home, np.zeros(7)
        assert_array_equal([info["overspeed"], ~info["is_success"]], [failed, failed])


def test_the_pose_task_observes_the_rotation_to_the_target():
    env = gym.make_vec("ArmPose-v0", 100)
    observations, info = env.reset(seed=0)
    rotation = turns(env.orientation) * Rotation.from_matrix(PANDA.hand_rotation(env.q)).inv()
    added = np.hstack([env.orientation, rotation.as_rotvec()])
    assert_allclose(observations[:, 20:], added, atol=1e-6)
    assert_allclose(info["angle"], rotation.magnitude(), atol=1e-12)
    q = PANDA.inverse_kinematics(env.target, env.q, env.orientation)
    assert_allclose(PANDA.hand_rotation(q), turns(env.orientation).as_matrix(), atol=1e-8)


@pytest.mark.parametrize("reward", ["dense", "sparse"])
def test_a_pose_needs_its_angle_too(reward):
    env = gym.make_vec("ArmPose-v0", 3, reward=reward)
    off = Rotation.from_rotvec(np.outer([0, 0.049, 0.051], [0, 0.6, 0.8]))
    wanted = off * Rotation.from_matrix(PANDA.hand_rotation(PANDA.home))
    start = {"q": PANDA.home, "target": PANDA.hand(PANDA.home)}
    env.reset(options=start | {"orientation": -3 * wanted.as_quat(scalar_first=True)})
    for _ in range(10):
        _, rewards, _, _, info = env.step(hold(env))
    assert info["is_success"].tolist() == [True, True, False]
    assert rewards[0] >= rewards[1] > rewards[2] and (reward == "dense" or rewards[2] == -1)


@pytest.mark.parametrize("arm", [PANDA, SO101])
def test_half_of_a_pose_is_completed_within_reach(arm):
    env = gym.make_vec("ArmPose-v0", 30, arm=arm)
    env.reset(seed=0)
    halves = {"target": env.target, "orientation": env.orientation}
    for name, other in (("target", "orientation"), ("orientation", "target")):
        observations, _ = env.reset(seed=100, options={name: halves[name]})
        assert_allclose(getattr(env, name), halves[name], atol=1e-15)
        assert_array_equal(observations, env.observe())
        q = arm.inverse_kinematics(env.target, arm.home, env.orientation)
        assert_allclose(arm.hand(q), env.target, atol=1e-4)
        assert_allclose(arm.hand_rotation(q), turns(env.orientation).as_matrix(), atol=1e-4)
        env.reset(seed=100, options={name: halves[name][0]})
        assert np.ptp(getattr(env, other), axis=0).max() > 0.05


def test_a_transform_is_no_orientation_for_four_rows():
    with pytest.raises(ValueError, match="homogeneous transform"):
        gym.make_vec("ArmPose-v0", 4).reset(options={"orientation": np.eye(4)})


def test_the_pose_task_refuses_a_planar_arm_and_a_zero_quaternion():
    with pytest.raises(ValueError, match="spatial=True"):
        gym.make("ArmPose-v0", arm=THREE_LINK)
    with pytest.raises(ValueError, match="orientation must not be all zeros"):
        gym.make("ArmPose-v0").reset(options={"orientation": [0, 0, 0, 0]})


def test_noise_hides_the_true_rotation_but_not_from_the_score():
    env = gym.make_vec("ArmPose-v0", 8, disturbances={"angle_noise": 0.05})
    observations, info = env.reset(seed=0)
    for q, angles in ((env.q, info["angle"]), (observations[:, :7], observations[:, -3:])):
        hand = Rotation.from_matrix(PANDA.hand_rotation(q))
        ours = np.linalg.norm(np.reshape(angles, (8, -1)), axis=1)
        assert_allclose(ours, (turns(env.orientation) * hand.inv()).magnitude(), atol=1e-5)


def test_paths_start_on_the_hand_and_move_in_all_three_directions():
    env = gym.make_vec("ArmTrack-v0", 32, arm=PANDA)
    observations, _ = env.reset(seed=0)
    assert_allclose(env.path[:, 0], PANDA.hand(env.q), atol=1e-12)
    assert_allclose(observations[:, 20:], env.path[:, 1:11].reshape(32, -1), atol=1e-6)
    speeds = np.linalg.norm(np.diff(env.path, axis=1), axis=-1).mean(axis=1) / env.dt
    assert 0.15 < np.median(speeds) < 0.7 and np.ptp(env.path, axis=1).min() > 0.01
    path = np.linspace([0.4, 0, 0.4], [0.4, 0.2, 0.5], 5)
    env.reset(options={"path": path})
    assert_allclose(PANDA.hand(env.q), np.tile(path[0], (32, 1)), atol=1e-9)
    env.step(hold(env))
    assert_array_equal(env.target[7], path[1])


def test_spheres_block_the_straight_line_and_leave_a_way():
    env = gym.make_vec("ArmObstacles-v0", 64, arm=PANDA)
    _, info = env.reset(seed=0)
    spheres, (via, goal) = env.obstacles, map(env.simulation.get, ("via", "goal"))
    assert_allclose(PANDA.hand(goal), env.target, atol=1e-12)
    for row in range(64):
        scene = Scene(0.0, [Sphere(each[3], each[:3]) for each in spheres[row]])
        motion = on_curve(env.q[row], via[row], goal[row], np.linspace(0, 1, 80)[:, None])
        assert PANDA.clearance(motion, scene).min() > 0 and info["clearance"][row] > 0.025
    line = np.linspace(PANDA.hand(env.q), env.target, 100)[:, :, None]
    depths = spheres[..., 3] - np.linalg.norm(line - spheres[..., :3], axis=-1)
    assert np.mean(depths.max(axis=(0, 2)) > 0) > 0.95


def test_a_link_touches_a_sphere_with_its_surface():
    env = gym.make_vec("ArmObstacles-v0", 2, arm=PANDA.replace(body=None))
    spheres = np.tile([9.0, 9, 9, 0.1], (2, 3, 1))
    spheres[:, 1, :3] = PANDA.joints(PANDA.home)[1:3].mean(axis=0) + np.outer(
        [0.159, 0.166], [0, 1, 0]
    )
    env.reset(options={"q": PANDA.home, "obstacles": spheres})
    assert env.step(hold(env))[-1]["cost"].tolist() == [1, 0]


def test_a_task_sees_the_hands_position_velocity_and_rotation():
    env = gym.make_vec("ArmTask-v0", 9, task=POINT_DOWN, arm=PANDA)
    env.reset(seed=0, options={"dq": near_home(PANDA, 9) - PANDA.home})
    observations, rewards, *_ = env.step(hold(env))
    hand, velocity = PANDA.hand(env.q), (PANDA.jacobian(env.q) @ env.dq[..., None])[..., 0]
    tilt = PANDA.hand_rotation(env.q)[:, :, 2] - (0, 0, -1)
    residuals = np.hstack([hand - env.goal, 0.2 * tilt, 0.02 * velocity, 0.01 * env.dq])
    assert_allclose(rewards, -np.sum(residuals**2, axis=1))
    assert_allclose(observations[:, :-1], np.hstack([env.q, env.dq, hand, env.goal]), atol=1e-6)


def test_a_robot_with_a_stiff_wrist_gets_its_substeps():
    stiff = changed(PANDA, armature=0, damping=3.0)
    env = gym.make("ArmReach-v0", arm=stiff).unwrapped
    env.reset(seed=0)
    assert env.substeps > 2 and np.abs(env.step(hold(env))[0][7:14]).max() < 1e-6
    with pytest.raises(ValueError, match="too stiff"):
        gym.make("ArmReach-v0", arm=stiff, substeps=2)
    expected = stiff.step(env.q, env.dq, np.zeros(7))
    env.step(np.zeros(7))
    assert_allclose((env.q, env.dq), expected, atol=1e-12)


def test_looking_at_a_speed_that_no_step_ended_with_fails_nothing():
    env = gym.make("ArmPanda-v0").unwrapped
    env.reset(seed=0)
    env.step(hold(env))
    env.dq = np.full(7, 5.0)
    env.observe()
    env.dq = np.zeros(7)
    assert not env.step(hold(env))[-1]["overspeed"]


def test_a_touch_is_told_in_the_arms_own_names_after_an_equal_arm_with_others():
    renamed = PANDA.replace(joint_names=[f"axis{i}" for i in range(7)])
    links = [
        gym.make("ArmReach-v0", arm=arm).unwrapped.definition.tables.in_words(0, arm.joint_names)[0]
        for arm in (PANDA, renamed)
    ]
    assert links == [f"the link of {PANDA.joint_names[6]}", "the link of axis6"]
