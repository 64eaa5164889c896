"""The commands that only measure. Nothing here asserts a time."""

import itertools
import json
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from agents.loading import CONTROLLERS
from arm_envs.registration import ENVIRONMENTS
from benchmarks.gradients import controllers, solvers
from benchmarks.gradients.studies import STUDIES
from benchmarks.speed import ours, peers, suite


def test_gradients_runs_every_study(cli, monkeypatch):
    monkeypatch.setattr(solvers, "_SIZES", (2, 12))
    monkeypatch.setattr(solvers, "_MAX_EVALUATIONS", 600)
    monkeypatch.setattr(controllers, "_CANDIDATES", 3)
    monkeypatch.setattr(solvers, "_RUNS", 2)
    monkeypatch.setattr(solvers, "_POINTS", 2)
    assert cli("gradients --repeats 1 --episodes 4")[0] == 0
    tables = json.loads(Path("results/gradients.json").read_text())["tables"]
    assert {table["study"] for table in tables} == STUDIES.keys()
    assert all(len(row) == len(table["header"]) for table in tables for row in table["rows"])
    assert Path("results/gradients.html").read_text("utf-8").count("<img") >= 15

    by_title = {table["title"]: table["rows"] for table in tables}
    too_few, *_, plenty = by_title["Arm3Link-v0, 9 parameters"]
    assert too_few[1:3] == ["100.0 ± 0.0", "0.0 ± 0.0"] and plenty[2] == "100.0 ± 0.0"
    assert all(
        float(cell) < 1e-5 for row in by_title["No noise, equal step length"] for cell in row[1:]
    )
    equal = by_title["Arm3Link-v0, equal steps"] + by_title["Arm3LinkObstacles-v0, equal steps"]
    assert all(0.9 * int(row[0]) <= int(row[3]) <= int(row[0]) for row in equal)


@pytest.fixture
def few_calls(monkeypatch):
    """Each case does its work once or twice."""
    repeated, time_calls = ours.repeated, ours.time_calls
    monkeypatch.setattr(
        ours,
        "repeated",
        lambda call, *lists, **units: repeated(call, *map(first_two, lists), **units),
    )
    monkeypatch.setattr(ours, "time_calls", lambda *given: time_calls(*given[:-1], 1))


def first_two(items):
    return itertools.islice(items, 2)


@pytest.mark.usefixtures("few_calls")
def test_speed_gives_ratios_and_names_a_missing_peer(cli, monkeypatch):
    for peer in ("envpool", "crocoddyl"):
        monkeypatch.setitem(sys.modules, peer, None)
    code, table, _ = cli("speed --parts steps predict --rounds 1")
    assert re.search(r"throwing\) +\d", table)
    assert code == 0 and re.search(r"Reacher-v5, gym.make \(R\) +[\d.,]+ +1\.00", table)
    assert re.search(r"4,096 arms.* \d.*\n", table) and "\nilqr iteration" in table
    assert "Skipped EnvPool" in table and "no crocoddyl" in table and '".[peers]"' in table
    assert re.search(r"ArmVecEnv: [\d.]+ times as fast as 256 arms", table) and "\nmppi " in table


@pytest.mark.usefixtures("few_calls")
def test_speed_covers_the_other_tasks(cli):
    code, table, _ = cli("speed --parts tasks obstacles --rounds 1")
    ratios = re.findall(
        r"(Track|Obstacles)-v0, (.*): [\d.]+ times as fast as Arm3Link-v0, \2", table
    )
    assert code == 0 and len(set(ratios)) == 4
    assert "shield adds" in table and table.count("slowest call") == 2


@pytest.mark.usefixtures("few_calls")
def test_speed_covers_the_panda(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "pinocchio", None)
    monkeypatch.setattr(peers, "ROWS", 8)
    monkeypatch.setattr(ours, "SHELVES", 2)
    code, table, _ = cli("speed --parts robot-steps robot-calls planning --rounds 1")
    assert re.search(r"to joint angles, median +\d", table)
    assert code == 0 and re.search(r"4,096 arms.*: [\d.]+ times as fast as mujoco.rollout", table)
    assert "PANDA.linearize, for each" in table and "no pinocchio" in table


def test_speed_times_a_driver_under_each_action_that_a_controller_takes(cli, monkeypatch):
    monkeypatch.setattr(suite, "ROBOT_ENV", ours.ENV)
    code, table, _ = cli("speed --parts driver --rounds 1")
    assert code == 0 and re.findall(r"(\w+), between +\d", table) == ["torque", "position"]


def test_a_comparison_takes_its_ratios_within_each_round(monkeypatch):
    def clock(*seconds):
        return iter([9.0, *seconds]).__next__  # the first call warms up

    monkeypatch.setattr(peers, "reacher", lambda **_: clock(1e-5, 2e-5, 4e-5))
    for speed_up, ratios in (False, ("0.25", "0.20–0.50")), (True, ("4.00", "2.00–5.00")):
        cases = suite.Comparison("", speed_up)
        rival = cases.add("theirs", clock, 2e-5, 2e-5, 2e-5)
        cases.add("ours", clock, 2e-6, 1e-5, 1e-5, rival=rival)
        table = cases.table(3)
        assert table.rows[-1] == ("ours", "10.0", *ratios)
        assert table.notes == ["ours: 2.00 times as fast as theirs (2.00–10.0)"]


def test_every_program_whose_start_is_timed_runs(cli, monkeypatch):
    programs = set()

    def run_here(command, **_):
        if command[-1] not in programs:
            programs.add(command[-1])
            exec(compile(command[-1], "<program>", "exec"), {})
        return b"0.5"

    monkeypatch.setattr(ours, "subprocess", SimpleNamespace(run=run_here, check_output=run_here))
    code, table, _ = cli("speed --parts startup --rounds 1")
    assert code == 0 and len(programs) == 5 and table.count("empty cache") == 3


def test_memory_grows_by_a_few_hundred_bytes_an_arm():
    ours.peak_bytes(20_000)  # large enough to load the kernel that threads share
    assert 100 < (ours.peak_bytes(40_000) - ours.peak_bytes(20_000)) / 20_000 < 750


def test_reacher_reports_returns(cli):
    code, table, _ = cli("reacher --agents ilqr mppi zero --episodes 40")
    ilqr, mppi, zero = map(float, re.findall(r"\n(?:ilqr|mppi|zero) +(\S+)", table))
    assert code == 0 and zero < ilqr < 0 and "-3.75" in table
    assert mppi == pytest.approx(ilqr, abs=0.17)


@pytest.mark.parametrize("command", ["run", "watch", "tune"])
def test_the_help_names_every_controller_and_environment(command, cli, capsys):
    with pytest.raises(SystemExit):
        cli(f"{command} --help")
    text = re.sub(r"[\s│]", "", capsys.readouterr().out)
    assert all(name in text for name in [*CONTROLLERS, *ENVIRONMENTS, "shield"])
