"""Compute time: one call of `predict` on one observation, after a warm-up."""

import contextlib
import gc
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from arm_envs.task.simulation import DivergedError
from benchmarks.common.tasks import TaskSetup

_WARM_UP_STEPS = 5


@contextlib.contextmanager
def no_collection() -> Iterator[None]:
    """Turn off the garbage collector, whose pauses depend on the program and not the agent."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def time_calls(task: TaskSetup, agent: Any, seed: int, episodes: int) -> np.ndarray:
    """Seconds for every call of these episodes, each one's first call included."""
    env = task.make()
    _episode(task, env, agent, seed, _WARM_UP_STEPS)
    with no_collection():
        times = [_episode(task, env, agent, seed + i, task.steps) for i in range(episodes)]
    return np.concatenate(times)


def _episode(task: TaskSetup, env: Any, agent: Any, seed: int, steps: int) -> list[float]:
    observation, state, times = task.reset(env, seed), None, []
    for step in range(steps):
        starts = np.array([step == 0])
        started = time.perf_counter()
        answer = agent.predict(observation, state=state, episode_start=starts, deterministic=True)
        times.append(time.perf_counter() - started)
        if isinstance(answer, np.ndarray) or answer is None:
            raise ValueError(f"predict must return the pair (action, state); got {answer!r}")
        action, state = answer
        try:
            observation, _, terminated, truncated, _ = env.step(action)
        except DivergedError:
            break
        if terminated or truncated:
            break
    return times
