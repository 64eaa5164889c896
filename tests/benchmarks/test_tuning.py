import json
import re
from pathlib import Path

import numpy as np
import pytest
from support.tasks import THROW

import agents
import benchmarks
from agents.gain_file import read_gains
from agents.specs import resolve
from benchmarks.common.scoring.episodes import SCORES, play, summarize
from benchmarks.common.scoring.methods import SCORINGS
from benchmarks.common.tasks import TUNING_SEED, VALIDATION_SEED, choose_task
from benchmarks.common.workers import open_pool
from benchmarks.tune import search
from benchmarks.tune.objective import Objective

pytestmark = pytest.mark.usefixtures("blank_charts")
TUNE = "tune --agent pd --env Arm2Link-v0 --episodes 5"


@pytest.fixture(autouse=True)
def few_held_out(monkeypatch):
    monkeypatch.setattr(search, "HELD_OUT_EPISODES", 8)


def test_tuning_is_the_same_on_workers_and_after_an_interruption(cli):
    cli(f"{TUNE} --trials 12 --workers 2 --out whole.toml")
    cli(f"{TUNE} --trials 5 --out parts.toml")
    code, table, messages = cli(f"{TUNE} --trials 12 --out parts.toml")
    assert code == 0 and "after 5 trials" in messages
    assert "\nbefore " in table and "\nafter " in table
    for suffix in (".toml", ".trials.json"):
        assert Path("whole" + suffix).read_text() == Path("parts" + suffix).read_text()
    trials = json.loads(Path("parts.trials.json").read_text())["trials"]
    assert len(trials) == 12 and set(trials[0]["factors"].values()) == {1.0}
    assert "another episodes" in cli(f"{TUNE}0 --out parts.toml")[2]
    table = cli("run --env Arm3Link-v0 --episodes 1 --agents parts.toml")[1]
    assert "tuned on another arm" in table


@pytest.mark.parametrize("defaults_are_poor", [False, True])
def test_gains_are_recommended_only_if_they_win_on_fresh_episodes(
    defaults_are_poor, cli, monkeypatch
):
    """Each trial claims to beat the last. Truly, one of the two sides is all but limp."""

    def options(_, factors, task=None):
        if bool(factors) != defaults_are_poor:
            return {"kp": 2.0}
        return {"delay": 0} if factors else {}

    claims = iter(range(0, -3, -1))
    monkeypatch.setattr(Objective, "__call__", lambda *_: next(claims))
    monkeypatch.setattr(Objective, "options", options)
    code, printed, _ = cli(f"{TUNE} --trials 3 --out gains.toml")
    assert code == 0 and ("Use it" in printed) == defaults_are_poor != ("No gains" in printed)
    assert "kp" not in read_gains(Path("gains.toml"))[1]
    assert benchmarks.evaluate("gains.toml", "Arm2Link-v0", episodes=5)[0]["success_rate"] == 1


def test_a_search_is_locked_while_it_runs(cli, monkeypatch):
    real, second = search.choose, []

    def meanwhile(*arguments):
        second.append(cli(f"{TUNE} --trials 1"))
        return real(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(search, "choose", meanwhile)
        assert cli(f"{TUNE} --trials 1")[0] == 0
    assert second[0][0] == 1 and "Another arm-bench is working on" in second[0][2]
    assert cli(f"{TUNE} --trials 2")[0] == 0


def test_a_form_is_tuned_under_a_scenario_and_kept_in_the_gain_file(cli):
    line = "tune --env Arm2Link-v0 --episodes 5 --trials 2 --agent osc:adaptive,kp=200"
    assert cli(f"{line} --scenario hardware")[0] == 0
    out = Path("tuned/osc-adaptive-kp=200-Arm2Link-v0-hardware.toml")
    assert read_gains(out)[1].items() >= {"adaptive": True, "kp": 200}.items()
    first = json.loads(out.with_suffix(".trials.json").read_text())["trials"][0]
    task = choose_task("Arm2Link-v0", None).under("hardware")
    defaults = agents.OSC(task.arm, adaptive=True, kp=200).options
    gains = {name: float(f"{getattr(defaults, name):.5g}") for name in first["factors"]}
    scores = play(task, agents.OSC(task.arm, adaptive=True, kp=200, **gains), TUNING_SEED, 5).scores
    assert (
        first["loss"] == pytest.approx(SCORINGS["reach"].loss(scores))
        and "kp" not in first["factors"]
    )
    assert "another scenario" in cli(f"{line} --out {out}")[2]
    assert "another form" in cli(f"{line}0 --scenario hardware --out {out}")[2]
    assert "no fresh episodes" in cli(f"{line} --scenario center-out")[2]


def test_tracking_is_tuned_for_its_rms_distance_and_resumes_on_no_other_task(cli):
    line = "tune --agent pd --episodes 3 --trials 2 --out g.toml --env"
    code, table, messages = cli(f"{line} Arm3LinkTrack-v0")
    assert code == 0 and re.search(r"loss mm +RMS mm +success %", table) and "settle" not in table
    assert re.search(r"best loss \S+ mm", messages)
    task = choose_task("Arm3LinkTrack-v0", None)
    distances = play(task, agents.PD(task.make()), TUNING_SEED, 3).distances
    first = json.loads(Path("g.trials.json").read_text())["trials"][0]
    assert first["loss"] == pytest.approx(1e3 * np.sqrt((distances**2).mean(0)).mean(), rel=1e-3)
    assert "another task" in cli(f"{line} Arm3Link-v0")[2]
    results = benchmarks.evaluate("g.toml", ["Arm3LinkTrack-v0", "Arm3Link-v0"], episodes=1)
    assert [result["note"] for result in results] == ["", "tuned on another task"]


def test_among_circles_a_touch_is_worse_than_getting_stuck_and_that_than_being_slow():
    episodes = np.zeros((3, 1), SCORES)
    episodes["settle_time"], episodes["success"][0], episodes["touched"][2] = 3, True, True
    episodes["final_error"][1] = 1.0
    slow, stuck, touched = map(SCORINGS["obstacles"].loss, episodes)
    assert slow < stuck < touched


def test_a_controller_is_tuned_in_its_shield_and_the_advice_reproduces_that(cli, monkeypatch):
    monkeypatch.setattr(search, "MARGIN", -10)  # so that the trial's gains are taken
    claims = iter(range(0, -9, -1))
    monkeypatch.setattr(Objective, "__call__", lambda *_: next(claims))
    line = "tune --env Arm3LinkObstacles-v0 --trials 2 --out g.toml --agent"
    code, table, messages = cli(f"{line} pd:shield")
    assert code == 0 and "warning" not in messages and "kp" in read_gains(Path("g.toml"))[1]
    assert re.search(r"loss s +success % +touched % +stuck %", table)
    task = choose_task("Arm3LinkObstacles-v0", None)
    (entry,) = resolve(re.search(r"--agents (\S+)", table)[1]).entries(task.make())
    scores = play(task, entry.build(task.make()), VALIDATION_SEED, 8).scores
    assert re.search(r"\nafter +(\S+)", table)[1] == f"{SCORINGS['obstacles'].loss(scores):.3f}"
    assert not scores["touched"].any()
    messages = cli(f"{line} pd")[2]
    assert "tune pd:shield" in messages and "another form" in messages


def test_the_evidence_shows_touches_that_only_the_new_gains_have(monkeypatch):
    def assess(_, factors, *__):
        scores = np.zeros(4, SCORES)
        scores["touched"][0] = bool(factors)
        return 1.0, summarize(scores)

    monkeypatch.setattr(Objective, "assess", assess)
    with open_pool() as pool:
        _, table = search.choose(Objective("pd", choose_task(None, None), 4, 0), [{"kp": 2}], pool)
    assert [row[table.header.index("touched %")] for row in table.rows] == ["0.0", "25.0"]


def test_under_a_tasks_own_cost_no_weight_of_the_built_in_one_is_searched():
    task = choose_task(None, None, THROW)
    assert Objective("ilqr", task, 1, 0).names() == ["guess_rate"]
    assert Objective("mppi", task, 1, 0).names() == ["noise", "least_noise", "temperature", "rate"]


def test_a_share_is_not_scaled_past_the_whole():
    objective = Objective("rrt", choose_task(None, None), 1, 0)
    assert [objective.options({"torque": x})["torque"] for x in (0.5, 5)] == [0.425, 1]


def test_mppi_is_tuned(cli, monkeypatch):
    monkeypatch.setattr(search, "HELD_OUT_EPISODES", 2)
    assert cli("tune --agent mppi --episodes 2 --trials 2 --out g.toml")[0] == 0
    first, second = json.loads(Path("g.trials.json").read_text())["trials"]
    assert "temperature" in first["factors"] and first["loss"] != second["loss"]
    assert read_gains(Path("g.toml"))[0] == "mppi"
