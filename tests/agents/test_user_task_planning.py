"""Controllers on a user's `Task`: the planners solve it, and the others say that they cannot."""

import dataclasses
import json
import pickle
import re
import runpy

import gymnasium as gym
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from support import ROOT
from support.tasks import THROW, VIA_POINTS, WITHOUT_SPEEDS, draw_point, to_the_goal

import agents
from agents.loading import CONTROLLERS
from arm_envs import THREE_LINK as ARM
from arm_envs import Task
from arm_envs.task.user_function import State

PLANNERS = ["ilqr", "mppi", "spsa", "fdsa"]


def play(name, task, rows, disturbances=None, start=None, **options):
    """The environment after the task's last step, and each step's results."""
    env = gym.make_vec("ArmTask-v0", rows, task=task, disturbances=disturbances)
    agent, (seen, _), state = (
        agents.load(name, env, **options),
        env.reset(seed=0, options=start),
        None,
    )
    steps = []
    for _ in range(task.steps):
        actions, state = agent.predict(seen, state)
        steps.append(env.step(actions))
        seen = steps[-1][0]
    return env, steps


@pytest.mark.parametrize(("task", "rows"), [(THROW, 30), (VIA_POINTS, 4)], ids=["throw", "via"])
def test_ilqr_solves_the_examples(task, rows):
    assert play("ilqr", task, rows)[1][-1][4]["is_success"].mean() >= 0.9


def test_a_known_delay_shifts_the_schedule():
    _, steps = play("ilqr", THROW, 8, {"latency": 0.04}, delay=2)
    assert steps[-1][4]["is_success"].mean() >= 0.85


def there_and_back(s):
    return np.concatenate((s.hand - (s.goal if s.step <= 35 else -s.goal), 0.02 * s.dq))


@pytest.mark.parametrize("name", PLANNERS)
def test_each_planner_minds_the_goal_and_the_time(name):
    env, steps = play(
        name, Task(draw_point, there_and_back, steps=80), 2, start={"q": [0.3, 1, 0.5]}
    )
    distances = [np.linalg.norm(step[0][:, 9:11] - env.goal, axis=1) for step in steps[:35]]
    assert np.all(np.min(distances, axis=0) < 0.05)  # each leaves early, to be back in time
    assert_allclose(steps[-1][0][:, 9:11], -env.goal, atol=0.01)


def test_a_cost_sees_angles_that_are_not_wrapped():
    task = Task(
        lambda arm, rng: {"goal": [5.0, 0]},
        lambda s: np.concatenate((s.q - s.goal[0] * np.eye(3)[0], 0.05 * s.dq)),
    )
    env, _ = play("fdsa", task, 1, start={"q": [2.5, 0, 0]})
    assert_allclose(env.q, [[5, 0, 0]], atol=0.01)


def smooth(s):
    change = s.u - s.last_u
    return np.concatenate((s.step * (s.hand - s.goal), 0.1 * change, 0.02 * (s.last_u - s.dq)))


def test_ilqr_finds_scipys_optimum_of_the_rest_of_the_episode():
    def residuals(torques):
        (q, dq), last_u, rows = np.split(plan.states[0], 2), np.zeros(3), []
        for step, u in enumerate(torques.reshape(-1, 3), 4):
            q, dq = ARM.step(q, dq, u)
            rows.append(
                smooth(State(q, dq, u, last_u, None, ARM.hand(q), None, None, step, seen[11:13]))
            )
            last_u = u
        return np.concatenate(rows)

    env = gym.make("ArmTask-v0", task=Task(draw_point, smooth, steps=9))
    env.reset(seed=0, options={"q": [0.2, 1.0, 0.5]})
    seen = [env.step(np.zeros(3))[0] for _ in range(3)][-1]
    plan = agents.ILQR(env, tolerance=1e-10, starts=1).plan(seen, 15)
    limits = np.tile(ARM.max_torque, 6)
    best = scipy.optimize.least_squares(residuals, np.zeros(18), bounds=(-limits, limits))
    assert plan.torques.shape == (6, 3) and plan.converged
    assert plan.cost == pytest.approx(np.sum(residuals(plan.torques) ** 2))
    assert plan.cost == pytest.approx(2 * best.cost, rel=1e-6)


@pytest.mark.parametrize("name", PLANNERS)
def test_a_cost_sees_the_last_command(name):
    def reports(s):
        return to_the_goal(s) * (np.nan if s.goal[0] < 0 else 1.0)

    env = gym.make("ArmTask-v0", task=Task(draw_point, reports, steps=20)).unwrapped
    agent = agents.load(name, env)
    action, state = agent.predict(env.reset(seed=0)[0])
    env.step(action)
    env.goal = [-1, 0]
    with pytest.raises(ValueError, match="step=2,") as caught:
        agent.predict(env.observe(), state)
    seen = json.loads(re.search(r"last_u=(\[.*?\])", str(caught.value))[1])
    assert_allclose(seen, action * ARM.max_torque, atol=1e-3)


def test_a_new_episode_is_noticed_without_episode_start():
    env = gym.make("ArmTask-v0", task=THROW)
    agent = agents.ILQR(env)
    action, state = agent.predict(env.reset(seed=0)[0])
    state, seen = agent.predict(env.step(action)[0], state)[1], env.reset(seed=1)[0]
    np.testing.assert_equal(
        pickle.loads(pickle.dumps(agent)).predict(seen, state), agent.predict(seen)
    )


@pytest.mark.parametrize("name", ["ilqr", "mppi"])
def test_the_plan_that_is_drawn_ends_with_the_episode(name):
    env = gym.make("ArmTask-v0", task=THROW)
    env.reset(seed=0)
    seen, agent = [env.step(np.zeros(3))[0] for _ in range(35)][-1], agents.load(name, env)
    assert agent.planned_path(agent.predict(seen)[1]).shape == (6, 2)


@pytest.mark.parametrize("name", [*CONTROLLERS, "pid", "ppo"])
def test_no_agent_quietly_solves_another_task(name):
    with pytest.raises(ValueError, match=r"cannot see the arm's state|trained on the task reach"):
        agents.load(name, gym.make("ArmTask-v0", task=WITHOUT_SPEEDS))
    env = gym.make("ArmTask-v0", task=THROW)
    if name in PLANNERS:
        with pytest.raises(ValueError, match="has its own cost"):
            agents.load(name, env, cost=lambda q, dq, u, hand, target: q)
    else:
        with pytest.raises(ValueError, match=r"Use a planner|trained on the task reach"):
            agents.load(name, env)


def test_a_cost_that_fails_while_planning_is_pointed_at_with_its_goal():
    def cost(s):
        return to_the_goal(s) * np.sqrt(5 - s.goal[0])

    env = gym.make_vec("ArmTask-v0", 3, task=Task(draw_point, cost))
    seen, _ = env.reset(options={"goal": [[0, 0], [6, 1], [0, 0]]})
    with pytest.raises(ValueError, match=r"test_user_task_planning.*not finite.*goal=\[6.0, 1.0\]"):
        agents.MPPI(env).predict(seen)


def test_a_task_is_known_again_by_what_it_computes():
    def definition(task):
        return gym.make("ArmTask-v0", task=task).unwrapped.definition

    task = Task(draw_point, to_the_goal, steps=20)
    signature = definition(task).signature()
    same = dataclasses.replace(task, cost=lambda s: np.concatenate((s.hand - s.goal, s.dq / 50)))
    assert definition(same).matches("another name", signature)
    for change in ({"steps": 21}, {"cost": lambda s: to_the_goal(s) * (s.step != 13)}):
        assert not definition(dataclasses.replace(task, **change)).matches("", signature)


@pytest.mark.parametrize(
    ("example", "printed"),
    [
        ("throw", " of 20 throws"),
        ("via_points", "met every point"),
        ("reach_without_speeds", "13 numbers"),
    ],
)
def test_the_examples_run(example, printed, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{example}.py"), run_name="__main__")
    assert printed in capsys.readouterr().out
