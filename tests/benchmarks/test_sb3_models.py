"""Users' Stable-Baselines3 models, in the layouts that SB3 and the RL Zoo save them in."""

import re
import shutil
import sys
import types
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize
from support import sample_observations

import agents
import benchmarks
from agents.specs import resolve
from arm_envs.sb3 import ArmVecEnv
from benchmarks.common.tasks import choose_task

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ENV, GOAL_ENV = "Arm2Link-v0", "Arm2LinkGoal-v0"
ALGORITHMS = {
    "PPO": {"n_steps": 16, "batch_size": 16, "n_epochs": 1},
    "A2C": {},
    "SAC": {"buffer_size": 100},
    "DDPG": {"buffer_size": 100},
}
TRAINER = """
import torch
from stable_baselines3.common.buffers import RolloutBuffer

class Linear:
    def __call__(self, remaining): return 0.01 * remaining
class Buffer(RolloutBuffer): pass
class Activation(torch.nn.ELU): pass
"""


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def trained(
    path,
    statistics=None,
    *,
    seed=0,
    name="PPO",
    env=ENV,
    wrap=None,
    callback=None,
    normalize=None,
    **options,
):
    """Normalised if `statistics` is given, and they are saved there unless it is True."""
    envs = DummyVecEnv([lambda: (wrap or (lambda env: env))(gym.make(env))])
    envs = VecNormalize(envs, **normalize or {}) if statistics else envs
    policy = "MultiInputPolicy" if "Goal" in env else "MlpPolicy"
    model = getattr(sb3, name)(policy, envs, seed=seed, device="cpu", **ALGORITHMS[name] | options)
    model.learn(32, callback).save(path)
    if isinstance(statistics, str):
        Path(statistics).parent.mkdir(parents=True, exist_ok=True)
        envs.save(statistics)
    return model


def assert_acts_with(spec, statistics, name="PPO", env_id=ENV):
    """As SB3's own documentation loads a model and its statistics."""
    task, observations = choose_task(env_id, None), sample_observations(env_id)
    (entry,) = resolve(spec).entries(task.make())
    ours = entry.build(task.make()).predict(observations, deterministic=True)[0]
    if statistics:
        envs = VecNormalize.load(statistics, DummyVecEnv([task.make]))
        observations = envs.normalize_obs(observations)
    model = getattr(sb3, name).load(spec.partition(":")[0], device="cpu")
    np.testing.assert_array_equal(ours, model.predict(observations, deterministic=True)[0])
    assert Path(statistics or "not normalised").name in entry.note


def refusal(spec, env=ENV):
    with pytest.raises(ValueError) as caught:
        benchmarks.evaluate(spec, env, episodes=1)
    return str(caught.value)


def test_every_model_of_a_zoo_run_gets_the_runs_statistics():
    statistics = f"run/{ENV}/vecnormalize.pkl"
    Path("run").mkdir()
    trained(f"run/{ENV}.zip", statistics, callback=CheckpointCallback(16, "run"))
    shutil.copy("run/rl_model_32_steps.zip", "run/best_model.zip")
    for name in (ENV, "best_model", "rl_model_16_steps"):
        assert_acts_with(f"run/{name}.zip", statistics)


def test_each_checkpoint_gets_the_statistics_of_its_own_step():
    callback = CheckpointCallback(16, ".", "my_arm", save_vecnormalize=True)
    trained("final.zip", "vecnormalize.pkl", callback=callback)
    for steps in 16, 32:
        assert_acts_with(f"my_arm_{steps}_steps.zip", f"my_arm_vecnormalize_{steps}_steps.pkl")


@pytest.mark.parametrize(
    ("name", "env"), [("PPO", ENV), ("A2C", ENV), ("SAC", ENV), ("SAC", GOAL_ENV)]
)
def test_statistics_in_a_shared_folder_go_only_to_their_own_model(name, env):
    trained("raw.zip", name=name, env=env)
    trained("stranger.zip", True, seed=1, name=name, env=env)
    trained("owner.zip", "vec_normalize.pkl", name=name, env=env)
    assert_acts_with("owner.zip", "vec_normalize.pkl", name, env)
    assert_acts_with("raw.zip" if env == ENV else "raw.zip:statistics=none", None, name, env)
    assert "stranger.zip:statistics=" in refusal("stranger.zip", env)


def test_statistics_from_later_in_the_same_training_must_be_named():
    trained("final.zip", "vecnormalize.pkl", callback=CheckpointCallback(16, "."))
    assert "Name its statistics" in refusal("rl_model_16_steps.zip")
    assert_acts_with("rl_model_16_steps.zip:statistics=vecnormalize.pkl", "vecnormalize.pkl")


def test_statistics_left_over_from_an_earlier_model_of_that_name_are_refused():
    trained("model.zip", "model_vecnormalize.pkl")
    assert_acts_with("model.zip", "model_vecnormalize.pkl")
    trained("model.zip", True, seed=1)
    assert "Name its statistics" in refusal("model.zip")


def test_the_user_names_statistics_that_lie_elsewhere():
    trained("model.zip", "far away/a=1,b.pkl")
    trained("three.zip", "three.pkl", env="Arm3Link-v0")
    Path("cut.pkl").write_bytes(Path("three.pkl").read_bytes()[:200])
    assert "trained on normalised observations. Name its" in refusal("model.zip")
    assert_acts_with("model.zip:statistics=far away/a=1,b.pkl", "far away/a=1,b.pkl")
    assert "other observations" in refusal("model.zip:statistics=three.pkl")
    assert "cut short" in refusal("model.zip:statistics=cut.pkl")
    Path("cut.zip").write_bytes(Path("three.zip").read_bytes()[:200])
    assert "no Stable-Baselines3 model" in refusal("cut.zip")
    assert "Did you mean 'statistics'" in refusal("model.zip:stats=three.pkl")
    with pytest.warns(UserWarning, match="trained on normalised"):
        assert_acts_with("model.zip:statistics=none", None)


def test_a_loaded_model_that_has_lost_its_normalisation_is_not_scored():
    trained("model.zip", True)
    (result,) = benchmarks.evaluate(sb3.PPO.load("model.zip", device="cpu"), ENV, episodes=1)
    assert "has no VecNormalize" in result["error"] and result["success_rate"] is None


def test_another_action_space_is_refused():
    bounds = np.zeros(2, np.float32), np.ones(2, np.float32)
    model = trained("model.zip", wrap=lambda env: gym.wrappers.RescaleAction(env, *bounds))
    assert "action space Box(0.0, 1.0" in refusal("model.zip")
    assert "action space Box(0.0, 1.0" in benchmarks.evaluate(model, ENV, episodes=1)[0]["error"]


def assert_acts_as(model, env_id=ENV):
    task, observations = choose_task(env_id, None), sample_observations(env_id)
    ours = agents.load("model.zip", task.make()).predict(observations, deterministic=True)[0]
    np.testing.assert_array_equal(ours, model.predict(observations, deterministic=True)[0])


@pytest.mark.parametrize(
    ("name", "env", "options"),
    [
        (
            "SAC",
            ENV,
            {
                "optimize_memory_usage": True,
                "replay_buffer_kwargs": {"handle_timeout_termination": False},
            },
        ),
        ("SAC", ENV, {"use_sde": True, "n_steps": 3, "ent_coef": np.float32(0.1)}),
        ("SAC", GOAL_ENV, {"replay_buffer_class": sb3.HerReplayBuffer}),
        ("PPO", ENV, {"use_sde": True, "policy_kwargs": {"squash_output": True}}),
        ("DDPG", ENV, {"policy_kwargs": {"net_arch": [8], "activation_fn": torch.nn.ELU}}),
    ],
)
def test_a_model_acts_as_it_did_whatever_its_options(name, env, options):
    assert_acts_as(trained("model.zip", name=name, env=env, **options), env)


@pytest.fixture
def trainer(monkeypatch):
    """A module that only the machine of the training has."""
    monkeypatch.setitem(sys.modules, "trainer", module := types.ModuleType("trainer"))
    exec(TRAINER, vars(module))
    return module


def test_what_only_training_needs_may_be_missing(trainer):
    schedules = dict.fromkeys(["learning_rate", "clip_range", "clip_range_vf"], trainer.Linear())
    model = trained("model.zip", rollout_buffer_class=trainer.Buffer, **schedules)
    del sys.modules["trainer"]
    assert_acts_as(model)


@pytest.mark.parametrize("missing", ["module", "class"])
def test_a_missing_part_of_the_policy_is_refused(trainer, missing):
    trained("model.zip", policy_kwargs={"activation_fn": trainer.Activation})
    del trainer.Activation
    if missing == "module":
        del sys.modules["trainer"]
    assert re.search("does not load .*trainer", refusal("model.zip"))


def test_a_missing_sb3_contrib_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "sb3_contrib", module := types.ModuleType("sb3_contrib"))
    exec(TRAINER, vars(module))
    trained("model.zip", policy_kwargs={"activation_fn": module.Activation})
    monkeypatch.setitem(sys.modules, "sb3_contrib", None)
    assert "pip install sb3-contrib" in refusal("model.zip")


@pytest.mark.parametrize("name", ["PPO", "SAC"])
@pytest.mark.parametrize("key", ["observation", "achieved_goal", "desired_goal"])
def test_statistics_of_some_keys_are_applied_and_missed(name, key):
    options = {"name": name, "env": GOAL_ENV, "normalize": {"norm_obs_keys": [key]}}
    callback = CheckpointCallback(16, ".", save_vecnormalize=True)
    trained("model.zip", "vecnormalize.pkl", callback=callback, **options)
    assert_acts_with("model.zip", "vecnormalize.pkl", name, GOAL_ENV)
    assert_acts_with("rl_model_16_steps.zip", "rl_model_vecnormalize_16_steps.pkl", name, GOAL_ENV)
    Path("vecnormalize.pkl").unlink()
    if (name, key) != ("PPO", "desired_goal"):  # nothing in that file shows it
        assert "trained on normalised" in refusal("model.zip", GOAL_ENV)


@pytest.mark.parametrize("env", [ENV, GOAL_ENV])
def test_statistics_of_rewards_alone_are_not_taken_for_those_of_observations(env):
    trained("model.zip", "vecnormalize.pkl", env=env, normalize={"norm_obs": False})
    assert_acts_with("model.zip", None, env_id=env)
    trained("model.zip", True, env=env)
    assert "trained on normalised" in refusal("model.zip", env)


def test_a_folder_of_models_is_one_row_with_the_spread_over_its_seeds(cli, blank_charts):
    Path("runs/a").mkdir(parents=True)
    trained("runs/b.zip", "runs/b_vecnormalize.pkl", seed=3)
    trained("runs/a/model.zip", "runs/a/vecnormalize.pkl", seed=10)
    Path("runs/._b.zip").write_text("what macOS leaves on a stick")
    together, *apart = benchmarks.evaluate(
        ["runs", "runs/b.zip", "runs/a/model.zip"], ENV, episodes=2
    )
    seeds = {each["seed"]: each["training_steps"] for each in together["seeds"]}
    assert seeds == {3: 32, 10: 32}
    returns = [each["return_mean"] for each in together["seeds"]]
    assert returns == [each["return_mean"] for each in apart] and returns[0] != returns[1]
    assert re.findall(r"normalised by (\w+)", together["note"]) == [
        "b_vecnormalize",
        "vecnormalize",
    ]
    assert "± 0.0% over 2 seeds" in cli(f"run --env {ENV} --agents runs --episodes 1")[1]

    seen, env = sample_observations(ENV), gym.make(ENV)
    chosen, named = agents.load("runs", env, seed=10), agents.load("runs/a/model.zip", env)
    np.testing.assert_equal(*(each.predict(seen, deterministic=True) for each in (chosen, named)))


@pytest.mark.parametrize("seed", [None, 0])
def test_only_runs_of_one_training_count_as_its_seeds(seed):
    Path("runs").mkdir()
    trained("runs/a.zip", seed=seed, callback=CheckpointCallback(16, "checkpoints"))
    assert "not two seeds of one training" in refusal("checkpoints")
    trained("runs/b.zip", seed=None)
    (result,) = benchmarks.evaluate("runs", ENV, episodes=1)
    assert [each["seed"] for each in result["seeds"]] == [0, 1]
    trained("runs/c.zip", seed=5, name="SAC")
    assert "not two seeds of one training" in refusal("runs")
    Path("empty").mkdir()
    assert "no SB3 zip" in refusal("empty")


def test_a_zip_is_told_its_kind_of_action_and_a_model_with_an_environment_knows_it():
    model = sb3.A2C("MlpPolicy", gym.make(ENV, action="position"), device="cpu")
    model.save("model.zip")
    told, knowing, untold = benchmarks.evaluate(
        ["model.zip:action=position", model, "model.zip"], ENV, episodes=2
    )
    assert [each["action"] for each in (told, knowing, untold)] == ["position"] * 2 + ["torque"]
    assert told["return_mean"] == knowing["return_mean"] != untold["return_mean"]
    assert "Unknown action 'servo'" in refusal("model.zip:action=servo")


@pytest.mark.parametrize("kind", ["position", "velocity"])
def test_a_model_knows_its_kind_of_action_through_a_vecnormalize(kind):
    model = sb3.A2C("MlpPolicy", VecNormalize(ArmVecEnv(ENV, 2, action=kind)), device="cpu")
    assert benchmarks.evaluate([model], ENV, episodes=1)[0]["action"] == kind
