"""What every agent promises. Listing a controller or shipping a policy puts it under test."""

import copy
import dataclasses
import inspect
import pickle
import pydoc
import re

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from support import rollout, sample_observations

import agents
from agents.loading import CONTROLLERS, shipped_names
from arm_envs import THREE_LINK, TWO_LINK
from arm_envs.sb3 import ArmVecEnv

FORMS = [(name, {}) for name in [*CONTROLLERS, *shipped_names()]]
FORMS += [("pd", {"adaptive": True, "delay": 1}), ("ilqr", {"adaptive": True})]


@pytest.fixture(params=FORMS, ids=lambda form: "-".join([form[0], *form[1]]))
def agent(request):
    name, options = request.param
    return agents.load(name, THREE_LINK, **options)


def test_a_batch_equals_its_rows_and_stays_in_the_action_space(agent):
    observations = sample_observations()
    actions, _ = agent.predict(observations)
    assert actions.dtype == np.float32 and all(action in agent.action_space for action in actions)
    assert_array_equal(actions, [agent.predict(row.tolist())[0] for row in observations])
    assert_array_equal(actions, agent.predict(np.asfortranarray(observations, float))[0])


def test_equal_arguments_give_equal_answers_and_are_left_unchanged(agent):
    first, second = sample_observations(), sample_observations(steps=4)
    fresh = pickle.loads(pickle.dumps(agent))
    _, state = agent.predict(first)
    kept = copy.deepcopy((second, state))
    answer = agent.predict(second, state)
    np.testing.assert_equal((second, state), kept)
    agent.predict(first[::-1])
    np.testing.assert_equal(agent.predict(second, state), answer)
    np.testing.assert_equal(fresh.predict(second, state), answer)
    np.testing.assert_equal(copy.deepcopy(agent).predict(second, state), answer)


def test_episode_start_clears_just_its_rows(agent):
    _, state = agent.predict(sample_observations())
    later, starts = sample_observations(steps=4), np.array([True, False, False, True, False])
    expected = np.where(starts[:, None], agent.predict(later)[0], agent.predict(later, state)[0])
    assert_array_equal(agent.predict(later, state, starts)[0], expected)


def test_a_wild_row_never_spoils_the_rest(agent):
    observations = sample_observations()
    wild = observations.copy()
    wild[1], wild[2, 6:] = 0.0, 3e38
    wild[3] = [1, 1, 1, *[0] * 10]  # straight, with the target on the base
    actions, state = agent.predict(wild)
    assert np.abs(actions).max() <= 1 and np.abs(agent.predict(wild, state)[0]).max() <= 1
    assert_array_equal(actions[[0, 4]], agent.predict(observations)[0][[0, 4]])


def test_bad_observations_name_their_cause(agent):
    with pytest.raises(ValueError, match=r"3 links.*another arm"):
        agent.predict(sample_observations("Arm2Link-v0")[0])
    observations = sample_observations()
    observations[3, 7] = np.nan
    with pytest.raises(ValueError, match="row 3 is not finite"):
        agent.predict(observations)


@pytest.mark.filterwarnings("ignore:Evaluation environment is not wrapped")
def test_it_works_in_evaluate_policy(agent):
    several = (
        ArmVecEnv("Arm3Link-v0", 3, seed=0),
        make_vec_env(lambda: gym.make("Arm3Link-v0"), 3, seed=0),
    )
    single = gym.make("Arm3Link-v0")
    single.reset(seed=0)
    means = [evaluate_policy(agent, env, 3)[0] for env in (*several, single)]
    assert means[0] == pytest.approx(means[1], abs=1e-3) and min(means) > -60


def test_it_drives_the_goal_environment(agent):
    delay = agent.options.delay if hasattr(agent, "options") else 0
    info, _ = rollout(agent, gym.make_vec("Arm3LinkGoal-v0", 8, disturbances={"delay": delay}))
    assert info["is_success"].mean() >= 0.75


@pytest.mark.parametrize("make", [gym.make, gym.make_vec, lambda *a, **k: ArmVecEnv(*a, 2, **k)])
def test_the_model_comes_from_any_kind_of_environment(make):
    agent = agents.PD(make("Arm3Link-v0", dt=0.01))
    assert (agent.arm, agent.dt) == (THREE_LINK, 0.01)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: agents.load("lqq", THREE_LINK), "Did you mean 'lqr'"),
        (lambda: agents.PD(THREE_LINK, kpp=1), "Did you mean 'kp'"),
        (lambda: agents.PD(THREE_LINK, kp=-1), "kp must be"),
        (lambda: agents.PD(THREE_LINK, goal_angles=[0, 0]), "goal_angles must have 3"),
        (lambda: agents.LQR(THREE_LINK, linearization="exact"), "fdsa, spsa, orthogonal, analytic"),
        (lambda: agents.LQR(THREE_LINK, linearization="spsa", samples=8), "singular.*at least 9"),
        (lambda: agents.ILQR(THREE_LINK, horizon=10**6), "horizon"),
        (lambda: agents.OSC(gym.make("CartPole-v1")), "needs an arm_envs environment"),
        (lambda: agents.ILQR(THREE_LINK).predict(np.zeros(13), (np.zeros(3),)), "state must be"),
    ],
)
def test_bad_options_name_their_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.parametrize(
    ("name", "attribute", "value"),
    [
        ("pd", "arm", TWO_LINK),
        ("pd", "dt", 0.01),
        ("pd", "options", agents.PD(THREE_LINK, kp=10).options),
        ("pd", "kp", 10.0),
        ("ilqr", "cost", lambda q, dq, u, hand, target: q),
        ("ppo", "arm", TWO_LINK),
        ("shield", "agent", agents.OSC(THREE_LINK)),
        ("shield", "margin", 0.1),
    ],
)
def test_a_change_that_would_have_no_effect_is_refused(name, attribute, value):
    agent = agents.load(name.replace("shield", "pd"), THREE_LINK)
    agent = agents.Shield(agent, THREE_LINK) if name == "shield" else agent
    for each in (agent, copy.deepcopy(agent)):
        before = getattr(each, attribute, None)
        with pytest.raises(AttributeError, match=f"{attribute} is fixed.*Make another"):
            setattr(each, attribute, value)
        assert getattr(each, attribute, None) is before


def test_a_subclass_may_keep_attributes_of_its_own():
    class Counting(agents.SPSA):
        def __init__(self, env):
            super().__init__(env)
            self.arm, self.seed, self.calls = env.unwrapped.arm, 3, 0

    assert Counting(gym.make("Arm3Link-v0")).seed == 3


@pytest.mark.parametrize(
    "build",
    [
        lambda env: agents.load("ppo-hardware", env),
        lambda env: agents.PD(env, delay=1),
        lambda env: agents.ILQR(env, adaptive=True),
        lambda env: agents.Shield(agents.load("ppo-robust", env), env),
        lambda env: agents.Shield(agents.PD(env), env, delay=1),
        agents.PID,
        agents.MPPI,
    ],
)
def test_a_run_of_calls_without_the_state_is_refused(build):
    env = gym.make("Arm3Link-v0")
    agent, observation = build(env), env.reset(seed=0)[0]
    for _ in range(25):  # episodes of two steps
        first, state = agent.predict(observation)
        agent.predict(observation, state)
    for not_a_start in (None, np.zeros(1, bool)):
        for _ in range(25):
            agent.predict(observation, episode_start=True)
        for _ in range(19):
            assert (agent.predict(observation, None, not_a_start)[0] == first).all()
        for _ in range(2):
            with pytest.raises(ValueError, match="needs its state"):
                agent.predict(observation, None, not_a_start)


@pytest.mark.parametrize("name", [*agents.CONTROLLER_MODULES, "PID", "Shield"])
def test_help_names_and_explains_every_option(name):
    kind = getattr(agents, name)
    parameters = inspect.signature(kind).parameters
    for field in dataclasses.fields(kind.Options):
        assert parameters[field.name].default == field.default
        assert re.search(
            rf"{field.name}: \S", pydoc.render_doc(kind.__init__).partition("Args:")[2]
        )


def test_a_repr_shows_the_arm_the_task_and_the_options():
    env = gym.make("Arm3LinkObstacles-v0")
    agent = agents.PD(env, kp=300, kv=30, max_speed=10, sampled=False)
    setting = "<3 links, obstacles, torque>"
    assert repr(agent) == f"PD({setting}, sampled=False, kp=300, kv=30, max_speed=10)"
    assert repr(agents.Shield(agent, env)).startswith(f"Shield({agent!r}, {setting}")
