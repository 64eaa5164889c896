"""examples/swing_up.py. Published figures are those of DFKI's simulation leaderboard, version 2."""

import contextlib
import importlib.util
import io
from pathlib import Path
from types import SimpleNamespace

import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose

_SPEC = importlib.util.spec_from_file_location(
    "swing_up", Path(__file__).parents[2] / "examples" / "swing_up.py"
)
example = importlib.util.module_from_spec(_SPEC)
_SPEC.loader.exec_module(example)

CLASSICAL = {"acrobot": 0.504, "pendubot": 0.536}
RECORDS = {"acrobot": 0.655, "pendubot": 0.682}
OURS = {"acrobot": 0.709, "pendubot": 0.697}
each_robot = pytest.mark.parametrize("robot", OURS)


@pytest.fixture(scope="module")
def shown():
    """Run the example once. Has the rows that it printed, and the plans that it made."""
    plans, plan_swing, output = [], example.plan_swing, io.StringIO()

    def remembered(*arguments):
        plans.append(plan_swing(*arguments))
        return plans[-1]

    with pytest.MonkeyPatch.context() as patch, contextlib.redirect_stdout(output):
        patch.setattr(example, "plan_swing", remembered)
        example.main()
    lines = [line.split() for line in output.getvalue().splitlines()[1:]]
    rows = {robot: [*map(float, numbers)] for robot, *numbers in lines}
    return SimpleNamespace(rows=rows, plans=dict(zip(rows, plans, strict=True)))


def score_of(robot, policy, start=example.HANGING, **options):
    env = example.make_env(robot, **options)
    return example.score(example.measure(env.unwrapped.arm, *example.run(env, policy, start)))


@each_robot
def test_the_example_beats_the_leaderboard(shown, robot):
    assert shown.rows[robot][-1] > RECORDS[robot] > CLASSICAL[robot]
    assert shown.rows[robot][-1] == pytest.approx(OURS[robot], abs=0.005)


@pytest.mark.parametrize(
    ("terms", "published"),
    [
        ([1.0, 8.077749, 1.803712, 0.009546753, 88.49656], 0.6552700),
        ([1.152, 7.673974, 2.359531, 0.007146587, 62.07262], 0.6823780),
        ([4.13, 9.529697, 1.254579, 0.005226075, 211.34095], 0.5360783),
    ],
)
def test_published_terms_get_their_published_score(terms, published):
    terms = dict(zip(example.SCALES, terms, strict=True))
    assert example.score(terms) == pytest.approx(published, abs=1e-6)


def test_the_robot_takes_the_first_step_of_a_published_run():
    arm = example.make_env("pendubot").unwrapped.arm
    _, dq = arm.step(example.HANGING["q"], [0, 0], [-1.032428, 0], example.DT, 1)
    assert_allclose(dq, [-0.05611973, 0.09141117], rtol=1e-4)


def test_the_terms_of_a_signal_in_closed_form():
    """A straight arm sways about the top, out of bounds each way, and stops there after 4 s."""
    arm, t, rate = example.make_env("pendubot").unwrapped.arm, np.arange(5001) * 0.002, 2 * np.pi
    sway, speed = np.sin(rate * t) * (t < 4), rate * np.cos(rate * t) * (t < 4)
    q, dq = np.outer(np.pi / 2 + sway, [1, 0]), np.outer(speed, [1, 0])
    u = np.outer(3 * np.sin(rate * t[:-1]), [1, 0])
    expected = {
        "time": 4 - np.arcsin(np.arccos(0.9)) / rate,
        "energy": 4 * 3 * 2,
        "torque": 10 * 3**2 / 2,
        "smoothness": 3 * rate * 0.002 / np.sqrt(2),
        "speed": 4 * rate**2 / 2,
    }
    assert example.measure(arm, q, dq, u) == pytest.approx(expected, rel=1e-3)
    q[-1, 0] = np.arcsin(0.899)
    assert example.score(example.measure(arm, q, dq, u)) == 0


@each_robot
def test_the_same_feedback_scores_the_same_in_mujoco(shown, robot):
    arm, policy = example.make_env(robot).unwrapped.arm, example.follow(*shown.plans[robot])
    model = mujoco.MjModel.from_xml_string(arm.to_mjcf())
    model.opt.timestep = 0.002
    data, log = mujoco.MjData(model), []
    data.qpos = [-np.pi / 2, 0]
    for step in range(5001):
        seen = np.concatenate([np.cos(data.qpos), np.sin(data.qpos), data.qvel, np.zeros(4)])
        data.ctrl = policy(step, seen) * arm.max_torque
        log.append([data.qpos.copy(), data.qvel.copy(), data.ctrl.copy()])
        mujoco.mj_step(model, data)
    q, dq, u = np.swapaxes(log, 0, 1)
    terms = example.measure(arm, q, dq, u[:-1])
    assert [*terms.values(), example.score(terms)] == pytest.approx(shown.rows[robot], rel=3e-3)
    assert_allclose(data.site("hand").xpos[:2], [0, 0.5], atol=1e-3)


@each_robot
@pytest.mark.parametrize(
    "trouble",
    [
        {"start": example.HANGING | {"q": [-np.pi / 2 + 0.1, -0.1]}},
        {"disturbances": {"mismatch": 0.05}},
        {"disturbances": {"push": 0.5, "push_time": 0.5}},
    ],
    ids=["start", "masses", "push"],
)
def test_feedback_gets_up_and_stays_where_the_bare_torques_fall(shown, robot, trouble):
    states, torques, gains = shown.plans[robot]
    assert score_of(robot, example.follow(states, torques, gains), **trouble) > CLASSICAL[robot]
    assert score_of(robot, example.follow(states, torques, 0 * gains), **trouble) == 0
