"""Spreading a kernel's rows over threads.

These are Python threads around kernels that release the GIL. Numba's own thread pools abort or
hang after a fork, or when two Python threads use them at once.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

MAX_THREADS = 256
_ROWS_PER_THREAD = 1024  # with fewer, waking a thread costs more than it saves


def available_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def split_rows(rows: int, threads: int) -> list[tuple[int, int]]:
    """(start, stop) for each thread that is worth using."""
    count = max(1, min(threads, rows // _ROWS_PER_THREAD))
    return [(rows * i // count, rows * (i + 1) // count) for i in range(count)]


@functools.lru_cache(maxsize=1)
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process id: a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(MAX_THREADS, thread_name_prefix="arm-envs")


def run_split(kernel: Callable[..., int], spans: list[tuple[int, int]], *shared: Any) -> list[int]:
    """Call `kernel(*shared, start, stop)` for all spans at once, the first on this thread."""
    others = [_pool(os.getpid()).submit(kernel, *shared, *span) for span in spans[1:]]
    try:
        first = kernel(*shared, *spans[0])
    finally:
        rest = [future.result() for future in others]
    return [first, *rest]
