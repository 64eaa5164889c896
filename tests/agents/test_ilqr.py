import gymnasium as gym
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose
from support import central_differences, irregular_arm

import agents
from agents.model_based.scales import steps_in_a_swing
from agents.solvers.ilqr import Problem, optimize, stage_type
from agents.solvers.quadratic import solve_box_qp
from arm_envs import THREE_LINK as ARM
from arm_envs import Arm
from arm_envs.compiled.jit import inlined, kernel, record
from arm_envs.compiled.small import assign, view
from arm_envs.mechanics.dynamics import nominal_chain
from arm_envs.mechanics.sensitivity import step_derivatives

ENV = gym.make("Arm3Link-v0")


@kernel
def derivatives(arms, points):
    p = points[0]
    step_derivatives(nominal_chain(arms[0]), view(p.q), view(p.dq), view(p.u), 0.02, 2, view(p.out))


@pytest.mark.parametrize("links", [2, 3])
def test_analytic_derivatives_agree_with_finite_differences(links):
    for seed in range(5):
        arm = irregular_arm(seed, links)
        q, dq, u = z = np.random.default_rng(seed).uniform(-3, 3, (3, links))
        point = record(q=q, dq=dq, u=u, out=np.zeros((3 * links, 2 * links)))
        derivatives(arm.record, point)
        expected = central_differences(
            lambda z, a=arm: np.concatenate(a.step(*np.split(z, 3))), z.ravel()
        )
        assert_allclose(point["out"][0].T, expected, atol=1e-7)


@kernel
def box_qp(problems):
    p = problems[0]
    H, g = view(p.H), view(p.g)
    assign(view(p.x), solve_box_qp(H, g, view(p.lower), view(p.upper))[0])


def test_box_qp_agrees_with_scipy():
    random = np.random.default_rng(0)
    for _ in range(300):
        root, goal = random.normal(size=(5, 4)), 3 * random.normal(size=5)
        lower = random.uniform(-1, 0.5, 4) * (random.random(4) < 0.7)
        upper = lower + random.uniform(0.1, 2, 4)
        problem = record(H=root.T @ root, g=-root.T @ goal, lower=lower, upper=upper, x=np.zeros(4))
        box_qp(problem)
        expected = scipy.optimize.lsq_linear(root, goal, (lower, upper), "bvls", tol=1e-14).x
        assert_allclose(problem["x"][0], expected, atol=1e-9)


@inlined
def linear_step(p, x, u):
    return view(p.A) @ x + view(p.B) @ u


@inlined
def linear_derivatives(p, stages):
    for t in range(len(stages)):
        assign(view(stages[t].A), view(p.A))
        assign(view(stages[t].B), view(p.B))


@inlined
def quadratic_cost(p, x, u, last_u, t):
    return x @ x + u @ (view(p.R) @ u)


@inlined
def quadratic_expansion(p, x, u, last_u, t, into):
    lx, lxx, lu, luu = into.x, into.xx, into.u, into.uu
    lx += 2.0 * x
    lxx += 2.0 * view(p.Q)
    lu += 2.0 * (view(p.R) @ u)
    luu += 2.0 * view(p.R)
    return False


@kernel
def solve_linear(problems, stages):
    p = problems[0]
    limit = view(p.limit)
    problem = Problem(
        linear_step,
        linear_derivatives,
        quadratic_cost,
        quadratic_expansion,
        p,
        -1.0 * limit,
        limit,
        0.0,
        None,
        p.last_weight,
    )
    return optimize(problem, stages, 2, 1e-12)


def test_a_linear_quadratic_problem_gets_lqrs_answer_in_one_step():
    random = np.random.default_rng(0)
    A, B, R = (
        np.linalg.qr(random.normal(size=(3, 3)))[0],
        random.normal(size=(3, 2)),
        np.diag([0.5, 2]),
    )
    stages, x0 = np.zeros(201, stage_type(3, 2)), np.array([1.0, -2.0, 0.5])
    stages["state"] = [np.linalg.matrix_power(A, t) @ x0 for t in range(201)]
    cost, converged = solve_linear(
        record(A=A, B=B, Q=np.eye(3), R=R, limit=[1e9, 1e9], last_weight=1.0), stages
    )
    P = scipy.linalg.solve_discrete_are(A, B, np.eye(3), R)
    K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    assert converged and cost == pytest.approx(x0 @ P @ x0 - x0 @ x0)
    assert_allclose(stages["gain"][0], -K, atol=1e-9)
    assert_allclose(stages["control"][0], -K @ x0, atol=1e-9)


def test_the_last_steps_cost_counts_as_often_as_asked():
    random = np.random.default_rng(1)
    A, B, R, x0 = random.normal(size=(3, 3)), random.normal(size=(3, 2)), np.eye(2), np.ones(3)
    stages = np.zeros(3, stage_type(3, 2))
    stages["state"] = [x0, A @ x0, A @ A @ x0]
    problem = record(A=A, B=B, Q=np.eye(3), R=R, limit=[1e9, 1e9], last_weight=9.0)
    cost, converged = solve_linear(problem, stages)

    def residuals(u):
        x1 = A @ x0 + B @ u[:2]
        return np.concatenate([x1, u[:2], 3 * (A @ x1 + B @ u[2:]), 3 * u[2:]])

    expected = scipy.optimize.least_squares(residuals, np.zeros(4))
    assert converged and cost == pytest.approx(2 * expected.cost)
    assert_allclose(stages["control"][:2].ravel(), expected.x, atol=1e-6)


@pytest.mark.parametrize("horizon", [30, 1000])
def test_a_plan_is_a_feasible_trajectory_to_the_target(horizon):
    observation, _ = ENV.reset(seed=3)
    plan = agents.ILQR(ENV, horizon=horizon).plan(observation)
    q, dq = np.split(plan.states, 2, axis=1)
    assert plan.gains.shape == (horizon, 3, 6) and all(np.isfinite(part).all() for part in plan)
    assert_allclose(np.hstack(ARM.step(q[:-1], dq[:-1], plan.torques)), plan.states[1:], atol=1e-9)
    assert np.abs(plan.torques / ARM.max_torque).max() == pytest.approx(1.0)
    assert_allclose(ARM.hand(q[-1]), ENV.unwrapped.target, atol=1e-3)
    assert plan.converged


def test_the_plans_cost_is_the_documented_one_and_no_torque_can_lower_it():
    agent = agents.ILQR(ENV, horizon=8, tolerance=1e-10, effort_weight=0.1)
    observation, _ = ENV.reset(seed=5)
    plan, o = agent.plan(observation, 5000), agent.options

    def cost(actions):
        (q, dq), total = np.split(plan.states[0], 2), 0.0
        for action in actions.reshape(8, 3):
            q, dq = ARM.step(q, dq, action * ARM.max_torque)
            squared = np.sum((ARM.hand(q) - observation[9:11]) ** 2) / ARM.reach**2
            total += o.distance_weight * np.sqrt(squared + o.smoothing**2)
            total += o.arrival_weight * squared / (squared + o.arrival_radius**2)
            total += o.speed_weight * dq @ dq + o.effort_weight * action @ action
        return total + o.final_speed_weight * dq @ dq

    actions = (plan.torques / ARM.max_torque).ravel()
    assert plan.cost == pytest.approx(cost(actions))
    assert_allclose(
        np.clip(actions - central_differences(cost, actions), -1, 1), actions, atol=1e-3
    )


def test_several_starts_beat_one():
    def cost(starts):
        agent = agents.ILQR(ENV, starts=starts)
        return np.mean([agent.plan(ENV.reset(seed=seed)[0]).cost for seed in range(40)])

    assert cost(8) < 0.99 * cost(1)


def test_a_target_that_jumps_is_planned_afresh():
    env = gym.make("Arm2Link-v0")  # which has no posture to keep
    agent = agents.ILQR(env)
    _, state = agent.predict(env.reset(seed=0)[0])
    moved, _ = env.reset(seed=0, options={"target": -env.unwrapped.target})
    np.testing.assert_array_equal(agent.predict(moved, state)[0], agent.predict(moved)[0])


def upward(q, dq, u, hand, target):
    return np.concatenate((hand - target, 0.02 * dq, 0.05 * u))


def underactuated(motors, q, **options):
    arm = Arm([0.25, 0.35], [0.6, 0.5], motors)
    env = gym.make("ArmReach-v0", arm=arm, max_episode_steps=1000, **options)
    return env, env.reset(seed=0, options={"q": q, "dq": [0, 0], "target": [0, 0.6]})[0]


def test_a_swing_lasts_a_pendulums_period_and_not_for_ever_without_gravity():
    rod = {"lengths": [0.5, 0.5], "masses": 1.0, "max_torque": [0, 1]}
    period = 2 * np.pi * np.sqrt(2 / 3 / 9.81)
    assert steps_in_a_swing(Arm(**rod), 0.01) == np.ceil(period / 0.01)
    assert steps_in_a_swing(Arm(**rod, gravity=0), 0.02) == 200


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("motors", [[0, 5], [5, 0]])
@pytest.mark.parametrize(("cost", "dt"), [(upward, 0.02), (upward, 0.01), (None, 0.02)])
def test_an_arm_with_a_passive_joint_swings_up_and_stays_with_the_defaults(motors, cost, dt):
    flaws = {"mismatch": 0.03, "speed_noise": 0.01} if cost else None
    env, observation = underactuated(motors, [-np.pi / 2, 0], dt=dt, disturbances=flaws)
    agent, state, distances = agents.ILQR(env, cost=cost), None, []
    for _ in range(round(4 / dt)):
        action, state = agent.predict(observation, state)
        observation, *_, info = env.step(action)
        distances.append(info["distance"])
    assert max(distances[round(3 / dt) :]) < 0.05


@pytest.mark.parametrize("motors", [[0, 5], [5, 0]])
@pytest.mark.parametrize("q", [[-np.pi / 2, 0], [np.pi / 2 + 0.02, 0.02]])
def test_a_longer_horizon_finds_no_worse_swing_or_balance(motors, q):
    env, observation = underactuated(motors, q)
    short, long = (agents.ILQR(env, cost=upward, horizon=h).plan(observation) for h in (80, 240))
    assert long.cost < 1.1 * short.cost
    arm, (angles, speeds) = env.unwrapped.arm, np.split(long.states, 2, axis=1)
    assert_allclose(
        np.hstack(arm.step(angles[:-1], speeds[:-1], long.torques)), long.states[1:], atol=1e-9
    )
    assert not long.torques[:, motors.index(0)].any()
    assert (arm.hand(angles)[0 if q[0] > 0 else 120 :, 1] > 0.55).all()


def test_an_arm_that_is_knocked_off_its_plan_gets_new_starts_at_once():
    env, balanced = underactuated([0, 5], [np.pi / 2, 0])
    _, hanging = underactuated([0, 5], [-np.pi / 2, 0])
    agent = agents.ILQR(env, cost=upward, iterations=1)
    _, state = agent.predict(hanging, agent.predict(balanced)[1])
    assert_allclose(agent.planned_path(state)[-1], [0, 0.6], atol=0.1)
