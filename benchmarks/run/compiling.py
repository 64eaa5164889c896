"""Compiling what a run needs on every core, before anything is timed.

Processes share machine code through the disk cache. This one works too, beside a child for each
further core. A job that goes wrong is only dropped: the run meets the fault again, and reports it.
"""

import contextlib
import functools
import math
import secrets
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from arm_envs.compiled.backend import cache, waiting
from arm_envs.compiled.backend.units import current_wait
from arm_envs.compiled.threads import available_cores
from arm_envs.task.motion import choose_step
from benchmarks.common.agent_loading.contender import Contender
from benchmarks.common.console.interrupts import unmasked
from benchmarks.common.scoring.episodes import play
from benchmarks.common.tasks.task import TaskSetup
from benchmarks.common.workers.pool import Guard, packed
from benchmarks.common.workers.process_pool import ONE_THREAD, ProcessPool

_MOST_PROCESSES = 8  # more would only compile the same shared code side by side
_GLANCE = 0.1  # s between two looks at the children

Work = Callable[[], Any]


@contextlib.contextmanager
def compiling_ahead(
    tasks: Sequence[TaskSetup], contenders: Mapping[str, Sequence[Contender]]
) -> Iterator[None]:
    """The children start at once, and this process joins them when the block has ended well.

    With all of it in the cache, this only loads what the run would load anyway.
    """
    missing = deque(work for work in _first_calls(tasks, contenders) if _needs_compiling(work))
    children = min(available_cores(), _MOST_PROCESSES, len(missing)) - 1
    if children < 1 or not _cache_is_writable():
        yield
        return
    with (
        ThreadPoolExecutor(children) as threads,
        contextlib.closing(ProcessPool(ONE_THREAD)) as processes,
    ):
        # An arm's jobs lie together and share much code, so workers start from opposite ends.
        ends = [missing.popleft if i % 2 else missing.pop for i in range(children)]
        running = {threads.submit(_feed, processes, end) for end in ends}
        yield
        for work in _drain(missing.popleft):
            _try(work)
        while running:
            with current_wait.guarded():
                running = wait(running, _GLANCE).not_done
                current_wait.pause()


def _first_calls(
    tasks: Sequence[TaskSetup], contenders: Mapping[str, Sequence[Contender]]
) -> list[Work]:
    """One for each kind of environment, and each agent of ours. Users' code is left alone."""
    calls: dict[str, dict[Any, Work]] = {}
    for task in tasks:
        own = calls.setdefault(task.env, {})
        motion = choose_step(task.arm, task.scenario.disturbances)
        own.setdefault(
            (motion, task.scenario.starts), functools.partial(play, task, _NoTorque(task), 0, 1)
        )
        for contender in contenders[task.env]:
            if contender.guard is Guard.NONE:
                own.setdefault(contender.name, functools.partial(_act, task, contender))
    return [work for own in calls.values() for work in own.values()]


class _NoTorque:
    def __init__(self, task: TaskSetup) -> None:
        self._actions = np.zeros((1, task.arm.n_links), np.float32)

    def predict(self, *_: Any, **__: Any) -> tuple[np.ndarray, None]:
        return self._actions, None


def _act(task: TaskSetup, contender: Contender) -> None:
    env = task.make()
    env.observation_space.seed(0)
    contender.entries(task)[0].build(env).predict(env.observation_space.sample())


def _try(work: Work) -> Exception | None:
    try:
        with unmasked(), warnings.catch_warnings(action="ignore"):
            work()
    except Exception as error:
        return error
    return None


def _needs_compiling(work: Work) -> bool:
    with current_wait.refused():
        return isinstance(_try(work), waiting.NotCachedError)


def _cache_is_writable() -> bool:
    cache.write("probe", token := secrets.token_hex())
    return bool(cache.read("probe") == token)


def _drain(take: Callable[[], Work]) -> Iterator[Work]:
    with contextlib.suppress(IndexError):
        while True:
            yield take()


def _feed(processes: ProcessPool, take: Callable[[], Work]) -> None:
    for work in _drain(take):
        if parcel := packed(functools.partial(_in_silence, work)):
            processes.run(parcel)


def _in_silence(work: Work) -> None:
    waiting.PATIENCE = math.inf  # the parent speaks for all
    _try(work)
