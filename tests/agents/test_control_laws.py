"""Each controller against its equation, worked out independently."""

import gymnasium as gym
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from support import central_differences, rollout

import agents
from agents.base import observation_key
from arm_envs import THREE_LINK as ARM
from arm_envs.compiled.jit import kernel
from arm_envs.compiled.random_streams import seeded

Q, DQ = np.array([0.5, 1.0, -0.9]), np.array([0.3, -0.2, 0.4])
TARGET = ARM.hand(Q) + np.array([0.01, -0.005])
ERROR = ARM.inverse_kinematics(TARGET, Q) - Q
M, G, C = ARM.mass_matrix(Q), ARM.gravity_torque(Q), ARM.coriolis(Q, DQ)
OBSERVATION, _ = gym.make("Arm3Link-v0").reset(options={"q": Q, "dq": DQ, "target": TARGET})


def torque(agent, **options):
    return agent.predict(OBSERVATION, **options)[0] * ARM.max_torque


def one_step(z):
    return np.concatenate(ARM.step(*np.split(z, 3)))


@pytest.mark.parametrize(
    ("options", "change"),
    [({}, 0), ({"coriolis": True}, C), ({"gravity_compensation": False}, -G)],
)
def test_pd(options, change):
    expected = M @ (50 * ERROR - 8 * DQ) + G + ARM.damping * DQ + change
    assert_allclose(torque(agents.PD(ARM, kp=50, kv=8, **options)), expected, atol=1e-5)


def test_pds_compensations_each_buy_something():
    env = gym.make_vec("Arm3Link-v0", 50)

    def error(**options):
        return np.median(rollout(agents.PD(env, **options), env)[0]["distance"])

    assert error(gravity_compensation=False) > 0.01
    assert error(mass_compensation=False) > 10 * error()


def test_pd_regulates_to_given_angles():
    env = gym.make_vec("Arm3Link-v0", 20)
    _, poses = rollout(agents.PD(env, goal_angles=Q), env)
    assert_allclose(np.cos(poses[-1] - Q), 1, atol=1e-8)


@pytest.mark.parametrize("method", ["fdsa", "spsa", "orthogonal", "analytic"])
def test_lqr_agrees_with_finite_differences_and_scipy(method):
    agent = agents.LQR(ARM, linearization=method)
    A, B, state_cost, torque_cost, K = agent.design(OBSERVATION)
    assert_allclose(np.hstack([A, B]), central_differences(one_step, np.r_[Q, DQ, G]), atol=2e-5)
    assert_allclose(torque_cost, np.linalg.inv(M + np.diag(0.01 * ARM.damping)), rtol=1e-5)
    P = scipy.linalg.solve_discrete_are(A, B, state_cost, torque_cost)
    assert_allclose(K, np.linalg.solve(torque_cost + B.T @ P @ B, B.T @ P @ A), rtol=1e-7)
    assert_allclose(torque(agent), G - K @ np.r_[-ERROR, DQ], atol=1e-4)


def test_lqr_never_uses_a_singular_draw():
    exact = agents.LQR(ARM, linearization="analytic").design(OBSERVATION).A
    for seed in range(100):  # over half of these first draw nine dependent rows
        estimate = agents.LQR(ARM, linearization="spsa", samples=9, seed=seed).design(OBSERVATION).A
        assert_allclose(estimate, exact, atol=1e-4)


def test_osc_gives_the_hand_its_acceleration_whatever_the_posture_term():
    J = ARM.jacobian(Q)
    drift = central_differences(lambda q: ARM.jacobian(q) @ DQ, Q) @ DQ
    accelerations = []
    for posture in (0, 10):
        agent = agents.OSC(ARM, kp=50, kv=8, posture_kv=posture, singular_damping=1e-9)
        accelerations.append(ARM.acceleration(Q, DQ, torque(agent)))
        expected = 50 * (TARGET - ARM.hand(Q)) - 8 * J @ DQ
        assert_allclose(J @ accelerations[-1] + drift, expected, atol=1e-4)
    difference = accelerations[1] - accelerations[0]
    assert np.linalg.norm(difference) > 0.1
    # Dynamically consistent: the extra torque does no work on any motion that a hand force causes.
    assert_allclose(np.linalg.solve(M, J.T).T @ M @ difference, 0, atol=1e-4)


def test_spsa_perturbs_by_its_seed_unless_told_not_to():
    first, second = (agents.SPSA(ARM, seed=seed, iterations=3) for seed in (0, 1))
    assert np.array_equal(torque(first), torque(first))
    assert not np.array_equal(torque(first), torque(second))
    assert len({torque(first, deterministic=False).tobytes() for _ in range(20)}) > 1


@pytest.mark.parametrize("name", ["spsa", "fdsa"])
def test_the_toolkit_and_the_compiled_controller_take_the_same_iterates(name):
    for iterations in (1, 2, 7):
        agent = agents.load(name, ARM, iterations=iterations, tolerance=0.0, horizon=2)
        o = agent.options

        def command(q, dq, theta):
            wanted = ARM.inverse_dynamics(q, dq, np.diff(theta, prepend=0))
            return np.clip(wanted, -ARM.max_torque, ARM.max_torque)

        def cost(thetas, o=o):
            q, dq, total = Q, DQ, 0.0
            for theta in thetas.reshape(2, 3):
                q, dq = ARM.step(q, dq, command(q, dq, theta))
                distance = np.linalg.norm(ARM.hand(q + o.coast * dq) - TARGET) / ARM.reach
                total += np.hypot(distance, o.smoothing) + o.speed_weight * np.sum(
                    np.cumsum(dq) ** 2
                )
            return total / 2

        nudge = 0.05 * o.braking**2 * np.linalg.norm(ARM.hand(Q) - TARGET) / ARM.reach / 3
        start = np.outer([1, 1 - 0.02 * o.braking], np.cumsum(nudge - o.braking * DQ)).ravel()
        seed = {"seed": _key_of_call()} if name == "spsa" else {}
        result = getattr(agents.gradients, name)(
            cost, start, a=o.a, A=o.A, c=o.c, iterations=iterations, **seed
        )
        assert_allclose(torque(agent), command(Q, DQ, result.x[:3]), atol=1e-4)


def _key_of_call():
    return kernel(lambda observation: seeded(observation_key(observation, 0), 0))(OBSERVATION)


@pytest.mark.parametrize("name", ["spsa", "fdsa"])
def test_a_longer_horizon_still_reaches(name):
    env = gym.make_vec("Arm3Link-v0", 20)
    assert rollout(agents.load(name, env, horizon=4), env)[0]["is_success"].all()
