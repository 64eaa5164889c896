"""A named agent, before it is built."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from benchmarks.common.tasks import TaskSetup


class Entry(NamedTuple):
    """One agent for one task. `build` pickles with all that it needs, so any worker can run it."""

    build: Callable[[Any], Any]  # from the environment to something with `predict`
    training: dict[str, Any] | None = None  # a policy's seed, steps, seconds and curve
    note: str = ""
    as_trained: bool = True  # whether it plays its own task unshielded, as in its learning curve


@dataclasses.dataclass(frozen=True)
class NamedAgent:
    name: str
    entries: Callable[[TaskSetup], list[Entry]]  # one for each training seed; may raise UnfitError
    is_baseline: bool = False
    is_ours: bool = True  # so it runs none of the user's code, and can be compiled ahead
    isolated: bool = False  # it plays in a child process, where a crash cannot end the command
