"""What a task consists of. Whatever it leaves out is as in a task with a still target."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

from arm_envs.compiled.jit import Array, Record, Vector, inlined
from arm_envs.mechanics.arm import Arm

Shape = tuple[int, ...]

# The bits of `given`: which reset options an episode got. OWN is the task's own option.
POSE, SPEED, TARGET, OWN = 1, 2, 4, 8


@inlined
def _stay(task: Record, episode: Record, points: Array | None) -> None:
    pass


@inlined
def _no_more(task: Record, episode: Record, values: Vector) -> Vector:
    return values


def _put(simulation: Any, name: str, rows: Array, values: Array) -> None:
    simulation.put(name, rows, values)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class TaskDefinition:
    """`task` is the environment's record, and `episode` holds eight episodes, one to a lane."""

    fields: Callable[[int], dict[str, Shape]]  # what an episode of n links remembers
    settings: Callable[[Arm], dict[str, Any]]  # what compiled code reads in `task.rules`
    seen: dict[str, Shape] = dataclasses.field(default_factory=dict)  # after the first 3n + 4
    info: tuple[str, ...] = ()  # further keys of `info`
    options: dict[str, Shape] = dataclasses.field(default_factory=dict)  # of a reset; -1 is any
    worst_reward: float = -2.0  # less than any step earns

    # Compiled.
    begin: Callable[..., None]  # (task, episode, lane, key, given): draw what was not given
    score: Callable[..., Any]  # (task, episode, distance, action): three rewards, and success
    proceed: Callable[..., None] = _stay  # (task, episode, the users' points): before a step
    watch: Callable[..., None] | None = None  # (task, episode, q): after each substep
    observe: Callable[..., Vector] = _no_more  # (task, episode, observation): append `seen`
    report: Callable[..., Vector] = _no_more  # (task, episode, scores): append `info`

    # Python.
    complete: Callable[[Arm, Mapping[str, Array]], Mapping[str, Array]] = lambda _, given: given
    assign: Callable[[Any, str, Array, Array], None] = _put  # a checked option, for these rows
    scenery: Callable[[Any, int], dict[str, Any]] = lambda *_: {}  # more for a row's `Scene`

    @property
    def seen_size(self) -> int:
        return sum(map(math.prod, self.seen.values()))

    @property
    def has_points(self) -> bool:
        """Whether an option has no fixed size, so that it cannot lie in an episode."""
        return any(-1 in shape for shape in self.options.values())
