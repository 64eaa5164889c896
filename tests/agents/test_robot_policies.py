"""The policies that are shipped for the stock robots."""

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import agents
from agents.loading import find_policies
from arm_envs.mechanics import servo
from benchmarks.common.scenarios import SCENARIOS
from benchmarks.common.scoring.episodes import play
from benchmarks.common.tasks import choose_task

SEEDS = {"ArmPanda-v0": 3, "ArmUR5e-v0": 1, "ArmSO101-v0": 1, "ArmPose-v0": 1}
ACTIONS = {"apg": "torque", "ppo": "velocity"}
each_env = pytest.mark.parametrize("env_id", SEEDS)


def success(task, name, seed=None):
    return play(task, agents.load(name, task.make(), seed), 0, 500).scores["success"].mean()


@each_env
@pytest.mark.parametrize("name", ACTIONS)
def test_every_seed_is_fully_trained_within_ten_minutes_and_succeeds(name, env_id):
    floor = 0.99 if name == "apg" else 0.95 if env_id == "ArmPose-v0" else 0.98
    task = choose_task(env_id, None, action=ACTIONS[name])
    files = find_policies(name, task.definition, task.dt)
    assert list(files) == list(range(SEEDS[env_id]))
    for seed, file in files.items():
        assert file.training["env"] == env_id and file.training["seconds"] < 600
        assert file.training["steps"] >= file.training["recipe"]["steps"]
        assert success(task, name, seed) >= floor


@each_env
def test_ppo_bears_flawed_hardware_and_can_drive_position_servos(env_id):
    flawed = choose_task(env_id, None, action="velocity").under("hardware")
    assert success(flawed, "ppo") >= (0.94 if env_id == "ArmPose-v0" else 0.95)
    by_servos = choose_task(env_id, None, action="position")
    assert success(by_servos, "ppo") >= (0.95 if env_id == "ArmPose-v0" else 0.97)
    with pytest.raises(ValueError, match="--action velocity"):
        agents.load("ppo", gym.make(env_id))


def test_ppo_reaches_through_a_driver_at_its_default_speed():
    env, flaws = gym.make("ArmPanda-v0", action="velocity"), SCENARIOS["hardware"].disturbances
    real = gym.make("ArmPanda-v0", action="position", disturbances=flaws).unwrapped
    driver = agents.Driver(agents.load("ppo", env), env)
    for seed in range(10):
        seen = real.reset(seed=seed)[0]
        driver.reset()
        for step in range(400):
            setpoints = driver.step(0.02 * step, seen[:7], real.target, seen[7:14])
            seen, *_, info = real.step(servo.actions(real.definition, setpoints))
        assert info["is_success"] and not driver.fault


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
    assert np.mean([succeeds_in_mujoco(policy, env, s) for s in range(100)]) >= 0.98
