"""`Task`: a task as a few functions in the user's own file. Nothing here loads Numba."""

import dataclasses
import pickle
import re
import sys
from collections.abc import Callable, Mapping
from typing import Any

from arm_envs import checks
from arm_envs.files import without_folders
from arm_envs.registration import ACTIONS, DT
from arm_envs.user_code import module_of

MAX_STEPS = 10**6
COMPILED = ("cost", "reward", "success", "terminated", "observe", "update")
# The keys of `info` that the environments, Gymnasium and Stable-Baselines3 write.
_TAKEN = re.compile(
    r"_.*|is_success|clearance|cost|overspeed|reward_violation"
    r"|episode|final_obs|final_info|terminal_observation"
)


class TaskError(ValueError):
    """One of a Task's functions raised an error, or returned a bad value."""


@dataclasses.dataclass(frozen=True)
class Task:
    """This is a task of your own, for `gym.make("ArmTask-v0", task=...)`. See docs/tasks.md.

    All functions but `draw` are plain NumPy for one arm, of the kind that Numba compiles. They take
    `s`, the state after a step. It has `q` in rad, `dq` in rad/s, the torques `u` and `last_u` in
    N·m, `joints` and `hand` in m, `hand_velocity` in m/s, `goal`, and `step`, which is 1 after the
    first step. On a spatial arm it also has `hand_rotation`, (3, 3). All of them are read-only.

    Attributes:
        draw: `draw(arm, rng)` is ordinary Python, called at each reset. It returns a dict with
            `goal`, a 1-D array of fixed length, and perhaps the start's `q` and `dq`.
        cost: a 1-D array of residuals. Planners and `apg` minimise their summed squares.
            A task that has a `reward` may do without, if those are not to play it.
        reward: a number. By default minus the summed squares of the residuals; and at a
            termination that is no success, those of every remaining step too, in the same state.
        success: `info["is_success"]`. By default never.
        terminated: whether the episode ends here. By default never.
        observe: a 1-D array. By default cos q, sin q, q̇, the hand, the goal and step / steps.
            A spatial arm has q in place of its cosine and sine.
        steps: the step at which an episode is truncated.
        arm, dt, action: the defaults of the environment's keywords, also on the command line. `dt`
            is in s.
        update: the goal for the next step, which makes the goal the task's memory.
        marks: points to draw in m, (k, 2) or in space (k, 3).
        info: functions that each return a number, by their keys in `info`.
    """

    draw: Callable[..., Any]
    cost: Callable[..., Any] | None = None
    reward: Callable[..., Any] | None = None
    success: Callable[..., Any] | None = None
    terminated: Callable[..., Any] | None = None
    observe: Callable[..., Any] | None = None
    steps: int = 100
    arm: Any = "three_link"  # whatever `load_arm` takes
    dt: float = DT
    action: str = "torque"
    update: Callable[..., Any] | None = None
    marks: Callable[..., Any] | None = None
    info: Mapping[str, Callable[..., Any]] = dataclasses.field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        vars(self)["steps"] = checks.integer("steps", self.steps, 1, MAX_STEPS)
        vars(self)["dt"] = checks.number("dt", self.dt, 0, above=True)
        checks.choice("action", self.action, ACTIONS)
        for name in ("draw", *COMPILED, "marks"):
            function = getattr(self, name)
            if not callable(function) and (function is not None or name == "draw"):
                raise ValueError(f"A Task's {name} must be a function; got {function!r:.100}")
        if not (self.cost or self.reward):
            raise ValueError("A Task needs a cost, a reward or both")
        if not isinstance(self.info, Mapping):
            raise ValueError(f"A Task's info must be a dict of functions; got {self.info!r:.100}")
        for key in self.info:
            if not isinstance(key, str) or _TAKEN.fullmatch(key):
                raise ValueError(f"The key {key!r} of info is taken, or is no text: choose another")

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
    for function in (task.draw, task.cost or task.reward):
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
