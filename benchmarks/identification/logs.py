"""What a log's columns mean: their names, units, signs and zeros."""

import dataclasses
import math
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from arm_envs import Arm, checks
from arm_envs.compiled.jit import Array, Floats
from benchmarks.identification.csv_table import CsvTable, read_csv_table

TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
ANGLE_UNITS = {"rad": 1.0, "deg": math.pi / 180, "rev": math.tau}
STILL = 0.02  # rad: a joint that stays within this barely moves
_SPEED_UNITS = {f"{name}/s": size for name, size in ANGLE_UNITS.items()} | {"rpm": math.tau / 60}
_TORQUE_UNITS = {"nm": 1.0, "mnm": 1e-3, "nmm": 1e-3, "ncm": 1e-2}
_SPELLINGS = {
    r"[\s·⋅*._-]": "",
    r"°|º|degrees?": "deg",
    r"radians?": "rad",
    r"turns?": "rev",
    r"sec(ond)?s?": "s",
    r"milli": "m",
    r"µ|μ|micro": "u",
}
_LONGEST_STEP = 0.25  # s
_TOO_FAST = 40.0  # rad/s, kept up for a tenth of a log
_LARGEST = 1e9


@dataclasses.dataclass(frozen=True)
class Layout:
    """How to read a log. The fields are `identify`'s arguments of the same names."""

    time: str = "time"
    angles: Sequence[str] = ()
    speeds: Sequence[str] = ()
    torques: Sequence[str] = ()
    time_unit: str | None = None
    angle_unit: str | None = None
    signs: Sequence[float] = ()
    offsets: Sequence[float] = ()

    def check(self, n: int) -> None:
        for name in ("angles", "speeds", "torques", "signs", "offsets"):
            given = getattr(self, name)
            if np.ndim(given) != 1 or len(given) not in (0, n):
                raise ValueError(f"{name} must list a value for each of {n} joints; got {given!r}")
        names = [self.time, *self.angles, *self.speeds, *self.torques]
        for name in names:
            if not isinstance(name, str) or not name.strip():
                raise ValueError(f"A column's name must be text; got {name!r}")
            if names.count(name) > 1:
                raise ValueError(f"The column {name} is given twice: each has one meaning")
        checks.choice("time_unit", self.time_unit or "s", TIME_UNITS)
        checks.choice("angle_unit", self.angle_unit or "rad", ANGLE_UNITS)
        for sign in self.signs:
            checks.choice("sign", sign, (1, -1))
        for offset in self.offsets:
            checks.number("offsets, which are in rad,", offset, -6.3, 6.3)

    def signs_and_offsets(self, n: int) -> tuple[Floats, Floats]:
        return np.array([*self.signs] or [1] * n, float), np.array(
            [*self.offsets] or [0] * n, float
        )


@dataclasses.dataclass(frozen=True)
class Log:
    """A log in SI units and our angle convention. `u` acts from its row's time to the next."""

    path: Path
    lines: Array  # (rows,)
    time: Floats  # (rows,)
    q: Floats  # (rows, n)
    dq: Floats | None
    u: Floats

    def rows(self, chosen: Any) -> "Log":
        dq = None if self.dq is None else self.dq[chosen]
        return Log(
            self.path, self.lines[chosen], self.time[chosen], self.q[chosen], dq, self.u[chosen]
        )

    def where(self, row: Any) -> str:
        return f"{self.path}: line {self.lines[row]}"


def read_log(path: Path, layout: Layout, guess: Arm) -> Log:
    n = guess.n_links
    angles, speeds, torques = (
        list(given) or [f"{letter}{joint}" for joint in range(n)]
        for given, letter in ((layout.angles, "q"), (layout.speeds, "dq"), (layout.torques, "u"))
    )
    driven = [name for name, limit in zip(torques, guess.max_torque, strict=True) if limit]
    one_more = [] if len(layout.angles) else [f"q{n}"]
    required = [layout.time, *angles, *layout.speeds, *driven]
    table = read_csv_table(path, required, [*speeds, *torques, *one_more])
    header = f"{path}: line {table.header_line}"
    if one_more and one_more[0] in table.columns:
        raise ValueError(
            f"{header}: there is a column q{n}, but the arm has {n} joints, from q0. "
            "Give an arm with every joint, or choose columns with --angles"
        )
    if 0 < len(absent := [name for name in speeds if name not in table.columns]) < n:
        warnings.warn(f"{header}: there is no {absent[0]}, so no speeds are used", stacklevel=2)

    def read(names: Sequence[str], units: dict[str, float], stated: str | None = None) -> Floats:
        return np.column_stack([_in_si(path, table, name, units, stated) for name in names])

    signs, offsets = layout.signs_and_offsets(n)
    time = read([layout.time], TIME_UNITS, layout.time_unit)[:, 0]
    q, u = read(angles, ANGLE_UNITS, layout.angle_unit), read(torques, _TORQUE_UNITS)
    angle_unit = layout.angle_unit or _spelled(table.units[angles[0]])
    per_second = {"": ANGLE_UNITS[angle_unit or "rad"]}
    dq = None if absent else signs * read(speeds, _SPEED_UNITS | per_second)
    log = Log(path, table.lines, time - time[0], q, dq, signs * u)
    _check_sizes(log, guess, torques)
    if not angle_unit:
        _check_for_degrees(log, angles)
    _warn_if_still(log, angles)
    return dataclasses.replace(log, q=signs * q + offsets)


def wrapped(angles: Floats) -> Floats:
    return (angles + math.pi) % math.tau - math.pi


def _spelled(unit: str) -> str:
    unit = unit.lower()
    for pattern, short in _SPELLINGS.items():
        unit = re.sub(pattern, short, unit)
    return unit


def _in_si(
    path: Path, table: CsvTable, name: str, units: dict[str, float], stated: str | None
) -> Floats:
    if name not in table.columns:  # a passive joint's torque
        return np.zeros(len(table.lines))
    unit, place = _spelled(table.units[name]), f"{path}: line {table.header_line}"
    if unit and unit not in units and not stated:
        raise ValueError(
            f"{place}: {name} is in {table.units[name]!r:.40}. "
            f"Convert it to one of: {', '.join(filter(None, units))}"
        )
    if unit in units and stated and stated != unit:
        raise ValueError(f"{place}: the header has {name} in {unit}, but the option says {stated}")
    return table.columns[name] * units.get(stated or unit, 1.0)


def _check_sizes(log: Log, guess: Arm, torques: Sequence[str]) -> None:
    values = np.column_stack(
        [each for each in (log.time, log.q, log.dq, log.u) if each is not None]
    )
    steps = np.abs(np.diff(log.time))
    if steps.any() and (step := np.median(steps[steps > 0])) > _LONGEST_STEP:
        raise ValueError(
            f"{log.where(steps.argmax() + 1 if step > steps[0] else 1)}: the rows are {step:g} s "
            f"apart, and at most {_LONGEST_STEP} will do. For milliseconds, add --time-unit ms"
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


def _check_for_degrees(log: Log, names: Sequence[str]) -> None:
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


def _warn_if_still(log: Log, names: Sequence[str]) -> None:
    low, high = np.quantile(np.unwrap(log.q, axis=0), [0.01, 0.99], axis=0)
    for name, span in zip(names, high - low, strict=True):
        if span < STILL:
            warnings.warn(
                f"{log.path}: lines {log.lines[0]} to {log.lines[-1]}: {name} barely moves "
                f"({span:.2g} rad), so this log says little about its joint",
                stacklevel=2,
            )
