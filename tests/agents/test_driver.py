"""`Driver`, around environments that stand in for a real arm. test_driver_rules has its limits."""

import functools
import warnings
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import changed
from support.plant import Plant
from support.tasks import THROW

import agents
from agents.baselines import Baseline, SendPose
from arm_envs import PANDA, THREE_LINK
from arm_envs.mechanics import servo
from benchmarks.common.scenarios import SCENARIOS

SEEDS = range(6)
POINT, REST = [0.3, 0.4], np.array([0.2, 0.9, 0.5])


@functools.cache
def rig(env_id="Arm3Link-v0", scenario="nominal", action="torque", name="osc", adaptive=True):
    env = gym.make(env_id, disturbances=SCENARIOS[scenario].disturbances, action=action).unwrapped
    return env, agents.load(name, env, **{"adaptive": True} if adaptive else {})


def unhindered(agent, env, **options):
    return agents.Driver(agent, env, max_hand_speed=None, robot_adds_gravity=False, **options)


def drive(env, agent, seed, *, steps=100, read=None, motors=1.0, speeds=True, log=None, **start):
    """`read(step, readings)` may falsify the last of the readings, each a stamp, q and q̇."""
    env.reset(seed=seed, options=start)
    driver, layout = unhindered(agent, env, log=log), env.definition.layout
    run = SimpleNamespace(driver=driver, fault_time=np.inf, readings=[], commands=[], speeds=[])
    poses = []
    for step in range(steps):
        seen = env.observe().astype(float)
        q = (
            seen[layout["q"]]
            if "q" in layout
            else np.arctan2(seen[layout["sin"]], seen[layout["cos"]])
        )
        run.readings.append((1.7e9 + 0.02 * step, q, seen[layout["dq"]]))
        time, q, dq = (read and read(step, run.readings)) or run.readings[-1]
        target = np.r_[env.target, env.orientation] if "orientation" in layout else env.target
        run.commands.append(driver.step(time, q, target, dq if speeds else None))
        run.fault_time = min(run.fault_time, 0.02 * step if driver.fault else np.inf)
        run.info = env.step(servo.actions(env.definition, motors * run.commands[-1]))[4]
        poses.append(env.q)
        run.speeds.append(env.dq)
    assert np.isfinite(run.commands).all()
    run.hands = env.arm.hand(poses)
    return run


class Scripted:
    def __init__(self, act):
        self.act, self.calls = act, []

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        self.calls.append((observation, state))
        return self.act(len(self.calls)), (state or 0) + 1


@pytest.mark.parametrize("action", ["torque", "position"])
@pytest.mark.parametrize("env_id", ["Arm3Link-v0", "ArmPanda-v0"])
def test_adaptive_osc_reaches_under_hardware_with_under_2_percent_alarms(env_id, action):
    runs = [drive(*rig(env_id, "hardware", action), seed, speeds=seed % 2) for seed in range(60)]
    assert sum(bool(run.driver.fault) or not run.info["is_success"] for run in runs) <= 1


@pytest.mark.parametrize("name", ["pd", "ilqr", "ppo", "apg"])
def test_any_agent_reaches_from_wrapped_angles_alone(name):
    runs = [drive(*rig(name=name, adaptive=False), seed, speeds=False) for seed in SEEDS]
    assert [(run.info["is_success"], run.driver.fault) for run in runs] == [(True, None)] * 6


@pytest.mark.parametrize(
    ("env_id", "goal"),
    [
        ("Arm3LinkTrack-v0", lambda env: env.path[:11]),
        ("Arm3LinkObstacles-v0", lambda env: np.r_[env.target, env.obstacles.ravel()]),
        ("Arm3LinkGoal-v0", lambda env: env.target),
        ("ArmPose-v0", lambda env: np.r_[env.target, 2 * env.orientation]),
        ("ArmTask-v0", lambda env: env.goal),
    ],
)
def test_an_agent_sees_what_its_environment_would_show_it(env_id, goal):
    env = gym.make(env_id, **{"task": THROW} if "Task" in env_id else {}).unwrapped
    agent, (seen, _) = Scripted(lambda _: np.zeros(env.arm.n_links)), env.reset(seed=0)
    driver = unhindered(agent, env)
    for step in range(5):
        command = driver.step(0.02 * step, env.q, goal(env), env.dq)
        flat = functools.partial(gym.spaces.flatten, env.observation_space)
        assert_allclose(flat(agent.calls[-1][0]), flat(seen), atol=1e-6)
        seen = env.step(command / env.arm.max_torque)[0]


def one_joint(size):
    return np.array([0.0, size, 0.0])


BAD_READINGS = {
    "nan": lambda time, q, dq, last: (time, q + one_joint(np.nan), dq),
    "infinite speed": lambda time, q, dq, last: (time, q, dq + one_joint(np.inf)),
    "no stamp": lambda time, q, dq, last: (np.nan, q, dq),
    "zeros": lambda time, q, dq, last: (0.0, 0 * q, 0 * dq),
    "zero angles": lambda time, q, dq, last: (time, 0 * q, 0 * dq),
    "repeat": lambda time, q, dq, last: last,
    "repeat with a new stamp": lambda time, q, dq, last: (time, *last[1:]),
    "small jump": lambda time, q, dq, last: (time, q + one_joint(0.1), dq),
    "large jump": lambda time, q, dq, last: (time, q + one_joint(-2.0), dq),
    "false speed": lambda time, q, dq, last: (time, q, dq + one_joint(8.0)),
}


@functools.cache
def undisturbed(scenario, seed, **options):
    return drive(*rig(scenario=scenario), seed, **options)


@pytest.mark.parametrize("kind", BAD_READINGS)
@pytest.mark.parametrize(("scenario", "when"), [("nominal", 12), ("nominal", 70), ("hardware", 70)])
def test_one_bad_reading_moves_the_hand_by_under_5_mm_and_teaches_nothing(kind, scenario, when):
    def read(step, readings):
        return step == when and BAD_READINGS[kind](*readings[-1], readings[-2])

    env, agent = rig(scenario=scenario)
    for seed in range(3):
        bad, good = drive(env, agent, seed, read=read), undisturbed(scenario, seed)
        assert not bad.driver.fault
        assert np.linalg.norm(np.subtract(bad.hands, good.hands), axis=1).max() < 5e-3
        ours, true = (agent.estimates(run.driver.state) for run in (bad, good))
        assert_allclose(ours.payload, true.payload, atol=0.02)
        assert_allclose(ours.latency + ours.motor_lag, true.latency + true.motor_lag, atol=2e-3)


@pytest.mark.parametrize("kind", ["nan", "zero angles", "repeat with a new stamp"])
@pytest.mark.parametrize("when", [9, 16])
def test_a_bad_reading_in_a_fast_move_is_ridden_out_with_no_speed_sensor(kind, when):
    def read(step, readings):
        return step == when and BAD_READINGS[kind](*readings[-1], readings[-2])

    for seed in SEEDS:
        bad = drive(*rig(), seed, steps=40, speeds=False, read=read)
        good = undisturbed("nominal", seed, steps=40, speeds=False)
        assert np.linalg.norm(np.subtract(bad.hands, good.hands), axis=1).max() < 5e-3


def test_another_agents_state_keeps_nothing_of_a_bad_reading():
    agent = Scripted(lambda _: np.zeros(3))
    drive(rig()[0], agent, 0, steps=5, read=lambda k, all: k == 2 and (np.nan, *all[-1][1:]))
    assert [state for _, state in agent.calls] == [None, 1, 2, 2, 3]


def stuck(joints, stamps=True):
    def read(step, readings):
        (time, q, dq), (then, old_q, old_dq) = readings[-1], readings[min(step, 10)]
        return time if stamps else then, np.where(joints, old_q, q), np.where(joints, old_dq, dq)

    return read


@pytest.mark.parametrize("speeds", [True, False])
@pytest.mark.parametrize("action", ["torque", "position"])
@pytest.mark.parametrize(
    ("read", "words"),
    [
        (stuck([1, 1, 1]), "frozen"),
        (stuck([1, 1, 1], stamps=False), "time stamps"),
        (stuck([1, 0, 0]), "joint0"),
        (lambda k, all: k > 10 and (all[-1][0], np.full(3, np.nan), all[-1][2]), "not finite"),
        (
            lambda k, all: k > 10 and (all[-1][0], all[-1][1] + one_joint(2), all[-1][2]),
            "joint1 jumped",
        ),
    ],
)
def test_lasting_bad_readings_are_a_fault_within_a_fifth_of_a_second(read, words, action, speeds):
    far = {"q": [-1.0, 0.5, 0.5], "target": [-0.2, 0.5]}
    run = drive(*rig(action=action), 0, steps=70, read=read, speeds=speeds, **far)
    assert words in run.driver.fault and 0.2 < run.fault_time <= 0.4
    if action == "position" or (speeds and "jumped" not in words):
        speeds = np.linalg.norm(np.diff(run.hands, axis=0), axis=1)
        assert speeds[-1] < 0.002 if action == "position" else speeds[15:35].min() < speeds[10] / 3


def test_readings_that_freeze_at_rest_are_a_fault_once_the_arm_should_move():
    env, agent = rig()
    driver = unhindered(agent, env)
    for step in range(70):
        assert step > 50 or not driver.fault
        driver.step(0.02 * step, REST, THREE_LINK.hand(REST) if step < 50 else [-0.3, 0.3])
    assert "frozen" in driver.fault


@pytest.mark.parametrize(
    ("env_id", "joint"), [*(("Arm3Link-v0", i) for i in range(3)), ("ArmPanda-v0", 1)]
)
def test_a_reversed_motor_is_named_within_half_a_second_and_gets_no_more_torque(env_id, joint):
    env, agent = rig(env_id, "hardware")
    for seed in SEEDS:
        run = drive(env, agent, seed, steps=40, motors=1 - 2 * np.eye(env.arm.n_links)[joint])
        assert env.arm.joint_names[joint] in run.driver.fault and run.fault_time <= 0.5
        q = run.readings[round(run.fault_time / 0.02)][1]
        if np.minimum(q - env.arm.min_angle, env.arm.max_angle - q)[joint] > 0.02:  # not pinned
            assert "acts backwards" in run.driver.fault and run.commands[-1][joint] == 0


def test_a_reversed_motor_that_pins_its_joint_to_a_limit_is_a_fault_too():
    q = np.where(np.arange(7) == 3, PANDA.min_angle, PANDA.home)
    run = drive(*rig("ArmPanda-v0"), 0, steps=40, motors=1 - 2 * np.eye(7)[3], q=q)
    assert "panda_joint4" in run.driver.fault and run.fault_time <= 0.5


def test_overspeed_is_a_fault():
    env, agent = rig("ArmPanda-v0")
    driver, speeds = unhindered(agent, env), 1.2 * PANDA.speed_limit * np.eye(7)[6]
    for step in range(5):
        driver.step(0.02 * step, PANDA.home + 0.02 * step * speeds, [0.4, 0, 0.4], speeds)
    assert "Overspeed: panda_joint7" in driver.fault


@pytest.mark.parametrize("action", ["torque", "position"])
@pytest.mark.parametrize(
    ("failure", "words"),
    [
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: [np.nan] * 3, "not finite"),
        (list, "3 numbers"),
    ],
)
def test_an_agent_that_fails_leaves_the_arm_held_until_the_reset(failure, words, action):
    env, agent = (
        rig(scenario="hardware", action=action)[0],
        Scripted(lambda k: failure() if k == 9 else np.full(3, 0.3)),
    )
    run = drive(env, agent, 0, q=REST)
    assert words in run.driver.fault and len(agent.calls) == 9
    assert np.linalg.norm(run.hands[-1] - run.hands[-20]) < 0.005
    assert np.linalg.norm(run.hands[-1] - run.hands[8]) < 0.15
    run.driver.reset()
    run.driver.step(0.0, env.q, POINT)
    assert run.driver.fault is None and agent.calls[-1][1] is None


@pytest.mark.parametrize("action", ["torque", "position"])
def test_it_starts_gently_and_keeps_a_reckless_agent_to_the_arms_limits(action):
    run = drive(
        rig("ArmPanda-v0", action=action)[0], Scripted(lambda _: np.full(7, 5.0)), 0, steps=200
    )
    q = np.array([reading[1] for reading in run.readings])
    first = run.commands[0] if action == "torque" else PANDA.servo_kp * (run.commands[0] - q[0])
    assert np.abs((first - PANDA.gravity_torque(q[0])) / PANDA.max_torque).max() < 0.15
    assert 0.8 < np.abs(run.speeds / PANDA.speed_limit).max() <= 1.0 and not run.driver.fault
    arriving = np.array(run.speeds)[:-1][PANDA.max_angle - q[1:] < 0.025]
    assert len(arriving) and arriving.max() < 0.3


@pytest.mark.parametrize("speeds", [True, False])
def test_uneven_and_late_ticks_are_not_taken_for_flaws_of_the_arm(speeds):
    env, agent = rig()
    driver, random = unhindered(agent, env), np.random.default_rng(0)
    time, q, dq = 0.0, np.array([-1.0, 0.5, 0.5]), np.zeros(3)
    for step in range(100):
        period = {8: 0.045, 60: 0.4}.get(step, random.uniform(0.012, 0.028))
        q, dq = THREE_LINK.step(
            q, dq, driver.step(time, q, POINT, dq if speeds else None), period, 40
        )
        time += period
    found = agent.estimates(driver.state)
    assert not driver.fault and np.linalg.norm(THREE_LINK.hand(q) - POINT) < 1e-3
    assert found.payload < 0.03 and found.latency + found.motor_lag < (0.003 if speeds else 0.015)


@pytest.mark.parametrize(("rattle", "is_used"), [(0.02, True), (0.3, False)])
def test_speeds_that_add_up_to_the_angles_but_rattle_are_given_up(rattle, is_used):
    agent = Scripted(lambda _: THREE_LINK.gravity_torque(REST) / THREE_LINK.max_torque)
    driver = unhindered(agent, rig()[0])
    for step in range(10):
        driver.step(0.02 * step, REST + 1e-5 * step, POINT, np.full(3, rattle * (-1) ** step))
    seen = agent.calls[-1][0][rig()[0].definition.layout["dq"]]
    assert_allclose(seen, -rattle * is_used, atol=0.01)


def test_wrong_arguments_are_refused_and_change_nothing():
    env, agent = rig()
    first, second = agents.Driver(agent, env), agents.Driver(agent, env)
    for arguments, words in [
        ((0.0, [0, 0], POINT), "q must be 3 numbers"),
        ((0.0, REST, [0, 0, 0]), "target must be 2 numbers"),
        ((0.0, REST, POINT, "fast"), "dq must be"),
        ((None, REST, POINT), "time must be"),
        ((0.0, REST, POINT, None, "yes"), "enabled must be"),
    ]:
        with pytest.raises(ValueError, match=words):
            first.step(*arguments)
    assert_array_equal(first.step(0.0, REST, POINT), second.step(0.0, REST, POINT))


def test_stamps_at_another_rate_are_a_fault_and_a_clock_that_is_set_back_is_not():
    for scale, words in [(1000, "20 s apart"), (0.05, "0.001 s apart"), (0.6, "0.012 s apart")]:
        run = drive(*rig(), 0, steps=25, read=lambda k, all, s=scale: (0.02 * s * k, *all[-1][1:]))
        assert words in run.driver.fault
    run = drive(*rig(), 0, read=lambda k, all: (0.02 * (k % 12), *all[-1][1:]))
    assert run.info["is_success"] and not run.driver.fault


def test_a_baseline_can_be_driven_like_any_other_agent():
    env = rig()[0]
    driver = agents.Driver(Baseline("random", env), env)
    assert np.isfinite(driver.step(0.0, REST, POINT)).all() and not driver.fault


def test_the_ik_baseline_ends_through_a_driver_where_it_does_without_one():
    env = rig(action="position")[0]
    agent, (seen, _), state = SendPose(env), env.reset(seed=0), None
    for _ in range(150):
        action, state = agent.predict(seen, state)
        seen = env.step(action)[0]
    hand, run = THREE_LINK.hand(env.q), drive(env, agent, 0, steps=150)
    assert np.linalg.norm(run.hands[-1] - hand) < 1e-3 and not run.driver.fault


def test_with_no_good_target_yet_it_starts_nothing():
    driver = agents.Driver(rig()[1], rig()[0])
    assert_allclose(driver.step(0.02, REST, [np.nan, 0]), THREE_LINK.gravity_torque(REST))
    assert np.abs(driver.step(0.04, REST, POINT) - THREE_LINK.gravity_torque(REST)).max() > 0.01
    for step in range(3, 9):
        assert not driver.fault or step > 7
        driver.step(0.02 * step, REST + 1e-4 * step, [np.nan, 0])
    assert "target" in driver.fault


def test_under_brakes_the_command_holds_the_arm_and_the_release_is_a_gentle_new_start():
    env, agent = rig(scenario="hardware")
    driver, weight = drive(env, agent, 0).driver, THREE_LINK.gravity_torque(env.q)
    for step in range(100, 200):
        command = driver.step(1.7e9 + 0.02 * step, env.q, -env.target, np.zeros(3), enabled=False)
    assert_allclose(command, weight)
    assert driver.state is None
    for step in range(200, 300):
        command = driver.step(1.7e9 + 0.02 * step, env.q, -env.target, env.dq)
        assert step > 200 or np.abs((command - weight) / THREE_LINK.max_torque).max() < 0.15
        env.step(command / THREE_LINK.max_torque)
    assert not driver.fault and np.linalg.norm(THREE_LINK.hand(env.q) + env.target) < 0.01


@pytest.mark.parametrize("action", ["torque", "position"])
@pytest.mark.parametrize(("speed", "is_held_back"), [(0.1, False), (0.4, True)])
def test_a_path_is_followed_unless_it_is_too_fast_which_gets_a_warning(speed, is_held_back, action):
    def path(time):  # a circle of 10 cm, from rest
        angles = speed / 0.1 * (time - 0.3 + 0.3 * np.exp(-time / 0.3))
        return THREE_LINK.hand(REST) + 0.1 * np.stack([np.cos(angles) - 1, np.sin(angles)], -1)

    env = gym.make("Arm3LinkTrack-v0", action=action)
    driver, plant = agents.Driver(agents.OSC(env), env), Plant(THREE_LINK, action, REST)
    with warnings.catch_warnings(record=True, action="always") as caught:
        run = plant.run(driver, lambda time: path(time + 0.02 * np.arange(11)), 4)
    error = np.linalg.norm(run.hands - path(0.02 * np.arange(200)), axis=1).max()
    assert ["max_hand_speed" in str(each.message) for each in caught] == [True] * is_held_back
    assert (error > 0.004) == is_held_back and not driver.fault, error


@pytest.mark.parametrize(("action", "kind"), [("torque", "u"), ("position", "set")])
def test_the_log_has_the_good_readings_and_the_commands_that_followed(action, kind, tmp_path):
    def read(step, readings):
        return step == 20 and (readings[-1][0], np.full(3, np.nan), readings[-1][2])

    run = drive(*rig(action=action), 0, read=read, log=(path := tmp_path / "log.csv"))
    run.driver.close()
    header = f"format,time,q0,q1,q2,dq0,dq1,dq2,{kind}0,{kind}1,{kind}2"
    assert path.read_text().startswith(f"{header}\n2,1700000000.0")
    _, time, q, dq, u = np.split(np.loadtxt(path, delimiter=",", skiprows=1), [1, 2, 5, 8], axis=1)
    follows = np.diff(time[:, 0]) < 0.03
    assert len(time) >= 96 and np.sum(~follows) == 1
    steps = np.rint((time[:, 0] - 1.7e9) / 0.02).astype(int)
    assert_allclose(u, np.array(run.commands)[steps], atol=1e-6)
    if action == "torque":
        assert np.abs(THREE_LINK.step(q, dq, u)[0][:-1] - q[1:])[follows].max() < 1e-6
    with pytest.raises(ValueError, match="exists"):
        agents.Driver(rig()[1], rig()[0], log=path)


def test_a_repeated_observation_teaches_a_bare_controller_nothing():
    env = gym.make_vec("Arm3Link-v0", 10)
    agent, (seen, _), state = agents.OSC(env, adaptive=True), env.reset(seed=0), None
    for step in range(100):
        actions, state = agent.predict(seen, state)
        fresh = env.step(actions)[0]
        seen = seen if step == 5 else fresh
    found = agent.estimates(state)
    assert found.payload.max() < 0.01 and (found.latency + found.motor_lag).max() < 1e-3


@pytest.mark.parametrize("when", [0, 14])
@pytest.mark.parametrize("name", ["osc", "ilqr"])
def test_a_bare_controller_warns_under_brakes_and_settles_after_them(name, when):
    env = gym.make_vec("Arm3Link-v0", 12, max_episode_steps=200)
    agent, (seen, _), state = agents.load(name, env, adaptive=True), env.reset(seed=0), None
    with pytest.warns(UserWarning, match="estimates make no sense"):
        for step in range(200 + when):
            actions, state = agent.predict(seen, state)
            if when <= step < 100 + when:
                env.dq = np.zeros((12, 3))
                seen = env.observe()
            else:
                seen, *_, info = env.step(actions)
    assert (info["distance"] < 0.01).all()


def test_a_model_that_is_far_off_and_a_state_that_is_dropped_are_reported():
    env, agent = gym.make("Arm3Link-v0").unwrapped, agents.OSC(THREE_LINK, adaptive=True)

    def play(sign=1, keeps_state=True):
        (seen, _), state = env.reset(seed=0), None
        for _ in range(100):
            action, state = agent.predict(seen, state if keeps_state else None)
            seen = env.step(action * [1, sign, 1])[0]

    with warnings.catch_warnings(action="error"):
        play()
    with pytest.warns(UserWarning, match="estimates make no sense"):
        play(sign=-1)
    with pytest.raises(ValueError, match="needs its state"):
        play(keeps_state=False)


def test_an_arm_with_stops_and_no_speed_limit_is_braked_before_them():
    env = gym.make("ArmReach-v0", arm=changed(THREE_LINK, min_angle=-2.0, max_angle=2.0)).unwrapped
    run = drive(env, Scripted(lambda _: np.array([1.0, 0.5, 0.5])), 0, q=[-1, 0, 0])
    q = np.array([reading[1] for reading in run.readings])
    arriving = np.array(run.speeds)[:-1][2.0 - q[1:] < 0.03]
    assert len(arriving) and arriving.max() < 2.0
