import copy
import dataclasses
import threading

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import vector as wrappers
from numpy.testing import assert_allclose, assert_array_equal
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

from arm_envs.envs.vector import ReachVectorEnv
from arm_envs.sb3 import ArmVecEnv

EVERYTHING = {"payload": (0, 0.3), "mismatch": 0.2, "angle_noise": 0.01, "speed_noise": 0.1}
EVERYTHING |= {"delay": 2, "push": 4, "push_time": 0.04, "probability": 0.7}
HARDWARE = EVERYTHING | {"latency": (0, 0.05), "motor_lag": (0, 0.02), "friction": (0, 0.2)}
HARDWARE |= {"encoder_step": 0.01}


def pair(env_id, rows, mode=AutoresetMode.NEXT_STEP, **options):
    native = gym.make_vec(env_id, rows, autoreset_mode=mode, **options)
    sync = gym.make_vec(env_id, rows, "sync", {"autoreset_mode": mode}, **options)
    assert isinstance(native, ReachVectorEnv)
    return native, sync


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("disturbances", [None, EVERYTHING, HARDWARE])
@pytest.mark.parametrize(
    "env_id", ["Arm3Link-v0", "Arm2LinkGoal-v0", "Arm3LinkTrack-v0", "Arm3LinkObstacles-v0"]
)
def test_it_equals_sync_vector_env_through_resets(env_id, disturbances, mode):
    envs = pair(env_id, 11, mode, max_episode_steps=6, disturbances=disturbances, reward="dense")
    random = np.random.default_rng(0)

    def both(call):
        ours, theirs = map(call, envs)
        assert data_equivalence(ours, theirs, exact=True)
        return ours

    both(lambda env: env.reset(seed=7))
    for step in range(40):
        actions = random.uniform(-1.2, 1.2, envs[0].action_space.shape).astype(np.float32)
        truncated = both(lambda env, actions=actions: env.step(actions))[3]
        mask = truncated & (mode is AutoresetMode.DISABLED) | (random.random(11) < 0.05)
        if mask.any():
            seed = [None, 100, [None, 5] * 5 + [1]][step % 3]
            both(
                lambda env, mask=mask, seed=seed: env.reset(seed=seed, options={"reset_mask": mask})
            )


def test_stock_wrappers_work():
    outcomes = []
    for env in pair("Arm2Link-v0", 3, max_episode_steps=4):
        env = wrappers.RecordEpisodeStatistics(wrappers.ClipAction(env))
        env = wrappers.DictInfoToList(wrappers.NormalizeReward(wrappers.NormalizeObservation(env)))
        env.reset(seed=0)
        observations, rewards, _, _, infos = [env.step(np.ones((3, 2))) for _ in range(9)][-1]
        outcomes.append([observations, rewards, [info["episode"]["r"] for info in infos]])
    assert data_equivalence(*outcomes)


def trajectory(threads, rows=4099):
    env = gym.make_vec("Arm3Link-v0", rows, num_threads=threads, max_episode_steps=9)
    env.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-1, 1, (rows, 3))
    return [env.step(actions) for _ in range(25)]


def test_results_depend_on_neither_the_thread_count_nor_other_python_threads():
    results = []
    workers = [threading.Thread(target=lambda n=n: results.append(trajectory(n))) for n in (2, 4)]
    for worker in workers:
        worker.start()
    expected = trajectory(1)
    for worker in workers:
        worker.join()
    assert [data_equivalence(result, expected, exact=True) for result in results] == [True, True]


def test_a_nan_names_its_row_and_advances_nothing():
    env = gym.make_vec("Arm3Link-v0", 3000, num_threads=2)
    env.reset(seed=0)
    twin, actions = copy.deepcopy(env), np.ones((3000, 3))
    bad = actions.copy()
    bad[[1234, 2999], 1] = np.nan
    with pytest.raises(ValueError, match="row 1234 contains NaN"):
        env.step(bad)
    assert data_equivalence(env.step(actions), twin.step(actions), exact=True)


@pytest.mark.parametrize(
    ("env_id", "registered", "given", "ends"),
    [
        ("Arm2Link-v0", 100, None, [100, 201]),
        ("Arm3LinkTrack-v0", 200, None, [200]),
        ("Arm2Link-v0", 70, None, [70, 141]),
        ("Arm2Link-v0", None, None, []),
        ("Arm2Link-v0", 100, 120, [120]),
        ("Arm2Link-v0", 100, -1, []),
        ("Arm2Link-v0", 100, 2**63, []),
    ],
)
def test_the_time_limit_means_what_it_does_in_gymnasium(env_id, registered, given, ends):
    spec = dataclasses.replace(gym.spec(env_id), max_episode_steps=registered)
    native, sync = pair(spec, 1, max_episode_steps=given)
    for env in native, sync, gym.make_vec(native.spec):
        env.reset(seed=0)
        still = np.zeros(env.action_space.shape)
        assert [step for step in range(1, 205) if env.step(still)[3][0]] == ends
    assert native.max_episode_steps == (ends[0] if ends else None)


def test_no_given_limit_is_the_ids_for_sb3_and_none_without_an_id():
    env = ArmVecEnv("Arm2Link-v0", 1, max_episode_steps=None)
    env.reset()
    assert [step for step in range(1, 205) if env.step(np.zeros((1, 2)))[2][0]] == [100, 200]
    assert ReachVectorEnv(1, "two_link").max_episode_steps is None


@pytest.mark.parametrize("limit", [0, -2, 2.5, "5"])
def test_a_limit_that_gymnasium_refuses_is_refused(limit):
    with pytest.raises(ValueError, match=r"max_episode_steps must be .* -1 for no limit"):
        gym.make_vec("Arm2Link-v0", 1, max_episode_steps=limit)


def test_misuse_is_explained():
    env = gym.make_vec("Arm2Link-v0", 2, autoreset_mode="Disabled", max_episode_steps=1)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(np.zeros((2, 2)))
    env.reset()
    with pytest.raises(ValueError, match=r"shape \(2, 2\)"):
        env.step(np.zeros(2))
    env.step(np.zeros((2, 2)))
    with pytest.raises(gym.error.ResetNeeded, match="reset_mask"):
        env.step(np.zeros((2, 2)))
    with pytest.raises(ValueError, match="num_envs"):
        gym.make_vec("Arm2Link-v0", 10**9)


def test_it_renders_each_row_as_a_single_environment_does():
    frames = []
    for env in pair("Arm2Link-v0", 2, render_mode="rgb_array", max_episode_steps=3):
        env.reset(seed=0)
        for _ in range(6):
            env.step(np.ones((2, 2)))
        frames.append(env.render())
    assert_array_equal(*frames)


def test_the_sb3_vec_env_equals_sb3s_own():
    options = {"max_episode_steps": 12, "tolerance": 0.5}
    ours = ArmVecEnv("Arm3Link-v0", 4, seed=3, **options)
    theirs = make_vec_env(lambda: gym.make("Arm3Link-v0", **options), 4, seed=3)
    envs = [VecNormalize(VecMonitor(ours)), VecNormalize(theirs)]
    for env in envs:
        env.set_options([{"q": [0, 1, 1]}, {}, {}, {"target": [0.1, 0.2]}])
    assert_array_equal(envs[0].reset(), envs[1].reset())
    ends = 0
    for _ in range(25):
        mine, other = (env.step(np.full((4, 3), 0.1, np.float32)) for env in envs)
        assert data_equivalence(mine[:3], other[:3])
        for info, expected in zip(mine[3], other[3], strict=True):
            assert info.keys() == expected.keys()
            for key in info.keys() - {"episode"}:
                assert_allclose(info[key], expected[key], atol=1e-6)
            ends += "terminal_observation" in info and info["episode"]["l"] == 12
    assert ends == 8
    assert_array_equal(ours.get_attr("q", 2)[0], theirs.envs[2].unwrapped.q)


def test_a_list_of_numbers_is_not_spread_over_the_rows():
    env = gym.make_vec("Arm3Link-v0", 2)
    env.reset(options=({"target": [0.1, 0.2]}, {"target": [0.3, 0.4]}))
    with pytest.raises(ValueError, match="a whole target for each row"):
        env.set_attr("target", [0.3, 0.4])
    assert env.target.tolist() == [[0.1, 0.2], [0.3, 0.4]]
