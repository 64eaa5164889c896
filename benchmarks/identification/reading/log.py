"""A CSV file or a dataset as a log, in SI units and in the arm's own angles."""

import collections
import itertools
import math
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from arm_envs import checks
from arm_envs.compiled.jit import Array, Floats
from arm_envs.formats import require_format
from arm_envs.importing.model import ImportedArm
from arm_envs.mechanics.serial_arm import SerialArm
from benchmarks.identification.reading.csv_table import read_csv_table
from benchmarks.identification.reading.lerobot import read_dataset
from benchmarks.identification.reading.table import Table, where, whole_rows

STILL = 0.02  # rad: a joint that stays within this barely moves
Column = str | int  # a name, or a number from 0

_DRIVER_FORMAT = 2  # the latest that can be read, in the column `format` of a Driver's log
_DEFAULT_NAMES = {"angles": "q", "speeds": "dq", "torques": "u", "setpoints": "set"}
_TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_ANGLE_UNITS = {"rad": 1.0, "deg": math.pi / 180, "rev": math.tau}
_SPEED_UNITS = {f"{name}/s": size for name, size in _ANGLE_UNITS.items()} | {"rpm": math.tau / 60}
_TORQUE_UNITS = {"": 1.0, "nm": 1.0, "mnm": 1e-3, "nmm": 1e-3, "ncm": 1e-2}
_SPELLINGS = {
    r"[\s·⋅*._-]": "",
    r"°|º|degrees?": "deg",
    r"radians?": "rad",
    r"turns?": "rev",
    r"sec(ond)?s?": "s",
    r"milli": "m",
    r"µ|μ|micro": "u",
}
_CURRENT = re.compile(r"current|amper|(?<![a-z])(iq?|curr?|m?amps?|ma)(?![a-z])|\d_a$")
_TORQUE = re.compile(r"torque|tau|(?<![a-z])nm(?![a-z])")
_LONGEST_STEP = 0.25  # s
_TOO_FAST = 40.0  # rad/s, kept up for a tenth of a log
_LARGEST = 1e9


class Log(NamedTuple):
    """The command `u` acts from its row's time to the next. q = signs·(the file's q) + offsets."""

    path: Path
    signs: Floats
    offsets: Floats
    has_setpoints: bool  # or else torques
    driver_format: int  # 0 if no Driver wrote it
    # The rest have an entry for each row.
    lines: Array
    time: Floats
    q: Floats  # (rows, n)
    dq: Floats  # NaN if there are no speeds
    u: Floats

    @property
    def is_converted(self) -> bool:
        """Whether q is not what the robot reported."""
        return -1 in self.signs or any(self.offsets)

    def rows(self, chosen: Array | slice) -> "Log":
        return Log(*self[:5], *(each[chosen] for each in self[5:]))

    def where(self, row: int | np.integer) -> str:
        return where(self.path, self.lines[row])


class Layout(NamedTuple):
    """How to read a log. The fields are `identify`'s arguments of the same names."""

    time: Column = "time"
    angles: Sequence[Column] = ()
    speeds: Sequence[Column] = ()
    torques: Sequence[Column] = ()
    setpoints: Sequence[Column] = ()
    time_unit: str | None = None
    angle_unit: str | None = None
    signs: Sequence[float] = ()
    offsets: Sequence[float] = ()
    torque_scale: float | Sequence[float] = ()
    calibration: Path | None = None

    def check(self, n: int) -> None:
        for name in (*_DEFAULT_NAMES, "signs", "offsets"):
            given = getattr(self, name)
            if np.shape(given) not in ((0,), (n,)):
                raise ValueError(f"{name} must list a value for each of {n} joints; got {given!r}")
        columns = [self.time, *self.angles, *self.speeds, *self.torques, *self.setpoints]
        for column, count in collections.Counter(map(str, columns)).items():
            if count > 1:
                raise ValueError(f"The column {column} is given twice: each has one meaning")
        if len(self.setpoints) and len(self.torques):
            raise ValueError("Give --torques or --setpoints, and not both")
        if self.calibration and self.angle_unit:
            raise ValueError("Give --angle-unit or --calibration, and not both")
        checks.choice("time_unit", self.time_unit or "s", _TIME_UNITS)
        checks.choice("angle_unit", self.angle_unit or "rad", _ANGLE_UNITS)
        for sign in self.signs:
            checks.choice("sign", sign, (1, -1))
        for offset in self.offsets:
            checks.number("offsets, which are in rad,", offset, -6.3, 6.3)
        scale = checks.real_array("torque_scale", self.torque_scale).ravel()
        if len(scale) not in (0, 1, n) or not np.all(np.isfinite(scale) & (scale != 0)):
            raise ValueError(
                f"torque_scale must be one number, or one for each of {n} joints, and not 0; "
                f"got {self.torque_scale!r}"
            )


def read_log(path: Path, layout: Layout, guess: SerialArm, model: ImportedArm | None = None) -> Log:
    """With the `model` that the guess came from, the log is in that file's angles."""
    n = guess.n_links
    time = str(layout.time)
    angles, speeds, torques, setpoints = (
        list(map(str, getattr(layout, kind))) or [f"{prefix}{joint}" for joint in range(n)]
        for kind, prefix in _DEFAULT_NAMES.items()
    )
    given = list(map(str, [*layout.torques, *layout.setpoints]))
    try:
        if path.is_dir():
            names = [time, *angles, *setpoints]
            table = read_dataset(
                path, names, guess.joint_names, layout.angle_unit, layout.calibration
            )
        else:
            required = [time, *angles, *map(str, layout.speeds), *given]
            lists = [angles, speeds, given] if given else [angles, speeds, torques, setpoints]
            optional = ["format"] if len(layout.angles) else ["format", f"q{n}"]
            table = read_csv_table(path, required, optional, guess, lists)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if f"q{n}" in table.columns and not len(layout.angles):
        raise ValueError(
            f"{table.header}: there is a column q{n}, but the arm has {n} joints, from q0. "
            "Give an arm with every joint, or choose columns with --angles"
        )
    has_setpoints = len(layout.setpoints) > 0 or (
        setpoints[0] in table.columns and torques[0] not in table.columns
    )
    commands = setpoints if has_setpoints else torques
    needed = list(itertools.compress(commands, guess.max_torque))
    if absent := [name for name in needed if name not in table.columns]:
        raise ValueError(
            f"{table.header}: no column is named {', '.join(absent)}. Give your columns' names, or "
            "their numbers from 0, with --torques, or for servos with --setpoints"
        )
    if (version := int(np.nanmax(table.columns.get("format", 0), initial=0))) > 0:
        require_format(path, version, _DRIVER_FORMAT)
        model = None  # a Driver logs the arm's own angles, in rad
        layout = layout._replace(angle_unit="rad")

    logged = [name for name, values in table.columns.items() if np.isfinite(values).any()]
    if 0 < len(absent := [name for name in speeds if name not in logged]) < n:
        warnings.warn(f"{table.header}: there is no {absent[0]}, so none is used", stacklevel=2)
    # Speeds and set-points are in the angles' unit, unless they have their own.
    angle_unit = layout.angle_unit or _spelled(table.units[angles[0]])
    sizes = {time: _unit_size(table, time, _TIME_UNITS, layout.time_unit)}
    sizes |= {name: _unit_size(table, name, _ANGLE_UNITS, layout.angle_unit) for name in angles}
    default = {"": sizes[angles[0]]}
    for joint, name in enumerate(commands):
        if name not in logged + needed:
            continue
        if has_setpoints:
            sizes[name] = _unit_size(table, name, _ANGLE_UNITS | default, layout.angle_unit)
        elif (scales := np.ravel(layout.torque_scale)).size:
            sizes[name] = scales[joint % scales.size]
        else:
            sizes[name] = _torque_unit_size(table, name)
    if not absent:
        sizes |= {name: _unit_size(table, name, _SPEED_UNITS | default) for name in speeds}
    columns = {name: size * table.columns[name] for name, size in sizes.items()}
    lines, columns = whole_rows(path, table.lines, columns, commands)

    def stacked(names: list[str], missing: float = 0.0) -> Floats:
        return np.column_stack([columns.get(name, np.full(len(lines), missing)) for name in names])

    signs = np.array([*layout.signs] or (model.signs if model else [1] * n), float)
    offsets = np.array([*layout.offsets] or (model.offsets if model else [0] * n), float)
    q = stacked(angles)
    dq = signs * stacked(speeds, np.nan)
    u = signs * stacked(commands) + (offsets if has_setpoints else 0)
    clock = columns[time] - columns[time][0]
    log = Log(path, signs, offsets, has_setpoints, version, lines, clock, q, dq, u)
    _check_sizes(log)
    if not has_setpoints:
        _check_torques(log, guess, torques)
    if not angle_unit:
        _check_for_degrees(log, angles)
    return log._replace(q=signs * q + offsets)


def _spelled(unit: str) -> str:
    unit = unit.lower()
    for pattern, short in _SPELLINGS.items():
        unit = re.sub(pattern, short, unit)
    return unit


def _unit_size(
    table: Table, name: str, units: dict[str, float], stated: str | None = None
) -> float:
    unit = _spelled(table.units[name])
    if unit and unit not in units and not stated:
        raise ValueError(
            f"{table.header}: {name} is in {table.units[name]!r:.40}. "
            f"Convert it to one of: {', '.join(filter(None, units))}"
        )
    if unit and unit in units and stated not in (None, unit):
        raise ValueError(
            f"{table.header}: the header has {name} in {unit}, but the option says {stated}"
        )
    return units.get(stated or unit, 1.0)


def _torque_unit_size(table: Table, name: str) -> float:
    unit = _spelled(table.units[name])
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", table.titles[name]).lower()
    if unit not in _TORQUE_UNITS:
        cause = f"{name} is in {table.units[name]!r:.40}"
    elif not unit and _CURRENT.search(words) and not _TORQUE.search(words):
        cause = f"{table.titles[name]} is named like a current"
    else:
        return _TORQUE_UNITS[unit]
    raise ValueError(
        f"{table.header}: {cause}. Give the N·m at the joint for each of its units with "
        "--torque-scale: for amps, the motor's torque constant times the gear ratio, and for N·m, 1"
    )


def _check_sizes(log: Log) -> None:
    steps = np.abs(np.diff(log.time))
    if steps.any() and (step := np.median(steps[steps > 0])) > _LONGEST_STEP:
        unit = "ms" if step < 250 else "us" if step < 250_000 else "ns"
        advice = f"If they are in {unit}, add --time-unit {unit}"
        if step == 1:
            advice += ". Whole seconds need their nanoseconds beside them, as in sec and nanosec"
        raise ValueError(
            f"{log.where(np.argmax(steps > _LONGEST_STEP) + 1)}: the rows are {step:g} s apart, "
            f"and at most {_LONGEST_STEP} will do. {advice}"
        )
    is_huge = np.abs(np.c_[log.time, log.q, log.dq, log.u]) > _LARGEST
    for row, _ in np.argwhere(is_huge):
        raise ValueError(f"{log.where(row)}: a value is beyond ±{_LARGEST:g}: remove it")


def _check_torques(log: Log, guess: SerialArm, names: list[str]) -> None:
    for name, torques, limit in zip(names, np.abs(log.u.T), guess.max_torque, strict=True):
        # Allow for sensor noise, which even a passive joint's torque has.
        beyond = torques > (1.1 * limit or 0.05 * guess.max_torque.max())
        if beyond.mean() > 0.02:
            warnings.warn(
                f"{log.where(beyond.argmax())}: {name} is {torques[beyond][0]:g} N·m, and "
                f"max_torque only {limit:g}. Torques are taken as logged: check their unit, "
                "and that they were logged after any clipping",
                stacklevel=2,
            )


def _check_for_degrees(log: Log, names: list[str]) -> None:
    stride = max(1, len(log.time) // 500)  # longer steps, so that noise is not taken for speed
    steps = np.abs(np.diff(log.time[::stride]))
    for name, angles in zip(names, log.q.T, strict=True):
        is_far = np.abs(angles) > 6.3
        if is_far.mean() < 0.02:
            continue
        farthest = np.abs(angles).max()
        problem = (
            f"{log.where(is_far.argmax())}: {name} is {angles[is_far][0]:g} and goes as far as "
            f"{farthest:g}, which looks like degrees. Say which it is: --angle-unit deg, or "
            "--angle-unit rad"
        )
        if np.mean(np.abs(np.diff(angles[::stride])) > _TOO_FAST * steps) > 0.1:
            raise ValueError(problem)
        if farthest > 2 * math.tau:
            warnings.warn(problem, stacklevel=2)
            return
