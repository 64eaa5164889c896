"""Every command with `--action position`."""

import csv
import json
import re
from pathlib import Path

import gymnasium as gym
import minari
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support import changed

import agents
import benchmarks
from agents.learned import outputs
from arm_envs import THREE_LINK, load_arm
from benchmarks.train.step_gradient import DifferentiableStep

pytestmark = pytest.mark.usefixtures("blank_charts")
SERVO = "--env Arm3Link-v0 --action position"


def test_run_scores_the_plain_baseline_and_says_what_the_actions_were(cli):
    code, printed, _ = cli(f"run {SERVO} --agents osc ik --episodes 30")
    osc, ik = json.loads(Path("results/results.json").read_text())["results"]
    assert code == 0 and re.search(r"\nosc +position ", printed) and osc["action"] == "position"
    assert osc["success_rate"] == 1 and ik["final_error_median"] > 0.02
    with Path("results/episodes.csv").open() as file:
        assert {row["action"] for row in csv.DictReader(file)} == {"position"}


def test_the_plain_baseline_reaches_where_nothing_sags_and_is_refused_under_torques():
    arm = changed(THREE_LINK, gravity=0.0)
    (result,) = benchmarks.evaluate("ik", arm=arm, action="position", episodes=50)
    assert result["success_rate"] == 1 and result["final_error_median"] < 1e-4
    with pytest.raises(ValueError, match='ik is for action="position"'):
        agents.load("ik", THREE_LINK)


def test_an_arm_file_keeps_the_gains(tmp_path):
    (arm := changed(THREE_LINK, servo_kp=30, servo_kd=2)).save(path := tmp_path / "arm.toml")
    assert load_arm(path) == arm


def test_gains_and_their_search_remember_the_kind_of_action(cli):
    tune = "tune --agent pd --episodes 3 --trials 2 --out gains.toml"
    assert cli(f"{tune} {SERVO}")[0] == 0
    assert "another action" in cli(tune)[2]
    notes = [
        benchmarks.evaluate("gains.toml", "Arm3Link-v0", action=kind, episodes=1)[0]["note"]
        for kind in ("position", "torque")
    ]
    assert notes == ["", "tuned on another kind of action"]


def test_a_dataset_replays_in_its_own_environment(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "datasets"))
    monkeypatch.setattr("benchmarks.record.recording.REFERENCE_EPISODES", 2)
    assert cli(f"record {SERVO} --agent pd --episodes 2 --noise 0.01")[0] == 0
    dataset = minari.load_dataset("arm-envs/Arm3Link-position/nominal/pd-noise0_01-v0")
    env, episode = dataset.recover_environment(), dataset[0]
    env.reset(seed=1_000_000)
    assert_allclose([env.step(action)[1] for action in episode.actions], episode.rewards)


def test_watch_saves_a_film(cli):
    assert cli(f"watch {SERVO} --agents ik --episodes 1 --save ik.gif")[0] == 0
    assert Path("ik.gif").stat().st_size > 10_000


@pytest.mark.parametrize(
    "options",
    [{}, {"action": "position"}, {"disturbances": {"payload": (0, 1), "mismatch": 0.3}}],
)
def test_apgs_step_has_the_gradient_of_the_environments(options):
    env = gym.make_vec("Arm3Link-v0", 9, **options)
    random, _, step = np.random.default_rng(0), env.reset(seed=0), DifferentiableStep(env)
    start = np.hstack(
        [0.8 * env.q, random.uniform(-1, 1, (9, 3)), random.uniform(-0.1, 0.1, (9, 3))]
    )
    weights = torch.tensor(random.uniform(-1, 1, 9) * np.repeat([1, 1, 0.001], 3))

    def stepped(inputs):
        env.q, env.dq = np.split(inputs.numpy(force=True)[:, :6], 2, 1)
        _, x, u = step(env.observe(), inputs[:, :6], inputs[:, 6:])
        return torch.cat([x, u], 1).double() @ weights

    inputs = torch.tensor(start, dtype=torch.float32, requires_grad=True)
    slopes = [(stepped(inputs + d) - stepped(inputs - d)) / 2e-3 for d in 1e-3 * torch.eye(9)]
    stepped(inputs).sum().backward()
    assert_allclose(inputs.grad, torch.stack(slopes, 1).detach(), rtol=5e-3, atol=5e-3)


@pytest.mark.parametrize(("algo", "steps"), [("apg", 150_000), ("ppo", 160_000)])
def test_a_policy_learns_to_give_set_points(algo, steps, cli, monkeypatch):
    monkeypatch.setattr("benchmarks.train.runs.SEGMENTS", 2)
    assert cli(f"train {SERVO} --algo {algo} --steps {steps}")[0] == 0
    folder = Path("runs", algo, "Arm3Link-v0-position", "seed0")
    ours, zero = benchmarks.evaluate(
        [folder, "zero"], "Arm3Link-v0", action="position", episodes=50
    )
    assert ours["final_error_median"] < 0.3 * zero["final_error_median"]
    with pytest.raises(ValueError, match='is for action="position"'):
        agents.load(folder, THREE_LINK)
    with pytest.warns(UserWarning, match="moves differently"):
        agents.load(
            folder, gym.make("ArmReach-v0", arm=changed(THREE_LINK, servo_kp=9), action="position")
        )


def test_the_strides_of_stored_policies_stay_as_they_are():
    task = gym.make("Arm3Link-v0", action="position").unwrapped.definition
    assert_allclose(outputs.strides(task.arm, 0.02), 0.68)
