import gymnasium as gym
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose
from support import central_differences, irregular_arm

import agents
from agents.solvers.box_qp import solve_box_qp
from agents.solvers.ilqr import Problem, optimize, stage_type
from arm_envs import THREE_LINK as ARM
from arm_envs.compiled.jit import inlined, kernel, record
from arm_envs.compiled.small import assign, view
from arm_envs.mechanics.dynamics import nominal_chain
from arm_envs.mechanics.sensitivity import step_derivatives

ENV = gym.make("Arm3Link-v0")


@kernel
def derivatives(arms, points):
    p = points[0]
    step_derivatives(nominal_chain(arms[0]), view(p.q), view(p.dq), view(p.u), 0.02, 2, view(p.out))


@pytest.mark.parametrize("links", [2, 7])
def test_analytic_derivatives_agree_with_finite_differences(links):
    for seed in range(5):
        arm = irregular_arm(seed, links)
        q, dq, u = z = np.random.default_rng(seed).uniform(-3, 3, (3, links))
        point = record(q=q, dq=dq, u=u, out=np.zeros((3 * links, 2 * links)))
        derivatives(arm._record, point)
        expected = central_differences(
            lambda z, a=arm: np.concatenate(a.step(*np.split(z, 3))), z.ravel()
        )
        assert_allclose(point["out"][0].T, expected, atol=1e-7)


@kernel
def box_qp(problems):
    p = problems[0]
    H, g = view(p.H), view(p.g)
    assign(view(p.x), solve_box_qp(H, g, view(p.lower), view(p.upper), 0.0 * H, 0.0 * g))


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
def quadratic_cost(p, x, u, t):
    return x @ x + u @ (view(p.R) @ u)


@inlined
def quadratic_expansion(p, x, u, t, into):
    lx, lxx, lu, luu, _ = into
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
        linear_step, linear_derivatives, quadratic_cost, quadratic_expansion, p, -1.0 * limit, limit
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
    cost, converged = solve_linear(record(A=A, B=B, Q=np.eye(3), R=R, limit=[1e9, 1e9]), stages)
    P = scipy.linalg.solve_discrete_are(A, B, np.eye(3), R)
    K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    assert converged and cost == pytest.approx(x0 @ P @ x0 - x0 @ x0)
    assert_allclose(stages["gain"][0], -K, atol=1e-9)
    assert_allclose(stages["control"][0], -K @ x0, atol=1e-9)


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
    agent = agents.ILQR(ENV)
    _, state = agent.predict(ENV.reset(seed=0)[0])
    moved, _ = ENV.reset(seed=0, options={"target": -ENV.unwrapped.target})
    np.testing.assert_array_equal(agent.predict(moved, state)[0], agent.predict(moved)[0])
