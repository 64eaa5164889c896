"""Interleaved timing: each round runs every case once, so a change in load affects all alike."""

import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from benchmarks.common.scoring.timing import no_collection

Case = Callable[[], float]  # does some work, and returns the seconds for each unit of it


def repeated(call: Callable[[Any], Any], arguments: Iterable[Any], units: float = 1) -> Case:
    """A case that calls `call` with each argument, and counts `units` for each call."""
    listed = list(arguments)

    def case() -> float:
        started = time.perf_counter()
        for argument in listed:
            call(argument)
        return (time.perf_counter() - started) / len(listed) / units

    return case


def interleave(cases: dict[Any, Case], rounds: Iterable[int]) -> dict[Any, np.ndarray]:
    """Each case's time in each round, after one to warm up."""
    for case in cases.values():
        case()
    times: dict[Any, list[float]] = {name: [] for name in cases}
    for _ in rounds:
        for name, case in cases.items():
            with no_collection():
                times[name].append(case())
    return {name: np.array(values) for name, values in times.items()}
