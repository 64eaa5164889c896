"""A user's function of the arm's state: checked, compiled, and called by its address.

A call by address means that a new function compiles no environment and no planner again. The
function's arguments travel as one flat array, `inputs`, in the order of `State`.
"""

import functools
import math
import re
import traceback
import warnings
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np
from numba import NumbaPerformanceWarning

from arm_envs import checks
from arm_envs.compiled.jit import Array, Real, Record, Vector, inlined, record
from arm_envs.compiled.small import join, transposed
from arm_envs.compiled.user_code import Frozen, address_of, borrowed, call_at
from arm_envs.mechanics import chain as chains
from arm_envs.mechanics.dynamics import Chain
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.mechanics.spatial import kinematics as spatial
from arm_envs.task.start_poses import start_range
from arm_envs.task.user_task import TaskError


class State(NamedTuple):
    """What a task's functions are given: one arm, after a step."""

    q: Array
    dq: Array
    u: Array
    last_u: Array
    joints: Array
    hand: Array  # in `inputs` it is the last of the joints
    hand_velocity: Array
    hand_rotation: Array  # empty on a planar arm
    step: int
    goal: Array


@inlined
def _planar_hand(chain: Chain, q: Vector, dq: Vector) -> Vector:
    hand, jacobian = chains.hand_and_jacobian(chain, q)
    return join(hand, jacobian @ dq)


@inlined
def _spatial_hand(chain: Chain, q: Vector, dq: Vector) -> Vector:
    hand, frame, axes = spatial.hand_pose(chain, q)
    return join(hand, spatial.point_jacobian(chain, axes, hand) @ dq, transposed(frame))


_hand_state = chains.by_kind(_planar_hand, _spatial_hand)


@inlined
def state_of(chain: Chain, q: Vector, dq: Vector, u: Vector, last_u: Vector, step: Real) -> Vector:
    """The start of `inputs`. The goal follows it."""
    joints = transposed(chains.segments(chain, q)[0])
    return join(q, dq, u, last_u, joints, _hand_state(chain, q, dq), step)


@inlined
def _unpacked(inputs: Array, n: int, d: int, length: int) -> State:
    """For n joints in d dimensions."""
    hand = (4 + d) * n
    axes = 3 if d == 3 else 0
    step = hand + 2 * d + axes * axes
    return State(
        borrowed(inputs, 0, (n,)),
        borrowed(inputs, n, (n,)),
        borrowed(inputs, 2 * n, (n,)),
        borrowed(inputs, 3 * n, (n,)),
        borrowed(inputs, 4 * n, (n + 1, d)),
        borrowed(inputs, hand, (d,)),
        borrowed(inputs, hand + d, (d,)),
        borrowed(inputs, hand + 2 * d, (axes, axes)),
        int(inputs[step]),
        borrowed(inputs, step + 1, (length - step - 1,)),
    )


def inputs_of(arm: Any, q: Array, dq: Array, u: Array, last_u: Array, *rest: Any) -> Array:
    """`inputs`, made in Python. The rest are the step and the goal."""
    rotation = arm.hand_rotation(q) if arm.is_spatial else []
    parts = q, dq, u, last_u, arm.joints(q), arm.jacobian(q) @ dq, rotation, *rest
    return np.concatenate(parts, axis=None)


def sample_inputs(arm: SerialArm, goals: Array | None = None, steps: int = 1) -> Array:
    """Some likely states, the first and the last step's among them. By default goals are points."""
    random = np.random.default_rng(0)
    shape = (16, arm.n_links)
    low, high = start_range(arm)
    q = random.uniform(low, high, shape)
    dq = random.normal(size=shape)
    u = arm.max_torque * random.uniform(-0.5, 0.5, shape)
    goals = arm.hand(q[::-1]) if goals is None else np.resize(goals, (len(q), goals.shape[1]))
    rows = zip(q, dq, u, u[::-1], np.linspace(1, steps, len(q)).round(), goals, strict=True)
    return np.array([inputs_of(arm, *row) for row in rows])


@inlined
def evaluate(function: Record, inputs: Array, outputs: Array) -> bool:
    """Call a `UserFunction.record`. False if it raised, changed its size or was not finite."""
    fine = call_at(function.address, inputs, outputs) == function.size
    for i in range(function.size):
        fine &= abs(outputs[i]) < math.inf
    return fine  # type: ignore[no-any-return]


def frozen(name: str, function: Any, arguments: str = "s") -> Frozen:
    """A copy that later changes to its module cannot affect, and that compiled code can call."""
    if isinstance(function, Frozen):
        return function
    if not isinstance(plain := getattr(function, "py_func", function), FunctionType):
        raise ValueError(
            f"{name} must be a plain function f({arguments}), made with def or lambda; "
            f"got {function!r:.100}"
        )
    copy = Frozen(plain)
    for each in copy.functions:
        if each.__code__.co_kwonlyargcount:
            raise error_in(name, each, "cannot be compiled with keyword-only arguments: drop the *")
        inlined(each)
    return copy


def error_in(role: str, function: Any, what: str, line: int | str | None = None) -> TaskError:
    name = getattr(function, "__name__", role)
    named = f"The {role} function" if name == role else f"The {role} function {name}"
    if code := getattr(function, "__code__", None):
        named += f" ({code.co_filename}, line {line or code.co_firstlineno})"
    return TaskError(f"{named} {what}")


def line_of(error: BaseException, function: Any) -> int | None:
    """The last line of the function's file on the way to the error."""
    file = getattr(getattr(function, "__code__", None), "co_filename", None)
    frames = traceback.extract_tb(error.__traceback__)
    return next((each.lineno for each in reversed(frames) if each.filename == file), None)


class UserFunction:
    """Tried in Python, where errors are clearest, and compiled once its `record` is asked for."""

    def __init__(
        self, role: str, function: Frozen, arm: SerialArm, samples: Array, spread: bool = False
    ) -> None:
        """With `spread` it is called as f(q, dq, u, hand, target), and otherwise as f(s)."""
        self._role = role
        self._function = self._of_state = plain = function.function
        if spread:
            self._of_state = inlined(lambda s: plain(s.q, s.dq, s.u, s.hand, s.goal))
        self._sizes = arm.n_links, arm.dimensions, samples.shape[1]
        self._spread = spread
        self._samples = samples
        s = _unpacked(samples[0], *self._sizes)
        self.state_size = samples.shape[1] - len(s.goal)
        # The shape of its result, in which -1 is any length; and the same in words.
        self._shape, self._wanted = {
            **dict.fromkeys(["cost", "observe"], ((-1,), "a 1-D array of numbers")),
            "update": (s.goal.shape, f"the next goal, an array of shape {s.goal.shape}"),
            "marks": ((-1, arm.dimensions), f"points, as an array of shape (k, {arm.dimensions})"),
        }.get(role, ((), "one number or truth value"))
        self.size = 0
        for inputs in samples:
            values = self(inputs)
            if role != "marks":  # there may be more or fewer of those from step to step
                self.size = values.size

    def __call__(self, inputs: Array) -> Array:
        """Its result in Python, as a 1-D array, or an error that says what is wrong."""
        try:
            result = self._run(inputs, "ignore")
        except Exception as error:
            line = line_of(error, self._function)
            raise self._error(f"raised {error!r}", inputs, line) from error
        try:
            values = checks.real_array("", np.asarray(result) * 1).astype(float)
            fits = values.reshape(self._shape).shape == values.shape
            fits = fits if values.size else self._role == "marks"
        except (TypeError, ValueError):
            fits = False
        if not fits:
            raise self._error(f"must return {self._wanted}; got {result!r:.100}")
        if self.size not in (0, values.size):
            raise self._error(f"returned {self.size} values, and then {values.size},", inputs)
        if not np.isfinite(values).all():
            what = f"returned {values}, which is not finite (NaN or inf),"
            raise self._error(what, inputs, self._first_invalid_line(inputs))
        return values.ravel()

    def samples_at(self, step: int) -> Array:
        """Likely inputs for this step."""
        samples = self._samples.copy()
        samples[:, self.state_size - 1] = step
        return samples

    def explain(self, inputs: Array) -> ValueError:
        """Why `evaluate` failed on these inputs."""
        try:
            self(inputs)
        except ValueError as error:
            return error
        return self._error("raised an error or returned NaN, but only as compiled,", inputs)

    def _run(self, inputs: Array, on_invalid: Any) -> Any:
        with np.errstate(all=on_invalid, under="ignore"):
            return self._of_state(_unpacked(inputs, *self._sizes))

    def _first_invalid_line(self, inputs: Array) -> int | None:
        try:
            self._run(inputs, "raise")
        except FloatingPointError as error:
            return line_of(error, self._function)
        return None

    def _error(
        self, what: str, inputs: Array | None = None, line: int | str | None = None
    ) -> ValueError:
        if inputs is not None:
            s = _unpacked(inputs, *self._sizes)
            given = s._asdict()
            if self._spread:
                given = {"q": s.q, "dq": s.dq, "u": s.u, "hand": s.hand, "target": s.goal}
            shown = (
                f"{k}={np.round(v, 4).tolist()!s:.200}" for k, v in given.items() if np.size(v)
            )
            what += f" for {', '.join(shown)}"
        error = error_in(self._role, self._function, what, line)
        return ValueError(*error.args) if self._spread else error  # a planner's, not the task's

    @functools.cached_property
    def record(self) -> Record:
        """Its address and the size of its result, for `evaluate`."""
        function = self._of_state
        n, d, length = self._sizes
        size = self.size

        def vector(inputs: Array, outputs: Array) -> int:
            result = function(_unpacked(inputs, n, d, length))
            for i in range(size if len(result) == size else 0):
                outputs[i] = result[i]
            return len(result)

        def scalar(inputs: Array, outputs: Array) -> int:
            outputs[0] = function(_unpacked(inputs, n, d, length))
            return 1

        call = vector if self._shape else scalar
        try:
            with warnings.catch_warnings(action="ignore", category=NumbaPerformanceWarning):
                return record(address=address_of(call), size=size)[0]
        except Exception as error:  # Numba has many kinds
            raise self._not_compiled(re.sub(r"\x1b\[[\d;]*m", "", str(error))) from None

    def _not_compiled(self, report: str) -> ValueError:
        """Numba's report has a layer for each call on the way to the fault. Ours come first."""
        inner = report.rpartition("'declare.<locals>")[2]
        inner = re.split(r"Failed in \w+ mode pipeline.*\n", inner, maxsplit=1)[-1].strip()
        call = re.match(r"No implementation.*\s*>>> (.*)", inner)
        cause = f"Numba has no {call[1]}" if call else inner.partition("\n")[0].rstrip(".")
        file = re.escape(Path(self._function.__code__.co_filename).name)
        line = re.search(rf'{file}", line (\d+)', inner)
        advice = (
            "Join arrays as a tuple of arrays, not as a list"
            if re.match("Numba has no (concatenate|hstack)", cause)
            else "Use NumPy of the kind that Numba compiles, and from outside only numbers, arrays "
            "and plain functions"
        )
        return self._error(f"cannot be compiled: {cause:.300}. {advice}", line=line and line[1])
