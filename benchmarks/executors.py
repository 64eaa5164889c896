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
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any, TypeVar

from arm_envs import checks
from benchmarks import extras

MAX_WORKERS = 1024
CONNECT_SECONDS = 5
WORKER_SECONDS = 60

Key = TypeVar("Key")
Job = tuple[Key, Callable[[], Any]]


class Pool:
    """A `concurrent.futures` executor, and how many jobs it runs at once."""

    def __init__(self, executor: Executor | None, size: int) -> None:
        self._executor, self.size = executor, size

    def run(self, next_job: Callable[[], Job[Key] | None]) -> Iterator[tuple[Key, Any]]:
        """Yield each job's key and result as it ends, with at most `size` under way.

        `next_job` gives None when it has nothing for now. It is asked again after each result.
        """
        running: dict[Future[Any], Key] = {}
        while True:
            while len(running) < self.size and (job := next_job()):
                key, work = job
                if self._executor is None:
                    yield key, work()
                else:
                    running[self._executor.submit(work)] = key
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()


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
            env={"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        )
        try:
            yield Pool(executor, workers)
        except loky.BrokenProcessPool:
            raise RuntimeError("A worker process died: it crashed or ran out of memory") from None
        finally:
            executor.shutdown(kill_workers=True)


def _serve_only() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""

    def watch() -> None:
        while os.getppid() == first_parent:
            time.sleep(1)
        os._exit(1)

    first_parent = os.getppid()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def _cluster(address: str) -> Iterator[Pool]:
    extras.require("cluster", "A Dask scheduler")
    import distributed

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, distributed.comm.CommClosedError):
        raise ValueError(
            f"No Dask scheduler answered at {address} within {CONNECT_SECONDS} s. "
            "Start one with `dask scheduler`, and give its address as tcp://HOST:PORT"
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError:
            raise ValueError(f"{address} has no workers: start `dask worker {address}`") from None
        try:
            yield Pool(client.get_executor(pure=False), sum(client.nthreads().values()))
        except (distributed.KilledWorker, distributed.CancelledError) as error:
            raise RuntimeError(
                f"The cluster at {address} could not finish a job: {error}"
            ) from None
