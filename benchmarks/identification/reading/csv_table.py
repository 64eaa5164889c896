"""Columns of numbers, from a CSV file in any common dialect.

Python's `csv` splits the lines. The reader of pandas finds no title lines, rows of units, remarks
or decimal commas by itself, and does not tell each row's line, which the errors name.
"""

import array
import contextlib
import itertools
import operator
import re
from pathlib import Path

import numpy as np

from arm_envs.compiled.jit import Floats
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.text import decode_text
from benchmarks.identification.reading import csv_format
from benchmarks.identification.reading.csv_format import NUMERIC, Rows, split
from benchmarks.identification.reading.joint_states import JointStates
from benchmarks.identification.reading.table import Table, joint_order, where

MAX_BYTES = 2**30
MAX_ROWS = 2_000_000
_NOT_TEXT = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
_NANO = re.compile(r"n(?:ano)?_?(?=sec)", re.IGNORECASE)
_NANOSECONDS = "the nanoseconds"


def read_csv_table(
    path: Path, required: list[str], optional: list[str], arm: SerialArm, lists: list[list[str]]
) -> Table:
    """Each column is a name or a number from 0. The first of `required` is the time.

    Each of `lists` has a column for each of the arm's joints, which may be missing.
    """
    lines = _text(path).split("\n")
    header = csv_format.find_header(lines, required)
    start = header.line if any(header.titles) else header.line - 1  # the lines above the rows
    states = JointStates(header, split(lines, header.separator, start), arm)
    header = states.header
    time = required[0]
    places = header.places(dict.fromkeys(itertools.chain(required, optional, *lists)))
    lists = [found for each in lists if (found := [name for name in each if name in places])]
    for names in lists:  # a title such as /joint_states/elbow/position goes to its joint
        given = [places[name] for name in names]
        order = joint_order(arm.joint_names, tuple(header.titles[at] for at in given))
        places |= {name: given[index] for name, index in zip(names, order, strict=False)}
    titles = {name: header.titles[place].strip() for name, place in places.items()}
    units = {name: csv_format.name_and_unit(title)[1] for name, title in titles.items()}
    needed = max(places.values()) + 1

    def is_row(row: list[str]) -> bool:
        """A short line of text is a logger's remark, such as ROS 2's on a lost message."""
        if len(row) < needed:
            return any(map(NUMERIC.match, row[: places[time] + 1]))
        return row != header.titles

    def rows() -> Rows:
        every: Rows = (
            (at, row) for at, row in split(lines, header.separator, start) if is_row(row)
        )
        if states.count:
            every = states.followed(every, [[places[name] for name in each] for each in lists])
        return ((at, row + [""] * (len(header.titles) - len(row))) for at, row in every)

    try:
        line, first = next(rows())
        if not re.search(r"\d", "".join(first)):  # a row of units
            units = {name: units[name] or first[at].strip(" []()") for name, at in places.items()}
            start = line
            _, first = next(rows())
    except StopIteration:
        raise ValueError(f"there are no rows under the header on line {header.line}") from None
    if ":" in first[places[time]]:
        units[time] = "s"
    elif titles[time] in ("time", "field.header.stamp") and header.titles[1].startswith("field."):
        units[time] = "ns"  # as `rostopic echo -p` writes it
    for at, title in enumerate(header.titles):  # a stamp may be split, as in ROS
        is_next = not titles[time] and at == places[time] + 1 and first[at].isdecimal()
        is_named = title and _NANO.sub("", title.strip()) == titles[time]
        if (is_next or is_named) and at not in places.values():
            places[_NANOSECONDS] = at
    mark = csv_format.decimal_mark((at, row[i]) for at, row in rows() for i in places.values())
    found, *values = _numbers(rows(), places, len(header.titles), mark).T
    columns = dict(zip(places, values, strict=True))
    if _NANOSECONDS in columns:
        columns[time] = _joined_stamps(columns[time], columns.pop(_NANOSECONDS))
    return Table(where(path, header.line), found.astype(int), columns, titles, units)


def _text(path: Path) -> str:
    is_too_large = path.stat().st_size > MAX_BYTES
    content = b"" if is_too_large else path.read_bytes()
    if is_too_large or content.count(b"\n") > MAX_ROWS + csv_format.TITLE_LINES:
        raise ValueError(f"it is over the limit of {MAX_BYTES >> 20:,} MiB or {MAX_ROWS:,} rows")
    if content.startswith(_NOT_TEXT):
        raise ValueError("it is a workbook, or compressed: save it as a plain CSV file")
    return decode_text(content).replace("\0", "")


def _joined_stamps(seconds: Floats, rest: Floats) -> Floats:
    """The time, with `rest` added if it is indeed the nanoseconds within whole seconds."""
    within_a_second = (np.diff(seconds) == 0) & (np.diff(rest) != 0)
    is_split = 4 * within_a_second.sum() > len(rest) and not np.any(seconds % 1 > 0)
    if is_split and 1e8 < np.nanmax(rest) < 1e9:
        return seconds - np.nanmin(seconds) + 1e-9 * rest
    return seconds


def _numbers(rows: Rows, places: dict[str, int], width: int, mark: str) -> Floats:
    """Each row's line, and then its values. Text may follow the last row, but not come between."""
    chosen = operator.itemgetter(*places.values())

    def parsed(line: int, row: list[str]) -> list[float]:
        if "".join(row[width:]).strip():
            raise ValueError(
                f"line {line} has {len(row)} cells, and the header {width}. "
                "If its commas mark decimals, separate the cells with semicolons"
            )
        if mark == ".":
            with contextlib.suppress(ValueError):  # most rows need no more
                return list(map(float, chosen(row)))
        numbers: list[float] = []
        for name, place in places.items():
            try:
                numbers.append(csv_format.number(row[place], mark, is_time=not numbers))
            except ValueError as error:
                raise ValueError(f"line {line}: {row[place]!r:.60} under {name} {error}") from None
        return numbers

    values = array.array("d")
    text = None
    for line, row in rows:
        try:
            values.fromlist([line, *parsed(line, row)])
        except ValueError as error:
            if not values or NUMERIC.match(row[0]):
                raise
            text = text or (None if row[0].startswith("#") else error)
            continue
        if text:
            raise text
    return np.reshape(values, (-1, 1 + len(places)))
