"""Controllers on arms with flaws."""

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import STOCK_ENVS, STOPS, changed, rollout

import agents
from agents.loading import CONTROLLERS
from arm_envs import THREE_LINK, TWO_LINK
from benchmarks.common.scenarios import SCENARIOS
from benchmarks.common.scoring.episodes import play
from benchmarks.common.tasks import choose_task, choose_tasks
from benchmarks.random_arms import random_arm

PLANNERS = ("ilqr", "mppi")  # which get fewer episodes
each_controller = pytest.mark.parametrize("name", CONTROLLERS)
HARDWARE = SCENARIOS["hardware"].disturbances
GREEDY = ("spsa", "fdsa")


def scores(name, task, episodes, seed=0, **options):
    return play(task, agents.load(name, task.make(), **options), seed, episodes).scores


@pytest.mark.parametrize("env_id", STOCK_ENVS)
@each_controller
def test_adaptive_controllers_reach_in_every_scenario_and_lose_little_time(name, env_id):
    task, episodes = choose_task(env_id, None), {"ilqr": 20, "mppi": 8}.get(name, 50)
    runs = {each: scores(name, task.under(each), episodes, adaptive=True) for each in SCENARIOS}
    success = {each: run["success"].mean() for each, run in runs.items()}
    assert min(success.values()) >= (0.95 if name in GREEDY else 0.99), success
    assert name in GREEDY or success["nominal"] == 1
    plain = scores(name, task, episodes)["settle_time"].mean()
    assert runs["nominal"]["settle_time"].mean() <= 1.15 * plain
    assert runs["hardware"]["settle_time"].mean() <= (0.5 if name == "ilqr" else 0.7)


def test_adapting_is_what_helps_and_a_wrong_hint_does_no_harm():
    task = choose_task(None, None).under("hardware")
    assert scores("osc", task, 100)["success"].mean() < 0.7
    assert scores("osc", task, 100, adaptive=True, delay=3)["success"].mean() >= 0.99


def carries_the_payload(arm):
    level = np.zeros(arm.n_links)
    needed = 1.1 * arm.gravity_torque(level) + arm.force_to_torque(level, [0, 0.3 * arm.gravity])
    return (needed < arm.max_torque).all()


@pytest.mark.parametrize("links", [2, 3])
@each_controller
def test_nothing_is_fitted_to_the_stock_arms(name, links):
    seeds = [seed for seed in range(15) if (seed, links) != (11, 3)]  # the docs name that one
    arms = filter(carries_the_payload, (random_arm(seed, links) for seed in seeds))
    tasks = [choose_tasks((), arm)[0].under("hardware") for arm in arms]
    episodes = {"ilqr": 3, "mppi": 3}.get(name, 40)
    runs = [scores(name, task, episodes, 10 * i, adaptive=True) for i, task in enumerate(tasks)]
    floor = 0.9 if name in GREEDY else 0.97 if episodes == 40 else 0.94  # fewer episodes vary more
    assert np.mean([run["success"] for run in runs]) >= floor


def reaches_in_mujoco(agent, seed):
    """At 2 ms, with MuJoCo's own soft friction and filtered actuators."""
    random, arm = np.random.default_rng(seed), agent.arm
    plant = changed(arm, masses=arm.masses * random.uniform(0.9, 1.1, 3))
    load = (
        f'<inertial pos="0 0 0" mass="{random.uniform(0.01, 0.3)}" diaginertia="1e-9 1e-9 1e-9"/>'
    )
    xml = plant.to_mjcf().replace("<site ", f'<body pos="0.15 0 0">{load}</body><site ')
    xml = xml.replace(
        "<motor", f'<general dyntype="filterexact" dynprm="{random.uniform(0, 0.015)}"'
    )
    model = mujoco.MjModel.from_xml_string(xml)
    model.opt.timestep, model.opt.integrator = 0.002, mujoco.mjtIntegrator.mjINT_IMPLICITFAST
    model.dof_frictionloss = random.uniform(0, 0.04, 3) * arm.max_torque
    data, env, state, distances = mujoco.MjData(model), gym.make("Arm3Link-v0").unwrapped, None, []
    env.reset(seed=seed)
    data.qpos, data.act = env.q, arm.gravity_torque(env.q)
    commands = [data.act.copy()] * random.integers(21)
    for _ in range(100):
        env.q, env.dq = data.qpos.round(3), data.qvel + random.normal(0, 0.02, 3)
        action, state = agent.predict(env.observe(), state)
        commands += [action * arm.max_torque] * 10
        for _ in range(10):
            data.ctrl = commands.pop(0)
            mujoco.mj_step(model, data)
        distances.append(np.linalg.norm(arm.hand(data.qpos) - env.target))
    return max(distances[-10:]) < 0.01


@each_controller
def test_it_holds_on_a_plant_that_is_not_ours(name):
    agent = agents.load(name, THREE_LINK, adaptive=True)
    # RRT plans before it has learned the payload, and may then overshoot and arrive late.
    least = 18 if name in GREEDY else 19 if name == "rrt" else 20
    assert sum(reaches_in_mujoco(agent, seed) for seed in range(20)) >= least


def run(agent, env, observations, steps, state=None):
    for _ in range(steps):
        actions, state = agent.predict(observations, state)
        observations, *_, info = env.step(actions)
    return observations, state, info


def test_the_estimates_are_the_true_values():
    flaws = {"latency": 0.025, "motor_lag": 0.01, "friction": 0.03, "payload": 0.2}
    env = gym.make_vec("Arm3Link-v0", 50, disturbances=flaws | {"speed_noise": 0.02})
    agent = agents.OSC(env, adaptive=True)
    found = agent.estimates(run(agent, env, env.reset(seed=0)[0], 60)[1])
    assert np.abs(found.latency + found.motor_lag - 0.035).mean() < 0.003
    assert np.abs(found.payload - 0.2).mean() < 0.03
    assert_allclose(np.median(found.friction, axis=0), 0.03 * THREE_LINK.max_torque, rtol=0.4)
    with pytest.raises(ValueError, match="adaptive=True"):
        agents.OSC(env).estimates(None)


@pytest.mark.parametrize("gravity", [9.81, 0.0])
def test_ten_still_minutes_wind_nothing_up(gravity):
    arm = changed(THREE_LINK, gravity=gravity)
    env = gym.make_vec("ArmReach-v0", 8, arm=arm, disturbances=HARDWARE, max_episode_steps=10**6)
    agent = agents.OSC(env, adaptive=True)
    observations, state, _ = run(agent, env, env.reset(seed=0)[0], 100)
    before = agent.estimates(state)
    _, state, info = run(agent, env, observations, 30_000, state)
    after = agent.estimates(state)
    assert info["is_success"].all()
    assert_allclose(after.latency + after.motor_lag, before.latency + before.motor_lag, atol=0.005)
    assert_allclose(after.masses, before.masses, rtol=0.15)
    assert np.abs(after.payload - before.payload).max() < 0.15
    assert (np.abs(after.friction - before.friction) < 0.04 * arm.max_torque).all()
    env.target = -env.target
    assert run(agent, env, env.observe(), 100, state)[2]["is_success"].all()


@pytest.mark.parametrize("name", ["pd", "ilqr"])
def test_a_payload_that_is_picked_up_is_learned_in_half_a_second(name):
    flaws = vars(HARDWARE) | {"payload": 0.0}
    env = gym.make_vec("Arm3Link-v0", 30, disturbances=flaws, max_episode_steps=200)
    agent = agents.load(name, env, adaptive=True)
    observations, state, _ = run(agent, env, env.reset(seed=0)[0], 100)
    env.simulation.episodes["conditions"]["payload"] = 0.3
    _, state, info = run(agent, env, observations, 25, state)
    assert np.median(np.abs(agent.estimates(state).payload - 0.3)) < 0.05
    assert np.mean(info["distance"] < 0.01) >= 0.95


@each_controller
def test_none_takes_the_short_way_through_a_stop(name):
    arm = changed(THREE_LINK, **STOPS)
    assert (
        scores(name, choose_tasks((), arm)[0], 40 if name in PLANNERS else 200)["success"].mean()
        >= 0.97
    )
    env, start = gym.make_vec("ArmReach-v0", 1, arm=arm), [2.4, 0.1, 0.0]
    info, poses = rollout(agents.load(name, env), env, q=start, target=arm.hand([-2.2, 0.2, 0]))
    assert info["is_success"].all() and poses[..., 0].max() < 2.6


@each_controller
def test_known_friction_is_cancelled(name):
    task = choose_tasks((), changed(TWO_LINK, friction=0.1 * TWO_LINK.max_torque))[0]
    run = scores(name, task, 40)
    assert run["success"].mean() >= 0.97 and np.median(run["final_error"]) < 2e-3


@each_controller
def test_a_passive_joint_is_refused_with_the_name_of_one_that_copes(name):
    arm = changed(TWO_LINK, max_torque=[16, 0], gravity=0)
    if name not in ("ilqr", "mppi"):
        with pytest.raises(ValueError, match=r"joint 1 is passive.*ILQR"):
            agents.load(name, arm)
        return
    env = gym.make_vec("ArmReach-v0", 1, arm=changed(arm, gravity=9.81))
    target = arm.hand([-0.6, 0.6 - np.pi / 2])  # where the forearm hangs
    info, _ = rollout(agents.load(name, env), env, q=[-np.pi / 2, 0], target=target)
    assert info["is_success"].all()


def test_stops_a_whole_turn_apart():
    arm = changed(THREE_LINK, min_angle=-np.pi, max_angle=np.pi)
    env = gym.make_vec("ArmReach-v0", 4, arm=arm, disturbances={"latency": 0.02})
    agent = agents.PD(env, goal_angles=[2.98, 0, 0], adaptive=True)
    assert_allclose(rollout(agent, env, q=[2, 0, 0])[1][-1, :, 0], 2.98, atol=0.01)
    with pytest.warns(UserWarning, match="goal_angles puts joint 1 at 3.14"):
        agents.PD(env, goal_angles=[0, np.pi, 0])
    with pytest.warns(UserWarning, match="q puts joint 0 at -3.13"):
        env.reset(options={"q": [-3.13, 0, 0]})
