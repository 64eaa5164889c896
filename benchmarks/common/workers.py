"""Where jobs run: in this process, in local worker processes, or on a Dask cluster.

A job depends only on its arguments, and returns everything that it makes. So workers need no
shared disk, and a job that is lost with its Dask worker can simply run again.
"""

import contextlib
import dataclasses
import faulthandler
import functools
import hashlib
import logging
import math
import multiprocessing
import os
import pickle
import secrets
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, Literal, NamedTuple

import cloudpickle
import psutil

import agents
import arm_envs
from arm_envs import checks, extras
from arm_envs.user_code import try_pickle, unmasked

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
MAX_WORKERS = 1024
CONNECT_SECONDS = 5  # for a Dask scheduler to answer
WORKER_SECONDS = 60  # for a Dask cluster to get a worker
_CHECK_SECONDS = 2  # between checks that it still has one
_IDLE_SECONDS = 120  # after which a Dask worker's idle child exits, in case its command was killed
_EXIT_SECONDS = 5  # for a dying process to be gone
# Without the second flag, Dask serves HTTP on every interface, even with --no-dashboard.
_LOCAL_ONLY = "--host 127.0.0.1 --dashboard-address 127.0.0.1:0"


class Reply(NamedTuple):
    """The outcome of a job. For one that was lost, `value` says why."""

    status: Literal["returned", "raised", "unloadable", "died"]
    value: Any
    warnings: tuple[str, ...] = ()


class _Child:
    """A process that runs one job at a time. loky starts it without running the user's script."""

    def __init__(self, variables: dict[str, str], idle_seconds: float | None) -> None:
        from loky.backend import get_context

        self.last_used = time.monotonic()
        self._connection, theirs = multiprocessing.Pipe()
        self._process = get_context("loky").Process(
            target=_serve, args=(theirs, os.getpid(), idle_seconds), env=variables, daemon=True
        )
        with theirs, _ctrl_c_blocked():
            self._process.start()

    def run(self, pickled: bytes) -> bytes:
        self._connection.send_bytes(pickled)
        while not self._connection.poll(1):  # on Windows, Ctrl-C needs the timeout
            if not self._process.is_alive():  # a fork of it may hold the pipe open
                raise EOFError
        self.last_used = time.monotonic()
        return self._connection.recv_bytes()

    def cause_of_death(self) -> str:
        self._process.join(_EXIT_SECONDS)
        code = self._process.exitcode
        return str(signal.strsignal(-code)) if code and code < 0 else f"exit code {code}"

    def kill(self) -> None:
        with contextlib.suppress(psutil.NoSuchProcess):
            if self._process.is_alive():
                process = psutil.Process(self._process.pid)
                for each in [process, *process.children(recursive=True)]:
                    each.kill()
        self._process.join(_EXIT_SECONDS)


class ProcessPool:
    """Starts a process whenever none is idle, so that a crash fails only its own job.

    Any number of threads may `run` at once. A process exits after `idle_seconds` without a job.
    """

    def __init__(self, variables: dict[str, str], idle_seconds: float | None = None) -> None:
        self._variables = variables
        self._idle_seconds = idle_seconds
        self._idle: list[_Child] = []
        self._all: list[_Child] = []
        self._lock = threading.Lock()
        self._closed = False

    def run(self, pickled: bytes) -> bytes:
        """Call a pickled function in a child process, and return its pickled `Reply`."""
        child = self._take()
        try:
            reply = child.run(pickled)
        except (EOFError, OSError):
            with self._lock:  # or starting another process could take its exit code
                return pickle.dumps(Reply("died", f"its process died ({child.cause_of_death()})"))
        self._idle.append(child)
        return reply

    def close(self) -> None:
        with self._lock:
            self._closed = True
            while self._all:
                self._all.pop().kill()

    def _take(self) -> _Child:
        with self._lock:
            if self._closed:
                raise RuntimeError("The process pool has been closed")
            # One that has waited for long could exit just as it is sent a job.
            oldest = time.monotonic() - (self._idle_seconds or math.inf) / 2
            if self._idle and self._idle[-1].last_used > oldest:
                return self._idle.pop()
            self._all.append(_Child(self._variables, self._idle_seconds))
            return self._all[-1]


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
    return cloudpickle.dumps(reply._replace(warnings=messages))


def _serve(connection: Connection, parent: int, idle_seconds: float | None) -> None:
    """A child's life. It leaves Ctrl-C to the parent, and does not outlive it."""

    def watch() -> None:
        with contextlib.suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
    multiprocessing.current_process().daemon = False  # so that a job may start processes too
    if os.environ.get("ARM_BENCH_TRACEBACK"):
        faulthandler.enable()
    with contextlib.suppress(EOFError, OSError):
        timeout = None  # the first job is on its way
        while connection.poll(timeout):
            connection.send_bytes(_run_job(connection.recv_bytes()))
            timeout = idle_seconds


class Job(NamedTuple):
    key: Any
    work: Callable[[], Any]
    isolated: bool = False  # whether it runs in a child process even when there are no workers
    # Whether the reason is its result, if it kills its process or a worker cannot load it.
    may_fail: bool = False


@dataclasses.dataclass(frozen=True)
class Pool:
    """Runs jobs side by side through `submit`, or without that on this machine, one at a time."""

    processes: ProcessPool  # for isolated jobs on this machine
    size: int = 1
    submit: Callable[[bytes], Future[Any]] | None = None
    receive: Callable[[Future[Any]], bytes] = Future.result
    check: Callable[[], None] = lambda: None  # while waiting. It raises if no worker is left

    def run(self, jobs: Iterator[Job | None]) -> Iterator[tuple[Any, Any]]:
        """Yield each job's key and result as it ends, with at most `size` under way.

        `jobs` may give None when it has nothing for now. It is asked again after each result.
        """
        running: dict[Future[Any], Job] = {}
        while True:
            while len(running) < self.size and (job := next(jobs, None)):
                if self.submit and (pickled := try_pickle(job.work, warn=True)):
                    running[self.submit(pickled)] = job
                else:
                    yield job.key, self.run_alone(job)
            if not running:
                return
            while not (done := wait(running, _CHECK_SECONDS, FIRST_COMPLETED).done):
                self.check()
            for future in done:
                job = running.pop(future)
                yield job.key, _result(job, pickle.loads(self.receive(future)))

    def run_alone(self, job: Job) -> Any:
        """Run a job on this machine, even if there are workers, and return its result."""
        if job.isolated and (pickled := try_pickle(job.work)):
            reply = pickle.loads(self.processes.run(pickled))
            if reply.status != "unloadable":
                return _result(job, reply)
        return job.work()


def _result(job: Job, reply: Reply) -> Any:
    for message in reply.warnings:
        warnings.warn(message, stacklevel=1)
    if reply.status == "raised":
        raise reply.value
    if reply.status != "returned" and not job.may_fail:
        raise RuntimeError(f"A job was lost: {reply.value}")
    return reply.value


@contextlib.contextmanager
def open_pool(workers: int = 1, scheduler: str | None = None) -> Iterator[Pool]:
    checks.integer("workers", workers, 1, MAX_WORKERS)
    if scheduler is not None and workers > 1:
        raise ValueError("Give workers or a scheduler, not both")
    with contextlib.ExitStack() as stack:
        alone = stack.enter_context(contextlib.closing(ProcessPool({})))
        if scheduler is not None:
            cluster = stack.enter_context(contextlib.closing(Cluster(scheduler)))
            size = cluster.threads()
            yield Pool(alone, size, cluster.submit, cluster.receive, cluster.require_workers)
        elif workers > 1:
            threads = stack.enter_context(ThreadPoolExecutor(workers))
            processes = stack.enter_context(contextlib.closing(ProcessPool(ONE_THREAD)))
            yield Pool(alone, workers, lambda pickled: threads.submit(processes.run, pickled))
        else:
            yield Pool(alone)


_pools: dict[str, ProcessPool] = {}  # on a worker: one for each command that it serves


class Cluster:
    """A Dask cluster. Its workers hand each job to a child process, so no job can kill them."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._client = _connect(address)
        self._executor = self._client.get_executor(pure=False)
        self._token = secrets.token_hex(8)
        self._on_worker = _worker_function(self._token, version(self._token))

    def threads(self) -> int:
        """How many jobs it runs at once. Every worker is checked first."""
        self.require_workers()
        with self._reporting_lost_scheduler():
            refusals = self._client.run(self._on_worker, None)
            threads = sum(self._client.nthreads().values())
        for refusal in filter(None, refusals.values()):
            raise RuntimeError(refusal)
        return max(threads, 1)

    def require_workers(self) -> None:
        with self._reporting_lost_scheduler(), contextlib.suppress(TimeoutError):
            self._client.wait_for_workers(1, timeout=WORKER_SECONDS)
            return
        raise ValueError(
            f"{self._address} has no workers. Start one on this machine with "
            f"`dask worker {self._address} {_LOCAL_ONLY}`"
        )

    def submit(self, pickled: bytes) -> Future[Any]:
        with self._reporting_lost_scheduler():
            return self._executor.submit(self._on_worker, pickled)

    def receive(self, future: Future[Any]) -> bytes:
        import distributed

        with self._reporting_lost_scheduler():
            try:
                answer = future.result()
            except distributed.KilledWorker:
                answer = pickle.dumps(Reply("died", "every Dask worker that took it died"))
        if isinstance(answer, str):  # from a worker that joined late
            raise RuntimeError(answer)
        return answer

    def close(self) -> None:
        if self._client.status == "running":
            with contextlib.suppress(Exception), unmasked():
                self._client.run(_close_pool, self._token, callback_timeout=CONNECT_SECONDS)
        with contextlib.suppress(Exception), unmasked():
            self._client.close()

    @contextlib.contextmanager
    def _reporting_lost_scheduler(self) -> Iterator[None]:
        """Dask reports a lost scheduler with errors of many kinds, plain `Exception` among them."""
        try:
            if self._client.status != "running":
                raise ConnectionError
            with unmasked():
                yield
        except Exception as error:
            raise RuntimeError(
                f"Lost the Dask scheduler at {self._address}, or it gave up a job "
                f"({type(error).__name__}). See its log, and run the command again"
            ) from error


def _worker_function(token: str, ours: str) -> Callable[[bytes | None], bytes | str | None]:
    """What a worker runs. It is nested so that it is pickled by value, and needs no arm-envs.

    If the worker's arm-envs differs from ours, it says so as text. Otherwise it runs the job.
    """

    def on_worker(pickled: bytes | None) -> bytes | str | None:
        import socket

        try:
            from benchmarks.common import workers

            theirs = workers.version(token)
        except ImportError as error:
            theirs = f"another arm-envs or none ({error})"
        if theirs != ours:
            return (
                f"A Dask worker on {socket.gethostname()} has {theirs}, and this command has "
                f"{ours}. Install the same version on every worker, and restart them"
            )
        return None if pickled is None else workers.run_in_child(token, pickled)

    return on_worker


def run_in_child(token: str, pickled: bytes) -> bytes:
    # Dask's nanny makes a worker a daemon, and Python forbids those to have children, which
    # could be left behind. Ours exit with their parent.
    multiprocessing.current_process().daemon = False
    return _pools.setdefault(token, ProcessPool(ONE_THREAD, _IDLE_SECONDS)).run(pickled)


def _close_pool(token: str) -> None:
    if processes := _pools.pop(token, None):
        processes.close()


def _connect(address: str) -> Any:
    """On a thread: Dask's timeout does not cover a peer that accepts and says nothing."""
    extras.require("cluster", "A Dask scheduler")
    import distributed

    for name in ("distributed", "distributed.client"):  # they would repeat our errors
        logging.getLogger(name).setLevel(logging.CRITICAL)
    clients: list[Any] = []

    def connect() -> None:
        with contextlib.suppress(Exception):
            clients.append(
                distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
            )

    thread = threading.Thread(target=connect, daemon=True)
    thread.start()
    thread.join(CONNECT_SECONDS + 1)
    if not clients:
        raise ValueError(
            f"No Dask scheduler answered at {address} within {CONNECT_SECONDS} s. "
            f"Start one on this machine with `dask scheduler {_LOCAL_ONLY}`, "
            "and give its address as tcp://HOST:PORT"
        )
    return clients[0]


@functools.lru_cache(maxsize=16)
def version(command_token: str) -> str:
    """The version number and a digest of the source, which is read once for each command."""
    digest = hashlib.sha256()
    for folder in (*arm_envs.__path__, *agents.__path__, str(Path(__file__).parents[1])):
        texts = (path.read_bytes() for path in Path(folder).rglob("[!.]*.py"))
        digest.update(b"".join(sorted(text.replace(b"\r\n", b"\n") for text in texts)))
    return f"arm-envs {arm_envs.__version__} (source {digest.hexdigest()[:8]})"
