"""Values that no arm would log, and that point to a wrong unit."""

import math
import warnings
from collections.abc import Sequence

import numpy as np

from arm_envs.mechanics.serial_arm import SerialArm
from benchmarks.identification.reading.log import Log

_LONGEST_STEP = 0.25  # s
_TOO_FAST = 40.0  # rad/s, kept up for a tenth of a log
_LARGEST = 1e9


def check_sizes(log: Log, guess: SerialArm, torques: Sequence[str]) -> None:
    values = np.column_stack(
        [each for each in (log.time, log.q, log.dq, log.u) if each is not None]
    )
    steps = np.abs(np.diff(log.time))
    if steps.any() and (step := np.median(steps[steps > 0])) > _LONGEST_STEP:
        unit = "ms" if step < 250 else "us" if step < 250_000 else "ns"
        advice = f"If they are in {unit}, add --time-unit {unit}"
        if step == 1 and np.median(steps) == 0:
            advice += ". Whole seconds need their nanoseconds beside them, as in sec and nanosec"
        raise ValueError(
            f"{log.where(steps.argmax() + 1 if step > steps[0] else 1)}: the rows are {step:g} s "
            f"apart, and at most {_LONGEST_STEP} will do. {advice}"
        )
    if (huge := np.abs(values).max(axis=1) > _LARGEST).any():
        raise ValueError(f"{log.where(huge.argmax())}: a value is beyond ±{_LARGEST:g}: remove it")
    for joint, limit in enumerate(guess.max_torque):
        # Allow for sensor noise, which even a passive joint's torque has.
        beyond = np.abs(log.u[:, joint]) > (1.1 * limit or 0.05 * guess.max_torque.max())
        if beyond.mean() > 0.02:
            row = beyond.argmax()
            warnings.warn(
                f"{log.where(row)}: {torques[joint]} is {abs(log.u[row, joint]):g} N·m, and "
                f"max_torque only {limit:g}. Torques are taken as logged: check their unit, "
                "and that they were logged after any clipping",
                stacklevel=2,
            )


def check_for_degrees(log: Log, names: Sequence[str]) -> None:
    stride = max(1, len(log.time) // 500)  # longer steps, so that noise is not taken for speed
    steps, moves = np.abs(np.diff(log.time[::stride])), np.abs(np.diff(log.q[::stride], axis=0))
    for joint, name in enumerate(names):
        size = np.abs(log.q[:, joint])
        if np.mean(size > 6.3) < 0.02:
            continue
        row = np.argmax(size > 6.3)
        problem = (
            f"{log.where(row)}: {name} is {log.q[row, joint]:g} and goes as far as {size.max():g}, "
            "which looks like degrees. Say which it is: --angle-unit deg, or --angle-unit rad"
        )
        if np.mean(moves[:, joint] > _TOO_FAST * steps) > 0.1:
            raise ValueError(problem)
        if size.max() > 2 * math.tau:
            warnings.warn(problem, stacklevel=2)
            return
