import copy
import pickle

import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from support import central_differences, irregular_arm

from arm_envs import THREE_LINK, TWO_LINK, Arm

ARMS = [TWO_LINK, THREE_LINK, *(irregular_arm(seed, n) for n in (2, 3, 7) for seed in (0, 1))]
each_arm = pytest.mark.parametrize("arm", ARMS, ids=lambda arm: f"{arm.n_links}-links")


def states(arm, count=10, turns=1):
    random = np.random.default_rng(0)
    return random.uniform(-1, 1, (count, 3, arm.n_links)) * [[np.pi * turns], [4], [5]]


@pytest.mark.parametrize("turns", [1, 1000])
@pytest.mark.parametrize("arm", [*ARMS, irregular_arm(0, 32)], ids=lambda arm: str(arm.n_links))
def test_dynamics_agree_with_mujoco(arm, turns):
    model = mujoco.MjModel.from_xml_string(arm.to_mjcf())
    model.actuator_ctrllimited = 0
    data = mujoco.MjData(model)

    def bias(dq):
        data.qvel = dq
        mujoco.mj_forward(model, data)
        return data.qfrc_bias.copy()

    def close(ours, theirs):
        assert_allclose(ours, theirs, rtol=0, atol=1e-9 * max(1, np.abs(theirs).max() / 100))

    for q, dq, u in states(arm, turns=turns):
        data.qpos, data.ctrl = q, u
        gravity, both = bias(0 * dq), bias(dq)
        mass = np.empty((arm.n_links, arm.n_links))
        for column, unit in zip(mass, np.eye(arm.n_links), strict=True):
            mujoco.mj_mulM(model, data, column, unit)
        close(arm.mass_matrix(q), mass)
        close(arm.gravity_torque(q), gravity)
        close(arm.coriolis(q, dq), both - gravity)
        close(arm.acceleration(q, dq, u), data.qacc)
        close(arm.hand(q), data.site("hand").xpos[:2])


@each_arm
def test_step_agrees_with_mujocos_rk4(arm):
    model = mujoco.MjModel.from_xml_string(arm.to_mjcf())
    for q, dq, u in states(arm, 3):
        data = mujoco.MjData(model)
        data.qpos, data.qvel, data.ctrl = q, dq, u / 5
        mujoco.mj_step(model, data, 2)
        assert_allclose(arm.step(q, dq, u / 5), (data.qpos, data.qvel), atol=1e-9)


@each_arm
def test_the_centres_jacobians_give_mass_and_gravity(arm):
    q = states(arm)[0, 0]
    mass, gravity = np.diag(arm.armature), np.zeros(arm.n_links)
    for i, (m, inertia) in enumerate(zip(arm.masses, arm.inertias, strict=True)):
        jacobian = arm.spatial_jacobian(q, com=i)
        mass = mass + jacobian.T @ np.diag([m, m, m, 0, 0, inertia]) @ jacobian
        gravity -= jacobian[:2].T @ [0, -m * arm.gravity]
    assert_allclose(arm.mass_matrix(q), mass, atol=1e-12)
    assert_allclose(arm.gravity_torque(q), gravity, atol=1e-12)


def test_worked_values():
    arm, q = Arm([1, 1], 1, 1), [np.pi / 4, 3 * np.pi / 8]
    velocity = arm.spatial_jacobian(q) @ [np.pi / 10, np.pi / 10]
    assert_allclose(velocity, [-0.8026, -0.0183, 0, 0, 0, np.pi / 5], atol=5e-5)
    assert_allclose(arm.force_to_torque(q, [1, 1]), [-1.3066, -1.3066], atol=5e-5)


@each_arm
def test_derivatives_and_inverses(arm):
    for q, dq, u in states(arm, 3):
        assert_allclose(arm.jacobian(q), central_differences(arm.hand, q), atol=1e-8)
        assert_allclose(arm.spatial_jacobian(q)[:2], arm.jacobian(q), atol=1e-14)
        slope = central_differences(arm.potential_energy, q)
        assert_allclose(arm.gravity_torque(q), slope, atol=1e-6)
        assert_allclose(arm.inverse_dynamics(q, dq, arm.acceleration(q, dq, u)), u, atol=1e-10)


def test_frames_sit_on_the_joints_and_point_along_the_links():
    q = np.array([0.3, -1.0, 2.0])
    frames, joints = THREE_LINK.transforms(q), THREE_LINK.joints(q)
    for frame, length, start, end in zip(
        frames, THREE_LINK.lengths, joints, joints[1:], strict=False
    ):
        assert_allclose(frame @ [0, 0, 0, 1], [*start, 0, 1], atol=1e-15)
        assert_allclose(frame @ [length, 0, 0, 1], [*end, 0, 1], atol=1e-15)
        assert np.linalg.det(frame) == pytest.approx(1)


@pytest.mark.parametrize("scale", [2, 1e3, 1e12])
def test_sine_and_cosine_are_exact_for_many_turns(scale):
    angles = np.random.default_rng(0).uniform(-scale, scale, 20_000)
    elbows = Arm([1, 1], 1, 1).joints(np.stack([angles, 0 * angles], axis=-1))[:, 1]
    assert_allclose(elbows, np.stack([np.cos(angles), np.sin(angles)], -1), rtol=0, atol=1e-15)


def test_energy_drifts_at_fourth_order():
    arm = irregular_arm(0, 3, damping=0.0)

    def drift(substeps):
        q, dq, energies = np.array([0.3, 0.5, -0.4]), np.zeros(3), []
        for _ in range(40):
            energies.append(arm.kinetic_energy(q, dq) + arm.potential_energy(q))
            q, dq = arm.step(q, dq, np.zeros(3), substeps=substeps)
        return np.ptp(energies)

    assert 12 < drift(4) / drift(8) < 40
    assert drift(8) < 1e-6


def test_every_method_takes_leading_batch_dimensions():
    arm = THREE_LINK
    q, dq, u = states(arm, 6).reshape(2, 3, 3, 3).transpose(2, 0, 1, 3)
    calls = dict.fromkeys(["hand", "joints", "transforms", "jacobian", "spatial_jacobian"], (q,))
    calls |= dict.fromkeys(["mass_matrix", "gravity_torque", "potential_energy"], (q,))
    calls |= dict.fromkeys(["coriolis", "kinetic_energy"], (q, dq))
    calls |= dict.fromkeys(["acceleration", "inverse_dynamics"], (q, dq, u))
    calls |= {"force_to_torque": (q, u[..., :2]), "inverse_kinematics": (u[..., :2] / 9, q)}
    for name, arguments in calls.items():
        method = getattr(arm, name)
        one = method(*(argument[1, 2].tolist() for argument in arguments))
        assert_allclose(method(*arguments)[1, 2], one, atol=1e-13, err_msg=name)
        assert method(*(argument[:0] for argument in arguments)).shape[:2] == (0, 3)
    assert_allclose(arm.step(q, dq[0, 0], u)[1][1, 2], arm.step(q[1, 2], dq[0, 0], u[1, 2])[1])


@pytest.mark.parametrize(
    "arm", [*ARMS, Arm([1, 0.2], 1, 1), Arm([0.1, 1, 0.2], 1, 1), Arm([1, 1], 1, 1)]
)
def test_inverse_kinematics_gets_as_near_as_the_arm_can(arm):
    random, n = np.random.default_rng(1), arm.n_links
    starts = random.uniform(-9, 9, (600, n))
    targets = random.uniform(-1, 1, (600, 2)) * arm.reach
    starts[:200] = random.integers(-1, 2, (200, n)) * np.pi  # straight and folded
    targets[:100, 1], targets[0] = 0.0, 0.0  # and in line with the target
    radii, hole = np.linalg.norm(targets, axis=1), 2 * arm.lengths.max() - arm.reach
    solutions = arm.inverse_kinematics(targets, starts)
    misses = np.linalg.norm(arm.hand(solutions) - targets, axis=1)
    assert_allclose(misses, np.maximum(0, np.maximum(radii - arm.reach, hole - radii)), atol=1e-7)
    assert np.abs(solutions - starts).max() <= np.pi + 1e-12


@each_arm
def test_inverse_kinematics_stays_near_its_start(arm):
    random = np.random.default_rng(2)
    starts = random.uniform(-9, 9, (300, arm.n_links))
    nearby = starts + 0.05 * random.normal(size=starts.shape)
    moved = np.linalg.norm(arm.inverse_kinematics(arm.hand(nearby), starts) - starts, axis=1)
    assert np.mean(moved <= 1.01 * np.linalg.norm(nearby - starts, axis=1)) > 0.98


def test_an_arm_is_an_immutable_value():
    lengths = np.array([1.0, 2.0])
    arm = Arm(lengths, 1, 1)
    lengths[0] = 5
    assert arm.lengths[0] == 1
    for twin in (copy.deepcopy(arm), pickle.loads(pickle.dumps(arm)), Arm(**arm.to_dict())):
        assert twin == arm != TWO_LINK and hash(twin) == hash(arm)
        with pytest.raises(ValueError, match="read-only"):
            twin.masses[0] = 2
    with pytest.raises(AttributeError, match="immutable"):
        arm.gravity = 0


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"masses": [1, -1]}, "masses must be .* above 0"),
        ({"masses": [1, 1, 1]}, "lengths has 2, masses has 3"),
        ({"lengths": [1] * 33}, "2 to 32 links; got 33"),
        ({"lengths": [1]}, "2 to 32 links; got 1"),
        ({"lengths": [1, np.nan]}, "lengths must be a finite"),
        ({"lengths": ["1", "2"]}, "lengths must be an array of numbers"),
        ({"max_torque": -1}, "max_torque"),
        ({"friction": -1}, "friction"),
        ({"min_angle": [0, 1], "max_angle": 1}, "joint 1 has 1 and 1"),
        ({"min_angle": np.inf}, "min_angle"),
        ({"max_angle": [None, np.nan]}, "max_angle"),
        ({"damping": -1}, "damping"),
        ({"gravity": np.inf}, "gravity"),
        ({"com": 0, "inertias": 0}, "no inertia"),
    ],
)
def test_an_impossible_arm_names_its_cause(changes, cause):
    with pytest.raises(ValueError, match=cause):
        Arm(**{"lengths": [1, 1], "masses": 1, "max_torque": 1} | changes)


def test_bad_arguments_name_their_cause():
    with pytest.raises(ValueError, match="q must have 3 values"):
        THREE_LINK.hand([0, 0])
    with pytest.raises(ValueError, match="dq must be finite"):
        THREE_LINK.coriolis([0, 0, 0], [0, np.nan, 0])
    with pytest.raises(ValueError, match="substeps"):
        THREE_LINK.step([0, 0, 0], [1e9, 1e9, 0], [0, 0, 0], dt=1, substeps=9)


@pytest.mark.parametrize("links", [2, 3, 7])
def test_linearize_is_the_derivative_of_step(links):
    arm, points = (
        irregular_arm(3, links),
        np.random.default_rng(0).uniform(-2, 2, (2, 3, 3 * links)),
    )
    A, B = arm.linearize(*np.split(points, 3, axis=-1), dt=0.03, substeps=3)
    assert A.shape == (2, 3, 2 * links, 2 * links) and B.shape == (2, 3, 2 * links, links)
    for at in np.ndindex(2, 3):
        expected = central_differences(
            lambda x: np.concatenate(arm.step(*np.split(x, 3), 0.03, 3)), points[at]
        )
        assert_allclose(np.hstack([A[at], B[at]]), expected, atol=1e-7)


@pytest.mark.parametrize("dt", [0.005, 0.02, 0.1, 1.0])
@pytest.mark.parametrize("damping", [0.0, 0.02, 0.04, 0.05, 0.2, 2.0])
def test_a_step_takes_the_substeps_that_it_needs(damping, dt):
    arm = Arm([0.3, 0.1], [1, 0.1], [10, 1], damping=damping)
    q, dq, u = np.array([-1.5, 0.1]), np.array([0.1, 0.1]), np.zeros(2)
    exact = solve_ivp(
        lambda _, x: np.r_[x[2:], arm.acceleration(x[:2], x[2:], u)],
        (0, dt),
        np.r_[q, dq],
        "LSODA",
        rtol=1e-8,
        atol=1e-10,
    )
    assert_allclose(np.ravel(arm.step(q, dq, u, dt)), exact.y[:, -1], atol=0.01)
    assert_allclose(arm.linearize(q, dq, u, dt)[0], arm.linearize(q, dq, u, dt, 9999)[0], atol=0.2)


def test_a_step_refuses_too_few_substeps_and_what_is_no_count():
    arm, rest = Arm([0.3, 0.1], [1, 0.1], [10, 1], damping=0.2), np.zeros((3, 2))
    for method in (arm.step, arm.linearize):
        for substeps in (2, 0, True, 9.0, [9]):
            with pytest.raises(ValueError, match="substeps"):
                method(*rest, substeps=substeps)
