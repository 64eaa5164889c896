import copy
import logging
import pickle
import types

import gymnasium as gym
import numba
import numpy as np
import pytest
import scipy.optimize
from support import episodes_of, output_of

import agents
from arm_envs import THREE_LINK, TWO_LINK

each_planner = pytest.mark.parametrize("name", ["ilqr", "mppi", "spsa", "fdsa"])
START = {"q": [-1.0, 0.5, 0.5], "target": [0.4, 0.2]}


def tilt(q):
    return q.sum()


def level(q, dq, u, hand, target):
    gap = hand - target
    return np.array(
        [gap[0], gap[1], 0.2 * np.sin(tilt(q)), 0.2 * (1 - np.cos(tilt(q))), 1e-3 * dq[2]]
    )


def observation():
    return gym.make("Arm3Link-v0").reset(options=START)[0]


@each_planner
def test_each_planner_minimises_it(name):
    env = gym.make_vec("Arm3Link-v0", 2)
    played = episodes_of(agents.load(name, env, cost=level), env, **START)
    assert (
        played["is_success"][-1].all()
        and np.abs(np.sin(played["q"][-1].sum(axis=1) / 2)).max() < 0.02
    )


@pytest.mark.parametrize("name", ["mppi", "fdsa"])
@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_its_scale_does_not_matter_and_it_need_not_mind_the_target(name, scale):
    pose = np.array([0.5, -1.0, 0.7])
    env = gym.make_vec("Arm3Link-v0", 1)
    agent = agents.load(name, env, cost=lambda q, dq, u, hand, target: scale * (q - pose))
    assert np.abs(episodes_of(agent, env, **START)["q"][-1] - pose).max() < 0.01


def test_ilqr_finds_scipys_optimum_of_a_cost_that_mixes_state_and_torque():
    def cost(q, dq, u, hand, target):
        return np.concatenate((10 * (hand - target), 0.05 * (u - 3 * dq), 0.02 * u * np.cos(q)))

    def residuals(torques):
        (q, dq), rows = np.split(plan.states[0], 2), []
        for u in torques.reshape(8, 2):
            q, dq = TWO_LINK.step(q, dq, u)
            rows.append(cost(q, dq, u, TWO_LINK.hand(q), seen[6:8].astype(float)))
        return np.concatenate(rows)

    seen, _ = gym.make("Arm2Link-v0").reset(options={"q": [0.2, 1.0], "target": [0.3, 0.4]})
    plan = agents.ILQR(TWO_LINK, cost=cost, horizon=8, tolerance=1e-12).plan(seen, 30)
    limits = np.tile(TWO_LINK.max_torque, 8)
    best = scipy.optimize.least_squares(residuals, np.zeros(16), bounds=(-limits, limits))
    assert plan.cost == pytest.approx(np.sum(residuals(plan.torques) ** 2))
    assert plan.cost == pytest.approx(2 * best.cost, rel=1e-6)


def test_it_sees_a_moving_target_and_the_circles_are_still_avoided():
    def plain(q, dq, u, hand, target):
        return np.concatenate((hand - target, 1e-3 * dq))

    track, course = gym.make_vec("Arm3LinkTrack-v0", 2), gym.make_vec("Arm3LinkObstacles-v0", 6)
    assert episodes_of(agents.FDSA(track, cost=plain), track)["distance"].max() < 2e-3
    played = episodes_of(agents.ILQR(course, cost=plain), course)
    assert played["is_success"][-1].all()


@each_planner
def test_a_new_cost_compiles_no_planner(name, caplog):
    agents.load(name, THREE_LINK).predict(observation())
    novel = np.random.default_rng().random()
    with caplog.at_level(logging.INFO, "arm_envs.compile"):
        agent = agents.load(name, THREE_LINK, cost=lambda q, dq, u, hand, target: novel * q)
        agent.predict(observation())
    assert not caplog.records


def raises(q, dq, u, hand, target):
    if abs(dq[0]) > 4.5:
        raise RuntimeError(f"too fast: {len(q)}")
    return hand - target


def late_nan(q, dq, u, hand, target):
    return (hand - target) * np.sqrt(4.5 - np.abs(dq).max())


def late_index(q, dq, u, hand, target):
    return (hand - target) * (1 + 0 * q[int(np.abs(dq).max() > 4.5) * 7])


def grows(q, dq, u, hand, target):
    return hand - target if np.abs(dq).max() < 4.5 else q


@pytest.mark.parametrize(
    ("cost", "name", "cause"),
    [
        (raises, "ilqr", rf"line {raises.__code__.co_firstlineno + 2}\) raised.*too fast.*dq="),
        (late_nan, "mppi", "not finite.*dq="),
        (late_index, "ilqr", "raised IndexError"),
        (grows, "mppi", "2 values, and then 3"),
    ],
)
def test_a_cost_that_fails_while_planning_is_pointed_at(cost, name, cause):
    agent = agents.load(name, THREE_LINK, cost=cost)
    for seen in (observation(), np.tile(observation(), (20, 1))):
        with pytest.raises(
            ValueError, match=rf"cost function {cost.__name__} \(.*test_own_cost.py.*{cause}"
        ):
            agent.predict(seen)


def uses_an_arm(q, dq, u, hand, target):
    gap = hand - target
    return gap / THREE_LINK.reach


@pytest.mark.parametrize(
    ("cost", "cause"),
    [
        (
            uses_an_arm,
            rf"line {uses_an_arm.__code__.co_firstlineno + 2}\) cannot be compiled.*THREE_LINK",
        ),
        (lambda q, dq, u, hand, target: np.r_[q, dq], "cannot be compiled.*r_"),
        (lambda q, dq, u, hand, target: np.pad(q, 1), "cannot be compiled.*pad"),
        (lambda q, dq, u, hand, target: np.concatenate([q, [1.0]]), "tuple of arrays"),
        (lambda q, dq, u, hand, target: q @ q, "must return a 1-D array"),
        (lambda q, dq, u, hand, target: None, "must return a 1-D array"),
        (lambda q, dq, u, hand, target: np.log(q), "not finite"),
        (lambda q, dq: q, "raised TypeError.*2 positional"),
        (lambda q, dq, u, hand, target, *, w=1.0: w * q, "keyword-only"),
        ("level", "must be a plain function"),
    ],
)
def test_a_cost_that_cannot_work_is_refused_at_once(cost, cause):
    with pytest.raises(ValueError, match=cause):
        agents.SPSA(THREE_LINK, cost=cost)


def test_a_jitted_cost_and_a_changed_constant_are_heeded():
    def toward(pose):
        return numba.njit(lambda q, dq, u, hand, target: q - pose)

    env = gym.make_vec("Arm3Link-v0", 1)
    for pose in (-0.5, 0.5):
        q = episodes_of(agents.FDSA(env, cost=toward(pose)), env, **START)["q"][-1]
        assert np.abs(q - pose).max() < 0.01


def test_it_survives_pickling_into_another_process(tmp_path):
    import cloudpickle

    agent = agents.MPPI(THREE_LINK, cost=lambda q, dq, u, hand, target: hand - target)
    (tmp_path / "agent").write_bytes(
        cloudpickle.dumps((agent, observation()), pickle.HIGHEST_PROTOCOL)
    )
    code = "import pickle; a, o = pickle.load(open('agent', 'rb')); print(a.predict(o)[0])"
    assert output_of(code, cwd=tmp_path) == str(agent.predict(observation())[0])


def test_it_keeps_what_it_read_whatever_happens_to_that_later():
    settings, table = types.ModuleType("settings"), np.full((3, 2), 0.1)
    settings.grid, shift = np.full((400, 400), 0.1), 0.1

    def helper(column=table[:, 1]):
        return column + shift

    def cost(q, dq, u, hand, target):
        return q - helper() - settings.grid[7, 7] - pair[0]

    pair, env = (table[:, 0],), gym.make_vec("Arm3Link-v0", 1)
    agent = agents.FDSA(env, cost=cost)
    table[:], settings.grid, shift, pair = 1.0, np.ones((400, 400)), 1.0, None
    for each in (agent, copy.deepcopy(agent), pickle.loads(pickle.dumps(agent))):
        assert np.abs(episodes_of(each, env, **START)["q"][-1] - 0.4).max() < 0.01


def test_a_name_without_a_value_and_a_weight_without_effect_are_named():
    with pytest.raises(ValueError, match="reads later, which has no value"):
        agents.SPSA(THREE_LINK, cost=lambda q, dq, u, hand, target: later * q)
    later = 1.0
    for planner in (agents.ILQR, agents.MPPI, agents.FDSA):
        with pytest.warns(UserWarning, match="replaces speed_weight:"):
            planner(THREE_LINK, cost=level, speed_weight=1.0)
