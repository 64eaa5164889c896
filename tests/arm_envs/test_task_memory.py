"""What a `Task` has beyond a cost: `update`, `info`, `marks`, `s.joints`, and a reward alone."""

import dataclasses
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from numpy.testing import assert_allclose, assert_array_equal
from support.tasks import POINT_DOWN, draw_point, to_the_goal

import agents
import benchmarks
from arm_envs import PANDA, THREE_LINK, Task
from arm_envs.drawing import painter
from arm_envs.drawing.colours import TARGET
from arm_envs.sb3 import ArmVecEnv

ENV, PUSH = "ArmTask-v0", np.array([0.5, -0.3, 1.0])


def distance(s):
    return np.linalg.norm(s.hand - 0.3)


def remember(s):
    """The last distance, and a count of the steps."""
    return np.array([distance(s), s.goal[1] + 1])


PROGRESS = Task(
    draw=lambda arm, rng: {"goal": [rng.random(), 0]},
    reward=lambda s: s.goal[0] - distance(s),
    terminated=lambda s: s.dq[0] > 3,
    update=remember,
    info={"distance": distance, "count": lambda s: s.goal[1]},
    steps=6,
)


def test_a_step_sees_the_goal_that_the_step_before_returned_and_shows_the_next():
    env = gym.make(ENV, task=dataclasses.replace(PROGRESS, terminated=None)).unwrapped
    for seed in (0, 1):
        _, info = env.reset(seed=seed)
        last = env.goal[0]
        assert info["distance"] == pytest.approx(np.linalg.norm(THREE_LINK.hand(env.q) - 0.3))
        for step in (1, 2, 3):
            seen, reward, _, _, info = env.step(PUSH)
            now = np.linalg.norm(THREE_LINK.hand(env.q) - 0.3)
            assert reward == pytest.approx(last - now)
            assert info == {"distance": pytest.approx(now), "count": step - 1, "is_success": False}
            assert_allclose([seen[11:13], env.observe()[11:13], env.goal], [[now, step]] * 3, 1e-6)
            last = now
    env.goal = [5, 7]
    assert pickle.loads(pickle.dumps(env)).step(PUSH)[4]["count"] == 7 == env.step(PUSH)[4]["count"]


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_each_row_of_a_vector_remembers_for_itself(mode):
    native = gym.make_vec(ENV, 11, autoreset_mode=mode, task=PROGRESS)
    sync = gym.make_vec(ENV, 11, "sync", {"autoreset_mode": mode}, task=PROGRESS)
    assert data_equivalence(native.reset(seed=1), sync.reset(seed=1), exact=True)
    for actions in np.random.default_rng(0).uniform(-0.5, 1, (20, 11, 3)):
        assert data_equivalence(native.step(actions), sync.step(actions), exact=True)
        assert_array_equal(native.goal, sync.get_attr("goal"))
    assert len(set(native.goal[:, 1] % 2)) == 2
    (envs := ArmVecEnv(ENV, 2, task=PROGRESS)).reset()
    assert envs.step(np.zeros((2, 3)))[3][1]["count"] == 0


def fails_when_fast(s):
    return np.sqrt(4.5 - s.dq[0])


def test_a_step_or_a_reset_that_fails_in_one_row_changes_no_goal():
    info = {"margin": fails_when_fast, "count": lambda s: s.goal[1]}
    envs = gym.make_vec(ENV, 20, task=dataclasses.replace(PROGRESS, info=info))
    speeds = np.zeros((20, 3))
    speeds[-1, 0] = 4.4
    before, _ = envs.reset(seed=0, options={"q": [-1.5, 0, 0], "dq": speeds})
    cause = r"The info\['margin'\] function fails_when_fast .*line \d+.*not finite"
    with pytest.raises(ValueError, match=cause):
        envs.step(np.tile([1.0, 0, 0], (20, 1)))
    with pytest.raises(ValueError, match=cause):
        envs.reset(seed=1, options={"dq": [5, 0, 0]})
    assert_array_equal(envs.observe(), before)
    assert not envs.step(np.tile([-1.0, 0, 0], (20, 1)))[4]["count"].any()


@pytest.mark.parametrize(
    ("arm", "task"), [(THREE_LINK, Task(draw_point, to_the_goal)), (PANDA, POINT_DOWN)]
)
def test_the_joints_are_the_arms(arm, task):
    task = dataclasses.replace(
        task,
        observe=lambda s: np.concatenate((s.joints.ravel(), s.hand)),
        reward=lambda s: np.linalg.norm(s.joints[2] - s.joints[0]) + s.joints[1] @ s.hand,
    )
    env = gym.make(ENV, task=task, arm=arm).unwrapped
    env.reset(seed=0)
    seen, reward, *_ = env.step(np.full(arm.n_links, 0.1))
    joints = arm.joints(env.q)
    assert_allclose(seen, np.r_[joints.ravel(), joints[-1]], atol=1e-6)
    assert reward == pytest.approx(np.linalg.norm(joints[2] - joints[0]) + joints[1] @ joints[-1])


def test_the_joints_can_be_reshaped():
    task = Task(draw_point, to_the_goal, observe=lambda s: s.joints.reshape(-1))
    env = gym.make(ENV, task=task).unwrapped
    assert_allclose(env.reset(seed=0)[0], THREE_LINK.joints(env.q).ravel(), atol=1e-6)


def draw_three(arm, rng):
    """The three points, and how many of them have been visited."""
    start = rng.uniform(0.3, 1.2, 3)
    return {"goal": np.r_[arm.hand(start + rng.uniform(-0.9, 0.9, (3, 3))).ravel(), 0], "q": start}


def to_the_next(s):
    first = 2 * min(int(s.goal[6]), 2)
    return s.hand - s.goal[first : first + 2]


def count_a_visit(s):
    goal = s.goal.copy()
    if goal[6] < 3 and np.linalg.norm(to_the_next(s)) < 0.01:
        goal[6] += 1
    return goal


def test_ilqr_visits_goals_in_turn():
    task = Task(
        draw=draw_three,
        cost=lambda s: np.concatenate((to_the_next(s), 0.01 * s.dq, 1e-4 * s.u)),
        update=count_a_visit,
        success=lambda s: s.goal[6] == 3,
    )
    envs = gym.make_vec(ENV, 4, task=task)
    (seen, _), agent, state, hands = envs.reset(seed=0), agents.ILQR(envs), None, []
    points = envs.goal[:, :6].reshape(4, 3, 2)
    for _ in range(task.steps):
        actions, state = agent.predict(seen, state)
        seen, _, _, _, info = envs.step(actions)
        hands.append(THREE_LINK.hand(envs.q))
    near = np.linalg.norm(np.array(hands)[:, :, None] - points, axis=3) < 0.01
    visited = np.zeros(4, int)
    for step in near:
        visited += [count < 3 and row[count] for row, count in zip(step, visited, strict=True)]
    assert visited.tolist() == envs.goal[:, 6].tolist() == [3] * 4
    assert info["is_success"].all() and near[-1, :, 2].all()


def test_a_signature_tells_updates_apart_and_ignores_info_and_marks():
    def definition(**changes):
        return gym.make(ENV, task=dataclasses.replace(PROGRESS, **changes)).unwrapped.definition

    signature = definition().signature()
    assert definition(info={}, marks=lambda s: s.joints).matches("", signature)
    assert not definition(update=lambda s: 2 * remember(s)).matches("", signature)


def test_a_reward_alone_is_scored_and_trained_on_and_what_needs_a_cost_says_so(cli):
    env = gym.make(ENV, task=PROGRESS)
    for planner in (agents.ILQR, agents.MPPI, agents.SPSA, agents.FDSA):
        with pytest.raises(ValueError, match="needs a cost"):
            planner(env)
    with pytest.warns(UserWarning, match="Left out pd, .*mppi"):
        zero, _ = benchmarks.evaluate(task=PROGRESS, episodes=3)
    # The key `distance` is the user's own, and no distance from a target.
    assert zero["return_mean"] and zero["final_error_median"] is None

    Path("own.py").write_text(
        "import arm_envs\n"
        "TASK = arm_envs.Task(lambda arm, rng: {'goal': [0, 0]}, reward=lambda s: s.hand[1])"
    )
    for line in ("train --algo apg", "tune --agent mppi", "run --agents ilqr"):
        code, _, messages = cli(f"{line} --task own.py:TASK")
        assert code == 1 and "needs a cost" in messages
    assert cli("train --algo ppo --task own.py:TASK --steps 100")[0] == 0


def test_a_driver_refuses_a_task_that_would_change_its_goal():
    env = gym.make(ENV, task=PROGRESS)
    with pytest.raises(ValueError, match="no update"):
        agents.Driver(agents.load("zero", env), env)


@pytest.mark.parametrize(
    ("arm", "task"), [(THREE_LINK, Task(draw_point, to_the_goal)), (PANDA, POINT_DOWN)]
)
def test_marks_are_drawn_where_they_are_in_each_step(arm, task):
    def marks(s):
        return [s.goal + 0.1 * s.step, s.goal + 1e30][: 2 * (s.step < 2)]

    task = dataclasses.replace(task, marks=marks)
    env = gym.make(ENV, task=task, arm=arm, render_mode="rgb_array", overlay=False).unwrapped
    env.reset(seed=0)
    for step in (0, 1):
        x, y, _ = painter.view_of(env._camera.snapshot(0)).project(env.goal + 0.1 * step, 480)
        red = np.argwhere((env.render() == TARGET).all(axis=2))
        assert len(red) > 50 and np.abs(red.mean(axis=0) - (y, x)).max() < 2
        env.step(np.zeros(arm.n_links))
    assert not (env.render() == TARGET).all(axis=2).any()


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"cost": None}, "needs a cost, a reward or both"),
        ({"update": lambda s: s.q}, r"update function .* the next goal, an array of shape \(2,\)"),
        ({"update": lambda s: None}, "must return the next goal"),
        ({"update": 3}, "update must be a function"),
        ({"marks": lambda s: s.q}, r"marks function .* shape \(k, 2\)"),
        ({"marks": lambda s: np.ones((2, 3))}, r"shape \(k, 2\)"),
        ({"marks": lambda s: [s.hand * np.nan]}, "not finite"),
        ({"info": distance}, "info must be a dict"),
        ({"info": {"a": 1.0}}, r"info\['a'\] must be a plain function"),
        ({"info": {"a": lambda s: s.q}}, r"info\['a'\] function .* must return one number"),
        ({"info": {"is_success": distance}}, "'is_success' of info is taken"),
        ({"info": {"_a": distance}}, "is taken"),
        ({"info": {1: distance}}, "no text"),
    ],
)
def test_a_bad_field_is_refused_at_once(fields, cause):
    with pytest.raises(ValueError, match=cause):
        gym.make(ENV, task=Task(**{"draw": draw_point, "cost": to_the_goal} | fields))


def test_every_key_that_a_robots_environment_adds_to_info_is_taken():
    for key in gym.make(ENV, task=POINT_DOWN, arm=PANDA).reset(seed=0)[1]:
        with pytest.raises(ValueError, match="is taken"):
            dataclasses.replace(POINT_DOWN, info={key: distance})
