import dataclasses
import json
import pickle
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
from numpy.testing import assert_allclose
from stable_baselines3.common.callbacks import ConvertCallback
from support.training import small_recipes, weights  # noqa: F401

import agents
from agents.learned.policy import Policy
from arm_envs import TWO_LINK
from benchmarks.common.tasks import choose_task
from benchmarks.train import model_free, recipes, runs
from benchmarks.train.checkpoint import Checkpoint, read_checkpoint
from benchmarks.train.model_free import TrainingEnv, WithFeatures, WithHistory, WithShaping

TRAIN = "train --env Arm2Link-v0 --steps 600"


pytestmark = pytest.mark.usefixtures("small_recipes", "blank_charts")


@pytest.mark.parametrize(
    ("name", "activation"),
    [("ppo", "tanh"), ("sac", "relu"), ("td3", "silu"), ("ppo-robust", "relu")],
)
def test_the_exports_actions_equal_sb3s(name, activation, cli):
    recipe = recipes.RECIPES[name] = dataclasses.replace(
        recipes.RECIPES[name], activation=activation
    )
    assert cli(f"{TRAIN} --algo {name} --seed 5")[0] == 0
    folder = Path("runs", name, "Arm2Link-v0", "seed5")
    model = getattr(sb3, recipe.algorithm).load(folder / "model.zip")
    normalization = pickle.loads((folder / "vecnormalize.pkl").read_bytes())
    task = choose_task("Arm2Link-v0", None)
    policy, env = agents.load(folder, TWO_LINK), TrainingEnv(task, 3, 8)
    env.seed(0)
    env = WithHistory(env, task.definition, recipe.history) if recipe.history else env
    observations, state, starts = env.reset(), None, None
    for _ in range(20):
        ours, state = policy.predict(observations[:, :10], state, starts)
        theirs, _ = model.predict(normalization.normalize_obs(observations), deterministic=True)
        assert_allclose(ours, theirs, atol=1e-5)
        observations, _, starts, _ = env.step(ours)
    assert np.ptp(ours) > 1e-3 and len(policy.training["curve"]) == 3


@pytest.mark.parametrize("name", ["ppo", "sac", "apg"])
def test_an_interrupted_run_resumes_to_the_same_policy(name, cli, monkeypatch):
    cli(f"{TRAIN} --algo {name} --out whole")
    real, calls = runs.train_segment, []

    def interrupted(run):
        calls.append(run.steps)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return real(run)

    monkeypatch.setattr(runs, "train_segment", interrupted)
    folder = Path("runs", name, "Arm2Link-v0", "seed0")
    assert cli(f"{TRAIN} --algo {name}")[0] == 130
    assert read_checkpoint(folder / "checkpoint.zip").steps == calls[-1] > 0
    code, _, messages = cli(f"{TRAIN} --algo {name}")
    assert code == 0 and "Resuming" in messages and calls[2:] == [calls[2]] * 2
    np.testing.assert_equal(weights(folder), weights(Path("whole", *folder.parts[1:])))
    assert "another budget" in cli(f"{TRAIN}0 --algo {name}")[2]


def test_a_trained_model_joins_the_table_as_a_folder_or_a_zip(cli):
    cli(f"{TRAIN} --algo sac --seeds 0 1")
    folder = "runs/sac/Arm2Link-v0"
    code, _, messages = cli(
        f"run --episodes 3 --agents runs {folder}/seed0 {folder}/seed0/model.zip"
    )
    assert code == 0 and "Left out on Arm3Link-v0" in messages
    both, exported, zipped = json.loads(Path("results/results.json").read_text())["results"]
    assert [seed["seed"] for seed in both["seeds"]] == [0, 1]
    assert zipped["return_mean"] == pytest.approx(exported["return_mean"], abs=0.01)
    assert zipped["note"] == "normalised by vecnormalize.pkl"
    assert (
        "not trained for this arm"
        in cli(f"run --env Arm3Link-v0 --agents {folder}/seed0/model.zip")[2]
    )


def test_training_goes_on_when_an_arm_spins_out_of_control(cli):
    Path("bare.toml").write_text("lengths = [0.1, 0.1]\nmasses = 0.3\nmax_torque = 30")
    assert cli("train --algo td3 --arm bare.toml --steps 200")[0] == 0
    assert read_checkpoint(Path("runs/td3/ArmReach-v0/seed0/checkpoint.zip")).finished


def test_a_folder_is_locked_while_it_trains_and_freed_by_a_kill(cli):
    for name, length in ("short", 0.2), ("long", 0.4):
        Path(f"{name}.toml").write_text(f"lengths = [{length}, 0.2]\nmasses = 1\nmax_torque = 9")
    stalled = (
        "import sys; from benchmarks import cli; from benchmarks.train import runs\n"
        "runs.train_segment = lambda run: (print('training', flush=True), sys.stdin.read())\n"
        "cli.main(['train', '--arm', 'short.toml'])"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", stalled], **pipes) as first:
        try:
            assert first.stdout.readline() == "training\n"
            code, _, messages = cli("train --arm long.toml --steps 60")
            assert code == 1 and "Another arm-bench is working on" in messages
            assert cli("train --arm long.toml --steps 60 --seeds 1 1")[0] == 0
        finally:
            first.kill()
    assert cli("train --arm long.toml --steps 60")[0] == 0


@pytest.mark.parametrize("env_id", ["Arm3LinkTrack-v0", "Arm3LinkObstacles-v0"])
def test_on_other_tasks_the_export_sees_the_features_that_sb3_saw(env_id, cli):
    assert cli(f"train --env {env_id} --steps 300 --algo ppo-robust")[0] == 0
    folder, task = Path("runs/ppo-robust", env_id, "seed0"), choose_task(env_id, None)
    model = sb3.PPO.load(folder / "model.zip")
    normalization = pickle.loads((folder / "vecnormalize.pkl").read_bytes())
    policy, bare = agents.load(folder, task.make()), TrainingEnv(task, 3, 8)
    bare.seed(0)
    env = WithHistory(WithFeatures(bare, task), task.definition, 3)
    inputs, state, starts = env.reset(), None, None
    for _ in range(20):
        ours, state = policy.predict(bare.env.observe(), state, starts)
        theirs, _ = model.predict(normalization.normalize_obs(inputs), deterministic=True)
        assert_allclose(ours, theirs, atol=1e-5)
        inputs, _, starts, _ = env.step(ours)
    with pytest.raises(ValueError, match="and the task reach observes something else"):
        agents.load(folder, task.arm)


def test_truncated_episodes_get_the_values_that_sb3_itself_would_give_them(monkeypatch):
    task, rewards = choose_task("Arm2Link-v0", None), []
    recipe = dataclasses.replace(recipes.RECIPES["ppo"], episode_steps=3)
    for _ in range(2):
        learner = model_free.Learner(Checkpoint("ppo", task.env, task.arm, 0, recipe), task, 1, 0)
        learner.learn()
        rewards.append(learner.model.rollout_buffer.rewards)
        monkeypatch.setattr(model_free, "_Bootstrap", lambda: ConvertCallback(None))
    assert_allclose(*rewards, atol=1e-5)


@pytest.mark.parametrize("name", ["ppo", "sac", "td3"])
def test_smoothing_makes_the_action_change_less_over_a_step(name):
    task, changes = choose_task("Arm2Link-v0", None), []
    env = gym.make_vec(task.env, 50)
    seen = env.reset(seed=0)[0], env.step(np.full((50, 2), 0.5))[0]
    for weight in 0.0, 100.0:
        recipe = dataclasses.replace(recipes.RECIPES[name], smoothness_weight=weight)
        run = Checkpoint(name, task.env, task.arm, 0, recipe)
        (learner := model_free.Learner(run, task, 600, 0)).learn()
        before, after = (Policy(learner.policy(run), task.definition).predict(x)[0] for x in seen)
        changes.append(np.abs(after - before).mean())
    assert changes[1] < changes[0] / 2


def test_a_change_of_action_is_penalised_within_an_episode_only():
    task, rewards = choose_task("Arm2Link-v0", None), []
    recipe = dataclasses.replace(recipes.RECIPES["ppo"], action_rate_weight=2.0)
    for env in TrainingEnv(task, 1, 3), WithShaping(TrainingEnv(task, 1, 3), recipe):
        env.seed(0), env.reset()
        rewards.append([env.step(np.array([[u, 0]]))[1][0] for u in (0.5, 0.5, -0.5, 0.5, 0.0)])
    assert_allclose(np.subtract(*rewards), [0, 0, 1, 0, 0.25], atol=1e-6)
