"""`SpatialArm`'s mechanics, against MuJoCo, SciPy, closed forms and the planar equations."""

import pickle

import mujoco
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation
from support import central_differences, changed, irregular_arm
from support.robots import in_mujoco, near_home, skewed_arm, turns

import arm_envs.torch
from arm_envs import PANDA, SO101, THREE_LINK, UR5E, Arm, SpatialArm
from arm_envs.mechanics.spatial.rotations import quaternion_of, rotation_between

UP, ACROSS = (0, 0, 1), (0, 1, 0)
NEARLY_PARALLEL = np.array(ACROSS) + np.logspace(-16, -4, 7)[:, None] * (1, 0, 1)
ARMS = {
    "1 joint": skewed_arm(0, 1),
    "7 joints": skewed_arm(0, 7),
    "16 joints": skewed_arm(0, 16),
    "parallel and opposite axes": skewed_arm(1, 7, axes=[UP, UP, (0, 0, -1), *[ACROSS] * 3, UP]),
    "nearly parallel axes": skewed_arm(2, 7, axes=NEARLY_PARALLEL),
    "far from the origin": skewed_arm(3, 7, base=(300, -200, 100)),
    "a Panda with no limits": changed(PANDA, min_angle=None, max_angle=None),
}


@pytest.mark.parametrize("arm", ARMS.values(), ids=ARMS)
def test_the_dynamics_are_mujocos(arm):
    (model, data), n = in_mujoco(arm), arm.n_links
    exported = mujoco.MjModel.from_xml_string(arm.to_mjcf())
    for q, dq, u in np.random.default_rng(0).uniform(-3, 3, (5, 3, n)):
        data.qpos, data.qvel, data.qfrc_applied, mass = q, dq, u, np.zeros((n, n))
        mujoco.mj_forward(model, data)
        for row, unit in zip(mass, np.eye(n), strict=True):
            mujoco.mj_mulM(model, data, row, unit)
        assert_allclose(arm.mass_matrix(q), mass, atol=1e-10)
        assert_allclose(arm.gravity_torque(q) + arm.coriolis(q, dq), data.qfrc_bias, atol=1e-9)
        assert_allclose(arm.acceleration(q, dq, u), data.qacc, atol=1e-9, rtol=1e-11)
        again = mujoco.MjData(exported)
        again.qpos, again.qvel, again.ctrl = q, dq, u
        for plant, state in ((model, data), (exported, again)):
            mujoco.mj_step(plant, state, 2)
            assert_allclose(arm.step(q, dq, u), [state.qpos, state.qvel], atol=1e-9, rtol=0)


@pytest.mark.parametrize("name", [name for name in ARMS if name != "16 joints"])
def test_the_kinematics_and_the_energy_are_mujocos(name):
    arm = ARMS[name]
    (model, data), n = in_mujoco(arm), arm.n_links
    q, dq = data.qpos, data.qvel = np.random.default_rng(0).uniform(-3, 3, (2, n))
    mujoco.mj_forward(model, data)
    of_hand, of_link = np.zeros((2, 6, n))
    mujoco.mj_jacSite(model, data, of_hand[:3], of_hand[3:], 0)
    mujoco.mj_jacBodyCom(model, data, of_link[:3], of_link[3:], 1 + n // 2)
    mujoco.mj_energyPos(model, data)
    mujoco.mj_energyVel(model, data)
    pairs = [
        (arm.hand(q), data.site_xpos[0]),
        (arm.hand_rotation(q), data.site_xmat.reshape(3, 3)),
        (arm.joints(q), [*data.xpos[1:], data.site_xpos[0]]),
        (arm.transforms(q)[:, :3], np.dstack([data.xmat[1:].reshape(n, 3, 3), data.xpos[1:]])),
        (arm.jacobian(q), of_hand[:3]),
        (arm.spatial_jacobian(q), of_hand),
        (arm.spatial_jacobian(q, com=n // 2), of_link),
        (arm.force_to_torque(q, [1, 2, 3]), [1, 2, 3] @ of_hand[:3]),
        ([arm.potential_energy(q), arm.kinetic_energy(q, dq)], data.energy),
    ]
    for ours, theirs in pairs:
        assert_allclose(ours, theirs, atol=1e-9, rtol=1e-12)


def test_a_planar_chain_moves_alike_as_either_kind_with_friction_and_limits():
    flat = irregular_arm(0, 7, friction=0.3, min_angle=-1.0, max_angle=1.2)
    shared = ["masses", "max_torque", "damping", "armature", "friction", "min_angle", "max_angle"]
    arm = SpatialArm(
        links=np.outer(flat.lengths, (1, 0, 0)),
        axes=[UP] * 7,
        com=np.column_stack([flat.com, flat.com_offset, np.zeros(7)]),
        inertias=flat.inertias[:, None, None] * np.eye(3),
        gravity=(0, -flat.gravity, 0),
        **{name: getattr(flat, name) for name in shared},
    )
    q, dq, u = np.random.default_rng(0).uniform(-1, 1, (3, 100, 7)) * [[[1]], [[6]], [[20]]]
    next_q, next_dq = arm.step(q, dq, u)
    assert (next_q == -1).any()
    assert_allclose([next_q, next_dq], flat.step(q, dq, u), atol=1e-8)


def test_a_pendulum_swings_with_the_period_of_the_closed_form():
    bob = {"com": [(0, 0, -0.5)], "inertias": np.zeros((1, 3, 3))}
    arm, period = SpatialArm([(0, 0, -0.5)], [ACROSS], 2, 0, **bob), 2 * np.pi * (0.5 / 9.81) ** 0.5
    assert_allclose(arm.step([1e-4], [0], [0], period / 2, 200), [[-1e-4], [0]], atol=1e-11)


@pytest.mark.parametrize("arm", [ARMS["1 joint"], PANDA], ids=["smooth", "limits"])
def test_linearize_is_the_derivative_of_step(arm):
    random, n = np.random.default_rng(0), arm.n_links
    q = np.clip(near_home(PANDA, 9)[:, :n], arm.min_angle, arm.max_angle)
    dq, u = random.uniform(-2, 2, (2, 9, n))
    if arm is PANDA:  # every other row strikes a limit
        q[::2, 3], dq[::2, 3] = arm.max_angle[3] - 0.02, 3.0
        assert (arm.step(q, dq, u)[1][::2, 3] < 1).all()
    batch = np.concatenate(arm.linearize(q, dq, u), axis=-1)
    for row, z in enumerate(np.hstack([q, dq, u])):
        wanted = central_differences(lambda z: np.hstack(arm.step(*np.split(z, 3))), z)
        assert_allclose(batch[row], wanted, atol=2e-6)
        assert_array_equal(batch[row], np.hstack(arm.linearize(*np.split(z, 3))))


def test_the_torch_step_has_the_gradients_of_differences():
    given = [torch.tensor(x, requires_grad=True) for x in near_home(PANDA, 3)]
    assert torch.autograd.gradcheck(lambda *z: arm_envs.torch.step(PANDA, *z), given)


def test_under_violent_torques_no_limit_is_passed_and_each_row_is_its_own():
    random, q, dq, touches = np.random.default_rng(0), near_home(PANDA, 21), np.zeros((21, 7)), 0
    for u in random.uniform(-1, 1, (100, 21, 7)) * PANDA.max_torque:
        alone = PANDA.step(q[13], dq[13], u[13])
        q, dq = PANDA.step(q, dq, u)
        assert_array_equal(alone, [q[13], dq[13]])
        assert (q >= PANDA.min_angle).all() and (q <= PANDA.max_angle).all()
        touches += np.sum((q == PANDA.min_angle) | (q == PANDA.max_angle))
    assert touches > 100


@pytest.mark.parametrize("arm", [PANDA, ARMS["7 joints"]], ids=["limits", "none"])
def test_inverse_kinematics_meets_points_and_poses(arm):
    wanted, start = near_home(arm, 200), near_home(arm, 200, seed=1)
    points, rotations = arm.hand(wanted), arm.hand_rotation(wanted)
    for orientation in (
        None,
        rotations,
        Rotation.from_matrix(rotations).as_quat(scalar_first=True),
    ):
        q = arm.inverse_kinematics(points, start, orientation)
        assert_allclose(arm.hand(q), points, atol=1e-9)
        assert orientation is None or np.allclose(arm.hand_rotation(q), rotations, 0, 1e-8)
        assert (q >= arm.min_angle).all() and (q <= arm.max_angle).all()
        turned, known = (np.linalg.norm(each - start, axis=1) for each in (q, wanted))
        assert np.mean(turned < known) > 0.8  # the nearest solution is found only locally


def test_inverse_kinematics_stretches_toward_a_point_out_of_reach():
    hand = PANDA.hand(PANDA.inverse_kinematics([3, 0, 0.333], PANDA.home))
    sampled = PANDA.hand(
        np.random.default_rng(0).uniform(PANDA.min_angle, PANDA.max_angle, (9999, 7))
    )
    assert (
        np.linalg.norm(hand - [3, 0, 0.333]) < np.linalg.norm(sampled - [3, 0, 0.333], axis=1).min()
    )


def test_quaternions_and_rotation_vectors_are_scipys():
    angles = [0, 1e-9, 1e-3, 1, 2, 3, np.pi - 1e-7]
    for start, angle in zip(Rotation.random(70, rng=0), angles * 10, strict=True):
        turn = Rotation.from_rotvec(angle * start.apply([0.6, 0, 0.8]))
        first, second = (quaternion_of(each.as_matrix().T) for each in (start, turn * start))
        assert first[0] >= 0 and turns(first).approx_equal(start, atol=1e-14)
        assert_allclose(rotation_between(first, second), turn.as_rotvec(), atol=1e-13)


def ur5e_frames(q):
    """By Universal Robots' Denavit-Hartenberg parameters, from `base` to `tool0`."""
    a, d = (0, -0.425, -0.3922, 0, 0, 0), (0.1625, 0, 0, 0.1333, 0.0997, 0.0996)
    point, turn = np.zeros(3), Rotation.identity()
    for i, twist in enumerate(np.pi / 2 * np.array([1, 0, 0, 1, -1, 0])):
        turn = turn * Rotation.from_euler("z", q[i])
        point = point + turn.apply([a[i], 0, d[i]])
        yield point, (turn := turn * Rotation.from_euler("x", twist))


def test_the_ur5e_has_its_controllers_frames_and_its_makers_masses():
    masses = [3.761, 8.058, 2.846, 1.37, 1.3, 0.365]
    centres = [(0, -25.61, 1.93), (212.5, 0, 113.36), (150, 0, 26.5)]  # mm
    centres += [(0, -1.8, 16.34), (0, 1.8, 16.34), (0, 0, -1.159)]
    for q in np.random.default_rng(0).uniform(-3, 3, (5, 6)):
        frames = list(ur5e_frames(q))
        assert_allclose(UR5E.hand(q), frames[-1][0], atol=1e-12)
        assert_allclose(UR5E.hand_rotation(q), frames[-1][1].as_matrix(), atol=1e-12)
        places = [p + turn.apply(c) / 1000 for (p, turn), c in zip(frames, centres, strict=True)]
        assert_allclose(UR5E.potential_energy(q), 9.81 * (masses @ np.array(places))[2])


def test_the_stock_pandas_body_has_its_fingers_fully_open():
    on_hand = PANDA.body[PANDA.body[:, 0] == 6]
    centres = (on_hand[:, 1:4] - PANDA.links[6]) @ PANDA.hand_rotation(np.zeros(7))
    for y, is_inside in [(0, False), (0.03, False), (0.041, True), (-0.041, True), (0.07, False)]:
        gaps = np.linalg.norm(centres - [0, y, 0], axis=1) - on_hand[:, 4]
        assert (gaps.min() < 0) == is_inside


def test_the_stock_robots_have_their_makers_dimensions():
    assert_allclose(PANDA.hand(PANDA.home), [0.3069, 0, 0.4869], atol=1e-4)
    assert_allclose(PANDA.hand_rotation(PANDA.home), np.diag([1, -1, -1]), atol=1e-12)
    assert [arm.n_links for arm in (PANDA, UR5E, SO101)] == [7, 6, 5]
    for arm in (PANDA, UR5E, SO101):
        model = mujoco.MjModel.from_xml_string(arm.to_mjcf())
        assert tuple(model.joint(i).name for i in range(arm.n_links)) == arm.joint_names
        assert_array_equal(model.key("home").qpos, arm.home)


@pytest.mark.parametrize("arm", [changed(PANDA, home=None), changed(THREE_LINK, max_angle=0.5)])
def test_the_default_home_is_bent_and_well_inside_the_limits(arm):
    assert (arm.home > arm.min_angle + 0.5).all() and (arm.home < arm.max_angle - 0.5).all()
    assert np.linalg.svd(arm.jacobian(arm.home))[1][-1] > 0.1 * arm.reach
    assert "home" not in arm.to_dict()


@pytest.mark.parametrize(
    "arm", [PANDA, ARMS["1 joint"], changed(THREE_LINK, speed_limit=[1, 0, 3])]
)
def test_an_arm_is_rebuilt_exactly_and_cannot_change(arm):
    for twin in (type(arm)(**arm.to_dict()), pickle.loads(pickle.dumps(arm)), eval(repr(arm))):
        assert twin == arm != THREE_LINK and twin.joint_names == arm.joint_names
    for name in ("masses", "com", "home", "speed_limit"):
        with pytest.raises(ValueError):
            getattr(arm, name).flags.writeable = True
    with pytest.raises(AttributeError, match="immutable"):
        arm.home = 0
    arm.to_dict()["masses"][0] = 9e9
    assert arm.to_dict()["masses"] == arm.masses.tolist()


def test_a_speed_limit_of_zero_is_none():
    assert Arm([1, 1], 1, 1, speed_limit=0) == Arm([1, 1], 1, 1)
    assert Arm([1, 1], 1, 1, speed_limit=[0, 2]).to_dict()["speed_limit"] == [None, 2]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"links": np.ones((17, 3))}, "1 to 16"),
        ({"links": np.zeros((7, 3))}, "only zeros"),
        ({"axes": [UP] * 6}, r"axes must have the shape \(7, 3\)"),
        ({"axes": np.zeros((7, 3))}, "axes must not be all zeros"),
        ({"masses": [1, 2]}, "masses has 2"),
        ({"com": np.full((7, 3), np.nan)}, "com must be finite"),
        ({"inertias": -PANDA.inertias}, "negative moment"),
        ({"inertias": np.triu(PANDA.inertias)}, "symmetric"),
        ({"inertias": 0 * PANDA.inertias, "com": PANDA.links, "armature": 0}, "joint7 could turn"),
        ({"gravity": (0, -9.81)}, "gravity must have the shape"),
        ({"speed_limit": -1}, "speed_limit"),
        ({"home": 0}, "home must lie between.*joint 3"),
        ({"joint_names": ["a"] * 7}, "7 different names"),
    ],
)
def test_a_bad_argument_is_named(changes, words):
    with pytest.raises(ValueError, match=words):
        changed(PANDA, **changes)


@pytest.mark.parametrize("decimals", [2, 3, 4])
def test_a_rotation_may_be_rounded(decimals):
    poses = PANDA.home + np.random.default_rng(0).uniform(-0.5, 0.5, (100, 7))
    exact = PANDA.hand_rotation(poses)
    found = PANDA.inverse_kinematics(PANDA.hand(poses), PANDA.home, exact.round(decimals))
    assert_allclose(PANDA.hand_rotation(found), exact, atol=2 * 10.0**-decimals)


def test_a_transform_is_refused_and_four_quaternions_are_not():
    poses = PANDA.home + np.random.default_rng(0).uniform(-0.5, 0.5, (4, 7))
    frames, points = PANDA.transforms(poses)[:, -1], PANDA.hand(poses)
    for transform in (np.eye(4), frames[0], frames[0].round(3), frames[0].T, frames[0, :3], frames):
        with pytest.raises(ValueError, match="homogeneous transform"):
            PANDA.inverse_kinematics(points[0], PANDA.home, transform)
    rotations = PANDA.hand_rotation(poses)
    quaternions = Rotation.from_matrix(rotations).as_quat(scalar_first=True)
    found = PANDA.inverse_kinematics(points, PANDA.home, quaternions)
    assert_allclose(PANDA.hand_rotation(found), rotations, atol=1e-7)


def test_bad_orientations_and_impossible_exports_are_refused():
    for orientation in ([0, 0, 0, 0], [1, 0, 0], 2 * np.eye(3), -np.eye(3)):
        with pytest.raises(ValueError, match="orientation"):
            PANDA.inverse_kinematics([0.3, 0, 0.4], PANDA.home, orientation)
    with pytest.raises(ValueError, match="panda_joint1, which no real body has"):
        changed(PANDA, inertias=[np.diag([1, 1, 3])] * 7).to_mjcf()
