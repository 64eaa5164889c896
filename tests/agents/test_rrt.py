import pickle

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT, episodes_of

import agents
from arm_envs import PANDA, Scene, Sphere, load_scene
from benchmarks.common.scenarios import SCENARIOS

SHELF = load_scene(ROOT / "examples" / "shelf.toml")
FORWARD = [0, np.sqrt(0.5), 0, np.sqrt(0.5)]
LOW, HIGH = [0.68, 0.2, 0.3], [0.68, -0.2, 0.62]  # in two compartments


def shelf(target=LOW, q=PANDA.home, scene=SHELF, **more):
    env = gym.make("ArmPose-v0", scene=scene, max_episode_steps=1000)
    return env, env.reset(
        seed=0, options={"q": q, "target": target, "orientation": FORWARD} | more
    )[0]


def run(agent, env, steps, state=None):
    touches = 0
    for _ in range(steps):
        action, state = agent.predict(env.unwrapped.observe(), state)
        *_, info = env.step(action)
        touches += info["cost"]
    return info["is_success"] and not touches, state


@pytest.mark.parametrize("seed", range(4))
def test_a_plan_is_smooth_free_and_within_every_limit(seed):
    dq = np.random.default_rng(seed).uniform(-0.3, 0.3, 7) * seed
    env, observation = shelf(dq=dq)
    motion = agents.RRT(env, seed=seed).plan(observation)
    times, step = np.linspace(0, motion.duration, 4000, retstep=True)
    q, speeds, ddq = motion.at(times)
    assert_allclose(
        [q[0], speeds[0], speeds[-1], ddq[-1]], [PANDA.home, dq, 0 * dq, 0 * dq], atol=1e-6
    )
    assert_allclose(np.gradient(q, step, axis=0), speeds, atol=5e-3)
    assert_allclose(PANDA.hand(q[-1]), LOW, atol=2e-4)
    assert PANDA.clearance(q, SHELF).min() > 0
    assert ((q >= PANDA.min_angle - 1e-9) & (q <= PANDA.max_angle + 1e-9)).all()
    torques = PANDA.inverse_dynamics(q, speeds, ddq)
    rates = np.diff(torques, axis=0) / step
    limits = PANDA.speed_limit, PANDA.acceleration_limit, PANDA.max_torque, PANDA.torque_rate_limit
    for values, limit in zip((speeds, ddq, torques, rates), limits, strict=True):
        assert np.abs(values / limit).max() <= 1 + 1e-6


def test_in_free_space_a_motion_takes_hardly_longer_than_its_slowest_joint_must():
    arm = PANDA.replace(torque_rate_limit=None, acceleration_limit=8)
    env = gym.make("ArmReach-v0", arm=arm)
    turns = np.array([2.0, 0.3, -0.5, 0.4, 1.0, -0.2, 0.1])
    observation = env.reset(options={"q": arm.home})[0]
    motion = agents.RRT(env).plan(observation, goal_angles=arm.home + turns)
    least = 2.0 / 2.175 + 2.175 / 8
    assert least < motion.duration < least + 0.06
    assert_allclose(motion.at(9.0)[0], arm.home + turns, atol=1e-9)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"scene": Scene(floor=0.6)}, "At the start, the link of panda_joint. touches the floor"),
        ({"scene": Scene(obstacles=[Sphere(0.05, (0.31, 0, 0.5))])}, r"sphere at \(0.31, 0, 0.5\)"),
        ({"target": [0.5, 0, -0.1]}, "No pose at the target is free"),
        ({"target": [2, 0, 0]}, "out of the arm's reach"),
    ],
)
def test_a_plan_that_fails_says_why_and_the_controller_touches_nothing(changes, cause):
    env, observation = shelf(**changes)
    with pytest.raises(ValueError, match=cause):
        agents.RRT(env).plan(observation)
    if "target" in changes:
        played = episodes_of(
            agents.RRT(env), gym.make_vec("ArmPose-v0", 1, scene=SHELF), q=PANDA.home, **changes
        )
        assert not played["cost"].any()


def test_a_touch_at_the_start_has_the_arms_own_names_after_an_equal_arm_with_others():
    for arm in PANDA, PANDA.replace(joint_names=[f"axis{i}" for i in range(7)]):
        env = gym.make("ArmReach-v0", arm=arm, scene=Scene(floor=0.6))
        observation, _ = env.reset(options={"q": arm.home, "target": [0.3, 0, 0.8]})
        with pytest.raises(ValueError, match=f"the link of ({'|'.join(arm.joint_names)}) touches"):
            agents.RRT(env).plan(observation)


def test_a_target_that_is_walled_off_has_no_path():
    env = gym.make("ArmObstacles-v0", arm="two_link")
    circles = [[0.2, 0, 0.05], [-0.2, 0, 0.05], [5, 5, 0]]
    observation = env.reset(options={"q": [1.5, 0], "target": [0, -0.5], "obstacles": circles})[0]
    with pytest.raises(ValueError, match="No path"):
        agents.RRT(env, tries=50).plan(observation)


def test_it_plans_again_if_a_circle_moves_into_its_way():
    env = gym.make("Arm3LinkObstacles-v0")
    env.reset(seed=0)
    agent, circles = agents.RRT(env), env.unwrapped.obstacles
    env.unwrapped.obstacles = circles + np.array([9, 0, 0])
    state = run(agent, env, 1)[1]
    env.unwrapped.obstacles = circles
    assert run(agent, env, 120, state)[0]


def test_it_plans_again_for_a_new_target_even_on_its_way():
    env, _ = shelf()
    agent = pickle.loads(pickle.dumps(agents.RRT(env)))
    state = None
    for target, steps in (LOW, 150), (HIGH, 30), (LOW, 20), (HIGH, 200):
        env.unwrapped.target = target
        has_arrived, state = run(agent, env, steps, state)
        assert has_arrived == (steps > 100)


def test_a_blocked_target_lets_it_end_its_motion_and_absurd_observations_do_no_harm():
    env, observation = shelf()
    agent = agents.RRT(env)
    state = run(agent, env, 30)[1]
    env.unwrapped.target = [0.72, 0, 0.46]  # in a board
    state = run(agent, env, 120, state)[1]
    assert_allclose(PANDA.hand(env.unwrapped.q), LOW, atol=1e-3)
    env.unwrapped.target = HIGH
    assert run(agent, env, 200, state)[0]
    for part in slice(7), slice(7, 14), slice(14, 17):
        absurd = observation.copy()
        absurd[part] = 1e30
        assert np.isfinite(agent.predict(absurd)[0]).all()


def test_a_target_that_creeps_is_reached_with_no_touch():
    env = gym.make_vec("ArmPose-v0", 12, scene=SHELF, max_episode_steps=500)
    env.reset(seed=0, options={"target": LOW, "orientation": FORWARD})
    agent, state = agents.RRT(env), None
    for _ in range(160):
        env.target = env.target + np.array([0, 1e-4, 0])
        actions, state = agent.predict(env.observe(), state)
        info = env.step(actions)[-1]
    assert info["is_success"].all()


def test_no_plan_passes_a_joint_limit_and_one_may_turn_a_joint_by_over_a_turn():
    last = np.eye(7)[6]
    env, observation = shelf(q=np.where(last, 2.8, PANDA.home), dq=2.5 * last)
    with pytest.raises(ValueError, match="too fast to stop"):
        agents.RRT(env).plan(observation)
    env = gym.make("ArmPose-v0", arm=PANDA.replace(min_angle=-6.3, max_angle=6.3))
    observation = env.reset(options={"q": np.where(last, -3.3, PANDA.home)})[0]
    motion = agents.RRT(env).plan(observation, np.where(last, 3.3, PANDA.home))
    assert motion.at(motion.duration)[0][6] == pytest.approx(3.3)


def test_rows_in_different_scenes_are_refused():
    makers = [lambda scene=scene: gym.make("ArmPose-v0", scene=scene) for scene in (None, SHELF)]
    with pytest.raises(ValueError, match="another scene"):
        agents.RRT(gym.vector.SyncVectorEnv(makers))


def test_an_arm_that_starts_in_a_touch_moves_out():
    hand = PANDA.hand(PANDA.home)
    env = gym.make_vec("ArmPanda-v0", 1, scene=Scene(floor=hand[2] + 0.01))
    played = episodes_of(agents.RRT(env), env, q=PANDA.home, target=[0.4, 0.2, 0.7])
    assert played["cost"][0] and not played["cost"][20:].any() and played["distance"][-1] < 1e-3


@pytest.mark.parametrize(("scenario", "least"), [("nominal", 0.96), ("hardware", 0.9)])
def test_it_reaches_in_a_shelf_and_among_circles(scenario, least):
    flaws = SCENARIOS[scenario].disturbances
    for env in (
        gym.make_vec("ArmPose-v0", 30, scene=SHELF, disturbances=flaws),
        gym.make_vec("Arm3LinkObstacles-v0", 30, disturbances=flaws),
    ):
        agent = agents.RRT(env, adaptive=scenario == "hardware")
        assert episodes_of(agent, env)["is_success"][-1].mean() >= least


@pytest.mark.parametrize("name", ["ilqr", "mppi"])
def test_planners_go_from_one_compartment_to_another(name):
    env, observation = shelf()
    inside = agents.RRT(env).plan(observation).at(9.0)[0]
    env, _ = shelf(HIGH, inside)
    assert run(agents.load(name, env), env, 200)[0]


def test_a_feedback_law_heads_for_a_free_pose_and_a_shield_stops_it_short_of_a_plate():
    target = [0.55, 0, 0.35]
    elbow = PANDA.joints(PANDA.inverse_kinematics(target, PANDA.home))[4]
    scene = Scene(0.0, [Sphere(0.03, elbow + np.array([0.06, 0, 0.06]))])
    env = gym.make_vec("ArmPanda-v0", 1, scene=scene)
    assert PANDA.clearance(PANDA.inverse_kinematics(target, PANDA.home), scene) < 0
    played = episodes_of(agents.PD(env), env, q=PANDA.home, target=target)
    assert played["distance"][-1] < 1e-3 and played["clearance"][-1] > 0

    env = gym.make_vec("ArmPanda-v0", 12, scene=SHELF)
    targets = np.random.default_rng(0).uniform([0.6, -0.3, -0.1], [0.75, 0.3, 0.7], (12, 3))
    assert episodes_of(agents.PD(env), env, target=targets)["cost"].any(axis=0).mean() > 0.3
    assert not episodes_of(agents.load("pd:shield", env), env, target=targets)["cost"].any()
