"""A user's Task in `run`, `watch`, `tune` and `record`."""

import csv
import dataclasses
import json
import re
import shutil
from pathlib import Path

import gymnasium as gym
import minari
import numpy as np
import pytest
import stable_baselines3 as sb3
from PIL import Image

import agents
import arm_envs
import benchmarks
from agents.learned.policy_file import PolicyFile
from agents.specs import resolve_all
from arm_envs.drawing.window import pygame
from benchmarks.common.scoring.episodes import SCORES, play, summarize
from benchmarks.common.scoring.methods import SCORINGS
from benchmarks.common.tasks import choose_task, choose_tasks
from benchmarks.record import recording
from benchmarks.tune import search
from benchmarks.watch.interactive import Viewer
from benchmarks.watch.stage import HOLD_STEPS, Stage

pytestmark = pytest.mark.usefixtures("blank_charts")
TASKS = """
import dataclasses
import numpy as np
import arm_envs

def draw(arm, rng):
    return {"goal": rng.integers(2, 16, 1).astype(float)}

def late_nan(s):
    return np.sqrt(s.hand**2 - 9.0 * (s.step == 4))

STOP = arm_envs.Task(
    draw=draw,
    cost=lambda s: s.dq - 0.5,
    success=lambda s: s.step % 2 == 0,
    terminated=lambda s: s.step == s.goal[0],
    steps=12,
)
OTHER = dataclasses.replace(STOP, cost=lambda s: s.dq + 0.5)
BLIND = dataclasses.replace(STOP, observe=lambda s: np.concatenate((3 * s.q, s.hand, s.dq)))
SERVOED = dataclasses.replace(STOP, arm="two_link", dt=0.05, action="position")
BROKEN = arm_envs.Task(draw=draw, cost=late_nan, steps=30)
"""
STOP, OTHER = "own.py:STOP", "own.py:OTHER"


@pytest.fixture(autouse=True)
def in_a_folder_with_tasks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "store"))
    monkeypatch.setattr(recording, "REFERENCE_EPISODES", 2)
    monkeypatch.setattr(search, "HELD_OUT_EPISODES", 4)
    Path("own.py").write_text(TASKS)


# It ends at the step that the goal names, or at the 12th, and succeeds if that step is even.
COUNTDOWN = arm_envs.Task(
    draw=lambda arm, rng: {"goal": rng.integers(1, 16, 1).astype(float)},
    cost=lambda s: s.hand,
    success=lambda s: s.step % 2 == 0,
    terminated=lambda s: s.step == s.goal[0],
    steps=12,
)


class Waver:
    def predict(self, observation, **_):
        return 0.3 * np.sin(40 * observation[..., -1:] + observation[..., :2]), None


def test_an_episode_that_terminates_is_scored_up_to_there():
    (task,) = choose_tasks([], arm_envs.TWO_LINK, task=COUNTDOWN)
    played, env = play(task, Waver(), 5, 40), task.make()
    assert {1, 12} < set(played.scores["steps"])
    for scores in played.scores:
        observation, actions, earned, ended = env.reset(seed=int(scores["seed"]))[0], [], 0, False
        while not ended:
            actions.append(Waver().predict(observation)[0])
            observation, reward, terminated, truncated, info = env.step(actions[-1])
            earned, ended = earned + reward, terminated or truncated
        changes = np.abs(np.diff(actions, axis=0))
        assert scores["steps"] == len(actions) and scores["success"] == info["is_success"]
        assert scores["return"] == pytest.approx(earned, 1e-5)
        assert scores["effort"] == pytest.approx(np.mean(np.square(actions)), 1e-5)
        assert scores["chatter"] == pytest.approx(changes.mean() if changes.size else 0, 1e-5)
    assert not played.scores["diverged"].any()
    assert [len(each.reward) for each, _ in played.pictured] == played.scores["steps"][:8].tolist()
    missing = {name for name, value in summarize(played.scores).items() if value is None}
    for_robots = {"final_angle_median", "peak_speed_max"}
    assert missing == {"final_error_median", "settle_time_mean", "rms_error_mean", *for_robots}


@pytest.mark.draws
def test_run_scores_the_agents_that_can_play_and_invents_no_distance(cli):
    code, table, messages = cli(f"run --task {STOP} --episodes 4")
    (warning,) = re.findall("warning: .*", messages)
    assert code == 0 and warning.startswith("warning: Left out pd, lqr, osc, rrt: ")
    assert table.startswith(f"{STOP}, nominal") and not re.search("error|settle|nan", table)
    results = json.loads(Path("results/results.json").read_text())["results"]
    by_agent = {result["agent"]: result for result in results}
    assert list(by_agent) == ["spsa", "fdsa", "ilqr", "mppi", "zero", "random"]
    assert by_agent["ilqr"]["return_mean"] > 0.1 * by_agent["zero"]["return_mean"]
    assert {(each["task"], each["final_error_median"]) for each in results} == {(STOP, None)}
    with Path("results/episodes.csv").open() as file:
        cells = {(r["task"], r["settle_time"], r["rms_error"]) for r in csv.DictReader(file)}
    assert cells == {(STOP, "", "")}
    page = re.sub('src="[^"]*"', "", Path("results/report.html").read_text("utf-8"))
    assert re.search("<li>[^<]*mean return", page) and not re.search(r"target|settle|\bnan\b", page)


def test_all_scenarios_are_those_that_can_affect_the_task(cli):
    code, table, _ = cli(f"run --task {STOP} --agents zero zero:shield --episodes 2 --scenario all")
    assert code == 0 and "hardware" in table and not re.search("center-out|push", table)
    assert "is over" in cli(f"run --task {STOP} --scenario push")[2]
    assert "is for reaching" in cli(f"run --task {STOP} --scenario center-out")[2]


def test_a_task_of_lambdas_scores_the_same_on_workers():
    here, there = (
        benchmarks.evaluate("random", task=COUNTDOWN, arm=arm_envs.TWO_LINK, workers=workers)[0]
        for workers in (1, 2)
    )
    assert here["return_mean"] == there["return_mean"] and 0 < there["success_rate"] < 1


@pytest.mark.parametrize(
    "command",
    [
        "run --agents zero random",
        "run --agents ilqr",
        "watch --agents zero --save a.gif",
        "record --agent zero",
        "tune --agent mppi",
    ],
)
def test_an_error_in_a_tasks_function_is_one_message_with_its_line(command, cli):
    # It fails only at step 4, which is not tried when the task is loaded.
    code, _, messages = cli(f"{command} --task own.py:BROKEN --episodes 2")
    assert code == 1 and messages.count("late_nan") == 1
    assert re.match(
        r"error: The cost function late_nan .*own.py, line 10", messages.splitlines()[-1]
    )
    assert not [*Path().glob("results"), *Path().glob("*.gif"), *Path().rglob("*.hdf5")]


def test_an_agent_that_was_built_for_another_task_is_refused():
    env = gym.make("ArmTask-v0", task=OTHER)
    model = sb3.A2C("MlpPolicy", gym.make("ArmTask-v0", task="own.py:BLIND"))
    others = [agents.MPPI(env), agents.PD(arm_envs.THREE_LINK), model]
    others.append(agents.Shield(others[0], gym.make("ArmTask-v0", task=STOP)))
    for other in others:
        with pytest.raises(ValueError, match=r"was made for another (task|arm)"):
            benchmarks.evaluate(other, task=STOP, episodes=1)
        (result,) = benchmarks.evaluate(lambda _, made=other: made, task=STOP, episodes=1)
        assert "was made for another task" in result["error"]
    assert not benchmarks.evaluate(others[0], task=OTHER, episodes=1)[0]["error"]


def test_a_policy_and_its_sb3_model_say_which_task_to_give(cli):
    task = choose_task(None, None, STOP)
    size, training = task.definition.layout.size, {"seed": 0, "steps": 1, "seconds": 1, "curve": []}
    arrays = np.zeros(size), np.ones(size), [np.zeros((3, size))], [np.zeros(3)]
    made = PolicyFile(
        task.arm,
        0.02,
        0,
        "relu",
        "clip",
        10,
        training,
        *arrays,
        STOP,
        False,
        task.definition.signature(),
    )
    Path("policy").mkdir()
    for name, content in made.contents().items():
        Path("policy", name).write_bytes(content)
    sb3.A2C("MlpPolicy", task.make()).save("policy/model.zip")
    shutil.copy("own.py", "moved.py")
    for agent in ("policy", "policy/model.zip"):
        for flags in ("", "--task own.py:BLIND"):
            code, _, messages = cli(f"run --agents {agent} {flags}")
            assert code == 1 and messages.endswith(f"give --task {STOP}\n")
    assert cli("run --agents policy --task moved.py:STOP --episodes 1")[0] == 0
    code, table, _ = cli(f"run --agents policy --task {OTHER} --episodes 1")
    assert code == 0 and "trained for another cost" in table


def test_an_sb3_model_of_a_users_own_observations_is_not_taken_for_normalised():
    env = gym.make("ArmTask-v0", task="own.py:BLIND")
    sb3.A2C("MlpPolicy", env).learn(5).save("model.zip")
    (task,) = choose_tasks([], None, task="own.py:BLIND")
    (entry,) = resolve_all("model.zip")[0].entries(task.make())
    assert re.fullmatch("not normalised; .* which arm, task .*", entry.note)


def test_gains_and_searches_remember_their_task(cli, monkeypatch):
    monkeypatch.setattr(search, "MARGIN", -1e9)  # so that the trial's gains are taken
    line, out = f"tune --agent mppi --episodes 2 --task {STOP} --trials", "tuned/mppi-own-STOP.toml"
    code, table, messages = cli(f"{line} 2")
    assert code == 0 and "warning" not in messages and re.search("loss +success % +return", table)
    first = json.loads(Path(out).with_suffix(".trials.json").read_text())["trials"][0]
    assert "temperature" in first["factors"] and "speed_weight" not in first["factors"]
    assert "after 2 trials" in cli(f"{line} 3")[2]
    shutil.copy("own.py", "moved.py")
    notes = [
        benchmarks.evaluate(out, task=each, episodes=1)[0]["note"]
        for each in ("moved.py:STOP", OTHER)
    ]
    assert notes == ["", "tuned on another task"]
    for before, after in [
        ("s.dq - 0.5", "s.dq - 0.75"),
        ("s.step % 2 == 0", "s.step > 100"),
    ]:
        Path("own.py").write_text(TASKS.replace(before, after))
        assert "another task" in cli(f"{line} 4")[2]


@pytest.mark.parametrize("size", [-1e4, -1e-5, 1e-5, 80])
def test_the_tuning_loss_puts_success_first_for_returns_of_any_size(size):
    scoring, episodes = SCORINGS["return"], np.zeros((3, 10), SCORES)
    episodes["success"], episodes["success"][2, 0] = True, False
    episodes["return"] = size + abs(size) * np.array([[0], [0.02], [0.9]])
    plain, better, failing = map(scoring.loss, episodes)
    assert scoring.improvement(plain, 0.01) < plain - better < scoring.improvement(plain, 0.03)
    assert failing > plain


def test_a_diverged_episode_earns_no_more_than_its_lowest_reward():
    class Spinner:
        def predict(self, observation, **_):
            return np.ones(2), None

    arm = arm_envs.Arm([0.3, 0.3], 1, 400, gravity=0)
    speedy = dataclasses.replace(COUNTDOWN, cost=lambda s: s.dq, terminated=None, steps=100)
    (task,) = choose_tasks([], arm, task=speedy)
    env, rewards = task.make(), []
    env.reset(seed=0)
    with pytest.raises(ValueError, match="diverged"):
        while True:
            rewards.append(env.step(np.ones(2))[1])
    (scores,) = play(task, Spinner(), 0, 1).scores
    assert scores["diverged"] and not scores["success"] and scores["steps"] == 100
    assert rewards and scores["return"] <= sum(rewards) + (100 - len(rewards)) * min(rewards) + 1e-6


def test_a_dataset_replays_in_its_recovered_environment_from_any_folder(cli, monkeypatch):
    code, printed, messages = cli(f"record --task {STOP} --agent random --noise 0.1 --episodes 30")
    assert code == 0 and "diverged" not in messages
    dataset = minari.load_dataset("arm-envs/own-STOP/nominal/random-noise0_1-v0")
    assert dataset.recover_environment().unwrapped.task.steps == 12
    monkeypatch.chdir("store")
    env, ends, successes = dataset.recover_environment(task=f"../{STOP}"), set(), 0
    for episode, metadata in zip(
        dataset, dataset.storage.get_episode_metadata(range(30)), strict=True
    ):
        env.reset(seed=int(metadata["seed"]))
        observations, rewards, terminated, truncated, infos = zip(
            *map(env.step, episode.actions), strict=True
        )
        np.testing.assert_allclose(episode.observations[1:], observations, atol=1e-5)
        np.testing.assert_allclose(episode.rewards, rewards, 1e-6)
        assert (*episode.terminations, *episode.truncations) == (*terminated, *truncated)
        assert not metadata["diverged"]
        ends.add((terminated[-1], truncated[-1]))
        successes += infos[-1]["is_success"]
    assert {(True, False), (False, True)} <= ends and (False, False) not in ends
    assert f"success in {successes} of 30" in printed
    assert dataset.storage.metadata["arm_envs"]["task"] == STOP


def test_watch_ends_an_episode_where_the_task_does_and_has_no_target_to_drag(cli, monkeypatch):
    monkeypatch.setattr("benchmarks.watch.interactive.largest_size", lambda: (800, 600))
    assert cli(f"watch --task {STOP} --agents zero --episodes 1 --save out.gif")[0] == 0
    stage = Stage([choose_task(None, None, STOP)], resolve_all("zero"), 0)
    viewer, env = Viewer(stage, 1), stage.players[0].env
    length, frames = min(env.goal[0], 12), 0
    with Image.open("out.gif") as gif:
        assert gif.n_frames == -(-(length + HOLD_STEPS) // 2)
    for button in (pygame.BUTTON_LEFT, pygame.BUTTON_RIGHT):
        viewer._handle(pygame.event.Event(pygame.MOUSEBUTTONDOWN, button=button, pos=(99, 99)))
    while viewer.running:
        viewer._apply_mouse()
        viewer._advance()
        frames += 1
    assert frames == length + HOLD_STEPS + 1 and env.simulation.get("steps", 0) == length


def test_a_task_brings_its_arm_step_and_action_to_environments_and_commands(cli):
    def setting(**options):
        env = gym.make("ArmTask-v0", task="own.py:SERVOED", **options).unwrapped
        return env.arm, env.dt, env.action_kind

    assert setting() == (arm_envs.TWO_LINK, 0.05, "position")
    assert setting(arm="three_link", dt=0.02, action="torque") == (
        arm_envs.THREE_LINK,
        0.02,
        "torque",
    )
    assert (
        choose_task(None, None, "own.py:SERVOED", "torque").make().unwrapped.action_kind == "torque"
    )

    assert cli("train --task own.py:SERVOED --algo apg --steps 100")[0] == 0
    assert cli("run --task own.py:SERVOED --agents runs/apg zero --episodes 2")[0] == 0
    assert " 0.6 s." in Path("results/report.html").read_text()
    assert cli("watch --task own.py:SERVOED --agents zero --episodes 1 --save a.gif")[0] == 0
    assert Image.open("a.gif").info["duration"] == 50

    Path("own.py").write_text(TASKS.replace("dt=0.05", "dt=0.040"))
    assert "choose another --out" in cli("train --task own.py:SERVOED --algo apg")[2]
    assert cli("run --task own.py:SERVOED --agents runs/apg --episodes 2")[0] == 1


@pytest.mark.parametrize(("field", "value"), [("dt", 0), ("dt", "fast"), ("action", "speed")])
def test_a_tasks_bad_setting_is_named(field, value):
    with pytest.raises(ValueError, match=field):
        arm_envs.Task(draw=print, cost=print, **{field: value})
