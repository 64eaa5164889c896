"""Columns of numbers, from a CSV file in any common dialect.

Python's `csv` splits the lines. The reader of pandas finds no title lines, rows of units, remarks
or decimal commas by itself, and does not tell each row's line, which the errors name.
"""

import array
import dataclasses
import functools
import itertools
import math
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from arm_envs.compiled.jit import Array, Floats
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.text import decode_text
from benchmarks.identification.reading.csv_format import (
    TITLE_LINES,
    Header,
    Rows,
    clock_seconds,
    decimal_mark,
    find_header,
    is_numeric,
    name_and_unit,
    number,
    split,
)

MAX_BYTES = 2**30
MAX_ROWS = 2_000_000
_PIECE = 2**20
_NOT_TEXT = {b"PK\x03\x04": "a workbook or a zip", b"\xd0\xcf\x11\xe0": "a workbook"}
_NOT_TEXT[b"\x1f\x8b"] = "compressed"
_NANOSECONDS = "the nanoseconds"
_FIRST_NAME = 3  # in `ros2 topic echo --csv`, after the stamp's two cells and the frame
_SEARCHED_ROWS = 1000
_NAME_TITLE = re.compile(r"(?<![a-z])names?[\W_]*\d*\W*$", re.IGNORECASE)
_INDEX = re.compile(r"\d+(?=\D*$)")
_WORD = re.compile(r"(?!nan$)[A-Za-z/_]")


@dataclasses.dataclass(frozen=True)
class CsvTable:
    header_line: int
    lines: Array  # each row's, from 1
    columns: dict[str, Floats]  # NaN where a cell is empty
    titles: dict[str, str]  # as the header gives them, or ""
    units: dict[str, str]  # likewise


class _JointOrder:
    """Follows the joints' names in a log, whose order need not be the arm's.

    A ROS `JointState` lists its joints' names, and then their positions, velocities and efforts. So
    a column that the user gives only chooses one of those lists, and the names choose the cell in
    it. `lists` are the columns of the angles, the speeds and the torques, in the arm's order.
    """

    def __init__(
        self, header: Header, rows: Rows, arm: SerialArm, lists: Sequence[Sequence[str]]
    ) -> None:
        self.header = header
        self._joints = arm.joint_names
        self._lists = lists
        self._name_places = [at for at, t in enumerate(header.titles) if _NAME_TITLE.search(t)]
        self._logged: tuple[str, ...] = ()
        seen: dict[str, None] = {}
        for _, row in itertools.islice(rows, _SEARCHED_ROWS):
            if len(names := self._names_in(row)) > 1 and _indices(self._joints, names):
                self._logged = names
                if not any(header.titles):  # the first row may be a gripper's own message
                    self.header = dataclasses.replace(header, titles=[""] * len(row))
                return
            seen |= dict.fromkeys(names if len(names) > 1 else ())
        if seen and "joint_names" in arm.to_dict():
            problem = (
                f"it names the joints {', '.join(seen)}, and the arm {', '.join(self._joints)}"
            )
            if any(joint in name for joint in self._joints for name in seen):
                raise ValueError(f"{problem}. Give the log's names as joint_names in an arm file")
            warnings.warn(f"In a log, {problem}, so its columns are taken as given", stacklevel=2)

    def places(self, names: Sequence[str]) -> dict[str, int]:
        """As `Header.places`, but a title like /joint_states/elbow/position goes to its joint."""
        places = self.header.places(names)
        for columns in self._lists:
            given = [places[name] for name in columns if name in places]
            if order := _indices(self._joints, tuple(self.header.titles[at] for at in given)):
                places |= {name: given[index] for name, index in zip(columns, order, strict=True)}
        return places

    def followed(self, rows: Rows, places: dict[str, int]) -> Rows:
        """With each joint's values in its `places`, and without the messages of other joints."""
        moves = [
            (places[name], joint, sources)
            for columns in self._lists
            for joint, name in enumerate(columns)
            if self._logged and name in places and (sources := self._list_around(places[name]))
        ]
        for line, row in rows:
            if not (moves and re.search(r"\d", row[0])):
                yield line, row
                continue
            names = self._names_in(row)
            if len(names) == len(self._logged) and (order := _indices(self._joints, names)):
                moved = row + [""] * (len(self.header.titles) - len(row))
                cells = moved.copy()
                for place, joint, sources in moves:
                    moved[place] = cells[sources[order[joint]]]
                yield line, moved
            elif any(joint in name for joint in self._joints for name in names):
                warnings.warn("Rows that list their joints otherwise are left out", stacklevel=2)

    def _names_in(self, row: list[str]) -> tuple[str, ...]:
        if not any(self.header.titles):
            return tuple(itertools.takewhile(_WORD.match, row[_FIRST_NAME:]))
        cells = " ".join(row[at] for at in self._name_places if at < len(row))
        return tuple(re.findall(r"[^\s,;'\"\[\]()]+", cells))  # one cell may hold the whole list

    def _list_around(self, place: int) -> Sequence[int]:
        """The places of the list that has this one, if it has a cell for each name."""
        count = len(self._logged)
        titles = self.header.titles
        if not any(titles):
            first = place - (place - _FIRST_NAME) % count
            return range(first, first + count)
        stem = _INDEX.sub("", titles[place])
        alike = [at for at, title in enumerate(titles) if _INDEX.sub("", title) == stem]
        if len(alike) != count:
            raise ValueError(
                f"line {self.header.line}: {count} joints are named, but {len(alike)} columns are "
                f"like {titles[place]}. Keep every joint's column, or remove the names"
            )
        return alike


def read_csv_table(
    path: Path,
    required: Sequence[str],
    optional: Sequence[str],
    arm: SerialArm,
    lists: Sequence[Sequence[str]],
) -> CsvTable:
    """Each column is a name or a number from 0. The first of `required` is the time.

    Each of `lists` has a column for each of the arm's joints.
    """
    try:
        lines = _text(path).split("\n")
        header = find_header(lines, required)
        order = _JointOrder(header, split(lines, header.separator, header.start), arm, lists)
        return _parse(lines, order, [*required, *optional])
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except MemoryError:
        raise ValueError(f"{path} is too long for the memory that is free: split it") from None


def _text(path: Path) -> str:
    content = bytearray()
    rows = 0
    with path.open("rb") as file:
        while piece := file.read(_PIECE):  # one large read would reserve all that it asks for
            content += piece
            rows += piece.count(b"\n")
            if len(content) > MAX_BYTES or rows > MAX_ROWS + TITLE_LINES:
                raise ValueError(
                    f"it is over the limit of {MAX_BYTES >> 20:,} MiB or {MAX_ROWS:,} rows"
                )
    for start, kind in _NOT_TEXT.items():
        if content.startswith(start):
            raise ValueError(f"it is {kind}: save it as a plain CSV file")
    return decode_text(content).replace("\0", "")


def _parse(lines: list[str], order: _JointOrder, names: Sequence[str]) -> CsvTable:
    header = order.header
    time = names[0]
    places = order.places(names)
    width = len(header.titles)
    needed = max(places.values()) + 1
    titles = {name: header.titles[place].strip() for name, place in places.items()}
    units = {name: name_and_unit(title)[1] for name, title in titles.items()}
    if titles[time] in ("time", "field.header.stamp") and header.titles[1].startswith("field."):
        units[time] = "ns"  # as `rostopic echo -p` writes it

    def is_row(row: list[str]) -> bool:
        """A short line of text is a logger's remark, such as ROS 2's on a lost message."""
        if len(row) < needed:
            return any(map(is_numeric, row[: places[time] + 1]))
        return row != header.titles

    def rows_after(line: int) -> Rows:
        rows = ((at, row) for at, row in split(lines, header.separator, line) if is_row(row))
        return order.followed(rows, places)

    start = header.start
    for line, row in itertools.islice(rows_after(start), 1):
        if len(row) >= needed and not re.search(r"\d", "".join(row)):
            under = {name: row[place].strip(" []()") for name, place in places.items()}
            start = line
            units = {name: units[name] or under[name] for name in places}
    for line, row in itertools.islice(rows_after(start), 1):
        _require_fit(line, row, width)
        if ":" in "".join(row[places[time] :][:1]):
            units[time] = "s"
        rest = header.nanoseconds(places[time])
        if rest not in (-1, *places.values()) and (titles[time] or row[rest].isdecimal()):
            places[_NANOSECONDS] = rest
    mark = decimal_mark(
        (line, row[at]) for line, row in rows_after(start) for at in places.values() if row[at:]
    )
    found, values = _numbers(rows_after(start), places, width, mark)
    if not len(found):
        raise ValueError(f"there are no rows under the header on line {header.line}")
    columns = dict(zip(places, values.T, strict=True))
    if _NANOSECONDS in columns:
        columns[time] = _joined_stamps(columns[time], columns.pop(_NANOSECONDS))
    return CsvTable(header.line, found, columns, titles, units)


def _joined_stamps(seconds: Floats, rest: Floats) -> Floats:
    """The time, with `rest` added if it is indeed the nanoseconds within whole seconds."""
    both = np.column_stack([seconds, rest])[np.isfinite(seconds + rest)]
    ticks, gains = np.diff(both, axis=0).T
    is_split = (
        len(ticks)
        and not np.any(both % 1)
        and both[:, 1].min() >= 0
        and 1e8 < both[:, 1].max() < 1e9
        and np.mean((ticks == 0) & (gains != 0)) > 0.25
    )
    return seconds - both[0, 0] + 1e-9 * rest if is_split else seconds


def _require_fit(line: int, row: list[str], width: int) -> None:
    if len(row) > width and "".join(row[width:]).strip():
        raise ValueError(
            f"line {line} has {len(row)} cells, and the header {width}. "
            "If its commas mark decimals, separate the cells with semicolons"
        )


def _numbers(rows: Rows, places: dict[str, int], width: int, mark: str) -> tuple[Array, Floats]:
    """The rows' lines, and their values. Text may follow the last row, but not come between."""
    lines = array.array("q")
    values = array.array("d")
    text = None
    for line, row in rows:
        try:
            _require_fit(line, row, width)
            numbers = _row_numbers(line, row + [""] * (width - len(row)), places, mark)
        except ValueError as error:
            if not lines or re.match(r"\s*[-+]?[.,]?\d", row[0]):
                raise
            text = text or (None if row[0].startswith("#") else error)
            continue
        if text:
            raise text
        lines.append(line)
        values.extend(numbers)
    return np.array(lines), np.array(values).reshape(-1, len(places))


def _row_numbers(line: int, row: list[str], places: dict[str, int], mark: str) -> list[float]:
    numbers: list[float] = []
    for name, place in places.items():
        cell = row[place]
        try:
            value = float(cell) if mark == "." else math.nan
        except ValueError:
            value = math.nan
        try:
            if value != value:
                is_clock = not numbers and ":" in cell
                value = clock_seconds(cell) if is_clock else number(cell, mark)
        except ValueError as error:
            raise ValueError(f"line {line}: {cell!r:.60} under {name} {error}") from None
        numbers.append(value)
    return numbers


@functools.lru_cache(maxsize=64)
def _indices(joints: tuple[str, ...], names: tuple[str, ...]) -> list[int]:
    """Where each joint is in `names`, which may all add one prefix and suffix. Empty if unclear."""
    joints, names = (tuple(map(str.casefold, each)) for each in (joints, names))
    affixes = [name.partition(joints[0]) for name in names if joints[0] in name]
    spellings = [[prefix + joint + suffix for joint in joints] for prefix, _, suffix in affixes]
    found = [each for each in spellings if set(each) <= set(names)]
    if list(joints) in found:
        found = [list(joints)]
    return [names.index(name) for name in found[0]] if len(found) == 1 else []
