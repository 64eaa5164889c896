import pickle

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import STOPS, changed, episodes_of

import agents
from agents.specs import resolve
from arm_envs import THREE_LINK, Arm
from benchmarks.common.scenarios import SCENARIOS
from benchmarks.common.tasks import choose_task
from benchmarks.random_arms import random_arm

ENV = "Arm3LinkObstacles-v0"


class Steady:
    def __init__(self, action):
        self.action = np.asarray(action)

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return np.broadcast_to(self.action, (*np.shape(observation)[:-1], len(self.action))), state


@pytest.mark.parametrize(
    "build",
    [
        agents.PD,
        lambda _: agents.OSC(THREE_LINK),
        lambda env: agents.load("sac", env),
        lambda _: Steady([1.0, -1.0, 1.0]),
    ],
)
def test_it_keeps_any_agent_clear_within_the_torque_limits(build):
    env = gym.make_vec(ENV, 200)
    played = episodes_of(agents.Shield(build(env), env), env)
    assert played["cost"].any(axis=0).mean() <= 0.01 and np.abs(played["action"]).max() <= 1


def test_it_slides_round_often_and_works_on_other_arms():
    for arm in (THREE_LINK, *(random_arm(seed, 3) for seed in range(3))):
        env = gym.make_vec("ArmObstacles-v0", 50, arm=arm, substeps=4)
        played = episodes_of(agents.Shield(agents.OSC(env), env), env)
        assert played["cost"].any(axis=0).mean() <= 0.02 and played["is_success"][-1].mean() > 0.25


def test_it_changes_nothing_when_all_is_clear():
    env, far = gym.make_vec(ENV, 50), [[0.9, 0, 0.1], [0, -0.9, 0.1], [5, 5, 1]]
    for agent in (agents.PD(env), Steady([1.5, 0.1, -0.3])):
        bare, shielded = (
            episodes_of(each, env, obstacles=far) for each in (agent, agents.Shield(agent, env))
        )
        assert_array_equal(bare["action"], shielded["action"], strict=True)


def test_it_keeps_clear_of_stops():
    arm = changed(THREE_LINK, **STOPS)
    env = gym.make_vec("ArmReach-v0", 8, arm=arm)
    for action in ([1.0, 1, 1], [-1.0, 1, -1]):
        q = episodes_of(agents.Shield(Steady(action), env), env, q=[0, 1, 0])["q"]
        room = np.minimum(q - arm.min_angle, arm.max_angle - q)
        assert room.min() > 0.005 and room.min(axis=(0, 2)).max() < 0.05


@pytest.mark.parametrize("inside", [0.0, 0.005])
@pytest.mark.parametrize("name", ["pd", "osc"])
def test_it_lets_an_arm_leave_its_stops(name, inside):
    arm = changed(THREE_LINK, **STOPS)
    env = gym.make_vec("ArmReach-v0", 64, arm=arm, max_episode_steps=300)  # sliding can be slow
    low = np.random.default_rng(0).random((64, 3)) < 0.5
    corners = np.where(low, arm.min_angle + inside, arm.max_angle - inside)
    played = episodes_of(agents.Shield(agents.load(name, env), env), env, q=corners)
    assert played["is_success"][-1].mean() >= 0.95


def test_it_warns_of_stops_that_leave_no_room():
    arm = changed(THREE_LINK, min_angle=[None, None, 0], max_angle=[None, None, 0.02])
    with pytest.warns(UserWarning, match="Joint 2's stops are only 0.02 rad apart"):
        agents.Shield(Steady([0, 0, 0]), arm)


def test_it_adapts_with_its_agent_which_learns_from_the_torques_that_were_sent():
    env = gym.make_vec(ENV, 100, disturbances=SCENARIOS["hardware"].disturbances)
    shield = agents.Shield(agents.OSC(env, adaptive=True), env)
    played = episodes_of(shield, env)
    assert played["cost"].any(axis=0).mean() <= 0.03 and played["is_success"][-1].mean() > 0.3
    observations, state = env.reset(seed=0)[0], None
    for _ in range(40):
        actions, state = shield.predict(observations, state)
        observations = env.step(actions)[0]
    ours, its = shield.estimates(state), shield.agent.estimates(state[0])
    assert np.median(np.abs(ours.payload - its.payload)) < 1e-3


def test_it_keeps_the_contract():
    env = gym.make_vec(ENV, 9)
    shield = agents.Shield(agents.PD(env, adaptive=True), env)
    env.reset(seed=0)
    seen = [env.step(np.full((9, 3), 0.5))[0] for _ in range(8)][-1]
    actions, state = shield.predict(seen)
    kept = pickle.dumps(state)
    assert_array_equal(actions, [shield.predict(row)[0] for row in seen])
    assert_array_equal(actions, shield.predict(seen, state, np.ones(9, bool))[0])
    assert_array_equal(
        shield.predict(seen, state)[0], pickle.loads(pickle.dumps(shield)).predict(seen, state)[0]
    )
    assert pickle.dumps(state) == kept and (actions != shield.agent.predict(seen)[0]).any()


@pytest.mark.parametrize(
    ("agent", "cause"),
    [
        (Steady([np.nan, 0, 0]), "action in row 0 is not finite"),
        (Steady([0.0]), r"shape \(3,\)"),
        ("pd", "agent with predict"),
        (agents.PD, "agent with predict"),
    ],
)
def test_a_bad_agent_is_named(agent, cause):
    env = gym.make(ENV)
    with pytest.raises(ValueError, match=cause):
        agents.Shield(agent, env).predict(env.reset(seed=0)[0])


@pytest.mark.parametrize(
    "spec", ["pd:adaptive,shield", "pd:shield=true,adaptive", "pd:kp=90,shield,adaptive"]
)
def test_shield_may_stand_anywhere_among_a_specs_options(spec):
    task = choose_task(ENV, None)
    built = resolve(spec).entries(task.make())[0].build(task.make())
    assert (
        isinstance(built, agents.Shield) and built.options.adaptive and built.agent.options.adaptive
    )


def test_it_looks_as_far_ahead_as_a_heavy_arm_takes_to_stop_and_refuses_one_that_cannot():
    heavy = Arm([0.5, 0.4, 0.3], [20, 15, 10], max_torque=[8, 4, 1], gravity=0)
    env = gym.make_vec("ArmObstacles-v0", 10, arm=heavy, max_episode_steps=-1)
    shield, (seen, _) = agents.Shield(Steady([1.0, 0, 0]), env), env.reset(seed=0)
    for _ in range(500):
        seen, _, _, _, info = env.step(shield.predict(seen)[0])
        assert not info["cost"].any()
    with pytest.raises(ValueError, match="joint 1 is passive"):
        agents.Shield(Steady([0, 0, 0]), changed(heavy, max_torque=[8, 0, 1]))


def test_a_model_inside_keeps_its_normalisation():
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecNormalize

    from arm_envs.sb3 import ArmVecEnv

    model = PPO("MlpPolicy", normalizer := VecNormalize(ArmVecEnv(ENV, 2)), seed=0)
    normalizer.obs_rms.mean += 1.0
    env = gym.make(ENV)
    seen, _ = env.reset(seed=0, options={"obstacles": [[5, 5, 1]] * 3})
    expected = model.predict(normalizer.normalize_obs(seen), deterministic=True)[0]
    assert_array_equal(agents.Shield(model, env).predict(seen)[0], expected)
