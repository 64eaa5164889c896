"""The commands that only measure. Nothing here asserts a time."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest

from agents.loading import CONTROLLERS
from arm_envs import THREE_LINK
from arm_envs.registration import ENVIRONMENTS
from benchmarks.gradients import controllers, solvers
from benchmarks.gradients.studies import STUDIES
from benchmarks.speed import ours, peers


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


def test_speed_gives_ratios_and_names_a_missing_peer(cli, monkeypatch):
    for peer in ("envpool", "crocoddyl", "pytorch_mppi"):
        monkeypatch.setitem(sys.modules, peer, None)
    code, table, _ = cli("speed --parts steps predict --rounds 1")
    assert code == 0 and re.search(r"Reacher-v5, gym.make \(R\) +[\d.,]+ +1\.00", table)
    assert re.search(r"4,096 arms.* \d.*\n", table) and "\nilqr iteration" in table
    assert "Skipped EnvPool" in table and "no crocoddyl" in table and '".[peers]"' in table
    assert "Skipped pytorch-mppi: no pytorch_mppi" in table and "\nmppi " in table


def test_speed_covers_the_other_tasks(cli, monkeypatch):
    monkeypatch.setattr(ours, "OBSTACLE_EPISODES", 1)
    code, table, _ = cli("speed --parts tasks obstacles --rounds 1")
    ratios = re.findall(
        r"(Track|Obstacles)-v0, (.*): [\d.]+ times as fast as Arm3Link-v0, \2", table
    )
    assert code == 0 and len(set(ratios)) == 4
    assert "shield adds" in table and table.count("slowest call") == 2


def test_speed_covers_the_panda(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "pinocchio", None)
    monkeypatch.setattr(peers, "ROLLOUT_ROWS", 8)
    code, table, _ = cli("speed --parts robot-steps robot-calls --rounds 1")
    assert code == 0 and re.search(r"4,096 arms.*: [\d.]+ times as fast as mujoco.rollout", table)
    assert "PANDA.linearize, for each" in table and "no pinocchio" in table
    assert ours.slow_adaptive_calls("osc")() > 0


def test_a_new_cost_is_timed():
    assert ours.new_cost_seconds() > 0


def test_the_peers_mppi_is_set_up_well_enough_to_reach():
    pytest.importorskip("pytorch_mppi")
    import torch

    torch.manual_seed(0)
    control = peers.pytorch_mppi_controller(torch.float32)
    q, dq = ours.PLAN_START["q"], np.zeros(3)
    for _ in range(60):
        q, dq = THREE_LINK.step(q, dq, control(np.r_[q, dq]).numpy())
    assert np.linalg.norm(THREE_LINK.hand(q) - ours.PLAN_START["target"]) < 0.1


def test_memory_grows_by_a_few_hundred_bytes_an_arm():
    ours.peak_bytes(1)
    assert 100 < (ours.peak_bytes(40_000) - ours.peak_bytes(20_000)) / 20_000 < 750


def test_reacher_reports_returns(cli):
    code, table, _ = cli("reacher --agents ilqr mppi zero --episodes 5")
    ilqr, mppi, zero = map(float, re.findall(r"\n(?:ilqr|mppi|zero) +(\S+)", table))
    assert code == 0 and zero < ilqr < 0 and "-3.75" in table
    assert mppi == pytest.approx(ilqr, abs=0.3)


@pytest.mark.parametrize("command", ["run", "watch", "tune"])
def test_the_help_names_every_controller_and_environment(command, cli, capsys):
    with pytest.raises(SystemExit):
        cli(f"{command} --help")
    text = re.sub(r"[\s│]", "", capsys.readouterr().out)
    assert all(name in text for name in [*CONTROLLERS, *ENVIRONMENTS, "shield"])
