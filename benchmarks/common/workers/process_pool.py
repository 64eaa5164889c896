"""Child processes that run one job each at a time, so that a crash fails only its own job."""

import contextlib
import faulthandler
import os
import pickle
import re
import signal
import threading
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import wait
from multiprocessing import resource_tracker
from typing import Any, Literal, NamedTuple

import cloudpickle
import psutil

from benchmarks.common.console.interrupts import unmasked

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
_FEEDER_SECONDS = 30  # only a fork that holds the pipe open can keep a feeder thread so long


class Reply(NamedTuple):
    """The outcome of a job. For one that was lost, `value` says why."""

    status: Literal["returned", "raised", "unloadable", "died"]
    value: Any
    warnings: tuple[str, ...] = ()


class ProcessPool:
    """Starts a process whenever none is idle. Any number of threads may `run` at once."""

    def __init__(self, variables: dict[str, str], idle_seconds: float | None = None) -> None:
        self._options = {"env": variables, "timeout": idle_seconds}
        self._idle: list[Any] = []
        self._all: list[Any] = []
        self._lock, self._closed = threading.Lock(), False

    def run(self, pickled: bytes) -> bytes:
        """Call a pickled function in a child process, and return its pickled `Reply`."""
        import loky

        try:
            with self._lock, _ctrl_c_blocked():
                process = self._idle.pop() if self._idle else self._start()
                future = process.submit(_run_job, pickled)
            while not wait([future], 1).done:  # on Windows, Ctrl-C needs the timeout
                pass
            reply = bytes(future.result())
        except loky.BrokenProcessPool as error:
            code = re.search(r"exit codes of the workers are \{(.+?)\}", str(error))
            how = f"with {code[1]}" if code else "(a crash, or no memory left)"
            return pickle.dumps(Reply("died", f"its process died {how}"))
        self._idle.append(process)
        return reply

    def close(self) -> None:
        with self._lock:
            self._closed = True
        while self._all:
            _shut_down(self._all.pop())

    def _start(self) -> Any:
        import loky

        if self._closed:
            raise RuntimeError("The process pool has been closed")
        # An executor for each process: one that loses a process fails all of its jobs.
        process = loky.ProcessPoolExecutor(
            1, initializer=_exit_with_parent, initargs=(os.getpid(),), **self._options
        )
        self._all.append(process)
        return process


def _shut_down(process: Any) -> None:
    """Kill the process, and wait for the daemon thread that fed it, which loky does not.

    That thread frees semaphores as it ends. If Python exits meanwhile, loky warns of a leak.
    """
    queue: Any = getattr(process, "_call_queue", None)
    process.shutdown(kill_workers=True)
    if feeder := getattr(queue, "_thread", None):
        queue._reader.close()  # or the rest of a long job would block it for ever
        feeder.join(_FEEDER_SECONDS)


@contextlib.contextmanager
def _ctrl_c_blocked() -> Iterator[None]:
    """A process started now ignores Ctrl-C from the beginning, so it prints no traceback."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # starting it later would unblock the signal
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _run_job(pickled: bytes) -> bytes:
    if not os.environ.get("ARM_BENCH_TRACEBACK"):
        faulthandler.disable()
    work = None
    with warnings.catch_warnings(record=True) as caught:
        try:
            with unmasked():
                work = pickle.loads(pickled)
                reply = Reply("returned", work())
        except (Exception, SystemExit, KeyboardInterrupt) as error:
            reply = Reply("raised", error)
            if work is None and not isinstance(error, KeyboardInterrupt):
                reply = Reply("unloadable", f"a worker cannot load it: {error!r}")
    messages = tuple(dict.fromkeys(str(each.message) for each in caught))
    return bytes(cloudpickle.dumps(reply._replace(warnings=messages)))


def _exit_with_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""

    def watch() -> None:
        with contextlib.suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
