"""Only a new target may call for another posture, and a repeated task repeats its postures."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from support import changed, episodes_of

import agents
from agents.loading import CONTROLLERS
from arm_envs import PANDA, THREE_LINK, TWO_LINK

LIMITED = changed(THREE_LINK, min_angle=-2.5, max_angle=2.5, home=[0.5, 1.0, 0.8])
# With the first joint all but locked, its wrist has no other way to turn the tool, as on a UR.
WRIST = changed(
    PANDA,
    min_angle=np.r_[PANDA.home[0] - 0.01, PANDA.min_angle[1:6], -6.3],
    max_angle=np.r_[PANDA.home[0] + 0.01, PANDA.max_angle[1:6], 6.3],
    home=PANDA.home + 1.0 * np.eye(7)[5],
)


def follow(name, env_id, arm, start, poses, action="torque", disturbances=None, **options):
    """Each step's angles, while the target is the hand of each of `poses`, (steps, rows, n)."""
    settings = {"action": action, "disturbances": disturbances, "max_episode_steps": len(poses)}
    env = gym.make_vec(env_id, len(start), arm=arm, **settings)
    agent, layout = agents.load(name, env, **options), env.definition.layout
    (observations, _), state, angles = env.reset(seed=0, options={"q": start}), None, []
    for step, pose in enumerate(poses):
        observations[:, layout["target"]] = arm.hand(pose)
        if "orientation" in layout:  # either sign is the same orientation
            turn = Rotation.from_matrix(arm.hand_rotation(pose)).as_quat(scalar_first=True)
            observations[:, layout["orientation"]] = turn * (-1) ** step
        actions, state = agent.predict(observations, state)
        observations = env.step(actions)[0]
        angles.append(env.q)
    return np.array(angles)


def turned(arm, joint, angles):
    """`home` with one joint at each of these angles, (steps, 1, n)."""
    poses = np.tile(arm.home, (len(angles), 1, 1))
    poses[:, 0, joint] = angles
    return poses


def there_and_back(start, end):
    way = np.linspace(start, end, round(50 * abs(end - start)))
    return np.r_[way, [end] * 140, way[::-1], [start] * 40]


def misses(arm, angles, poses):
    return np.linalg.norm(arm.hand(angles) - arm.hand(poses), axis=-1)


def assert_waits_at_the_stop(arm, angles, poses):
    stopped = poses.clip(arm.min_angle, arm.max_angle)
    assert (misses(arm, angles, poses) - misses(arm, stopped, poses)).max() < 0.1
    assert np.abs(angles - stopped)[..., 0].max() < 0.8
    assert misses(arm, angles, poses)[-1].max() < 0.005


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in CONTROLLERS),
        ("osc", {"adaptive": True}),
        ("osc", {"action": "position"}),
    ],
)
def test_a_point_that_is_streamed_past_a_limit_swings_no_joint_round(name, options):
    poses = turned(LIMITED, 0, there_and_back(2.0, 4.0))
    angles = follow(name, "ArmReach-v0", LIMITED, poses[0], poses, **options)
    assert_waits_at_the_stop(LIMITED, angles, poses)


@pytest.mark.parametrize("name", ["pd", "ilqr"])
def test_a_path_that_leads_past_a_limit_swings_no_joint_round(name):
    poses = turned(LIMITED, 0, 2.0 + 1.8 * np.sin(np.linspace(0, np.pi, 201)) ** 2)
    env = gym.make_vec("ArmTrack-v0", 1, arm=LIMITED)
    path = LIMITED.hand(poses[:, 0])
    angles = episodes_of(agents.load(name, env), env, q=poses[0], path=path)["q"]
    assert_waits_at_the_stop(LIMITED, angles, poses[1:])


@pytest.mark.parametrize("name", ["pd", "osc", "ilqr"])
def test_a_tool_that_is_turned_far_past_its_limit_stays_in_place(name):
    poses = turned(WRIST, 6, there_and_back(5.9, 10.0))
    angles = follow(name, "ArmPose-v0", WRIST, poses[0], poses)
    assert misses(WRIST, angles, poses).max() < 0.01
    assert_allclose(angles, poses.clip(max=WRIST.max_angle), atol=0.2)


def test_a_tool_at_its_limit_still_follows_the_other_joints():
    poses = turned(WRIST, 6, np.linspace(6.0, 7.5, 100).repeat(2).clip(max=7.0))
    poses[120:, 0, 3] += np.linspace(0, 0.4, 80).clip(max=0.25)
    angles = follow("osc", "ArmPose-v0", WRIST, poses[0], poses)
    assert misses(WRIST, angles, poses)[-1] < 0.03 < misses(WRIST, poses[0], poses[-1])


def test_an_arm_that_was_led_out_of_reach_bends_its_elbow_as_before():
    start = np.array([[0.3, 0.9], [0.3, -0.9]])
    env = gym.make_vec("ArmReach-v0", 2, arm=changed(TWO_LINK, min_angle=-2.5, max_angle=2.5))
    agent, (observations, _), state = agents.PD(env), env.reset(options={"q": start}), None
    for scale in 1 + 0.3 * np.sin(np.linspace(0, 4.5, 99)).clip(0):
        observations[:, 6:8] = scale * TWO_LINK.hand(start)
        actions, state = agent.predict(observations, state)
        observations = env.step(actions)[0]
    assert_allclose(env.q, start, atol=1e-3)


def test_spare_joints_take_over_from_one_at_its_limit():
    poses = turned(PANDA, 0, np.r_[np.linspace(2.4, 3.5, 100), [3.5] * 40])
    angles = follow("osc", "ArmPanda-v0", PANDA, poses[0], poses)
    assert misses(PANDA, angles, poses)[-1] < 1e-4


@pytest.mark.parametrize("name", ["pd", "osc", "ilqr"])
@pytest.mark.parametrize("steps_before", [0, 5], ids=["first", "jump"])
def test_a_new_pose_beyond_a_limit_is_reached_the_other_way(name, steps_before):
    poses = turned(WRIST, 6, [6.2] * steps_before + [6.7] * 160)
    angles = follow(name, "ArmPose-v0", WRIST, turned(WRIST, 6, [6.2])[0], poses)
    assert_allclose(WRIST.hand_rotation(angles[-1]), WRIST.hand_rotation(poses[-1]), atol=1e-3)
    assert misses(WRIST, angles, poses)[-1] < 1e-3


def test_a_new_pose_that_is_all_but_met_calls_for_no_other_posture():
    poses = turned(WRIST, 6, [6.31] * 50)
    angles = follow("osc", "ArmPose-v0", WRIST, turned(WRIST, 6, [6.3])[0], poses)
    assert_allclose(angles, poses, atol=0.05)


def test_a_first_pose_that_is_all_but_met_on_the_way_is_still_met_exactly():
    env, start = gym.make_vec("ArmPose-v0", 1, arm=WRIST), turned(WRIST, 6, [6.3])[0]
    agent, layout, pose = agents.PD(env), env.definition.layout, turned(WRIST, 6, [6.31])[0]
    turn = Rotation.from_matrix(WRIST.hand_rotation(pose)).as_quat(scalar_first=True)
    options = {"q": start, "target": WRIST.hand(pose), "orientation": turn}
    beside, _ = env.reset(options=options)
    before = beside.copy()
    before[:, layout["q"]] = turned(WRIST, 6, [6.0])[0]
    assert agent.predict(beside, agent.predict(before)[1])[0][0, 6] < -0.1


@pytest.mark.parametrize(
    ("name", "arm"), [*((name, THREE_LINK) for name in CONTROLLERS), ("osc", PANDA)]
)
def test_a_repeated_cycle_repeats_its_postures(name, arm):
    """One row jumps among four points, and one is streamed around a loop."""
    random, phases = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 160, endpoint=False)
    points = random.uniform(-0.6, 0.6, (4, arm.n_links)).repeat(40, axis=0)
    loop = np.c_[np.sin(phases), np.cos(phases) - 1] @ random.uniform(-0.3, 0.3, (2, arm.n_links))
    poses = np.tile(arm.home + np.stack([points, loop], axis=1), (5, 1, 1))
    angles = follow(name, "ArmReach-v0", arm, np.tile(arm.home, (2, 1)), poses)
    assert_allclose(angles[-1], angles[159], atol=0.04)
    assert misses(arm, angles, poses)[39::40, 0].max() < 0.01


def test_an_unknown_load_does_not_keep_sinking_the_posture():
    poses = turned(PANDA, 5, [2.5] * 500)
    angles = follow("pd", "ArmPanda-v0", PANDA, poses[0], poses, disturbances={"payload": 1.0})
    assert_allclose(angles[-1], angles[320], atol=1e-4)


def test_a_target_that_circles_the_base_is_followed_for_many_turns():
    poses = turned(THREE_LINK, 0, np.linspace(0, 14, 700))
    angles = follow("osc", "ArmReach-v0", THREE_LINK, poses[0], poses)
    assert misses(THREE_LINK, angles, poses).max() < 0.06 and angles[-1, 0, 0] > 12


@pytest.mark.parametrize("name", ["pd", "osc", "spsa"])
def test_a_still_target_needs_no_state(name):
    env = gym.make_vec("Arm3Link-v0", 4)
    agent, (observations, _) = agents.load(name, env), env.reset(seed=0)
    for _ in range(100):
        observations, *_, info = env.step(agent.predict(observations)[0])
    assert info["is_success"].all()
