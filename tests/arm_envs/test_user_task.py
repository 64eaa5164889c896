"""`arm_envs.Task` in the single, the native vector and the SB3 environment."""

import dataclasses
import os
import pickle
import types

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from numpy.testing import assert_allclose, assert_array_equal
from stable_baselines3.common.vec_env import DummyVecEnv
from support import ROOT, STOPS, changed, output_of
from support.reference_cases import EVERYTHING
from support.tasks import THROW, draw_point, to_the_goal

from arm_envs import THREE_LINK as ARM
from arm_envs import Task
from arm_envs.sb3 import ArmVecEnv

ENV, PUSH = "ArmTask-v0", np.array([0.5, -0.3, 2.0])


def everything(s):
    parts = (s.q, s.dq, s.u, s.last_u, s.hand, s.hand_velocity, s.goal, np.array([1.0 * s.step]))
    return np.concatenate(parts)


def draw_start(arm, rng):
    start = {"q": rng.uniform(-1, 1, 3), "dq": [0.1, 0.2, 0.3]} if rng.random() < 0.5 else {}
    return draw_point(arm, rng) | start


def too_fast(s):
    if s.step > 7:
        raise RuntimeError("no step lies beyond the end")
    return abs(s.dq[0]) > 5


ENDING = Task(
    draw_start, to_the_goal, success=lambda s: s.hand[1] > 0, terminated=too_fast, steps=7
)


def test_the_defaults_are_the_documented_ones():
    env = gym.make(ENV, task=Task(draw_point, to_the_goal, steps=3))
    arm, state = env.unwrapped.arm, env.unwrapped
    assert arm == ARM and env.reset(seed=5)[1] == {"is_success": False}
    assert_array_equal(state.goal, np.random.default_rng(5).uniform(0.2, 0.4, 2))
    for step in (1, 2, 3):
        before = state.q, state.dq
        seen, reward, terminated, truncated, info = env.step(PUSH)
        q, dq = arm.step(*before, PUSH.clip(-1, 1) * arm.max_torque)
        assert_allclose(
            seen, np.r_[np.cos(q), np.sin(q), dq, arm.hand(q), state.goal, step / 3], 1e-6
        )
        assert reward == pytest.approx(-np.sum(np.r_[arm.hand(q) - state.goal, 0.02 * dq] ** 2))
        assert (terminated, truncated, info) == (False, step == 3, {"is_success": False})


def test_the_functions_get_the_state_after_the_step():
    env = gym.make(
        ENV, task=Task(draw_point, to_the_goal, reward=lambda s: s.u[0], observe=everything)
    )
    seen, _ = env.reset(seed=0, options={"q": [7.0, 0.2, 0.3], "goal": [0.1, 0.2]})
    last_u = u = np.zeros(3)
    for step, action in enumerate([PUSH, -0.5 * PUSH, 0 * PUSH]):
        q, dq = env.unwrapped.q, env.unwrapped.dq
        expected = np.r_[q, dq, u, last_u, ARM.hand(q), ARM.jacobian(q) @ dq, 0.1, 0.2, step]
        assert_allclose(seen, expected, rtol=1e-6, atol=1e-7)
        last_u, u = u, action.clip(-1, 1) * ARM.max_torque
        seen, reward, *_ = env.step(action)
        assert reward == u[0]


def test_noise_reaches_the_observation_and_not_the_reward():
    task = Task(draw_point, to_the_goal, reward=lambda s: s.q[0], observe=everything)
    env = gym.make(ENV, task=task, disturbances={"angle_noise": 0.1})
    env.reset(seed=0)
    seen, reward, *_ = env.step(PUSH)
    assert reward == env.unwrapped.q[0] and abs(seen[0] - reward) > 1e-3
    assert_allclose(seen[12:14], ARM.hand(seen[:3].astype(float)), atol=1e-6)


@pytest.mark.parametrize("disturbances", [None, EVERYTHING])
def test_the_arm_moves_as_in_reaching(disturbances):
    envs = [
        gym.make(ENV, task=THROW, disturbances=disturbances),
        gym.make("Arm3Link-v0", disturbances=disturbances),
    ]
    seen = [[env.reset(seed=3)[0], *(env.step(PUSH)[0] for _ in range(9))] for env in envs]
    assert_allclose(np.array(seen[0])[:, :9], np.array(seen[1])[:, :9], atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*Box observation space m")
def test_it_passes_gymnasiums_checker_and_is_drawn():
    env = gym.make(ENV, task=THROW, render_mode="rgb_array")
    check_env(env.unwrapped, skip_render_check=True)
    assert env.spec.max_episode_steps == 40 and np.ptp(env.unwrapped.render()) > 0


@pytest.mark.parametrize("limit", [None, 5, 20])
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_native_vector_equals_gymnasiums(mode, limit):
    options = {"task": ENDING, "max_episode_steps": limit}
    native = gym.make_vec(ENV, 11, autoreset_mode=mode, **options)
    sync = gym.make_vec(ENV, 11, "sync", {"autoreset_mode": mode}, **options)
    assert data_equivalence(native.reset(seed=1), sync.reset(seed=1), exact=True)
    ends = np.zeros(2)
    for actions in np.random.default_rng(0).uniform(-0.2, 1, (30, 11, 3)):
        ours, theirs = native.step(actions), sync.step(actions)
        assert data_equivalence(ours, theirs, exact=True)
        ends += ours[2].sum(), ours[3].sum()
    assert ends.all()


def test_the_sb3_environment_equals_sb3s():
    ours, theirs = (
        ArmVecEnv(ENV, 9, seed=2, task=ENDING),
        DummyVecEnv([lambda: gym.make(ENV, task=ENDING)] * 9),
    )
    theirs.seed(2)
    assert_array_equal(ours.reset(), theirs.reset())
    for actions in np.random.default_rng(0).uniform(-0.2, 1, (30, 9, 3)):
        np.testing.assert_equal(ours.step(actions), theirs.step(actions))


def test_threads_change_nothing():
    envs = [gym.make_vec(ENV, 1100, task=ENDING, num_threads=threads) for threads in (1, 2)]
    actions = np.tile(PUSH, (1100, 1))
    played = [[env.reset(seed=0), *(env.step(actions) for _ in range(9))] for env in envs]
    assert data_equivalence(*played, exact=True)


def test_options_overrule_the_draw_and_leave_later_episodes_alone():
    env, other = gym.make(ENV, task=ENDING), gym.make(ENV, task=ENDING)
    env.reset(seed=2, options={"goal": [1, 2], "q": [0, 0, 0.5], "dq": [0, 0, 0]})
    state = env.unwrapped
    assert_array_equal(np.r_[state.goal, state.q, state.dq], [1, 2, 0, 0, 0.5, 0, 0, 0])
    other.reset(seed=2)
    assert_array_equal(env.reset()[0], other.reset()[0])
    state.goal = [3, 4]
    assert_array_equal(state.observe()[11:13], [3, 4])
    with pytest.raises(AttributeError, match="has a goal, and no target"):
        state.target = [0.1, 0.1]


def test_arrays_in_loops_and_large_ones_keep_their_values():
    def observe(s):
        older, newer = s.q.copy(), s.dq.copy()
        for _ in range(5):  # each new array is made while the last from the same line is in use
            older, newer = newer, newer + older
        return np.concatenate((older, newer, np.arange(300.0)[-2:] * s.q[0]))

    env = gym.make(ENV, task=Task(draw_point, to_the_goal, observe=observe))
    q, dq = np.array([1.0, 2.0, 3.0]), np.array([0.5, 0.25, 1.0])
    seen, _ = env.reset(options={"q": q, "dq": dq})
    assert_array_equal(seen, np.r_[3 * q + 5 * dq, 5 * q + 8 * dq, 298, 299])


def test_it_goes_to_another_process_and_through_a_spec(tmp_path):
    env = gym.make(ENV, task=dataclasses.replace(ENDING, cost=lambda s: s.q * 2)).unwrapped
    env.reset(seed=0)
    (tmp_path / "env").write_bytes(pickle.dumps(env))
    code = "import pickle; print(pickle.load(open('env', 'rb')).step([1, 1, 1])[1])"
    paths = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    assert float(output_of(code, cwd=tmp_path, PYTHONPATH=paths)) == env.step([1, 1, 1])[1]
    named = gym.make(ENV, task=THROW)
    again = gym.make(gym.envs.registration.EnvSpec.from_json(named.spec.to_json()))
    assert_array_equal(named.reset(seed=1)[0], again.reset(seed=1)[0])


def raises(s):
    if s.dq[0] > 4.5:
        raise RuntimeError("too fast")
    return s.q[0]


def becomes_nan(s):
    margin = np.sqrt(4.5 - s.dq[0])
    return margin * s.q


def grows(s):
    return s.q if s.dq[0] < 4.5 else s.hand


def line(function, offset):
    return rf"test_user_task.py, line {function.__code__.co_firstlineno + offset}\)"


@pytest.mark.parametrize("rows", [1, 1100])
@pytest.mark.parametrize(
    ("field", "function", "cause"),
    [
        *(
            (field, raises, f"{line(raises, 2)} raised.*too fast")
            for field in ("reward", "success", "terminated")
        ),
        ("cost", becomes_nan, f"{line(becomes_nan, 1)} returned.*not finite"),
        ("observe", grows, f"{line(grows, 0)} returned 3 values, and then 2"),
    ],
)
def test_a_function_that_fails_in_a_step_is_pointed_at_and_nothing_moves(
    field, function, cause, rows
):
    env = gym.make_vec(
        ENV, rows, task=Task(**{"draw": draw_point, "cost": to_the_goal, field: function})
    )
    speeds = np.zeros((rows, 3))
    speeds[-1, 0] = 4.4
    before, _ = env.reset(seed=0, options={"q": [-1.5, 0, 0], "dq": speeds})
    with pytest.raises(ValueError, match=f"The {field} function {function.__name__}.*{cause}.*dq="):
        env.step(np.tile([1.0, 0, 0], (rows, 1)))
    assert_array_equal(env.observe(), before)
    env.step(np.tile([-1.0, 0, 0], (rows, 1)))


def test_a_reset_that_fails_changes_nothing():
    env = gym.make(ENV, task=Task(draw_point, to_the_goal, observe=grows)).unwrapped
    before, _ = env.reset(seed=0)
    with pytest.raises(ValueError, match="observe function grows"):
        env.reset(seed=1, options={"dq": [5, 0, 0]})
    assert_array_equal(env.observe(), before)
    assert_array_equal(env.goal, np.random.default_rng(0).uniform(0.2, 0.4, 2))


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_draw_that_fails_in_an_autoreset_undoes_the_step(mode):
    broken = []

    def draw(arm, rng):
        return {"goal": np.ones(2 + len(broken))}

    env, actions = (
        gym.make_vec(ENV, 2, task=Task(draw, to_the_goal, steps=1), autoreset_mode=mode),
        np.ones((2, 3)),
    )
    env.reset(seed=0)
    env.step(actions)
    before, _ = env.observe(), broken.append(True)
    with pytest.raises(ValueError, match=r"draw.*always have the shape \(2,\); got \(3,\)"):
        env.step(actions)
    assert_array_equal(env.observe(), before)
    broken.clear()
    assert not env.step(actions)[0][:, -1].any()


def draw_raises(arm, rng):
    return {"goal": rng.nonsense()}


def uses_an_arm(s):
    return s.hand / ARM.reach


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"draw": draw_raises}, f"{line(draw_raises, 1)} raised AttributeError"),
        ({"draw": lambda arm, rng: np.ones(2)}, "must return a dict"),
        ({"draw": lambda arm, rng: {"goal": 1.0}}, "goal must always have the shape"),
        ({"draw": lambda arm, rng: {"goal": [np.nan, 0]}}, "goal must be finite"),
        ({"draw": lambda arm, rng: {"goal": [0, 0], "target": [0, 0]}}, "Unknown key 'target'"),
        ({"draw": lambda arm, rng: {"goal": [0, 0], "q": [0, -1, 0]}}, "between the"),
        ({"cost": uses_an_arm}, f"{line(uses_an_arm, 1)} cannot be compiled.*ARM"),
        ({"cost": lambda s: s.q @ s.q}, "must return a 1-D array"),
        ({"cost": lambda s: s.hand - s.target}, "raised AttributeError.*target"),
        ({"reward": lambda s: s.q}, "must return one number"),
        ({"success": lambda s: None}, "must return one number or truth value"),
        ({"observe": "q"}, "observe must be a function"),
        ({"steps": 0}, "steps must be a whole number"),
    ],
)
def test_a_task_that_cannot_work_is_refused_at_once(fields, cause):
    with pytest.raises(ValueError, match=cause):
        gym.make(
            ENV,
            task=Task(**{"draw": draw_point, "cost": to_the_goal} | fields),
            arm=changed(ARM, **STOPS),
        )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "needs a task"),
        ({"task": "throw"}, "module:NAME"),
        ({"task": "no_such_module:THROW"}, "Cannot load no_such_module:THROW"),
        ({"task": "support.tasks:THROWS"}, "has no Task named THROWS.*THROW, "),
        ({"task": THROW, "reward": "sparse"}, "for the built-in tasks"),
    ],
)
def test_bad_keywords_name_their_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        gym.make(ENV, **options)


def test_print_and_pdb_work_in_plain_python():
    program = """
        import io, pdb, sys, gymnasium as gym, numpy as np, arm_envs
        def cost(s):
            if s.goal[0] == 7:
                print("step", s.step)
                pdb.Pdb(stdin=io.StringIO("p s.u\\ncontinue\\n"), stdout=sys.stdout).set_trace()
            return s.q
        env = gym.make("ArmTask-v0", task=arm_envs.Task(lambda arm, rng: {"goal": [0]}, cost))
        env.reset(options={"goal": [7]})
        env.step([1, 0, 0])
    """
    printed = output_of(program, NUMBA_DISABLE_JIT="1")
    assert printed.startswith("step 1\n") and "array([20.,  0.,  0.])" in printed


@pytest.mark.parametrize("succeeds", [False, True])
def test_a_failure_pays_for_the_steps_that_it_cuts_off(succeeds):
    task = Task(
        draw=lambda arm, rng: {"goal": rng.integers(1, 8, 1).astype(float)},
        cost=lambda s: s.step * s.hand,
        success=lambda s: succeeds,
        terminated=lambda s: s.step == s.goal[0],
        steps=6,
    )
    envs = gym.make_vec(ENV, 20, task=task)
    envs.reset(seed=0)
    ends = envs.goal[:, 0]
    assert {1, 6, 7} <= set(ends)
    for step in range(1, 7):
        rewards = envs.step(np.tile(PUSH, (20, 1)))[1]
        for end, reward, hand in zip(ends, rewards, ARM.hand(envs.q), strict=True):
            paid = np.arange(step, 7 if step == end and not succeeds else step + 1)
            assert step > end or reward == pytest.approx(-np.sum(paid**2) * hand @ hand)


def counts(s):
    s.goal[0] += 1.0
    return s.goal[0]


def stops_rarely(s):
    if s.q[0] > 100:
        s.dq[:] = 0.0
    return 0.0


def shifts_rarely(s):
    goal = s.goal
    if s.q[0] > 100:
        goal += 1.0
    return 0.0


@pytest.mark.parametrize("reward", [counts, stops_rarely, shifts_rarely])
def test_a_write_to_the_state_is_refused(reward):
    with pytest.raises(
        ValueError, match=rf"{reward.__name__} .*line \d+.*(read-only|cannot be compiled)"
    ):
        gym.make(ENV, task=Task(draw_point, to_the_goal, reward=reward))


def test_the_state_can_be_read_in_the_usual_ways_and_its_copies_written():
    def reward(s):
        copy, like = s.hand.copy(), np.zeros_like(s.q)
        copy -= s.goal
        like[0] = s.q @ s.dq
        either = s.hand if s.q[0] > 0 else s.hand - s.goal
        parts = np.concatenate((copy, like, either, np.clip(s.u, -1, 1), np.maximum(s.q, s.dq)))
        return np.sum(parts) + np.linalg.norm(s.dq) + np.sum(np.vstack((s.q, 2 * s.q)))

    env = gym.make(ENV, task=Task(draw_point, to_the_goal, reward=reward)).unwrapped
    env.reset(seed=0)
    earned = env.step(PUSH)[1]
    u = PUSH.clip(-1, 1) * ARM.max_torque
    s = types.SimpleNamespace(q=env.q, dq=env.dq, u=u, hand=ARM.hand(env.q), goal=env.goal)
    assert earned == pytest.approx(reward(s))
