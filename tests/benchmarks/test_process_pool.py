"""A closed pool leaves no thread behind that Python's exit could cut short."""

import functools
import os
import pickle
import threading
import time

import pytest
from loky.backend import queues

from benchmarks.common.workers import ProcessPool


@pytest.fixture
def feeders(monkeypatch):
    """loky's feeder threads, made slow to end, as they are on a busy machine."""
    threads, feed = [], queues.Queue._feed

    def slow_to_end(*arguments):
        threads.append(threading.current_thread())
        feed(*arguments)
        time.sleep(0.2)

    monkeypatch.setattr(queues.Queue, "_feed", staticmethod(slow_to_end))
    return threads


@pytest.mark.parametrize(
    ("work", "status"), [(os.getpid, "returned"), (functools.partial(os._exit, 1), "died")]
)
def test_closing_waits_for_the_feeder_thread(work, status, feeders):
    pool = ProcessPool({})
    assert pickle.loads(pool.run(pickle.dumps(work))).status == status
    pool.close()
    assert [thread.is_alive() for thread in feeders] == [False]


def test_closing_ends_a_job_that_is_half_sent(feeders, tmp_path):
    pool, busy = ProcessPool({}), tmp_path / "busy"
    process = pool._start()
    first = process.submit(lambda: (busy.touch(), time.sleep(600)))
    while not (busy.exists() or first.done()):
        time.sleep(0.01)
    second = process.submit(len, bytes(2**24))  # more than the pipe holds, and nobody reads it
    started = process._call_queue._reader.poll(300)
    pool.close()
    assert started and "shutdown" in str(second.exception())
    assert [thread.is_alive() for thread in feeders] == [False]
