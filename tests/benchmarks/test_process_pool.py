"""Child processes: a crash fails only its own job, and a closed pool leaves nothing behind."""

import contextlib
import functools
import os
import pickle
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import psutil
import pytest

from benchmarks.common.workers import ProcessPool


def run(pool, work):
    return pickle.loads(pool.run(cloudpickle.dumps(work)))


def test_a_process_is_used_again_until_it_dies():
    with contextlib.closing(ProcessPool({"ROLE": "child"})) as pool:
        first = run(pool, os.getpid).value
        assert run(pool, lambda: (os.getpid(), os.environ["ROLE"])).value == (first, "child")
        reply = run(pool, functools.partial(os._exit, 3))
        assert reply.status == "died" and "exit code 3" in reply.value
        second = run(pool, os.getpid).value
    assert second != first and not psutil.pid_exists(second)
    with pytest.raises(RuntimeError, match="closed"):
        run(pool, os.getpid)


def test_an_idle_process_exits_and_is_replaced():
    with contextlib.closing(ProcessPool({}, idle_seconds=0.01)) as pool:
        first = psutil.Process(run(pool, os.getpid).value)
        while first.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.01)
        assert run(pool, os.getpid).status == "returned"


def test_closing_ends_a_job_and_the_processes_that_it_started(tmp_path):
    def start_another():
        other = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
        (tmp_path / str(other.pid)).touch()
        other.wait()

    pool = ProcessPool({})
    with ThreadPoolExecutor(1) as threads:
        job = threads.submit(run, pool, start_another)
        while not (any(tmp_path.iterdir()) or job.done()):
            time.sleep(0.01)
        other = psutil.Process(int(next(tmp_path.iterdir()).name))
        pool.close()
    assert job.result().status == "died"
    with contextlib.suppress(psutil.NoSuchProcess):
        while other.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.01)
