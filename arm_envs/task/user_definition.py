"""A user's `Task` on one arm, as a `TaskDefinition`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from arm_envs import checks
from arm_envs.compiled.jit import Array, record
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.registration import DT
from arm_envs.task import user_function
from arm_envs.task.definition import TaskDefinition
from arm_envs.task.observation import Layout
from arm_envs.task.reset_options import checked
from arm_envs.task.start_poses import start_range
from arm_envs.task.user_function import UserFunction, error_in, line_of
from arm_envs.task.user_hooks import HOOKS
from arm_envs.task.user_task import COMPILED, Task, TaskError, name_of

_DRAWN = ("goal", "q", "dq")
_SIGNED_STEPS = 1000  # the most that a signature looks at


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class UserDefinition(TaskDefinition):
    task: Task  # with its functions frozen
    functions: dict[str, UserFunction]
    sample_goal: Array

    @property
    def steps(self) -> int:
        return self.task.steps

    @property
    def source(self) -> Task:
        return self.task

    def signature(self) -> dict[str, Any]:
        goal = self.sample_goal
        return {
            "steps": self.steps,
            "observation_size": self.layout.size,
            "goal": goal.tolist(),
            "values": self._values_at(goal),
        } | ({"dt": self.task.dt} if self.task.dt != DT else {})

    def matches(self, name: str, signature: Mapping[str, Any] | None) -> bool:
        """By what its functions return, so that it may be renamed, moved or commented."""
        if not signature or len(signature["goal"]) != len(self.sample_goal):
            return False
        try:
            ours, theirs = self._values_at(np.array(signature["goal"], float)), signature["values"]
        except ValueError:  # it cannot even take the other task's goal
            return False
        return (
            signature["steps"] == self.steps
            and signature.get("dt", DT) == self.task.dt
            and ours.keys() == theirs.keys()
            and all(np.allclose(ours[role], theirs[role], 1e-9, 1e-12) for role in ours)
        )

    def _values_at(self, goal: Array) -> dict[str, list[float]]:
        """For each function that shapes a policy, a few weighted sums over states and steps."""
        (low, high), limit = start_range(self.arm), self.arm.max_torque
        steps = np.unique(np.linspace(1, self.steps, _SIGNED_STEPS).round()).repeat(3)
        waves = np.sin(np.arange(1, 4 * steps.size * len(low) + 1) ** 1.5).reshape(-1, 4, len(low))
        states = [
            user_function.inputs_of(
                self.arm, low + (high - low) * (a + 1) / 2, b, limit * c / 2, limit * d / 2, t, goal
            )
            for (a, b, c, d), t in zip(waves, steps, strict=True)
        ]
        values = {}
        for role in self.functions.keys() - {"success"}:
            results = np.concatenate([self.functions[role](inputs) for inputs in states])
            weights = 2 + np.sin(np.outer([1, 2], np.arange(len(results))))
            values[role] = [self.functions[role].size, *(weights @ results).tolist()]
        return dict(sorted(values.items()))

    def new_data(self, rows: int) -> Array:
        inputs = user_function.state_size(self.arm) + len(self.sample_goal)
        return np.zeros((rows, len(self.sample_goal) + 1 + inputs))

    def draw(self, simulation: Any, rows: Array, seeded: Array, seeds: Array) -> list[Any]:
        """Each row has a generator of its own, so it plays the episodes of a single environment."""
        generators = simulation.generators
        generators.update({row: np.random.default_rng(int(seeds[row])) for row in seeded.tolist()})
        own = [generators[row] for row in rows.tolist()]
        return _drawn(self.task.draw, self.arm, own, len(self.sample_goal))

    def assign(self, simulation: Any, name: str, rows: Array, values: Array) -> None:
        if name == "goal":
            simulation.data[rows, : len(self.sample_goal)] = values
        else:
            simulation.put(name, rows, values)

    def goal(self, simulation: Any, row: int | slice) -> Array:
        return np.array(simulation.data[row, : len(self.sample_goal)])

    def explain(self, simulation: Any, row: int) -> ValueError | None:
        which, *inputs = simulation.data[row, len(self.sample_goal) :]
        simulation.data[:, len(self.sample_goal)] = 0
        return self.functions[COMPILED[int(which) - 1]].explain(np.array(inputs)) if which else None

    def scenery(self, simulation: Any, row: int) -> dict[str, Any]:
        return {"goal": self.goal(simulation, row)}


def define(task: Task, arm: SerialArm) -> UserDefinition:
    n, name = arm.n_links, name_of(task)
    given = {role: each for role in COMPILED if (each := getattr(task, role)) is not None}
    task = dataclasses.replace(task, **{k: user_function.frozen(k, f) for k, f in given.items()})  # type: ignore[arg-type]
    vars(task)["_name"] = name
    goals = _drawn(task.draw, arm, [np.random.default_rng(0)], None)[0][2]
    samples, goal_size = user_function.sample_inputs(arm, goals, task.steps), goals.shape[1]
    functions = {
        role: UserFunction(
            role, getattr(task, role), arm, samples, scalar=role not in ("cost", "observe")
        )
        for role in given
    }
    if "observe" in functions:
        layout = Layout({"custom": (functions["observe"].size,)})
    else:
        layout = Layout.of_joints(
            n, arm.dimensions, hand=(arm.dimensions,), goal=(goal_size,), time=(1,)
        )
    absent = record(address=0, size=0)[0]
    settings = {role: functions[role].record if role in given else absent for role in COMPILED}
    return UserDefinition(
        name=name or f"Task({getattr(task.cost, 'function', task.cost).__name__})",
        arm=arm,
        layout=layout,
        hooks=HOOKS,
        fields={"u": (n,), "last_u": (n,), "ended": ()},
        settings=settings
        | {
            "steps": float(task.steps),
            "goal_size": goal_size,
            "observation_size": layout.size,
            "work_size": max(each.size for each in functions.values()) + samples.shape[1],
        },
        options={"goal": (goal_size,)},
        info=(),
        scoring="return",
        worst_reward=None,
        cost=functions["cost"],
        task=task,
        functions=functions,
        sample_goal=goals[0],
    )


def _drawn(draw: Any, arm: SerialArm, generators: list[Any], goal_size: int | None) -> list[Any]:
    """For each key that was drawn, goal first: its name, its places in `generators`, its values."""
    columns: dict[str, tuple[list[int], Array]] = {}
    for place, generator in enumerate(generators):
        try:
            values = draw(arm, generator)
        except Exception as error:
            raise _draw_error(draw, f"raised {error!r}", line_of(error, draw)) from error
        if not ((type(values) is dict or isinstance(values, Mapping)) and "goal" in values):
            what = f"must return a dict with a 1-D array as its 'goal'; got {values!r:.100}"
            raise _draw_error(draw, what)
        try:
            for name, value in values.items():
                if name not in columns:
                    is_goal = checks.choice("key", name, _DRAWN) == "goal"
                    size = goal_size or max(np.size(value), 1) if is_goal else arm.n_links
                    columns[name] = [], np.empty((len(generators), size))
                places, column = columns[name]
                if type(value) is not np.ndarray:
                    value = checks.real_array(name, value)
                if value.shape != (shape := column.shape[1:]):
                    raise ValueError(
                        f"{name} must always have the shape {shape}; got {value.shape}"
                    )
                column[len(places)] = value
                places.append(place)
        except (TypeError, ValueError) as error:
            raise _draw_error(draw, f"returned a bad value: {error}") from None
    try:
        return [
            (
                name,
                np.array(places),
                checked(arm, name, column[: len(places)], column.shape[1:], len(places)),
            )
            for name in filter(columns.__contains__, _DRAWN)
            for places, column in [columns[name]]
        ]
    except ValueError as error:
        raise _draw_error(draw, f"returned a bad value: {error}") from None


def _draw_error(draw: Any, what: str, line: int | None = None) -> TaskError:
    return TaskError(*error_in("draw", draw, what, line).args)
