"""A user's `Task` on one arm, as a `TaskDefinition`.

The arms step on lanes, and the user's functions run for each.

A row of `data` holds two goals: one for even counts of steps, and one for odd. A step reads the one
and writes the other, so a step that fails or is undone leaves the goal as it was. After them comes
room for a failure: which function failed, counted from 1, and the inputs that it failed on.
"""

import copy
import dataclasses
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from arm_envs import checks
from arm_envs.compiled.jit import (
    ALL_WELL,
    Array,
    Integer,
    Real,
    Record,
    Vector,
    compiled,
    inlined,
    record,
)
from arm_envs.compiled.lanes import lane, read_lanes, spread, write_lanes
from arm_envs.compiled.small import by_lane, empty, join, optional, to_lane, view
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.registration import DT
from arm_envs.task import randomization, user_function
from arm_envs.task.batch import SUCCESS, TERMINATED, TRUNCATED
from arm_envs.task.definition import Hooks, Outputs, TaskDefinition
from arm_envs.task.observation import Layout, encode_joints
from arm_envs.task.start_poses import checked, start_range
from arm_envs.task.user_function import UserFunction, error_in, frozen, line_of
from arm_envs.task.user_task import COMPILED, Task, name_of

_DRAWN = ("goal", "q", "dq")
_SIGNED_STEPS = 1000  # the most that a signature looks at

_SIGNED = ("cost", "observe", "reward", "terminated", "update")  # these shape a policy

# Places in `functions`. Those of `info` come last.
_COST, _REWARD, _SUCCESS, _TERMINATED, _OBSERVE, _UPDATE, _INFO = range(7)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class UserDefinition(TaskDefinition):
    task: Task  # with its functions frozen
    functions: dict[str, UserFunction | None]  # by role
    marks: UserFunction | None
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

    def matches(self, name: str, signature: Mapping[str, Any] | None, wholly: bool = True) -> bool:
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
            and all(
                np.allclose(ours.get(role, 0), theirs.get(role, 0), 1e-9, 1e-12)
                for role in (_SIGNED if wholly else ["observe"])
            )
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
        for role in _SIGNED:
            if function := self.functions[role]:
                results = np.concatenate([function(inputs) for inputs in states])
                weights = 2 + np.sin(np.outer([1, 2], np.arange(len(results))))
                values[role] = [function.size, *(weights @ results).tolist()]
        return values

    def new_data(self, rows: int) -> Array:
        return np.zeros((rows, self.settings["fault"] + 1 + self.settings["input_size"]))

    def draw(self, simulation: Any, rows: Array, seeded: Array, seeds: Array) -> list[Any]:
        """Each row has a generator of its own, so it plays the episodes of a single environment."""
        generators = simulation.generators
        generators.update({row: np.random.default_rng(int(seeds[row])) for row in seeded.tolist()})
        own = [generators[row] for row in rows.tolist()]
        return _drawn(self.task.draw, self.arm, own, len(self.sample_goal))

    def assign(self, simulation: Any, name: str, rows: Array, values: Array) -> None:
        if name == "goal":
            simulation.data[rows, : self.settings["fault"]] = np.tile(values, 2)
        else:
            simulation.put(name, rows, values)

    def goal(self, simulation: Any, row: int | None, ago: int = 0) -> Array:
        """For the next step, or with `ago` 1 as the last step had it. None is every row."""
        even, odd = np.split(simulation.data[:, : self.settings["fault"]], 2, axis=1)
        rows = slice(None) if row is None else row
        is_odd = (simulation.get("steps", row) - ago) % 2
        return np.where(is_odd[..., None], odd[rows], even[rows])

    def explain(self, simulation: Any, row: int) -> ValueError | None:
        which, *inputs = simulation.data[row, self.settings["fault"] :]
        simulation.data[:, self.settings["fault"]] = 0
        function = [None, *self.functions.values()][int(which)]
        return function.explain(np.array(inputs)) if function else None

    def scenery(self, simulation: Any, row: int) -> dict[str, Any]:
        goal = self.goal(simulation, row)
        shown = {"goal": goal}
        if self.marks:
            state = [simulation.get(name, row) for name in ("q", "dq", "u", "last_u", "steps")]
            points = self.marks(user_function.inputs_of(self.arm, *state, goal))
            shown = {"marks": points.reshape(-1, self.arm.dimensions)}
        return super().scenery(simulation, row) | shown


def define(task: Task, arm: SerialArm) -> UserDefinition:
    n = arm.n_links
    name = name_of(task)
    ranking: Any = task.cost or task.reward
    given = {role: frozen(role, f) for role in (*COMPILED, "marks") if (f := getattr(task, role))}
    info = {key: frozen(f"info[{key!r}]", f) for key, f in task.info.items()}
    task = dataclasses.replace(task, **given, info=info)  # type: ignore[arg-type]
    vars(task)["_name"] = name
    goals = _drawn(task.draw, arm, [np.random.default_rng(0)], None)[0][2]
    samples = user_function.sample_inputs(arm, goals, task.steps)
    goal_size = goals.shape[1]
    given |= {f"info[{key!r}]": f for key, f in info.items()}
    functions: dict[str, UserFunction | None] = dict.fromkeys(COMPILED)
    functions |= {role: UserFunction(role, f, arm, samples) for role, f in given.items()}
    marks = functions.pop("marks", None)  # it is only called to draw, and so never compiled
    absent = record(address=0, size=0)[0]
    table = np.array([each.record if each else absent for each in functions.values()])
    if observe := functions["observe"]:
        layout = Layout({"custom": (observe.size,)})
    else:
        layout = Layout.of_joints(
            n, arm.dimensions, hand=(arm.dimensions,), goal=(goal_size,), time=(1,)
        )
    return UserDefinition(
        name=name or f"Task({getattr(ranking, 'function', ranking).__name__})",
        arm=arm,
        layout=layout,
        hooks=Hooks(_begin, _look, _evaluate),
        fields={"u": (n,), "last_u": (n,), "ended": ()},
        settings={
            "functions": table,
            "steps": float(task.steps),
            "fault": 2 * goal_size,  # its place in a row of `data`
            "observation_size": layout.size,
            "input_size": samples.shape[1],
            "result_size": table["size"].max(),
        },
        options={"goal": (goal_size,)},
        info=tuple(info),
        scoring="return",
        worst_reward=None,
        cost=functions["cost"],
        may_fail_at_reset=bool(observe or info),
        task=task,
        functions=functions,
        marks=marks,
        sample_goal=goals[0],
    )


def _drawn(draw: Any, arm: SerialArm, generators: list[Any], goal_size: int | None) -> list[Any]:
    """For each key that was drawn, goal first: its name, its places in `generators`, its values."""
    columns: dict[str, dict[int, Array]] = defaultdict(dict)
    for place, generator in enumerate(generators):
        try:
            values = draw(arm, generator)
        except Exception as error:
            raise error_in("draw", draw, f"raised {error!r}", line_of(error, draw)) from error
        if not (isinstance(values, dict | Mapping) and "goal" in values):
            what = f"must return a dict with a 1-D array as its 'goal'; got {values!r:.100}"
            raise error_in("draw", draw, what)
        for name, value in values.items():
            columns[name][place] = copy.copy(value)  # since `draw` may fill the same array again
    drawn = []
    try:
        checks.known("key", columns, _DRAWN)
        for name in sorted(columns, key=_DRAWN.index):
            column = list(columns[name].values())
            size = goal_size or max(np.size(column[0]), 1) if name == "goal" else arm.n_links
            for shape in set(map(np.shape, column)) - {(size,)}:
                raise ValueError(f"{name} must always have the shape {(size,)}; got {shape}")
            values = checked(arm, name, column, (size,), len(column))
            drawn.append((name, np.array(list(columns[name])), values))
    except ValueError as error:
        raise error_in("draw", draw, f"returned a bad value: {error}") from None
    return drawn


@inlined
def _begin(task: Record, episode: Record, lane: int, key: Integer, given: int) -> None:
    view(episode.ended)[lane] = 0.0
    to_lane(episode.u, lane, 0.0 * view(task.arm.max_torque))
    to_lane(episode.last_u, lane, 0.0 * view(task.arm.max_torque))


@inlined
def _state(task: Record, episode: Record, q: Vector, dq: Vector) -> Vector:
    u = read_lanes(episode.u)
    last_u = read_lanes(episode.last_u)
    step = read_lanes(episode.steps)
    return user_function.state_of(task.arm, q, dq, u, last_u, step)


@inlined
def _goal_start(rules: Record, steps: float) -> int:
    """Without `update` there is no need of the second goal."""
    return rules.functions[_UPDATE].size * (int(steps) % 2)  # type: ignore[no-any-return]


@inlined
def _fill(inputs: Array, states: Vector, k: int, row: Array, goal_start: int) -> None:
    """With lane k of the states, and a goal from its row of `data`."""
    for i in range(len(states)):
        inputs[i] = by_lane(states)[i, k]
    for i in range(len(inputs) - len(states)):
        inputs[len(states) + i] = row[goal_start + i]


@inlined
def _call(which: int, rules: Record, inputs: Array, results: Array, row: Array) -> float:
    """The first of a function's `results`, or 0 if it is absent. A failure is noted in `row`."""
    function = rules.functions[which]
    if not function.address or row[rules.fault]:
        return 0.0
    if not user_function.evaluate(function, inputs, results):
        row[rules.fault] = which + 1
        for i in range(len(inputs)):
            row[rules.fault + 1 + i] = inputs[i]
    return results[0]  # type: ignore[no-any-return]


@inlined
def _look(task: Record, episode: Record, data: Array, out: Outputs) -> int:
    _judge(task, episode, data, out, 0)
    return _observe(task, episode, data, out, spread(0.0))


@inlined
def _evaluate(task: Record, episode: Record, data: Array, action: Vector, out: Outputs) -> int:
    write_lanes(episode.last_u, read_lanes(episode.u))
    write_lanes(episode.u, action * view(task.arm.max_torque))
    # A row that awaits its autoreset steps along, but the user's functions never see that.
    waiting = read_lanes(episode.ended)
    _judge(task, episode, data, out, 1)
    return _observe(task, episode, data, out, waiting)


@compiled
def _judge(task: Record, episode: Record, data: Array, out: Outputs, stepped: int) -> None:
    """Write the task's own `info`, and after a step all its other results and the next goal."""
    rules = task.rules
    states = _state(task, episode, read_lanes(episode.q), read_lanes(episode.dq))
    inputs = empty((rules.input_size,))
    results = empty((rules.result_size,))
    for k in range(out.size):
        at = out.first + k
        row = data[at]
        if stepped and view(episode.ended)[k]:
            out.scores[0, at] = 0.0
            for flag in range(len(out.flags)):
                out.flags[flag, at] = flag == TRUNCATED
            continue
        now = view(episode.steps)[k]
        _fill(inputs, states, k, row, _goal_start(rules, now - stepped))
        for which in range(_INFO, len(rules.functions)):
            out.scores[1 + which - _INFO, at] = _call(which, rules, inputs, results, row)
        if not stepped:
            continue
        _call(_UPDATE, rules, inputs, results, row)
        for i in range(rules.functions[_UPDATE].size):
            row[_goal_start(rules, now) + i] = results[i]
        success = _call(_SUCCESS, rules, inputs, results, row) != 0
        terminated = _call(_TERMINATED, rules, inputs, results, row) != 0
        reward = _call(_REWARD, rules, inputs, results, row)
        if not rules.functions[_REWARD].address:
            # A failure pays for the steps that it cuts off, or failing at once would be best.
            last = max(rules.steps, now) if terminated and not success else now
            for step in range(int(now), int(last) + 1):
                inputs[len(states) - 1] = step
                _call(_COST, rules, inputs, results, row)
                for i in range(rules.functions[_COST].size):
                    reward -= results[i] * results[i]
        truncated = now >= min(task.max_steps, rules.steps)
        view(episode.success)[k] = success
        view(episode.ended)[k] = task.is_vector and (terminated or truncated)
        out.scores[0, at] = reward
        out.flags[SUCCESS, at] = success
        out.flags[TERMINATED, at] = terminated
        out.flags[TRUNCATED, at] = truncated


@compiled
def _observe(task: Record, episode: Record, data: Array, out: Outputs, skipped: Real) -> int:
    """Returns ALL_WELL, or the first row in which any function has failed."""
    rules = task.rules
    size = rules.observation_size
    q, dq = randomization.sensed(optional(task, "conditions"), episode, out.size)
    inputs = empty((rules.input_size,))
    seen = empty((size,))
    has_own = rules.functions[_OBSERVE].address
    states = _state(task, episode, q, dq)
    joints, hand = encode_joints(task.arm, q, dq)
    for k in range(out.size):
        row = data[out.first + k]
        now = view(episode.steps)[k]
        if not has_own:
            # It takes one number past the goal, where the time then goes.
            _fill(seen, join(joints, hand), k, row, _goal_start(rules, now))
            seen[size - 1] = now / rules.steps
        elif not lane(skipped, k):
            _fill(inputs, states, k, row, _goal_start(rules, now))
            _call(_OBSERVE, rules, inputs, seen, row)
        if row[rules.fault]:
            return out.first + k
        for i in range(size):
            out.observations[(out.first + k) * size + i] = seen[i]
    return ALL_WELL
