"""How well the controllers reach."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import STOCK_ENVS, episodes_of, rollout

import agents
from agents.loading import CONTROLLERS
from arm_envs import THREE_LINK, Arm
from benchmarks.common.scoring.episodes import play
from benchmarks.common.tasks import choose_task, choose_tasks
from benchmarks.random_arms import random_arm
from benchmarks.reacher import plant as reacher

each_controller = pytest.mark.parametrize("name", CONTROLLERS)
each_env = pytest.mark.parametrize("env_id", STOCK_ENVS)
PLANNERS = ("ilqr", "mppi")  # which get fewer episodes
PI = np.pi


@each_env
@each_controller
def test_success_and_precision(name, env_id):
    task = choose_task(env_id, None)
    scores = play(task, agents.load(name, task.arm), 0, 200 if name in PLANNERS else 1000).scores
    assert scores["success"].mean() >= 0.995
    assert np.median(scores["final_error"]) <= (2e-4 if name == "mppi" else 1e-4)
    assert scores["settle_time"].mean() <= (0.3 if name == "ilqr" else 0.55)


@pytest.mark.parametrize("env_id", ["Arm3Link-v0", "ArmPanda-v0"])
@each_controller
def test_it_holds_its_target_and_comes_to_rest(name, env_id):
    """For 8 s, which is past the time at which a posture is fixed."""
    env = gym.make_vec(env_id, 1 if name in PLANNERS else 8, max_episode_steps=400)
    played = episodes_of(agents.load(name, env), env)
    assert played["distance"][100:].max() < 2e-3
    assert np.ptp(played["q"][-50:], axis=0).max() < (5e-3 if name == "mppi" else 1e-4)


@pytest.mark.parametrize("name", ["ilqr", "pd", "ppo"])
def test_those_that_need_no_state_reach_without_it(name):
    env = gym.make_vec("Arm3Link-v0", 12)
    assert rollout(agents.load(name, env), env, keep_state=False)[0]["is_success"].all()


@each_env
@each_controller
def test_it_reaches_from_singular_poses(name, env_id):
    n = gym.make(env_id).unwrapped.arm.n_links
    poses = np.array([[0, 0, 0], [0, PI, PI], [0, PI, 0], [-PI / 2, 0, 0], [PI / 2, 0, 0]])[:, :n]
    targets = [[0.3, 0], [-0.3, 0], [0, -0.3], [0, 0.5], [-0.5, 0]]
    env = gym.make_vec(env_id, 25)
    start = {"q": np.repeat(poses, 5, axis=0), "target": np.tile(targets, (5, 1))}
    assert rollout(agents.load(name, env), env, **start)[0]["is_success"].all()


@each_controller
def test_it_turns_the_short_way_across_pi(name):
    env, start = gym.make_vec("Arm3Link-v0", 2), np.array([[3.0, 0.8, 0.6], [-3.0, -0.8, -0.6]])
    target = THREE_LINK.hand(start + np.array([[0.5, 0, 0], [-0.5, 0, 0]]))
    info, poses = rollout(agents.load(name, env), env, q=start, target=target)
    assert info["is_success"].all() and np.abs(poses - start)[..., 0].max() < 1.5


@each_env
@each_controller
def test_it_stretches_calmly_toward_a_target_out_of_reach(name, env_id):
    env, angles = gym.make_vec(env_id, 6), np.arange(6)
    radii = env.arm.reach * np.array([1.05, 1.2, 1.5, 2, 5, 50])
    targets = radii[:, None] * np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    info, poses = rollout(agents.load(name, env), env, target=targets)
    assert_allclose(info["distance"], radii - env.arm.reach, atol=2e-3)
    assert np.abs(np.diff(poses[-10:], axis=0)).max() / env.dt < 0.2


@pytest.mark.parametrize("links", [2, 3, 6])  # and 16, in test_defaults
@each_controller
def test_the_defaults_suit_any_arm(name, links):
    successes = []
    for seed in range(4 if links == 6 else 12):
        env = gym.make_vec(
            "ArmReach-v0", 2 if name in PLANNERS else 10, arm=random_arm(seed, links)
        )
        successes += list(rollout(agents.load(name, env), env, seed=10 * seed)[0]["is_success"])
    assert np.mean(successes) >= 0.95


@each_controller
def test_the_defaults_suit_a_heavily_damped_arm(name):
    arm = Arm(**THREE_LINK.to_dict() | {"damping": 2.0, "max_torque": 25})
    played = play(
        choose_tasks((), arm)[0], agents.load(name, arm), 0, 5 if name in PLANNERS else 40
    )
    assert played.scores["success"].mean() >= 0.95


@each_controller
def test_a_weak_arm_gets_a_warning(name):
    with pytest.warns(UserWarning, match="too weak to hold itself up.*joint 1"):
        agents.load(name, Arm([1, 1], 1, [30, 2]))


def test_adapting_and_predicting_are_what_helps():
    def success(scenario, name, **options):
        task = choose_task(None, None).under(scenario)
        return play(task, agents.load(name, task.arm, **options), 0, 100).scores["success"].mean()

    assert success("payload", "pd") < 0.8
    assert success("delay", "ilqr") < success("delay", "ilqr", delay=1) == 1.0
    assert success("noise", "pd") >= 0.95


def test_ilqr_beats_reachers_threshold_on_mujocos_own_simulator():
    assert reacher.returns("ilqr", range(200)).mean() >= -3.25


def test_the_reacher_adapter_is_the_same_arm():
    env = gym.make("Reacher-v5").unwrapped
    arm, (observation, _) = reacher.arm_of(env.model), env.reset(seed=0)
    for action in np.random.default_rng(0).uniform(-0.2, 0.2, (10, 2)):
        expected = arm.step(env.data.qpos[:2], env.data.qvel[:2], action * arm.max_torque)
        observation = reacher.observation_of(env.step(action)[0])
        assert_allclose([env.data.qpos[:2], observation[4:6]], expected, atol=1e-9)
    assert_allclose(observation[8:], observation[6:8] - arm.hand(expected[0]), atol=1e-3)
