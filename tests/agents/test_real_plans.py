"""What a user sees of a plan is what the arm does, and planners honour awkward costs."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import STOPS, changed, episodes_of

import agents
from arm_envs import THREE_LINK

RUBBING = changed(THREE_LINK, friction=0.04 * THREE_LINK.max_torque)
CAP = 0.15 * THREE_LINK.max_torque


def gentle(q, dq, u, hand, target):
    return np.concatenate((hand - target, 0.02 * dq, 0.002 * u))


def capped(q, dq, u, hand, target):
    return np.concatenate((hand - target, 0.02 * dq, 10 * np.maximum(np.abs(u) - CAP, 0.0)))


@pytest.mark.parametrize("cost", [gentle, None])
@pytest.mark.parametrize("arm", [RUBBING, changed(THREE_LINK, **STOPS)], ids=["friction", "stops"])
def test_a_plans_torques_produce_its_states_and_its_cost(arm, cost):
    env, touched = gym.make("ArmReach-v0", arm=arm), False
    agent = agents.ILQR(env, cost=cost)
    for seed in range(6):
        seen, _ = env.reset(seed=seed)
        plan = agent.plan(seen)
        q, dq = np.split(plan.states, 2, axis=1)
        assert_allclose(
            np.hstack(arm.step(q[:-1], dq[:-1], plan.torques)), plan.states[1:], atol=1e-9
        )
        assert plan.converged and (np.abs(plan.torques) <= arm.max_torque).all()
        touched |= ((q[1:] == arm.min_angle) | (q[1:] == arm.max_angle)).any()
        if cost:
            steps = zip(q[1:], dq[1:], plan.torques, arm.hand(q[1:]), strict=True)
            assert plan.cost == pytest.approx(np.sum([cost(*s, seen[9:11]) ** 2 for s in steps]))
    assert touched == (arm is not RUBBING)


@pytest.mark.parametrize("name", ["ilqr", "mppi", "fdsa", "spsa"])
def test_a_cap_on_the_torque_holds_of_what_is_sent(name):
    env = gym.make_vec("ArmReach-v0", 2, arm=changed(RUBBING, gravity=0), max_episode_steps=60)
    played = episodes_of(agents.load(name, env, cost=capped), env)
    peak = np.abs(played["action"] * RUBBING.max_torque / CAP).max()
    assert 0.9 < peak < 1.15 and (played["distance"][-1] < 0.8 * played["distance"][0]).all()


def test_an_adaptive_planners_cost_sees_the_torque_with_the_learned_load():
    def weak_shoulder(q, dq, u, hand, target):
        return np.concatenate((hand - target, 0.02 * dq, np.array([10 * max(u[0] - 3.0, 0.0)])))

    env = gym.make("ArmReach-v0", arm=changed(THREE_LINK, gravity=0))
    agent, state = agents.FDSA(env, cost=weak_shoulder, adaptive=True), None
    seen, _ = env.reset(options={"q": [0, 0.3, 0.3], "target": [0.6, 0.3]})
    env.unwrapped.hand_force = [0, -6]  # it would take 3.6 N·m to hold on the target
    torques = []
    for _ in range(100):
        action, state = agent.predict(seen, state)
        seen = env.step(action)[0]
        torques.append(action[0] * THREE_LINK.max_torque[0])
    assert np.max(torques[-60:]) == pytest.approx(3.0, abs=0.1)  # it wanders below the kink


def with_a_constant(q, dq, u, hand, target):
    return np.concatenate((gentle(q, dq, u, hand, target), 300 + target))


def test_a_constant_in_the_cost_changes_nothing():
    env = gym.make_vec("Arm3Link-v0", 3)
    plain, shifted = (
        episodes_of(agents.ILQR(env, cost=each), env) for each in (gentle, with_a_constant)
    )
    assert_allclose(shifted["distance"][-1], plain["distance"][-1], atol=1e-4)


@pytest.mark.parametrize("name", ["spsa", "fdsa"])
@pytest.mark.parametrize("steepness", [10.0, 1e4])
def test_a_descent_keeps_to_a_steep_penalty(name, steepness):
    def slow(q, dq, u, hand, target):
        return np.concatenate((hand - target, 0.01 * dq, steepness * np.maximum(np.abs(dq) - 2, 0)))

    env = gym.make_vec("Arm3Link-v0", 4, max_episode_steps=150)
    played = episodes_of(agents.load(name, env, cost=slow), env)
    assert played["is_success"][-1].all()
    peaks = np.abs(np.diff(played["q"], axis=0)).max(axis=(0, 2)) / 0.02
    assert 1.9 < np.median(peaks) < 2.1 and peaks.max() < 2.3  # 1 in 100 of SPSA's is above 2.1
