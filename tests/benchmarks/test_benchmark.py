import csv
import dataclasses
import errno
import json
import os
import re
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats
from support import python

import agents
import benchmarks
from agents import loading
from agents.learned.features import input_size
from agents.loading import CONTROLLERS, SHIPPED, shipped_names
from arm_envs import extras
from benchmarks.common.scenarios import SCENARIOS
from benchmarks.common.scoring.episodes import settle_steps
from benchmarks.common.tasks import choose_task
from benchmarks.run import evaluation
from benchmarks.run.evaluation import default_specs
from benchmarks.run.results import wilson_interval

pytestmark = pytest.mark.usefixtures("blank_charts")
RUN = "run --env Arm2Link-v0 --episodes 4"
OWN_AGENTS = """
import numpy as np

class Constant:
    def __init__(self, env, value=0.0):
        self.value, self.n = value, env.action_space.shape[0]

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return np.full((*observation.shape[:-1], self.n), self.value), state

def nan(env):
    return Constant(env, np.nan)

def broken(env):
    raise KeyError("[bold]oops")
"""


def saved(folder="results"):
    with Path(folder, "episodes.csv").open(encoding="utf-8", newline="") as file:
        episodes = list(csv.DictReader(file))
    report = Path(folder, "report.html").read_text("utf-8")
    return json.loads(Path(folder, "results.json").read_text()), episodes, report


def test_the_default_run_scores_every_shipped_agent_on_both_arms(cli):
    code, table, _ = cli("run --episodes 2")
    document, episodes, report = saved()
    variants = [name for name in shipped_names() if "-" in name]
    names = [*CONTROLLERS, "apg", "ppo", "sac", "td3", *variants, "zero", "random"]
    assert code == 0 and document["format"] == 1
    assert {"versions", "hardware", "seed", "settings"} <= document["meta"].keys()
    assert [result["agent"] for result in document["results"]] == names * 2
    assert all(f"\n{name} " in table for name in names) and "over 3 seeds" in table
    for result in document["results"]:
        own = [
            row
            for row in episodes
            if (row["env"], row["agent"]) == (result["env"], result["agent"])
        ]
        assert len(own) == 2 * max(1, len(result["seeds"]))
        assert result["return_mean"] == pytest.approx(
            np.mean([float(row["return"]) for row in own])
        )
    assert report.count("<img") > 20 and not re.search(r'(src|href)="(?!data:)|<script', report)


def test_compute_times_are_of_each_call_after_the_warm_up(monkeypatch):
    clock = SimpleNamespace(now=0.0, perf_counter=lambda: clock.now)
    monkeypatch.setattr("benchmarks.common.episode.time", clock)
    seconds = iter([99.0] * 5 + [7.0, 3.0] + [1.0] * 98)

    def predict(observation, **_):
        clock.now += next(seconds, 99.0)
        return 0 * observation[..., :2], None

    (result,) = benchmarks.evaluate(SimpleNamespace(predict=predict), "Arm2Link-v0", episodes=1)
    times = [result[f"predict_time_{name}"] for name in ("median", "mean", "p99", "max")]
    assert times == pytest.approx([1, 1.08, 3.04, 7])


def test_scores_equal_those_of_a_plain_loop(cli):
    cli("run --env Arm3Link-v0 --agents pd --episodes 102 --seed 7")
    env, episode = gym.make("Arm3Link-v0"), saved()[1][101]
    agent, (observation, _), steps = agents.PD(env), env.reset(seed=70_000_101), []
    for _ in range(100):
        action, _ = agent.predict(observation)
        observation, reward, _, _, info = env.step(action)
        steps.append((reward, info["distance"], np.mean(action**2)))
    rewards, distances, efforts = np.transpose(steps)
    settled = next(k for k in range(1, 101) if max(distances[k - 1 :]) <= 0.01)
    expected = {
        "seed": 70_000_101,
        "success": 1,
        "final_error": distances[-1],
        "settle_time": 0.02 * settled,
    }
    expected |= {"effort": efforts.mean(), "return": rewards.sum()}
    assert {name: float(episode[name]) for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("env_id", "name"),
    [("Arm3LinkTrack-v0", "pd"), *(("Arm3LinkObstacles-v0", x) for x in ("pd:shield", "zero"))],
)
def test_the_other_tasks_scores_equal_those_of_a_plain_loop(env_id, name):
    env, outcomes = gym.make(env_id), []
    agent = agents.Shield(agents.PD(env), env) if "shield" in name else agents.PD(env)
    for seed in range(6):
        (observation, _), infos, over, state = env.reset(seed=seed), [], False, None
        while not over:
            action, state = agent.predict(observation, state)
            observation, _, _, over, info = env.step(action * (name != "zero"))
            infos.append(info)
        rms = np.sqrt(np.mean([each["distance"] ** 2 for each in infos]))
        touched = any(each.get("cost") for each in infos)
        outcomes.append((rms, info["is_success"], touched, not (touched or info["is_success"])))
    (result,) = benchmarks.evaluate(name, env_id, episodes=6)
    keys = "rms_error_mean", "success_rate", "touch_rate", "stuck_rate"
    assert [result[key] for key in keys] == pytest.approx(np.mean(outcomes, axis=0))


def test_each_task_gets_its_own_default_agents(tmp_path, monkeypatch):
    """Here only ppo ships for obstacles, and nothing for tracking."""
    for name in ("ppo", "sac"):
        shutil.copytree(SHIPPED / name / "Arm3Link-v0", tmp_path / name / "Arm3Link-v0")
    size = input_size(choose_task("Arm3LinkObstacles-v0", None).definition.layout, True)
    layer = {"weights": [np.zeros((3, size))], "biases": [np.zeros(3)]}
    reaching = loading.find_policies("ppo", choose_task("Arm3Link-v0", None).definition, 0.02)[0]
    own = dataclasses.replace(
        reaching, task="obstacles", features=True, mean=np.zeros(size), std=np.ones(size), **layer
    )
    for name, content in own.contents().items():
        (tmp_path / "ppo" / name).write_bytes(content)
    monkeypatch.setattr(loading, "SHIPPED", tmp_path)
    monkeypatch.setattr(evaluation, "measure", lambda *_: None)

    found = {}
    for result in benchmarks.evaluate(
        env=["Arm3Link-v0", "Arm3LinkTrack-v0", "Arm3LinkObstacles-v0"]
    ):
        if result["agent"] not in [*CONTROLLERS, "zero", "random"]:
            found.setdefault(result["task"], []).append(result["agent"])
    shields = ["pd:shield", "lqr:shield", "osc:shield"]
    assert found == {"reach": ["ppo", "sac"], "obstacles": [*shields, "ppo", "ppo:shield"]}
    disturbed = choose_task("Arm3LinkObstacles-v0", None).under_each(["payload", "delay"])
    assert {"osc:adaptive,shield", "pd:delay=1,shield"} < set(default_specs(disturbed))


def test_settle_time_at_its_edges():
    within = np.ones((100, 3), bool)
    within[49, 1] = within[95, 2] = False
    assert settle_steps(within, np.array([True, True, False])).tolist() == [1, 51, 100]


@pytest.mark.parametrize(("successes", "count"), [(0, 5), (87, 100), (200, 200)])
def test_the_interval_is_wilsons(successes, count):
    expected = stats.binomtest(successes, count).proportion_ci(method="wilson")
    assert wilson_interval(successes / count, count) == pytest.approx(list(expected))


def test_scenarios_get_a_heat_map_and_a_payload_sweep(cli):
    code, table, _ = cli(
        "run --env Arm2Link-v0 --episodes 9 --agents pd pd:adaptive --scenario all"
    )
    document, _, report = saved()
    counts = {result["scenario"]: result["episodes"] for result in document["results"]}
    assert code == 0 and counts == dict.fromkeys(SCENARIOS, 9) | {"center-out": 8}
    rates = {
        (each["agent"], each["payload"]): each["success_rate"] for each in document["payload_sweep"]
    }
    assert rates["pd", 0.3] < rates["pd", 0.0] == rates["pd:adaptive", 0.3] == 1
    assert "success in %" in table and 'class="heat"' in report and "against payload" in report


def test_a_failing_agent_is_reported_and_the_rest_are_kept(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("own_agents.py").write_text(OWN_AGENTS)
    code, table, messages = cli(
        f"{RUN} --agents own_agents:nan own_agents:Constant own_agents:broken zero"
    )
    nan, constant, broken, zero = saved()[0]["results"]
    assert code == 1 and "own_agents:nan, own_agents:broken" in messages
    assert "NaN" in nan["error"] and "[bold]oops" in table and broken["success_rate"] is None
    assert constant["return_mean"] == zero["return_mean"] < -50


class NoState:
    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return 0 * observation[..., :2]


class NoKeywords:
    def predict(self, observation):
        return 0 * observation[..., :2], None


def test_a_beginners_mistakes_are_named(cli):
    mistakes = {
        "the pair (action, state)": NoState(),
        "episode_start=": NoKeywords(),
        "an object with `predict`": lambda env: None,
    }
    for result in benchmarks.evaluate(mistakes, "Arm2Link-v0", episodes=3):
        assert result["agent"] in result["error"]
    with pytest.raises(ValueError, match=r"called as factory\(env\); this one takes \(q, dq"):
        benchmarks.evaluate(lambda q, dq, target: q)
    Path("mine.py").touch()
    assert "has no attribute 'PD'" in cli(f"{RUN} --agents mine.py:PD")[2]


@pytest.mark.draws
def test_evaluate_takes_names_objects_and_factories_and_keeps_names_as_text(tmp_path):
    env = gym.make("Arm2Link-v0")
    contenders = {
        "<script>alert(1)</script>": "pd",
        "=1+1": agents.PD(env),
        "_$\\bad{$ 腕": agents.PD,
    }
    results = benchmarks.evaluate(contenders, "Arm2Link-v0", episodes=3, out=tmp_path)
    document, episodes, report = saved(tmp_path)
    assert results == document["results"] and [each["agent"] for each in results] == list(
        contenders
    )
    assert len({result["return_mean"] for result in results}) == 1
    assert (
        "<script" not in report and "&lt;script&gt;" in report and episodes[3]["agent"] == "'=1+1"
    )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run --agents lqq", "Did you mean 'lqr'"),
        ("run --agents pd:kpp=1", "Did you mean 'kp'"),
        ("run --agent pd --agents lqr", "given twice"),
        ("run --agents pd pd", "Two agents"),
        ("run --agents nowhere:make", "Cannot load nowhere:make"),
        ("run --agents gains.toml", "gains.toml: No such file"),
        ("run --env Arm4Link-v0", "Unknown environment"),
        ("run --env ArmReach-v0", "--arm"),
        ("run --env ArmTrack-v0", "--arm"),
        ("run --env Arm2LinkTrack-v0 --scenario center-out", "is for reaching"),
        ("tune --agent pd:shield=3", "shield"),
        ("run --scenario wind", "Unknown scenario"),
        ("run --episodes 0", "episodes"),
        ("run --episodes 1000000000", "1,000,000"),
        ("run --workers 0", "workers"),
        ("run --out taken/results", "Cannot write"),
        ("watch --save film.avi", ".gif, .mp4"),
        ("train --algo dqn", "ppo, sac, td3"),
        ("train --out taken", "Cannot write"),
        ("tune --agent ppo", "Unknown controller"),
        ("gradients --studies x", "Unknown study"),
        ("speed --parts x", "Unknown part"),
        ("reacher --agents ppo", "Unknown agent"),
    ],
)
def test_a_mistake_ends_in_one_line_before_any_work(line, cause, cli):
    Path("taken").touch()
    code, printed, messages = cli(line)
    assert (code, printed, [path.name for path in Path().iterdir()]) == (1, "", ["taken"])
    assert messages.startswith("error: ") and cause in messages and messages.count("\n") == 1


@pytest.mark.parametrize(
    ("problem", "exit_code", "words"),
    [
        (OSError(errno.ENOSPC, "No space left on device"), 1, "No space"),
        (KeyboardInterrupt(), 130, "Interrupted"),
    ],
)
def test_earlier_results_outlive_a_full_disk_or_ctrl_c(problem, exit_code, words, cli, monkeypatch):
    cli(f"{RUN} --agents pd")
    before, outcomes = saved(), [None, None, problem]

    def fail_on_the_last_file(_):
        if outcome := outcomes.pop(0):
            raise outcome

    monkeypatch.setattr(os, "fsync", fail_on_the_last_file)
    code, _, messages = cli(f"{RUN} --agents zero")
    assert code == exit_code and words in messages.splitlines()[-1]
    assert saved() == before and len(list(Path("results").iterdir())) == 3


@pytest.mark.parametrize(
    ("line", "extra"),
    [
        ("train", "rl"),
        ("tune --agent pd", "tune"),
        ("reacher", "mujoco"),
        (f"{RUN} --scheduler x", "cluster"),
    ],
)
def test_a_missing_extra_names_its_install_line(line, extra, cli, monkeypatch):
    monkeypatch.setitem(extras._MODULES, extra, "not_installed")
    assert f'pip install ".[{extra}]"' in cli(line)[2]


def test_another_agents_module_is_explained_and_does_not_stop_the_environments(tmp_path):
    (tmp_path / "agents.py").write_text("raise SystemExit('the wrong agents')")
    done = python(
        """
        import gymnasium as gym, benchmarks.cli
        gym.make("arm_envs:Arm2Link-v0").reset()
        raise SystemExit(benchmarks.cli.main(["run"]))
        """,
        cwd=tmp_path,
    )
    assert done.returncode == 1 and "agents.py, not the package of arm-envs" in done.stderr


def test_an_arm_that_spins_out_of_control_fails_its_episode_and_nothing_more(cli):
    Path("bare.toml").write_text("lengths = [0.3, 0.3, 0.3]\nmasses = 1\nmax_torque = 40")
    code, table, _ = cli("run --arm bare.toml --agents random pd --episodes 20")
    random, pd = saved()[0]["results"]
    assert code == 0 and "spun out of control" in table
    assert random["diverged"] > 0 == pd["diverged"] and pd["success_rate"] == 1


def test_a_folder_named_like_a_shipped_policy_is_the_users_own(cli):
    shutil.copytree(SHIPPED / "ppo" / "Arm2Link-v0" / "seed2", "ppo")
    cli(f"{RUN} --agents ./ppo ppo/policy.json ppo")
    assert [len(result["seeds"]) for result in saved()[0]["results"]] == [1, 1, 3]


def as_cause():
    raise SystemError("returned a result with an exception set") from KeyboardInterrupt()


def as_context():
    try:
        raise KeyboardInterrupt
    except KeyboardInterrupt:
        raise ImportError("initialization failed") from None


def in_a_group():
    raise RuntimeError from BaseExceptionGroup("tasks", [ValueError(), KeyboardInterrupt()])


@pytest.mark.parametrize("interrupt", [as_cause, as_context, in_a_group])
@pytest.mark.parametrize("during", ["pickling", "timing", "playing"])
def test_a_disguised_ctrl_c_is_no_failed_agent(interrupt, during, tmp_path):
    class Interrupted(agents.PD):
        takes_batches = True

        def __reduce__(self):
            if during == "pickling":
                interrupt()
            raise TypeError("stays in this process")

        def predict(self, observation, **options):
            if during == ("timing" if observation.ndim == 1 else "playing"):
                interrupt()
            return super().predict(observation, **options)

    with pytest.raises(KeyboardInterrupt):
        agent = Interrupted(gym.make("Arm2Link-v0"))
        workers = 2 if during == "pickling" else 1
        benchmarks.evaluate([agent, "pd"], "Arm2Link-v0", episodes=2, out=tmp_path, workers=workers)
    assert not list(tmp_path.iterdir())


def test_a_disguised_ctrl_c_ends_any_command_with_130(cli, monkeypatch):
    monkeypatch.setattr(extras, "require", lambda *_: as_context())
    assert cli("train")[0] == 130


def test_an_earlier_ctrl_c_that_the_program_is_handling_does_not_count():
    try:
        raise KeyboardInterrupt
    except KeyboardInterrupt:
        (result,) = benchmarks.evaluate(lambda env: 1 / 0, "Arm2Link-v0", episodes=1)
    assert "ZeroDivisionError" in result["error"]
