"""The rules that a `Driver` holds whatever the agent, the readings and the servos do."""

import contextlib
import copy

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation
from stable_baselines3 import PPO
from support import changed
from support.plant import Plant, Reckless, hand_speed

import agents
from arm_envs import PANDA, SO101, THREE_LINK, TWO_LINK, UR5E, Task

ARMS = {"two": TWO_LINK, "three": THREE_LINK, "panda": PANDA, "ur5e": UR5E, "so101": SO101}
ROBOTS = ["panda", "ur5e", "so101"]
ACTIONS = ["torque", "position"]
pytestmark = pytest.mark.filterwarnings("ignore:OSC cannot explain")


def driver_for(arm, action, agent=None, dt=0.02, **options):
    env = gym.make("ArmReach-v0", arm=arm, action=action, dt=dt)
    agent = agent or agents.OSC(env, adaptive=action == "torque")
    return agents.Driver(agent, env, **{"robot_adds_gravity": False} | options)


def glitch(random, last):
    """One of the ways in which a reading goes wrong for a call."""

    def read(time, q, dq):
        joint = np.arange(len(q)) == random.integers(len(q))
        readings = [
            (time, np.where(joint, np.nan, q), dq),
            (time, q, np.where(joint, np.inf, dq)),
            (time, q + joint * random.choice([-1, 1]) * random.uniform(0.5, 3), dq),
            (time, q, dq + 30 * joint),
            (np.nan, q, dq),
            (time - 100, q, dq),
            last[0],
        ]
        is_spared = last[0] is None or random.random() > (0.3 if last[1] else 0.05)
        last[:] = (time, q, dq), not is_spared
        return (time, q, dq) if is_spared else readings[random.integers(len(readings))]

    return read


@pytest.mark.parametrize("action", ACTIONS)
@pytest.mark.parametrize("name", ARMS)
def test_commands_keep_to_the_limits_through_glitches_pauses_and_resets(name, action):
    for seed in range(6):
        random, stock = np.random.default_rng(seed), ARMS[name]
        period, limit = random.choice([0.002, 0.005, 0.02]), random.choice([0.1, 0.25, None])
        arm = changed(stock, servo_kp=random.choice([1, 100]) * stock.servo_kp)
        arm = changed(arm, acceleration_limit=9.0, torque_rate_limit=8 * arm.max_torque)
        real = changed(arm, servo_kp=random.choice([1, 3]) * arm.servo_kp)
        agent = Reckless(arm.n_links, seed)
        driver = driver_for(arm, action, agent, period=period, max_hand_speed=limit)
        plant = Plant(real, action, latency=random.uniform(0, 0.04))
        for interruption in ("reset", "gap", "brakes"):
            plant.place(arm.home + random.uniform(-0.5, 0.5, arm.n_links))
            plant.data.time += {"reset": 0.0, "gap": 5.0, "brakes": period}[interruption]
            if interruption == "reset":
                driver.reset()
            if interruption == "brakes":
                driver.step(plant.data.time, plant.q, arm.hand(arm.home), enabled=False)
                plant.data.time += period
            read = glitch(random, [None, False])
            run = plant.run(driver, arm.hand(arm.home), 1.0, period, read)
            commands, rates = run.commands, np.diff(run.commands, axis=0) / period
            if action == "torque":
                assert_allclose(
                    commands[0], arm.gravity_torque(run.q[0]), atol=0.3 * arm.max_torque.max()
                )
                assert (np.abs(commands) <= arm.max_torque).all()
                assert (np.abs(rates) <= arm.torque_rate_limit).all()
                continue
            assert ((arm.min_angle <= commands) & (commands <= arm.max_angle)).all()
            assert (np.abs(rates) <= arm.speed_limit).all()
            assert np.abs(np.diff(rates, axis=0)).max() / period <= 9.0
            assert hand_speed(arm, commands, period) <= (limit or np.inf)
            assert np.abs(commands - run.q)[0].max() < 0.15
            assert np.abs(commands - run.q).max() < (0.4 if limit else 1.0)


@pytest.mark.parametrize("action", ACTIONS)
@pytest.mark.parametrize("name", ROBOTS)
def test_the_arm_keeps_to_its_limits_under_latency_and_agents_that_do_not_allow_for_it(
    name, action
):
    arm = ARMS[name]
    controller = agents.OSC(gym.make("ArmReach-v0", arm=arm, action=action))
    for seed in range(4):
        target = arm.hand(arm.home + np.random.default_rng(seed).uniform(-1, 1, arm.n_links))
        for limit in (0.25, None):
            agent = Reckless(arm.n_links, seed) if seed else controller
            driver = driver_for(arm, action, agent, max_hand_speed=limit)
            run = Plant(arm, action, latency=0.04).run(driver, target, 3)
            assert not driver.fault and (np.abs(run.dq) < 1.1 * arm.speed_limit).all()
            margin = 1.2 if seed and action == "torque" else 1  # for wild torques that act late
            assert hand_speed(arm, run.q, 0.02) < margin * (limit or np.inf)
            assert np.abs(run.q - run.q.clip(arm.min_angle, arm.max_angle)).max() < 0.02


@pytest.mark.parametrize("action", ACTIONS)
@pytest.mark.parametrize("spoil", [lambda q: np.r_[np.nan, q[1:]], np.degrees, lambda q: q + 7])
def test_there_is_no_command_until_a_good_reading_has_come(spoil, action):
    driver, target = driver_for(UR5E, action), UR5E.hand(UR5E.home + 0.3)
    fresh = driver.step(0.0, UR5E.home + 0.5, target)
    driver.reset()
    for begin in ("new", "reset", "gap", "brakes"):
        plant = Plant(UR5E, action)
        plant.data.time = time = {"new": 0, "reset": 10, "gap": 20, "brakes": 30}[begin]
        if begin != "new":
            driver.reset()
            plant.run(driver, target, 0.4)
            time += 3.0 if begin == "gap" else 0.4
        if begin == "reset":
            driver.reset()
        for enabled in [False, True, True] if begin == "brakes" else [True, True, True]:
            with pytest.raises(agents.DriverError, match=r"not finite|outside its limits"):
                driver.step(time := time + 0.02, spoil(UR5E.home), target, enabled=enabled)
        assert_array_equal(driver.step(time + 0.02, UR5E.home + 0.5, target), fresh)
        assert not driver.fault


def test_a_glitch_as_the_brakes_come_off_is_not_taken_for_the_arms_pose():
    driver, target = driver_for(UR5E, "position"), UR5E.hand(UR5E.home)
    driver.step(0.0, UR5E.home, target, enabled=False)
    with pytest.raises(agents.DriverError, match="jumped"):
        driver.step(0.02, np.zeros(6), target)
    with contextlib.suppress(agents.DriverError):
        driver.step(0.04, UR5E.home, target)
    assert_allclose(driver.step(0.06, UR5E.home, target), UR5E.home, atol=0.05)


def test_a_joint_that_starts_a_little_past_its_limit_comes_back_gently():
    arm, q = changed(UR5E, max_angle=UR5E.home + 0.5), UR5E.home + 0.6 * np.eye(6)[0]
    plant = Plant(UR5E, "position", q)
    commands = plant.run(driver_for(arm, "position"), arm.hand(arm.home), 3).commands[:, 0]
    assert abs(commands[0] - q[0]) < 0.005 and commands.max() <= q[0]
    assert plant.miss(arm.hand(arm.home)) < 0.005


@pytest.mark.parametrize("turns", [0, 3])
@pytest.mark.parametrize("action", ACTIONS)
def test_a_joint_without_limits_goes_the_short_way_and_keeps_the_readings_turn(action, turns):
    def wrapped(time, q, dq):
        return time, (q + np.pi) % (2 * np.pi) + (2 * turns - 1) * np.pi, dq

    start, end = np.array([2.9, 0.8, 0.5]), np.array([3.5, 0.8, 0.5])
    plant, driver = Plant(THREE_LINK, action, start), driver_for(THREE_LINK, action)
    for _ in range(175):
        time, q, _ = wrapped(plant.data.time, plant.q, None)
        command = driver.step(time, q, THREE_LINK.hand(end))
        assert action == "torque" or np.abs(command - q).max() < 0.3
        plant.send(command if action == "torque" else plant.q + command - q, 0.02)
    assert plant.miss(THREE_LINK.hand(end)) < 0.002 and np.abs(plant.q - end).max() < 0.5


@pytest.mark.parametrize(("declared", "real"), [(1, 1), (100, 100), (1, 100), (1, 0.6)])
@pytest.mark.parametrize("name", ROBOTS)
def test_any_servo_reaches_with_latency_and_a_payload(name, declared, real):
    arm, stock = changed(ARMS[name], servo_kp=declared * ARMS[name].servo_kp), ARMS[name]
    driver, weight = driver_for(arm, "position"), 0.5 * stock.masses.sum()
    for seed in range(3):
        driver.reset()
        target = arm.hand(arm.home + np.random.default_rng(seed).uniform(-0.5, 0.5, arm.n_links))
        servos = changed(stock, servo_kp=real * stock.servo_kp)
        plant = Plant(servos, "position", latency=0.03, weight=weight)
        plant.run(driver, target, 5, read=lambda time, q, dq: (time, q, None))
        assert not driver.fault and plant.miss(target) < 0.002


@pytest.mark.parametrize("action", ACTIONS)
def test_a_robot_that_carries_its_own_weight_is_not_given_it_again(action):
    driver = driver_for(PANDA, action, period=0.001, robot_adds_gravity=True)
    plant = Plant(PANDA, action, push=lambda plant: PANDA.gravity_torque(plant.q))
    run = plant.run(driver, PANDA.hand(PANDA.home), 0.3, 0.001)
    assert_allclose(run.commands, 0 * run.q if action == "torque" else run.q, atol=1e-3)
    plant.run(driver, target := PANDA.hand(PANDA.home + 0.2), 2, 0.001)
    assert not driver.fault and plant.miss(target) < 0.001


@pytest.mark.parametrize("period", [0.002, 0.008])
@pytest.mark.parametrize("action", ACTIONS)
def test_the_agent_is_asked_once_in_each_dt_and_the_commands_between_are_smooth(action, period):
    class Counted(agents.OSC):
        def predict(self, *arguments, **more):
            calls.append(None)
            return super().predict(*arguments, **more)

    calls, target = [], UR5E.hand(UR5E.home - 0.5)
    agent = Counted(gym.make("ArmReach-v0", arm=UR5E, action=action))
    driver = driver_for(UR5E, action, agent, period=period, max_hand_speed=None)
    calls.clear()
    commands = (plant := Plant(UR5E, action)).run(driver, target, 2, period).commands
    assert abs(len(calls) - 100) <= 1 and plant.miss(target) < 1e-3
    most = UR5E.speed_limit if action == "position" else UR5E.max_torque / 0.02
    assert (np.abs(np.diff(commands, axis=0)) / period < most).all()


@pytest.mark.parametrize(
    ("name", "action", "stiffness", "way"),
    [
        ("ur5e", "position", 1, (0, 0.3, 0)),
        ("ur5e", "position", 100, (0.2, 0, -0.2)),
        ("ur5e", "torque", 1, (0, 0, 0.3)),
        ("panda", "position", 1, (0, 0, 0.3)),
        ("panda", "torque", 1, (0.2, 0.1, 0)),
        ("so101", "position", 1, (-0.1, 0.1, 0)),
        ("so101", "torque", 1, (-0.12, 0, 0)),
        ("three", "torque", 1, (-0.2, 0.1)),
    ],
)
def test_a_blocked_hand_is_a_fault_and_stops_pushing(name, action, stiffness, way):
    arm = changed(ARMS[name], servo_kp=stiffness * ARMS[name].servo_kp)
    start, length, scale = arm.hand(arm.home), np.linalg.norm(way), arm.max_torque.max() / arm.reach

    def force(plant):
        return 150 * scale * max((arm.hand(plant.q) - start) @ way / length - length / 2, 0)

    def push(plant):
        return -force(plant) * arm.force_to_torque(plant.q, way) / length

    driver, plant = driver_for(arm, action), Plant(arm, action, push=push)
    run = plant.run(driver, start + way, 5)
    depths = (run.hands - start) @ way / length - length / 2
    assert run.fault_time < 3.5 and "blocked" in driver.fault and depths[-1] < depths.max() / 4


@pytest.mark.parametrize("action", ACTIONS)
@pytest.mark.parametrize("errors", [(np.nan, 0.5), (1.5, 0.4), (0.1, 0.3), (0.3, np.nan, -0.3)])
def test_a_few_bad_readings_in_a_row_are_ridden_out(errors, action):
    def read(time, q, dq):
        return time, q + next(offsets, 0.0) * np.eye(6)[1], None

    offsets, driver = iter([0.0] * 30 + list(errors)), driver_for(UR5E, action)
    run = Plant(UR5E, action).run(driver, UR5E.hand(UR5E.home + 0.5), 1.2, read=read)
    assert not driver.fault and hand_speed(UR5E, run.q, 0.02) < 0.3


@pytest.mark.parametrize("ahead", [0.2, 100])
def test_one_stamp_from_the_future_in_a_fast_move_is_no_fault(ahead):
    def read(time, q, dq):
        return time + ahead * (round(time / 0.02) == 15), q, dq

    plant, driver = Plant(UR5E, "torque"), driver_for(UR5E, "torque", max_hand_speed=None)
    plant.run(driver, target := UR5E.hand(UR5E.home - 0.8), 2, read=read)
    assert not driver.fault and plant.miss(target) < 0.002


@pytest.mark.parametrize("action", ACTIONS)
def test_a_stamp_from_the_future_does_not_step_the_commands_of_an_arm_that_is_under_way(action):
    def read(time, q, dq):
        return time + 100 * (round(time / 0.002) == 200), q, dq

    driver, target = driver_for(UR5E, action, period=0.002), UR5E.hand(UR5E.home - 0.8)
    good = Plant(UR5E, action).run(driver, target, 0.6, 0.002).commands
    driver.reset()
    bad = Plant(UR5E, action).run(driver, target, 0.6, 0.002, read).commands
    assert_allclose(bad, good, atol=1e-3 if action == "position" else 0.1)
    assert not driver.fault


@pytest.mark.parametrize("speeds", [np.copy, np.zeros_like, lambda dq: None])
def test_an_arm_that_stood_through_a_gap_starts_anew_whatever_its_sensor_says(speeds):
    plant, driver = Plant(UR5E, "position"), driver_for(UR5E, "position")
    run = plant.run(driver, target := UR5E.hand(UR5E.home - 0.8), 0.6)
    reading = 5.0, run.q[-1], target, speeds(plant.dq)
    command = driver.step(*reading)
    driver.reset()
    assert_array_equal(command, driver.step(*reading))


@pytest.mark.parametrize(("stiffness", "weight"), [(100, 0.0), (1, 10.0)])
def test_servos_that_act_although_the_driver_is_paused_do_not_creep(stiffness, weight):
    plant = Plant(changed(UR5E, servo_kp=stiffness * UR5E.servo_kp), "position", weight=weight)
    driver, target = driver_for(UR5E, "position"), UR5E.hand(UR5E.home)
    run = plant.run(driver, target, 2, enabled=False)
    assert np.ptp(run.commands, axis=0).max() < 0.01
    plant.place(UR5E.home + 0.5)  # by hand
    plant.data.time += 1.0
    command = driver.step(plant.data.time, plant.q, target, enabled=False)
    assert np.abs(command - plant.q).max() < 0.06


@pytest.mark.parametrize("joint", range(4))
@pytest.mark.parametrize(("speeds", "fastest"), [(np.copy, 0.7), (lambda dq: None, 2.5)])
def test_an_encoder_that_sticks_at_rest_is_a_fault_and_sooner_with_a_speed_sensor(
    speeds, fastest, joint
):
    def read(time, q, dq):
        return time, np.where(np.arange(6) == joint, UR5E.home, q), speeds(dq)

    driver, target = driver_for(UR5E, "torque"), UR5E.hand(UR5E.home + 0.6)
    run = Plant(UR5E, "torque", latency=0.04).run(driver, target, 1.0, read=read)
    assert f"{UR5E.joint_names[joint]} does not change" in driver.fault
    assert hand_speed(UR5E, run.q[: round(run.fault_time / 0.02) + 2], 0.02) < fastest


def test_pauses_are_no_wrong_rate_but_stamps_in_milliseconds_are_and_the_arm_is_then_held():
    plant = Plant(changed(UR5E, servo_kp=100 * UR5E.servo_kp), "position")
    driver, target = driver_for(UR5E, "position"), UR5E.hand(UR5E.home)
    for _ in range(5):
        plant.data.time += 1.0
        plant.run(driver, target, 0.06)
    assert not driver.fault
    run = plant.run(driver, target, 1, read=lambda time, q, dq: (1000 * time, q, dq))
    assert "20 s apart" in driver.fault and np.ptp(run.commands[20:], axis=0).max() < 1e-3


def test_a_servo_backs_off_from_a_joint_that_has_stopped_dead():
    plant, driver = Plant(UR5E, "position"), driver_for(UR5E, "position")
    plant.run(driver, target := UR5E.hand(UR5E.home + 0.8), 0.8)
    for step in range(100):
        command = driver.step(plant.data.time + 0.02 * step, plant.q, target)
    holding = plant.q + UR5E.gravity_torque(plant.q) / UR5E.servo_kp
    assert "blocked" in driver.fault and (command - holding) @ plant.dq < 0


@pytest.mark.parametrize("name", ARMS)
def test_readings_that_freeze_in_a_gentle_move_do_not_let_the_arm_run_away(name):
    arm, readings = ARMS[name], []

    def read(time, q, dq):
        readings.append(q)
        return time, readings[:40][-1], None

    driver = driver_for(arm, "torque")
    run = Plant(arm, "torque", latency=0.02).run(driver, arm.hand(arm.home - 0.8), 1.1, read=read)
    assert "frozen" in driver.fault and run.fault_time < 0.95
    assert hand_speed(arm, run.q, 0.02) < 0.5


def test_a_pose_that_is_streamed_into_a_joint_limit_does_not_swing_the_arm():
    def pose(time):
        q = start + np.eye(6)[5] * 0.5 * min(time, 4)
        turn = Rotation.from_matrix(UR5E.hand_rotation(q)).as_quat(scalar_first=True)
        return np.r_[UR5E.hand(q), turn]

    start, env = np.r_[UR5E.home[:5], 5.0], gym.make("ArmPose-v0", arm=UR5E, action="position")
    run = Plant(UR5E, "position", start).run(agents.Driver(agents.OSC(env), env), pose, 6)
    assert np.linalg.norm(run.hands - run.hands[0], axis=1).max() < 0.05


@pytest.mark.parametrize("speeds", [np.zeros_like, np.negative, np.degrees])
def test_speeds_that_disagree_with_the_angles_are_not_used(speeds):
    target = UR5E.hand(UR5E.home + 0.3)
    for limit in (0.25, None):
        plant, driver = Plant(UR5E, "torque"), driver_for(UR5E, "torque", max_hand_speed=limit)
        run = plant.run(driver, target, 3, read=lambda time, q, dq: (time, q, speeds(dq)))
        assert np.abs(run.dq).max() < np.pi and hand_speed(UR5E, run.q, 0.02) < 1.2 * (limit or 2)
        assert plant.miss(target) < 0.002 and not driver.fault


@pytest.mark.parametrize("action", ACTIONS)
def test_a_target_out_of_all_proportion_is_a_fault_and_one_out_of_reach_is_not(action):
    plant, driver = Plant(UR5E, action), driver_for(UR5E, action)
    plant.run(driver, 100 * UR5E.hand(UR5E.home), 1)
    assert "Is it in m?" in driver.fault and plant.miss(UR5E.hand(UR5E.home)) < 0.002
    driver.reset()
    plant.run(driver, [0, 2, 0.5], 4)
    assert not driver.fault and plant.miss([0, 2, 0.5]) < 1.25


def test_what_is_ambiguous_is_refused_when_the_driver_is_made():
    def env(arm=THREE_LINK, env_id="ArmReach-v0", **options):
        return gym.make(env_id, arm=arm, **options)

    own, passive = changed(THREE_LINK, own_angles=True), changed(THREE_LINK, max_torque=[9, 5, 0])
    osc, policy = agents.OSC(env()), agents.load("ppo", env())
    for agent, other, options, words in [
        (osc, env(action="position"), {}, 'is for action="torque"'),
        (osc, env(dt=0.01), {}, "another dt"),
        (policy, env(dt=0.01), {}, "another dt"),
        (osc, env(changed(THREE_LINK, max_angle=2.5)), {}, "another arm"),
        (policy, env(changed(THREE_LINK, max_torque=30)), {}, "another arm"),
        (osc, env(env_id="ArmTrack-v0"), {}, "another task"),
        (osc, env(own), {}, "spatial=True"),
        (agents.OSC, env(), {}, "needs an agent"),
        (Reckless(6, 0), env(UR5E), {}, "robot_adds_gravity"),
        (Reckless(3, 0), env(passive, action="position"), {}, "a servo on every joint"),
        (osc, env(), {"robot_adds_gravity": "no"}, "robot_adds_gravity must"),
        (osc, env(), {"period": 0.03}, "period must"),
        (osc, env(), {"max_hand_speed": 0}, "max_hand_speed must"),
    ]:
        with pytest.raises(ValueError, match=words):
            agents.Driver(agent, other, **options)
    with pytest.raises(ValueError, match="another dt"):
        agents.Driver(PPO("MlpPolicy", env(dt=0.01)), env())
    halved = gym.wrappers.TransformAction(env(), lambda action: action / 2, None)
    with pytest.raises(ValueError, match="TransformAction changes the actions"):
        agents.Driver(PPO("MlpPolicy", halved), env())
    for inner, other, words in [
        (policy, env(dt=0.01), "another dt"),
        (policy, env(changed(THREE_LINK, max_torque=30)), "another arm"),
        (osc, env(changed(THREE_LINK, masses=0.9 * THREE_LINK.masses)), "another arm"),
    ]:
        with pytest.raises(ValueError, match=words):
            agents.Driver(agents.Shield(inner, other), other)
    here, there = (
        env(env_id="ArmTask-v0", task=Task(lambda arm, rng: {"goal": [0.1, 0.2]}, cost))
        for cost in (lambda s: s.hand - s.goal, lambda s: s.hand + s.goal)
    )
    with pytest.raises(ValueError, match="another task"):
        agents.Driver(agents.MPPI(here), there)
    with pytest.raises(TypeError, match="cannot be copied"):
        copy.deepcopy(agents.Driver(osc, env()))
