import gymnasium as gym
import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from arm_envs import THREE_LINK, TWO_LINK, Arm, Disturbances

ACTIONS = 0.3 * np.random.default_rng(0).uniform(-1, 1, (60, 3))


def started(**disturbances):
    env = gym.make("Arm3Link-v0", disturbances=Disturbances(**disturbances)).unwrapped
    env.reset(seed=4)
    return env


def mujoco_twin(env, payload):
    """The nominal arm, with a body at the hand to carry a mass or take a force."""
    inertial = f'<inertial pos="0 0 0" mass="{payload}" diaginertia="1e-14 1e-14 1e-14"/>'
    body = f'<body name="load" pos="0.15 0 0">{inertial}</body><site '
    model = mujoco.MjModel.from_xml_string(THREE_LINK.to_mjcf().replace("<site ", body))
    data = mujoco.MjData(model)
    data.qpos = env.q
    return model, data


def test_the_payload_and_the_push_agree_with_mujoco():
    env = started(payload=0.25, push=4.0)
    model, data = mujoco_twin(env, 0.25)
    pushed = []
    for step, action in enumerate(ACTIONS):
        _, force = env.simulation.loads(0)
        pushed += [step] if any(force) else []
        assert np.hypot(*force) in (0, pytest.approx(4))
        data.xfrc_applied[model.body("load").id, :2] = force
        data.ctrl = action * THREE_LINK.max_torque
        mujoco.mj_step(model, data, 2)
        env.step(action)
        assert_allclose([env.q, env.dq], [data.qpos, data.qvel], atol=1e-9)
    assert pushed == [50, 51, 52, 53, 54]
    assert env.arm == THREE_LINK


def test_payloads_and_push_directions_are_drawn_for_each_episode():
    options = {"payload": (0, 0.3), "push": 4, "push_time": 0}
    env = gym.make_vec("Arm3Link-v0", 500, disturbances=options)
    env.reset(seed=0)
    payloads, x, y = np.array([np.hstack(env.simulation.loads(row)) for row in range(500)]).T
    assert_allclose(np.quantile(payloads, [0, 0.5, 1]), [0, 0.15, 0.3], atol=0.02)
    assert np.histogram(np.arctan2(y, x), 4)[0].min() > 95


def test_mismatch_is_an_arm_with_scaled_masses_and_damping():
    env = gym.make("Arm2Link-v0", disturbances={"mismatch": 0.2}).unwrapped
    env.reset(seed=1)
    states = [(env.q, env.dq)]
    for action in ACTIONS[:, :2]:
        env.step(action)
        states.append((env.q, env.dq))
    q, dq = np.transpose(states, (1, 0, 2))

    def errors(scales):
        nominal = TWO_LINK
        arm = Arm(nominal.lengths, nominal.masses * scales[:2], 1, nominal.damping * scales[2:])
        return np.ravel(arm.step(q[:-1], dq[:-1], ACTIONS[:, :2] * nominal.max_torque)[1] - dq[1:])

    fit = optimize.least_squares(errors, np.ones(4), gtol=1e-14)
    assert np.abs(fit.fun).max() < 1e-8
    assert np.all((np.abs(fit.x - 1) > 1e-3) & (np.abs(fit.x - 1) < 0.2))


def test_noise_has_its_size_and_leaks_nothing():
    env = gym.make_vec(
        "Arm3Link-v0", 4000, disturbances={"angle_noise": 0.002, "speed_noise": 0.05}
    )
    speed_errors = []
    for observe in (lambda: env.reset(seed=0), lambda: env.step(np.zeros((4000, 3)))):
        seen, *_, info = observe()
        q = np.arctan2(seen[:, 3:6], seen[:, :3])
        assert np.std(np.sin(q - env.q)) == pytest.approx(0.002, rel=0.03)
        speed_errors.append(np.ravel(seen[:, 6:9] - env.dq))
        assert np.std(speed_errors[-1]) == pytest.approx(0.05, rel=0.03)
        assert_allclose(seen[:, 11:], env.target - THREE_LINK.hand(q), atol=1e-6)
        assert_allclose(
            info["distance"], np.linalg.norm(env.target - THREE_LINK.hand(env.q), axis=1)
        )
    assert abs(np.corrcoef(speed_errors)[0, 1]) < 0.05


@pytest.mark.parametrize("delay", [1, 3])
def test_late_commands_are_the_same_commands_after_zeros(delay):
    late, prompt = started(delay=delay), started()
    for _ in range(2):  # the second episode must not hear the end of the first
        for action, earlier in zip(ACTIONS, [*np.zeros((delay, 3)), *ACTIONS], strict=False):
            assert_array_equal(late.step(action)[0], prompt.step(earlier)[0])
        late.reset()
        prompt.reset()


def test_disturbances_that_are_off_change_nothing():
    off, plain = (
        started(payload=1.0, mismatch=0.2, delay=1, angle_noise=0.1, probability=0),
        started(),
    )
    for action in ACTIONS:
        assert_allclose(off.step(action)[0], plain.step(action)[0], atol=1e-6)
    assert_array_equal(off.q, plain.q)


def mujoco_motion(env, actions, latency, lag, friction):
    """At 0.1 ms, with filtered actuators that start out holding the arm, and late commands."""
    xml = Arm(**THREE_LINK.to_dict() | {"friction": friction * THREE_LINK.max_torque}).to_mjcf()
    filtered = f'<general dyntype="filterexact" dynprm="{lag}"'
    model = mujoco.MjModel.from_xml_string(xml.replace("<motor", filtered) if lag else xml)
    model.opt.timestep, data = 1e-4, mujoco.MjData(model)
    data.qpos, hold, late = env.q, THREE_LINK.gravity_torque(env.q), round(latency / 1e-4)
    data.act = hold[: model.na]
    for tick in range(200 * len(actions)):
        data.ctrl = actions[(tick - late) // 200] * THREE_LINK.max_torque if tick >= late else hold
        mujoco.mj_step(model, data)
        if tick % 200 == 199:
            yield data.qpos.copy()


@pytest.mark.parametrize(("substeps", "bound"), [(2, 5e-3), (16, 1e-3)])
@pytest.mark.parametrize(
    ("latency", "lag", "friction"),
    [(0.007, 0, 0), (0.06, 0, 0), (0, 0.001, 0), (0, 0.015, 0), (0, 0, 0.04), (0.033, 0.008, 0.03)],
)
def test_latency_lag_and_friction_agree_with_mujoco(latency, lag, friction, substeps, bound):
    given = {"latency": latency, "motor_lag": lag, "friction": friction}
    env = gym.make("Arm3Link-v0", substeps=substeps, disturbances=given).unwrapped
    for seed in range(2):  # the second episode must not hear the end of the first
        env.reset(seed=seed)
        expected = list(mujoco_motion(env, ACTIONS[:20], latency, lag, friction))
        ours = [(env.step(action), env.q)[1] for action in ACTIONS[:20]]
        assert_allclose(ours, expected, atol=bound)


def test_the_motors_hold_the_arm_and_its_payload_until_a_command_arrives():
    env = gym.make_vec("Arm3Link-v0", 20, disturbances={"latency": 0.1, "payload": 0.05})
    env.reset(seed=0, options={"q": np.random.default_rng(0).uniform(-3, 3, (20, 3))})
    start = env.q
    for _ in range(5):
        env.step(np.ones((20, 3)))
    assert_allclose(env.q, start, atol=1e-9)
    env.step(np.ones((20, 3)))
    assert np.abs(env.q - start).max(axis=1).min() > 1e-3


def test_ranges_are_drawn_for_each_episode_and_friction_for_each_joint():
    given = {"latency": (0.01, 0.04), "motor_lag": (0, 0.015), "friction": (0, 0.04)}
    env, plain = (gym.make_vec("Arm3Link-v0", 2000, disturbances=d) for d in (given, None))
    assert_array_equal(env.reset(seed=0)[0], plain.reset(seed=0)[0])
    drawn = env.simulation.episodes["conditions"]
    shares = [(drawn["latency"] - 0.01) / 0.03, drawn["motor_lag"] / 0.015]
    shares = np.reshape([*shares, *np.moveaxis(drawn["friction"], 1, 0) / 0.04], (5, -1))
    assert min(stats.kstest(each, "uniform").pvalue for each in shares) > 1e-3
    assert np.abs(np.corrcoef(shares) - np.eye(5)).max() < 0.08


def test_encoders_round_the_angles_and_the_hand_with_them():
    env = gym.make_vec("Arm3Link-v0", 50, disturbances={"encoder_step": 0.1})
    env.reset(seed=0)
    seen = env.step(np.ones((50, 3)))[0]
    rounded = np.round(env.q, 1)
    assert_allclose(seen[:, :9], np.hstack([np.cos(rounded), np.sin(rounded), env.dq]), atol=1e-6)
    assert_allclose(seen[:, 11:], env.target - THREE_LINK.hand(rounded), atol=1e-6)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"latency": -0.01}, "latency"),
        ({"latency": 40}, "at most 1"),
        ({"motor_lag": (0.02, 0.01)}, "motor_lag"),
        ({"friction": (0, 0.1, 0.2)}, r"\(low, high\)"),
        ({"encoder_step": 16384}, "encoder_step"),
    ],
)
def test_impossible_hardware_names_its_cause(fields, cause):
    with pytest.raises(ValueError, match=cause):
        Disturbances(**fields)
