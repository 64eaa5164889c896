"""A Dask cluster. Its workers hand each job to a child process, so that no job can kill them."""

import contextlib
import logging
import multiprocessing
import pickle
import secrets
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any

from benchmarks.common.console import extras
from benchmarks.common.console.interrupts import unmasked
from benchmarks.common.workers.process_pool import ONE_THREAD, ProcessPool, Reply
from benchmarks.common.workers.version import version

CONNECT_SECONDS = 5
WORKER_SECONDS = 60
_IDLE_SECONDS = 120  # after which an idle child process exits, in case its command was killed
# Without the second flag, Dask serves HTTP on every interface, even with --no-dashboard.
_LOCAL_ONLY = "--host 127.0.0.1 --dashboard-address 127.0.0.1:0"

_pools: dict[str, ProcessPool] = {}  # on a worker: one for each command that it serves


class Cluster:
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
            from benchmarks.common.workers import cluster

            theirs = cluster.version(token)
        except ImportError as error:
            theirs = f"another arm-envs or none ({error})"
        if theirs != ours:
            return (
                f"A Dask worker on {socket.gethostname()} has {theirs}, and this command has "
                f"{ours}. Install the same version on every worker, and restart them"
            )
        return None if pickled is None else cluster._run_in_child(token, pickled)

    return on_worker


def _run_in_child(token: str, pickled: bytes) -> bytes:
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
