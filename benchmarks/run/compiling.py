"""Compiling what a run needs on every core, before anything is timed.

Processes share machine code through the disk cache. This process compiles too, beside a child for
each further core. A job that fails is dropped: the run will meet the same error, and report it.
"""

import contextlib
import functools
import math
import secrets
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

from agents.specs import NamedAgent, load
from arm_envs.compiled.backend import cache, waiting
from arm_envs.compiled.backend.units import current_wait
from arm_envs.compiled.threads import available_cores
from arm_envs.task.motion import choose_step
from arm_envs.user_code import try_pickle, unmasked
from benchmarks.common.contenders import fitted
from benchmarks.common.episode import Player
from benchmarks.common.scoring.episodes import play
from benchmarks.common.tasks import TaskSetup
from benchmarks.common.workers import ONE_THREAD, ProcessPool

_MOST_PROCESSES = 8  # more would only compile the same shared code side by side
_POLL_SECONDS = 0.1  # between checks on the child processes

Work = Callable[[], Any]


@contextlib.contextmanager
def compiling_ahead(
    tasks: Sequence[TaskSetup], named_agents: Mapping[str, Sequence[NamedAgent]]
) -> Iterator[None]:
    """The children start at once, and this process joins in once the block has succeeded.

    If everything is cached, this only loads what the run would load anyway.
    """
    missing = list(filter(_needs_compiling, _first_calls(tasks, named_agents)))
    children = min(available_cores(), _MOST_PROCESSES, len(missing)) - 1
    if children < 1 or not _cache_is_writable():
        yield
        return
    with (
        ThreadPoolExecutor(children) as threads,
        contextlib.closing(ProcessPool(ONE_THREAD)) as processes,
    ):
        # An arm's jobs lie together and share much code, so we start from the other end.
        futures = [threads.submit(_send, processes, work) for work in reversed(missing)]
        yield
        for future, work in zip(reversed(futures), missing, strict=True):
            if future.cancel():
                _try(work)
        while wait(futures, _POLL_SECONDS).not_done:
            with current_wait.guarded():
                current_wait.pause()


def _first_calls(
    tasks: Sequence[TaskSetup], named_agents: Mapping[str, Sequence[NamedAgent]]
) -> list[Work]:
    """One for each kind of environment, and each agent of ours. Users' code is left alone."""
    calls: dict[str, dict[Any, Work]] = {}
    for task in tasks:
        own = calls.setdefault(task.env, {})
        motion = choose_step(task.arm, task.scenario.disturbances)
        own.setdefault((motion, task.scenario.starts), functools.partial(_play, task))
        for named in named_agents[task.env]:
            if named.is_ours:
                own.setdefault(named.name, functools.partial(_act, task, named))
    return [work for own in calls.values() for work in own.values()]


def _play(task: TaskSetup) -> None:
    play(task, load("zero", task.make()), 0, 1)


def _act(task: TaskSetup, named: NamedAgent) -> None:
    own, entries = fitted(task, named)
    env = own.make()
    Player(entries[0].build(env), env, own.reset(env, 0)[0]).step()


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
    return cache.read("probe") == token


def _send(processes: ProcessPool, work: Work) -> None:
    if pickled := try_pickle(functools.partial(_compile_quietly, work)):
        processes.run(pickled)


def _compile_quietly(work: Work) -> None:
    waiting.PATIENCE = math.inf  # only the parent process prints that it is compiling
    _try(work)
