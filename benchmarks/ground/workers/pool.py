"""Where jobs run: in this process, in local worker processes, or on a Dask cluster.

A job is a function of its arguments alone, and returns all that it makes. So workers need no
shared disk, and a job that a dying worker took with it can simply run again.
"""

import contextlib
import logging
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any, TypeVar

import cloudpickle
import psutil

from arm_envs import checks
from benchmarks.ground.console import extras

MAX_WORKERS = 1024
CONNECT_SECONDS = 5
WORKER_SECONDS = 60

Key = TypeVar("Key")
Job = tuple[Key, Callable[[], Any]]


class Pool:
    """A `concurrent.futures` executor, and how many jobs it runs at once.

    `check` is called while no job ends, and raises if none ever will.
    """

    def __init__(
        self, executor: Executor | None, size: int, check: Callable[[], None] = lambda: None
    ) -> None:
        self._executor, self.size, self._check = executor, size, check

    def run(self, next_job: Callable[[], Job[Key] | None]) -> Iterator[tuple[Key, Any]]:
        """Yield each job's key and result as it ends, with at most `size` under way.

        `next_job` gives None when it has nothing for now. It is asked again after each result.
        """
        running: dict[Future[Any], Key] = {}
        while True:
            while len(running) < self.size and (job := next_job()):
                key, work = job
                if self._executor and (parcel := _packed(work)):
                    running[self._executor.submit(_unpack_and_run, parcel)] = key
                else:
                    yield key, work()
            if not running:
                return
            while not (done := wait(running, CONNECT_SECONDS, FIRST_COMPLETED).done):
                self._check()
            for future in done:
                yield running.pop(future), future.result()


def _packed(work: Callable[[], Any]) -> bytes | None:
    try:
        return bytes(cloudpickle.dumps(work))
    except Exception as error:
        warnings.warn(f"A job cannot be sent to a worker, so it runs here: {error}", stacklevel=1)
        return None


def _unpack_and_run(parcel: bytes) -> Any:
    return cloudpickle.loads(parcel)()


@contextlib.contextmanager
def open_pool(workers: int = 1, scheduler: str | None = None) -> Iterator[Pool]:
    checks.integer("workers", workers, 1, MAX_WORKERS)
    if scheduler is not None:
        if workers > 1:
            raise ValueError("Give workers or a scheduler, not both")
        with _cluster(scheduler) as pool:
            yield pool
    elif workers == 1:
        yield Pool(None, 1)
    else:
        import loky

        executor = loky.ProcessPoolExecutor(
            workers,
            initializer=_serve_only,
            initargs=(os.getpid(),),
            env={"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        )
        try:
            yield Pool(executor, workers)
        except loky.BrokenProcessPool:
            raise RuntimeError("A worker process died: it crashed or ran out of memory") from None
        finally:
            executor.shutdown(kill_workers=True)


def _serve_only(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""

    def watch() -> None:
        with contextlib.suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def _cluster(address: str) -> Iterator[Pool]:
    extras.require("cluster", "A Dask scheduler")
    import distributed

    logging.getLogger("distributed").setLevel(logging.CRITICAL)

    def require_workers() -> None:
        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError:
            raise ValueError(f"{address} has no workers: start `dask worker {address}`") from None

    with _connect(address) as client:
        require_workers()
        try:
            size = sum(client.nthreads().values())
            yield Pool(client.get_executor(pure=False), size, require_workers)
        except (distributed.KilledWorker, distributed.CancelledError) as error:
            raise RuntimeError(
                f"The cluster at {address} could not finish a job: {error}"
            ) from None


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
            "Start one with `dask scheduler`, and give its address as tcp://HOST:PORT"
        )
    return clients[0]
