"""A user's function of the arm's state: checked, compiled, and called by its address.

A call by address means that a new function compiles no environment and no planner again. The
function's arguments travel as one flat array, `inputs`, in the order of `State`.
"""

import math
import re
import traceback
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from arm_envs import checks
from arm_envs.compiled.jit import Array, Real, Record, Vector, inlined, record
from arm_envs.compiled.small import join, transposed
from arm_envs.compiled.user_code import Frozen, address_of, borrowed, borrowed_square, call_at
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
    hand: Array
    hand_velocity: Array
    step: int
    goal: Array


class SpatialState(NamedTuple):
    q: Array
    dq: Array
    u: Array
    last_u: Array
    hand: Array
    hand_velocity: Array
    hand_rotation: Array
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
    return join(q, dq, u, last_u, _hand_state(chain, q, dq), step)


def state_size(arm: SerialArm) -> int:
    return 4 * arm.n_links + (16 if arm.is_spatial else 5)


@inlined
def _joint_parts(inputs: Array, n: int) -> tuple[Array, Array, Array, Array]:
    q = borrowed(inputs, 0, n)
    dq = borrowed(inputs, n, n)
    return q, dq, borrowed(inputs, 2 * n, n), borrowed(inputs, 3 * n, n)


@inlined
def _planar_state(inputs: Array, n: int, length: int) -> State:
    q, dq, u, last_u = _joint_parts(inputs, n)
    at = 4 * n
    hand = borrowed(inputs, at, 2)
    velocity = borrowed(inputs, at + 2, 2)
    goal = borrowed(inputs, at + 5, length - at - 5)
    return State(q, dq, u, last_u, hand, velocity, int(inputs[at + 4]), goal)


@inlined
def _spatial_state(inputs: Array, n: int, length: int) -> SpatialState:
    q, dq, u, last_u = _joint_parts(inputs, n)
    at = 4 * n
    hand = borrowed(inputs, at, 3)
    velocity = borrowed(inputs, at + 3, 3)
    rotation = borrowed_square(inputs, at + 6, 3)
    goal = borrowed(inputs, at + 16, length - at - 16)
    return SpatialState(q, dq, u, last_u, hand, velocity, rotation, int(inputs[at + 15]), goal)


def inputs_of(arm: Any, q: Array, dq: Array, u: Array, last_u: Array, *rest: Any) -> Array:
    """`inputs`, made in Python. The rest are the step and the goal."""
    rotation = arm.hand_rotation(q).ravel() if arm.is_spatial else []
    return np.hstack([q, dq, u, last_u, arm.hand(q), arm.jacobian(q) @ dq, rotation, *rest])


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


def error_in(role: str, function: Any, what: str, line: int | str | None = None) -> ValueError:
    name = getattr(function, "__name__", role)
    named = f"The {role} function" if name == role else f"The {role} function {name}"
    if code := getattr(function, "__code__", None):
        named += f" ({code.co_filename}, line {line or code.co_firstlineno})"
    return ValueError(f"{named} {what}")


def line_of(error: BaseException, function: Any) -> int | None:
    """The last line of the function's file on the way to the error."""
    file = getattr(getattr(function, "__code__", None), "co_filename", None)
    frames = traceback.extract_tb(error.__traceback__)
    return next((each.lineno for each in reversed(frames) if each.filename == file), None)


class UserFunction:
    """Tried in Python, where errors are clearest, and then compiled.

    Attributes:
        record: its address and the size of its result, for `evaluate`.
    """

    def __init__(
        self,
        role: str,
        function: Frozen,
        arm: SerialArm,
        samples: Array,
        *,
        scalar: bool = False,
        spread: bool = False,
    ) -> None:
        """With `spread` it is called as f(q, dq, u, hand, target), and otherwise as f(s)."""
        self._role = role
        self._function = function.function
        self._n = arm.n_links
        self._unpacked: Any = _spatial_state if arm.is_spatial else _planar_state
        self._scalar = scalar
        self._spread = spread
        self.size = 0
        self.size = len(self(samples[0]))
        for inputs in samples[1:]:
            self(inputs)
        self._samples = samples
        self.state_size = state_size(arm)
        self.record = record(address=self._compile(), size=self.size)[0]

    def __call__(self, inputs: Array) -> Array:
        """Its result in Python, as a 1-D array, or an error that says what is wrong."""
        try:
            result = self._run(inputs, "ignore")
        except Exception as error:
            line = line_of(error, self._function)
            raise self._error(f"raised {error!r}", inputs, line) from error
        try:
            values = checks.real_array("", np.asarray(result) * 1).astype(float)
        except (TypeError, ValueError):
            values = np.zeros((0, 0))
        if values.ndim != (not self._scalar) or not values.size:
            wanted = "one number or truth value" if self._scalar else "a 1-D array of numbers"
            raise self._error(f"must return {wanted}; got {result!r:.100}")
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

    def _arguments(self, inputs: Array) -> dict[str, Any]:
        s = self._unpacked(inputs, self._n, len(inputs))
        if self._spread:
            return {"q": s.q, "dq": s.dq, "u": s.u, "hand": s.hand, "target": s.goal}
        return dict(s._asdict())

    def _run(self, inputs: Array, on_invalid: Any) -> Any:
        arguments = self._arguments(inputs).values()
        with np.errstate(all=on_invalid, under="ignore"):
            return self._function(
                *arguments if self._spread else [self._unpacked(inputs, self._n, len(inputs))]
            )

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
            given = self._arguments(inputs).items()
            what += " for " + ", ".join(f"{k}={np.round(v, 4).tolist()!s:.200}" for k, v in given)
        error = error_in(self._role, self._function, what, line)
        return error if self._spread else TaskError(*error.args)

    def _compile(self) -> int:
        function = self._function
        n = self._n
        size = self.size
        length = self._samples.shape[1]
        unpacked = self._unpacked

        def spread(inputs: Array, outputs: Array) -> int:
            s = unpacked(inputs, n, length)
            return _store(function(s.q, s.dq, s.u, s.hand, s.goal), outputs, size)

        def vector(inputs: Array, outputs: Array) -> int:
            return _store(function(unpacked(inputs, n, length)), outputs, size)

        def scalar(inputs: Array, outputs: Array) -> int:
            outputs[0] = function(unpacked(inputs, n, length))
            return 1

        call: Callable[..., int] = spread if self._spread else scalar if self._scalar else vector
        try:
            return address_of(call)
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


@inlined
def _store(result: Array, outputs: Array, size: int) -> int:
    for i in range(size if len(result) == size else 0):
        outputs[i] = result[i]
    return len(result)
