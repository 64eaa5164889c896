import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from stable_baselines3 import SAC, HerReplayBuffer

from arm_envs.envs.goal import join_goals
from arm_envs.sb3 import ArmVecEnv


@pytest.mark.parametrize("reward", ["sparse", "dense"])
def test_it_is_the_same_task_and_compute_reward_repeats_the_steps_own(reward):
    goal, flat = (
        gym.make(f"Arm3Link{kind}-v0", reward=reward, tolerance=0.5) for kind in ("Goal", "")
    )
    goal.reset(seed=2)
    flat.reset(seed=2)
    steps = []
    for action in np.random.default_rng(0).uniform(-1, 1, (100, 3)):
        steps.append(step := goal.step(action))
        observation, flat_reward, *_ = flat.step(action)
        assert_allclose(join_goals(step[0]), observation, atol=1e-6)
        assert step[1] == pytest.approx(flat_reward, abs=1e-6)
    observations, rewards, _, _, infos = zip(*steps, strict=True)
    achieved, desired = (
        [each[key] for each in observations] for key in ("achieved_goal", "desired_goal")
    )
    assert_array_equal(goal.unwrapped.compute_reward(achieved, desired, infos), rewards)
    assert len(set(rewards)) > 1


@pytest.mark.parametrize("native", [False, True])
def test_hindsight_replay_relabels_with_the_right_rewards(native):
    env = ArmVecEnv("Arm2LinkGoal-v0", 1) if native else gym.make("Arm2LinkGoal-v0")
    options = {"buffer_size": 1000, "learning_starts": 200, "batch_size": 16, "seed": 0}
    model = SAC("MultiInputPolicy", env, replay_buffer_class=HerReplayBuffer, **options).learn(205)
    batch = model.replay_buffer.sample(2000)
    gaps = batch.next_observations["achieved_goal"] - batch.observations["desired_goal"]
    assert_array_equal(batch.rewards.ravel(), -1.0 * (np.linalg.norm(gaps, axis=1) > 0.01))
    assert (batch.rewards == 0).any()
