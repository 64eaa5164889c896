"""Spreading a kernel's rows over every core.

These are Python threads around kernels that release the GIL. Numba's own thread pools abort or
hang after a fork, or when two Python threads use them at once. The caller works too, and never
waits for a helper to wake: one that comes late finds no rows left.
"""

import functools
import itertools
import os
import threading
import time
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

import numpy as np

from arm_envs.compiled.jit import ALL_WELL, PLAIN, Array, Integer, Kernel, kernel, primitive

MAX_THREADS = 256
_ROWS_PER_THREAD = 512  # of a step: with fewer, a thread costs more than it saves
_SHARE = 64  # rows of a step that a thread takes at a time
_LINGER = 5000  # looks, of some 30 ns each, that a helper takes for the next step before it sleeps
_SLICE = 0.02  # s that a slow kernel runs before Python gets to hear Ctrl-C
_WORTH_A_THREAD = 3e-4  # s

_TAKEN, _FROM_BACK, _DONE, _FAILED = range(4)
_latest = np.zeros(8, np.int64)
_tickets = itertools.count(1)


@primitive
def fetch_add(counters: Array, index: int, amount: int) -> Integer:
    """Add in one indivisible step, and return what was there.

    This and the next two are only machine code, since plain Python shares out no step.
    """


@primitive
def fetch_max(counters: Array, index: int, value: int) -> Integer:
    """Likewise, keep the greater."""


@primitive
def peek(counters: Array, index: int) -> Integer:
    """Read a counter in a loop that waits for it, which the processor is told."""


def available_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def helpers_for(rows: int, threads: int) -> int:
    return 0 if PLAIN else max(1, min(threads, rows // _ROWS_PER_THREAD)) - 1


def together(work: Kernel, threads: int, *examples: Any) -> Callable[..., int]:
    """As `work.entry(*examples)`, for `work(*arguments, 0, rows) -> a failed row`.

    It is for work of well under a millisecond, which threads share out in machine code.
    """
    rows = examples[-1]
    if not (helpers := helpers_for(rows, threads)):
        return work.entry(*examples)
    entry = _sharing(work).entry(examples[:-2], rows, _latest, _latest, 0, True)

    def run(*arguments: Any) -> Any:
        # New counters each time, since a late helper may yet look at the last ones.
        shared = arguments[:-2], rows, np.zeros(4, np.int64), _latest, next(_tickets)
        _call_helpers(helpers, functools.partial(entry, *shared, False))
        return entry(*shared, True)

    return run


@functools.cache
def _sharing(work: Kernel) -> Kernel:
    @kernel
    def share(
        arguments: tuple[Any, ...],
        rows: int,
        counters: Array,
        latest: Array,
        ticket: int,
        leads: bool,
    ) -> int:
        # The leader works from the front and helpers from the back, so that rows mostly stay in
        # the cache of the core that had them a step ago.
        fetch_max(latest, 0, ticket if leads else 0)
        shares = (rows + _SHARE - 1) // _SHARE
        front = 0
        while fetch_add(counters, _TAKEN, 1) < shares:
            start = _SHARE * (front if leads else shares - 1 - fetch_add(counters, _FROM_BACK, 1))
            stop = start + _SHARE if start + _SHARE < rows else rows
            front += 1
            failed = work(*arguments, start, stop)
            if failed != ALL_WELL:
                fetch_max(counters, _FAILED, failed - ALL_WELL)
            fetch_add(counters, _DONE, stop - start)
        looks = 0
        # Waking takes as long as a third of a step, so a helper stays up a moment for the next.
        while (
            peek(counters, _DONE) < rows if leads else looks < _LINGER and peek(latest, 0) <= ticket
        ):
            looks += 1
        return peek(counters, _FAILED) + ALL_WELL

    return share  # type: ignore[no-any-return]


def in_slices(work: Callable[[int, int], int], rows: int, threads: int = MAX_THREADS) -> int:
    """For work of any length: runs `work(start, stop) -> a failed row` over all rows.

    Each call takes a slice that is short enough for Ctrl-C to be heard. Returns the first row that
    failed, or ALL_WELL.
    """
    threads = 1 if PLAIN else min(available_cores(), threads)
    lock = threading.Lock()
    starts: list[int] = []
    finished: SimpleQueue[Any] = SimpleQueue()  # what each slice returned or raised
    taken = 0
    size = 1

    def take_one() -> float:
        """Returns the seconds for each row, or 0 if none is left."""
        nonlocal taken, size
        with lock:
            start = taken
            if start >= rows:
                return 0.0
            stop = taken = min(start + size, rows)
            starts.append(start)
        started = time.perf_counter()
        try:
            finished.put(work(start, stop))
        except Exception as error:
            taken = rows
            finished.put(error)
        seconds = (time.perf_counter() - started) / (stop - start) + 1e-12
        # Slices shrink toward the end, so that no thread is left with much alone.
        even = max((rows - stop) / (2 * threads), _WORTH_A_THREAD / 4 / seconds)
        size = int(max(1, min(16 * (stop - start), _SLICE / seconds, even)))
        return seconds

    helpers = threads - 1
    try:
        while seconds := take_one():
            if helpers and seconds * (rows - taken) > _WORTH_A_THREAD:
                _call_helpers(helpers, lambda: list(iter(take_one, 0.0)))
                helpers = 0
    finally:
        taken = rows
    failed = {finished.get() for _ in starts} - {ALL_WELL}
    for each in failed:
        if isinstance(each, Exception):
            raise each
    return min(failed, default=ALL_WELL)


def _call_helpers(count: int, job: Callable[[], Any]) -> None:
    """Have `count` threads do the job as soon as they can."""
    jobs, threads = _thread_pool(os.getpid())
    while len(threads) < count:
        threads.append(thread := threading.Thread(target=_serve, args=(jobs,), daemon=True))
        thread.start()
    for _ in range(count):
        jobs.put(job)


@functools.lru_cache(maxsize=1)
def _thread_pool(process: int) -> tuple[SimpleQueue[Callable[[], Any]], list[threading.Thread]]:
    """One for each process id: a forked child has none of its parent's threads."""
    return SimpleQueue(), []


def _serve(jobs: SimpleQueue[Callable[[], Any]]) -> None:
    while True:
        jobs.get()()
