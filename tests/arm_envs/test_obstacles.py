import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import STOPS, changed, clearances, episodes_of

import agents
from arm_envs import THREE_LINK, TWO_LINK
from benchmarks.random_arms import random_arm

ENV = "Arm3LinkObstacles-v0"
FAR = np.array([[5.0, 0, 0.1], [0, 5, 0.1], [5, 5, 0.1]])
ARMS = [THREE_LINK, TWO_LINK, changed(THREE_LINK, **STOPS), random_arm(3, 3)]


def test_observation_info_and_reward_describe_the_circles():
    env, random = gym.make_vec(ENV, 16), np.random.default_rng(0)
    observations, info = env.reset(seed=0)
    touched = np.zeros(16, bool)
    for step in range(150):
        assert_allclose(observations[:, 13:], env.obstacles.reshape(16, 9), atol=1e-7)
        if step % 10 == 0:
            assert_allclose(info["clearance"], clearances(env.arm, env.q, env.obstacles), atol=5e-4)
        observations, rewards, ended, truncated, info = env.step(random.uniform(-1, 1, (16, 3)))
        parts = info["reward_distance"] + info["reward_effort"] - 10 * info["cost"]
        assert_allclose(rewards, parts)
        assert info["cost"][info["clearance"] < 0].all() and not ended.any()
        touched |= info["cost"] == 1
    assert truncated.all() and touched.any() and not touched.all()


@pytest.mark.parametrize("disturbances", [{}, {"payload": 1e-9}, {"friction": 1e-9}])
def test_a_touch_within_a_step_counts_and_exerts_no_force(disturbances):
    env, free = (gym.make(ENV, disturbances=disturbances) for _ in range(2))
    q, dq = np.zeros(3), np.array([8.0, 0, 0])
    midway = THREE_LINK.hand(THREE_LINK.step(q, dq, np.zeros(3), 0.01, 1)[0])
    env.reset(seed=0, options={"q": q, "dq": dq, "obstacles": [[*midway, 0.005], *FAR[1:]]})
    free.reset(seed=0, options={"q": q, "dq": dq, "obstacles": FAR})
    info, _ = env.step(np.zeros(3))[-1], free.step(np.zeros(3))
    assert info["cost"] == 1 and info["clearance"] > 0.02
    assert_array_equal(env.unwrapped.q, free.unwrapped.q)
    assert env.step(np.zeros(3))[-1]["cost"] == 0


@pytest.mark.parametrize("arm", ARMS)
def test_the_straight_line_is_blocked_and_a_way_round_exists(arm):
    env = gym.make_vec("ArmObstacles-v0", 60, arm=arm, substeps=4)
    env.reset(seed=0)
    via, goal, circles = env.simulation.get("via"), env.simulation.get("goal"), env.obstacles
    assert_allclose(arm.hand(goal), env.target, atol=1e-12)
    for s in np.linspace(0, 1, 41):
        q = (1 - s) ** 2 * env.q + 2 * s * (1 - s) * via + s**2 * goal
        assert clearances(arm, q, circles).min() > 0.039 * arm.reach
        assert (q >= arm.min_angle - 1e-9).all() and (q <= arm.max_angle + 1e-9).all()
    line = np.linspace(arm.hand(env.q), env.target, 100)[:, :, None]
    blocks = (np.linalg.norm(line - circles[..., :2], axis=-1) < circles[..., 2]).any(axis=0)
    assert blocks.any(axis=1).mean() > 0.9 and blocks.mean(axis=0).max() < 0.7
    assert circles[..., 2].min() >= 0.05 * arm.reach


@pytest.mark.parametrize(
    "given", [["q"], ["target"], ["q", "target"], ["obstacles"], ["obstacles", "q"]]
)
def test_what_is_not_given_is_drawn_to_suit_what_is(given):
    values = {"q": [2.0, 0.5, 0.5], "target": [0.5, 0.1], "obstacles": [[0.3, 0, 0.15], *FAR[1:]]}
    env = gym.make_vec(ENV, 50)
    _, info = env.reset(seed=0, options={name: values[name] for name in given})
    assert all((getattr(env, name) == values[name]).all() for name in given)
    gaps = (
        np.linalg.norm(env.target[:, None] - env.obstacles[..., :2], axis=-1)
        - env.obstacles[..., 2]
    )
    assert min(info["clearance"].min(), gaps.min()) > 0.02


@pytest.mark.parametrize(
    ("circles", "cause"),
    [(FAR[:2], r"shape \(3, 3\)"), (-FAR, "radius -0.1"), (FAR + np.inf, "finite")],
)
def test_bad_circles_are_refused_and_change_nothing(circles, cause):
    env = gym.make(ENV).unwrapped
    before = env.reset(seed=0)[0]
    with pytest.raises(ValueError, match=cause):
        env.reset(seed=1, options={"obstacles": circles})
    with pytest.raises(ValueError, match=cause):
        env.obstacles = circles
    assert_array_equal(env.observe(), before)


def test_going_round_pays_and_a_touch_is_a_failure():
    env = gym.make_vec(ENV, 40)
    blind, careful = (episodes_of(kind(env), env) for kind in (agents.OSC, agents.ILQR))
    hit = blind["cost"].any(axis=0)
    assert hit.mean() > 0.5 and blind["distance"][-1].max() < 0.01
    assert_array_equal(blind["is_success"][-1], ~hit)
    assert (careful["reward"].sum(axis=0) > blind["reward"].sum(axis=0))[hit].all()
    assert careful["is_success"][-1].mean() >= 0.95 and not careful["cost"].any()


def test_mppi_goes_round():
    env = gym.make_vec(ENV, 30)
    played = episodes_of(agents.MPPI(env), env)
    assert played["is_success"][-1].mean() >= 0.9 and not played["cost"].any()


def test_ilqr_keeps_clear_between_the_substeps_too():
    coarse, fine = gym.make_vec(ENV, 20), gym.make_vec(ENV, 20, substeps=20)
    assert not episodes_of(agents.ILQR(coarse), fine, seed=100)["cost"].any()


def test_greedy_descent_is_repelled():
    env = gym.make_vec(ENV, 100)
    played = episodes_of(agents.FDSA(env), env)
    assert played["cost"].any(axis=0).mean() <= 0.05 and played["is_success"][-1].mean() > 0.4


@pytest.mark.parametrize("name", ["ilqr", "mppi"])
def test_a_planner_heeds_circles_that_appear_in_its_way(name):
    env = gym.make_vec(ENV, 12)
    agent, _ = agents.load(name, env), env.reset(seed=0)
    circles, env.obstacles = env.obstacles, FAR
    state, env.obstacles, touched = agent.predict(env.observe())[1], circles, 0
    for _ in range(100):
        actions, state = agent.predict(env.observe(), state)
        info = env.step(actions)[-1]
        touched += info["cost"].sum()
    assert not touched and info["is_success"].mean() > 0.9
