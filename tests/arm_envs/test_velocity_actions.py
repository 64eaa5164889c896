"""`action="velocity"` and `action="hand"`."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import agents
from arm_envs import PANDA, THREE_LINK

HARDWARE = {"latency": (0, 0.04), "motor_lag": (0, 0.015), "friction": (0, 0.04), "mismatch": 0.1}
each_kind = pytest.mark.parametrize("action", ["velocity", "hand"])


def make(env_id, action, rows=16, **options):
    env = gym.make_vec(env_id, rows, action=action, max_episode_steps=-1, **options)
    env.reset(seed=0)
    return env


def hold(env, action, steps):
    actions = np.broadcast_to(action, env.action_space.shape)
    return [env.step(actions) for _ in range(steps)][-1][4]


@pytest.mark.parametrize(
    ("env_id", "top"), [("Arm3Link-v0", 4), ("ArmPanda-v0", PANDA.speed_limit)]
)
@pytest.mark.parametrize("flaws", [None, HARDWARE | {"payload": 0.1}])
def test_joints_turn_at_their_share_of_the_top_speed(env_id, top, flaws):
    env = make(env_id, "velocity", disturbances=flaws)
    env.q = np.tile(env.arm.home, (16, 1))
    shares = np.random.default_rng(0).uniform(-0.3, 0.3, env.action_space.shape)
    hold(env, shares, 15)
    assert_allclose(env.dq / top, shares, atol=0.03 if flaws else 0.003)


def test_the_motion_is_that_of_the_arm_under_the_torque_that_is_charged_for():
    env = make("Arm3Link-v0", "velocity", 1, dt=0.005, substeps=1)
    arm = env.arm
    for action in np.random.default_rng(0).uniform(-1, 1, (10, 3)):
        start = np.r_[env.q[0], env.dq[0]]
        effort = hold(env, action, 1)["reward_effort"]
        torque = env.simulation.get("torque", 0)
        rates = lambda _, x: np.r_[x[3:], arm.acceleration(x[:3], x[3:], torque)]  # noqa: B023, E731
        end = solve_ivp(rates, (0, 0.005), start, rtol=1e-10, atol=1e-12).y[:, -1]
        assert_allclose(np.r_[env.q[0], env.dq[0]], end, atol=2e-3)
        assert (abs(torque) <= arm.max_torque + 1e-9).all()
        assert_allclose(effort, -0.01 * np.mean((torque / arm.max_torque) ** 2))


@pytest.mark.parametrize(("env_id", "size"), [("Arm3Link-v0", 2), ("ArmPose-v0", 6)])
def test_the_hand_moves_at_a_metre_and_two_radians_a_second(env_id, size):
    env = make(env_id, "hand")
    assert env.single_action_space.shape == (size,)
    env.q = np.tile(env.arm.home if size == 6 else [0.3, 1.0, 1.0], (16, 1))
    actions = np.random.default_rng(0).uniform(-0.1, 0.1, (16, size))
    hold(env, actions, 10)
    velocities = (env.arm.spatial_jacobian(env.q) @ env.dq[..., None])[:, :size, 0]
    assert_allclose(velocities / [1, 1, 1, 2, 2, 2][:size], actions, atol=0.015)


def test_a_hand_that_is_asked_too_much_keeps_its_direction():
    env = make("ArmReach-v0", "hand", 1, arm=PANDA.replace(speed_limit=0.3))
    env.q = [PANDA.home]
    hold(env, [1, -1, 0.5], 10)
    velocity = PANDA.jacobian(env.q[0]) @ env.dq[0]
    assert abs(env.dq).max() == pytest.approx(0.3, abs=0.005)
    assert_allclose(velocity / velocity[0], [1, -1, 0.5], atol=0.05)


@each_kind
@pytest.mark.parametrize(("env_id", "payload"), [("Arm3Link-v0", 0.3), ("ArmPanda-v0", 1.5)])
@pytest.mark.parametrize("flaws", [{}, HARDWARE])
def test_zero_holds_an_unknown_payload_from_the_start_and_after_a_move(
    env_id, payload, action, flaws
):
    env = make(env_id, action, disturbances=flaws | {"payload": payload})
    for _ in range(2):
        start = env.q
        hold(env, 0.0, 300)
        assert_allclose(env.q, start, atol=1e-4)
        hold(env, 0.3, 15)
        hold(env, 0.0, 40)


def test_the_loop_knows_nothing_of_a_push_but_stops_it():
    env = make("Arm3Link-v0", "velocity", disturbances={"push": 3, "push_duration": 9})
    start = env.q
    hold(env, 0.0, 100)
    assert 1e-4 < abs(env.q - start).max() < 0.1 and abs(env.dq).max() < 1e-6


@each_kind
@pytest.mark.parametrize("env_id", ["ArmPanda-v0", "ArmSO101-v0"])
def test_random_and_steady_actions_keep_the_speed_limits_and_the_joint_limits(env_id, action):
    env = make(env_id, action, 64)
    random = np.random.default_rng(0)
    for steps in [1] * 100 + [200]:
        actions = random.uniform(-1, 1, env.action_space.shape)
        for _ in range(steps):
            info = hold(env, actions, 1)
            assert (env.arm.min_angle < env.q).all() and (env.q < env.arm.max_angle).all()
    assert not info["overspeed"].any()
    if action == "velocity":
        gaps = np.minimum(env.q - env.arm.min_angle, env.arm.max_angle - env.q)
        assert np.median(gaps) < 0.02


def test_it_is_the_command_that_comes_late():
    prompt, late = (make("Arm3Link-v0", "velocity", disturbances={"delay": d}) for d in (0, 3))
    hold(prompt, 0.5, 10)
    hold(late, 0.5, 13)
    assert_allclose(late.q, prompt.q, atol=1e-9)


@each_kind
@pytest.mark.parametrize("env_id", ["Arm3Link-v0", "ArmPandaGoal-v0"])
def test_a_row_plays_the_episodes_of_a_single_environment(env_id, action):
    envs = gym.make_vec(env_id, 11, action=action, disturbances=HARDWARE, max_episode_steps=8)
    env = gym.make(env_id, action=action, disturbances=HARDWARE).unwrapped
    envs.reset(seed=0)
    env.reset(seed=9)
    for step, actions in enumerate(
        np.random.default_rng(0).normal(size=(14, *envs.action_space.shape))
    ):
        rewards = envs.step(actions)[1]
        if step == 8:
            env.reset()
        else:
            assert env.step(actions[9])[1] == rewards[9]
        assert_array_equal(env.q, envs.q[9])


@each_kind
def test_what_cannot_take_velocities_says_so(action):
    with pytest.raises(ValueError, match="every joint's motor, and 1 has none"):
        gym.make("ArmReach-v0", arm=THREE_LINK.replace(max_torque=[9, 0, 1]), action=action)
    with pytest.raises(ValueError, match=action):
        agents.LQR(gym.make("Arm3Link-v0", action=action))


def test_the_first_violation_of_each_kind_costs_ten_and_later_ones_one():
    env = gym.make("ArmPandaGoal-v0", action="velocity", reward="dense").unwrapped
    env.reset(seed=0, options={"q": PANDA.home, "dq": [9, 0, 0, 0, 0, 0, 0]})
    costs = []
    for _ in range(150):
        goals, reward, _, _, info = env.step([0, 1, 0, 0, 0, 0, 0])
        is_fast = (abs(env.dq) > 1.1 * PANDA.speed_limit).any()
        costs.append((-info["reward_violation"], is_fast, info["cost"]))
        assert reward == env.compute_reward(goals["achieved_goal"], goals["desired_goal"], info)
        assert reward < info["reward_violation"]
    charged, too_fast, touching = np.array(costs).T
    expected = too_fast + touching
    expected[[too_fast.argmax(), touching.argmax()]] += 9
    assert too_fast.sum() > 1 and touching.sum() > 1
    assert_array_equal(charged, expected)


@pytest.mark.parametrize("excess", [1.2, 5])
def test_an_agent_that_is_too_fast_earns_less(excess):
    returns = []
    for arm in (PANDA, PANDA.replace(speed_limit=excess * PANDA.speed_limit)):
        env = gym.make_vec("ArmPanda-v0", 32)
        agent, observations, state, total = agents.OSC(arm), env.reset(seed=0)[0], None, 0
        for _ in range(100):
            actions, state = agent.predict(observations, state)
            observations, rewards, _, _, info = env.step(actions)
            total += rewards
        returns.append(total)
    failed = info["overspeed"] > 0
    assert failed.any() and (returns[1] < returns[0])[failed].all()
