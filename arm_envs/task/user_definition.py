"""A user's `Task` on one arm, as a `TaskDefinition`.

The arms step on lanes, and the user's functions run for each.

A row of `data` holds the episode's goal. After it comes room for a failure: which function failed,
counted from 1 in the order of `user_task.COMPILED`, and the inputs that it failed on.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from arm_envs import checks
from arm_envs.compiled.jit import (
    ALL_WELL,
    Array,
    Integer,
    Record,
    Vector,
    compiled,
    inlined,
    record,
)
from arm_envs.compiled.lanes import read_lanes, write_lanes
from arm_envs.compiled.small import by_lane, empty, join, optional, view
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.registration import DT
from arm_envs.task import randomization, user_function
from arm_envs.task.batch import SUCCESS, TERMINATED, TRUNCATED
from arm_envs.task.definition import Hooks, Outputs, TaskDefinition
from arm_envs.task.observation import Layout, encode_joints
from arm_envs.task.start_poses import checked, start_range
from arm_envs.task.user_function import UserFunction, error_in, line_of
from arm_envs.task.user_task import COMPILED, Task, TaskError, name_of

_DRAWN = ("goal", "q", "dq")
_SIGNED_STEPS = 1000  # the most that a signature looks at

_COST, _REWARD, _SUCCESS, _TERMINATED, _OBSERVE = range(1, 6)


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
            ours = self._values_at(np.array(signature["goal"], float))
            theirs = signature["values"]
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
        low, high = start_range(self.arm)
        limit = self.arm.max_torque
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
        return super().scenery(simulation, row) | {"goal": self.goal(simulation, row)}


def define(task: Task, arm: SerialArm) -> UserDefinition:
    n = arm.n_links
    name = name_of(task)
    given = {role: each for role in COMPILED if (each := getattr(task, role)) is not None}
    task = dataclasses.replace(task, **{k: user_function.frozen(k, f) for k, f in given.items()})  # type: ignore[arg-type]
    vars(task)["_name"] = name
    goals = _drawn(task.draw, arm, [np.random.default_rng(0)], None)[0][2]
    samples = user_function.sample_inputs(arm, goals, task.steps)
    goal_size = goals.shape[1]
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
    drawn = []
    try:
        for name in sorted(columns, key=_DRAWN.index):
            places, column = columns[name]
            values = checked(arm, name, column[: len(places)], column.shape[1:], len(places))
            drawn.append((name, np.array(places), values))
    except ValueError as error:
        raise _draw_error(draw, f"returned a bad value: {error}") from None
    return drawn


def _draw_error(draw: Any, what: str, line: int | None = None) -> TaskError:
    return TaskError(*error_in("draw", draw, what, line).args)


@inlined
def _begin(task: Record, episode: Record, lane: int, key: Integer, given: int) -> None:
    view(episode.ended)[lane] = 0.0
    for i in range(len(view(episode.u))):
        view(episode.u)[i, lane] = view(episode.last_u)[i, lane] = 0.0


@inlined
def _state(task: Record, episode: Record, q: Vector, dq: Vector) -> Vector:
    u = read_lanes(episode.u)
    last_u = read_lanes(episode.last_u)
    step = read_lanes(episode.steps)
    return user_function.state_of(task.arm, q, dq, u, last_u, step)


@inlined
def _call(
    which: int, function: Record, states: Vector, k: int, goal_size: int, row: Array, work: Array
) -> bool:
    """Call a function for lane k. Its result goes to the start of `work`, its inputs to the end."""
    inputs = work[len(work) - len(states) - goal_size :]
    for i in range(len(states)):
        inputs[i] = by_lane(states)[i, k]
    for i in range(goal_size):
        inputs[len(states) + i] = row[i]
    if user_function.evaluate(function, inputs, work):
        return True
    row[goal_size] = which
    for i in range(len(inputs)):
        row[goal_size + 1 + i] = inputs[i]
    return False


@inlined
def _look(task: Record, episode: Record, data: Array, out: Outputs) -> int:
    return _observe(task, episode, data, out, False)


@compiled
def _observe(task: Record, episode: Record, data: Array, out: Outputs, skips_ended: bool) -> int:
    rules = task.rules
    observations = out.observations
    size = task.rules.observation_size
    q, dq = randomization.as_sensed(optional(task, "conditions"), episode, out.size)
    if rules.observe.address:
        states = _state(task, episode, q, dq)
        work = empty((rules.work_size,))
        for k in range(out.size):
            row = out.first + k
            if skips_ended and view(episode.ended)[k]:
                continue
            if not _call(_OBSERVE, rules.observe, states, k, rules.goal_size, data[row], work):
                return row
            for i in range(size):
                observations[row * size + i] = work[i]
        return ALL_WELL
    joints, hand = encode_joints(task.arm, q, dq)
    start = join(joints, hand)
    for k in range(out.size):
        row = out.first + k
        for i in range(len(start)):
            observations[row * size + i] = by_lane(start)[i, k]
        for i in range(rules.goal_size):
            observations[row * size + len(start) + i] = data[row, i]
        observations[(row + 1) * size - 1] = view(episode.steps)[k] / rules.steps
    return ALL_WELL


@inlined
def _evaluate(task: Record, episode: Record, data: Array, action: Vector, out: Outputs) -> int:
    rules = task.rules
    goal_size = task.rules.goal_size
    write_lanes(episode.last_u, read_lanes(episode.u))
    write_lanes(episode.u, action * view(task.arm.max_torque))
    failed = _observe(task, episode, data, out, task.is_vector)
    if failed != ALL_WELL:
        return failed
    states = _state(task, episode, read_lanes(episode.q), read_lanes(episode.dq))
    work = empty((rules.work_size,))
    for k in range(out.size):
        row = out.first + k
        reward = 0.0
        success = False
        terminated = False
        # A row that awaits its autoreset steps along, but the user's functions never see that.
        if not (task.is_vector and view(episode.ended)[k]):
            if rules.success.address:
                if not _call(_SUCCESS, rules.success, states, k, goal_size, data[row], work):
                    return row
                success = work[0] != 0
            if rules.terminated.address:
                if not _call(_TERMINATED, rules.terminated, states, k, goal_size, data[row], work):
                    return row
                terminated = work[0] != 0
            if rules.reward.address:
                if not _call(_REWARD, rules.reward, states, k, goal_size, data[row], work):
                    return row
                reward = work[0]
            else:
                # A failure pays for the steps that it cuts off, or failing at once would be best.
                now = view(episode.steps)[k]
                last = max(rules.steps, now) if terminated and not success else now
                for step in range(int(now), int(last) + 1):
                    by_lane(states)[len(states) - 1, k] = step
                    if not _call(_COST, rules.cost, states, k, goal_size, data[row], work):
                        return row
                    for i in range(rules.cost.size):
                        reward -= work[i] * work[i]
        truncated = view(episode.steps)[k] >= min(task.max_steps, rules.steps)
        view(episode.success)[k], view(episode.ended)[k] = success, terminated or truncated
        out.scores[0, row] = reward
        out.flags[SUCCESS, row] = success
        out.flags[TERMINATED, row] = terminated
        out.flags[TRUNCATED, row] = truncated
    return ALL_WELL


HOOKS = Hooks(begin=_begin, look=_look, evaluate=_evaluate)
