"""Where jobs run: in this process, in local worker processes, or on a Dask cluster.

A job depends only on its arguments, and returns everything that it makes. So workers need no
shared disk, and a job that is lost with its Dask worker can simply run again.
"""

import contextlib
import pickle
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, NoReturn

import cloudpickle

from arm_envs import checks
from benchmarks.common.console.interrupts import unmasked
from benchmarks.common.workers.cluster import open_cluster
from benchmarks.common.workers.process_pool import ONE_THREAD, ProcessPool, Reply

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


def try_pickle(thing: Any, warn: bool = False) -> bytes | None:
    """`thing` pickled, or None if it cannot be."""
    try:
        with unmasked():
            return bytes(cloudpickle.dumps(thing))
    except Exception as error:
        if warn:
            message = f"A job cannot be sent to a worker, so it runs here: {error}"
            warnings.warn(message, stacklevel=1)
        return None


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
