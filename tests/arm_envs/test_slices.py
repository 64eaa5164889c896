"""Long batches run in slices, between which Python hears Ctrl-C."""

import threading
import types
import weakref

import numpy as np
import pytest

import agents
from arm_envs import THREE_LINK
from arm_envs.compiled import threads
from arm_envs.compiled.jit import ALL_WELL


@pytest.mark.parametrize("seconds_a_row", [1e-6, 1e-3, 0.5])
def test_every_row_runs_once_and_no_slice_is_long(seconds_a_row, monkeypatch):
    clock, slices = threading.local(), []
    now = types.SimpleNamespace(perf_counter=lambda: getattr(clock, "seconds", 0.0))
    monkeypatch.setattr(threads, "time", now)

    def work(start, stop):
        clock.seconds = now.perf_counter() + (stop - start) * seconds_a_row
        slices.append(range(start, stop))
        return next((row for row in slices[-1] if row in (7000, 19_000)), ALL_WELL)

    assert threads.in_slices(work, 20_000) == 7000
    assert sorted(row for each in slices for row in each) == list(range(20_000))
    assert max(map(len, slices)) * seconds_a_row <= max(0.05, seconds_a_row)


def test_the_work_and_its_arrays_are_freed_at_once():
    def work(start, stop):
        return ALL_WELL

    threads.in_slices(work, 100, threads=1)
    reference = weakref.ref(work)
    del work
    assert reference() is None


def test_an_error_in_a_slice_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        threads.in_slices(lambda start, stop: 1 // 0 if start <= 900 < stop else ALL_WELL, 1000)


def test_ctrl_c_ends_a_large_predict_and_leaves_the_agent_usable(monkeypatch):
    monkeypatch.setattr(threads, "available_cores", lambda: 1)
    agent, observations = agents.PD(THREE_LINK), np.full((20_000, 13), 0.5, np.float32)
    expected, done = agent.predict(observations)[0], []

    def interrupted(*arguments):
        done.append(arguments[-1])
        if len(done) == 2:
            raise KeyboardInterrupt
        return ALL_WELL

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(agent, "_entry_point", interrupted)
        agent.predict(observations)
    assert done[-1] < 100 and np.array_equal(agent.predict(observations)[0], expected)
