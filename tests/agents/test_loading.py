"""`agents.load` takes all that `--agents` takes."""

import pickle
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import agents
from agents.gain_file import Gains, write_gains
from agents.specs import resolve
from arm_envs import THREE_LINK, TWO_LINK

FACTORY = """
from __future__ import annotations
import dataclasses
import agents

@dataclasses.dataclass
class Settings:
    kp: float = 70.0

def make(env):
    return agents.PD(env, kp=Settings().kp)
"""


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


def test_options_come_from_the_name_and_from_keywords():
    options = agents.load("osc:adaptive,kp=50,kv=3", TWO_LINK, kv=9).options
    assert (options.adaptive, options.kp, options.kv) == (True, 50, 9)
    assert agents.load("spsa:shield", TWO_LINK, seed=4).agent.options.seed == 4
    assert agents.load("spsa:seed=4", TWO_LINK, seed=0).options.seed == 0
    assert agents.load("ppo:shield", TWO_LINK, seed=2).agent.training["seed"] == 2
    with pytest.raises(ValueError, match="Unknown policy option 'kp'"):
        agents.load("ppo", TWO_LINK, kp=1)


@pytest.mark.filterwarnings("error")
def test_a_gain_file_loads_and_warns_on_another_arm():
    write_gains(Path("gains.toml"), Gains("pd", {"kp": 123.0}, TWO_LINK, shield=True))
    assert agents.load(Path("gains.toml"), TWO_LINK).agent.options.kp == 123
    with pytest.warns(UserWarning, match="gains.toml was tuned on another arm"):
        agents.load("gains.toml", THREE_LINK)


def test_a_policy_acts_the_same_after_pickling():
    observation, _ = gym.make("Arm2Link-v0").reset(seed=0)
    policy = agents.load("apg", TWO_LINK)
    action, _ = policy.predict(observation)
    assert np.array_equal(pickle.loads(pickle.dumps(policy)).predict(observation)[0], action)


def test_a_baseline_loads_on_a_vector_environment():
    envs = gym.make_vec("Arm2Link-v0", 3)
    actions, _ = agents.load("zero", envs).predict(envs.reset(seed=0)[0])
    assert np.array_equal(actions, np.zeros((3, 2)))


@pytest.mark.parametrize("spec", ["own_factory:make", "own_factory.py:make"])
def test_a_factory_loads_by_its_module_or_file_and_travels_without_it(spec):
    Path("own_factory.py").write_text(FACTORY)
    assert agents.load(spec, TWO_LINK).options.kp == 70
    pickled = pickle.dumps(resolve(spec).entries(TWO_LINK)[0].build)
    Path("own_factory.py").unlink()
    sys.modules.pop("own_factory", None)
    assert pickle.loads(pickled)(TWO_LINK).options.kp == 70
