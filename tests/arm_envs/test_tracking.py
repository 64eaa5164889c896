import pickle

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import STOPS, changed, episodes_of

import agents
from agents.loading import CONTROLLERS
from arm_envs import THREE_LINK, TWO_LINK
from arm_envs.sb3 import ArmVecEnv
from benchmarks.common.scenarios import SCENARIOS
from benchmarks.random_arms import random_arm

ENV, STILL = "Arm3LinkTrack-v0", np.zeros(3)
LINE = np.linspace([0.3, 0.1], [0.4, 0.2], 15)


def figure_of_eight():
    """At about 0.6 m/s, from rest."""
    time = 0.02 * np.arange(211)
    phase = np.pi * time**3 / (time**2 + 0.09)
    return np.stack([0.36 + 0.1 * np.sin(2 * phase), 0.1 + 0.2 * np.sin(phase)], axis=1)


def rms(played):
    return np.sqrt(np.mean(played["distance"] ** 2, axis=0))


def test_the_preview_comes_true_and_the_episode_has_200_steps():
    env = gym.make(ENV)
    seen = [env.reset(seed=0)[0]]
    path = env.unwrapped.path
    for step in range(1, 201):
        observation, _, _, truncated, _ = env.step(STILL)
        seen.append(observation)
        assert truncated == (step == 200)
    seen = np.array(seen)
    assert_allclose(seen[:, 9:11], path, atol=1e-7)
    for ahead in range(1, 11):
        assert_array_equal(seen[:-ahead, 11 + 2 * ahead :][:, :2], seen[ahead:, 9:11])


@pytest.mark.parametrize("arm", [TWO_LINK, THREE_LINK, changed(THREE_LINK, **STOPS)])
def test_drawn_paths_start_at_rest_on_the_hand_and_are_smooth_at_the_stated_speed(arm):
    env = gym.make_vec("ArmTrack-v0", 300, arm=arm)
    assert env.reset(seed=0)[1]["distance"].max() < 1e-12
    speeds = np.linalg.norm(np.diff(env.path, axis=1), axis=2) / 0.02 / arm.reach
    assert speeds.mean() == pytest.approx(0.6, abs=0.05) and speeds[:, 0].max() < 0.05
    assert np.abs(np.diff(speeds, axis=1)).max() < 0.4
    assert np.linalg.norm(env.path, axis=2).max() < 0.97 * arm.reach


def test_a_weak_arm_gets_paths_that_it_can_follow():
    arm = changed(TWO_LINK, gravity=0, max_torque=[0.8, 0.3])
    env = gym.make_vec("ArmTrack-v0", 40, arm=arm)
    played = episodes_of(agents.OSC(env), env)
    assert rms(played).max() < 1e-3 and 0.5 < np.abs(played["action"]).max() < 1


def test_a_drawn_path_starts_on_a_given_pose():
    env = gym.make(ENV).unwrapped
    assert env.reset(seed=1, options={"q": [0.3, 0, 0]})[1]["distance"] < 1e-12
    assert_array_equal(env.q, [0.3, 0, 0])


def test_an_own_path_starts_on_the_hand_and_its_last_point_is_held():
    env = gym.make(ENV)
    observation, info = env.reset(seed=0, options={"path": LINE})
    assert info["distance"] < 1e-9
    for step in range(30):
        expected = LINE[np.minimum(step + np.arange(11), 14)]
        assert_allclose([*observation[9:11], *observation[13:]], expected.ravel(), atol=1e-7)
        observation = env.step(STILL)[0]
    fresh = gym.make(ENV)
    assert_array_equal(env.reset(seed=0)[0], fresh.reset(seed=0)[0])
    assert_array_equal(env.step(STILL)[0], fresh.step(STILL)[0])


def test_rows_keep_their_own_paths_while_others_come_and_go():
    env, random = gym.make_vec(ENV, 11, max_episode_steps=-1), np.random.default_rng(0)
    env.reset(seed=0)
    coming = [list(path) for path in env.path]
    for _ in range(60):
        mask, path = random.random(11) < 0.2, random.uniform(0.2, 0.4, (random.integers(1, 40), 2))
        path = path + 0.01 * np.arange(11)[:, None, None] if random.random() < 0.5 else path
        env.reset(options={"reset_mask": mask, "path": path})
        for row in np.flatnonzero(mask):
            coming[row] = list(path[row] if path.ndim > 2 else path)
        env.step(np.zeros((11, 3)))
        coming = [each[1:] or each for each in coming]
        assert_allclose(env.target, [each[0] for each in coming], atol=1e-12)
    assert len(env.simulation.data) < 3000
    assert_array_equal(pickle.loads(pickle.dumps(env)).path, env.path)


def test_a_target_holds_still_and_only_in_its_own_rows():
    env = ArmVecEnv(ENV, 3, seed=0)
    env.reset()
    before = env.env.path
    env.set_attr("target", np.array([0.2, 0.3]), indices=[1])
    env.set_attr("path", LINE, indices=[2])
    assert_array_equal(env.env.path[0], before[0])
    assert (env.env.path[1] == [0.2, 0.3]).all() and (env.env.path[2, :15] == LINE).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"path": [0.1, 0.2]}, r"path must have the shape \(k, 2\)"),
        ({"path": np.zeros((0, 2))}, r"path must have the shape \(k, 2\)"),
        ({"path": LINE.T}, "2 values on its last axis"),
        ({"path": [[0.1, np.nan]]}, "must be finite"),
        ({"path": LINE, "target": [0.1, 0.2]}, "not both"),
        ({"obstacles": np.ones((3, 3))}, "Unknown reset option"),
    ],
)
def test_a_bad_path_is_refused_and_changes_nothing(options, cause):
    env = gym.make(ENV).unwrapped
    before = env.reset(seed=0)[0]
    with pytest.raises(ValueError, match=cause):
        env.reset(seed=1, options=options)
    assert_array_equal(env.observe(), before)


def test_one_step_off_the_path_is_a_failure():
    env, path = gym.make_vec(ENV, 2), np.tile([0.3, 0.3], (2, 200, 1))
    path[1, 50, 0] += 0.05
    played = episodes_of(agents.OSC(env), env, path=path)
    assert played["distance"][-1].max() < 1e-4
    assert_array_equal(played["is_success"], np.cumprod(played["distance"] <= 0.01, axis=0))
    assert played["is_success"][-1].tolist() == [True, False]


@pytest.mark.parametrize("name", CONTROLLERS)
def test_controllers_follow_drawn_paths_and_ones_own(name):
    env, limit = gym.make_vec(ENV, 8), 3e-3 if name == "mppi" else 1e-3
    agent = agents.load(name, env)
    for start in ({}, {"path": figure_of_eight()}):
        played = episodes_of(agent, env, **start)
        assert rms(played).mean() < limit and played["is_success"][-1].all()
    assert (
        episodes_of(agent, env, path=figure_of_eight(), q=[2, -1, 0])["distance"][60:].max() < 0.01
    )


def test_redundant_arms_keep_away_from_singular_poses():
    for arm, rows in ((THREE_LINK, 1000), *((random_arm(seed, 3), 30) for seed in range(5))):
        env = gym.make_vec("ArmTrack-v0", rows, arm=arm, substeps=4)
        assert rms(episodes_of(agents.PD(env), env)).max() < 1.5e-3 * arm.reach


def test_an_adaptive_controller_follows_on_hardware():
    env = gym.make_vec(ENV, 100, disturbances=SCENARIOS["hardware"].disturbances)
    assert rms(episodes_of(agents.OSC(env, adaptive=True), env)).mean() < 5e-3


def test_a_known_delay_costs_no_accuracy_once_under_way():
    env = gym.make_vec(ENV, 8, disturbances={"latency": 0.06})
    assert rms(episodes_of(agents.OSC(env, delay=3), env)).max() < 1e-3


def test_an_agent_for_another_task_says_so():
    with pytest.raises(ValueError, match=r"task reach.*Build the agent on the environment"):
        agents.PD(THREE_LINK).predict(gym.make(ENV).reset(seed=0)[0])
