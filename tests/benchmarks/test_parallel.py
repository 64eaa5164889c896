"""Workers and clusters, and agents that take them down. Deadlines only end a hang."""

import contextlib
import itertools
import json
import os
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import distributed
import gymnasium as gym
import numpy as np
import psutil
import pytest
from support import ROOT, python

import agents
import benchmarks
from benchmarks.common import terminal
from benchmarks.common import workers as clusters

pytestmark = pytest.mark.usefixtures("blank_charts")
RUN = "run --env Arm2Link-v0 --episodes 3"
KILLERS = """
import ctypes, os, threading
import agents

class Exits(agents.PD):
    def predict(self, observation, **options):
        os._exit(0)

class CrashesInBatches(agents.PD):
    lock = threading.Lock()  # so that it cannot be pickled
    takes_batches = True

    def predict(self, observation, **options):
        if observation.ndim == 2:
            ctypes.string_at(0)
        return super().predict(observation, **options)

def exits_in_batches(env):
    class Agent(agents.PD):
        takes_batches = True

        def predict(self, observation, **options):
            if observation.ndim == 2:
                os._exit(3)
            return super().predict(observation, **options)

    return Agent(env)
"""


@pytest.fixture(autouse=True)
def patience(monkeypatch):
    monkeypatch.setattr(clusters, "CONNECT_SECONDS", 300)
    monkeypatch.setattr(clusters, "WORKER_SECONDS", 300)


def arm_bench(line, folder):
    """In a process of its own, which an agent could kill, and whose whole stderr is seen."""
    (folder / "killers.py").write_text(KILLERS)
    return python(
        f"""
        import sys, types
        from benchmarks import cli
        from benchmarks.common import workers
        sys.modules["benchmarks.run.report"] = types.SimpleNamespace(
            report_sections=lambda *_: [], save_figures=None
        )
        workers.CONNECT_SECONDS = 100
        raise SystemExit(cli.main({line.split()}))
        """,
        cwd=folder,
    )


def errors_in(folder):
    results = json.loads(Path(folder, "results", "results.json").read_text())["results"]
    assert all(result["error"] or result["success_rate"] == 1 for result in results)
    return [result["error"] for result in results]


def episodes_of(folder, contenders, **options):
    benchmarks.evaluate(contenders, "Arm2Link-v0", episodes=250, out=folder, **options)
    return Path(folder, "episodes.csv").read_text()


def test_scores_are_the_same_for_any_number_of_workers(tmp_path):
    names = ["spsa:iterations=2", "ppo", "random"]
    assert episodes_of(tmp_path / "one", names) == episodes_of(tmp_path / "two", names, workers=2)


@pytest.mark.filterwarnings("error")
def test_an_agent_that_cannot_be_sent_to_a_worker_plays_here():
    class Locked(agents.PD):
        lock = threading.Lock()

    agent = Locked(gym.make("Arm2Link-v0"))
    assert benchmarks.evaluate(agent, "Arm2Link-v0", episodes=3)[0]["success_rate"] == 1
    with pytest.warns(UserWarning, match="runs here"):
        assert benchmarks.evaluate(agent, "Arm2Link-v0", workers=2)[0]["success_rate"] == 1


@pytest.mark.parametrize("workers", [1, 2])
def test_an_agent_that_kills_its_process_fails_alone(workers, tmp_path):
    names = "pd killers:Exits killers:CrashesInBatches osc"
    done = arm_bench(f"{RUN} --workers {workers} --agents {names}", tmp_path)
    pd, exits, crashes, osc = errors_in(tmp_path)
    assert pd is osc is None and "died (exit code 0)" in exits and "Segmentation fault" in crashes
    assert done.returncode == 1 and "failed: killers:Exits, killers:Crashes" in done.stderr
    assert "Traceback" not in done.stderr and "Fatal" not in done.stderr


def test_a_programs_own_objects_play_once_in_its_own_process(tmp_path):
    shapes = []

    class Recorder(agents.PD):
        takes_batches = True

        def predict(self, observation, **options):
            shapes.append(observation.shape)
            (tmp_path / str(os.getpid())).touch()
            return super().predict(observation, **options)

    assert benchmarks.evaluate(Recorder, "Arm2Link-v0", episodes=3)[0]["success_rate"] == 1
    assert shapes.count((3, 10)) == 100
    assert [path.name for path in tmp_path.iterdir()] == [str(os.getpid())]


def test_an_isolated_agents_warning_and_ctrl_c_reach_the_command(tmp_path):
    (tmp_path / "own.py").write_text(
        "import agents, warnings\n"
        "def wary(env):\n"
        "    warnings.warn('mind the gap')\n"
        "    return agents.PD(env)\n"
        "def stopped(env):\n"
        "    raise SystemError from KeyboardInterrupt()\n"
    )
    done = arm_bench(f"{RUN} --agents own:wary --out first", tmp_path)
    assert done.returncode == 0 and done.stderr.count("warning: mind the gap") == 1
    done = arm_bench(f"{RUN} --agents pd own:stopped", tmp_path)
    assert done.returncode == 130 and not (tmp_path / "results").exists()


def test_the_progress_bar_names_the_agent_that_is_running(monkeypatch):
    progress, seen = terminal.progress(False), []
    monkeypatch.setattr(terminal, "progress", lambda _: progress)

    def watching(env):
        seen.append(progress.tasks[-1].description)
        return agents.PD(env)

    benchmarks.evaluate({"pd": "pd", "mine": watching}, "Arm2Link-v0", episodes=2)
    assert seen == ["Timing single calls: mine", "Playing episodes: mine"]


def documented(command):
    """The flags that the docs give to `dask scheduler` or `dask worker`, with any free port."""
    lines = (ROOT / "docs/benchmark.md").read_text("utf-8").splitlines()
    (line,) = (line for line in lines if line.startswith(f"dask {command} "))
    words = shlex.split(line.removesuffix("&").replace(":8787", ":0"))
    flags = dict(itertools.pairwise(words))
    # Checked before anything starts, so that no test listens on another interface.
    assert (flags["--host"], flags["--dashboard-address"]) == ("127.0.0.1", "127.0.0.1:0")
    return words[words.index("--host") :]


class Dask:
    """A real scheduler and its workers, started as in the docs, each in a folder of its own."""

    def __init__(self, folders, stack):
        self._folders, self._stack = folders, stack
        self.scheduler = self._start("scheduler", "--port", "0", stderr=subprocess.PIPE)
        self.address = next(
            line.split()[-1] for line in self.scheduler.stderr if "Scheduler at:" in line
        )
        threading.Thread(target=self.scheduler.stderr.read, daemon=True).start()
        self._client = distributed.Client(self.address, set_as_default=False, timeout=300)

    def add_worker(self, *flags, **variables):
        count = len(self._client.nthreads())
        worker = self._start("worker", self.address, "--nworkers", "1", *flags, **variables)
        self._client.wait_for_workers(count + 1)
        return worker

    def leave(self):
        self._client.close()

    def _start(self, role, *words, stderr=subprocess.DEVNULL, **variables):
        command = [sys.executable, "-m", "dask", role, *documented(role), *words]
        process = subprocess.Popen(
            command,
            cwd=self._folders.mktemp("dask"),
            env=os.environ | variables,
            stderr=stderr,
            text=True,
            start_new_session=True,
        )
        self._stack.callback(self._stop, process)
        return process

    @staticmethod
    def _stop(process):
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@contextlib.contextmanager
def started(folders):
    with contextlib.ExitStack() as stack:
        dask = Dask(folders, stack)
        stack.callback(dask.leave)
        yield dask


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """One worker under a nanny, as `dask worker` starts it."""
    with started(tmp_path_factory) as dask:
        dask.first_worker = dask.add_worker()
        yield dask


@pytest.fixture
def bare_cluster(tmp_path_factory):
    with started(tmp_path_factory) as dask:
        yield dask


def test_the_documented_cluster_listens_on_this_machine_alone(cluster):
    nanny = psutil.Process(cluster.first_worker.pid)
    processes = [psutil.Process(cluster.scheduler.pid), nanny, *nanny.children(recursive=True)]
    sockets = [each for process in processes for each in process.net_connections()]
    hosts = [each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN]
    assert hosts == ["127.0.0.1"] * 5  # the nanny, and the scheduler and worker with their HTTP


def test_a_worker_killed_mid_run_loses_and_repeats_no_episode(cluster, tmp_path):
    worker = cluster.add_worker("--no-nanny")
    victim, struck, here = worker.pid, tmp_path / "struck", Path.cwd()

    def fragile(env):
        if os.getppid() == victim:
            struck.touch()
            os.kill(victim, signal.SIGKILL)
        while Path.cwd() != here and not struck.exists():  # so the other cannot take every job
            time.sleep(0.01)
        return agents.PD(env)

    spread = episodes_of(tmp_path / "cluster", {"pd": fragile}, scheduler=cluster.address)
    assert worker.wait(300) == -signal.SIGKILL
    assert spread == episodes_of(tmp_path / "here", ["pd"]) and spread.count("\n") == 251


def test_on_a_cluster_an_agent_that_crashes_or_cannot_be_imported_fails_alone(cluster, tmp_path):
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab" / "parts.py").write_text("from agents import PD")
    (tmp_path / "lab" / "own.py").write_text("from lab import parts\nmake = lambda e: parts.PD(e)")
    workers = cluster._client.nthreads()
    names = "killers:exits_in_batches lab.own:make pd"
    done = arm_bench(f"{RUN} --scheduler {cluster.address} --agents {names}", tmp_path)
    exits, missing, pd = errors_in(tmp_path)
    assert "exit code 3" in exits and "No module named 'lab'" in missing and pd is None
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert cluster._client.nthreads() == workers


def test_a_users_task_gets_to_a_cluster_that_lacks_its_file(cluster, tmp_path):
    shutil.copy(ROOT / "examples" / "throw.py", tmp_path)
    line = "run --task throw:THROW --agents random --episodes 3"
    assert arm_bench(f"{line} --out far --scheduler {cluster.address}", tmp_path).returncode == 0
    assert arm_bench(f"{line} --out near", tmp_path).returncode == 0
    far, near = ((tmp_path / out / "episodes.csv").read_text() for out in ("far", "near"))
    assert far == near and far.count("\n") == 4


def test_training_on_a_cluster_gives_the_same_policy_and_needs_no_shared_disk(cluster, cli):
    train = "train --env Arm2Link-v0 --steps 9000"
    far, near = cli(f"{train} --out far --scheduler {cluster.address}"), cli(f"{train} --out near")
    assert far[0] == near[0] == 0
    files = (Path(place, "ppo/Arm2Link-v0/seed0/policy.npz") for place in ("far", "near"))
    np.testing.assert_equal(*(dict(np.load(file)) for file in files))


@pytest.mark.parametrize("change", ["edited", "older"])
def test_a_worker_of_another_version_is_refused(change, bare_cluster, cli, tmp_path_factory):
    other = tmp_path_factory.mktemp("other")
    for name in ("arm_envs", "agents", "benchmarks"):
        ignored = shutil.ignore_patterns("__pycache__", "shipped")
        shutil.copytree(ROOT / name, other / name, ignore=ignored)
    if change == "older":
        shutil.rmtree(other / "benchmarks" / "common")
        (other / "benchmarks" / "__init__.py").write_text("")
    else:
        with (other / "agents" / "__init__.py").open("a") as file:
            file.write("GAIN = 2\n")
    bare_cluster.add_worker("--no-nanny", PYTHONPATH=str(other))
    code, _, messages = cli(f"{RUN} --agents pd --scheduler {bare_cluster.address}")
    assert code == 1 and "Install the same version" in messages and messages.count("\n") == 1
    assert not Path("results").exists()


@pytest.mark.parametrize("during", ["timing", "playing"])
def test_a_lost_scheduler_ends_in_one_line(during, bare_cluster, tmp_path):
    bare_cluster.add_worker("--no-nanny")
    bare_cluster.leave()
    (tmp_path / "own.py").write_text(
        "import agents, os\n"
        "def make(env):\n"
        f"    if (os.getcwd() == {str(tmp_path)!r}) == {during == 'timing'}:\n"
        f"        os.kill({bare_cluster.scheduler.pid}, 9)\n"
        "    return agents.PD(env)\n"
    )
    done = arm_bench(f"{RUN} --agents own:make --scheduler {bare_cluster.address}", tmp_path)
    *bars, last = done.stderr.splitlines()
    assert done.returncode == 1 and last.startswith("error: Lost the Dask scheduler"), done.stderr
    assert all(line.startswith(("Timing", "Playing")) for line in bars), done.stderr


def test_a_silent_scheduler_gets_a_clear_error(cli, monkeypatch):
    monkeypatch.setattr(clusters, "CONNECT_SECONDS", 1)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        code, _, messages = cli(f"run --agents pd --scheduler 127.0.0.1:{mute.getsockname()[1]}")
    assert code == 1 and "No Dask scheduler answered" in messages
