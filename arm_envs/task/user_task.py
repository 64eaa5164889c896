"""`Task`: a task as a few functions in the user's own file. Nothing here loads Numba."""

import dataclasses
import pickle
import sys
from collections.abc import Callable
from typing import Any

from arm_envs import checks
from arm_envs.files import without_folders
from arm_envs.registration import ACTIONS, DT
from arm_envs.user_code import module_of

MAX_STEPS = 10**6
COMPILED = ("cost", "reward", "success", "terminated", "observe")


class TaskError(ValueError):
    """One of a Task's functions raised an error, or returned a bad value."""


@dataclasses.dataclass(frozen=True)
class Task:
    """A task of your own, for `gym.make("ArmTask-v0", task=...)`. See docs/tasks.md.

    All functions but `draw` are plain NumPy for one arm, of the kind that Numba compiles. They take
    `s`, the state after a step, with `q`, `dq`, `u` (the command in N·m), `last_u`, `hand`,
    `hand_velocity`, `goal` and `step` (1 after the first step). On a spatial arm it also has
    `hand_rotation`, (3, 3). All of them are read-only.

    Attributes:
        draw: `draw(arm, rng)` is ordinary Python, called at each reset. It returns a dict with
            `goal`, a 1-D array of fixed length, and perhaps the start's `q` and `dq`.
        cost: a 1-D array of residuals. Planners and `apg` minimise their summed squares.
        reward: a number. By default minus the summed squares of the residuals; and at a
            termination that is no success, those of every remaining step too, in the same state.
        success: `info["is_success"]`. By default never.
        terminated: whether the episode ends here. By default never.
        observe: a 1-D array. By default cos q, sin q, q̇, the hand, the goal and step / steps.
            A spatial arm has q in place of its cosine and sine.
        steps: the step at which an episode is truncated.
        arm, dt, action: the defaults of the environment's keywords, also on the command line.
    """

    draw: Callable[..., Any]
    cost: Callable[..., Any]
    reward: Callable[..., Any] | None = None
    success: Callable[..., Any] | None = None
    terminated: Callable[..., Any] | None = None
    observe: Callable[..., Any] | None = None
    steps: int = 100
    arm: Any = "three_link"  # whatever `load_arm` takes
    dt: float = DT
    action: str = "torque"

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", checks.integer("steps", self.steps, 1, MAX_STEPS))
        object.__setattr__(self, "dt", checks.number("dt", self.dt, 0, above=True))
        checks.choice("action", self.action, ACTIONS)
        for name in ("draw", *COMPILED):
            function = getattr(self, name)
            if not callable(function) and (function is not None or name in ("draw", "cost")):
                raise ValueError(f"A Task's {name} must be a function; got {function!r:.100}")

    def __deepcopy__(self, memo: Any) -> "Task":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # so that lambdas and a notebook's functions get to a worker too

        return _unpickled, (cloudpickle.dumps(vars(self)),)


def _unpickled(fields: bytes) -> Task:
    vars(task := object.__new__(Task)).update(pickle.loads(fields))
    return task


def name_of(task: Task) -> str | None:
    """`module:NAME`, by which `load_task` finds the task again, if it has such a name."""
    if loaded := vars(task).get("_name"):
        return str(loaded)
    for function in (task.draw, task.cost):
        module = sys.modules.get(getattr(function, "__module__", ""))
        for name, value in vars(module).items() if module else ():
            if value is task and module and module.__name__ != "__main__":
                return f"{module.__name__}:{name}"
    return None


def load_task(task: Task | str) -> Task:
    """The task itself, or the one that `module:NAME` or `path/file.py:NAME` names."""
    if isinstance(task, Task):
        return task
    source, _, attribute = task.rpartition(":") if isinstance(task, str) else ("", "", "")
    if not (source and attribute.isidentifier()):
        raise ValueError(
            f"task must be an arm_envs.Task, or name one as module:NAME; got {task!r:.100}"
        )
    tasks = {
        name: value for name, value in vars(module_of(task)).items() if isinstance(value, Task)
    }
    if attribute not in tasks:
        listed = ", ".join(tasks) or "none"
        raise ValueError(f"{source} has no Task named {attribute}. Its tasks are: {listed}")
    named = dataclasses.replace(tasks[attribute])
    vars(named)["_name"] = without_folders(task)
    return named
