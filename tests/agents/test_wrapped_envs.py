"""An agent refuses an environment that it would misunderstand."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers as single
from gymnasium.wrappers import vector
from stable_baselines3.common import atari_wrappers, vec_env
from stable_baselines3.common.monitor import Monitor
from support import changed

import agents
from agents.environment import model_of
from arm_envs import TWO_LINK
from arm_envs.sb3 import ArmVecEnv

FLAT, GOAL = "arm_envs:Arm2Link-v0", "arm_envs:Arm2LinkGoal-v0"
LOW, HIGH = np.float32(-1), np.float32(1)

pytestmark = pytest.mark.filterwarnings("ignore:overflow encountered in cast")  # Gymnasium's own


class Appending(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (11,))


class Noisy(gym.ObservationWrapper):
    def observation(self, observation):
        raise AssertionError("A wrapper's code is never run")


class Shaping(gym.Wrapper):
    def step(self, action):
        self.last = np.clip(np.asarray(action), -1, 1)
        observation, reward, terminated, truncated, info = self.env.step(self.last)
        for value in observation:
            reward -= abs(value)
        return observation.copy(), reward, terminated, truncated, info


def observing(function):
    return lambda env: single.TransformObservation(env, function, env.observation_space)


def acting(function):
    return lambda env: single.TransformAction(env, function, env.action_space)


def check(env, change):
    """`change` is what a wrapper changes, or None."""
    if change:
        with pytest.raises(ValueError, match=f"changes the {change}"):
            model_of(env)
    else:
        *model, task = model_of(env)
        assert (*model, task.name) == (TWO_LINK, 0.02, 2, "reach")


@pytest.mark.parametrize(
    ("env_id", "wrap", "change"),
    [
        (FLAT, single.NormalizeObservation, "observations"),
        (GOAL, single.FlattenObservation, "observations"),
        (GOAL, lambda env: single.FilterObservation(env, ["observation"]), "observations"),
        (FLAT, lambda env: single.RescaleObservation(env, LOW, HIGH), "observations"),
        (FLAT, lambda env: single.FrameStackObservation(env, 2), "observations"),
        (FLAT, lambda env: single.DelayObservation(env, 1), "observations"),
        (FLAT, single.TimeAwareObservation, "observations"),
        (FLAT, observing(lambda seen: np.clip(seen, -10, 10)), "observations"),
        (FLAT, Appending, "observations"),
        (FLAT, lambda env: single.RescaleAction(env, 0 * LOW, HIGH), "actions"),
        (FLAT, lambda env: single.RescaleAction(env, 2 * LOW, 2 * HIGH), "actions"),
        (FLAT, acting(np.flip), "actions"),
        (FLAT, acting(np.tanh), "actions"),
        (FLAT, lambda env: single.StickyAction(env, 0.99), "control rate"),
        (FLAT, Shaping, None),
        (FLAT, Monitor, None),
        (FLAT, single.Autoreset, None),
        (FLAT, single.PassiveEnvChecker, None),
        (FLAT, single.RecordEpisodeStatistics, None),
        (FLAT, single.RenderCollection, None),
        (FLAT, single.HumanRendering, None),
        (FLAT, single.ClipAction, None),
        (FLAT, single.NormalizeReward, None),
        (FLAT, lambda env: single.ClipReward(env, -1, 0), None),
        (FLAT, single.FlattenObservation, None),
        (FLAT, lambda env: single.DtypeObservation(env, np.float64), None),
        (FLAT, lambda env: single.RescaleAction(env, LOW, HIGH), None),
        (FLAT, Noisy, "observations"),
        (FLAT, lambda env: single.ClipAction(Noisy(env)), "observations"),
        (FLAT, lambda env: single.ClipAction(single.RescaleAction(env, 0 * LOW, HIGH)), "actions"),
        (GOAL, Monitor, None),
    ],
)
def test_wrappers_of_a_single_environment(env_id, wrap, change):
    check(wrap(gym.make(env_id, render_mode="rgb_array")), change)


@pytest.mark.parametrize("skip", [single.MaxAndSkipObservation, atari_wrappers.MaxAndSkipEnv])
def test_frame_skips(skip):
    check(skip(gym.make(FLAT), 4), "control rate")


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
@pytest.mark.parametrize(
    ("env_id", "wrap", "change"),
    [
        (FLAT, vector.NormalizeObservation, "observations"),
        (GOAL, vector.FlattenObservation, "observations"),
        (FLAT, lambda env: vector.RescaleAction(env, 0 * LOW, HIGH), "actions"),
        (FLAT, lambda env: vector.RescaleAction(env, LOW, HIGH), None),
        (FLAT, lambda env: vector.DtypeObservation(env, np.float64), None),
        (FLAT, vector.ClipAction, None),
        (FLAT, vector.NormalizeReward, None),
        (FLAT, vector.DictInfoToList, None),
        (GOAL, vector.RecordEpisodeStatistics, None),
    ],
)
def test_wrappers_of_a_vector_environment(env_id, wrap, change, mode):
    check(wrap(gym.make_vec(env_id, 3, mode)), change)


@pytest.mark.parametrize(
    ("env_id", "wrap", "change"),
    [
        (FLAT, vec_env.VecNormalize, "observations"),
        (GOAL, vec_env.VecNormalize, "observations"),
        (FLAT, lambda env: vec_env.VecFrameStack(env, 2), "observations"),
        (GOAL, lambda env: vec_env.VecFrameStack(env, 2), "observations"),
        (GOAL, lambda env: vec_env.VecExtractDictObs(env, "observation"), "observations"),
        (FLAT, lambda env: vec_env.VecNormalize(env, norm_obs=False), None),
        (FLAT, vec_env.VecMonitor, None),
        (FLAT, vec_env.VecCheckNan, None),
    ],
)
def test_wrappers_of_an_sb3_vec_env(env_id, wrap, change):
    check(wrap(ArmVecEnv(env_id, 3)), change)


each_vectorizer = pytest.mark.parametrize(
    "vectorize",
    [
        gym.vector.SyncVectorEnv,
        gym.vector.AsyncVectorEnv,
        vec_env.DummyVecEnv,
        lambda makers: vec_env.SubprocVecEnv(makers, "fork"),
    ],
)


@each_vectorizer
@pytest.mark.parametrize(
    ("make", "refusal"),
    [
        (lambda: single.StickyAction(gym.make(FLAT), 0.2), "changes the control rate"),
        (lambda: acting(np.flip)(gym.make(FLAT)), "changes the actions"),
        (lambda: gym.make(FLAT, arm=changed(TWO_LINK, masses=3.0)), "Row 1 .* another arm"),
        (lambda: gym.make(FLAT, dt=0.01), "Row 1 .* another dt"),
    ],
)
def test_each_row_of_a_vectorizer_is_looked_into(vectorize, make, refusal):
    env = vectorize([lambda: gym.make(FLAT), make])
    with pytest.raises(ValueError, match=refusal):
        model_of(env)
    env.close()


@each_vectorizer
@pytest.mark.parametrize("env_id", [FLAT, GOAL])
def test_a_vectorizer_of_harmless_wrappers_is_taken(vectorize, env_id):
    env = vectorize([lambda: Monitor(single.ClipAction(gym.make(env_id)))] * 2)
    check(env, None)
    env.close()


@each_vectorizer
def test_a_changed_space_is_seen_in_any_process(vectorize):
    env = vectorize([lambda: single.RescaleAction(gym.make(FLAT), 0 * LOW, HIGH)] * 2)
    check(env, "actions")
    env.close()


@each_vectorizer
def test_a_vectorizer_of_other_environments_is_refused_and_lives_on(vectorize):
    env = vectorize([lambda: gym.make("Pendulum-v1")])
    with pytest.raises(ValueError, match="needs an arm_envs environment"):
        model_of(env)
    env.reset()
    env.close()


@pytest.mark.parametrize("name", ["pd", "ppo"])
def test_controllers_and_policies_are_refused_and_take_the_bare_environment(name):
    env = vec_env.VecMonitor(vec_env.VecNormalize(ArmVecEnv(FLAT, 2)))
    with pytest.raises(ValueError, match="VecNormalize changes the observations"):
        agents.load(name, env)
    assert agents.load(name, env.unwrapped).arm == TWO_LINK
