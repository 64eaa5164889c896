"""What a log's columns mean: their names, units, signs and zeros."""

import dataclasses
import math
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from arm_envs import checks
from arm_envs.compiled.jit import Floats
from arm_envs.importing.model import ImportedArm
from arm_envs.mechanics.serial_arm import SerialArm
from benchmarks.identification.reading.csv_table import CsvTable, read_csv_table
from benchmarks.identification.reading.log import Log
from benchmarks.identification.reading.plausibility import check_for_degrees, check_sizes
from benchmarks.identification.reading.rows import whole_rows

Column = str | int  # a name, or a number from 0

_DRIVER_FORMAT = 1  # the latest that can be read, in the column `format` of a Driver's log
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
    n, time = guess.n_links, str(layout.time)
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
    table = whole_rows(path, dataclasses.replace(table, columns=columns), torques)

    def stacked(names: Sequence[str]) -> Floats:
        return np.column_stack([table.columns.get(name, 0.0 * table.lines) for name in names])

    signs = np.array([*layout.signs] or (model.signs if model else [1] * n), float)
    offsets = np.array([*layout.offsets] or (model.offsets if model else [0] * n), float)
    dq, clock = None if absent else signs * stacked(speeds), table.columns[time]
    q, u = stacked(angles), signs * stacked(torques)
    log = Log(path, signs, offsets, table.lines, clock - clock[0], q, dq, u)
    check_sizes(log, guess, torques)
    if not angle_unit:
        check_for_degrees(log, angles)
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
    return bool(np.any(formats == _DRIVER_FORMAT))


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
    unit, title = _spelled(table.units[name]), table.titles[name]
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
