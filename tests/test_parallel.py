import json
import os
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import agents
import benchmarks
from benchmarks.ground.workers import pool as executors


def episodes_of(folder, contenders, **options):
    benchmarks.evaluate(contenders, "Arm2Link-v0", episodes=650, out=folder, **options)
    return Path(folder, "episodes.csv").read_text()


def test_scores_are_the_same_for_any_number_of_workers(tmp_path):
    names = ["spsa", "ppo", "random"]
    assert episodes_of(tmp_path / "one", names) == episodes_of(tmp_path / "two", names, workers=2)


def test_an_agent_that_cannot_be_sent_to_a_worker_plays_here():
    agent = agents.PD(gym.make("Arm2Link-v0"))
    agent.lock = threading.Lock()
    with pytest.warns(UserWarning, match="runs here"):
        assert benchmarks.evaluate(agent, "Arm2Link-v0", workers=2)[0]["success_rate"] == 1


def test_tuning_is_the_same_on_workers_and_after_an_interruption(cli):
    tune = "tune --agent pd --env Arm2Link-v0 --episodes 5"
    cli(f"{tune} --trials 12 --workers 2 --out whole.toml")
    cli(f"{tune} --trials 5 --out parts.toml")
    code, table, messages = cli(f"{tune} --trials 12 --out parts.toml")
    assert (
        code == 0 and "after 5 trials" in messages and "\nbefore " in table and "\nafter " in table
    )
    for suffix in (".toml", ".trials.json"):
        assert Path("whole" + suffix).read_text() == Path("parts" + suffix).read_text()
    trials = json.loads(Path("parts.trials.json").read_text())["trials"]
    assert len(trials) == 12 and set(trials[0]["factors"].values()) == {1.0}
    assert "another episodes" in cli(f"{tune}0 --out parts.toml")[2]
    assert (
        "tuned on another arm" in cli("run --env Arm3Link-v0 --episodes 1 --agents parts.toml")[1]
    )


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A real scheduler and two workers, each in a folder of its own."""
    found, processes = tmp_path_factory.mktemp("dask") / "scheduler.json", []

    def start(*words):
        command = [sys.executable, "-m", "dask", *words, "--host", "127.0.0.1", "--no-dashboard"]
        command += ["--dashboard-address", "127.0.0.1:0"]
        folder = tmp_path_factory.mktemp("dask")
        processes.append(subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL))

    try:
        start("scheduler", "--port", "0", "--scheduler-file", str(found))
        deadline = time.monotonic() + 60
        while not (found.exists() and found.read_text().endswith("}")):
            assert time.monotonic() < deadline
            time.sleep(0.1)
        address = json.loads(found.read_text())["address"]
        for _ in range(2):
            start("worker", address, "--nthreads", "1", "--no-nanny")
        import distributed

        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_worker_killed_mid_run_loses_and_repeats_no_episode(cluster, tmp_path):
    address, workers = cluster
    victim, count = workers[0].pid, tmp_path / "batches"

    def fragile(env):
        if os.getpid() == victim:
            if count.exists():
                os.kill(victim, 9)  # during its second batch, with the first one handed in
            count.touch()
        time.sleep(0.2)
        return agents.PD(env)

    spread = episodes_of(tmp_path / "cluster", {"pd": fragile}, scheduler=address)
    assert workers[0].wait(10) != 0 and workers[1].poll() is None
    assert spread == episodes_of(tmp_path / "here", ["pd"]) and spread.count("\n") == 651


def test_training_on_a_cluster_gives_the_same_policy_and_needs_no_shared_disk(cluster, cli):
    train = "train --env Arm2Link-v0 --steps 9000"
    assert (
        cli(f"{train} --out far --scheduler {cluster[0]}")[0] == cli(f"{train} --out near")[0] == 0
    )
    files = (Path(place, "ppo/Arm2Link-v0/seed0/policy.npz") for place in ("far", "near"))
    np.testing.assert_equal(*(dict(np.load(file)) for file in files))


def test_a_silent_scheduler_gets_a_clear_error(cli, monkeypatch):
    monkeypatch.setattr(executors, "CONNECT_SECONDS", 1)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        code, _, messages = cli(f"run --agents pd --scheduler 127.0.0.1:{mute.getsockname()[1]}")
    assert code == 1 and "No Dask scheduler answered" in messages
