import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from stable_baselines3.common.env_checker import check_env as sb3_check_env
from support import STOCK_ENVS, output_of

from arm_envs import THREE_LINK, TWO_LINK, Arm, decode
from arm_envs.registration import ENVIRONMENTS

HOLD = np.array([-np.pi / 2, 0, 0])  # hanging: it stays there with no torque


def make(env_id="Arm3Link-v0", **options):
    return gym.make(env_id, **{"arm": TWO_LINK} | ENVIRONMENTS[env_id].options | options)


@pytest.mark.parametrize("env_id", ENVIRONMENTS)
def test_every_id_passes_both_checkers(env_id, monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    with warnings.catch_warnings(action="error"):
        check_env(make(env_id).unwrapped)
        sb3_check_env(make(env_id).unwrapped)


def test_making_is_silent_and_needs_no_import_even_in_a_spawned_process():
    printed = output_of("""
        import functools, gymnasium as gym
        make = functools.partial(gym.make, "arm_envs:Arm3Link-v0")
        env = gym.vector.AsyncVectorEnv([make], context="spawn")
        assert (env.reset(seed=3)[0][0] == make().reset(seed=3)[0]).all()
        env.close()
    """)
    assert printed == ""


@pytest.mark.parametrize("env_id", STOCK_ENVS)
def test_observation_reward_and_info_describe_the_state_after_the_step(env_id):
    env = make(env_id)
    state, arm = env.unwrapped, env.unwrapped.arm
    env.reset(seed=0)
    for step, action in enumerate(np.random.default_rng(0).uniform(-2, 2, (100, arm.n_links)), 1):
        clipped = np.clip(action, -1, 1)
        q, dq = arm.step(state.q, state.dq, clipped * arm.max_torque)
        observation, reward, terminated, truncated, info = env.step(action)
        gap = state.target - arm.hand(q)
        distance = np.linalg.norm(gap)
        assert_allclose([state.q, state.dq], [q, dq], atol=1e-11)
        assert_allclose(observation, [*np.cos(q), *np.sin(q), *dq, *state.target, *gap], atol=2e-6)
        assert info["distance"] == pytest.approx(distance)
        expected = -np.log1p(distance / 0.01) / np.log1p(arm.reach / 0.01) - 0.01 * np.mean(
            clipped**2
        )
        assert reward == pytest.approx(expected) == info["reward_distance"] + info["reward_effort"]
        assert (terminated, truncated) == (False, step == 100)


def test_success_takes_ten_steps_in_a_row_and_the_sparse_reward_follows_the_tolerance():
    env = make(reward="sparse", tolerance=0.03)
    env.reset(options={"q": HOLD, "target": THREE_LINK.hand(HOLD) + np.array([0.029, 0])})
    steps = [env.step(np.zeros(3)) for _ in range(11)]
    assert [info["is_success"] for *_, info in steps] == [False] * 9 + [True] * 2
    assert {reward for _, reward, *_ in steps} == {0}
    env.unwrapped.target = THREE_LINK.hand(HOLD) + np.array([0.031, 0])
    _, reward, _, _, info = env.step(np.zeros(3))
    assert (reward, info["is_success"]) == (-1, False)


@pytest.mark.parametrize(("lengths", "inner"), [((0.5, 0.5), 0.2), ((0.8, 0.2), 0.6)])
def test_starts_are_uniform_and_targets_reachable(lengths, inner):
    env = gym.make_vec("ArmReach-v0", 5000, arm=Arm(lengths, 1, 1))
    env.reset(seed=0)
    area = (np.sum(env.target**2, axis=1) - inner**2) / (0.95**2 - inner**2)
    angles = np.column_stack([env.q, np.arctan2(*env.target.T)]) / (2 * np.pi) + 0.5
    samples = np.column_stack([area, angles]).T
    assert not env.dq.any() and samples.min() >= 0 and samples.max() < 1
    assert min(stats.kstest(sample, "uniform").pvalue for sample in samples) > 1e-3
    assert np.abs(np.corrcoef(samples) - np.eye(4)).max() < 0.05


@pytest.mark.parametrize("env_id", STOCK_ENVS)
def test_stock_arms_stay_finite_under_violent_actions(env_id):
    env = gym.make_vec(env_id, 512, max_episode_steps=10**6)
    env.reset(seed=0)
    random = np.random.default_rng(0)
    signs = random.choice([-1.0, 1.0], env.action_space.shape)
    periods = random.integers(1, 200, signs.shape)
    for step in range(2000):
        actions = signs * (-1) ** (step // periods)
        actions[:128] = np.sign(env.dq[:128] + 1e-9)  # feeds in as much energy as it can
        env.step(actions)
        assert np.abs(env.dq).max() < 150


def test_one_seed_fixes_later_resets_whatever_happens_between():
    first, second = make(), make()
    first.reset(seed=5)
    second.reset(seed=5, options={"q": HOLD})
    second.step(np.ones(3))
    later = [first.reset()[0] for _ in range(3)]
    assert_array_equal(later, [second.reset()[0] for _ in range(3)])
    assert len({each.tobytes() for each in later}) == 3
    assert not np.array_equal(make().reset()[0], make().reset()[0])


def test_returned_arrays_never_change_later():
    env = make()
    kept = [env.reset(seed=0)[0], env.step(np.ones(3))[0], env.unwrapped.q, env.unwrapped.target]
    copies = copy.deepcopy(kept)
    env.step(np.ones(3))
    env.reset()
    assert data_equivalence(kept, copies, exact=True)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("mode", ["rgb_array", "human"])
def test_a_copy_goes_on_identically(clone, mode, monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    env = make(render_mode=mode, disturbances={"delay": 2, "angle_noise": 0.01, "payload": (0, 1)})
    env.reset(seed=1)
    env.step(np.ones(3))
    env.render()
    futures = [
        [each.step(-np.ones(3)), each.step(np.ones(3)), each.render(), each.reset()]
        for each in (clone(env), env)
    ]
    assert data_equivalence(*futures, exact=True)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda env: env.step([0, np.nan, 0]), "NaN"),
        (lambda env: env.step(np.zeros(2)), r"shape \(3,\); got \(2,\)"),
        (lambda env: env.step(np.zeros((1, 3))), "shape"),
        (lambda env: env.step(0.5), "shape"),
        (lambda env: env.step("up"), "numbers"),
        (lambda env: env.reset(seed=9, options={"targt": [0, 0]}), "Did you mean 'target'"),
        (lambda env: env.reset(seed=9, options={"q": HOLD, "dq": [0]}), "dq must have 3"),
        (lambda env: env.reset(options={"target": [np.inf, 0]}), "target must be finite"),
        (lambda env: env.reset(options=["q"]), r"must be a dict; got \['q'\]"),
        (lambda env: env.reset(seed=[3]), "seed"),
        (lambda env: env.reset(seed=-1), "seed"),
    ],
)
def test_bad_input_names_its_cause_and_changes_nothing(call, cause):
    env, twin = make(disturbances={"delay": 1}), make(disturbances={"delay": 1})
    for each in (env, twin):
        each.reset(seed=0)
        each.step(np.ones(3))
    with pytest.raises(ValueError, match=cause):
        call(env)
    futures = [[each.step(np.ones(3)), each.step(np.ones(3)), each.reset()] for each in (env, twin)]
    assert data_equivalence(*futures, exact=True)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tolerence": 0.1}, "Did you mean 'tolerance'"),
        ({"reward": "shaped"}, "dense, sparse"),
        ({"dt": 0}, "dt"),
        ({"substeps": 1.5}, "substeps"),
        ({"arm": None}, "arm="),
        ({"disturbances": {"payloads": 1}}, "Did you mean 'payload'"),
        ({"disturbances": {"delay": 9}}, "delay"),
    ],
)
def test_bad_options_name_their_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        make(**options)


@pytest.mark.parametrize("mismatch", [0.0, 0.8])
def test_a_stiff_arm_gets_the_substeps_that_it_needs(mismatch):
    stiff = Arm([0.3, 0.1], [1, 0.1], 1, damping=1.0)
    with pytest.raises(ValueError, match="too stiff"):
        gym.make("ArmReach-v0", arm=stiff, substeps=2)
    ends = []
    for substeps in (None, 2000):
        options = {"substeps": substeps, "disturbances": {"mismatch": mismatch}}
        env = gym.make_vec("ArmReach-v0", 50, arm=stiff, **options)
        env.reset(seed=0)
        ends.append([env.step(np.ones((50, 2)))[0] for _ in range(3)])
    np.testing.assert_allclose(*ends, atol=1e-3)


def test_the_stock_planar_arms_keep_two_substeps_while_those_are_stable():
    counts = [gym.make("Arm3Link-v0", dt=dt).unwrapped.substeps for dt in (0.02, 0.05, 0.1)]
    assert counts == [2, 2, 8]


def test_a_diverging_arm_raises_and_keeps_its_state():
    env = gym.make("ArmReach-v0", arm=Arm([0.1, 0.1], 0.01, 100))
    env.reset(seed=0)
    before = env.unwrapped.q
    with pytest.raises(ValueError, match="substeps"):
        env.step(np.ones(2))
    assert_array_equal(env.unwrapped.q, before)


@pytest.mark.parametrize("env_id", STOCK_ENVS)
def test_decode_gives_the_state_back(env_id):
    env = gym.make_vec(env_id, 6)
    env.reset(seed=0)
    observations = [env.step(np.ones(env.action_space.shape))[0] for _ in range(30)][-1]
    q, dq, target = decode(observations.reshape(2, 3, -1))
    assert np.abs(env.q).max() > np.pi >= np.abs(q).max() and q.dtype == np.float64
    assert_allclose(np.exp(1j * q).reshape(6, -1), np.exp(1j * env.q), atol=1e-6)
    assert_allclose(dq.reshape(6, -1), env.dq, rtol=1e-6)
    assert_allclose(target.reshape(6, 2), env.target, rtol=1e-6)
    assert_allclose(decode(observations[4])[0], q[1, 1])


@pytest.mark.parametrize(
    ("observation", "cause"),
    [
        (np.zeros(11), r"3n \+ 4"),
        (1.0, r"3n \+ 4"),
        (np.zeros(13), "normalised"),
        (np.full(10, np.nan), "finite"),
    ],
)
def test_decode_refuses_what_is_no_observation(observation, cause):
    with pytest.raises(ValueError, match=cause):
        decode(observation)
