"""A CSV file as a log, in SI units and in the arm's own angles."""

import dataclasses
import math
import re
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from arm_envs import checks
from arm_envs.compiled.jit import Array, Floats
from arm_envs.importing.model import ImportedArm
from arm_envs.mechanics.serial_arm import SerialArm
from benchmarks.identification.reading.csv_table import CsvTable, read_csv_table

STILL = 0.02  # rad: a joint that stays within this barely moves
Column = str | int  # a name, or a number from 0

_DRIVER_FORMAT = 2  # the latest that can be read, in the column `format` of a Driver's log
_TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_ANGLE_UNITS = {"rad": 1.0, "deg": math.pi / 180, "rev": math.tau}
_SPEED_UNITS = {f"{name}/s": size for name, size in _ANGLE_UNITS.items()} | {"rpm": math.tau / 60}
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
_CURRENT = re.compile(r"current|amper|(?<![a-z])(iq?|curr?|m?amps?|ma)(?![a-z])|\d_a$")
_TORQUE = re.compile(r"torque|tau|(?<![a-z])nm(?![a-z])")
GAP = 2.5  # times the usual step
_SHORTEST_GAP = 0.012  # s
_LONGEST_STEP = 0.25  # s
_TOO_FAST = 40.0  # rad/s, kept up for a tenth of a log
_LARGEST = 1e9


@dataclasses.dataclass(frozen=True)
class Log:
    """`u` acts from its row's time to the next, and q = signs·(the file's q) + offsets."""

    path: Path
    signs: Floats
    offsets: Floats
    lines: Array  # (rows,)
    time: Floats  # (rows,)
    q: Floats  # (rows, n)
    dq: Floats | None
    u: Floats

    @property
    def is_converted(self) -> bool:
        """Whether q is not what the robot reported."""
        return bool(np.any(self.signs != 1) or self.offsets.any())

    def rows(self, chosen: Array | slice) -> "Log":
        parts = {name: getattr(self, name) for name in ("lines", "time", "q", "dq", "u")}
        kept = {name: part[chosen] for name, part in parts.items() if part is not None}
        return dataclasses.replace(self, **kept)

    def where(self, row: int | np.integer) -> str:
        return f"{self.path}: line {self.lines[row]}"


@dataclasses.dataclass(frozen=True)
class Layout:
    """How to read a log. The fields are `identify`'s arguments of the same names."""

    time: Column = "time"
    angles: Sequence[Column] = ()
    speeds: Sequence[Column] = ()
    torques: Sequence[Column] = ()
    time_unit: str | None = None
    angle_unit: str | None = None
    signs: Sequence[float] = ()
    offsets: Sequence[float] = ()
    torque_scale: float | Sequence[float] = ()

    def check(self, n: int) -> None:
        for name in ("angles", "speeds", "torques", "signs", "offsets"):
            given = getattr(self, name)
            if np.ndim(given) != 1 or len(given) not in (0, n):
                raise ValueError(f"{name} must list a value for each of {n} joints; got {given!r}")
        columns = [self.time, *self.angles, *self.speeds, *self.torques]
        for column in columns:
            if not isinstance(column, str):
                checks.integer("A column's number", column, 0, 10**6)
            elif not column.strip():
                raise ValueError(f"A column's name must be text; got {column!r}")
            if list(map(str, columns)).count(str(column)) > 1:
                raise ValueError(f"The column {column} is given twice: each has one meaning")
        checks.choice("time_unit", self.time_unit or "s", _TIME_UNITS)
        checks.choice("angle_unit", self.angle_unit or "rad", _ANGLE_UNITS)
        for sign in self.signs:
            checks.choice("sign", sign, (1, -1))
        for offset in self.offsets:
            checks.number("offsets, which are in rad,", offset, -6.3, 6.3)
        scale = checks.real_array("torque_scale", self.torque_scale)
        if scale.shape not in ((), (0,), (1,), (n,)) or not np.all(
            np.isfinite(scale) & (scale != 0)
        ):
            raise ValueError(
                f"torque_scale must be one number, or one for each of {n} joints, and not 0; "
                f"got {self.torque_scale!r}"
            )


def read_log(path: Path, layout: Layout, guess: SerialArm, model: ImportedArm | None = None) -> Log:
    """With the `model` that the guess came from, the log is in that file's angles."""
    n = guess.n_links
    time = str(layout.time)
    angles, speeds, torques = (
        list(map(str, given)) or [f"{letter}{joint}" for joint in range(n)]
        for given, letter in ((layout.angles, "q"), (layout.speeds, "dq"), (layout.torques, "u"))
    )
    needed = [name for name, limit in zip(torques, guess.max_torque, strict=True) if limit]
    required = [time, *angles, *map(str, layout.speeds), *needed]
    one_more = [] if len(layout.angles) else [f"q{n}"]
    optional = [*speeds, *torques, *one_more, "format"]
    table = read_csv_table(path, required, optional, guess, [angles, speeds, torques])
    header = f"{path}: line {table.header_line}"
    if one_more and one_more[0] in table.columns:
        raise ValueError(
            f"{header}: there is a column q{n}, but the arm has {n} joints, from q0. "
            "Give an arm with every joint, or choose columns with --angles"
        )
    if _is_from_a_driver(path, table):
        model = None

    def in_si(name: str, units: dict[str, float], stated: str | None = None) -> Floats:
        return table.columns[name] * _unit_size(header, table, name, units, stated)

    logged = {name for name, values in table.columns.items() if np.isfinite(values).any()}
    if 0 < len(absent := [name for name in speeds if name not in logged]) < n:
        warnings.warn(f"{header}: there is no {absent[0]}, so no speeds are used", stacklevel=2)
    columns = {time: in_si(time, _TIME_UNITS, layout.time_unit)}
    columns |= {name: in_si(name, _ANGLE_UNITS, layout.angle_unit) for name in angles}
    angle_unit = layout.angle_unit or _spelled(table.units[angles[0]])
    per_second = _SPEED_UNITS | {"": _ANGLE_UNITS[angle_unit or "rad"]}
    for joint, name in enumerate(torques):
        if name in logged or name in needed:
            columns[name] = table.columns[name] * _torque_scale(header, table, name, layout, joint)
    columns |= {name: in_si(name, per_second) for name in speeds if not absent}
    table = _whole_rows(path, dataclasses.replace(table, columns=columns), torques)

    def stacked(names: Sequence[str]) -> Floats:
        return np.column_stack([table.columns.get(name, 0.0 * table.lines) for name in names])

    signs = np.array([*layout.signs] or (model.signs if model else [1] * n), float)
    offsets = np.array([*layout.offsets] or (model.offsets if model else [0] * n), float)
    dq = None if absent else signs * stacked(speeds)
    clock = table.columns[time]
    q = stacked(angles)
    u = signs * stacked(torques)
    log = Log(path, signs, offsets, table.lines, clock - clock[0], q, dq, u)
    _check_sizes(log, guess, torques)
    if not angle_unit:
        _check_for_degrees(log, angles)
    return dataclasses.replace(log, q=signs * q + offsets)


def _is_from_a_driver(path: Path, table: CsvTable) -> bool:
    """A Driver logs the arm's own angles, and not those of its model file."""
    formats = table.columns.get("format", np.zeros(0))
    if (is_later := formats > _DRIVER_FORMAT).any():
        raise ValueError(
            f"{path}: line {table.lines[is_later.argmax()]}: this log has format "
            f"{formats[is_later][0]:g}, and this release reads up to {_DRIVER_FORMAT}. "
            "Upgrade arm-envs"
        )
    return bool(np.any(formats >= 1))


def _spelled(unit: str) -> str:
    unit = unit.lower()
    for pattern, short in _SPELLINGS.items():
        unit = re.sub(pattern, short, unit)
    return unit


def _unit_size(
    header: str, table: CsvTable, name: str, units: dict[str, float], stated: str | None = None
) -> float:
    unit = _spelled(table.units[name])
    if unit and unit not in units and not stated:
        raise ValueError(
            f"{header}: {name} is in {table.units[name]!r:.40}. "
            f"Convert it to one of: {', '.join(filter(None, units))}"
        )
    if unit in units and stated and stated != unit:
        raise ValueError(f"{header}: the header has {name} in {unit}, but the option says {stated}")
    return units.get(stated or unit, 1.0)


def _torque_scale(header: str, table: CsvTable, name: str, layout: Layout, joint: int) -> float:
    """N·m for each unit in a torque's column."""
    if (scales := np.ravel(layout.torque_scale)).size:
        return float(scales[joint % scales.size])
    unit = _spelled(table.units[name])
    title = table.titles[name]
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).lower()
    if unit in _TORQUE_UNITS or not (
        unit or (_CURRENT.search(words) and not _TORQUE.search(words))
    ):
        return _TORQUE_UNITS.get(unit, 1.0)
    cause = (
        f"{name} is in {table.units[name]!r:.40}" if unit else f"{title} is named like a current"
    )
    raise ValueError(
        f"{header}: {cause}. Give the N·m at the joint for each of its units with --torque-scale: "
        "for amps, the motor's torque constant times the gear ratio, and for N·m, 1"
    )


def _whole_rows(path: Path, table: CsvTable, torques: Collection[str]) -> CsvTable:
    """The table's first column is the time in s, and its second an angle.

    A few incomplete rows are left out, with a warning. If most are incomplete, the columns come
    from several topics, each with its own rows, and all are brought to that angle's times.
    """
    time, angle, *_ = table.columns
    known = {name: np.isfinite(values) for name, values in table.columns.items()}
    counted = np.any([rows for name, rows in known.items() if name != time], axis=0)
    lines = table.lines
    columns = table.columns
    if 2 * np.all(list(known.values()), axis=0).sum() <= counted.sum():
        counted = known[time] & known[angle]
        columns = {
            name: _at_all_times(path, table, name, counted, name in torques) for name in known
        }
        known = {name: np.isfinite(values) for name, values in columns.items()}
        # Topics never start and end together.
        inside = np.flatnonzero(np.all(list(known.values()), axis=0))
        if not len(inside):
            raise ValueError(
                f"{path}: the angles and the torques were not logged at the same times"
            )
        counted[: inside[0]] = counted[inside[-1] :] = False
    whole = np.all(list(known.values()), axis=0) & counted
    if (lost := counted & ~whole).any():
        name = next(name for name, rows in known.items() if not rows[lost.argmax()])
        warnings.warn(
            f"{path}: line {lines[lost.argmax()]}: {name} has no finite value. "
            f"Rows like it are left out: {lost.sum():,}",
            stacklevel=2,
        )
    columns = {name: values[whole] for name, values in columns.items()}
    return dataclasses.replace(table, lines=lines[whole], columns=columns)


def longest_step(time: Floats) -> float:
    """In s: any longer step is a gap."""
    return max(GAP * float(np.quantile(np.diff(time), 0.9)), _SHORTEST_GAP)


def held_means(time: Floats, values: Floats, edges: Floats) -> Floats:
    """The mean, between each two `edges`, of a signal that holds each value until the next."""
    integral = np.append(0.0, np.cumsum(values[:-1] * np.diff(time)))
    within = np.diff(np.interp(edges, time, integral))
    spans = np.diff(np.clip(edges, time[0], time[-1]))
    latest = values[(np.searchsorted(time, edges[:-1], "right") - 1).clip(min=0)]
    return np.divide(within, spans, out=latest, where=spans > 1e-9)


def _at_all_times(path: Path, table: CsvTable, name: str, rows: Array, is_held: bool) -> Floats:
    """A column with values in `rows`, except where its own rows have a gap."""
    clock = next(iter(table.columns.values()))
    column = table.columns[name]
    own = np.isfinite(clock + column)
    if own.sum() < 2:
        raise ValueError(
            f"{path}: line {table.lines[own.argmin()]}: {name} has no finite value, and most rows "
            "with a time lack one. Check the columns"
        )
    time = clock[own]
    wanted = clock[rows]
    if (back := np.diff(time) < 0).any():
        raise ValueError(f"{path}: line {table.lines[own][back.argmax() + 1]}: time runs back")
    if is_held:
        values = held_means(time, column[own], np.append(wanted, wanted[-1:]))
    else:
        values = np.interp(wanted, time, column[own])
    before = np.append(-np.inf, time)[np.searchsorted(time, wanted, "right")]
    after = np.append(time, np.inf)[np.searchsorted(time, wanted, "left")]
    filled = np.full(len(clock), np.nan)
    filled[rows] = np.where(after - before <= longest_step(time), values, np.nan)
    return filled


def _check_sizes(log: Log, guess: SerialArm, torques: Sequence[str]) -> None:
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


def _check_for_degrees(log: Log, names: Sequence[str]) -> None:
    stride = max(1, len(log.time) // 500)  # longer steps, so that noise is not taken for speed
    steps = np.abs(np.diff(log.time[::stride]))
    moves = np.abs(np.diff(log.q[::stride], axis=0))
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
