"""A `Driver` lets no agent move the arm into the floor, the scene or itself."""

import functools
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from support import changed
from support.plant import Plant, Reckless, hand_speed

import agents
from arm_envs import PANDA, SO101, THREE_LINK, UR5E, Box, Scene, Sphere

SHELF = Path(__file__).parents[2] / "examples" / "shelf.toml"
RIGS = {"panda": (PANDA, SHELF), "ur5e": (UR5E, None), "so101": (SO101, None)}
FOLDED = np.array([0.0, -1.74, 1.69, 1.2, 0.0])  # an SO-101 at rest
pytestmark = [
    pytest.mark.parametrize("action", ["torque", "position"]),
    pytest.mark.filterwarnings("ignore:OSC cannot explain"),
]


@functools.cache
def env_of(name, action):
    arm, scene = RIGS[name]
    return gym.make("ArmReach-v0", arm=arm, action=action, scene=scene).unwrapped


def drive(env, agent, target, seconds, q=None, *, limit=None, period=0.02, plant=None, **more):
    """With 40 ms of latency, unless the `plant` has another."""
    driver = agents.Driver(
        agent, env, period=period, max_hand_speed=limit, robot_adds_gravity=False
    )
    plant = plant or Plant(env.arm, env.action_kind, q, latency=0.04)
    run = plant.run(driver, target, seconds, period, **more)
    run.fault, run.miss = driver.fault, np.linalg.norm(run.hands[-1] - target[: env.arm.dimensions])
    if env.arm.is_spatial:
        run.clearance = env.arm.clearance(run.q, env.scene)
    return run


@pytest.mark.parametrize("name", RIGS)
def test_a_random_agent_touches_nothing(name, action):
    env, nearest = env_of(name, action), []
    for seed in range(100, 112):
        env.reset(seed=seed)
        limit, period = [0.25, None, None][seed % 3], 0.02 if seed % 4 else 0.005
        agent = Reckless(env.arm.n_links, seed)
        run = drive(env, agent, env.target, 4, env.q, limit=limit, period=period)
        nearest.append(run.clearance.min())
    assert 0 < min(nearest) < 0.012 * env.arm.reach


def test_a_servo_that_sags_further_than_the_models_could_touches_nothing(action):
    env, soft = env_of("panda", action), changed(PANDA, servo_kp=0.6 * PANDA.servo_kp)
    env.reset(seed=503)
    plant = Plant(soft, action, env.q, latency=0.04, weight=0.5 * PANDA.masses.sum())
    assert drive(env, Reckless(7, 503), env.target, 5, plant=plant).clearance.min() > 0


@pytest.mark.parametrize("name", ["ur5e", "so101"])
def test_an_agent_that_heads_under_the_floor_is_stopped_and_told_so(name, action):
    env = env_of(name, action)
    arm, controllers = env.arm, [agents.PD(env), agents.OSC(env)]
    for seed in range(4):
        random = np.random.default_rng(seed)
        target = arm.hand(arm.home + random.uniform(-0.3, 0.3, arm.n_links)) * [0.8, 0.8, -0.3]
        soft = changed(arm, servo_kp=0.6 * arm.servo_kp)
        plant = Plant(soft, action, latency=0.04, weight=0.5 * arm.masses.sum())
        limit = 0.25 if seed < 2 else None
        run = drive(env, controllers[seed % 2], target, 9, limit=limit, plant=plant)
        assert run.fault.endswith("toward the floor.")
        assert 0 < run.clearance.min() <= run.clearance[-1] < 0.006 * arm.reach
        assert hand_speed(arm, run.q[25:], 0.02) < (0.3 if limit else np.inf)


def test_the_fault_names_the_obstacle_of_a_scene(action):
    hand = PANDA.hand(PANDA.home)
    wall = Box(size=(1.0, 0.005, 1.0), position=(0.5, 0.3, 0.5))
    scene = Scene(floor=0.0, obstacles=[Sphere(radius=0.1, position=(0, -0.6, 0.2)), wall])
    env = gym.make("ArmPanda-v0", action=action, scene=scene).unwrapped
    run = drive(env, agents.OSC(env), hand + np.array([0, 0.5, 0]), 5)
    assert run.fault.endswith("toward the box at (0.5, 0.3, 0.5).") and run.clearance.min() > 0


def test_an_agent_that_turns_back_soon_gets_no_fault(action):
    env, home = env_of("so101", action), SO101.hand(SO101.home)
    driver, plant = (
        agents.Driver(agents.OSC(env), env, robot_adds_gravity=False),
        Plant(SO101, action),
    )
    for _ in range(200):
        if SO101.clearance(plant.run(driver, [0.25, 0, -0.1], 0.02).q[0], env.scene) < 0.002:
            break
    assert SO101.clearance(plant.run(driver, [0.25, 0, -0.1], 0.4).q, env.scene).max() < 0.002
    plant.run(driver, home, 3)
    assert not driver.fault and plant.miss(home) < 0.002


@pytest.mark.parametrize("limit", [0.25, None])
def test_a_planner_arrives_in_a_shelf_and_behind_its_base(limit, action):
    in_shelf = [(0.7, -0.2, 0.3), (0.68, -0.1, 0.62), (0.66, -0.3, 0.2)]
    behind = UR5E.hand(UR5E.home) * [[-1, -1, 0.3], [-0.6, -0.8, 0.1]]
    for name, targets in [("panda", in_shelf), ("ur5e", behind)]:
        env = env_of(name, action)
        agent = agents.RRT(env)
        for target in targets:
            plant = Plant(env.arm, action, latency=0.02)
            run = drive(env, agent, np.array(target), 12 if limit else 6, limit=limit, plant=plant)
            assert not run.fault and run.miss < 0.005 and run.clearance.min() > 0


def test_a_folded_arm_may_move_out_but_no_deeper(action):
    env, home = env_of("so101", action), SO101.hand(SO101.home)
    depth = SO101.clearance(FOLDED, env.scene)
    assert depth < -0.005
    for agent in (agents.PD(env), agents.OSC(env)):
        run = drive(env, agent, home, 4, FOLDED, limit=0.25)
        assert not run.fault and run.miss < 0.01 and run.clearance.min() > depth - 0.001
    for seed in range(8):
        run = drive(env, Reckless(5, seed), home, 2, FOLDED)
        assert run.clearance.min() > depth - 0.001


def test_a_link_that_starts_in_a_touch_with_the_arm_gets_no_leave_to_enter_the_floor(action):
    def height(q):  # of the body's lowest point, leaving out what rests on the floor
        frames, body = SO101.transforms(q), SO101.body[SO101.body[:, 0] > 1]
        rows = frames[..., body[:, 0].astype(int), 2, :]
        return (np.sum(rows[..., :3] * body[:, 1:4], -1) + rows[..., 3] - body[:, 4]).min()

    start = np.array([0.0, -1.74, 1.6, 1.1, 0.0])
    scene = Scene(floor=height(start) - 0.003)
    env = gym.make("ArmReach-v0", arm=SO101, action=action, scene=scene).unwrapped
    assert SO101.clearance(start) < -0.008
    run = drive(env, agents.OSC(env), SO101.hand(start) - [0, 0, 0.05], 3, start)
    assert scene.floor < height(run.q) < scene.floor + 0.002


def test_circles_come_with_the_target_and_the_fault_names_one(action):
    env = gym.make("Arm3LinkObstacles-v0", action=action).unwrapped
    controller, named = agents.PD(env), 0
    for seed in range(8):
        env.reset(seed=seed)
        agent = controller if seed % 2 else Reckless(3, seed)
        run = drive(env, agent, np.r_[env.target, env.obstacles.ravel()], 5, env.q)
        joints = THREE_LINK.joints(run.q)
        points = np.linspace(joints[:, :-1], joints[:, 1:], 60)[..., None, :]
        gaps = np.linalg.norm(points - env.obstacles[:, :2], axis=-1) - env.obstacles[:, 2]
        assert gaps.min() > 0
        if run.fault:
            near = env.obstacles[gaps[:, round(run.fault_time / 0.02)].min(axis=(0, 1)) < 0.005]
            assert any(f"the obstacle at ({x:.3g}, {y:.3g})" in run.fault for x, y, _ in near)
            named += 1
    assert named > 1


def test_a_controller_for_another_scene_is_refused(action):
    agent = agents.OSC(gym.make("ArmPanda-v0", action=action))
    with pytest.raises(ValueError, match="another scene"):
        agents.Driver(agent, env_of("panda", action), robot_adds_gravity=False)
