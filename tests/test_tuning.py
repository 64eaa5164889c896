import json
from pathlib import Path

import pytest

import benchmarks
from benchmarks.ground.contenders.gain_file import read_gains
from benchmarks.tune import held_out
from benchmarks.tune.objective import Objective

TUNE = "tune --agent pd --env Arm2Link-v0 --episodes 5"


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
    real, second = held_out.choose, []

    def meanwhile(*arguments):
        second.append(cli(f"{TUNE} --trials 1"))
        return real(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(held_out, "choose", meanwhile)
        assert cli(f"{TUNE} --trials 1")[0] == 0
    assert second[0][0] == 1 and "Another arm-bench is working on" in second[0][2]
    assert cli(f"{TUNE} --trials 2")[0] == 0
