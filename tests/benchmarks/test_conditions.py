"""A researcher's own dt, tolerance and disturbances, in every command."""

import csv
import json
import re
import shlex
from pathlib import Path

import gymnasium as gym
import minari
import numpy as np
import pytest
from support import episodes_of
from support.training import small_recipes, weights  # noqa: F401

import agents
import benchmarks
from arm_envs import Box, Disturbances, Scene, load_scene
from benchmarks.common.scenarios import SCENARIOS
from benchmarks.common.scoring.episodes import play
from benchmarks.common.scoring.methods import SCORINGS
from benchmarks.common.tasks import TUNING_SEED, VALIDATION_SEED, choose_task
from benchmarks.record import recording
from benchmarks.run.evaluation import default_specs
from benchmarks.run.tables import brief_tables, full_tables
from benchmarks.train.checkpoint import read_checkpoint
from benchmarks.tune import search

pytestmark = pytest.mark.usefixtures("blank_charts")
ENV = "Arm2Link-v0"
OWN = {"dt": 1 / 30, "tolerance": 0.03, "disturbances": {"latency": [0, 0.01], "payload": 0.2}}
FLAGS = f"--env {ENV} --dt 1/30 --tolerance 0.03 --disturbances payload=0.2 latency=0:0.01"
WALL = Scene(0.0, [Box(size=(0.3, 0.02, 0.5), position=(0.55, 0.0, 0.25))])
SCENARIO = "latency=0:0.01 payload=0.2"


def test_a_run_scores_what_gym_make_plays_and_stores_its_conditions(cli):
    code, table, _ = cli(f"run {FLAGS} --agents osc --episodes 20 --brief")
    document = json.loads(Path("results/results.json").read_text())
    (result,) = document["results"]
    env = gym.make_vec(ENV, 20, **OWN)
    steps = episodes_of(agents.OSC(env), env)
    success = steps["is_success"][-1]
    last_out = [np.flatnonzero(each).max(initial=-1) for each in (steps["distance"] > 0.03).T]
    settle = np.where(success, np.add(last_out, 2), 100) / 30
    assert code == 0 and result["success_rate"] == success.mean() > 0
    assert (steps["distance"][-1, success] > 0.01).any()
    assert result["settle_time_mean"] == pytest.approx(settle.mean())
    assert result["return_mean"] == pytest.approx(steps["reward"].sum(axis=0).mean())

    assert result.items() >= OWN.items() and result["scenario"] == SCENARIO
    assert document["meta"]["settings"]["conditions"] == OWN
    row = next(csv.DictReader(Path("results/episodes.csv").read_text().splitlines()))
    assert (row["scenario"], float(row["dt"]), row["tolerance"]) == (SCENARIO, 1 / 30, "0.03")
    for text in table, Path("results/report.html").read_text("utf-8"):
        assert "30 mm" in text and "10 mm" not in text and SCENARIO in text


def test_disturbances_replace_a_scenarios_fields_and_leave_the_others():
    hardware = vars(SCENARIOS["hardware"].disturbances)
    for given in Disturbances(payload=0.5), {"payload": np.float32(0.5)}:
        task = choose_task(ENV, None, disturbances=given)
        assert task.make().unwrapped.disturbances == Disturbances(payload=0.5)
        (flawed,) = task.under_each(["hardware"])
        assert vars(flawed.make().unwrapped.disturbances) == hardware | {"payload": 0.5}
        assert flawed.scenario_name == "hardware payload=0.5"
    task = choose_task(ENV, None, disturbances={"latency": 0}).under("hardware")
    assert vars(task.make().unwrapped.disturbances) == hardware | {"latency": 0}


def test_the_usual_values_count_as_no_change():
    task = choose_task(ENV, None, dt=0.02, tolerance=0.01, disturbances=Disturbances())
    assert not task.conditions and (task.title, task.scenario_name) == (ENV, "nominal")


def test_the_default_agents_follow_the_conditions():
    specs = default_specs([choose_task(ENV, None, dt=0.04, disturbances={"friction": 0.02})])
    assert "osc:adaptive" in specs and "ppo" not in specs


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run --dt fast", "--dt must be a number"),
        ("run --dt 1/0", "--dt must be a number"),
        ("run --dt 0", "dt must be"),
        ("watch --dt 60", "at most 10"),
        ("run --dt 0.04 --agents ppo", "dt=0.02"),
        ("tune --agent pd --tolerance -1", "tolerance must be"),
        ("run --disturbances paylod=1", "Did you mean 'payload'"),
        ("run --disturbances payload", "payload=0.5"),
        ("run --disturbances payload=1 payload=2", "each name once"),
        ("run --disturbances payload=0,5", "payload must be a number"),
        ("run --disturbances payload=1:0", "payload must be"),
        ("run --disturbances payload=0:1:2", "(low, high)"),
        ("run --disturbances mismatch=0:0.1", "mismatch must be"),
        ("run --disturbances delay=0.5", "whole number"),
        ("run --dt 0.005 --scenario push", "is over"),
        ("run --task benchmarks.speed.ours:THROW --tolerance 0.01", "built-in tasks"),
        ("train --algo apg --disturbances latency=0.01", "another --algo"),
        ("train --disturbances push=4", "push_time"),
        ("run --env ArmPanda-v0 --scene shelf.toml", "shelf.toml: No such file"),
    ],
)
def test_bad_conditions_end_in_one_line_before_any_work(line, cause, cli):
    code, _, messages = cli(line)
    assert code == 1 and cause in messages and messages.count("\n") == 1
    assert not list(Path().iterdir())


def test_a_search_plays_under_its_conditions_and_resumes_under_no_others(cli, monkeypatch):
    monkeypatch.setattr(search, "HELD_OUT_EPISODES", 2)
    line = f"tune --agent osc --episodes 3 --trials 1 {FLAGS}"
    assert cli(line)[0] == 0
    (out,) = Path("tuned").glob("osc-Arm2Link-v0-dt=*-payload=0.2.toml")
    stored = json.loads(out.with_suffix(".trials.json").read_text())
    env = gym.make(ENV, **OWN)
    scores = play(choose_task(ENV, None, **OWN), agents.OSC(env), TUNING_SEED, 3).scores
    assert stored["trials"][0]["loss"] == pytest.approx(SCORINGS["reach"].loss(scores), rel=1e-3)
    assert stored["settings"]["conditions"] == OWN and "Resuming" in cli(line)[2]
    for old, new in ("1/30", "0.04"), ("0.03", "0.02"), ("0.2", "0.3"):
        assert "choose another --out" in cli(line.replace(old, new), "--out", out)[2]
    notes = [benchmarks.evaluate(out, ENV, episodes=1, dt=dt)[0]["note"] for dt in (1 / 30, None)]
    assert notes == ["", "tuned on another dt"]


@pytest.mark.usefixtures("small_recipes")
@pytest.mark.parametrize("algo", ["ppo", "apg"])
def test_a_policy_trains_under_its_conditions_and_keeps_them(algo, cli):
    own = OWN | {"disturbances": {"payload": 0.2}}
    line = f"train --algo {algo} --steps 200 {FLAGS.removesuffix(' latency=0:0.01')}"
    code, printed, _ = cli(line)
    folder = Path("runs", algo, ENV, "seed0")
    env = gym.make_vec(ENV, 4, **own)
    policy = agents.load(folder, env)
    returns = episodes_of(policy, env, VALIDATION_SEED)["reward"].sum(axis=0)
    assert code == 0 and policy.training["conditions"] == own
    assert policy.training["curve"][-1]["return_mean"] == pytest.approx(returns.mean(), rel=1e-5)
    with pytest.raises(ValueError, match=r"dt=0\.0333"):
        agents.load(folder, gym.make(ENV))

    assert "Resuming" in cli(line)[2]
    heavier = line.replace("0.2", "0.6")
    assert "another disturbance" in cli(heavier)[2]
    cli(heavier, "--out", "heavier")
    other = weights(Path("heavier", *folder.parts[1:]))
    assert not np.array_equal(weights(folder)["weight0"], other["weight0"])

    advice = shlex.split(re.search("arm-bench (run .*)", printed)[1])
    assert cli("", *advice, "--episodes", 1)[0] == 0
    meta = json.loads(Path("results/results.json").read_text())["meta"]
    assert meta["settings"]["conditions"] == own
    assert cli(f"export --agent runs --env {ENV} --dt 1/30")[0] == 0


def test_a_dataset_recovers_its_conditions(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    monkeypatch.setattr(recording, "reference_scores", lambda _: {})
    assert cli(f"record --agent osc --episodes 1 --seed 0 {FLAGS}")[0] == 0
    (name,) = minari.list_local_datasets()
    assert "dt-0_0333" in name and "payload-0_2" in name
    dataset = minari.load_dataset(name)
    assert dataset.storage.metadata["arm_envs"]["conditions"] == OWN
    for env in dataset.recover_environment(), gym.make(ENV, **OWN):
        env.reset(seed=0)
        seen = [env.step(action)[0] for action in dataset[0].actions]
        assert np.array_equal(seen, dataset[0].observations[1:])
        assert env.unwrapped.tolerance == 0.03


def test_watch_plays_under_the_conditions(cli, monkeypatch):
    shown = []
    monkeypatch.setattr("benchmarks.common.animation.encoded", lambda *_: b"")
    monkeypatch.setattr("benchmarks.watch.stage.Stage.frames", lambda stage, _: shown.append(stage))
    assert cli(f"watch {FLAGS} --agents osc --save a.gif")[0] == 0
    (player,) = shown[0].players
    assert (player.agent.dt, player.env.dt, player.env.tolerance) == (1 / 30, 1 / 30, 0.03)
    assert player.env.disturbances == Disturbances(**OWN["disturbances"])


def test_a_scene_is_played_as_gym_make_plays_it_and_the_tables_show_the_touches():
    env = gym.make_vec("ArmPanda-v0", 30, scene=WALL)
    steps = episodes_of(policy := agents.load("apg", env), env)
    (result,) = benchmarks.evaluate(policy, "ArmPanda-v0", scene=WALL, episodes=30)
    assert result["touch_rate"] == steps["cost"].any(axis=0).mean() > 0
    assert result["success_rate"] == steps["is_success"][-1].mean()
    table = full_tables([result])[0]
    assert table.rows[0][table.header.index("touched\n%")] == f"{100 * result['touch_rate']:.1f}"
    assert f"{100 * result['touch_rate']:.3g}%" in brief_tables([result])[0].notes[-1]
    assert not choose_task("ArmPanda-v0", None, scene=Scene(floor=0)).conditions


def test_a_scene_that_cannot_work_is_refused_before_any_work():
    with pytest.raises(ValueError, match="needs a SpatialArm"):
        benchmarks.evaluate("pd", ENV, scene=WALL)
    with pytest.raises(ValueError, match="Nearly every pose"):
        benchmarks.evaluate("pd", "ArmPanda-v0", scene=Scene(floor=5.0))
    with pytest.raises(ValueError, match="made for another scene"):
        benchmarks.evaluate(agents.PD(gym.make("ArmPanda-v0")), "ArmPanda-v0", scene=WALL)


@pytest.mark.usefixtures("small_recipes")
def test_every_file_holds_the_scene_itself(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    monkeypatch.setattr(recording, "reference_scores", lambda _: {})
    monkeypatch.setattr(search, "HELD_OUT_EPISODES", 1)
    lines = [
        "tune --agent pd --trials 1 --episodes 1 --out g.toml",
        "train --steps 60",
        "run --agents g.toml runs --episodes 1",
        "record --agent zero --episodes 1 --out zero-v0",
    ]
    WALL.save("wall.toml")
    for line in lines:
        assert cli(f"{line} --env ArmPanda-v0 --scene wall.toml")[0] == 0
    Scene(floor=-0.1).save("wall.toml")
    for line in lines[:2]:
        assert "another scene" in cli(f"{line} --env ArmPanda-v0 --scene wall.toml")[2]

    dataset = minari.load_dataset("zero-v0")
    stored = [
        json.loads(Path("g.trials.json").read_text())["settings"],
        json.loads(Path("results/results.json").read_text())["meta"]["settings"],
        vars(read_checkpoint(next(Path("runs").rglob("checkpoint.zip")))),
        agents.load("runs", gym.make("ArmPanda-v0")).training,
        dataset.storage.metadata["arm_envs"],
    ]
    assert [load_scene(each["conditions"]["scene"]) for each in stored] == [WALL] * 5
    assert dataset.recover_environment().unwrapped.scene == WALL
