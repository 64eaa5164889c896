"""Integral action, and the baseline `pid`."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import episodes_of

import agents
import benchmarks
from arm_envs import THREE_LINK as ARM

START = {"q": [0.5, 1.0, -0.9], "target": ARM.hand([0.52, 1.0, -0.9])}


def test_the_integral_grows_by_ki_times_the_feedback():
    seen, _ = gym.make("Arm3Link-v0").reset(options=START)
    plain, _ = agents.PD(ARM).predict(seen)
    feedback = plain * ARM.max_torque - ARM.gravity_torque(START["q"])
    agent, state = agents.PD(ARM, ki=3.0), None
    for step in range(4):
        action, state = agent.predict(seen, state)
        assert_allclose((action - plain) * ARM.max_torque, step * 3.0 * 0.02 * feedback, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "options"),
    [("pd", {}), ("lqr", {}), ("osc", {}), ("pd", {"delay": 2}), ("pd", {"sampled": True})],
)
def test_it_removes_the_steady_error_of_a_load(name, options):
    flaws = {"payload": 0.2, "latency": 0.02 * options.get("delay", 0)}
    env = gym.make_vec("Arm3Link-v0", 20, disturbances=flaws, max_episode_steps=200)
    without, with_it = (
        np.median(episodes_of(agents.load(name, env, ki=ki, **options), env)["distance"][-1])
        for ki in (0.0, 4.0)
    )
    assert with_it < 5e-4 < 4e-3 < without


def test_it_holds_the_arm_without_gravity_compensation():
    env = gym.make_vec("Arm3Link-v0", 1, max_episode_steps=200)
    agent = agents.PD(env, ki=4.0, gravity_compensation=False)
    assert episodes_of(agent, env, **START)["distance"][-1] < 1e-3


def test_a_stalled_arm_winds_up_no_more_than_the_motors_have():
    env = gym.make("Arm3Link-v0")
    stalled, _ = env.reset(options=START | {"target": ARM.hand([0.7, 1.0, -0.9])})
    agent, state = agents.PD(env, ki=6.0), None
    for _ in range(500):
        action, state = agent.predict(stalled, state)
    assert np.abs(action).max() == 1 and (np.abs(state[0][0, -3:]) < ARM.max_torque).all()
    seen = stalled
    for _ in range(60):
        action, state = agent.predict(seen, state)
        seen, *_, info = env.step(action)
    assert info["is_success"]


def test_it_is_refused_beside_adaptation():
    with pytest.raises(ValueError, match=r"adaptive=True.*ki="):
        agents.load("pid", ARM, adaptive=True)


def test_pid_copes_with_hardware_and_adaptation_settles_sooner():
    pid, adaptive = benchmarks.evaluate(
        ["pid", "pd:adaptive"], "Arm3Link-v0", scenario="hardware", episodes=100
    )
    assert pid["success_rate"] > 0.85
    assert adaptive["settle_time_mean"] < 0.7 * pid["settle_time_mean"]
