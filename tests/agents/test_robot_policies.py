"""The policies that are shipped for the stock robots."""

import json

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import agents
from agents.environment import UnfitError
from agents.loading import SHIPPED, find_policies
from arm_envs import load_arm
from benchmarks.common.scoring.episodes import play
from benchmarks.common.tasks import choose_task

SEEDS = {"ArmPanda-v0": 3, "ArmSO101-v0": 1, "ArmPose-v0": 1}
each_env = pytest.mark.parametrize("env_id", SEEDS)


def floor_for(env_id):
    return 0.95 if env_id == "ArmPose-v0" else 0.99


def assert_reaches(scores, floor):
    """They were trained with no floor and no body, so they still touch now and then."""
    assert scores["success"][~scores["touched"]].mean() >= floor and scores["touched"].mean() < 0.15


@each_env
def test_every_seed_of_apg_is_fully_trained_and_succeeds(env_id):
    task = choose_task(env_id, None)
    files = find_policies("apg", task.definition, task.dt)
    assert list(files) == list(range(SEEDS[env_id]))
    for seed, file in files.items():
        assert file.training["env"] == env_id
        assert file.training["steps"] >= file.training["recipe"]["steps"]
        scores = play(task, agents.load("apg", task.make(), seed), 0, 500).scores
        assert_reaches(scores, floor_for(env_id))


@each_env
def test_ppo_had_half_an_hour_and_succeeds_through_the_servos(env_id):
    task = choose_task(env_id, None, action="position")
    files = find_policies("ppo", task.definition, task.dt)
    assert list(files) == list(range(SEEDS[env_id]))
    for seed, file in files.items():
        assert file.training["env"] == env_id and file.training["seconds"] >= 30 * 60
        assert file.training["steps"] >= file.training["recipe"]["steps"]
        scores = play(task, agents.load("ppo", task.make(), seed), 0, 500).scores
        assert_reaches(scores, floor_for(env_id) - 0.01)
    with pytest.raises(ValueError, match="--action position"):
        agents.load("ppo", gym.make(env_id))


@pytest.mark.parametrize(
    ("name", "folder", "action"),
    [("apg", "ArmUR5e-v0", "torque"), ("ppo", "ArmUR5e-v0-position", "position")],
)
def test_the_ur5es_policies_play_only_on_the_earlier_model_that_they_carry(name, folder, action):
    with pytest.raises(UnfitError, match="may have changed since"):
        agents.load(name, gym.make("ArmUR5e-v0", action=action))
    stored = json.loads((SHIPPED / name / folder / "seed0/policy.json").read_text())
    task = choose_task(None, load_arm(stored["arm"]), action=action)
    assert play(task, agents.load(name, task.make()), 0, 200).scores["success"].mean() >= 0.98


def succeeds_in_mujoco(policy, env, seed):
    """MuJoCo moves the arm and gives the observations. `env` only draws the episode."""
    env.reset(seed=seed)
    arm, model = env.arm, mujoco.MjModel.from_xml_string(env.arm.to_mjcf())
    data, held, orientation = mujoco.MjData(model), 0, getattr(env, "orientation", None)
    data.qpos, hand = env.q, data.site("hand")
    for _ in range(101):
        mujoco.mj_kinematics(model, data)
        observation = np.r_[data.qpos, data.qvel, env.target, error := env.target - hand.xpos]
        turn = np.zeros(3)
        if orientation is not None:
            wanted = Rotation.from_quat(np.roll(orientation, -1))
            turn = (wanted * Rotation.from_matrix(hand.xmat.reshape(3, 3)).inv()).as_rotvec()
            observation = np.r_[observation, orientation, turn]
        if (np.abs(data.qvel) > 1.1 * arm.speed_limit).any():
            return False
        held = (held + 1) * (np.linalg.norm(error) <= 0.01 and np.linalg.norm(turn) <= 0.05)
        data.ctrl = policy.predict(observation)[0] * arm.max_torque
        mujoco.mj_step(model, data, round(env.dt / model.opt.timestep))
    return held >= 10


@each_env
def test_apg_succeeds_in_mujoco_too(env_id):
    env = gym.make(env_id).unwrapped
    policy = agents.load("apg", env)
    assert np.mean([succeeds_in_mujoco(policy, env, s) for s in range(100)]) >= floor_for(env_id)
