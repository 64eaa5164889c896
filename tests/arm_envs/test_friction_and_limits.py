"""Dry friction, stops and passive joints."""

import json

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import STOPS, central_differences, changed, irregular_arm

from arm_envs import THREE_LINK, Arm

FRICTION = {"friction": 0.04 * THREE_LINK.max_torque}
ROUGH = changed(THREE_LINK, **FRICTION, **STOPS)


def poses(count, seed=0):
    return np.random.default_rng(seed).uniform(STOPS["min_angle"], STOPS["max_angle"], (count, 3))


def flywheel(**changes):
    """Joint 0 turns 1 kg·m², and joint 1 is as good as absent."""
    return Arm(1, [1, 1e-12], 1, gravity=0, com=0, inertias=[1, 1e-12], **changes)


def test_a_sliding_joint_stops_when_and_where_the_closed_form_says_and_stays():
    q, dq = flywheel(friction=[2, 1]).step([0, 0], [1.23, 0], [0.5, 0], dt=1.0, substeps=7)
    assert q[0] == pytest.approx(1.23**2 / (2 * 1.5), abs=1e-9) and not dq.any()


def test_a_joint_that_is_pushed_back_turns_round_with_friction_the_other_way():
    q, dq = flywheel(friction=[1, 1]).step([0, 0], [1, 0], [-3, 0], dt=1.0, substeps=3)
    assert_allclose([q[0], dq[0]], [1 / 8 - 0.75**2, -2 * 0.75], atol=1e-9)


def test_a_stop_takes_up_the_speed_and_lets_go_again():
    arm = flywheel(max_angle=[0.3, None], friction=[0, 1])
    q, dq = arm.step([0, 0], [1, 0], [-1, 0], dt=1.0, substeps=3)
    left = 0.4**0.5  # of the second, once it has hit
    assert_allclose([q[0], dq[0]], [0.3 - left**2 / 2, -left], atol=1e-4)
    assert_allclose(arm.step([0, 0], [1, 0], [1, 0], dt=1.0), [[0.3, 0], [0, 0]], atol=1e-11)


@pytest.mark.parametrize("links", [2, 3, 7])
def test_friction_holds_up_to_its_limit_and_no_farther(links):
    random = np.random.default_rng(0)
    arm = irregular_arm(0, links, friction=random.uniform(0.1, 1, links))
    q, shares = random.uniform(-3, 3, (200, links)), random.uniform(-0.999, 0.999, (200, links))
    assert_array_equal(
        arm.step(q, 0 * q, arm.gravity_torque(q) + shares * arm.friction), [q, 0 * q]
    )
    shares[:, -1] = 1.001
    torque = arm.gravity_torque(q) + shares * arm.friction
    assert (arm.step(q, 0 * q, torque)[1][:, -1] > 0).all()
    assert (arm.acceleration(q, 0 * q, torque)[:, -1] > 0).all()


def test_inverse_dynamics_undoes_acceleration_under_friction():
    arm, (q, dq, u) = (
        changed(THREE_LINK, **FRICTION),
        np.random.default_rng(0).normal(size=(3, 50, 3)),
    )
    assert_allclose(arm.inverse_dynamics(q, dq, arm.acceleration(q, dq, u)), u, atol=1e-10)
    assert_allclose(arm.coriolis(q, dq), THREE_LINK.coriolis(q, dq), atol=1e-12)


@pytest.mark.parametrize("changes", [FRICTION, STOPS, FRICTION | STOPS])
def test_it_converges_to_mujoco(changes):
    arm, errors = changed(THREE_LINK, com_offset=0.02, **changes), []
    model = mujoco.MjModel.from_xml_string(arm.to_mjcf())
    model.opt.timestep = 0.02 / 400
    for seed, start in enumerate(poses(7)):
        torques = np.random.default_rng(seed).uniform(-0.7, 0.7, (5, 3)) * arm.max_torque
        data, states = mujoco.MjData(model), dict.fromkeys([2, 32], (start, np.zeros(3)))
        data.qpos = start
        for data.ctrl in np.repeat(torques, 5, axis=0):
            mujoco.mj_step(model, data, 400)
            states = {k: arm.step(*x, data.ctrl, substeps=k) for k, x in states.items()}
        errors.append([np.abs(q - data.qpos).max() for q, _ in states.values()])
    coarse, fine = np.median(errors, axis=0)
    assert fine < 3e-4 and coarse < 3e-3


@pytest.mark.parametrize("damping", [THREE_LINK.damping, 0.0])
def test_no_stop_is_passed_and_none_adds_energy(damping):
    arm = changed(THREE_LINK, **STOPS, damping=damping)
    q, dq, touches = poses(500), np.random.default_rng(1).normal(size=(500, 3)), 0
    for _ in range(100):
        before = arm.kinetic_energy(q, dq) + arm.potential_energy(q)
        q, dq = arm.step(q, dq, 0 * q, substeps=2 if np.any(damping) else 16)
        assert (arm.kinetic_energy(q, dq) + arm.potential_energy(q) < before + 1e-4).all()
        assert (q >= arm.min_angle).all() and (q <= arm.max_angle).all()
        touches += np.sum((q == arm.min_angle) | (q == arm.max_angle))
    assert touches > 1000


def test_violent_actions_need_no_more_substeps_and_pass_no_stop():
    env, random = gym.make_vec("ArmReach-v0", 200, arm=ROUGH), np.random.default_rng(0)
    env.reset(seed=0)
    for step in range(300):
        actions = random.choice([-1.0, 1.0], (200, 3)) if step % 7 == 0 else actions  # noqa: F821
        env.step(actions)
        assert (env.q >= ROUGH.min_angle).all() and (env.q <= ROUGH.max_angle).all()
        assert np.abs(env.dq).max() < 100


def test_stops_that_are_never_met_change_nothing_and_each_row_is_its_own():
    q, dq, u = np.random.default_rng(0).normal(size=(3, 21, 3))
    assert_allclose(
        changed(THREE_LINK, max_angle=99).step(q, dq, u), THREE_LINK.step(q, dq, u), atol=1e-12
    )
    q, dq = poses(21), 20 * dq
    assert_array_equal(
        np.stack(ROUGH.step(q, dq, u), 1), [ROUGH.step(*row) for row in zip(q, dq, u, strict=True)]
    )


def test_the_derivatives_are_exact_through_halts_and_impacts():
    random = np.random.default_rng(0)
    q, dq, u = poses(300), 5 * random.normal(size=(300, 3)), random.normal(size=(300, 3))
    next_q, next_dq = ROUGH.step(q, dq, u)
    assert (next_dq == 0).sum() > 10 and (np.abs(next_q) == ROUGH.max_angle).sum() > 2
    for point, A, B in zip(np.hstack([q, dq, u]), *ROUGH.linearize(q, dq, u), strict=True):
        slopes = central_differences(lambda z: np.hstack(ROUGH.step(*np.split(z, 3))), point, 1e-7)
        assert_allclose(np.hstack([A, B]), slopes, atol=1e-5)


def test_inverse_kinematics_keeps_between_the_stops_and_finds_what_they_allow():
    targets, starts = ROUGH.hand(poses(2000)), poses(2000, seed=1)
    solutions = ROUGH.inverse_kinematics(targets, starts)
    assert_allclose(ROUGH.hand(solutions), targets, atol=1e-8)
    assert (solutions >= ROUGH.min_angle).all() and (solutions <= ROUGH.max_angle).all()
    narrow = Arm([1, 1], 1, 1, min_angle=0, max_angle=1)
    assert_allclose(narrow.inverse_kinematics([0, -5], [0.5, 0.5]), [0, 0])


def test_starts_and_targets_respect_the_stops():
    arm = changed(THREE_LINK, min_angle=[0.5, None, -9], max_angle=[1.5, 0, 9])
    env = gym.make_vec("ArmReach-v0", 2000, arm=arm)
    env.reset(seed=0)
    assert_allclose([env.q.min(0), env.q.max(0)], [[0.5, -6, -3], [1.5, 0, 3]], atol=0.03)
    assert_allclose(arm.hand(arm.inverse_kinematics(env.target, env.q)), env.target, atol=1e-8)
    with pytest.raises(ValueError, match=r"joint 0 has them at 0\.5 and 1\.5; got 2"):
        env.reset(options={"q": [2, 0, 0]})


def test_a_passive_joints_action_is_ignored_and_costs_nothing():
    arm = changed(THREE_LINK, max_torque=[20, 0, 1])
    env, outcomes = gym.make("ArmReach-v0", arm=arm), []
    for middle in (1.0, -0.3):
        env.reset(seed=0)
        outcomes.append(env.step([0.5, middle, 0.5])[:2])
    np.testing.assert_equal(*outcomes)
    model = mujoco.MjModel.from_xml_string(arm.to_mjcf())
    data = mujoco.MjData(model)
    data.ctrl = 1.0
    mujoco.mj_forward(model, data)
    assert_allclose(data.qacc, arm.acceleration(np.zeros(3), np.zeros(3), [1, 0, 1]))


def test_all_of_it_survives_json_and_is_left_out_where_unused():
    arm = changed(ROUGH, min_angle=[None, 0, -np.inf], com_offset=[0.01, 0, -0.02])
    assert Arm(**json.loads(json.dumps(arm.to_dict(), allow_nan=False))) == arm != ROUGH
    assert eval(repr(arm)) == arm and len(THREE_LINK.to_dict()) == 8


def test_a_wrapped_angle_counts_as_between_its_stops():
    arm, turn = changed(THREE_LINK, min_angle=0, max_angle=4.5), np.array([0, 2 * np.pi, 0])
    for elbow, torque in ((4.0, -9), (4.49, 9)):
        q, dq, u = np.array([1, elbow, 1]), np.array([0, 1.0, 0]), np.array([0, torque, 0])
        (next_q, next_dq), wrapped = arm.step(q, dq, u), arm.step(q - turn, dq, u)
        assert_allclose(wrapped, (next_q - turn, next_dq), atol=1e-9)
        assert_allclose(arm.acceleration(q - turn, dq, u), arm.acceleration(q, dq, u), atol=1e-9)
        assert_allclose(arm.linearize(q - turn, dq, u)[0], arm.linearize(q, dq, u)[0], atol=1e-7)
