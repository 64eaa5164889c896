"""A named agent, before it is built."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from benchmarks.common.tasks.task import TaskSetup
from benchmarks.common.workers.pool import Guard


class Entry(NamedTuple):
    """One agent for one task. `build` pickles with all that it needs, so any worker can run it."""

    build: Callable[[Any], Any]  # from the environment to something with `predict`
    training: dict[str, Any] | None = None  # a policy's seed, steps, seconds and curve
    note: str = ""


@dataclasses.dataclass(frozen=True)
class Contender:
    name: str
    entries: Callable[[TaskSetup], list[Entry]]  # one for each training seed; may raise UnfitError
    is_baseline: bool = False
    guard: Guard = Guard.NONE
