"""`run` compiles on several cores. Toy kernels stand in for the agents, which take long."""

import os
import pty
import signal
import subprocess
import sys

import psutil
import pytest
from support import output_of, python

from arm_envs.compiled.backend.waiting import NOTICE

TOYS = """
import os, time
from pathlib import Path
from arm_envs.compiled.jit import kernel

def toy(factor):
    kernel(lambda x: factor * x)(1.0)
    Path(f"done-{factor}-{os.getpid()}").touch()
    # The parent's first job waits for the child's, so that both get one.
    while not len(list(Path().glob("done-*"))) > 1 or os.environ.get("HANG"):
        time.sleep(0.01)
"""
RUN = """
import functools, os, sys, toys
from benchmarks.cli import main
from benchmarks.run import compiling

compiling.available_cores = lambda: 2
compiling.waiting.PATIENCE = 0
compiling._first_calls = lambda *_: [functools.partial(toys.toy, x) for x in (2.0, 3.0)]

def execute(_):
    with compiling.compiling_ahead([], {}):
        if os.environ.get("REFUSE"):
            while not list(toys.Path().glob("done-*")):
                toys.time.sleep(0.01)
            raise ValueError("a bad option")

sys.modules["benchmarks.run.command"].Run.execute = execute
code = main(["run"])
print("loky" in sys.modules)
raise SystemExit(code)
"""


@pytest.fixture
def start(tmp_path):
    (tmp_path / "toys.py").write_text(TOYS)
    started = []

    def run(stderr=subprocess.PIPE, cache="cache", **variables):
        started.append(
            subprocess.Popen(
                [sys.executable, "-c", RUN],
                cwd=tmp_path,
                env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / cache)} | variables,
                stdout=subprocess.PIPE,
                stderr=stderr,
                text=True,
                start_new_session=True,
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )
        )
        return started[-1]

    yield run
    for process in started:
        process.kill()
        process.wait()


def test_a_cold_run_shares_the_work_in_silence_and_a_warm_one_starts_no_process(start, tmp_path):
    assert start().communicate(timeout=300) == ("True\n", "")
    assert len({path.name.split("-")[2] for path in tmp_path.glob("done-*")}) == 2
    assert start().communicate(timeout=300) == ("False\n", "")


def test_a_child_works_while_the_run_is_planned_and_a_refusal_ends_it(start, tmp_path):
    process = start(REFUSE="1", HANG="1")
    assert process.communicate(timeout=300) == ("True\n", "error: a bad option\n")
    (done,) = tmp_path.glob("done-*")
    assert not done.name.endswith(f"-{process.pid}")


def test_a_terminal_is_told_once(start):
    screen, terminal = pty.openpty()
    assert start(terminal).communicate(timeout=300)[0] == "True\n"
    assert os.read(screen, 10_000).decode().splitlines() == [NOTICE]
    os.close(screen), os.close(terminal)


def test_with_no_cache_to_share_no_process_is_started(start):
    assert start(cache="toys.py/cache").communicate(timeout=300) == ("False\n", "")


@pytest.mark.parametrize("when", ["starting", "working"])
def test_ctrl_c_ends_every_process_without_a_traceback(when, start, tmp_path):
    process = start(HANG="1")
    parent = psutil.Process(process.pid)

    def ready():
        if when == "working":
            return len(list(tmp_path.glob("done-*"))) == 2
        return any("popen_loky" in " ".join(each.cmdline()) for each in parent.children())

    while not ready():
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(0.02)
    children = parent.children(recursive=True)
    os.killpg(process.pid, signal.SIGINT)
    printed, messages = process.communicate(timeout=300)  # which waits for all that hold the pipes
    assert (process.returncode, printed) == (130, "True\n") and children
    assert messages.startswith("Interrupted") and messages.count("\n") == 1


def test_a_child_is_deaf_to_ctrl_c_while_it_starts():
    done = python("""
        import os, pickle, signal, threading, time, psutil
        from benchmarks.common.workers import ProcessPool

        def interrupt():
            while True:
                for child in psutil.Process().children():
                    if "popen_loky" in " ".join(child.cmdline()):
                        child.send_signal(signal.SIGINT)
                time.sleep(0.01)

        signal.signal(signal.SIGINT, signal.default_int_handler)
        threading.Thread(target=interrupt, daemon=True).start()
        print(pickle.loads(ProcessPool({}).run(pickle.dumps(os.getpid))).status)
    """)
    assert done.stdout == "returned\n" and "KeyboardInterrupt" not in done.stderr


def errors_and_late_kernels(*arguments, **options):
    """What a fresh process prints of `evaluate`'s errors, and of the kernels not loaded ahead."""
    return output_of(f"""
        from arm_envs.compiled.backend import units
        from benchmarks import evaluate
        from benchmarks.run import compiling, evaluation

        @compiling.contextlib.contextmanager
        def ahead(tasks, contenders):
            yield
            for work in compiling._first_calls(tasks, contenders):
                work()
            early.update(units._loaded)

        evaluation.compiling_ahead, early = ahead, set()
        results = evaluate(*{arguments!r}, **{options!r})
        print([each["error"] for each in results], set(units._loaded) - early)
    """)


def test_nothing_is_left_to_compile_once_the_timing_starts(tmp_path):
    names = ["pd", "pd:adaptive", "ppo", "zero"]
    printed = errors_and_late_kernels(
        names, "Arm2Link-v0", scenario="hardware", episodes=9, out=str(tmp_path)
    )
    assert printed == f"{[None] * 4} set()"


def test_the_other_tasks_are_compiled_ahead_too():
    envs = ["Arm3LinkTrack-v0", "Arm3LinkObstacles-v0"]
    printed = errors_and_late_kernels(["pd:shield", "mppi", "ppo:shield"], envs, episodes=2)
    assert printed == f"{[None] * 6} set()"
