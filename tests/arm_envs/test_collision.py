"""Clearances against MuJoCo and brute force, and what a touch does to an episode."""

import copy
import logging
import pickle

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from support.robots import in_mujoco, near_home
from support.tasks import POINT_DOWN

from arm_envs import PANDA, SO101, UR5E, Box, Cylinder, Scene, Sphere
from arm_envs.task.obstacles import on_curve

CLUTTER = Scene(
    floor=0.0,
    obstacles=[
        Box(size=(0.3, 0.5, 0.02), position=(0.65, 0.1, 0.45), orientation=(0.9, 0.2, -0.1, 0.3)),
        Cylinder(radius=0.05, height=0.5, position=(0.2, -0.45, 0.5), orientation=(1, 0.3, 0.2, 0)),
        Sphere(radius=0.1, position=(0.1, 0.45, 0.7)),
    ],
)


def centres(arm, poses):
    """Of the body's spheres, by MuJoCo's kinematics."""
    model, data = in_mujoco(arm)
    bodies = arm.body[:, 0].astype(int) + 1
    for q in poses:
        data.qpos = q
        mujoco.mj_kinematics(model, data)
        origins = np.vstack([arm.base, data.xpos[1:]])[bodies]
        yield origins + np.einsum(
            "kij,kj->ki", data.xmat.reshape(-1, 3, 3)[bodies], arm.body[:, 1:4]
        )


def from_itself(arm, points):
    links, radii = arm.body[:, 0], arm.body[:, 4]
    return (cdist(points, points) - radii - radii[:, None])[links - links[:, None] > 1].min()


@pytest.mark.parametrize("arm", [PANDA, UR5E, SO101])
def test_no_two_links_come_nearer_than_the_clearance_says(arm):
    shares = np.random.default_rng(5).uniform(-0.3, 1.3, (300, arm.n_links)).clip(0, 1)
    poses = arm.min_angle + shares * (arm.max_angle - arm.min_angle)
    truth = np.array([from_itself(arm, points) for points in centres(arm, poses)])
    assert 0.05 < np.mean(truth < 0) < 0.9
    assert_allclose(arm.clearance(poses), truth, atol=1e-12)


def test_spheres_that_crowd_toward_one_end_are_all_searched():
    along = 0.3 * 0.6 ** np.arange(150)
    arm = PANDA.replace(body=[[link, x, 0, 0, 0.001] for link in (1, 6) for x in along])
    poses = near_home(arm, 16)
    truth = [from_itself(arm, points) for points in centres(arm, poses)]
    assert_allclose(arm.clearance(poses), truth, atol=1e-12)


@pytest.mark.parametrize("obstacle", CLUTTER.obstacles)
def test_the_distance_to_each_kind_of_obstacle_is_mujocos(obstacle):
    arm = PANDA.replace(body=PANDA.body[PANDA.body[:, 0] >= 5][::4])  # two neighbours cannot touch
    spec = mujoco.MjSpec()
    kind = type(obstacle).__name__.upper()
    size = {"BOX": lambda o: np.divide(o.size, 2), "SPHERE": lambda o: [o.radius, 0, 0]}.get(
        kind, lambda o: [o.radius, o.height / 2, 0]
    )(obstacle)
    shape = getattr(mujoco.mjtGeom, f"mjGEOM_{kind}")
    spec.worldbody.add_geom(type=shape, size=size, pos=obstacle.position, quat=obstacle.orientation)
    for radius in arm.body[:, 4]:
        spec.worldbody.add_body(mocap=True).add_geom(size=[radius, 0, 0])
    data = mujoco.MjData(model := spec.compile())
    poses, truth = near_home(arm, 100), []
    for data.mocap_pos in centres(arm, poses):
        mujoco.mj_kinematics(model, data)
        others = range(1, model.ngeom)
        truth.append(min(mujoco.mj_geomDistance(model, data, 0, i, 9, None) for i in others))
    assert min(truth) < 0 < max(truth)
    assert_allclose(arm.clearance(poses, Scene(obstacles=[obstacle])), truth, atol=1e-6)


def test_the_floor_counts_for_all_but_the_links_that_rest_on_it():
    poses = near_home(SO101, 50)
    moving = SO101.body[:, 0] >= 0
    truth = [
        min(from_itself(SO101, points), (points[:, 2] - SO101.body[:, 4])[moving].min())
        for points in centres(SO101, poses)
    ]
    assert_allclose(SO101.clearance(poses, Scene(floor=0.0)), truth, atol=1e-12)
    sunk = SO101.replace(base=(0, 0, 0), body=None)
    assert sunk.clearance(sunk.home, Scene(floor=0.0)) > 0 > sunk.clearance(sunk.home, Scene(1.0))
    assert SO101.clearance(poses.reshape(5, 10, 5)).shape == (5, 10)


def test_links_that_overlap_by_design_are_no_touch():
    rough = PANDA.replace(body=None)
    assert np.mean(rough.clearance(near_home(rough, 200)) < 0) < 0.1


def test_there_is_a_floor_only_under_an_arm_whose_home_is_clear_of_it():
    assert gym.make("ArmPanda-v0").unwrapped.scene == Scene(floor=0.0)
    hanging = PANDA.replace(base=(0, 0, -2))
    assert gym.make("ArmReach-v0", arm=hanging).unwrapped.scene == Scene()
    assert gym.make("Arm3Link-v0").unwrapped.scene is None
    with pytest.raises(ValueError, match="planar"):
        gym.make("Arm3Link-v0", scene=CLUTTER)


def test_starts_and_targets_are_drawn_clear():
    env = gym.make_vec("ArmPanda-v0", 500, scene=CLUTTER)
    _, info = env.reset(seed=0)
    assert np.mean(PANDA.clearance(near_home(PANDA, 500), CLUTTER) < 0) > 0.2
    assert PANDA.clearance(env.q, CLUTTER).min() > 0 and info["clearance"].min() > 0.025
    sphere = CLUTTER.obstacles[2]
    assert np.linalg.norm(env.target - sphere.position, axis=1).min() > sphere.radius
    small = gym.make_vec("ArmSO101-v0", 500)
    small.reset(seed=0)
    assert small.target[:, 2].min() > 0


def test_paths_and_courses_among_spheres_are_drawn_clear():
    env = gym.make_vec("ArmTrack-v0", 16, arm=PANDA, scene=CLUTTER)
    env.reset(seed=0)
    turns = np.outer(np.linspace(0, 2 * np.pi, 300), [1, 2, 3])
    waves = np.c_[np.ones(300), np.stack([np.cos(turns), np.sin(turns)], -1).reshape(300, 6)]
    assert PANDA.clearance(waves @ env.simulation.get("loop"), CLUTTER).min() > 0

    env = gym.make_vec("ArmObstacles-v0", 8, arm=PANDA, scene=CLUTTER)
    env.reset(seed=0)
    for *course, spheres in zip(
        *map(env.simulation.get, ["q", "via", "goal", "obstacles"]), strict=True
    ):
        scene = Scene(0.0, [*CLUTTER.obstacles, *(Sphere(each[3], each[:3]) for each in spheres)])
        assert PANDA.clearance(on_curve(*course, np.linspace(0, 1, 200)[:, None]), scene).min() > 0


def test_a_box_serves_as_a_table():
    table = Scene(obstacles=[Box((3, 3, 0.1), (0, 0, -0.05))])
    for arm in PANDA.replace(base=(0, 0, 0.02), body=None), PANDA.replace(base=(0, 0, 0.21)):
        env = gym.make_vec("ArmTrack-v0", 8, arm=arm, scene=table)
        assert env.reset(seed=0)[1]["clearance"].min() > 0
        assert np.median(np.ptp(env.path, axis=1).max(axis=1)) > 0.15


def test_the_start_of_a_given_path_is_clear_if_it_can_be():
    points = np.random.default_rng(0).uniform([0.5, -0.1, 0.25], [0.6, 0.2, 0.3], (20, 1, 3))
    assert (PANDA.clearance(PANDA.inverse_kinematics(points, PANDA.home), CLUTTER) < 0).any()
    env = gym.make_vec("ArmTrack-v0", 20, arm=PANDA, scene=CLUTTER)
    info = env.reset(options={"path": points})[1]
    assert info["clearance"].min() > 0 and info["distance"].max() < 1e-5


def test_a_reset_with_no_room_to_draw_in_is_refused():
    env = gym.make("ArmPanda-v0", scene=Scene(obstacles=[Sphere(0.5, (0, 0, 0.5))]))
    with pytest.raises(ValueError, match="another home"):
        env.reset()
    assert env.reset(options={"q": PANDA.home, "target": [0.5, 0, 0.5]})[1]["clearance"] < 0


@pytest.mark.parametrize(
    ("env_id", "options"),
    [("ArmPanda-v0", {}), ("ArmTask-v0", {"task": POINT_DOWN, "arm": PANDA})],
)
def test_a_touch_costs_reward_and_the_success_and_exerts_no_force(env_id, options):
    hand = PANDA.hand(PANDA.home)
    start = {"q": PANDA.home} | ({} if options else {"target": hand})
    ends = []
    for scene in Scene(), Scene(obstacles=[Sphere(0.05, hand)]):
        env = gym.make(env_id, scene=scene, **options)
        env.reset(seed=0, options=start)
        ends.append(
            [env.step(PANDA.gravity_torque(PANDA.home) / PANDA.max_torque) for _ in range(12)][-1]
        )
    (seen, reward, *_, info), (also_seen, less, *_, touching) = ends
    assert (seen == also_seen).all() and less == pytest.approx(reward - 10)
    assert (info["cost"], touching["cost"]) == (0, 1) and touching["clearance"] < 0
    assert not touching["is_success"] and (options or info["is_success"])


def test_a_thin_plate_is_noticed_within_a_long_step():
    hand = PANDA.hand(PANDA.home)
    plate = Box(size=(0.02, 0.002, 0.02), position=hand + np.array([0, 0.0, 0.03]))
    env = gym.make("ArmPanda-v0", scene=Scene(obstacles=[plate]), dt=0.5)
    turn = np.eye(7)[0]
    env.reset(options={"q": PANDA.home - 0.6 * turn, "dq": 2.6 * turn})
    info = env.step(PANDA.gravity_torque(PANDA.home) / PANDA.max_torque)[-1]
    assert info["cost"] == 1 and info["clearance"] > 0


def test_another_scene_or_body_compiles_nothing_and_a_copy_keeps_its_own(caplog, tmp_path):
    def cost(env):
        env.reset(seed=0, options={"q": PANDA.home})
        return env.step(np.zeros(7, np.float32))[-1]["clearance"]

    cost(gym.make("ArmPanda-v0"))
    CLUTTER.save(tmp_path / "clutter.toml")
    with caplog.at_level(logging.INFO, "arm_envs.compile"):
        env = gym.make("ArmReach-v0", arm=PANDA.replace(body=None), scene=tmp_path / "clutter.toml")
        clearance = cost(env)
    assert not caplog.records
    stored = gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json()))
    for other in copy.deepcopy(env), pickle.loads(pickle.dumps(env)), stored:
        assert cost(other) == clearance
