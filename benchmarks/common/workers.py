"""Where jobs run: in this process, in local worker processes, or on a Dask cluster.

A job depends only on its arguments, and returns everything that it makes. So workers need no
shared disk, and a job that is lost with its Dask worker can simply run again.
"""

import contextlib
import faulthandler
import functools
import hashlib
import logging
import multiprocessing
import os
import pickle
import re
import secrets
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any, Literal, NamedTuple, NoReturn

import cloudpickle
import psutil

import agents
import arm_envs
from arm_envs import checks, extras
from arm_envs.user_code import try_pickle, unmasked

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


MAX_WORKERS = 1024
_CHECK_SECONDS = 2


class Job(NamedTuple):
    key: Any
    work: Callable[[], Any]
    isolated: bool = False  # whether it runs in a child process even when there are no workers


NextJob = Callable[[], Job | None]
Lost = Callable[[str], Any]


def _raise_lost(reason: str) -> NoReturn:
    raise RuntimeError(f"A job was lost: {reason}")


class Pool:
    """Runs jobs on this machine, one at a time."""

    def __init__(self, processes: ProcessPool) -> None:
        self._processes, self.size = processes, 1

    def run(self, next_job: NextJob, lost: Lost = _raise_lost) -> Iterator[tuple[Any, Any]]:
        """Yield each job's key and result as it ends, with at most `size` under way.

        `next_job` gives None when it has nothing for now. It is asked again after each result.
        A job that kills its process, or that a worker cannot load, has the result `lost(reason)`.
        """
        while job := next_job():
            yield job.key, self.run_alone(job, lost)

    def run_alone(self, job: Job, lost: Lost = _raise_lost) -> Any:
        """Run a job on this machine, even if there are workers, and return its result."""
        if job.isolated and (pickled := try_pickle(job.work)):
            reply = pickle.loads(self._processes.run(pickled))
            if reply.status != "unloadable":
                return _result(reply, lost)
        return job.work()


class _Workers(Pool):
    """Runs jobs side by side. While waiting it calls `check`, which raises if no worker is left."""

    def __init__(
        self,
        processes: ProcessPool,
        size: int,
        submit: Callable[[bytes], Future[Any]],
        receive: Callable[[Future[Any]], bytes] = Future.result,
        check: Callable[[], None] = lambda: None,
    ) -> None:
        super().__init__(processes)
        self.size, self._submit, self._receive, self._check = size, submit, receive, check

    def run(self, next_job: NextJob, lost: Lost = _raise_lost) -> Iterator[tuple[Any, Any]]:
        running: dict[Future[Any], Any] = {}
        while True:
            while len(running) < self.size and (job := next_job()):
                if pickled := try_pickle(job.work, warn=True):
                    running[self._submit(pickled)] = job.key
                else:
                    yield job.key, job.work()
            if not running:
                return
            while not (done := wait(running, _CHECK_SECONDS, FIRST_COMPLETED).done):
                self._check()
            for future in done:
                yield running.pop(future), _result(pickle.loads(self._receive(future)), lost)


def _result(reply: Reply, lost: Lost) -> Any:
    for message in reply.warnings:
        warnings.warn(message, stacklevel=1)
    if reply.status == "raised":
        raise reply.value
    return reply.value if reply.status == "returned" else lost(reply.value)


@contextlib.contextmanager
def open_pool(workers: int = 1, scheduler: str | None = None) -> Iterator[Pool]:
    checks.integer("workers", workers, 1, MAX_WORKERS)
    if scheduler is not None and workers > 1:
        raise ValueError("Give workers or a scheduler, not both")
    with contextlib.ExitStack() as stack:
        alone = stack.enter_context(contextlib.closing(ProcessPool({})))
        if scheduler is not None:
            cluster = stack.enter_context(open_cluster(scheduler))
            size = cluster.threads()
            yield _Workers(alone, size, cluster.submit, cluster.receive, cluster.require_workers)
        elif workers > 1:
            threads = stack.enter_context(ThreadPoolExecutor(workers))
            processes = stack.enter_context(contextlib.closing(ProcessPool(ONE_THREAD)))
            yield _Workers(alone, workers, lambda pickled: threads.submit(processes.run, pickled))
        else:
            yield Pool(alone)


CONNECT_SECONDS = 5
WORKER_SECONDS = 60
_IDLE_SECONDS = 120  # after which an idle child process exits, in case its command was killed
# Without the second flag, Dask serves HTTP on every interface, even with --no-dashboard.
_LOCAL_ONLY = "--host 127.0.0.1 --dashboard-address 127.0.0.1:0"

_pools: dict[str, ProcessPool] = {}  # on a worker: one for each command that it serves


class Cluster:
    """A Dask cluster. Its workers hand each job to a child process, so no job can kill them."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self._executor = client.get_executor(pure=False)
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
            return self._executor.submit(self._on_worker, pickled)  # type: ignore[no-any-return]

    def receive(self, future: Future[Any]) -> bytes:
        import distributed

        with self._reporting_lost_scheduler():
            try:
                answer = future.result()
            except distributed.KilledWorker:
                answer = pickle.dumps(Reply("died", "every Dask worker that took it died"))
        if isinstance(answer, str):  # from a worker that joined late
            raise RuntimeError(answer)
        return bytes(answer)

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


@contextlib.contextmanager
def open_cluster(address: str) -> Iterator[Cluster]:
    extras.require("cluster", "A Dask scheduler")
    import distributed  # noqa: F401  (it sets its loggers' levels on import)

    for name in ("distributed", "distributed.client"):  # they would repeat our errors
        logging.getLogger(name).setLevel(logging.CRITICAL)
    with contextlib.closing(Cluster(_connect(address), address)) as cluster:
        yield cluster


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
    import distributed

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
