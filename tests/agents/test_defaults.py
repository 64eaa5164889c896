"""The range over which the controllers' defaults work, and the warnings outside it."""

import gymnasium as gym
import numpy as np
import pytest

import agents
from agents.loading import CONTROLLERS
from arm_envs import THREE_LINK
from benchmarks.random_arms import random_arm

each_controller = pytest.mark.parametrize("name", CONTROLLERS)


def successes(name, arm, rows, dt=0.02, **options):
    steps = max(30, round(2 / dt))
    task = {"arm": arm, "dt": dt, "substeps": max(2, round(dt / 0.01)), "max_episode_steps": steps}
    env = gym.make_vec("ArmReach-v0", rows, **task)
    agent, observations, state = agents.load(name, env, **options), env.reset(seed=0)[0], None
    for _ in range(steps):
        actions, state = agent.predict(observations, state)
        observations, _, _, _, info = env.step(actions)
    return info["is_success"]


@pytest.mark.parametrize(("dt", "rows"), [(0.001, 1), (0.05, 20), (0.1, 20)])
@each_controller
def test_they_reach_at_any_control_rate(name, dt, rows):
    assert successes(name, THREE_LINK, rows, dt).mean() >= 0.9


@pytest.mark.parametrize("horizon", [3, 30])
@pytest.mark.parametrize("name", ["spsa", "fdsa", "ilqr"])
def test_they_reach_with_any_horizon(name, horizon):
    assert successes(name, THREE_LINK, 1 if name == "fdsa" else 3, horizon=horizon).all()


@each_controller
def test_they_reach_with_sixteen_links(name):
    arms, rows = (2, 1) if name in ("ilqr", "mppi") else (5, 4)
    assert np.mean([successes(name, random_arm(seed, 16), rows) for seed in range(arms)]) >= 0.9


def test_the_search_for_a_sampled_torque_never_whips_a_chain_that_buckles():
    env = gym.make_vec("ArmReach-v0", 500, arm=random_arm(1, 16))
    spins = np.random.default_rng(0).uniform(-6, 6, (500, 16))  # rad/s of each link, at odds
    observations, _ = env.reset(seed=0, options={"dq": np.diff(spins, prepend=0)})
    env.step(agents.PD(env).predict(observations)[0])
    assert np.abs(env.dq.cumsum(axis=1)).max() < 150  # unguarded, some in a hundred diverge


@pytest.mark.parametrize(
    ("arm", "dt", "options", "cause"),
    [
        (THREE_LINK, 0.0005, {}, "dt of 0.001 to 0.1 s.*0.0005"),
        (THREE_LINK, 0.2, {}, "dt of 0.001 to 0.1 s.*0.2"),
        (random_arm(0, 17), 0.02, {}, "up to 16 links.*17"),
        (THREE_LINK, 0.02, {"horizon": 31}, "horizon"),
    ],
)
def test_outside_what_was_measured_there_is_a_warning(arm, dt, options, cause):
    env = gym.make("ArmReach-v0", arm=arm, dt=dt, substeps=20)
    with pytest.warns(UserWarning, match=cause):
        agents.SPSA(env, **options)
