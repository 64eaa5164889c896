"""What the environments, the agents and the benchmark know of a task."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from arm_envs.compiled.jit import Array
from arm_envs.mechanics.collision_tables import Tables, tables_of
from arm_envs.mechanics.scene import Scene
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.mechanics.servo import setpoint_range
from arm_envs.mechanics.velocity_loop import HAND_SPEEDS, top_speeds
from arm_envs.registration import TASKS
from arm_envs.task.observation import Layout, Shape
from arm_envs.task.user_task import Task

# The bits of `given`: which reset options an episode got. TARGET is a path too, and OWN any other.
POSE = 1
SPEED = 2
TARGET = 4
OWN = 8
# The reward that an episode's first step with a touch loses, and also its first with overspeed.
VIOLATION_COST = 10.0
# Each later one loses this, or among obstacles as much again. A learner starts out under the floor
# and too fast, and at the full cost it would learn nothing but to keep away.
REPEAT_COST = 1.0
PENALTY = "reward_violation"  # the key of `info` for those, on a robot
# The key on an arm with a speed limit: 1 once a joint has passed this many times it.
OVERSPEED = "overspeed"
SPEED_TOLERANCE = 1.1
# The keys where there is something to touch. `cost` is 1 in a step with a touch.
TOUCH_INFO = ("clearance", "cost")
TOUCH_FIELDS = ("touching", "touched")  # of an episode: in the last step, and in any
_FLAGS = (*TOUCH_FIELDS, OVERSPEED)


class Outputs(NamedTuple):
    """Where a task writes the results of the `size` rows from `first` on."""

    observations: Array
    scores: Array
    flags: Array
    first: int
    size: int


class Hooks(NamedTuple):
    """A task's compiled functions, which `batch` calls.

    Each first takes `task`, the environment's record, and `episode`, which holds eight episodes,
    one to a SIMD lane. `data` is the array for whatever has no fixed size. Those that write
    into `out`, an `Outputs`, return ALL_WELL, or the row that failed.
    """

    begin: Callable[..., None]  # (…, lane, key, given): draw what the reset was not given
    look: Callable[..., int]  # (…, data, out): write the observation and the info of a reset
    # (…, data, action, out): write all the results of a step. `action` is torque / max_torque
    evaluate: Callable[..., int]


class Attribute(NamedTuple):
    """A part of a task's state that users can read, assign, and give to `reset`."""

    doc: str
    read: Callable[..., Array] | None = None  # (simulation, row or None for all), if it is no field


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class TaskDefinition:
    """One task on one arm. A subclass may override the methods."""

    name: str
    arm: SerialArm
    layout: Layout
    hooks: Hooks
    fields: dict[str, Shape]  # what an episode remembers, besides the arm's state
    settings: dict[str, Any]  # what compiled code reads in `task.rules`
    options: dict[str, Shape]  # of a reset, besides q and dq. A size of -1 is any
    info: tuple[str, ...]  # the keys of `info`, besides is_success
    scoring: str  # which of the benchmark's ways of scoring suits it
    worst_reward: float | None  # less than any step earns, if that is known
    cost: Any = None  # a `UserFunction` for planners. With None they steer toward the target
    may_fail_at_reset: bool = False  # in a user's function, once the new episodes are in place
    action: str = "torque"  # one of ACTIONS
    scene: Scene | None = None  # every spatial arm has one
    made_by: Callable[..., "TaskDefinition"] | None = None  # pickling calls it again

    @property
    def steps(self) -> int:
        return TASKS[self.name].steps

    @property
    def source(self) -> str | Task:
        """What `catalogue.definition_of` makes this from."""
        return self.name

    @property
    def takes_velocities(self) -> bool:
        return self.action in ("velocity", "hand")

    @property
    def action_ends(self) -> tuple[Array, Array]:
        """What the actions -1 and 1 stand for."""
        if self.action == "position":
            return setpoint_range(self.arm)
        top = top_speeds(self.arm) if self.action == "velocity" else self.arm.max_torque
        if self.action == "hand":
            top = HAND_SPEEDS[: 6 if "orientation" in self.layout else self.arm.dimensions]
        return -top, top

    @property
    def action_size(self) -> int:
        return len(self.action_ends[0])

    @property
    def can_touch(self) -> bool:
        return self.scene is not None or "circles" in self.layout

    @property
    def has_obstacles(self) -> bool:
        """Whether there is more to go around than the floor and the arm itself."""
        return "circles" in self.layout or bool(self.scene and self.scene.obstacles)

    @functools.cached_property
    def tables(self) -> Tables:
        """Of a spatial arm's collisions. Whoever holds `table_fields` must hold this task."""
        return tables_of(self.arm, self.scene)

    @property
    def table_fields(self) -> dict[str, int]:
        return {} if self.scene is None else {"tables": self.tables.address}

    def __reduce__(self) -> tuple[Any, ...]:
        return self.made_by, (self.source, self.arm, self.action, self.scene)

    def signature(self) -> dict[str, Any] | None:
        """Plain data by which `matches` knows the task again, if its name is not enough."""
        return None

    def reads_like(self, other: "TaskDefinition") -> bool:
        """Whether angles, points and this task's kind of action mean the same in the other."""
        theirs = dataclasses.replace(other, action=self.action).action_ends
        return self.arm.is_shaped_like(other.arm) and np.array_equal(self.action_ends, theirs)

    def matches(self, name: str, signature: Mapping[str, Any] | None, wholly: bool = True) -> bool:
        """Whether this is the task that had that name and signature, or at least observes alike."""
        return signature is None and name == self.name

    def new_data(self, rows: int) -> Array | None:
        """The hooks' `data`."""
        return None

    def draw(self, simulation: Any, rows: Array, seeded: Array, seeds: Array) -> list[Any]:
        """What a reset draws in Python: each option's name, its places in `rows`, its values.

        The rows `seeded` start anew from their entries in `seeds`.
        """
        return []

    def complete(self, given: Mapping[str, Array]) -> Mapping[str, Array]:
        """Check reset options against each other, and add any that follow from them."""
        return given

    def reconcile(self, simulation: Any, rows: Array, given: Array) -> None:
        """After a reset with options, fit what these rows drew to what they were `given`."""

    def assign(self, simulation: Any, name: str, rows: Array, values: Array) -> None:
        simulation.put(name, rows, values)

    def explain(self, simulation: Any, row: int) -> ValueError | None:
        """Why a hook failed in this row, if one did."""
        return None

    def scenery(self, simulation: Any, row: int) -> dict[str, Any]:
        """The task's fields of a row's `Snapshot`."""
        own = {name: bool(simulation.get(name, row)) for name in _FLAGS if name in self.fields}
        return own | ({"target": simulation.get("target", row)} if "target" in self.fields else {})
