"""`cost=f`: trying and compiling a user's function, and saying what is wrong with it."""

import re
import traceback
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np

from arm_envs import checks
from arm_envs.compiled.addresses import address_of
from arm_envs.compiled.frozen import Frozen
from arm_envs.compiled.jit import Array, Record, compiled, record
from arm_envs.mechanics.arm import Arm
from arm_envs.task.start_poses import start_range

_TRIALS = 16


def check(name: str, cost: Any) -> Frozen:
    if isinstance(cost, Frozen):
        return cost
    if not isinstance(function := getattr(cost, "py_func", cost), FunctionType):
        raise ValueError(
            f"{name} must be a plain function f(q, dq, u, hand, target), made with def or lambda; "
            f"got {cost!r:.100}"
        )
    frozen = Frozen(function)
    for each in frozen.functions:
        if each.__code__.co_kwonlyargcount:
            raise _error(each, "cannot be compiled with keyword-only arguments: drop the *")
        compiled(each)
    return frozen


def fields(cost: Frozen | None, arm: Arm) -> dict[str, Record]:
    """Try the cost in Python, where its errors are clearest, and then compile it.

    The record has its address, or 0 for no cost; the number of its residuals; its usual size apart
    from any constant, by which penalties are scaled; and room for the arguments on which it failed.
    """
    own = record(address=0, size=0, usual=1.0, fault=np.zeros(3 * arm.n_links + 4))
    if cost is not None:
        trials = [_tried(cost.function, inputs) for inputs in _samples(arm)]
        costs = np.array([residuals @ residuals for residuals in trials])
        own["size"], own["usual"] = len(trials[0]), np.median(costs - costs.min()) or 1.0
        own["address"] = _compiled(cost.function)
    return {"own": own[0]}


def explained(cost: Frozen, own: Record) -> ValueError:
    function, inputs = cost.function, own["fault"].copy()
    try:
        size = len(_tried(function, inputs))
    except ValueError as error:
        return error
    if size != own["size"]:
        return _error(function, f"returned {own['size']} residuals, and then {size},", inputs)
    return _error(function, "raised an error or returned NaN, but only as compiled,", inputs)


def _samples(arm: Arm) -> Array:
    random, shape = np.random.default_rng(0), (_TRIALS, arm.n_links)
    low, high = start_range(arm)
    q, dq = random.uniform(low, high, shape), random.normal(size=shape)
    u = arm.max_torque * random.uniform(-0.5, 0.5, shape)
    return np.hstack([q, dq, u, arm.hand(q), arm.hand(q[::-1])])


def _arguments(inputs: Array) -> list[Array]:
    n = (len(inputs) - 4) // 3
    return np.split(inputs.copy(), [n, 2 * n, 3 * n, 3 * n + 2])


def _tried(function: Any, inputs: Array) -> Array:
    try:
        with np.errstate(all="ignore"):
            result = function(*_arguments(inputs))
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [each.lineno for each in frames if each.filename == function.__code__.co_filename]
        raise _error(function, f"raised {error!r}", inputs, lines[-1] if lines else None) from error
    try:
        residuals = checks.real_array("", result).astype(float)
    except ValueError:
        residuals = np.zeros(0)
    if residuals.ndim != 1 or not len(residuals):
        raise _error(function, f"must return a 1-D array of residuals; got {result!r:.100}")
    if not np.isfinite(residuals).all():
        raise _error(function, f"returned {residuals}, which is not finite (NaN or inf),", inputs)
    return residuals


def _error(function: Any, what: str, inputs: Array | None = None, line: Any = None) -> ValueError:
    code, names = function.__code__, ("q", "dq", "u", "hand", "target")
    place = f"{code.co_filename}, line {line or code.co_firstlineno}"
    if inputs is not None:
        given = zip(names, _arguments(inputs), strict=True)
        what += " for " + ", ".join(f"{name}={values.round(4).tolist()}" for name, values in given)
    return ValueError(f"The cost {function.__name__} ({place}) {what}")


def _compiled(function: Any) -> int:
    def call(inputs: Array, residuals: Array) -> int:
        n = (len(inputs) - 4) // 3
        q, dq, u = inputs[:n], inputs[n : 2 * n], inputs[2 * n : 3 * n]
        result = function(q, dq, u, inputs[3 * n : 3 * n + 2], inputs[3 * n + 2 :])
        for i in range(len(result) if len(result) == len(residuals) else 0):
            residuals[i] = result[i]
        return len(result)

    try:
        return address_of(call)
    except Exception as error:  # Numba has many kinds
        raise _not_compiled(function, re.sub(r"\x1b\[[\d;]*m", "", str(error))) from None


def _not_compiled(function: Any, report: str) -> ValueError:
    """Numba's report has a layer for each call on the way to the fault. Ours come first."""
    inner = report.rpartition("'declare.<locals>")[2]
    inner = re.split(r"Failed in \w+ mode pipeline.*\n", inner, maxsplit=1)[-1].strip()
    call = re.match(r"No implementation.*\s*>>> (.*)", inner)
    cause = f"Numba has no {call[1]}" if call else inner.partition("\n")[0].rstrip(".")
    line = re.search(rf'{re.escape(Path(function.__code__.co_filename).name)}", line (\d+)', inner)
    advice = (
        "Join arrays as a tuple of arrays, not as a list"
        if re.match("Numba has no (concatenate|hstack)", cause)
        else "Use NumPy of the kind that Numba compiles, and from outside only numbers, arrays "
        "and plain functions"
    )
    return _error(function, f"cannot be compiled: {cause:.300}. {advice}", line=line and line[1])
