"""`make bench`, and the brief table that it prints."""

import json
import os
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
import tyro
from support import ROOT

from agents.loading import CONTROLLERS, SHIPPED
from arm_envs.registration import TASKS
from benchmarks.cli import COMMANDS
from benchmarks.common.tasks import choose_tasks

pytestmark = pytest.mark.usefixtures("blank_charts")


def recipe(target, arguments=""):
    """The lines that make would run, as lists of words."""
    if not shutil.which("make"):
        pytest.skip("needs make")
    command = ["make", "--dry-run", "--silent", "--assume-old=.venv/installed", target]
    variables = {"PATH": os.environ["PATH"]}  # none from a `make test` that runs this
    text = subprocess.check_output([*command, f"ARGS={arguments}"], cwd=ROOT, env=variables)
    return [shlex.split(line) for line in text.decode().replace("\\\n", "").splitlines()]


def parsed(words):
    return tyro.extras.subcommand_cli_from_dict(COMMANDS, args=words[1:])


def test_make_bench_prints_one_table_that_fits_a_screen_with_the_commands_to_try(cli):
    run, *echoes = recipe("bench", "--episodes 2")
    code, printed, _ = cli(" ".join(run[1:]))
    lines = [*printed.splitlines(), *(text for _, text in echoes)]
    assert code == 0 and len(lines) <= 24 and max(map(len, lines)) < 80

    results = json.loads(Path("results/results.json").read_text())["results"]
    names = [*(name for name in CONTROLLERS if name != "rrt"), "ppo", "sac", "td3"]
    assert [each["agent"] for each in results] == names * 2
    assert lines[1].replace("─", "").split() == ["Arm2Link-v0", "Arm3Link-v0"]
    rows = {words[0]: words[1:] for words in map(str.split, lines) if words}
    for name in names:
        own = [each for each in results if each["agent"] == name]
        shown = [float(cell) for cell in rows[name][::2]]
        true = [x for r in own for x in (100 * r["success_rate"], r["settle_time_mean"])]
        assert shown == pytest.approx(true, abs=0.05)

    for _, text in echoes[1:]:
        words = shlex.split(text, comments=True)
        assert parsed(recipe(words[1], "".join(words[2:])[5:])[0] if words[0] == "make" else words)


@pytest.mark.parametrize("target", ["bench", "bench-all"])
@pytest.mark.parametrize(
    ("arguments", "flag", "value"),
    [
        ("--agent pd:kp=9", "agents", ("pd:kp=9",)),
        ("--arm mine.toml", "env", ()),
        ("--arm mine.toml", "agents", ()),
        ("--env=Arm3LinkTrack-v0", "agents", ()),
        ("--scenario payload", "agents", ()),
        ("--scheduler 127.0.0.1:1", "workers", 1),
        ("--workers 3 --brief", "workers", 3),
    ],
)
def test_args_overrule_what_the_target_would_choose(target, arguments, flag, value):
    words = recipe(target, arguments)[0]
    flags = [word.partition("=")[0].removesuffix("s") for word in words if word.startswith("--")]
    assert getattr(parsed(words), flag) == value and len(flags) == len(set(flags))


def test_make_bench_all_covers_every_task_with_its_default_agents():
    run = parsed(recipe("bench-all")[0])
    assert {task.name for task in choose_tasks(run.env, None)} == set(TASKS)
    assert (run.agents, run.scenario) == ((), ("nominal", "hardware"))


def test_make_bench_all_also_plays_the_robots_through_their_servos():
    torque, position = map(parsed, recipe("bench-all", "--episodes 3"))
    robots = {task.env for task in choose_tasks(torque.env, None) if task.arm.is_spatial}
    assert (set(position.env), position.action, position.episodes) == (robots, "position", 3)
    assert position.out != torque.out and len(recipe("bench-all", "--arm mine.toml")) == 1


def test_a_brief_table_still_tells_of_failures_and_of_agents_left_out(cli, monkeypatch):
    monkeypatch.syspath_prepend(".")
    make = "make = lambda env: agents.PD(env, kp=100 / (3 - env.unwrapped.arm.n_links))"
    Path("picky.py").write_text(f"import agents\n{make}")
    shutil.copytree(SHIPPED / "ppo" / "Arm3Link-v0" / "seed0", "three")
    code, printed, _ = cli("run --brief --episodes 1 --agents picky:make three")
    picky, three = (line.split() for line in printed.splitlines()[6:8])
    assert code == 1 and picky[5:] == ["failed"] and len(three) == 5
    assert "picky:make on Arm3Link-v0: failed: ZeroDivisionError" in printed
