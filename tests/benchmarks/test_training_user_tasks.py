import dataclasses
import json
import pickle
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
import torch
from numpy.testing import assert_allclose
from support import FIXTURES, output_of
from support.training import small_recipes, weights  # noqa: F401

import agents
from agents.learned import features
from arm_envs import THREE_LINK
from arm_envs.task.observation import Layout
from arm_envs.task.user_task import load_task
from benchmarks.common.scoring.episodes import play
from benchmarks.common.tasks import choose_task
from benchmarks.train import apg, model_free, objectives, recipes, runs
from benchmarks.train.checkpoint import Checkpoint, read_checkpoint
from benchmarks.train.objectives import TargetObjective

STORED = FIXTURES / "format3"
SOURCE, TOUCH = (STORED / "touch.py").read_text(), load_task(f"{STORED / 'touch.py'}:TOUCH")
TRAIN = "train --task touch.py:TOUCH --steps 380"
APG = recipes.RECIPES["apg"]
small = pytest.mark.usefixtures("small_recipes")


@pytest.fixture(autouse=True)
def task_file(cli):
    Path("touch.py").write_text(SOURCE)


def folder_of(name, out="runs"):
    return Path(out, name, "ArmTask-v0", "seed0")


def learner_for(name, user_task, **changes):
    task = choose_task(None, None, user_task)
    recipe = dataclasses.replace(recipes.recipe_for(name, task.definition), **changes)
    run = Checkpoint(name, task.env, task.arm, 0, recipe)
    return (apg if recipe.model_based else model_free).Learner(run, task, 0, 0)


def observe(s):
    return np.concatenate((np.sin(s.q), 0.1 * s.dq, s.goal - s.hand, 0.1 * s.u, 0.05 * s.last_u))


def rich_cost(s):
    return np.concatenate((s.step * (s.hand - s.goal), s.hand_velocity, s.u - 0.5 * s.last_u))


@pytest.mark.parametrize("observe", [None, observe])
def test_apgs_gradient_is_that_of_the_environments_return(observe, monkeypatch):
    monkeypatch.setattr(objectives, "MAX_RATIO", 1e9)
    # An episode that ends in success pays for no later step, and neither does apg.
    task = dataclasses.replace(TOUCH, cost=rich_cost, observe=observe, success=TOUCH.terminated)
    learner, env = learner_for("apg", task, envs=16), gym.make_vec("ArmTask-v0", 16, task=task)
    random = np.random.default_rng(0)
    gains, direction = 0.03 * random.normal(size=(2, learner.input_size, 3))

    def episode_costs(gains):
        observations, active, costs = env.reset(seed=1)[0], np.ones(16, bool), 0.0
        for _ in range(task.steps):
            observations, rewards, ended, *_ = env.step(np.tanh(observations @ gains + 0.2))
            costs, active = costs - rewards * active, active & ~ended
        return costs

    learner.env.reset(seed=1)
    matrix = torch.tensor(gains, dtype=torch.float32, requires_grad=True)
    outputs, _, active, _ = learner._roll_out(lambda x: torch.tanh(x[:, :-1] @ matrix + 0.2))
    assert 0 < active[-1].sum() < 16  # some episodes terminated, and some did not
    assert_allclose(outputs[..., -1].sum(0).detach(), episode_costs(gains), rtol=1e-4)
    outputs[..., -1].sum().backward()
    above, below = (episode_costs(gains + side * 1e-3 * direction).sum() for side in (1, -1))
    slope = (matrix.grad.numpy() * direction).sum()
    assert slope == pytest.approx((above - below) / 2e-3, rel=2e-3)


def tiny_cost(s):
    return (1e-5 if s.step == 12 else 0.0) * (s.hand - s.goal)


@pytest.mark.parametrize("task", [TOUCH, dataclasses.replace(TOUCH, cost=tiny_cost)])
def test_apg_learns_a_cost_of_any_scale_that_comes_at_the_end(task, monkeypatch):
    monkeypatch.setattr(runs, "SEGMENTS", 1)
    monkeypatch.setitem(recipes.RECIPES, "apg", dataclasses.replace(APG, envs=64, layers=(24,)))
    setup = choose_task(None, None, task)
    with runs.open_runs("apg", setup, [0], 40_000, Path("runs")) as opened:
        (run,) = opened.values()
        assert runs.train_segment(run)[0].success_rate > 0.7


def test_apg_carries_an_episode_on_from_one_window_to_the_next():
    learner = learner_for("apg", dataclasses.replace(TOUCH, terminated=None), envs=4, window=5)
    lengths = []
    for _ in range(4):
        learner._reset(np.zeros(4, bool))
        lengths.append(len(learner._roll_out(learner._act)[0]))
    assert lengths == [5, 5, 2, 5]


def observe_with_step(s):
    return np.append(s.q, s.step)


@pytest.mark.parametrize(
    ("observe", "bootstraps"), [(None, False), (observe, True), (observe_with_step, False)]
)
def test_sb3_gets_whole_episodes_and_a_reward_near_one(observe, bootstraps):
    task = dataclasses.replace(TOUCH, cost=tiny_cost, observe=observe)
    env = learner_for("sac", task, envs=32, buffer_size=100).model.env
    twin = gym.make_vec("ArmTask-v0", 32, task=task, autoreset_mode="SameStep")
    env.seed(0), env.reset(), twin.reset(seed=0)
    actions, endings, rewards = np.outer(np.linspace(-1, 1, 32), [1, 0, 0]), set(), []
    for _ in range(36):
        _, reward, ended, infos = env.step(actions)
        _, _, terminated, truncated, _ = twin.step(actions)
        assert np.array_equal(ended, terminated | truncated)
        cut_short = [info.get("TimeLimit.truncated", False) for info in infos]
        assert np.array_equal(cut_short, truncated & ~terminated & bootstraps)
        endings |= set(terminated[ended])
        rewards.append(reward)
    assert endings == {False, True} and 0.3 < np.std(rewards) < 3


@small
@pytest.mark.parametrize("name", ["ppo", "sac", "td3"])
def test_the_model_fits_the_bare_environment_and_acts_as_the_export(name, cli):
    code, table, _ = cli(f"{TRAIN} --algo {name}")
    assert code == 0 and "arm-bench run --task touch.py:TOUCH" in table
    env, folder = gym.make("ArmTask-v0", task=TOUCH), folder_of(name)
    model = getattr(sb3, name.upper()).load(folder / "model.zip", env)
    normalization = pickle.loads((folder / "vecnormalize.pkl").read_bytes())
    observations = np.array([env.reset(seed=seed)[0] for seed in range(5)])
    theirs, _ = model.predict(normalization.normalize_obs(observations), deterministic=True)
    assert_allclose(agents.load(folder, env).predict(observations)[0], theirs, atol=1e-5)
    assert "NaN" not in (folder / "policy.json").read_text()


@small
def test_every_segment_gets_to_the_last_step(cli):
    assert cli("train --task touch.py:TOUCH --algo td3 --steps 60")[0] == 0
    curve = read_checkpoint(folder_of("td3") / "checkpoint.zip").curve
    assert [point["steps"] for point in curve] == [4 * 12, 2 * 4 * 12]


@small
@pytest.mark.parametrize("name", ["ppo-robust", "apg"])
def test_a_run_resumes_on_its_own_task_and_on_no_other(name, cli, monkeypatch):
    cli(f"{TRAIN} --algo {name} --out whole")
    real = runs.train_segment

    def interrupted(run):
        if run.steps:
            raise KeyboardInterrupt
        return real(run)

    with monkeypatch.context() as patch:
        patch.setattr(runs, "train_segment", interrupted)
        assert cli(f"{TRAIN} --algo {name}")[0] == 130
    for old, new in ("steps=12", "steps=13"), ("-0.3, 0.3", "-0.2, 0.3"), ("1e-4", "2e-4"):
        Path("touch.py").write_text(SOURCE.replace(old, new))
        code, _, messages = cli(f"{TRAIN} --algo {name}")
        assert code == 1 and "another task" in messages
    Path("moved.py").write_text(f"# A comment changes nothing.\n{SOURCE}")
    code, _, messages = cli(f"{TRAIN.replace('touch.py', 'moved.py')} --algo {name}")
    assert code == 0 and "Resuming" in messages
    np.testing.assert_equal(weights(folder_of(name)), weights(folder_of(name, "whole")))


def test_a_worker_trains_the_same_policy(cli):
    shutil.copy(FIXTURES / "format1" / "arm.toml", ".")
    command = "train --task touch.py:TOUCH --algo apg --arm arm.toml --steps 2000"
    assert cli(command)[0] == cli(f"{command} --workers 2 --out shared")[0] == 0
    np.testing.assert_equal(weights(folder_of("apg")), weights(folder_of("apg", "shared")))


@small
@pytest.mark.parametrize("name", ["ppo", "apg"])
def test_an_error_in_a_function_names_its_line_and_keeps_the_checkpoint(name, cli, monkeypatch):
    raising = "    if s.goal[0] > 50:\n        raise ValueError('too far')\n    due ="
    source = SOURCE.replace("    due =", raising)
    Path("touch.py").write_text(source)
    real = runs.train_segment

    def with_far_goals_later(run):
        far = dataclasses.replace(run.user_task, draw=lambda *_: {"goal": far_goals.pop()})
        far_goals = [np.array([99.0, 0.0])] * 50 + [np.zeros(2)] * 2  # two definitions sample it
        return real(dataclasses.replace(run, user_task=far) if run.steps else run)

    monkeypatch.setattr(runs, "train_segment", with_far_goals_later)
    code, _, messages = cli(f"{TRAIN} --algo {name}")
    line = source.splitlines().index("        raise ValueError('too far')") + 1
    assert code == 1 and f"touch.py,line{line})raisedValueError" in "".join(messages.split())
    assert len(read_checkpoint(folder_of(name) / "checkpoint.zip").curve) == 1


def root_cost(s):
    return np.sqrt(s.last_u * (s.last_u - 1e-4))  # fine at the first step, but not just above it


def test_a_failure_in_a_finite_difference_is_explained():
    learner = learner_for("apg", dataclasses.replace(TOUCH, cost=root_cost), envs=4)
    outputs = learner._roll_out(learner._act)[0]
    with pytest.raises(ValueError, match=r"cost function root_cost .*line \d+.* not finite"):
        outputs[..., -1].sum().backward()


def test_a_stored_policy_acts_as_it_did_in_a_new_process():
    program = f"""
        import json, gymnasium as gym, numpy as np, agents
        observations, actions = json.load(open({str(STORED / "policy_actions.json")!r}))
        env = gym.make("arm_envs:ArmTask-v0", task="touch:TOUCH")
        policy = agents.load({str(STORED / "policy")!r}, env)
        print(np.abs(policy.predict(observations)[0] - actions).max())
    """
    assert float(output_of(program)) < 1e-6


def test_a_stored_policy_plays_any_task_that_observes_the_same():
    assert json.loads((STORED / "policy" / "policy.json").read_text())["format"] == 3
    task = choose_task(None, None, TOUCH)
    policy = pickle.loads(pickle.dumps(agents.load(STORED / "policy", task.make())))
    assert play(task, policy, 0, 100).scores["success"].mean() > 0.8
    for change in ({"cost": tiny_cost}, {"terminated": None}):
        env = gym.make("ArmTask-v0", task=dataclasses.replace(TOUCH, **change))
        with pytest.warns(UserWarning, match="trained for another cost"):
            agents.load(STORED / "policy", env)
    for env in [gym.make("ArmTask-v0", task=dataclasses.replace(TOUCH, steps=13)), THREE_LINK]:
        with pytest.raises(ValueError, match="observes something else"):
            agents.load(STORED / "policy", env)
    with pytest.raises(ValueError, match="observes something else"):
        agents.load("ppo", task.make())


@pytest.mark.parametrize("name", ["ppo", "apg"])
def test_a_stored_checkpoint_resumes(name, cli, monkeypatch):
    monkeypatch.setattr(runs, "SEGMENTS", 2)
    folder_of(name).mkdir(parents=True)
    path = shutil.copy(STORED / f"{name}.zip", folder_of(name) / "checkpoint.zip")
    before = read_checkpoint(Path(path))
    assert cli(f"train --task touch.py:TOUCH --algo {name}")[0] == 0
    after = read_checkpoint(Path(path))
    assert after.finished and not before.finished and after.curve[:1] == before.curve


def test_a_new_built_in_task_needs_no_recipe_and_no_features():
    reach = choose_task(None, None).definition
    layout = Layout.with_target(3, 2, wind=(2,))
    fields = vars(reach) | {"name": "windy", "layout": layout}
    new = type("Windy", (type(reach),), {"steps": 80})(**fields)
    assert recipes.recipe_for("ppo", new).whole_episodes
    objective = TargetObjective(new, 0.02, recipes.recipe_for("apg", new))
    env = gym.make_vec("Arm3Link-v0", 4)
    observations = np.hstack([env.reset(seed=0)[0], np.full((4, 2), 7, np.float32)])
    inputs = np.empty((4, features.input_size(layout, True)), np.float32)
    features.write_rows(features.settings_for(new, 0.02), observations, inputs)
    x = torch.tensor(np.hstack([env.q, env.dq]))
    outputs = objective.outputs(env, observations, None, x, None, None)[1]
    assert_allclose(outputs, inputs, atol=2e-5)
    assert_allclose(inputs[:, : layout.size], observations)
