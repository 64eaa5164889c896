"""Helper threads for a kernel that shares out its own rows.

These are Python threads around a kernel that releases the GIL. Numba's own thread pools abort or
hang after a fork, or when two Python threads use them at once. The caller works too, and never
waits for a helper to wake: one that comes late finds no rows left.
"""

import functools
import os
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

MAX_THREADS = 256
_ROWS_PER_THREAD = 1024  # with fewer, waking a thread costs more than it saves


def available_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def helpers_for(rows: int, threads: int) -> int:
    return max(1, min(threads, rows // _ROWS_PER_THREAD)) - 1


def call_helpers(count: int, kernel: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    """Have `count` threads call `kernel(*arguments)` as soon as they can."""
    jobs, threads = _crew(os.getpid())
    while len(threads) < count:
        threads.append(thread := threading.Thread(target=_serve, args=(jobs,), daemon=True))
        thread.start()
    for _ in range(count):
        jobs.put(functools.partial(kernel, *arguments))


@functools.lru_cache(maxsize=1)
def _crew(process: int) -> tuple[SimpleQueue[Callable[[], Any]], list[threading.Thread]]:
    """One for each process id: a forked child has none of its parent's threads."""
    return SimpleQueue(), []


def _serve(jobs: SimpleQueue[Callable[[], Any]]) -> None:
    while True:
        jobs.get()()
