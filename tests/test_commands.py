"""The commands that only measure. Nothing here asserts a time."""

import json
import re
import sys
from pathlib import Path

import pytest

from agents.loading import CONTROLLERS
from arm_envs.registration import ENVIRONMENTS
from benchmarks.gradients.studies import STUDIES, jacobians, scaling, spall
from benchmarks.speed import ours


def test_gradients_runs_every_study(cli, monkeypatch):
    monkeypatch.setattr(scaling, "_SIZES", (2, 12))
    monkeypatch.setattr(scaling, "_MAX_EVALUATIONS", 600)
    monkeypatch.setattr(spall, "_RUNS", 2)
    monkeypatch.setattr(jacobians, "_POINTS", 2)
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


def test_speed_gives_ratios_and_names_a_missing_peer(cli, monkeypatch):
    for peer in ("envpool", "crocoddyl"):
        monkeypatch.setitem(sys.modules, peer, None)
    code, table, _ = cli("speed --parts steps predict --rounds 1")
    assert code == 0 and re.search(r"Reacher-v5, gym.make \(R\) +[\d.,]+ +1\.00", table)
    assert re.search(r"4,096 arms.* \d.*\n", table) and "\nilqr iteration" in table
    assert "Skipped EnvPool" in table and "no crocoddyl" in table and '".[peers]"' in table


def test_memory_grows_by_a_few_hundred_bytes_an_arm():
    ours.peak_bytes(1)
    assert 100 < (ours.peak_bytes(40_000) - ours.peak_bytes(20_000)) / 20_000 < 750


def test_reacher_reports_returns(cli):
    code, table, _ = cli("reacher --agents ilqr zero --episodes 5")
    ilqr, zero = (float(re.search(rf"\n{name} +(\S+)", table)[1]) for name in ("ilqr", "zero"))
    assert code == 0 and zero < ilqr < 0 and "-3.75" in table


@pytest.mark.parametrize("command", ["run", "watch", "tune"])
def test_the_help_names_every_controller_and_environment(command, cli, capsys):
    with pytest.raises(SystemExit):
        cli(f"{command} --help")
    text = re.sub(r"[\s│]", "", capsys.readouterr().out)
    assert all(name in text for name in [*CONTROLLERS, *ENVIRONMENTS, "shield"])
